"""Settle how each file writes its numbers and dates: the decimal mark, and the order of day and month."""

import duckdb

from tariff_pipeline.database import Database
from tariff_pipeline.errors import InputError
from tariff_pipeline.reading.values.fields import Column, Staged
from tariff_pipeline.review.data import FileOptions

DECIMAL_MARKS = {"point": ".", "comma": ",", ".": ".", ",": ","}
CHOICES = {"number": (".", ","), "date": ("day_first", "month_first")}

Example = tuple[Staged, Column, int, str]  # With its line and its text.


def settle_conventions(database: Database, files: list[Staged], options: FileOptions) -> None:
    """Each column of numbers has its own, and the dates share one."""
    roles = {key: column.role for key, column in files[0].columns.items()}
    for key in (key for key, role in roles.items() if role in ("number", "banded")):
        _settle(database, files, [key], DECIMAL_MARKS.get(options.decimal or ""), "number")
    _settle(database, files, [key for key, role in roles.items() if role == "date"], options.date_format, "date")
    _check_date_pattern(database, options.date_format)
    for column in (c for file in files for c in file.columns.values() if c.role == "year"):
        column.convention = options.date_format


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
