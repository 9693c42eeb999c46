"""The SQL schema of retained events. Each version's script upgrades the previous version."""

import sqlite3

APPLICATION_ID = int.from_bytes(b"kiku")
BLOCK_SIZE = 8192
"""The number of event IDs in a block of the search index. Deleting a text rebuilds its block."""
SAVED_EPOCH = 0
"""The epoch of saved recordings' events. They belong to no run, so replay omits them."""

VERSION_1 = f"""
CREATE TABLE events (
    id INTEGER PRIMARY KEY,
    epoch INTEGER NOT NULL,
    seq INTEGER NOT NULL,
    previous_epoch INTEGER NOT NULL,
    previous_seq INTEGER NOT NULL,
    time REAL NOT NULL,
    event BLOB NOT NULL,
    UNIQUE (epoch, seq)
);
CREATE INDEX events_by_time ON events (time);
PRAGMA application_id = {APPLICATION_ID};
"""

_ON_DETAIL_REMOVED = f"""
    INSERT OR IGNORE INTO stale_blocks VALUES (old.id / {BLOCK_SIZE});
    UPDATE sessions SET words = words - old.words, incomplete = 1
        WHERE stream_id = old.stream_id AND old.words > 0;
    DELETE FROM sessions WHERE stream_id = old.stream_id
        AND NOT EXISTS (SELECT 1 FROM details WHERE stream_id = old.stream_id);
"""
# This rewrites no row, so it is instant. `migration` records how far the new tables are filled.
VERSION_2 = f"""
ALTER TABLE events ADD COLUMN checksum INTEGER;
CREATE TABLE details (
    id INTEGER PRIMARY KEY, -- as in events
    type TEXT NOT NULL,
    stream_id TEXT NOT NULL,
    stream TEXT NOT NULL,
    time REAL NOT NULL, -- Unix time of publishing
    audio_time REAL NOT NULL,
    utterance INTEGER,
    speaker INTEGER, -- of a final's first word
    words INTEGER NOT NULL,
    text TEXT -- of a final
);
CREATE INDEX details_by_session ON details (stream_id);
CREATE TABLE sessions (
    id INTEGER PRIMARY KEY, -- of its first event
    stream_id TEXT NOT NULL UNIQUE,
    stream TEXT NOT NULL,
    epoch INTEGER NOT NULL,
    start REAL NOT NULL, -- Unix time
    last_time REAL NOT NULL,
    length_s REAL NOT NULL,
    words INTEGER NOT NULL,
    ended INTEGER NOT NULL,
    incomplete INTEGER NOT NULL
);
CREATE VIEW finals AS
    SELECT id, datetime(time, 'unixepoch') AS utc, stream_id, stream, audio_time, speaker, text
    FROM details WHERE type = 'final';
CREATE TABLE stale_blocks (block INTEGER PRIMARY KEY); -- of the search index
CREATE TABLE migration (last_id INTEGER NOT NULL);
INSERT INTO migration SELECT 0 FROM events LIMIT 1;

CREATE TRIGGER event_emptied AFTER UPDATE OF event ON events BEGIN
    UPDATE details SET type = 'deleted', stream_id = '', stream = '', speaker = NULL, words = 0,
        text = NULL WHERE id = old.id;
END;
CREATE TRIGGER event_removed AFTER DELETE ON events BEGIN
    DELETE FROM details WHERE id = old.id;
END;
CREATE TRIGGER detail_emptied AFTER UPDATE OF text ON details BEGIN {_ON_DETAIL_REMOVED} END;
CREATE TRIGGER detail_removed AFTER DELETE ON details BEGIN {_ON_DETAIL_REMOVED} END;
"""
_SCRIPTS = (VERSION_1, VERSION_2)
VERSION = len(_SCRIPTS)

CREATE_DELETIONS = """
CREATE TABLE IF NOT EXISTS deletions (
    stream_id TEXT PRIMARY KEY,
    last_id INTEGER NOT NULL -- its events up to this id are deleted, but not all erased yet
)"""
"""An optional table of version 2, which the first deletion creates."""

_ANNOTATION_COLUMNS = """(
    id INTEGER PRIMARY KEY,
    session_id INTEGER, -- as in sessions; NULL once the row is emptied
    kind TEXT NOT NULL, -- tag, speaker_name or correction
    value TEXT
)"""
# As in `events`, rows are emptied in place and deleted only from the table's start, and no index
# holds a value. So `sqlite_page_wipe` finds every copy.
_CREATE_ANNOTATIONS = f"""
CREATE TABLE IF NOT EXISTS annotations {_ANNOTATION_COLUMNS};
CREATE INDEX IF NOT EXISTS annotations_by_session ON annotations (session_id);
CREATE TRIGGER IF NOT EXISTS session_removed AFTER DELETE ON sessions BEGIN
    UPDATE annotations SET session_id = NULL, value = NULL WHERE session_id = old.id;
    DELETE FROM annotations WHERE id < coalesce(
        (SELECT id FROM annotations WHERE value IS NOT NULL ORDER BY id LIMIT 1), {2**63 - 1});
END;
"""
"""An optional table of version 2. Its trigger also runs under a kiku that does not know it."""


def connect(path: str, *, read_only: bool = False) -> sqlite3.Connection:
    """Open a database and upgrade its schema. Raises DatabaseError if it is not a journal.

    With `read_only` the schema stays as it is, and no other program can read the database.
    """
    # Another program's lock must not delay events. The journal's thread takes over the connection.
    database = sqlite3.connect(path, timeout=0.1, check_same_thread=False)
    try:
        database.text_factory = lambda data: data.decode(errors="replace")
        if read_only:  # An exclusive connection needs no -shm file, which takes disk blocks.
            database.execute("PRAGMA locking_mode = EXCLUSIVE")
        version = _read_version(database)
        if read_only:
            _prepare_for_reading(database)
        else:
            _prepare_for_writing(database, version)
    except sqlite3.Error:
        database.close()
        raise
    return database


def _read_version(database: sqlite3.Connection) -> int:
    """Return 0 for an empty database."""
    application_id, version, table_count = (
        database.execute(query).fetchone()[0]
        for query in (
            "PRAGMA application_id",
            "PRAGMA user_version",
            "SELECT count(*) FROM sqlite_master",
        )
    )
    if table_count and application_id != APPLICATION_ID:
        raise sqlite3.DatabaseError("it is another program's database")
    if version > VERSION:
        raise sqlite3.DatabaseError(f"its version {version} needs a newer kiku")
    return int(version) if table_count else 0


def _prepare_for_reading(database: sqlite3.Connection) -> None:
    database.execute("PRAGMA temp_store = MEMORY")
    if not database.execute("SELECT 1 FROM sqlite_master WHERE name = 'annotations'").fetchall():
        database.execute(f"CREATE TEMP TABLE annotations {_ANNOTATION_COLUMNS}")
    database.execute("PRAGMA query_only = ON")


def _prepare_for_writing(database: sqlite3.Connection, version: int) -> None:
    database.executescript(
        "PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL; PRAGMA secure_delete = ON;"
        "PRAGMA wal_autocheckpoint = 256; PRAGMA temp_store = MEMORY;"
    )
    if upgrade_script := "".join(_SCRIPTS[version:]):
        database.executescript(f"BEGIN; {upgrade_script} PRAGMA user_version = {VERSION}; COMMIT;")
    database.executescript(f"BEGIN; {_CREATE_ANNOTATIONS} COMMIT;")
