"""DuckDB connections, and the statements in `sql/`."""

import os
import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import duckdb
import jinja2

from tariff_pipeline.errors import InputError
from tariff_pipeline.progress import told_by
from tariff_pipeline.versions import sql_folder

MEMORY_VARIABLE = "TARIFF_MEMORY_LIMIT"


class Database:
    """A connection, with a scratch folder that lasts as long as it does."""

    def __init__(self, connection: duckdb.DuckDBPyConnection, scratch: Path) -> None:
        self.connection, self.scratch = connection, scratch

    def run(self, statement: str, /, **values: Any) -> duckdb.DuckDBPyConnection:
        """Run `sql/<statement>.sql`. Text reaches SQL only through the `literal` and `name` filters."""
        return self.connection.execute(render(statement, **values))

    def rows(self, statement: str, /, **values: Any) -> list[dict[str, Any]]:
        """The rows of the result, by column."""
        result = self.run(statement, **values)
        return [dict(zip((column[0] for column in result.description), row, strict=True)) for row in result.fetchall()]

    def row(self, statement: str, /, **values: Any) -> dict[str, Any]:
        """The first of them; empty where there is none."""
        return next(iter(self.rows(statement, **values)), {})

    def progress(self) -> str:
        try:
            done = self.connection.query_progress()
        except duckdb.Error:  # It has just been closed.
            return ""
        return f"query {done:.0f}%" if 0 < done < 100 else ""

    def attach(self, path: Path, alias: str, read_only: bool = True) -> None:
        self.run("attach", path=path, alias=alias, read_only=read_only)


@contextmanager
def connect(scratch_in: Path | None = None) -> Iterator[Database]:
    """The main database is a throwaway file, so that large intermediate tables need not fit in memory."""
    settings: dict[str, Any] = {"autoinstall_known_extensions": False, "autoload_known_extensions": False}
    if limit := os.environ.get(MEMORY_VARIABLE):
        settings["memory_limit"] = _memory_limit(limit)
    scratch = Path(tempfile.mkdtemp(prefix="duckdb-", dir=scratch_in))
    try:
        settings["temp_directory"] = str(scratch / "spilled")
        with writable(scratch / "scratch.duckdb", keep=False) as file, duckdb.connect(config=settings) as connection:
            database = Database(connection, scratch)
            database.run("scratch", path=file)
            database.run("session")
            with told_by(database.progress):
                yield database
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


@contextmanager
def writable(path: Path, keep: bool = True) -> Iterator[Path]:
    """Where DuckDB can write the database that is to be `path`. It takes a `?` for the end of a URL."""
    if "?" not in str(path):
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder, path.name)
        if keep:
            shutil.move(Path(folder, path.name), path)


def _memory_limit(text: str) -> str:
    """As DuckDB, Kubernetes or Docker write it."""
    found = re.fullmatch(r"(\d+\.?\d*) *(?:([kmgt]i?)b?|b|bytes)?", text.strip(), re.IGNORECASE)
    if not found or (not found[2] and float(found[1]) < 1e6):
        raise InputError(f"{MEMORY_VARIABLE} is {text!r}, which is no amount of memory. Give one such as 4GB or 4Gi.")
    return f"{found[1]}{found[2] or ''}B"


def render(statement: str, /, **values: Any) -> str:
    return _templates().get_template(f"{statement}.sql").render(values)


def literal(value: Any) -> str:
    if value is None:
        return "NULL"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(literal, value))}]"
    if isinstance(value, float):
        return f"'{value!r}'::DOUBLE"
    if isinstance(value, int):
        return str(value).lower() if isinstance(value, bool) else str(int(value))
    return "'" + str(value).replace("'", "''").replace("\0", "' || chr(0) || '") + "'"


def name(text: str) -> str:
    return '"' + text.replace('"', '""') + '"'


@cache
def _templates() -> jinja2.Environment:
    loader = jinja2.FileSystemLoader(sql_folder())
    templates = jinja2.Environment(
        loader=loader, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    templates.filters |= {"literal": literal, "name": name}
    return templates
