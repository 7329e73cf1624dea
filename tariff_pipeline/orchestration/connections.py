"""Keep Dagster's SQLite files open during a run.

Dagster builds an engine, compiles its statement, opens the file and checkpoints it for every event. With a few
hundred steps that takes a third of the run. This reaches into its private API, like `launch.py`.
"""

import sqlite3
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

import dagster as dg
import sqlalchemy as sa
from dagster._core.storage.event_log.sqlite.sqlite_event_log import SqliteEventLogStorage
from dagster._core.storage.runs.sqlite.sqlite_run_storage import SqliteRunStorage
from dagster._core.storage.sqlite import SQLITE_BUSY_TIMEOUT_SECONDS


@contextmanager
def kept_open(instance: dg.DagsterInstance) -> Iterator[None]:
    """Other kinds of storage are left as they are."""
    events: Any = instance.event_log_storage
    runs: Any = instance.run_storage
    with ExitStack() as closing:

        def engine_of(url: str) -> sa.Engine:
            engine = sa.create_engine(url, connect_args={"timeout": SQLITE_BUSY_TIMEOUT_SECONDS})
            sa.event.listen(engine, "connect", _sync_at_checkpoints)
            closing.callback(engine.dispose)
            return engine

        if type(events) is SqliteEventLogStorage:
            first_connection = events._connect

            @cache
            def shard_engine(shard: str) -> sa.Engine:
                with first_connection(shard):  # It creates the tables.
                    return engine_of(events.conn_string_for_shard(shard))

            vars(events)["_connect"] = lambda shard: shard_engine(shard).begin()
            # It asks these before most events.
            vars(events)["has_table"] = cache(events.has_table)
            vars(events)["has_dynamic_partition"] = cache(events.has_dynamic_partition)
            for name in ("_connect", "has_table", "has_dynamic_partition"):
                closing.callback(vars(events).pop, name)
        if type(runs) is SqliteRunStorage:
            vars(runs)["connect"] = engine_of(runs._conn_string).begin
            closing.callback(vars(runs).pop, "connect")
        yield


def _sync_at_checkpoints(connection: sqlite3.Connection, _record: object) -> None:
    """With a write-ahead log, a power cut may then lose the last events, but cannot damage the file."""
    if connection.execute("PRAGMA journal_mode").fetchone() == ("wal",):
        connection.execute("PRAGMA synchronous = NORMAL")
