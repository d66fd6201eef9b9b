/**
 * Holds the daemon's current configuration and services, and replaces them at a reload or when secrets are renewed.
 * One change runs at a time. If it fails, the old configuration stays, and the log says why.
 */

import { type Config, logFilesOf } from "../../config/model/config.ts";
import { tlsFilesOf } from "../../config/model/smtpd.ts";
import type { ReloadResult } from "../../admin/context.ts";
import { errorText } from "../../base/errors.ts";
import {
  clearProblem,
  forgetProblems,
  type ProblemName,
  reportProblem,
  UNTIL_CLEARED,
} from "../../base/health.ts";
import { channelTlsFilesOf } from "../../admin/certificates.ts";
import type { SecretRenewal } from "../../admin/secret-watcher.ts";
import type { LoadedConfig } from "../../admin/configure.ts";
import { createServices, type LongLivedServices, type Services } from "./services.ts";
import { toPostgresOptions } from "../../admin/store.ts";
import { retryStuckChannels } from "./stuck-channels.ts";
import { Semaphore } from "../../base/async/semaphore.ts";

const SECRET_FILES_PROBLEM: ProblemName = { kind: "secret", subject: "files" };

/** The parts of a change that the daemon itself makes. */
interface ReloadHooks {
  isStopping(): boolean;
  updateListeners(config: Config): Promise<void>;
  useCertificates(loaded: LoadedConfig): void;
  onCertificatesRenewed(): Promise<void>;
  /** The new services of a reload are in use. If this rejects, the old ones return. */
  onConfigApplied(loaded: LoadedConfig): Promise<void>;
  /** The old services have been closed. */
  onServicesReplaced(): Promise<void>;
}

export class Reloader {
  readonly #longLived: LongLivedServices;
  readonly #hooks: ReloadHooks;
  readonly #oneAtATime = new Semaphore(1);
  #services: Services;
  #loaded: LoadedConfig;
  #lastResult: ReloadResult = { kind: "reloaded", warnings: [] };

  constructor(services: Services, loaded: LoadedConfig, longLived: LongLivedServices, hooks: ReloadHooks) {
    this.#services = services;
    this.#loaded = loaded;
    this.#longLived = longLived;
    this.#hooks = hooks;
  }

  get services(): Services {
    return this.#services;
  }

  get loaded(): LoadedConfig {
    return this.#loaded;
  }

  get lastResult(): ReloadResult {
    return this.#lastResult;
  }

  /** Resolves when the reloads and renewals that have been asked for so far have ended. */
  whenIdle(): Promise<void> {
    return this.#oneAtATime.run(() => Promise.resolve());
  }

  /** Returns false if the new configuration cannot be used. */
  reload(load: () => Promise<LoadedConfig>): Promise<boolean> {
    return this.#oneAtATime.run(async () => {
      // A reload during the drain would open the listeners again.
      if (this.#hooks.isStopping()) return false;
      const { logFiles } = this.#longLived;
      try {
        logFiles.reopen();
        const loaded = await load();
        await this.#replaceServices(loaded, (services) => this.#applyConfig(services, loaded));
        this.#lastResult = { kind: "reloaded", warnings: loaded.warnings };
        return true;
      } catch (error) {
        this.#lastResult = { kind: "failed", reason: errorText(error) };
        this.#services.log.error({ reason: errorText(error) }, "not reloaded; the old configuration stays");
        return false;
      } finally {
        logFiles.closeAllBut(logFilesOf(this.#services.config));
      }
    });
  }

  async renewSecrets({ secrets, errors, hasTlsError }: SecretRenewal): Promise<void> {
    await this.#oneAtATime.run(async () => {
      if (this.#hooks.isStopping()) return;
      const failure = await this.#applySecrets(secrets).then(() => [], errorText);
      const reason = errors.concat(failure).join("; ");
      if (reason === "") {
        clearProblem(SECRET_FILES_PROBLEM);
        return;
      }
      const kept = hasTlsError ? "certificates" : "secrets";
      this.#services.log.error({ reason }, `not renewed; the old ${kept} stay`);
      reportProblem(SECRET_FILES_PROBLEM, `${reason}; what was read earlier stays in use`, UNTIL_CLEARED);
    });
  }

  async #applyConfig(services: Services, loaded: LoadedConfig): Promise<void> {
    await this.#hooks.updateListeners(services.config);
    this.#hooks.useCertificates(loaded);
    this.#services = services;
    await this.#hooks.onConfigApplied(loaded);
  }

  async #applySecrets(changed: SecretRenewal["secrets"]): Promise<void> {
    const { config } = this.#loaded;
    const loaded = { ...this.#loaded, secrets: { ...this.#loaded.secrets, ...changed } };
    const names = Object.keys(changed);
    const tlsFiles = tlsFilesOf(config);
    if (names.some((name) => tlsFiles.includes(name))) {
      this.#hooks.useCertificates(loaded);
      this.#loaded = loaded;
      await this.#hooks.onCertificatesRenewed();
      this.#services.log.notice("renewed the certificates");
    }
    // One certificate may serve both the server and a channel.
    const channelFiles = channelTlsFilesOf(config);
    const files = names.filter((name) => !tlsFiles.includes(name) || channelFiles.includes(name));
    if (files.length === 0) return;
    // Channels and signers take their secrets when they are opened.
    await this.#replaceServices(loaded, async (services) => {
      this.#services = services;
    });
    this.#services.log.notice({ files }, "renewed the secrets");
  }

  /** Builds new services, which `install` must put into use. Whichever set is then out of use is closed. */
  async #replaceServices(
    loaded: LoadedConfig,
    install: (services: Services) => Promise<void>,
  ): Promise<void> {
    const old = this.#services;
    const startedAt = performance.now();
    const services = await createServices(loaded, this.#longLived);
    try {
      await install(services);
    } catch (error) {
      this.#services = old;
      services.close();
      throw error;
    }
    this.#loaded = loaded;
    old.close();
    // The queue shares this object, so its next connection uses the new password and certificate authorities.
    const { postgresOptions } = this.#longLived;
    if (postgresOptions) Object.assign(postgresOptions, toPostgresOptions(loaded.config, loaded.secrets));
    retryStuckChannels(this.#longLived.queue, this.#services, this.#loaded);
    forgetProblems(startedAt);
    await this.#hooks.onServicesReplaced();
  }
}
