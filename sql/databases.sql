-- The database files of a connection, and the columns of what is in them.

-- name: use_scratch
-- It is thrown away, so it needs no log and no last checkpoint.
ATTACH {{ path | literal }} AS scratch (TYPE duckdb, RECOVERY_MODE no_wal_writes);
USE scratch;
PRAGMA disable_checkpoint_on_shutdown

-- name: attach
ATTACH {{ path | literal }} AS {{ alias | name }}
    (TYPE duckdb, {{ 'READ_ONLY' if read_only else "STORAGE_VERSION 'latest'" }})

-- name: describe
DESCRIBE {{ view }}
