"""What every kind of file offers: a header, and chosen columns as a view."""

import csv
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Literal, NamedTuple

from tariff_models.errors import listed, suggestion
from tariff_pipeline.database import Database
from tariff_pipeline.errors import InputError
from tariff_pipeline.review.section import header_key as header_key

REMARK = "it holds units, headings or a footer, and no data"
MARGIN_COLUMNS = 3

Role = Literal["number", "banded", "date", "year", "text"]


class Slot(NamedTuple):
    """A column to stage, and what it will be read as. Without a role, it is only passed on."""

    position: int
    role: Role | None = None
    is_tentative: bool = False  # Whether its values have yet to show that it is needed in this role.

    @property
    def is_label(self) -> bool:
        """Whether it describes the row, as a level or a date does, and is no amount to add up."""
        return self.role not in (None, "number")


class Table:
    """An opened file. A reader for a new format sets `columns`, and implements `stage`."""

    columns: list[str]

    def __init__(self, path: Path) -> None:
        self.path = path
        self.notes: list[str] = []
        self.has_remarks = False  # Whether `ragged` is `REMARK` in any row; known after `stage`.
        self.last_row: list[str] = []  # All of its fields, where the format has text; known after `stage`.

    def stage(self, database: Database, view: str, slots: Sequence[Slot]) -> None:
        """Create a view of the rows, with these columns in this order.

        - `line`: where the row is in the file.
        - `ragged`: why the row has no fields, or null.
        - `c0`, `c1`, ...: one for each slot.
        - `margin`: the text of the first columns that are in no slot, where a row of totals may have its label.
        """
        raise NotImplementedError

    def position(self, column: str, place: str) -> int:
        """Find a column by name. Case and spacing matter only where they tell two columns apart.

        `place` begins the message where there is no such column, or several.
        """
        matches = [i for i, name in enumerate(self.columns) if name == column]
        if not matches:
            matches = [i for i, name in enumerate(self.columns) if header_key(name) == header_key(column)]
        if len(matches) > 1:
            raise InputError(f"{place}: {self.path} has {len(matches)} columns named {column!r}. Rename all but one.")
        if not matches:
            names = [name[:80] for name in self.columns]
            hint = suggestion(column, names)
            others = "" if hint.startswith("Choose") else f" Its columns are {listed(names, 20)}."
            raise InputError(f"{place}: {self.path} has no column {column!r}. {hint}{others}")
        return matches[0]


def margin_of(slots: Sequence[Slot], width: int) -> list[int]:
    """Return the positions of a table's first few columns, less those that are in a slot."""
    return sorted(set(range(min(width, MARGIN_COLUMNS))) - {slot.position for slot in slots})


def stage_rows(database: Database, view: str, width: int, rows: Iterable[Sequence[object]]) -> None:
    """Stage rows of line, ragged, `width` fields and margin, by way of a tidy CSV file."""
    tidy = database.scratch / f"{view}.csv"
    with tidy.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows(rows)
    database.run("read/staging.from_tidy_rows", view=view, path=literal_glob(tidy), width=width)
    tidy.unlink()


def literal_glob(path: Path) -> str:
    """Escape the wildcards in a path, since DuckDB takes every path for a pattern."""
    return re.sub(r"([*?\[])", r"[\1]", str(path))
