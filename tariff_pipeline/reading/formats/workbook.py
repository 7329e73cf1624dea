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
from tariff_pipeline.reading.formats.layout import FOOTER_ROWS, HEADER_SEARCH_ROWS, Header, figure_columns, find_header
from tariff_pipeline.reading.formats.remarks import stage_remarks
from tariff_pipeline.reading.formats.sheets import ERROR, Book, Sheet
from tariff_pipeline.reading.formats.table import Slot, Table, margin_of, stage_rows
from tariff_pipeline.review.data import FileOptions

DAYS_TO_1904 = 1462


class Workbook(Table):
    def __init__(self, path: Path, options: FileOptions, wanted: Iterable[str], location: Path) -> None:
        super().__init__(path)
        book, given = Book(path, location), options.sheet
        if given and given not in book.names:
            raise InputError(f"{path} has no sheet {given!r}. {suggestion(given, book.names)}")
        sheets = {name: book.sheet(name) for name in book.names if not given or _stem(name) == _stem(given)}
        heads = {name: _head(sheet) for name, sheet in sheets.items() if sheet.rows}
        headers = {name: find_header(rows, wanted) for name, rows in heads.items() if given in (None, name)}
        name = self._choose(headers)
        header, sheet = headers[name], sheets[name]
        self.columns, self._from_1904, self._shifted = header.names, book.from_1904, False
        self._rows = dict(islice(sheet.rows.items(), header.at + 1, None))
        self._merged, self._formulas = sheet.merged, [(name, sheet.formulas)]
        if header.two_rows:
            self.notes.append(f"The header of {path.name} was read from two rows: {listed(self.columns, 20)}.")

        figures = {sheet.columns[i] for i in figure_columns(heads[name][header.at + 1 :])}
        for other in (other for other in heads if other != name):
            own = sheets[other]
            first = {own.columns[i] for i in figure_columns(heads[other][:1])}
            fits = first and first <= figures and 2 * len(first) > len(figures)
            follows = _stem(other) == _stem(name) and book.names.index(other) > book.names.index(name)
            if fits and follows and not given and own.columns == sheet.columns:
                self._append(other, own, max(self._rows, default=max(sheet.rows)))
            elif fits or (not given and 2 * len(figure_columns(heads[other])) > len(figures) > 0):
                self.notes.append(
                    f"Only the sheet {name!r} of {path.name} was read, but {other!r} has {len(own.rows):,} rows too. "
                    "If they belong to the table, put them under its header, or in a file of their own."
                )

    def stage(self, database: Database, view: str, slots: Sequence[Slot]) -> None:
        self._check_formulas(slots)
        lines = list(self._rows)
        head, tail = (
            [(line, [_text(cell) for cell in self._rows[line]]) for line in own]
            for own in (lines[:HEADER_SEARCH_ROWS], lines[-FOOTER_ROWS:])
        )
        # A level merged over several rows is that of each. A merged amount still counts once.
        labels = {slot.position for slot in slots if slot.role not in (None, "number")}
        for column, top, bottom in self._merged:
            if column in labels and top in self._rows:
                for line in lines[bisect_right(lines, top) : bisect_right(lines, bottom)]:
                    self._rows[line][column] = self._rows[top][column]
        margin = margin_of(slots, len(self.columns))
        stage_rows(database, view, len(slots), (self._staged(*own, slots, margin) for own in self._rows.items()))
        stage_remarks(database, self, view, slots, head, tail)
        if self._shifted:
            self.notes.append(f"{self.path.name} counts days from 1904, and its day numbers were read so.")

    def _append(self, name: str, sheet: Sheet, last: int) -> None:
        self._rows |= {last + line: row for line, row in sheet.rows.items()}
        self._merged += [(column, last + top, last + bottom) for column, top, bottom in sheet.merged]
        self._formulas.append((name, sheet.formulas))
        self.notes.append(
            f"The sheet {name!r} of {self.path.name} has no header, and its {len(sheet.rows):,} rows were read as "
            f"the rest of the table, after line {last:,}. `sheet` reads one sheet alone."
        )

    def _check_formulas(self, slots: Sequence[Slot]) -> None:
        remedy = "Open the workbook in a spreadsheet, recalculate it and save it."
        for name, formulas in self._formulas:
            for slot in slots:
                if not (own := formulas.get(slot.position)) or not (cell := own.empty or own.zero):
                    continue
                place = f"sheet {name!r}, cell {cell}: The formula in the column {self.columns[slot.position]!r}"
                if slot.role and (own.empty or not own.calculated):
                    raise InputError(f"{self.path}, {place} was never calculated. {remedy}")
                self.notes.append(f"{self.path.name}, {place} may never have been calculated. {remedy}")

    def _staged(self, line: int, row: list[Any], slots: Sequence[Slot], margin: list[int]) -> list[Any]:
        errors = [self.columns[slot.position] for slot in slots if slot.role and row[slot.position] is ERROR]
        texts = [self._field(row[slot.position], slot) for slot in slots]
        return [
            line,
            f"{errors[0]!r} holds an error" if errors else None,
            *texts,
            " ".join(_text(row[i]) for i in margin),
        ]

    def _field(self, cell: Any, slot: Slot) -> str:
        # The bounds leave years, and dates such as 20241231, alone.
        if self._from_1904 and slot.role in ("date", "year") and isinstance(cell, int | float) and 1e4 < cell < 1e5:
            cell, self._shifted = cell + DAYS_TO_1904, True
        return _text(cell, slot.role in ("number", "banded"))

    def _choose(self, headers: dict[str, Header]) -> str:
        if not headers:
            raise InputError(f"{self.path} is empty. Export it again.")
        best = max(headers, key=lambda name: headers[name].score)
        alike = [name for name, header in headers.items() if header.score[0] == headers[best].score[0] > 0]
        if len(alike) > 1:
            raise InputError(f"{self.path} has these columns on several sheets: {listed(alike)}. Give `sheet`.")
        return best


def _head(sheet: Sheet) -> list[list[str]]:
    return [[_text(cell) for cell in row] for row in islice(sheet.rows.values(), HEADER_SEARCH_ROWS)]


def _stem(name: str) -> str:
    """What `Data`, `Data (2)` and `Data cont.` have in common."""
    return re.sub(r"[\W\d_]+|(?<![a-z])(cont(inued|d)?|part)\b", "", name.lower())


def _text(cell: Any, numeric: bool = False) -> str:
    if isinstance(cell, bool):
        return str(int(cell)) if numeric else str(cell).lower()
    if isinstance(cell, float):
        if cell.is_integer() and abs(cell) < 1e18:
            return str(int(cell))
        # An exponent shows that the point in 1.234 is a decimal one.
        return f"{cell:.14e}" if numeric else f"{cell:.15g}"
    return cell.isoformat()[:10] if isinstance(cell, date) else str(cell)
