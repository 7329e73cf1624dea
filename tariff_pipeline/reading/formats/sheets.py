"""The cells of an .xlsx workbook, with what its reader does not tell: errors, stale formulas and the epoch."""

import io
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from python_calamine import CalamineWorkbook

from tariff_pipeline.errors import InputError, TariffError

ERROR = "#ERROR"
TAG = rb"<(?:\w+:)?"
REFERENCE = rb"""\sr=["']([A-Z]{1,3})(\d+)"""
FORMULA = re.compile(
    TAG + rb"c(\s[^>]*)>\s*" + TAG + rb"f\b(?:[^>]*/>|[^>]*>[^<]*<[^>]*>)\s*(?:" + TAG + rb"v\b[^>/]*>([^<]*))?"
)


@dataclass
class Formulas:
    """A column's first formula without a result, its first with a doubtful 0, and whether any has another result."""

    empty: str = ""
    zero: str = ""
    calculated: bool = False


@dataclass
class Sheet:
    """`rows` are by their numbers, without the empty ones. `merged` has a column and its first and last row."""

    rows: dict[int, list[Any]]
    merged: list[tuple[int, int, int]]
    formulas: dict[int, Formulas]
    columns: list[int]  # Where each column stands on the sheet.


class Book:
    def __init__(self, path: Path, location: Path) -> None:
        self.path, self._location = path, location
        with self._archive() as archive:
            book = ElementTree.fromstring(archive.read("xl/workbook.xml"))
            links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
            targets = {item.get("Id"): item.attrib["Target"] for item in links}
            self._parts: dict[str, str] = {}
            for sheet in book.iterfind("{*}sheets/{*}sheet"):
                target = targets[next(value for key, value in sheet.items() if key.endswith("}id"))]
                self._parts[sheet.attrib["name"]] = target[1:] if target.startswith("/") else f"xl/{target}"
        self.names = list(self._parts)
        self.from_1904 = any(own.get("date1904") in ("1", "true") for own in book.iterfind("{*}workbookPr"))
        # A library that writes formulas stores 0 for each, and asks the spreadsheet to calculate on opening.
        self._uncalculated = any(own.get("fullCalcOnLoad") in ("1", "true") for own in book.iterfind("{*}calcPr"))

    def sheet(self, name: str) -> Sheet:
        with self._archive() as archive:
            xml = archive.read(self._parts[name])
            source, lines, columns = self._source(archive, name, xml)
            cells = CalamineWorkbook.from_filelike(source).get_sheet_by_name(name).to_python(skip_empty_area=False)
            columns = columns or list(range(len(cells[0]) if cells else 0))
            place = {column: i for i, column in enumerate(columns)}
            rows = dict(zip(lines or range(1, len(cells) + 1), cells, strict=False))
            # The reader gives #N/A and #DIV/0! as empty cells, which would count as zero.
            if re.search(rb"""t=["']e["']""", xml):
                for letters, line in re.findall(TAG + rb"""c(?=[^>]*\st=["']e["'])[^>]*?""" + REFERENCE, xml):
                    rows[int(line)][place[_column(letters)]] = ERROR
            ranges = re.findall(rb"""mergeCell\s+ref=["']([A-Z]+)(\d+):[A-Z]+(\d+)""", xml)
            return Sheet(
                {line: row for line, row in rows.items() if any(str(cell).strip() for cell in row)},
                [(place[_column(own)], int(top), int(end)) for own, top, end in ranges if _column(own) in place],
                {place[column]: own for column, own in self._formulas(xml).items() if column in place},
                columns,
            )

    def _source(self, archive: zipfile.ZipFile, name: str, xml: bytes) -> tuple[io.BytesIO, list[int], list[int]]:
        """The reader fills the whole rectangle, so a sparse sheet goes to it without its empty rows and columns."""
        cells = xml.count(b"</c>") + xml.count(b":c>")
        lines = sorted(map(int, set(re.findall(rb"""r=["'][A-Z]{0,3}(\d+)["']""", xml))))
        letters = sorted(set(re.findall(rb"""r=["']([A-Z]{1,3})\d""", xml)), key=_column)
        if not letters or lines[-1] * (_column(letters[-1]) + 1) < 3 * cells + 100_000:
            return io.BytesIO(self._location.read_bytes()), [], []
        if len(lines) * len(letters) > 50 * cells + 20_000_000:
            raise InputError(f"{self.path}: The cells of the sheet {name!r} are scattered too widely. Save it as CSV.")
        new_line = {line: b"%d" % number for number, line in enumerate(lines, 1)}
        new_letters = {b"": b""} | {own: _letters(number) for number, own in enumerate(letters)}
        xml = re.sub(
            rb"""(\sr=["'])([A-Z]{0,3})(\d+)(?=["'])""", lambda m: m[1] + new_letters[m[2]] + new_line[int(m[3])], xml
        )
        source = io.BytesIO()
        with zipfile.ZipFile(source, "w") as copy:
            for part in archive.namelist():
                if part == self._parts[name]:
                    copy.writestr(part, re.sub(TAG + rb"dimension\b[^>]*/>", b"", xml))
                elif part not in self._parts.values() and part.endswith((".xml", ".rels")):
                    copy.writestr(part, archive.read(part))
        source.seek(0)
        return source, lines, [*map(_column, letters)]

    def _formulas(self, xml: bytes) -> dict[int, Formulas]:
        found: dict[int, Formulas] = {}
        for match in FORMULA.finditer(xml) if re.search(rb"[<:]f[ >/]", xml) else []:
            if cell := re.search(REFERENCE, match[1]):
                own, name = found.setdefault(_column(cell[1]), Formulas()), (cell[1] + cell[2]).decode()
                if not match[2] and not re.search(rb"""t=["'](str|inlineStr)""", match[1]):
                    own.empty = own.empty or name
                elif match[2] == b"0" and self._uncalculated:
                    own.zero = own.zero or name
                else:
                    own.calculated = True
        return found

    @contextmanager
    def _archive(self) -> Iterator[zipfile.ZipFile]:
        try:
            with zipfile.ZipFile(self._location) as archive:
                yield archive
        except (TariffError, KeyboardInterrupt, SystemExit):
            raise
        except BaseException as error:  # Damage shows as all kinds of errors, and as a panic in the reader.
            raise InputError(
                f"{self.path} cannot be read as a workbook ({str(error)[:200]}). Save it as .xlsx or CSV."
            ) from None


def _column(letters: bytes) -> int:
    return int(sum((letter - 64) * 26**i for i, letter in enumerate(reversed(letters)))) - 1


def _letters(column: int) -> bytes:
    return (_letters(column // 26 - 1) if column >= 26 else b"") + bytes([65 + column % 26])
