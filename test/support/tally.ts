// Ends a run with one plain line of totals. Under MMDF_NO_SKIPS, a skipped test fails the run.

export default class Tally {
  onTestRunEnd(modules) {
    const results = modules.flatMap((module) => [...module.children.allTests()]).map((test) => test.result());
    const count = (state) => results.filter((result) => result.state === state).length;
    const notes = new Set<string>(results.filter(({ state }) => state === "skipped").map(({ note }) => note));
    for (const note of notes) if (note) console.log(`skipped: ${note}`);
    const broken = modules.filter((module) => module.errors().length > 0).length;
    console.log(`${count("passed")} passed, ${count("failed") + broken} failed, ${count("skipped")} skipped`);
    if (process.env.MMDF_NO_SKIPS && count("skipped") > 0) process.exitCode = 1;
  }
}
