"""Delimited text, plain or gzipped.

DuckDB reads a clean file directly, and is believed only if it finds one row for each line. Any other file is
streamed through Python's reader, which knows more encodings and the line of each ragged row.
"""

import codecs
import csv
import gzip
import io
import re
import zlib
from collections import Counter, deque
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import IO, Any

import duckdb
import numpy as np

from tariff_models.errors import listed
from tariff_pipeline.database import Database
from tariff_pipeline.errors import InputError
from tariff_pipeline.reading.formats.layout import FOOTER_ROWS, HEADER_SEARCH_ROWS, Numbered, find_header
from tariff_pipeline.reading.formats.records import DITTO, Records
from tariff_pipeline.reading.formats.remarks import stage_remarks
from tariff_pipeline.reading.formats.signatures import refuse_binary, refuse_known_formats
from tariff_pipeline.reading.formats.table import Slot, Table, literal_glob, margin_of, stage_rows
from tariff_pipeline.review.data import FileOptions

DELIMITERS = ",;\t|"
CHUNK = 1 << 22
BYTE_ORDER_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
]


class TextFile(Table):
    def __init__(self, path: Path, options: FileOptions, wanted: Iterable[str], gzipped: bool, location: Path) -> None:
        super().__init__(path)
        self.gzipped, self.options, self._location = gzipped, options, location
        with self._bytes() as file:
            sample = file.read(CHUNK // 8)
        refuse_known_formats(path, sample)
        self.encoding = self._encoding(sample)
        text = sample.decode(self.encoding, errors="replace").replace("\0", "")
        refuse_binary(path, text)
        readings = {d: _first_records(text, d) for d in options.delimiter or DELIMITERS}
        headers = {d: find_header([row for _, row in records], wanted) for d, records in readings.items()}
        self.delimiter = max(headers, key=lambda d: headers[d].score)
        header = headers[self.delimiter]
        records = readings[self.delimiter][header.at :]
        if not any(header.names):
            raise InputError(f"{path} is empty. Export it again.")
        self.header_line, self.columns = records[0][0], header.names
        if header.two_rows:
            self.notes.append(f"The header of {path.name} was read from two rows: {listed(self.columns, 20)}.")
        self._head: list[Numbered] = [own for own in records[1:] if any(map(str.strip, own[1]))]
        self._tail = deque[Numbered](maxlen=FOOTER_ROWS)
        self.width = self._usual_width([row for _, row in records[1:] if row])
        self._spaced_quotes = f'{self.delimiter} "' in text

    def stage(self, database: Database, view: str, slots: Sequence[Slot]) -> None:
        plain = self.encoding.startswith("utf-8") and not self._spaced_quotes
        if not (plain and self._stage_directly(database, view, slots)):
            if self.encoding == "utf-8" and not self.options.encoding:
                with self._bytes() as file:
                    self.encoding = self._utf8_or_not(iter(lambda: file.read(CHUNK), b""))
            stage_rows(database, view, len(slots), self._rows(slots))
        stage_remarks(database, self, view, slots, self._head, list(self._tail))

    @contextmanager
    def _bytes(self) -> Iterator[IO[bytes]]:
        try:
            with (gzip.open if self.gzipped else open)(self._location, "rb") as file:
                yield file  # type: ignore[misc]
        except (EOFError, zlib.error, gzip.BadGzipFile):
            raise InputError(f"{self.path} is a damaged or unfinished gzip file. Copy it again.") from None

    def _encoding(self, sample: bytes) -> str:
        for mark, name in BYTE_ORDER_MARKS:
            if sample.startswith(mark):
                return name
        if self.options.encoding:
            return codecs.lookup(self.options.encoding).name
        even, odd = sample[::2].count(0), sample[1::2].count(0)
        if even + odd > len(sample) / 4 and max(even, odd) > 3 * min(even, odd):
            return "utf-16-le" if odd > even else "utf-16-be"
        refuse_binary(self.path, sample.decode("latin-1").replace("\0", ""))
        return self._utf8_or_not([sample])

    def _utf8_or_not(self, chunks: Iterable[bytes]) -> str:
        decoder, valid, invalid = codecs.getincrementaldecoder("utf-8")("surrogateescape"), 0, 0
        for text in (text for chunk in chunks if not (text := decoder.decode(chunk)).isascii()):
            bad = len(re.findall("[\udc80-\udcff]", text))
            valid, invalid = valid + len(text) - len(text.encode("ascii", "ignore")) - bad, invalid + bad
        if not invalid:
            return "utf-8"
        # A few pairs of cp1252 letters are valid UTF-8 by chance.
        if 20 * valid > invalid:
            raise InputError(f"{self.path} mixes UTF-8 with another encoding. Save it as UTF-8, or give `encoding`.")
        self.notes.append(
            f"{self.path.name} was read as cp1252, not being UTF-8. If accents look wrong, give `encoding`."
        )
        return "cp1252"

    def _usual_width(self, rows: list[list[str]]) -> int:
        """The header's width, unless it or nearly every row merely ends in spare delimiters."""
        named = max(i for i, name in enumerate(self.columns) if name) + 1
        widths = Counter(map(len, rows))
        for width, count in widths.most_common(1):
            spare = not any(cell.strip() for row in rows if len(row) == width for cell in row[named:])
            if width >= named and spare and count > 0.9 * len(rows):
                self.columns = self.columns[:width]
                return width
        return len(self.columns)

    def _stage_directly(self, database: Database, view: str, slots: Sequence[Slot]) -> bool:
        try:
            path, margin = literal_glob(self._location), margin_of(slots, self.width)
            database.run("read/stage_text", file=self, path=path, view=view, slots=slots, margin=margin)
        except (duckdb.InvalidInputException, duckdb.ConversionException, duckdb.IOException):
            return False
        found = database.row("read/count_staged", view=view, width=len(slots))
        return not found["blank_rows"] and self._has_only_plain_lines(found["rows"])

    def _has_only_plain_lines(self, rows: int) -> bool:
        delimiter, newlines, tail = self.delimiter.encode(), 0, b""
        with self._bytes() as file:
            for _ in range(self.header_line):
                file.readline()
            while chunk := file.read(CHUNK) + file.readline():
                codes, body = np.frombuffer(chunk, np.uint8), chunk.rstrip(b"\r\n")
                newlines += int(np.count_nonzero(codes == ord("\n")))
                lines = np.count_nonzero(codes[: len(body)] == ord("\n")) + 1
                # DuckDB forgives spare delimiters at the end of a line, though they may mean that fields have shifted.
                uneven = np.count_nonzero(codes == delimiter[-1]) != lines * (self.width - 1)
                if uneven and (delimiter + b"\n" in body or delimiter + b"\r" in body or body.endswith(delimiter)):
                    return False
                tail = tail[-65536:] + chunk[-65536:]
        body = tail.rstrip(b"\r\n")
        last = body.decode("utf-8", errors="replace").split("\n")[-FOOTER_ROWS:]
        for line, text in enumerate(last, self.header_line + rows - len(last) + 1):
            self._tail.extend((line, row) for _, row in _first_records(text, self.delimiter)[:1])
        return bool(newlines - tail[len(body) :].count(b"\n") + bool(body) == rows)

    def _rows(self, slots: Sequence[Slot]) -> Iterator[Sequence[Any]]:
        positions, margin = [slot.position for slot in slots], margin_of(slots, self.width)
        labels = [slot.position for slot in slots if slot.role not in (None, "number")]
        above: list[str] = []
        self._head.clear()
        self._tail.clear()
        with self._bytes() as file:
            lines = islice(io.TextIOWrapper(file, self.encoding, newline=""), self.header_line, None)
            records = Records(self.path, lines, self.header_line, self.delimiter, self.width)
            try:
                for line, row in records:
                    self._tail.append((line, row))
                    if len(self._head) < HEADER_SEARCH_ROWS:
                        self._head.append((line, row))
                    if len(row) != self.width:
                        yield line, f"the row has {len(row)} fields, not {self.width}", *[None] * (len(slots) + 1)
                        continue
                    for i in labels if above and records.dittos and records.dittos[-1] == line else []:
                        row[i] = above[i] if row[i] == DITTO else row[i]
                    above = row
                    yield line, None, *[row[i] for i in positions], " ".join([row[i] for i in margin])
            except UnicodeError:
                raise InputError(
                    f"{self.path} is not {self.encoding} text, after line {records.line}. "
                    "Give its `encoding`, or save it as UTF-8."
                ) from None
        if records.spanning:
            self.notes.append(
                f"{len(records.spanning):,} rows of {self.path.name} span several lines inside quotation marks; "
                f"the first is at line {records.spanning[0]}."
            )
        if records.dittos:
            self.notes.append(
                f"{len(records.dittos):,} lines of {self.path.name} have a quotation mark alone in a field (lines "
                f"{', '.join(map(str, records.dittos[:8]))}). It was read as a ditto mark: the level or date above."
            )


def _first_records(text: str, delimiter: str) -> list[tuple[int, list[str]]]:
    """Each record with the line that it ends on."""
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    records = []
    try:
        for row in islice(reader, HEADER_SEARCH_ROWS):
            records.append((reader.line_num, row))
    except csv.Error:
        pass  # Reported with its line when the file is read in full.
    return records
