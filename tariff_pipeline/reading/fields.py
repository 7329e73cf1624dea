"""The columns that a job needs from some files, with each file's way of writing numbers and dates settled."""

import uuid
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

import duckdb

from tariff_pipeline.database import Database
from tariff_pipeline.errors import InputError
from tariff_pipeline.reading.table import Role, Slot, Table
from tariff_pipeline.review.data import FileOptions
from tariff_pipeline.review.section import spelling_key

DECIMAL_MARKS = {"point": ".", "comma": ",", ".": ".", ",": ","}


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


Example = tuple[Staged, Column, int, str]  # With its line and its text.
CHOICES = {"number": (".", ","), "date": ("day_first", "month_first")}


def settle_conventions(database: Database, files: list[Staged], options: FileOptions) -> None:
    """Decide how to read numbers, column by column, and dates. A file that cannot tell follows the others."""
    columns = files[0].columns
    for key in (key for key, column in columns.items() if column.role in ("number", "banded")):
        _settle(database, files, [key], DECIMAL_MARKS.get(options.decimal or ""), "number")
    _settle(
        database,
        files,
        [key for key, column in columns.items() if column.role == "date"],
        options.date_format,
        "date",
    )
    _check_date_pattern(database, options.date_format)
    for column in (c for file in files for c in file.columns.values() if c.role == "year"):
        column.convention = options.date_format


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


def _settle(database: Database, files: list[Staged], keys: list[str], given: str | None, what: str) -> None:
    """A file that does not show its convention takes that of the others."""
    open_questions, shown = [], set()
    for file in files:
        columns = [file.columns[key] for key in keys if file.columns[key].kind == "text"]
        decided, example = (given, None) if given else _shown_by(database, file, columns, what)
        for column in columns:
            column.convention = decided or CHOICES[what][0]
        if decided:
            shown.add(decided)
        elif example:
            open_questions.append((columns, example))
    for columns, example in open_questions:
        if len(shown) != 1:
            raise _ambiguous(what, *example)
        for column in columns:
            column.convention = next(iter(shown))


def _shown_by(database: Database, file: Staged, columns: list[Column], what: str) -> tuple[str | None, Example | None]:
    """The convention that most values show, and a value that could be read both ways."""
    votes, examples, both_ways = [0, 0], list[Example](), 0
    for column in columns:
        if what == "number" and database.row("read/has_plain_numbers", file=file, column=column)["plain"]:
            votes[0] += 1
            continue
        evidence = database.row(f"read/{what}_evidence", file=file, column=column)
        votes = [votes[0] + evidence["for_first"], votes[1] + evidence["for_second"]]
        if evidence["line"] is not None:
            both_ways += evidence["both_ways"]
            examples.append((file, column, evidence["line"], evidence["example"]))
    # Where there is a minority, its rows become unreadable, and are set aside.
    decided = CHOICES[what][votes[1] > votes[0]]
    # One stray 12.5 does not show that hundreds of values like 1.250 are decimals.
    if examples and 20 * sum(votes) < both_ways and decided in examples[0][3]:
        return None, examples[0]
    if all(votes) and examples:
        raise _ambiguous(what, *examples[0])
    return decided if any(votes) else None, next(iter(examples), None)


def _check_date_pattern(database: Database, given: str | None) -> None:
    if given and "%" in given:
        try:
            database.run("read/try_date_format", pattern=given)
        except duckdb.Error as error:
            raise InputError(f"The `date_format` {given!r} is not a usable pattern: {error}") from None


def _ambiguous(what: str, file: Staged, column: Column, line: int, value: str) -> InputError:
    question = {
        "number": "has either a decimal mark or a thousands separator. Give `decimal: point` or `decimal: comma`",
        "date": "has either the day or the month first. Give `date_format: day_first` or `date_format: month_first`",
    }
    return InputError(
        f"{file.table.path}, line {line}: {value!r} in the column {column.name!r} {question[what]} for this file."
    )
