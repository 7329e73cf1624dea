"""The relativities that an actuary has chosen, from a copy of the workbook or from a table made by hand.

Each row is judged by its own cells, so it does not matter how the rows are sorted, or what has been fitted since.
"""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from xlsxwriter.utility import xl_col_to_name

from tariff_models.errors import listed, suggestion
from tariff_pipeline.errors import InputError
from tariff_pipeline.reading.formats import signatures
from tariff_pipeline.reading.formats.layout import HEADER_SEARCH_ROWS
from tariff_pipeline.reading.formats.records import Records
from tariff_pipeline.reading.formats.sheets import ERROR, Book, Formulas
from tariff_pipeline.reading.formats.table import header_key
from tariff_pipeline.reading.formats.text_file import TextFile
from tariff_pipeline.review.data import FileOptions

REQUIRED = ("factor", "level", "selected", "reason")
OPTIONAL = ("peril", "base level", "proposed", "indicated")
SAME_NUMBER = 1e-9  # A spreadsheet keeps 15 digits.


class _Grid(NamedTuple):
    """A sheet or a text file. `columns` has where each position of a row stands on the sheet."""

    place: str
    rows: Mapping[int, list[Any]]
    columns: list[int] | None = None
    formulas: Mapping[int, Formulas] = {}


@dataclass(frozen=True)
class ChoiceRow:
    """A row of the table. `positions` has those of its columns, by their names in `REQUIRED` and `OPTIONAL`."""

    grid: _Grid
    positions: Mapping[str, int]
    line: int

    def text(self, column: str) -> str:
        """Return a cell's text; empty where the table lacks the column."""
        cells, position = self.grid.rows[self.line], self.positions.get(column)
        cell = "" if position is None or position >= len(cells) else cells[position]
        return f"{cell:.15g}" if isinstance(cell, float) else " ".join(str(cell).split())

    def number(self, column: str) -> float:
        """Read a relativity, or give NaN. None has thousands, so a comma is a decimal mark."""
        text = self.text(column).replace(",", ".")
        return float(text) if re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", text) else math.nan

    @property
    def is_choice(self) -> bool:
        """Whether the row has a reason, or selects something else than the workbook came with."""
        as_written = self.number("proposed" if "proposed" in self.positions else "indicated")
        is_unchanged = math.isclose(self.number("selected"), as_written, rel_tol=SAME_NUMBER)
        return bool(self.text("reason") or (self.text("selected") and not is_unchanged))

    def address(self, column: str) -> str:
        if self.grid.columns is None or column not in self.positions:
            return f"line {self.line}"
        return f"cell {xl_col_to_name(self.grid.columns[self.positions[column]])}{self.line}"

    def error(self, column: str, message: str) -> InputError:
        return InputError(f"{self.grid.place}, {self.address(column)}: {message}")


def read_choices(path: Path, options: FileOptions) -> list[ChoiceRow]:
    """Return the rows that are choices. Their values are not checked here."""
    tables = [(grid, header) for grid in _grids(path, options) if (header := _header_line(grid))]
    if not tables:
        raise InputError(
            f"{path} has no table with the columns {listed(REQUIRED)}. Copy the workbook, or make such a table."
        )
    if len(tables) > 1:
        raise InputError(f"{path} has a table of choices on {len(tables)} sheets. Keep one, or give `sheet`.")
    grid, header = tables[0]
    positions = _positions(grid, header)
    for column in ("selected", "reason"):
        if (formulas := grid.formulas.get(positions[column])) and formulas.first_empty:
            raise InputError(
                f"{grid.place}, cell {formulas.first_empty}: The formula was never calculated. "
                "Open the workbook in a spreadsheet, recalculate it and save it."
            )
    rows = [ChoiceRow(grid, positions, line) for line in grid.rows if line > header]
    for row in rows:
        if grid.columns is None and "".join(grid.rows[row.line][len(grid.rows[header]) :]).strip():
            raise row.error("reason", "It has more fields than the header. Put quotation marks around a field.")
        for column in ("selected", "reason"):
            if row.text(column) == ERROR:
                raise row.error(column, "The formula gives an error. Correct it.")
    return [row for row in rows if row.is_choice]


def _grids(path: Path, options: FileOptions) -> list[_Grid]:
    start = signatures.start_of(path)
    if start.startswith(signatures.OLD_WORKBOOK):
        raise InputError(f"{path} is an old or password-protected workbook. Save it as .xlsx, without a password.")
    if not start.startswith(signatures.ZIP):
        table = TextFile(path, options, REQUIRED, path, gzipped=False)
        with path.open(encoding=table.encoding, errors="replace", newline="") as file:
            records = Records(path, file, after_line=0, delimiter=table.delimiter, width=table.width)
            return [_Grid(str(path), dict(records))]
    book = Book(path, path)
    if options.sheet and options.sheet not in book.names:
        raise InputError(f"{path} has no sheet {options.sheet!r}. {suggestion(options.sheet, book.names)}")
    sheets = {name: book.sheet(name) for name in ([options.sheet] if options.sheet else book.names)}
    return [_Grid(f"{path}, sheet {name!r}", s.rows, s.columns, s.formulas) for name, s in sheets.items()]


def _header_line(grid: _Grid) -> int | None:
    first_rows = islice(grid.rows.items(), HEADER_SEARCH_ROWS)
    return next((line for line, row in first_rows if {header_key(str(cell)) for cell in row} >= {*REQUIRED}), None)


def _positions(grid: _Grid, header: int) -> dict[str, int]:
    keys = [header_key(str(cell)) for cell in grid.rows[header]]
    for column in (*REQUIRED, *OPTIONAL):
        if keys.count(header_key(column)) > 1:
            raise InputError(f"{grid.place}, line {header}: Two columns are called {column!r}. Rename one.")
    return {column: keys.index(header_key(column)) for column in (*REQUIRED, *OPTIONAL) if header_key(column) in keys}
