// Preloaded into mmdf, this hides the load generator's use of the cores, so that TLS threads start as on a larger machine.

require("node:os").cpus = () => [];
