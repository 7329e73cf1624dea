"""The table in an .xlsx workbook."""

import re
from bisect import bisect_right
from collections.abc import Iterable, Sequence
from datetime import date
from itertools import islice
from pathlib import Path
from typing import Any

from tariff_models.errors import listed, suggestion
from tariff_pipeline.database import Database
from tariff_pipeline.errors import InputError
from tariff_pipeline.reading.formats.layout import HEADER_SEARCH_ROWS, Header, figure_columns, find_header
from tariff_pipeline.reading.formats.remarks import FOOTER_ROWS, NumberedRow, stage_remarks
from tariff_pipeline.reading.formats.sheets import ERROR, Book, MergedCells, Sheet
from tariff_pipeline.reading.formats.table import Slot, Table, margin_of, stage_rows
from tariff_pipeline.review.data import FileOptions

DAYS_TO_1904 = 1462


class Workbook(Table):
    """The sheet with the best header, and any later sheets of a like name that carry on its rows."""

    def __init__(self, path: Path, options: FileOptions, wanted: Iterable[str], location: Path) -> None:
        super().__init__(path)
        book = Book(path, location)
        stated = options.sheet
        if stated and stated not in book.names:
            raise InputError(f"{path} has no sheet {stated!r}. {suggestion(stated, book.names)}")
        sheets = {name: book.sheet(name) for name in book.names if not stated or _stem(name) == _stem(stated)}
        heads = {name: _head(sheet) for name, sheet in sheets.items() if sheet.rows}
        headers = {name: find_header(head, wanted) for name, head in heads.items() if stated in (None, name)}
        name = self._best_sheet(headers)
        header, sheet = headers[name], sheets[name]

        self.columns = header.names
        self._rows = dict(islice(sheet.rows.items(), header.last_row + 1, None))
        self._merged = sheet.merged
        self._formulas = {name: sheet.formulas}
        self._from_1904 = book.from_1904
        self._has_shifted_days = False
        if header.two_rows:
            self.notes.append(f"The header of {path.name} was read from two rows: {listed(self.columns, 20)}.")

        figures = {sheet.columns[i] for i in figure_columns(heads[name][header.last_row + 1 :])}
        for other_name, other_head in heads.items():
            if other_name == name:
                continue
            other = sheets[other_name]
            first_row_figures = {other.columns[i] for i in figure_columns(other_head[:1])}
            begins_with_data = first_row_figures <= figures and 2 * len(first_row_figures) > len(figures)
            is_sequel = _stem(other_name) == _stem(name) and book.names.index(other_name) > book.names.index(name)
            if begins_with_data and is_sequel and not stated and other.columns == sheet.columns:
                self._append(other_name, other, after_line=max(self._rows, default=max(sheet.rows)))
            elif begins_with_data or (not stated and figures and 2 * len(figure_columns(other_head)) > len(figures)):
                self.notes.append(
                    f"Only the sheet {name!r} of {path.name} was read, but {other_name!r} has {len(other.rows):,} "
                    "rows too. If they belong to the table, put them under its header, or in a file of their own."
                )

    def stage(self, database: Database, view: str, slots: Sequence[Slot]) -> None:
        self._check_formulas(slots)
        lines = list(self._rows)
        head = self._as_text(lines[:HEADER_SEARCH_ROWS])
        tail = self._as_text(lines[-FOOTER_ROWS:])
        self._fill_merged_labels(slots, lines)
        margin = margin_of(slots, len(self.columns))
        stage_rows(database, view, len(slots), (self._staged_row(line, slots, margin) for line in lines))
        stage_remarks(database, self, view, slots, head=head, tail=tail)
        if self._has_shifted_days:
            self.notes.append(f"{self.path.name} counts days from 1904, and its day numbers were read so.")

    def _best_sheet(self, headers: dict[str, Header]) -> str:
        if not headers:
            raise InputError(f"{self.path} is empty. Export it again.")
        best = max(headers, key=lambda name: headers[name].score)
        most_names = headers[best].score.wanted_names
        tied = [name for name, header in headers.items() if header.score.wanted_names == most_names]
        if most_names and len(tied) > 1:
            raise InputError(f"{self.path} has these columns on several sheets: {listed(tied)}. Give `sheet`.")
        return best

    def _append(self, name: str, sheet: Sheet, after_line: int) -> None:
        """Add the rows of a sheet without a header."""
        self._rows |= {after_line + line: row for line, row in sheet.rows.items()}
        for column, first_line, last_line in sheet.merged:
            self._merged.append(MergedCells(column, after_line + first_line, after_line + last_line))
        self._formulas[name] = sheet.formulas
        self.notes.append(
            f"The sheet {name!r} of {self.path.name} has no header, and its {len(sheet.rows):,} rows were read as "
            f"the rest of the table, after line {after_line:,}. `sheet` reads one sheet alone."
        )

    def _check_formulas(self, slots: Sequence[Slot]) -> None:
        """Refuse formulas without results in a column that is read. Note those that are unsure, or only passed on."""
        remedy = "Open the workbook in a spreadsheet, recalculate it and save it."
        for name, formulas_by_column in self._formulas.items():
            for slot in slots:
                formulas = formulas_by_column.get(slot.position)
                if not formulas or not (formulas.first_empty or formulas.first_doubtful_zero):
                    continue
                cell = formulas.first_empty or formulas.first_doubtful_zero
                place = f"sheet {name!r}, cell {cell}: The formula in the column {self.columns[slot.position]!r}"
                if slot.role and (formulas.first_empty or not formulas.any_calculated):
                    raise InputError(f"{self.path}, {place} was never calculated. {remedy}")
                self.notes.append(f"{self.path.name}, {place} may never have been calculated. {remedy}")

    def _as_text(self, lines: list[int]) -> list[NumberedRow]:
        return [(line, [_text(cell) for cell in self._rows[line]]) for line in lines]

    def _fill_merged_labels(self, slots: Sequence[Slot], lines: list[int]) -> None:
        """Give a level that is merged over several rows to each of them. A merged amount still counts once."""
        label_positions = {slot.position for slot in slots if slot.is_label}
        for column, first_line, last_line in self._merged:
            if column in label_positions and first_line in self._rows:
                for line in lines[bisect_right(lines, first_line) : bisect_right(lines, last_line)]:
                    self._rows[line][column] = self._rows[first_line][column]

    def _staged_row(self, line: int, slots: Sequence[Slot], margin: list[int]) -> list[Any]:
        """Return a row as `stage_rows` takes it."""
        row = self._rows[line]
        with_errors = [self.columns[slot.position] for slot in slots if slot.role and row[slot.position] is ERROR]
        ragged = f"{with_errors[0]!r} holds an error" if with_errors else None
        fields = [self._field(row[slot.position], slot) for slot in slots]
        return [line, ragged, *fields, " ".join(_text(row[i]) for i in margin)]

    def _field(self, cell: Any, slot: Slot) -> str:
        # The bounds leave years, and dates such as 20241231, alone.
        if self._from_1904 and slot.role in ("date", "year") and isinstance(cell, int | float) and 1e4 < cell < 1e5:
            cell += DAYS_TO_1904
            self._has_shifted_days = True
        return _text(cell, numeric=slot.role in ("number", "banded"))


def _head(sheet: Sheet) -> list[list[str]]:
    """Return the first rows of a sheet, as text."""
    return [[_text(cell) for cell in row] for row in islice(sheet.rows.values(), HEADER_SEARCH_ROWS)]


def _stem(name: str) -> str:
    """Return what the names `Data`, `Data (2)` and `Data cont.` have in common."""
    return re.sub(r"[\W\d_]+|(?<![a-z])(cont(inued|d)?|part)\b", "", name.lower())


def _text(cell: Any, *, numeric: bool = False) -> str:
    """Write a cell as a text file would hold it. `numeric` says that it will be read as a number."""
    if isinstance(cell, bool):
        return str(int(cell)) if numeric else str(cell).lower()
    if isinstance(cell, float):
        if cell.is_integer() and abs(cell) < 1e18:
            return str(int(cell))
        # An exponent shows that the point in 1.234 is a decimal one.
        return f"{cell:.14e}" if numeric else f"{cell:.15g}"
    return cell.isoformat()[:10] if isinstance(cell, date) else str(cell)
