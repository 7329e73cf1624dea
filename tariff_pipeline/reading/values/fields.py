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
    """A column that is asked for, and what it will be read as.

    `place` is the key that asks for it, for messages. `prefix` is set where only one peril reads it.
    """

    column: str
    role: Role
    place: str
    prefix: str = ""


@dataclass
class Column:
    """A field in one file.

    `slot` is its name in the staged view, and `type` its SQL type there. `convention` is its decimal mark, or its order
    of day and month.
    """

    name: str
    role: Role
    slot: str
    type: str
    empty_values: list[str]
    convention: str | None = None
    is_derived: bool = False
    prefix: str = ""

    @property
    def kind(self) -> Literal["number", "date", "text"]:
        """What the file stores it as. Text has yet to be parsed."""
        if self.type.startswith(("DATE", "TIMESTAMP")):
            return "date"
        numeric = self.type.endswith(("INT", "INTEGER")) or self.type.startswith(("DECIMAL", "DOUBLE", "FLOAT"))
        return "number" if numeric or (self.type == "BOOLEAN" and self.role == "number") else "text"


@dataclass
class StagedFile:
    """A file as a view, with its fields by their keys. `has_faults` says that the view has a column `fault`."""

    table: Table
    view: str
    columns: dict[str, Column] = field(default_factory=dict)
    has_faults: bool = False
    inputs: list[Column] = field(default_factory=list)  # The texts and dates that its derived columns come from.
    commas: set[str] = field(default_factory=set)  # The inputs of its expressions that have a decimal comma.

    @property
    def labels(self) -> list[Column]:
        """The columns that describe a row, as written. The fields `column0` and on only repeat the whole row."""
        columns = [column for key, column in self.columns.items() if not key.startswith("column")]
        return [column for column in columns if column.role != "number" and not column.is_derived] + self.inputs

    def describe(self, database: Database, fields: Mapping[str, Field], options: FileOptions) -> None:
        """Fill `columns` from the view, whose first slots are those of the fields."""
        types = {row["column_name"]: row["column_type"] for row in database.rows("databases.describe", view=self.view)}
        for number, (key, wanted) in enumerate(fields.items()):
            slot = f"c{number}"
            self.columns[key] = Column(
                wanted.column,
                wanted.role,
                slot,
                type=types[slot],
                empty_values=options.empty_values,
                prefix=wanted.prefix,
            )


@dataclass(frozen=True)
class Lookup:
    """A number for each text, to look up in SQL. `texts` names an enum type, in the order of `numbers`."""

    texts: str
    numbers: list[int]

    @property
    def type(self) -> str:
        """The SQL type that holds the numbers."""
        return "SMALLINT" if max(self.numbers) < 2**15 else "INTEGER"


@dataclass(frozen=True)
class Coding:
    """How SQL turns a factor's column into codes: by `bounds` where it is banded, else by its texts."""

    bounds: list[float]
    lookup: Lookup


def stage_table(
    database: Database, table: Table, slots: Sequence[Slot], options: FileOptions, fields: Mapping[str, Field]
) -> StagedFile:
    """Stage some columns of a table. The first slots are those of the fields."""
    staged = StagedFile(table, f"staged_{uuid.uuid4().hex}")
    table.stage(database, staged.view, slots)
    staged.describe(database, fields, options)
    return staged


def count_values(
    database: Database, files: Sequence[StagedFile], key: str, most: int, condition: str | None = None
) -> Counter[str] | None:
    """Count the rows of each value of a text field; None where it has more than `most` values.

    `condition` is the key of another field, which must be true for a row to count.
    """
    counts: Counter[str] = Counter()
    for file in files:
        # The first rows show an identifier for what it is, without a pass over the file.
        for last_line in (4 * most, None):
            counts_in_file = database.run(
                "read/texts.count_values",
                view=file.view,
                column=file.columns[key],
                condition=file.columns[condition] if condition else None,
                last_line=last_line,
                most=most,
            ).fetchall()
            if len(counts_in_file) > most:
                return None
        for value, count in counts_in_file:
            counts[value] += count
    return counts


def lookup(database: Database, numbers: Mapping[str, int]) -> Lookup:
    """Make a look-up from texts to numbers. An empty one gets an entry, which SQL needs."""
    numbers = numbers or {"": 0}
    enum_type = f"texts_{uuid.uuid4().hex}"
    database.run("read/texts.create_enum", type=enum_type, texts=list(numbers))
    return Lookup(enum_type, list(numbers.values()))


def filter_lookup(database: Database, values: Iterable[str], named: Iterable[str], setting: str) -> Lookup:
    """Make a look-up that gives 1 for those of a column's values that pass, and 0 for the rest.

    The `named` values pass, unless the `setting` is `exclude`: then all others do.
    """
    named_keys = {spelling_key(value) for value in named}
    named_pass = setting != "exclude"
    return lookup(database, {value: int((spelling_key(value) in named_keys) == named_pass) for value in values})
