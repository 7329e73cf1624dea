"""Settle how each file writes its numbers and dates: the decimal mark, and the order of day and month."""

from typing import NamedTuple

import duckdb

from tariff_pipeline.database import Database
from tariff_pipeline.errors import InputError
from tariff_pipeline.reading.values.fields import Column, StagedFile
from tariff_pipeline.review.data import FileOptions

DECIMAL_MARKS = {"point": ".", "comma": ",", ".": ".", ",": ","}


class Choice(NamedTuple):
    """Two conventions, the statement that counts the values for each, and what to ask where that settles nothing."""

    default: str
    alternative: str
    statement: str
    question: str


DECIMAL_MARK = Choice(
    default=".",
    alternative=",",
    statement="read/conventions.decimal_mark",
    question="has either a decimal mark or a thousands separator. Give `decimal: point` or `decimal: comma`",
)
DATE_ORDER = Choice(
    default="day_first",
    alternative="month_first",
    statement="read/conventions.date_order",
    question="has either the day or the month first. Give `date_format: day_first` or `date_format: month_first`",
)


class AmbiguousValue(NamedTuple):
    """A value that the two conventions read differently."""

    file: StagedFile
    column: Column
    line: int
    text: str


def settle_conventions(database: Database, files: list[StagedFile], options: FileOptions) -> None:
    """Set the `convention` of the files' columns. Each column of numbers has its decimal mark; the dates share one."""
    columns = files[0].columns
    for key, column in columns.items():
        if column.role in ("number", "banded"):
            stated, usual = (DECIMAL_MARKS.get(given.decimal or "") for given in (options, options.in_doubt))
            _settle(database, files, [key], DECIMAL_MARK, stated, usual)
    date_keys = [key for key, column in columns.items() if column.role == "date"]
    _check_date_pattern(database, options.date_format)
    stated, usual = options.date_format, options.in_doubt.date_format
    if usual and "%" in usual:
        fits = stated is None and any(_fits(database, file, key, usual) for file in files for key in date_keys)
        stated, usual = usual if fits else stated, None
    _settle(database, files, date_keys, DATE_ORDER, stated, usual)
    for file in files:
        for column in file.columns.values():
            if column.role == "year":
                column.convention = options.date_format


def _settle(
    database: Database, files: list[StagedFile], keys: list[str], choice: Choice, stated: str | None, usual: str | None
) -> None:
    """Give some fields one convention in each file. One that does not show its own takes the others', or the usual."""
    conventions = set()
    undecided = []
    for file in files:
        columns = [file.columns[key] for key in keys if file.columns[key].kind == "text"]
        convention, ambiguous = (stated, None) if stated else _convention_shown(database, file, columns, choice, usual)
        for column in columns:
            column.convention = convention or choice.default
        if convention:
            conventions.add(convention)
        elif ambiguous:
            undecided.append((columns, ambiguous))
    for columns, ambiguous in undecided:
        if len(conventions) != 1:
            raise _ask(choice, ambiguous)
        for column in columns:
            column.convention = next(iter(conventions))


def _convention_shown(
    database: Database, file: StagedFile, columns: list[Column], choice: Choice, usual: str | None
) -> tuple[str | None, AmbiguousValue | None]:
    """Return the convention that most values show, if any do, and the first value that could be read both ways."""
    for_default = for_alternative = both_ways = 0
    ambiguous = None
    for column in columns:
        if choice is DECIMAL_MARK and _has_plain_numbers(database, file, column):
            for_default += 1
            continue
        counts = database.row(choice.statement, view=file.view, slot=column.slot)
        for_default += counts["for_default"]
        for_alternative += counts["for_alternative"]
        if counts["line"] is not None:
            both_ways += counts["both_ways"]
            ambiguous = ambiguous or AmbiguousValue(file, column, counts["line"], counts["example"])
    # Where there is a minority, its rows become unreadable, and are set aside.
    majority = choice.alternative if for_alternative > for_default else choice.default
    votes = for_default + for_alternative
    # One stray 12.5 does not show that hundreds of values like 1.250 are decimals.
    if ambiguous and 20 * votes < both_ways and majority in ambiguous.text:
        return usual, ambiguous
    if ambiguous and for_default and for_alternative:
        if usual:
            return usual, ambiguous
        raise _ask(choice, ambiguous)
    return (majority if votes else usual), ambiguous


def _fits(database: Database, file: StagedFile, key: str, pattern: str) -> bool:
    """Say whether a field has a date that is written in a pattern."""
    slot = file.columns[key].slot
    return bool(database.row("read/conventions.fits_pattern", view=file.view, slot=slot, pattern=pattern)["fits"])


def _has_plain_numbers(database: Database, file: StagedFile, column: Column) -> bool:
    return bool(database.row("read/conventions.has_plain_numbers", view=file.view, slot=column.slot)["plain"])


def _check_date_pattern(database: Database, date_format: str | None) -> None:
    if date_format and "%" in date_format:
        try:
            database.run("read/conventions.try_date_pattern", pattern=date_format)
        except duckdb.Error as error:
            raise InputError(f"The `date_format` {date_format!r} is not a usable pattern: {error}") from None


def _ask(choice: Choice, value: AmbiguousValue) -> InputError:
    return InputError(
        f"{value.file.table.path}, line {value.line}: {value.text!r} in the column {value.column.name!r} "
        f"{choice.question} for this file."
    )
