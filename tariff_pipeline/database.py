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
from tariff_pipeline.progress import reporting
from tariff_pipeline.templates import compiled_templates
from tariff_pipeline.versions import sql_folder

MEMORY_VARIABLE = "TARIFF_MEMORY_LIMIT"
STATEMENT_NAME = re.compile(r"^-- name: (\w+)\n", re.MULTILINE)


class Database:
    """A connection, with a scratch folder that lasts as long as it does."""

    def __init__(self, connection: duckdb.DuckDBPyConnection, scratch: Path) -> None:
        self.connection = connection
        self.scratch = scratch

    def run(self, statement: str, /, **values: Any) -> duckdb.DuckDBPyConnection:
        """Run a statement of `sql/`, named as for `render`."""
        return self.connection.execute(render(statement, **values))

    def rows(self, statement: str, /, **values: Any) -> list[dict[str, Any]]:
        """Run a statement, and return each row of its result as a dict by column."""
        result = self.run(statement, **values)
        columns = [column[0] for column in result.description]
        return [dict(zip(columns, row, strict=True)) for row in result.fetchall()]

    def row(self, statement: str, /, **values: Any) -> dict[str, Any]:
        """Run a statement, and return its first row; an empty dict where there is none."""
        return next(iter(self.rows(statement, **values)), {})

    def progress(self) -> str:
        """How far the running query has come, in words."""
        try:
            percent_done = self.connection.query_progress()
        except duckdb.Error:  # The connection has just been closed.
            return ""
        return f"query {percent_done:.0f}%" if 0 < percent_done < 100 else ""

    def attach(self, path: Path, alias: str, read_only: bool = True) -> None:
        self.run("databases.attach", path=path, alias=alias, read_only=read_only)


@contextmanager
def connect(scratch_in: Path | None = None) -> Iterator[Database]:
    """Open DuckDB on a throwaway file, so that large intermediate tables need not fit in memory."""
    settings: dict[str, Any] = {"autoinstall_known_extensions": False, "autoload_known_extensions": False}
    if limit := os.environ.get(MEMORY_VARIABLE):
        settings["memory_limit"] = _memory_limit(limit)
    scratch = Path(tempfile.mkdtemp(prefix="duckdb-", dir=scratch_in))
    try:
        settings["temp_directory"] = str(scratch / "spilled")
        with writable(scratch / "scratch.duckdb", keep=False) as file, duckdb.connect(config=settings) as connection:
            database = Database(connection, scratch)
            database.run("databases.use_scratch", path=file)
            database.run("session")
            with reporting(database.progress):
                yield database
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


@contextmanager
def writable(path: Path, keep: bool = True) -> Iterator[Path]:
    """Give a place where DuckDB can write the database that is to be `path`.

    DuckDB takes a `?` for the end of a URL, so such a file is written elsewhere and, with `keep`, moved afterwards.
    """
    if "?" not in str(path):
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder, path.name)
        if keep:
            shutil.move(Path(folder, path.name), path)


def _memory_limit(text: str) -> str:
    """Translate an amount of memory, as DuckDB, Kubernetes or Docker write it, into DuckDB's form."""
    match = re.fullmatch(r"(?P<amount>\d+\.?\d*) *(?:(?P<prefix>[kmgt]i?)b?|b|bytes)?", text.strip(), re.IGNORECASE)
    if not match or (not match["prefix"] and float(match["amount"]) < 1e6):
        raise InputError(f"{MEMORY_VARIABLE} is {text!r}, which is no amount of memory. Give one such as 4GB or 4Gi.")
    return f"{match['amount']}{match['prefix'] or ''}B"


def render(statement: str, /, **values: Any) -> str:
    """Fill in a template of `sql/`. Text reaches SQL only through the `literal` and `name` filters.

    `"load/rows"` is the whole of `sql/load/rows.sql`. A file may also hold several statements, each under a line such
    as `-- name: attach`: `"databases.attach"` is that part of `sql/databases.sql`, after the head that they all share.
    """
    return _environment().get_template(statement).render(values)


def literal(value: Any) -> str:
    """Write a Python value as a SQL constant."""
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
    """Quote a text as the name of a column or table."""
    return '"' + text.replace('"', '""') + '"'


def _source(statement: str) -> str:
    file, _, part = statement.removesuffix(".sql").partition(".")
    text = (sql_folder() / f"{file}.sql").read_text(encoding="utf-8")
    if not part:
        return text
    headings = list(STATEMENT_NAME.finditer(text))
    ends = [*(heading.start() for heading in headings[1:]), len(text)]
    bodies = {heading[1]: text[heading.end() : end] for heading, end in zip(headings, ends, strict=True)}
    return text[: headings[0].start()] + bodies[part]


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(_source),
        bytecode_cache=compiled_templates(),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"literal": literal, "name": name}
    return environment
