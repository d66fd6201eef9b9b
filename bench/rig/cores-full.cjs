// Preloaded into mmdf, this makes it seem that no core is ever idle, so that no session thread starts.

require("node:os").cpus = () => [{ times: { idle: 1 } }];
