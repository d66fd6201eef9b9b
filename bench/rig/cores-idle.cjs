// Preloaded into mmdf, this hides the load generator's use of the cores, so that session threads start as on a larger machine.

require("node:os").cpus = () => [];
