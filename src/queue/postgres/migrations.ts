/**
 * The schema `mmdf`. A released step is never edited: a change is a new step at the end.
 *
 * Older nodes go on working through a step that only adds tables, indexes and columns that may be NULL.
 * Any other step sets `format.needs` to its own number, which makes older nodes stop.
 */

import { CommandError, Exit } from "../../base/errors.ts";
import { unpreparedSql, type PostgresSession, sql } from "./connection.ts";
import { MIGRATION_TIMEOUT_MS } from "./timeouts.ts";

/** A text column that sorts by bytes and folds only ASCII case, whatever the database's locale. */
const TEXT = 'text COLLATE "C"';

/**
 * Settings for a table with constant turnover. A mostly fixed number of dead rows triggers a vacuum, however
 * long the history is.
 */
const BUSY =
  "WITH (autovacuum_vacuum_scale_factor = 0.01, autovacuum_vacuum_threshold = 2000, vacuum_truncate = off)";

export const MIGRATIONS: readonly string[] = [
  `
  CREATE TABLE format (steps integer NOT NULL, needs integer NOT NULL);
  INSERT INTO format VALUES (1, 1);

  -- Whoever changes a message, its recipients or its leases holds the lock on this row.
  CREATE TABLE messages (
    id          ${TEXT} PRIMARY KEY,
    node        ${TEXT} NOT NULL,
    arrived_at  bigint NOT NULL,            -- a bigint time is in milliseconds since 1970, by a node's clock
    sender      ${TEXT} NOT NULL,
    origin      json NOT NULL,
    options     text NOT NULL,              -- JSON
    steps       text NOT NULL,              -- JSON
    subject     ${TEXT},
    message_id  ${TEXT},
    size        bigint NOT NULL,
    header_size bigint NOT NULL,
    eight_bit   boolean NOT NULL,
    submission  ${TEXT},
    warned      boolean NOT NULL,
    revision    integer NOT NULL,
    review_at   bigint,
    finished_at bigint,
    unfinished  integer NOT NULL,           -- counts of its recipients
    reporting   integer NOT NULL,
    untried     integer NOT NULL,
    events      integer NOT NULL
  ) ${BUSY};
  CREATE INDEX messages_by_review ON messages (review_at) WHERE review_at IS NOT NULL;
  CREATE INDEX messages_by_age ON messages (arrived_at) WHERE finished_at IS NULL;
  CREATE UNIQUE INDEX messages_by_submission ON messages (submission) WHERE submission IS NOT NULL;

  CREATE TABLE recipients (
    message     ${TEXT} NOT NULL,
    position    integer NOT NULL,
    channel     ${TEXT} NOT NULL,
    destination ${TEXT} NOT NULL,
    node        ${TEXT} NOT NULL,           -- '': any node may deliver it
    addressee   json NOT NULL,
    state       text NOT NULL,
    fate        text,
    due_at      bigint NOT NULL,
    attempts    integer NOT NULL,
    reason      json,
    reason_at   bigint,
    checkpoint  text,                       -- JSON
    PRIMARY KEY (message, position)
  ) ${BUSY};
  CREATE INDEX recipients_by_due ON recipients (channel, destination, node, due_at, message) WHERE state = 'waiting';
  CREATE INDEX recipients_on_hold ON recipients (channel) WHERE state = 'held';

  CREATE TABLE bodies (
    key        uuid PRIMARY KEY,
    node       ${TEXT},                     -- which wrote it; NULL once its message is finished
    keep_until timestamptz NOT NULL         -- a timestamptz is by the database's clock
  );
  CREATE INDEX bodies_by_expiry ON bodies (keep_until);
  CREATE TABLE chunks (
    body   uuid NOT NULL REFERENCES bodies ON DELETE CASCADE,
    number integer NOT NULL,
    bytes  bytea NOT NULL,
    PRIMARY KEY (body, number)
  ) ${BUSY};
  ALTER TABLE chunks ALTER bytes SET STORAGE EXTERNAL;

  -- One row for each unfinished message, with either bytes or a body.
  CREATE TABLE texts (
    message ${TEXT} PRIMARY KEY,
    bytes   bytea,
    body    uuid REFERENCES bodies
  ) ${BUSY};
  CREATE INDEX texts_by_body ON texts (body) WHERE body IS NOT NULL;
  ALTER TABLE texts ALTER bytes SET STORAGE EXTERNAL;

  CREATE TABLE events (
    message ${TEXT} NOT NULL,
    number  integer NOT NULL,
    event   text NOT NULL,                  -- JSON
    token   bigint,                         -- of the lease that it ended
    PRIMARY KEY (message, number)
  );

  CREATE TABLE names (
    name    ${TEXT} NOT NULL,
    message ${TEXT} NOT NULL,
    PRIMARY KEY (name, message)
  );

  CREATE SEQUENCE tokens;
  CREATE TABLE leases (
    message     ${TEXT} NOT NULL,
    channel     ${TEXT} NOT NULL,
    destination ${TEXT} NOT NULL,
    positions   integer[] NOT NULL,
    token       bigint NOT NULL,
    node        ${TEXT} NOT NULL,
    claim       uuid NOT NULL,              -- the same for those that were taken together
    quota       ${TEXT} NOT NULL,
    until       timestamptz NOT NULL,
    PRIMARY KEY (message, channel, destination)
  ) ${BUSY};
  CREATE INDEX leases_by_quota ON leases (quota);

  -- One row for each delivery that still counts against a rate.
  CREATE TABLE starts (
    quota ${TEXT} NOT NULL,
    until timestamptz NOT NULL
  ) ${BUSY};
  CREATE INDEX starts_by_quota ON starts (quota, until);

  CREATE TABLE dead_marks (
    channel     ${TEXT} NOT NULL,
    destination ${TEXT} NOT NULL,
    node        ${TEXT} NOT NULL,           -- as in the recipients that it concerns
    marked_at   bigint NOT NULL,
    until       bigint NOT NULL,
    reason      json NOT NULL,
    PRIMARY KEY (channel, destination, node)
  );

  CREATE TABLE pauses (
    channel     ${TEXT} NOT NULL,           -- '*': any
    destination ${TEXT} NOT NULL,           -- likewise
    paused_at   bigint NOT NULL,
    actor       json NOT NULL,
    PRIMARY KEY (channel, destination)
  );

  CREATE TABLE nodes (
    name     ${TEXT} PRIMARY KEY,
    share    integer NOT NULL UNIQUE,       -- of the queue ids
    place    text,                          -- its host and state directory
    run      uuid,                          -- new at each start
    version  text,
    traffic  json,
    seen_at  timestamptz,
    until    timestamptz
  );
  `,
  `
  -- The CRC-32 of the content. It is NULL for mail that an older node queued.
  ALTER TABLE messages ADD COLUMN checksum bigint;
  `,
  `
  ALTER TABLE recipients ADD COLUMN send_at bigint; -- due_at is never made earlier than this
  ALTER TABLE recipients ADD COLUMN lane integer;   -- see lanes.ts. It is NULL for mail that an older node queued.
  -- The last condition is always true. Only queries that repeat it can use the index, so the others keep their plans.
  CREATE INDEX recipients_by_lane ON recipients (channel, destination, node, coalesce(lane, 0), due_at, message)
    WHERE state = 'waiting' AND coalesce(lane, 0) >= 0;

  -- A trigger enforces send_at, because older nodes would otherwise release the mail at each start and flush.
  CREATE FUNCTION keep_send_at() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN NEW.due_at := NEW.send_at; RETURN NEW; END';
  CREATE TRIGGER keep_send_at BEFORE UPDATE OF due_at ON recipients
    FOR EACH ROW WHEN (NEW.due_at < NEW.send_at) EXECUTE FUNCTION keep_send_at();
  `,
  `
  -- See state.ts.
  CREATE TABLE state (
    namespace  ${TEXT} NOT NULL,
    key        ${TEXT} NOT NULL,
    value      text NOT NULL,               -- JSON
    expires_at bigint,
    PRIMARY KEY (namespace, key)
  ) ${BUSY};
  CREATE INDEX state_by_expiry ON state (expires_at) WHERE expires_at IS NOT NULL;
  `,
  `
  -- See event-log.ts, here and one folder up.
  CREATE TABLE event_log (
    sequence bigint PRIMARY KEY,
    at       bigint NOT NULL,               -- by the database's clock
    message  ${TEXT} NOT NULL,
    number   integer NOT NULL               -- in events. 0: the message's arrival
  );
  CREATE TABLE unnumbered_events (
    serial  bigserial PRIMARY KEY,
    at      bigint NOT NULL DEFAULT floor(extract(epoch FROM statement_timestamp()) * 1000),
    message ${TEXT} NOT NULL,
    number  integer NOT NULL
  ) ${BUSY};

  -- Triggers write the entries, so that the work of older nodes is in the log too. A rejected message is
  -- finished from the start, and has no arrival.
  CREATE FUNCTION log_arrivals() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
    INSERT INTO mmdf.unnumbered_events (message, number) SELECT id, 0 FROM added WHERE finished_at IS NULL;
    RETURN NULL;
  END $$;
  CREATE FUNCTION log_events() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
    INSERT INTO mmdf.unnumbered_events (message, number) SELECT message, number FROM added;
    RETURN NULL;
  END $$;
  CREATE TRIGGER log_arrivals AFTER INSERT ON messages REFERENCING NEW TABLE AS added FOR EACH STATEMENT
    WHEN (current_setting('mmdf.is_moving', true) IS DISTINCT FROM 'on') EXECUTE FUNCTION log_arrivals();
  CREATE TRIGGER log_events AFTER INSERT ON events REFERENCING NEW TABLE AS added FOR EACH STATEMENT
    WHEN (current_setting('mmdf.is_moving', true) IS DISTINCT FROM 'on') EXECUTE FUNCTION log_events();

  -- Moves committed entries into the log, and returns how many. The lock is EVENT_LOG_LOCK.
  CREATE FUNCTION number_events(max_count integer) RETURNS integer LANGUAGE plpgsql AS $$
  DECLARE moved_count integer;
  BEGIN
    IF NOT EXISTS (SELECT FROM mmdf.unnumbered_events) THEN RETURN 0; END IF;
    PERFORM pg_advisory_xact_lock(1835885670, 3);
    WITH moved AS (
      DELETE FROM mmdf.unnumbered_events
      WHERE serial = ANY (ARRAY(SELECT serial FROM mmdf.unnumbered_events ORDER BY serial LIMIT max_count)) RETURNING *)
    INSERT INTO mmdf.event_log
      SELECT (SELECT max(sequence) FROM mmdf.event_log) + row_number() OVER (ORDER BY serial), at, message, number FROM moved;
    GET DIAGNOSTICS moved_count = ROW_COUNT;
    RETURN moved_count;
  END $$;

  INSERT INTO event_log VALUES (0, 0, '', 0);
  -- The running maximum keeps each message's events in order, even if the nodes' clocks differ.
  INSERT INTO event_log SELECT row_number() OVER (ORDER BY at, message, number), * FROM (
    SELECT max(at) OVER (PARTITION BY message ORDER BY number) AS at, message, number FROM (
      SELECT arrived_at AS at, id AS message, 0 AS number FROM messages
      WHERE NOT EXISTS (SELECT FROM events WHERE message = id AND number = 1 AND event LIKE '%"kind":"refusal"%')
      UNION ALL SELECT coalesce(substring(event FROM '"at":([0-9]+)')::bigint, 0), message, number FROM events) stored) timed;
  `,
];

/** The keys of advisory locks. Quota locks use PostgreSQL's one-key form, so they cannot collide with these. */
const SCHEMA_LOCK = "1835885670, 1";
export const QUEUE_MOVE_LOCK = "1835885670, 2";
export const EVENT_LOG_LOCK = "1835885670, 3";
/** The first key of the locks on entries in the state store. */
export const STATE_LOCK_CLASS = 1835885671;

export function checkSchemaVersion(needs: number, known = MIGRATIONS.length): void {
  if (needs <= known) return;
  const versions = `it needs schema version ${needs}, but this mmdf supports up to ${known}`;
  throw new CommandError(Exit.config, `the queue's database was upgraded by a newer mmdf: ${versions}`);
}

/**
 * Brings the schema up to date. Call it inside a transaction, which then holds the schema lock. If several
 * nodes start together, one migrates while the others wait.
 */
export async function migratePostgresSchema(
  session: PostgresSession,
  steps: readonly string[] = MIGRATIONS,
): Promise<void> {
  await session.all(sql(`SELECT pg_advisory_xact_lock(${SCHEMA_LOCK})`));
  // The catalogue tables are queried directly, because the session's catalogue cache may be older than the
  // lock.
  const [found] = await session.all<{ encoding: string; hasSchema: boolean; hasFormat: boolean }>(
    sql(`SELECT current_setting('server_encoding') AS encoding,
      EXISTS (SELECT FROM pg_namespace WHERE nspname = 'mmdf') AS "hasSchema",
      EXISTS (SELECT FROM pg_tables WHERE schemaname = 'mmdf' AND tablename = 'format') AS "hasFormat"`),
  );
  if (found?.encoding !== "UTF8") {
    throw new CommandError(
      Exit.config,
      `the queue's database must use the UTF8 encoding, but uses ${found?.encoding}`,
    );
  }
  if (!found.hasSchema) await session.all(unpreparedSql("CREATE SCHEMA mmdf"));
  const [format = { steps: 0, needs: 0 }] = found.hasFormat
    ? await session.all<{ steps: number; needs: number }>(sql("SELECT steps, needs FROM format"))
    : [];
  checkSchemaVersion(format.needs, steps.length);
  if (format.steps >= steps.length) return;
  for (const step of steps.slice(format.steps)) {
    await session.all({ ...unpreparedSql(step), timeoutMs: MIGRATION_TIMEOUT_MS });
  }
  await session.all(sql("UPDATE format SET steps = $1", steps.length));
}
