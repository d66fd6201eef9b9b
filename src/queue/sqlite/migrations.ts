/**
 * The queue's schema. `user_version` counts the migration steps that have been applied to a file.
 * A released step is never edited: a change is a new step at the end.
 */

import type { Database } from "better-sqlite3";
import { CommandError, Exit } from "../../base/errors.ts";

const MIGRATIONS: readonly string[] = [
  `
  CREATE TABLE messages (
    id          TEXT PRIMARY KEY,
    arrived_at  INTEGER NOT NULL,           -- all times are in milliseconds since 1970
    sender      TEXT NOT NULL,
    origin      TEXT NOT NULL,              -- JSON
    options     TEXT NOT NULL,              -- JSON
    steps       TEXT NOT NULL,              -- JSON
    size        INTEGER NOT NULL,
    header_size INTEGER NOT NULL,
    eight_bit   INTEGER NOT NULL,
    submission  TEXT,
    warned      INTEGER NOT NULL DEFAULT 0,
    revision    INTEGER NOT NULL DEFAULT 0,
    review_at   INTEGER,
    finished_at INTEGER
  ) STRICT, WITHOUT ROWID;
  CREATE INDEX messages_by_review ON messages (review_at) WHERE review_at IS NOT NULL;
  CREATE UNIQUE INDEX messages_by_submission ON messages (submission) WHERE submission IS NOT NULL;

  -- One row for each unfinished message.
  CREATE TABLE texts (
    message TEXT PRIMARY KEY,
    bytes   BLOB                            -- NULL: in the file texts/<message>
  ) STRICT;

  CREATE TABLE recipients (
    message     TEXT NOT NULL,
    position    INTEGER NOT NULL,
    channel     TEXT NOT NULL,
    destination TEXT NOT NULL,
    addressee   TEXT NOT NULL,              -- JSON
    node        TEXT,                       -- NULL: any node may deliver it
    state       TEXT NOT NULL,
    fate        TEXT,
    due_at      INTEGER NOT NULL,
    attempts    INTEGER NOT NULL DEFAULT 0,
    reason      TEXT,                       -- JSON
    reason_at   INTEGER,
    checkpoint  TEXT,
    PRIMARY KEY (message, position)
  ) STRICT, WITHOUT ROWID;
  CREATE INDEX recipients_by_due ON recipients (channel, destination, due_at, message) WHERE state = 'waiting';

  CREATE TABLE events (
    message TEXT NOT NULL,
    number  INTEGER NOT NULL,
    event   TEXT NOT NULL,                  -- JSON
    PRIMARY KEY (message, number)
  ) STRICT, WITHOUT ROWID;

  CREATE TABLE dead_marks (
    channel     TEXT NOT NULL,
    destination TEXT NOT NULL,
    marked_at   INTEGER NOT NULL,
    until       INTEGER NOT NULL,
    reason      TEXT NOT NULL,              -- JSON
    PRIMARY KEY (channel, destination)
  ) STRICT, WITHOUT ROWID;
  `,
  `
  ALTER TABLE messages ADD COLUMN subject TEXT;
  ALTER TABLE messages ADD COLUMN message_id TEXT;
  CREATE INDEX messages_by_age ON messages (arrived_at) WHERE finished_at IS NULL;
  CREATE INDEX recipients_on_hold ON recipients (channel) WHERE state = 'held';

  -- What a message can be found by: its sender, recipients and Message-ID, with ASCII in lower case.
  CREATE TABLE names (
    name    TEXT NOT NULL,
    message TEXT NOT NULL,
    PRIMARY KEY (name, message)
  ) STRICT, WITHOUT ROWID;
  INSERT INTO names
    SELECT lower(sender), id FROM messages WHERE sender != ''
    UNION SELECT lower(addressee ->> 'address'), message FROM recipients
    UNION SELECT lower(addressee ->> 'submitted'), message FROM recipients;

  CREATE TABLE pauses (
    channel     TEXT NOT NULL,              -- '*': any
    destination TEXT NOT NULL,              -- likewise
    paused_at   INTEGER NOT NULL,
    actor       TEXT NOT NULL,              -- JSON
    PRIMARY KEY (channel, destination)
  ) STRICT, WITHOUT ROWID;
  `,
  `
  CREATE INDEX messages_finished ON messages (id, finished_at) WHERE finished_at IS NOT NULL;
  CREATE INDEX recipients_checkpointed ON recipients (channel) WHERE checkpoint IS NOT NULL AND fate IS NOT 'delivered';

  ALTER TABLE recipients ADD COLUMN domain TEXT; -- for finding it (see shortlist.ts). NULL: it may be any
  CREATE INDEX recipients_by_domain ON recipients (domain) WHERE state != 'done';
  DROP INDEX recipients_on_hold;
  CREATE INDEX recipients_aside ON recipients (destination, channel, state) WHERE state = 'held' OR state = 'reporting';

  -- One row: when the latest commit was made. Until that is known, it may have been at any time.
  CREATE TABLE clock (latest INTEGER NOT NULL) STRICT;
  INSERT INTO clock VALUES (8000000000000000);
  `,
  `
  -- Says what is left of a long recipient list without a scan. Ordinary mail has no entry, and so pays nothing.
  CREATE INDEX recipients_of_long_lists ON recipients (message, state, (reason IS NULL))
    WHERE position >= 200 AND state != 'done';
  `,
  `
  ALTER TABLE messages ADD COLUMN checksum INTEGER; -- the CRC-32 of its content. NULL: it has none
  `,
  `
  ALTER TABLE recipients ADD COLUMN send_at INTEGER;                 -- due_at is never made earlier than this
  ALTER TABLE recipients ADD COLUMN lane INTEGER NOT NULL DEFAULT 0; -- see lanes.ts
  CREATE INDEX recipients_by_lane ON recipients (channel, destination, lane, due_at, message) WHERE state = 'waiting';
  `,
  `
  -- See state.ts.
  CREATE TABLE state (
    namespace  TEXT NOT NULL,
    key        TEXT NOT NULL,
    value      TEXT NOT NULL,               -- JSON
    expires_at INTEGER,
    PRIMARY KEY (namespace, key)
  ) STRICT, WITHOUT ROWID;
  CREATE INDEX state_by_expiry ON state (expires_at) WHERE expires_at IS NOT NULL;
  `,
  `
  -- See event-log.ts.
  CREATE TABLE event_log (
    sequence INTEGER PRIMARY KEY,
    at       INTEGER NOT NULL,
    message  TEXT NOT NULL,
    number   INTEGER NOT NULL               -- in events. 0: the message's arrival
  ) STRICT;
  INSERT INTO event_log VALUES (0, 0, '', 0);
  -- The running maximum keeps each message's events in order, even if the clock was set back between them.
  WITH stored AS (SELECT message, number, iif(json_valid(event), event, '{}') AS event FROM events)
  INSERT INTO event_log (at, message, number)
    SELECT max(at) OVER (PARTITION BY message ORDER BY number), message, number FROM (
      SELECT arrived_at AS at, id AS message, 0 AS number FROM messages
      WHERE NOT EXISTS (SELECT 1 FROM events WHERE message = id AND number = 1 AND instr(event, '"kind":"refusal"'))
      UNION ALL SELECT coalesce(CAST(event ->> 'at' AS INTEGER), 0), message, number FROM stored)
    ORDER BY 1, 2, 3;

  DROP INDEX messages_finished;
  CREATE INDEX messages_by_finish ON messages (finished_at, id) WHERE finished_at IS NOT NULL;
  `,
];

/** Returns the file's schema version. Throws if it is newer than this release knows. */
export function readSchemaVersion(database: Database, known = MIGRATIONS.length): number {
  const format = Number(database.pragma("user_version", { simple: true }));
  if (format <= known) return format;
  const versions = `its schema version is ${format}, but this mmdf supports up to ${known}`;
  throw new CommandError(Exit.config, `${database.name} was written by a newer mmdf: ${versions}`);
}

export const hasCurrentSchema = (database: Database): boolean =>
  readSchemaVersion(database) === MIGRATIONS.length;

/** Brings a file up to date in one transaction, so that a crash leaves it old or new. */
export function migrateSqliteSchema(database: Database, steps: readonly string[] = MIGRATIONS): void {
  const version = (): number => readSchemaVersion(database, steps.length);
  if (version() === steps.length) return;
  database
    .transaction(() => {
      for (const step of steps.slice(version())) database.exec(step);
      database.pragma(`user_version = ${steps.length}`);
    })
    .immediate();
}
