/** Loading the configuration, and the little that can be built from it alone. */

import { programs } from "../../channels/index.ts";
import { Diagnostics } from "../config/diagnostics.ts";
import { loadConfig } from "../config/load.ts";
import type { Config } from "../config/model.ts";
import { Router } from "../routing/router.ts";
import { createDns } from "../system/dns.ts";
import { Tables } from "../tables/tables.ts";

/** Throws all its errors as one. */
export function configure(file: string | undefined, diagnostics = new Diagnostics()): Config {
  const config = loadConfig(file, programs, diagnostics);
  if (!config) throw diagnostics.failure();
  return config;
}

export function routerFor(config: Config): Router {
  return new Router(config, new Tables(createDns(config.dnsServers)));
}
