"""The cells of an .xlsx workbook, with what its reader does not tell: errors, stale formulas and the epoch."""

import io
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

from python_calamine import CalamineWorkbook

from tariff_pipeline.errors import InputError, TariffError

ERROR = "#ERROR"

# Patterns in a sheet's XML, where `c` is a cell, `f` its formula, `v` its value, `r` its address and `t` its type.
TAG = rb"<(?:\w+:)?"
ADDRESS = rb"""\sr=["']([A-Z]{1,3})(\d+)"""
ERROR_CELL = re.compile(TAG + rb"""c(?=[^>]*\st=["']e["'])[^>]*?""" + ADDRESS)
STYLED_CELL = re.compile(TAG + rb"""c(?=[^>]*\ss=["'](\d+))[^>]*?""" + ADDRESS)
MERGED_RANGE = re.compile(rb"""mergeCell\s+ref=["']([A-Z]+)(\d+):[A-Z]+(\d+)""")
FORMULA_CELL = re.compile(
    TAG + rb"c(\s[^>]*)>\s*" + TAG + rb"f\b(?:[^>]*/>|[^>]*>[^<]*<[^>]*>)\s*(?:" + TAG + rb"v\b[^>/]*>([^<]*))?"
)


@dataclass
class Formulas:
    """The formulas of one column: the first cell without a result, and the first with a 0 that may be none."""

    first_empty: str = ""
    first_doubtful_zero: str = ""
    any_calculated: bool = False


class MergedCells(NamedTuple):
    """A range of merged cells, by its first column."""

    column: int
    first_line: int
    last_line: int


@dataclass
class Sheet:
    """The cells of one sheet. `rows` are by line, without the empty ones, and `formulas` by position in a row."""

    rows: dict[int, list[Any]]
    merged: list[MergedCells]
    formulas: dict[int, Formulas]
    columns: list[int]  # Where each position in a row stands on the sheet.


class ReaderInput(NamedTuple):
    """A workbook to hand to the reader. If a sheet was compacted, `lines` and `columns` are those that it kept."""

    file: io.BytesIO
    lines: list[int]
    columns: list[int]


class Book:
    """An .xlsx file. `names` are those of its sheets, and `from_1904` says that it counts days from that year."""

    def __init__(self, path: Path, location: Path) -> None:
        self.path = path
        self._location = location
        with self._archive() as archive:
            book = ElementTree.fromstring(archive.read("xl/workbook.xml"))
            links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
            targets = {link.get("Id"): link.attrib["Target"] for link in links}
            self._member_of_sheet: dict[str, str] = {}
            for sheet in book.iterfind("{*}sheets/{*}sheet"):
                target = targets[next(value for key, value in sheet.items() if key.endswith("}id"))]
                self._member_of_sheet[sheet.attrib["name"]] = target[1:] if target.startswith("/") else f"xl/{target}"
        self.names = list(self._member_of_sheet)
        sheets = book.iterfind("{*}sheets/{*}sheet")
        self.hidden = [sheet.attrib["name"] for sheet in sheets if sheet.get("state", "visible") != "visible"]
        self.from_1904 = _has_flag(book, "workbookPr", "date1904")
        # A library that writes formulas stores 0 for each, and asks the spreadsheet to calculate on opening.
        self._is_uncalculated = _has_flag(book, "calcPr", "fullCalcOnLoad")

    def sheet(self, name: str) -> Sheet:
        """Read one sheet."""
        with self._archive() as archive:
            xml = archive.read(self._member_of_sheet[name])
            source = self._reader_input(archive, name, xml)
            cells = CalamineWorkbook.from_filelike(source.file).get_sheet_by_name(name).to_python(skip_empty_area=False)
            columns = source.columns or list(range(len(cells[0]) if cells else 0))
            position = {column: i for i, column in enumerate(columns)}
            rows = dict(zip(source.lines or range(1, len(cells) + 1), cells, strict=False))
            # The reader gives #N/A and #DIV/0! as empty cells, which would count as zero.
            if re.search(rb"""t=["']e["']""", xml):
                for letters, line in ERROR_CELL.findall(xml):
                    rows[int(line)][position[_column_number(letters)]] = ERROR
            merged = [
                MergedCells(position[_column_number(letters)], int(first_line), int(last_line))
                for letters, first_line, last_line in MERGED_RANGE.findall(xml)
                if _column_number(letters) in position
            ]
            formulas = self._formulas(xml)
            return Sheet(
                rows={line: row for line, row in rows.items() if any(str(cell).strip() for cell in row)},
                merged=merged,
                formulas={position[column]: formulas[column] for column in formulas if column in position},
                columns=columns,
            )

    def percentages(self, name: str) -> set[tuple[int, int]]:
        """Find the line and column of each cell of a sheet that is formatted as a percentage."""
        with self._archive() as archive:
            if "xl/styles.xml" not in archive.namelist():
                return set()
            styles = ElementTree.fromstring(archive.read("xl/styles.xml"))
            formats = {"9": "0%", "10": "0.00%"}  # These are built in.
            formats |= {f.attrib["numFmtId"]: f.attrib["formatCode"] for f in styles.iterfind("{*}numFmts/{*}numFmt")}
            in_percent = {
                b"%d" % number
                for number, style in enumerate(styles.iterfind("{*}cellXfs/{*}xf"))
                if "%" in re.sub(r'"[^"]*"|\\.', "", formats.get(style.get("numFmtId", ""), ""))
            }
            cells = STYLED_CELL.findall(archive.read(self._member_of_sheet[name])) if in_percent else []
            return {(int(line), _column_number(letters)) for style, letters, line in cells if style in in_percent}

    def _reader_input(self, archive: zipfile.ZipFile, name: str, xml: bytes) -> ReaderInput:
        """The reader fills the whole rectangle, so a sparse sheet goes to it without its empty rows and columns."""
        cells = xml.count(b"</c>") + xml.count(b":c>")
        lines = sorted(map(int, set(re.findall(rb"""r=["'][A-Z]{0,3}(\d+)["']""", xml))))
        column_letters = sorted(set(re.findall(rb"""r=["']([A-Z]{1,3})\d""", xml)), key=_column_number)
        columns = [_column_number(letters) for letters in column_letters]
        if not columns or lines[-1] * (columns[-1] + 1) < 3 * cells + 100_000:
            return ReaderInput(io.BytesIO(self._location.read_bytes()), lines=[], columns=[])
        if len(lines) * len(columns) > 50 * cells + 20_000_000:
            raise InputError(f"{self.path}: The cells of the sheet {name!r} are scattered too widely. Save it as CSV.")
        file = io.BytesIO()
        with zipfile.ZipFile(file, "w") as copy:
            for member in archive.namelist():
                if member == self._member_of_sheet[name]:
                    copy.writestr(member, _compacted(xml, lines, column_letters))
                elif member not in self._member_of_sheet.values() and member.endswith((".xml", ".rels")):
                    copy.writestr(member, archive.read(member))
        file.seek(0)
        return ReaderInput(file, lines, columns)

    def _formulas(self, xml: bytes) -> dict[int, Formulas]:
        """Sum up the formulas of each column that has any."""
        by_column: dict[int, Formulas] = {}
        if not re.search(rb"[<:]f[ >/]", xml):
            return by_column
        for attributes, result in FORMULA_CELL.findall(xml):
            address = re.search(ADDRESS, attributes)
            if not address:
                continue
            letters, line = address.groups()
            cell = (letters + line).decode()
            formulas = by_column.setdefault(_column_number(letters), Formulas())
            if not result and not re.search(rb"""t=["'](str|inlineStr)""", attributes):  # A text may be empty.
                formulas.first_empty = formulas.first_empty or cell
            elif result == b"0" and self._is_uncalculated:
                formulas.first_doubtful_zero = formulas.first_doubtful_zero or cell
            else:
                formulas.any_calculated = True
        return by_column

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


def _has_flag(book: ElementTree.Element, tag: str, attribute: str) -> bool:
    return any(element.get(attribute) in ("1", "true") for element in book.iterfind("{*}" + tag))


def _compacted(xml: bytes, lines: list[int], column_letters: list[bytes]) -> bytes:
    """Renumber a sheet's rows and cells, so that the lines and columns in use follow on without gaps."""
    new_line = {line: b"%d" % number for number, line in enumerate(lines, start=1)}
    new_letters = {letters: _column_letters(number) for number, letters in enumerate(column_letters)}
    new_letters[b""] = b""  # The address of a row.

    def moved(address: re.Match[bytes]) -> bytes:
        start, letters, line = address.groups()
        return start + new_letters[letters] + new_line[int(line)]

    xml = re.sub(rb"""(\sr=["'])([A-Z]{0,3})(\d+)(?=["'])""", moved, xml)
    return re.sub(TAG + rb"dimension\b[^>]*/>", b"", xml)


def _column_number(letters: bytes) -> int:
    """Turn A into 0, Z into 25 and AA into 26."""
    number = 0
    for letter in letters:
        number = 26 * number + letter - ord("A") + 1
    return number - 1


def _column_letters(number: int) -> bytes:
    """Turn 0 into A, 25 into Z and 26 into AA."""
    last = bytes([ord("A") + number % 26])
    return last if number < 26 else _column_letters(number // 26 - 1) + last
