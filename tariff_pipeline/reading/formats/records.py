"""Split lines of text into records, minding quotation marks that quote nothing."""

import csv
import re
from collections import deque
from collections.abc import Iterable, Iterator
from pathlib import Path

from tariff_pipeline.errors import InputError
from tariff_pipeline.reading.formats.layout import is_figure

DITTO = '"'
BLANK = " \t\x1a\xa0\r\n\0"

csv.field_size_limit(max(csv.field_size_limit(), 1 << 24))


class Records:
    """The records that hold anything, each with its first line. `line` is the last line read."""

    def __init__(self, path: Path, lines: Iterable[str], line: int, delimiter: str, width: int) -> None:
        self.path, self.line, self.delimiter, self.width = path, line, delimiter, width
        self.spanning: list[int] = []
        self.dittos: list[int] = []
        self._source, self._ahead = iter(lines), deque[str]()
        self._record: list[str] = []
        edge = re.escape(delimiter)
        self._lone_quote = re.compile(rf'(?<![^{edge}]) *" *(?![^{edge}\r\n])')

    def __iter__(self) -> Iterator[tuple[int, list[str]]]:
        try:
            for row in csv.reader(self._lines(), delimiter=self.delimiter, skipinitialspace=True, strict=True):
                first = self.line - len(self._record) + 1
                if len(self._record) > 1:
                    self._check_span(first)
                self._record.clear()
                if "".join(row).strip(BLANK):
                    yield first, row
        except csv.Error as error:
            raise InputError(
                f"{self.path}, line {self.line - len(self._record) + 1}: A quotation mark is not closed, or text "
                f"follows it ({error}), so the rows cannot be told apart. Correct that line."
            ) from None

    def _lines(self) -> Iterator[str]:
        while text := self._ahead.popleft() if self._ahead else next(self._source, ""):
            self.line += 1
            if DITTO in text and not self._record and self._has_dittos(text):
                self.dittos.append(self.line)
                text = self._escaped(text)
            self._record.append(text)
            yield text

    def _has_dittos(self, text: str) -> bool:
        """A mark alone in its field opens no quotation if this line and the next are whole rows without one."""
        if not self._lone_quote.search(text) or self._is_row(text) or not self._is_row(self._escaped(text)):
            return False
        while not (self._ahead and self._ahead[-1].strip(BLANK)):
            if not (following := next(self._source, "")):
                return True
            self._ahead.append(following)
        return self._is_row(self._ahead[-1]) or self._is_row(self._escaped(self._ahead[-1]))

    def _escaped(self, text: str) -> str:
        return self._lone_quote.sub('""""', text)

    def _is_row(self, text: str) -> bool:
        try:
            fields = next(csv.reader([text], delimiter=self.delimiter, skipinitialspace=True, strict=True))
        except csv.Error:
            return False
        return len(fields) == self.width

    def _check_span(self, first: int) -> None:
        rows = [text.split(self.delimiter) for text in self._record]
        whole = [len(row) == self.width > 2 and any(map(is_figure, row)) for row in rows]
        if whole[0] and 2 * sum(whole[1:]) >= len(whole) - 1:
            raise InputError(
                f"{self.path}, lines {first:,} to {self.line:,}: These look like rows of their own, but quotation "
                "marks join them into one. Remove the stray marks from the first and the last."
            )
        self.spanning.append(first)
