"""What every kind of file offers: a header, and chosen columns as a view."""

import csv
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Literal, NamedTuple

from tariff_models.errors import listed, suggestion
from tariff_pipeline.database import Database
from tariff_pipeline.errors import InputError
from tariff_pipeline.review.section import spelling_key

HEADER_SEARCH_ROWS = 200


Role = Literal["number", "banded", "date", "year", "text"]


class Slot(NamedTuple):
    """A column to stage, and what it will be read as. Without a role, it is only passed on."""

    position: int
    role: Role | None = None


class Table:
    """`stage` makes a view with `line`, `ragged` (why the row has no fields, or null) and c0, c1, ... for the slots."""

    columns: list[str]

    def __init__(self, path: Path) -> None:
        self.path = path
        self.notes: list[str] = []
        self.last_row: list[str] = []  # All of its fields, where the format has text; known after `stage`.

    def stage(self, database: Database, view: str, slots: Sequence[Slot]) -> None:
        raise NotImplementedError

    def position(self, column: str, place: str) -> int:
        """Where a column is. Case and spacing matter only where they tell two columns apart."""
        found = [i for i, name in enumerate(self.columns) if name == column]
        found = found or [i for i, name in enumerate(self.columns) if header_key(name) == header_key(column)]
        if len(found) > 1:
            raise InputError(f"{place}: {self.path} has {len(found)} columns named {column!r}. Rename all but one.")
        if not found:
            hint = suggestion(column, self.columns)
            others = "" if hint.startswith("Choose") else f" Its columns are {listed(self.columns, 20)}."
            raise InputError(f"{place}: {self.path} has no column {column!r}. {hint}{others}")
        return found[0]


def header_key(name: str) -> str:
    return re.sub(r"[\s_\ufeff]+", "", spelling_key(name))


def find_header(rows: Sequence[Sequence[str]], wanted: Iterable[str]) -> tuple[int, tuple[int, int]]:
    """The position of the header among the first rows, and a score to compare readings of the file by.

    It is the row that has most of the wanted names; failing that, the first one that is nearly full.
    """
    keys = {header_key(name) for name in wanted}
    matches = [len(keys & {header_key(cell) for cell in row}) for row in rows]
    filled = [sum(bool(cell.strip()) for cell in row) for row in rows]
    if any(matches):
        at = max(range(len(rows)), key=lambda i: (matches[i], filled[i] > 1))
        return at, (matches[at], filled[at])
    usual = sorted(n for n in filled if n)[sum(map(bool, filled)) * 3 // 4] if any(filled) else 0
    at = next((i for i, n in enumerate(filled) if n and n >= min(usual, max(2, 0.75 * usual))), 0)
    return at, (0, min(usual, filled[at]) if filled else 0)


def stage_rows(database: Database, view: str, width: int, rows: Iterable[Sequence[object]]) -> None:
    """Stage rows of line, ragged and `width` fields, by way of a tidy CSV file."""
    tidy = database.scratch / f"{view}.csv"
    with tidy.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows(rows)
    database.run("read/stage_tidy_rows", view=view, path=literal_glob(tidy), width=width)
    tidy.unlink()


def literal_glob(path: Path) -> str:
    """DuckDB takes every path for a pattern."""
    return re.sub(r"([*?\[])", r"[\1]", str(path))
