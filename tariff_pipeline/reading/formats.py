"""Open a file by what it holds, whatever it is called."""

import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

import duckdb
import pyarrow as pa
import pyarrow.parquet as pq
from pydantic import ValidationError

from tariff_models.errors import listed, suggestion
from tariff_pipeline.database import Database
from tariff_pipeline.errors import InputError
from tariff_pipeline.reading.table import Slot, Table, literal_glob
from tariff_pipeline.reading.text_file import TextFile
from tariff_pipeline.reading.workbook import Workbook
from tariff_pipeline.review.data import FileOptions


def file_options(given: dict[str, Any]) -> FileOptions:
    """Options that come from the command line or a program, not from a review file."""
    try:
        return FileOptions.model_validate(given)
    except ValidationError as error:
        problems = (" ".join([*map(str, e["loc"][:1]), e["msg"].removeprefix("Value error, ")]) for e in error.errors())
        raise InputError("; ".join(problems)) from None


@contextmanager
def readable(paths: Sequence[Path]) -> Iterator[None]:
    """Damage inside a file shows only when its rows are read."""
    try:
        yield
    except duckdb.Error as error:
        # Faults of memory, of the disk or of our own SQL are not the file's.
        if isinstance(
            error,
            duckdb.OperationalError | duckdb.BinderException | duckdb.ParserException | duckdb.FatalException,
        ):
            raise
        raise InputError(f"{listed(paths)} cannot be read: {error}. Export the data again.") from None


def open_table(database: Database, path: Path, options: FileOptions, wanted: Iterable[str] = ()) -> Table:
    """`wanted` are names that the header should have; they help to find it."""
    try:
        with path.open("rb") as file:
            start = file.read(12)
    except OSError as error:
        raise InputError(
            f"{path} cannot be read: {error.strerror}. Check the path, and close other programs."
        ) from None
    if start.startswith(b"PK\x03\x04"):
        return Workbook(path, options, wanted)
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or password-protected workbook. Save it as .xlsx, without a password.")
    try:
        if start.startswith(b"PAR1"):
            return TypedTable(database, path, parquet=literal_glob(path))
        if start[8:] == b"DUCK":
            return _duckdb_table(database, path, options.table)
    except duckdb.Error as error:
        raise InputError(
            f"{path} cannot be read: {error}. Copy it again, or close the program that holds it."
        ) from None
    return TextFile(path, options, wanted, gzipped=start.startswith(b"\x1f\x8b"))


class TypedTable(Table):
    """Parquet, or a table in a DuckDB file. Its `line` is the number of the row."""

    def __init__(self, database: Database, path: Path, parquet: str = "", table: Sequence[str] = ()) -> None:
        super().__init__(path)
        self._source: dict[str, Any] = {"parquet": parquet, "table": table}
        self.columns = [row[0] for row in database.run("read/describe_typed", **self._source).fetchall()]

    def stage(self, database: Database, view: str, slots: Sequence[Slot]) -> None:
        columns = [self.columns[slot.position] for slot in slots]
        zones = [self._time_zone(column, slot) for column, slot in zip(columns, slots, strict=True)]
        database.run("read/stage_typed", view=view, columns=columns, zones=zones, **self._source)

    def _time_zone(self, column: str, slot: Slot) -> str | None:
        """DuckDB reads a timestamp without the zone that it was stored in, and a duration without its unit."""
        if not (self._source["parquet"] and slot.role and column in self._schema.names):
            return None
        kind = self._schema.types[self._schema.names.index(column)]
        if pa.types.is_duration(kind):
            raise InputError(f"{self.path}: The column {column!r} holds durations. Store it as a number of days.")
        return getattr(kind, "tz", None)

    @cached_property
    def _schema(self) -> Any:
        with self.path.open("rb") as file:
            return pq.read_schema(file)


def _duckdb_table(database: Database, path: Path, table: str | None) -> Table:
    alias = f"source_{uuid.uuid4().hex}"
    database.attach(path, alias)
    found = database.run("read/list_tables", alias=alias).fetchall()
    tables = {name if schema == "main" else f"{schema}.{name}": (alias, schema, name) for schema, name in found}
    if table is None and len(tables) == 1:
        table = next(iter(tables))
    if table not in tables:
        raise InputError(f"Say which table of {path} to read, with `table`. {suggestion(table or '', tables)}")
    return TypedTable(database, path, table=tables[table])
