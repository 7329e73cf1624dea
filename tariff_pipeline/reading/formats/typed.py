"""Files whose columns have types: Parquet, in one part or many, and a table in a DuckDB file."""

import hashlib
import uuid
from collections.abc import Sequence
from itertools import accumulate
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from tariff_models.errors import suggestion
from tariff_pipeline.database import Database
from tariff_pipeline.errors import InputError
from tariff_pipeline.reading.formats.folders import partitions_of
from tariff_pipeline.reading.formats.table import Slot, Table, header_key, literal_glob, margin_of


class TypedTable(Table):
    """Its `line` is the number of the row, which runs on from each part to the next."""

    def __init__(
        self,
        database: Database,
        path: Path,
        parquet: Sequence[Path] = (),
        table: Sequence[str] = (),
        is_view: bool = False,
    ) -> None:
        super().__init__(path)
        self.is_view = is_view
        self._parts = {part: _footer(path, part) for part in parquet}
        self._source: dict[str, Any] = {"parquet": [*map(literal_glob, parquet)], "table": table}
        self._types = {row[0]: row[1] for row in database.run("read/describe_typed", **self._source).fetchall()}
        reserved = ["file_row_number", "file_index"][: len(parquet)]
        if hidden := [name for name in self._types if name.lower() in reserved]:
            raise InputError(f"{path} has a column {hidden[0]!r}, a name that DuckDB reserves. Rename it.")
        # A single file gets the columns of its folders from `Parts`, and only where they are asked for.
        folders = [partitions_of(part) for part in parquet if len(parquet) > 1]
        stored = {header_key(name) for name in self._types}
        names = dict.fromkeys(name for own in folders for name in own if header_key(name) not in stored)
        self._partitions = {name: [own.get(name) for own in folders] for name in names}
        self.columns = [*self._types, *self._partitions]

    def stage(self, database: Database, view: str, slots: Sequence[Slot]) -> None:
        columns = [self.columns[slot.position] for slot in slots]
        margin = [self.columns[i] for i in margin_of(slots, len(self._types))]
        database.run(
            "read/stage_typed",
            view=view,
            columns=columns,
            zones=[self._time_zone(name) if slot.role else None for name, slot in zip(columns, slots, strict=True)],
            margin=[name for name in margin if self._types[name] == "VARCHAR"],
            partitions=self._partitions,
            offsets=[0, *accumulate(rows for _, rows in self._parts.values())][:-1],
            **self._source,
        )

    def fingerprint(self, database: Database) -> dict[str, Any]:
        """The number of rows, and a hash of them in any order."""
        sums = database.row("read/row_hashes", **self._source)
        return {"rows": sums["rows"], "sha256": hashlib.sha256(repr([self.columns, sums]).encode()).hexdigest()}

    def _time_zone(self, column: str) -> str | None:
        """DuckDB reads a timestamp without the zone that it was stored in, and a duration without its unit."""
        kinds: dict[str, Path] = {}
        zone = None
        for part, (types, rows) in self._parts.items():
            kind = types.get(column.lower())
            if kind is not None and pa.types.is_duration(kind):
                raise InputError(f"{self.path}: The column {column!r} holds durations. Store it as a number of days.")
            if rows and not (kind is not None and pa.types.is_null(kind)):
                named = column in self._partitions and column in partitions_of(part)
                kinds.setdefault("a folder's name" if named else _family(kind), part)
                zone = getattr(kind, "tz", None)
        # DuckDB would fill a missing column with nulls, which count as zero.
        if len(kinds) > 1:
            found = " but ".join(f"{kind} in {'/'.join(part.parts[-2:])}" for kind, part in [*kinds.items()][:2])
            raise InputError(f"{self.path}: The column {column!r} is {found}. Write all the parts alike.")
        return zone


def duckdb_table(database: Database, path: Path, location: Path, table: str | None) -> TypedTable:
    alias = f"source_{uuid.uuid4().hex}"
    database.attach(location, alias)
    found = database.run("read/list_tables", alias=alias).fetchall()
    tables = {name if schema == "main" else f"{schema}.{name}": (alias, schema, name) for schema, name, _ in found}
    if table is None and len(tables) == 1:
        table = next(iter(tables))
    if table not in tables:
        raise InputError(f"Say which table of {path} to read, with `table`. {suggestion(table or '', tables)}")
    return TypedTable(database, path, table=tables[table], is_view=(*tables[table][1:], True) in found)


def _footer(path: Path, part: Path) -> tuple[dict[str, Any], int]:
    """A part's types by column, and its rows."""
    try:
        with part.open("rb") as file:
            own = pq.ParquetFile(file)
            return {field.name.lower(): field.type for field in own.schema_arrow}, own.metadata.num_rows
    except (pa.ArrowException, OSError, ValueError) as error:
        place = path if part.name == path.name else f"{path}: {part.name}"
        raise InputError(f"{place} cannot be read: {str(error)[:200]} Copy it again.") from None


def _family(kind: Any) -> str:
    """Types of one family can be put together without changing a value."""
    if kind is None:
        return "missing"
    if pa.types.is_dictionary(kind):
        return _family(kind.value_type)
    if pa.types.is_integer(kind) or pa.types.is_float64(kind) or pa.types.is_decimal(kind):
        return "a number"
    if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
        return f"a time in {kind.tz}" if getattr(kind, "tz", None) else "a date"
    return "text" if "string" in str(kind) else str(kind)
