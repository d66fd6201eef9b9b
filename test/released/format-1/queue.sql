BEGIN TRANSACTION;
CREATE TABLE dead_marks (
    channel     TEXT NOT NULL,
    destination TEXT NOT NULL,
    marked_at   INTEGER NOT NULL,
    until       INTEGER NOT NULL,
    reason      TEXT NOT NULL,              -- JSON
    PRIMARY KEY (channel, destination)
  ) STRICT, WITHOUT ROWID;
INSERT INTO "dead_marks" VALUES('smtp','127.0.0.1:1',1798154919237,1798158115770,'{"status":"4.4.1","text":"cannot connect to [127.0.0.1]:1: connection refused"}');
CREATE TABLE events (
    message TEXT NOT NULL,
    number  INTEGER NOT NULL,
    event   TEXT NOT NULL,                  -- JSON
    PRIMARY KEY (message, number)
  ) STRICT, WITHOUT ROWID;
INSERT INTO "events" VALUES('6B2DAAA7AAADA6',1,'{"at":1798154919236,"kind":"attempt","results":[{"position":0,"reason":{"status":"4.4.1","text":"cannot connect to [127.0.0.1]:1: connection refused"},"kind":"deferred","retryAt":1798158275407,"overdue":false}],"followOns":[]}');
INSERT INTO "events" VALUES('6B2DAAA7AAADA6',2,'{"at":1798154920519,"kind":"operator","action":"hold","uid":0}');
INSERT INTO "events" VALUES('6B2DAAA7FAFA26',1,'{"at":1798154919129,"kind":"attempt","results":[{"position":0,"reason":{"status":"4.4.1","text":"cannot connect to [127.0.0.1]:1: connection refused"},"kind":"deferred","retryAt":1798158054801,"overdue":false}],"followOns":[]}');
INSERT INTO "events" VALUES('6B2DAAA7FF61D5',1,'{"at":1798154919086,"kind":"attempt","results":[{"position":1,"reason":{"status":"4.4.1","text":"cannot connect to [127.0.0.1]:1: connection refused"},"kind":"deferred","retryAt":1798157927126,"overdue":false}],"followOns":[]}');
INSERT INTO "events" VALUES('6B2DAAA7FF61D5',2,'{"at":1798154919093,"kind":"attempt","results":[{"position":0,"reason":{"status":"2.0.0","text":"stored as /etc/mmdf/state/mail/bob/new/1798154919.M091000P22498Re7fb36dc.vm"},"kind":"delivered","report":false}],"followOns":[]}');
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
INSERT INTO "messages" VALUES('6B2DAAA7AAADA6',1798154919225,'ann@oak.test','{"kind":"local","uid":0}','{}','[{"text":"c@far.test","depth":0},{"text":"channel smtp takes what no other channel lists","depth":1,"file":"/etc/mmdf/mmdf.yaml","line":9}]',226,220,0,'0:6B2DAAA7AAADA6-43k9odyshuxb83bv',0,0,4822154919225,NULL);
INSERT INTO "messages" VALUES('6B2DAAA7FAFA26',1798154919117,'ann@oak.test','{"kind":"local","uid":0}','{}','[{"text":"b@far.test","depth":0},{"text":"channel smtp takes what no other channel lists","depth":1,"file":"/etc/mmdf/mmdf.yaml","line":9}]',70421,221,0,'0:6B2DAAA7FAFA26-hpbjso2ndm5u9kms',0,0,4822154919117,NULL);
INSERT INTO "messages" VALUES('6B2DAAA7FF61D5',1798154919025,'ann@oak.test','{"kind":"local","uid":0}','{}','[{"text":"team","depth":0},{"text":"alias team: bob, a@far.test","depth":1,"file":"/etc/mmdf/aliases","line":1},{"text":"bob is an account","depth":2},{"text":"channel smtp takes what no other channel lists","depth":2,"file":"/etc/mmdf/mmdf.yaml","line":9}]',231,224,0,'0:6B2DAAA7FF61D5-v2w9p9zn4871x0z2',0,0,4822154919025,NULL);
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
INSERT INTO "recipients" VALUES('6B2DAAA7AAADA6',0,'smtp','127.0.0.1:1','{"channel":"smtp","nextHop":"127.0.0.1:1","address":"c@far.test","submitted":"c@far.test"}',NULL,'held',NULL,1798158275407,1,'{"status":"4.4.1","text":"cannot connect to [127.0.0.1]:1: connection refused"}',1798154919236,NULL);
INSERT INTO "recipients" VALUES('6B2DAAA7FAFA26',0,'smtp','127.0.0.1:1','{"channel":"smtp","nextHop":"127.0.0.1:1","address":"b@far.test","submitted":"b@far.test"}',NULL,'waiting',NULL,1798158054801,1,'{"status":"4.4.1","text":"cannot connect to [127.0.0.1]:1: connection refused"}',1798154919129,NULL);
INSERT INTO "recipients" VALUES('6B2DAAA7FF61D5',0,'local','bob','{"channel":"local","nextHop":"","address":"bob","account":"bob","submitted":"team","notify":["failure"]}',NULL,'done','delivered',1798154919077,1,'{"status":"2.0.0","text":"stored as /etc/mmdf/state/mail/bob/new/1798154919.M091000P22498Re7fb36dc.vm"}',1798154919093,NULL);
INSERT INTO "recipients" VALUES('6B2DAAA7FF61D5',1,'smtp','127.0.0.1:1','{"channel":"smtp","nextHop":"127.0.0.1:1","address":"a@far.test","submitted":"team","notify":["failure"]}',NULL,'waiting',NULL,1798157927126,1,'{"status":"4.4.1","text":"cannot connect to [127.0.0.1]:1: connection refused"}',1798154919086,NULL);
CREATE TABLE texts (
    message TEXT PRIMARY KEY,
    bytes   BLOB                            -- NULL: in the file texts/<message>
  ) STRICT;
INSERT INTO "texts" VALUES('6B2DAAA7FF61D5',X'52656365697665643A206279206F616B2E7465737420286D6D64662C2066726F6D207573657269642030290D0A0969642036423244414141374646363144353B205468752C2032342044656320323032362032333A32383A3339202B303030300D0A5375626A6563743A2064656665727265640D0A446174653A205468752C2032342044656320323032362032333A32383A3339202B303030300D0A4D6573736167652D49443A203C3642324441414137464636314435406F616B2E746573743E0D0A46726F6D3A20726F6F74203C616E6E406F616B2E746573743E0D0A0D0A736D616C6C0D0A');
INSERT INTO "texts" VALUES('6B2DAAA7FAFA26',NULL);
INSERT INTO "texts" VALUES('6B2DAAA7AAADA6',X'52656365697665643A206279206F616B2E7465737420286D6D64662C2066726F6D207573657269642030290D0A0969642036423244414141374141414441363B205468752C2032342044656320323032362032333A32383A3339202B303030300D0A5375626A6563743A2068656C640D0A446174653A205468752C2032342044656320323032362032333A32383A3339202B303030300D0A4D6573736167652D49443A203C3642324441414137414141444136406F616B2E746573743E0D0A46726F6D3A20726F6F74203C616E6E406F616B2E746573743E0D0A0D0A68656C640D0A');
CREATE INDEX messages_by_review ON messages (review_at) WHERE review_at IS NOT NULL;
CREATE UNIQUE INDEX messages_by_submission ON messages (submission) WHERE submission IS NOT NULL;
CREATE INDEX recipients_by_due ON recipients (channel, destination, due_at, message) WHERE state = 'waiting';
COMMIT;
PRAGMA user_version = 1;
