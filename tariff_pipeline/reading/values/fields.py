"""The columns that a job needs from some files, staged as a view, and look-ups of their texts."""

import uuid
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

from tariff_pipeline.database import Database
from tariff_pipeline.reading.formats.table import Role, Slot, Table
from tariff_pipeline.review.data import FileOptions
from tariff_pipeline.review.section import spelling_key


@dataclass(frozen=True)
class Field:
    """`place` is the key that asks for the column, for messages. `owner` is set where only one peril reads it."""

    column: str
    role: Role
    place: str
    owner: str = ""


@dataclass
class Column:
    """A field in one file. `convention` is its decimal mark, or its order of day and month."""

    name: str
    role: Role
    slot: str
    type: str
    empty_values: list[str]
    convention: str | None = None
    is_derived: bool = False
    owner: str = ""

    @property
    def kind(self) -> Literal["number", "date", "text"]:
        if self.type.startswith(("DATE", "TIMESTAMP")):
            return "date"
        numeric = self.type.endswith(("INT", "INTEGER")) or self.type.startswith(("DECIMAL", "DOUBLE", "FLOAT"))
        return "number" if numeric or (self.type == "BOOLEAN" and self.role == "number") else "text"


@dataclass
class Staged:
    table: Table
    view: str
    columns: dict[str, Column] = field(default_factory=dict)
    has_faults: bool = False
    inputs: list[Column] = field(default_factory=list)  # The texts and dates that its derived columns come from.
    commas: set[str] = field(default_factory=set)  # The inputs of its expressions that have a decimal comma.

    @property
    def labels(self) -> list[Column]:
        """The columns that describe a row, as written. The fields `column0` and on only repeat the whole row."""
        own = (column for key, column in self.columns.items() if not key.startswith("column"))
        return [column for column in own if column.role != "number" and not column.is_derived] + self.inputs

    def describe(self, database: Database, fields: Mapping[str, Field], options: FileOptions) -> None:
        """The view's first slots are those of the fields."""
        types = [row[1] for row in database.run("read/describe", view=self.view).fetchall()[2:]]
        for i, (key, wanted) in enumerate(fields.items()):
            self.columns[key] = Column(
                wanted.column, wanted.role, f"c{i}", types[i], options.empty_values, owner=wanted.owner
            )


@dataclass(frozen=True)
class Lookup:
    """A number for each text, to look up in SQL. `texts` names an enum type, in the order of `numbers`."""

    texts: str
    numbers: list[int]

    @property
    def type(self) -> str:
        return "SMALLINT" if max(self.numbers) < 2**15 else "INTEGER"


@dataclass(frozen=True)
class Coding:
    """How SQL turns a factor's column into codes: by `bounds` where it is banded, else by its texts."""

    bounds: list[float]
    lookup: Lookup


def stage_table(
    database: Database, table: Table, slots: Sequence[Slot], options: FileOptions, fields: Mapping[str, Field]
) -> Staged:
    """The first slots are those of the fields."""
    staged = Staged(table, f"staged_{uuid.uuid4().hex}")
    table.stage(database, staged.view, slots)
    staged.describe(database, fields, options)
    return staged


def count_values(
    database: Database, files: Sequence[Staged], key: str, most: int, condition: str | None = None
) -> Counter[str] | None:
    """The rows of each value of a text field, where another is true; None where there are more than `most` values."""
    counts: Counter[str] = Counter()
    for file in files:
        # The first rows show an identifier for what it is, without a pass over the file.
        for rows in (4 * most, None):
            found = database.run(
                "read/count_values", file=file, column=file.columns[key], rows=rows, most=most, condition=condition
            ).fetchall()
            if len(found) > most:
                return None
        for value, count in found:
            counts[value] += count
    return counts


def lookup(database: Database, numbers: Mapping[str, int]) -> Lookup:
    made = Lookup(f"texts_{uuid.uuid4().hex}", [*numbers.values()] or [0])
    database.run("read/create_texts", type=made.texts, texts=[*numbers] or [""])
    return made


def passing(database: Database, found: Iterable[str], named: Iterable[str], setting: str) -> Lookup:
    """1 for the values that a `filter` or an `exclude` lets pass, and 0 for the rest."""
    keys = {spelling_key(value) for value in named}
    return lookup(database, {value: int((spelling_key(value) in keys) == (setting == "filter")) for value in found})
