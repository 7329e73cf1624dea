"""Files whose columns have types: Parquet, in one part or many, and a table in a DuckDB file."""

import hashlib
import uuid
from collections.abc import Sequence
from itertools import accumulate
from pathlib import Path
from typing import Any, NamedTuple, TypedDict

import pyarrow as pa
import pyarrow.parquet as pq

from tariff_models.errors import suggestion
from tariff_pipeline.database import Database
from tariff_pipeline.errors import InputError
from tariff_pipeline.reading.formats.folders import partitions_of
from tariff_pipeline.reading.formats.table import Slot, Table, header_key, literal_glob, margin_of


class RowsFingerprint(TypedDict):
    """The number of a table's rows, and a hash of them that does not depend on their order."""

    rows: int
    sha256: str


class Footer(NamedTuple):
    """What a Parquet file says of itself. `types` are Arrow's, by the column's name in lower case."""

    types: dict[str, Any]
    rows: int


class TypedTable(Table):
    """Some Parquet files, or else the attached table whose `qualified_name` is its catalog, schema and name.

    Its `line` is the number of the row, which runs on from each part to the next. With a `time_zone`, that is where
    timestamps with a zone are read.
    """

    def __init__(
        self,
        database: Database,
        path: Path,
        *,
        parquet: Sequence[Path] = (),
        qualified_name: Sequence[str] = (),
        is_view: bool = False,
        time_zone: str | None = None,
    ) -> None:
        super().__init__(path)
        self._time_zone = time_zone
        self.is_view = is_view
        self._footers = {part: _footer(path, part) for part in parquet}
        self._source = {"parquet": [literal_glob(part) for part in parquet], "qualified_name": qualified_name}
        described = database.rows("read/typed.describe", **self._source)
        self._types = {column["column_name"]: column["column_type"] for column in described}
        self._refuse_reserved_names(len(parquet))
        # A single file gets the columns of its folders from `Parts`, and only where they are asked for.
        self._partitions = self._folder_columns(parquet) if len(parquet) > 1 else {}
        self.columns = [*self._types, *self._partitions]

    def stage(self, database: Database, view: str, slots: Sequence[Slot]) -> None:
        columns = []
        for slot in slots:
            name = self.columns[slot.position]
            columns.append((name, self._checked_time_zone(name) if slot.role else None))
        margin = [self.columns[i] for i in margin_of(slots, len(self._types))]
        rows_before = [0, *accumulate(footer.rows for footer in self._footers.values())][:-1]
        database.run(
            "read/typed.stage",
            view=view,
            columns=columns,
            margin=[name for name in margin if self._types[name] == "VARCHAR"],
            partitions=self._partitions,
            rows_before=rows_before,
            **self._source,
        )

    def fingerprint(self, database: Database) -> RowsFingerprint:
        """Count and hash the rows."""
        sums = database.row("read/typed.row_hashes", **self._source)
        return {"rows": sums["rows"], "sha256": hashlib.sha256(repr([self.columns, sums]).encode()).hexdigest()}

    def _refuse_reserved_names(self, parts: int) -> None:
        """Rows are numbered with DuckDB's virtual columns, which a stored column of that name would hide."""
        for name in self._types:
            if (parts > 0 and name.lower() == "file_row_number") or (parts > 1 and name.lower() == "file_index"):
                raise InputError(f"{self.path} has a column {name!r}, a name that DuckDB reserves. Rename it.")

    def _folder_columns(self, parts: Sequence[Path]) -> dict[str, list[str | None]]:
        """Return the columns that only the folders' names hold, each with its value in every part."""
        by_part = [partitions_of(part) for part in parts]
        stored = {header_key(name) for name in self._types}
        names = dict.fromkeys(name for partitions in by_part for name in partitions if header_key(name) not in stored)
        return {name: [partitions.get(name) for partitions in by_part] for name in names}

    def _checked_time_zone(self, column: str) -> str | None:
        """Return the time zone of a column, if it has one. Refuse durations, and parts that differ in its type.

        DuckDB reads a timestamp without the zone that it was stored in, and a duration without its unit.
        """
        first_part_of_family: dict[str, Path] = {}
        zone = None
        for part, footer in self._footers.items():
            arrow_type = footer.types.get(column.lower())
            if arrow_type is not None and pa.types.is_duration(arrow_type):
                raise InputError(f"{self.path}: The column {column!r} holds durations. Store it as a number of days.")
            if not footer.rows or (arrow_type is not None and pa.types.is_null(arrow_type)):
                continue
            in_folder_name = column in self._partitions and column in partitions_of(part)
            first_part_of_family.setdefault("a folder's name" if in_folder_name else _family(arrow_type), part)
            zone = getattr(arrow_type, "tz", None)
        # DuckDB would fill a missing column with nulls, which count as zero.
        if len(first_part_of_family) > 1:
            examples = [f"{family} in {'/'.join(part.parts[-2:])}" for family, part in first_part_of_family.items()]
            raise InputError(
                f"{self.path}: The column {column!r} is {examples[0]} but {examples[1]}. Write all the parts alike."
            )
        return self._time_zone if self._time_zone and self._types.get(column, "").endswith("TIME ZONE") else zone


def duckdb_table(
    database: Database, path: Path, location: Path, table_name: str | None, time_zone: str | None = None
) -> TypedTable:
    """Attach a DuckDB file, and open the table or view of that name, or the only one."""
    alias = f"source_{uuid.uuid4().hex}"
    database.attach(location, alias)
    tables = {}
    for table in database.rows("read/typed.list_tables", alias=alias):
        shown_name = table["name"] if table["schema"] == "main" else f"{table['schema']}.{table['name']}"
        tables[shown_name] = table
    if table_name is None and len(tables) == 1:
        table_name = next(iter(tables))
    if table_name not in tables:
        raise InputError(f"Say which table of {path} to read, with `table`. {suggestion(table_name or '', tables)}")
    table = tables[table_name]
    return TypedTable(
        database,
        path,
        qualified_name=(alias, table["schema"], table["name"]),
        is_view=table["is_view"],
        time_zone=time_zone,
    )


def _footer(path: Path, part: Path) -> Footer:
    try:
        with part.open("rb") as file:
            parquet = pq.ParquetFile(file)
            return Footer({field.name.lower(): field.type for field in parquet.schema_arrow}, parquet.metadata.num_rows)
    except (pa.ArrowException, OSError, ValueError) as error:
        place = path if part.name == path.name else f"{path}: {part.name}"
        raise InputError(f"{place} cannot be read: {str(error)[:200]} Copy it again.") from None


def _family(arrow_type: Any) -> str:
    """Name the family of a type. Types of one family can be put together without changing a value."""
    if arrow_type is None:
        return "missing"
    if pa.types.is_dictionary(arrow_type):
        return _family(arrow_type.value_type)
    if pa.types.is_integer(arrow_type) or pa.types.is_float64(arrow_type) or pa.types.is_decimal(arrow_type):
        return "a number"
    if pa.types.is_timestamp(arrow_type) or pa.types.is_date(arrow_type):
        return f"a time in {arrow_type.tz}" if getattr(arrow_type, "tz", None) else "a date"
    return "text" if "string" in str(arrow_type) else str(arrow_type)
