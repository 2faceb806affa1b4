-- Times are seconds since 1970, unless they are text. A span is 5m, 15m, 30m, day, week or month.
CREATE TABLE measurements (
    span TEXT, start INTEGER, object TEXT, subject TEXT, name TEXT, value REAL NOT NULL,
    PRIMARY KEY (span, start, object, subject, name)
) WITHOUT ROWID;

CREATE TABLE traffic (
    span TEXT, start INTEGER, network TEXT, direction TEXT, opc TEXT, dpc TEXT, si INTEGER,
    msus INTEGER NOT NULL, octets INTEGER NOT NULL,
    PRIMARY KEY (span, start, network, direction, opc, dpc, si)
) WITHOUT ROWID;

CREATE TABLE alarms (
    id INTEGER PRIMARY KEY, name TEXT NOT NULL, subject TEXT NOT NULL, severity TEXT NOT NULL,
    raised TEXT NOT NULL, cleared TEXT, text TEXT NOT NULL
);
CREATE INDEX standing ON alarms (name, subject) WHERE cleared IS NULL;

-- Accounting's periods. One with no `end` is open; one that `is_written` has its files, perhaps as drafts.
CREATE TABLE periods (
    period INTEGER PRIMARY KEY AUTOINCREMENT, start INTEGER NOT NULL, end INTEGER,
    is_written INTEGER NOT NULL DEFAULT 0
);
-- Under `day`, `start` is its time. Under `period`, it is the number of one that has not been written.
CREATE TABLE accounts (
    span TEXT, start INTEGER, account TEXT, layer TEXT, direction TEXT, link TEXT, opc TEXT, dpc TEXT,
    si INTEGER, class TEXT, rule TEXT, msus INTEGER NOT NULL, octets INTEGER NOT NULL, operations INTEGER NOT NULL,
    PRIMARY KEY (span, start, account, layer, direction, link, opc, dpc, si, class, rule)
) WITHOUT ROWID;
-- Signalling data records in DER, up to the number `last`, until their period has been written.
CREATE TABLE records (last INTEGER PRIMARY KEY AUTOINCREMENT, period INTEGER NOT NULL, octets BLOB NOT NULL);
