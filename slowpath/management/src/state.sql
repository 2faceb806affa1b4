-- Users, groups, command classes and tokens, as one JSON document.
CREATE TABLE roster (id INTEGER PRIMARY KEY CHECK (id = 1), document TEXT NOT NULL);

CREATE TABLE log (
    id INTEGER PRIMARY KEY, time TEXT NOT NULL, user TEXT NOT NULL, terminal TEXT NOT NULL,
    session TEXT NOT NULL, command TEXT NOT NULL, arguments TEXT NOT NULL, result TEXT NOT NULL
);
CREATE TRIGGER log_is_not_changed BEFORE UPDATE ON log BEGIN SELECT raise(ABORT, 'the log only grows'); END;
CREATE TRIGGER log_is_not_cut BEFORE DELETE ON log BEGIN SELECT raise(ABORT, 'the log only grows'); END;

-- A version with `undo_after`, in seconds, waits to be confirmed.
CREATE TABLE versions (
    version INTEGER PRIMARY KEY, time TEXT NOT NULL, author TEXT NOT NULL, comment TEXT NOT NULL,
    undo_after INTEGER
);
-- The configuration's own name is empty. A digest is a SHA-256, in hexadecimal.
CREATE TABLE files (
    version INTEGER NOT NULL, name TEXT NOT NULL, digest TEXT NOT NULL, PRIMARY KEY (version, name)
) WITHOUT ROWID;
CREATE TABLE contents (digest TEXT PRIMARY KEY, octets BLOB NOT NULL);
