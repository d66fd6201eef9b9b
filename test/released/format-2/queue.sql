BEGIN TRANSACTION;
CREATE TABLE dead_marks (
    channel     TEXT NOT NULL,
    destination TEXT NOT NULL,
    marked_at   INTEGER NOT NULL,
    until       INTEGER NOT NULL,
    reason      TEXT NOT NULL,              -- JSON
    PRIMARY KEY (channel, destination)
  ) STRICT, WITHOUT ROWID;
CREATE TABLE events (
    message TEXT NOT NULL,
    number  INTEGER NOT NULL,
    event   TEXT NOT NULL,                  -- JSON
    PRIMARY KEY (message, number)
  ) STRICT, WITHOUT ROWID;
INSERT INTO "events" VALUES('6B2DDBAF542760',1,'{"at":1798167471049,"kind":"refusal"}');
INSERT INTO "events" VALUES('6B2DDBB0542761',1,'{"at":1798167472844,"kind":"attempt","results":[{"position":0,"reason":{"status":"4.3.2","text":"[127.0.0.1]:1 said: 421 4.3.2 closed for now","remote":"127.0.0.1","reply":"421 4.3.2 closed for now"},"kind":"deferred","retryAt":1798167524847,"overdue":false,"late":false}],"followOns":[],"duration":20}');
INSERT INTO "events" VALUES('6B2DDBB2E006A7',1,'{"at":1798167474527,"kind":"attempt","results":[{"position":0,"reason":{"status":"4.3.2","text":"[127.0.0.1]:1 said: 421 4.3.2 closed for now","remote":"127.0.0.1","reply":"421 4.3.2 closed for now"},"kind":"deferred","retryAt":1798167532830,"overdue":false,"late":false}],"followOns":[],"duration":8}');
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
  , subject TEXT, message_id TEXT) STRICT, WITHOUT ROWID;
INSERT INTO "messages" VALUES('6B2DDBAF542760',1798167471001,'jo@far.test','{"kind":"smtp","client":"127.0.0.1","helo":"client.test","protocol":"ESMTP","trusted":true}','{}','[{"text":"oak.test is delivered here","depth":0,"file":"/etc/mmdf/mmdf.yaml"}]',0,0,0,NULL,0,0,NULL,1798167471049,NULL,NULL);
INSERT INTO "messages" VALUES('6B2DDBB0542761',1798167472502,'ann@oak.test','{"kind":"smtp","client":"127.0.0.1","helo":"client.test","protocol":"ESMTP","trusted":true}','{}','[{"text":"a@far.test","depth":0},{"text":"channel smtp takes what no other channel lists","depth":1,"file":"/etc/mmdf/mmdf.yaml","line":1},{"text":"bob@oak.test","depth":0},{"text":"oak.test is delivered here","depth":1,"file":"/etc/mmdf/mmdf.yaml"},{"text":"bob is an account","depth":1}]',253,246,0,NULL,0,0,1798181872502,NULL,'Minutes of Monday','minutes@oak.test');
INSERT INTO "messages" VALUES('6B2DDBB2E006A7',1798167468094,'ann@oak.test','{"kind":"forward","parent":"6B2DDBACEB5447@oak.test","trusted":true}','{}','[{"text":"c@far.test","depth":0},{"text":"channel smtp takes what no other channel lists","depth":1,"file":"/etc/mmdf/mmdf.yaml","line":1}]',234,224,0,'import:deef4a0c62bdd81b7fc9d97e34f98c99',0,0,1798181868094,NULL,'imported','6B2DDBACEB5447@oak.test');
CREATE TABLE names (
    name    TEXT NOT NULL,
    message TEXT NOT NULL,
    PRIMARY KEY (name, message)
  ) STRICT, WITHOUT ROWID;
INSERT INTO "names" VALUES('6b2ddbaceb5447@oak.test','6B2DDBB2E006A7');
INSERT INTO "names" VALUES('a@far.test','6B2DDBB0542761');
INSERT INTO "names" VALUES('ann@oak.test','6B2DDBB0542761');
INSERT INTO "names" VALUES('ann@oak.test','6B2DDBB2E006A7');
INSERT INTO "names" VALUES('bob','6B2DDBB0542761');
INSERT INTO "names" VALUES('bob@oak.test','6B2DDBB0542761');
INSERT INTO "names" VALUES('c@far.test','6B2DDBB2E006A7');
INSERT INTO "names" VALUES('jo@far.test','6B2DDBAF542760');
INSERT INTO "names" VALUES('minutes@oak.test','6B2DDBB0542761');
INSERT INTO "names" VALUES('nobody@oak.test','6B2DDBAF542760');
CREATE TABLE pauses (
    channel     TEXT NOT NULL,              -- '*': any
    destination TEXT NOT NULL,              -- likewise
    paused_at   INTEGER NOT NULL,
    actor       TEXT NOT NULL,              -- JSON
    PRIMARY KEY (channel, destination)
  ) STRICT, WITHOUT ROWID;
INSERT INTO "pauses" VALUES('local','bob',1798167469846,'{"uid":0}');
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
INSERT INTO "recipients" VALUES('6B2DDBAF542760',0,'','','{"channel":"","nextHop":"","address":"nobody@oak.test","submitted":"nobody@oak.test"}',NULL,'done','failed',1798167471049,0,'{"status":"5.1.1","text":"no such user here"}',1798167471049,NULL);
INSERT INTO "recipients" VALUES('6B2DDBB0542761',0,'smtp','127.0.0.1:1','{"channel":"smtp","nextHop":"127.0.0.1:1","address":"a@far.test","submitted":"a@far.test"}',NULL,'waiting',NULL,1798167524847,1,'{"status":"4.3.2","text":"[127.0.0.1]:1 said: 421 4.3.2 closed for now","remote":"127.0.0.1","reply":"421 4.3.2 closed for now"}',1798167472844,NULL);
INSERT INTO "recipients" VALUES('6B2DDBB0542761',1,'local','bob','{"channel":"local","nextHop":"","address":"bob","account":"bob","submitted":"bob@oak.test"}',NULL,'waiting',NULL,1798167472813,0,NULL,NULL,NULL);
INSERT INTO "recipients" VALUES('6B2DDBB2E006A7',0,'smtp','127.0.0.1:1','{"channel":"smtp","nextHop":"127.0.0.1:1","address":"c@far.test","submitted":"c@far.test"}',NULL,'waiting',NULL,1798167532830,1,'{"status":"4.3.2","text":"[127.0.0.1]:1 said: 421 4.3.2 closed for now","remote":"127.0.0.1","reply":"421 4.3.2 closed for now"}',1798167474527,NULL);
CREATE TABLE texts (
    message TEXT PRIMARY KEY,
    bytes   BLOB                            -- NULL: in the file texts/<message>
  ) STRICT;
INSERT INTO "texts" VALUES('6B2DDBB0542761',X'52656365697665643A2066726F6D20636C69656E742E7465737420285B3132372E302E302E315D290D0A096279206F616B2E7465737420286D6D64662920776974682045534D54502069642036423244444242303534323736313B204672692C2032352044656320323032362030323A35373A3532202B303030300D0A5375626A6563743A204D696E75746573206F66204D6F6E6461790D0A4D6573736167652D49443A203C6D696E75746573406F616B2E746573743E0D0A446174653A204672692C2032352044656320323032362030323A35373A3532202B303030300D0A46726F6D3A20616E6E406F616B2E746573740D0A0D0A736D616C6C0D0A');
INSERT INTO "texts" VALUES('6B2DDBB2E006A7',X'52656365697665643A206279206F616B2E7465737420286D6D64662C2066726F6D207573657269642030290D0A0969642036423244444241434542353434373B204672692C2032352044656320323032362030323A35373A3438202B303030300D0A5375626A6563743A20696D706F727465640D0A446174653A204672692C2032352044656320323032362030323A35373A3438202B303030300D0A4D6573736167652D49443A203C3642324444424143454235343437406F616B2E746573743E0D0A46726F6D3A20726F6F74203C616E6E406F616B2E746573743E0D0A0D0A696D706F727465640D0A');
CREATE INDEX messages_by_review ON messages (review_at) WHERE review_at IS NOT NULL;
CREATE UNIQUE INDEX messages_by_submission ON messages (submission) WHERE submission IS NOT NULL;
CREATE INDEX recipients_by_due ON recipients (channel, destination, due_at, message) WHERE state = 'waiting';
CREATE INDEX messages_by_age ON messages (arrived_at) WHERE finished_at IS NULL;
CREATE INDEX recipients_on_hold ON recipients (channel) WHERE state = 'held';
COMMIT;
PRAGMA user_version = 2;
