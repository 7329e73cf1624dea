"""A sheet of an .xlsx workbook."""

import re
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from datetime import date
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from python_calamine import CalamineError, CalamineWorkbook

from tariff_models.errors import listed, suggestion
from tariff_pipeline.database import Database
from tariff_pipeline.errors import InputError
from tariff_pipeline.reading.table import HEADER_SEARCH_ROWS, Slot, Table, find_header, stage_rows
from tariff_pipeline.review.data import FileOptions

ERROR = "#ERROR"


class Workbook(Table):
    def __init__(self, path: Path, options: FileOptions, wanted: Iterable[str]) -> None:
        super().__init__(path)
        try:
            with path.open("rb") as file:
                book = CalamineWorkbook.from_filelike(file)
                if options.sheet and options.sheet not in book.sheet_names:
                    raise InputError(
                        f"{path} has no sheet {options.sheet!r}. {suggestion(options.sheet, book.sheet_names)}"
                    )
                names = [options.sheet] if options.sheet else book.sheet_names
                opened = {name: book.get_sheet_by_name(name) for name in names}
            sheets = {name: own.to_python(skip_empty_area=False) for name, own in opened.items()}
            headers = {
                name: find_header([[_text(cell) for cell in row] for row in rows[:HEADER_SEARCH_ROWS]], wanted)
                for name, rows in sheets.items()
                if rows
            }
            sheet = self._choose(headers)
            self._rows: list[list[Any]] = sheets[sheet]
            for row, column in _error_cells(path, sheet):
                self._rows[row][column] = ERROR
        except (CalamineError, zipfile.BadZipFile, KeyError) as error:
            raise InputError(f"{path} cannot be read as a workbook ({error}). Save it as .xlsx or CSV.") from None
        self._header, self._merged = headers[sheet][0], opened[sheet].merged_cell_ranges or []
        self.columns = [_text(cell).strip() for cell in self._rows[self._header]]

    def stage(self, database: Database, view: str, slots: Sequence[Slot]) -> None:
        numbered = enumerate(self._rows[self._header + 1 :], self._header + 2)
        rows = [(line, row) for line, row in numbered if any(str(cell).strip() for cell in row)]
        self.last_row = [_text(cell) for cell in rows[-1][1]] if rows else []
        # A level merged over several rows is that of each. A merged amount still counts once.
        labels = {slot.position for slot in slots if slot.role not in (None, "number")}
        for (top, left), (bottom, _) in self._merged:
            for row in self._rows[top + 1 : bottom + 1] if left in labels and top > self._header else []:
                row[left] = self._rows[top][left]
        stage_rows(database, view, len(slots), (self._staged(line, row, slots) for line, row in rows))

    def _staged(self, line: int, row: list[Any], slots: Sequence[Slot]) -> list[Any]:
        errors = [self.columns[slot.position] for slot in slots if slot.role and row[slot.position] is ERROR]
        texts = [_text(row[slot.position], slot.role in ("number", "banded")) for slot in slots]
        return [line, f"{errors[0]!r} holds an error" if errors else None, *texts]

    def _choose(self, headers: dict[str, tuple[int, tuple[int, int]]]) -> str:
        if not headers:
            raise InputError(f"{self.path} is empty. Export it again.")
        best = max(headers, key=lambda name: headers[name][1])
        alike = [name for name, (_, score) in headers.items() if score[0] == headers[best][1][0] > 0]
        if len(alike) > 1:
            raise InputError(f"{self.path} has these columns on several sheets: {listed(alike)}. Give `sheet`.")
        return best


def _text(cell: Any, numeric: bool = False) -> str:
    if isinstance(cell, bool):
        return str(int(cell)) if numeric else str(cell).lower()
    if isinstance(cell, float):
        if cell.is_integer() and abs(cell) < 1e18:
            return str(int(cell))
        # An exponent shows that the point in 1.234 is a decimal one.
        return f"{cell:.14e}" if numeric else f"{cell:.15g}"
    return cell.isoformat()[:10] if isinstance(cell, date) else str(cell)


def _error_cells(path: Path, sheet: str) -> Iterator[tuple[int, int]]:
    """The reader gives #N/A and #DIV/0! as empty cells, which would count as zero."""
    with zipfile.ZipFile(path) as archive:
        sheets = ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet")
        link = next(v for s in sheets if s.get("name") == sheet for k, v in s.items() if k.endswith("}id"))
        links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
        target = next(item.attrib["Target"] for item in links if item.get("Id") == link)
        xml = archive.read(target[1:] if target.startswith("/") else f"xl/{target}")
    for letters, row in re.findall(rb'<(?:\w+:)?c (?=[^>]*\bt="e")[^>]*\br="([A-Z]+)(\d+)"', xml):
        yield int(row) - 1, sum((letter - 64) * 26**i for i, letter in enumerate(reversed(letters))) - 1
