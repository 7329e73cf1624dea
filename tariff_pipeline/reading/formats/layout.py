"""Which rows of a sheet or a text file are its header, and which are units or a footer."""

import re
from collections.abc import Iterable, Sequence
from itertools import zip_longest
from typing import NamedTuple

from tariff_pipeline.reading.formats.table import header_key

HEADER_SEARCH_ROWS = 200
FOOTER_ROWS = 30
NOTHING = {"", ".", "-", "na", "n/a", "#n/a", "nan", "null", "none", "inf", "#error"}
FOOTER = re.compile(
    r"[*#©(=]|--|[^:]*[^\d:]:(\s|$)|(source|quelle|generated|exported|printed|created|page|rows|row count|records"
    r"|record count|notes?|trailer|end of|eof|confidential)\b|\d+ (rows|records)\b",
    re.IGNORECASE,
)

Row = Sequence[str]
Numbered = tuple[int, Row]


class Header(NamedTuple):
    """`at` is its last row. `score` compares readings of a file."""

    at: int
    names: list[str]
    score: tuple[int, int]
    two_rows: bool = False


def find_header(rows: Sequence[Row], wanted: Iterable[str]) -> Header:
    """The row that has most of the wanted names; failing that, the first one that is nearly full."""
    if not rows:
        return Header(0, [], (0, 0))
    keys = {header_key(name) for name in wanted}
    matches = [len(keys & {header_key(cell) for cell in row}) for row in rows]
    filled = [len(_filled(row)) for row in rows]
    if any(matches):
        at = max(range(len(rows)), key=lambda i: (matches[i], filled[i] > 1))
        score = matches[at], filled[at]
    else:
        usual = sorted(n for n in filled if n)[sum(map(bool, filled)) * 3 // 4] if any(filled) else 0
        at = next((i for i, n in enumerate(filled) if n and n >= min(usual, max(2, 0.75 * usual))), 0)
        score = 0, min(usual, filled[at])
    for last in (at + 1, at):
        if not (0 < last < len(rows) - 1 and filled[last] and filled[last - 1]):
            continue
        names = _joined(rows[last - 1], rows[last], keys)
        found = len(keys & {header_key(name) for name in names})
        fuller = len(set(_filled(names))) > len(set(_filled(rows[at]))) and filled[last - 1] > 1
        over_data = not any(map(is_figure, rows[last])) and any(map(is_figure, rows[last + 1]))
        if found > score[0] or (not keys and fuller and over_data):
            return Header(last, names, (found, len(_filled(names))), two_rows=True)
    return Header(at, [name.strip() for name in rows[at]], score)


def is_figure(cell: str) -> bool:
    """A number or a date, perhaps with a currency or a month."""
    return len(cell) < 40 and any(map(str.isdigit, cell)) and sum(map(str.isalpha, cell)) <= 3


def figure_columns(rows: Sequence[Row]) -> set[int]:
    """The columns where most of what is written is a figure."""
    columns = ([cell for cell in own if _says_something(cell)] for own in zip_longest(*rows, fillvalue=""))
    return {i for i, cells in enumerate(columns) if 2 * sum(map(is_figure, cells)) > len(cells)}


def find_remarks(names: Row, head: Sequence[Numbered], tail: Sequence[Numbered]) -> dict[int, tuple[str, Row]]:
    """Among the first and last rows under the header, those that are no data: by line, what each is and holds.

    A row with a figure where figures belong, or with a value that the data has, stays a row however damaged it is.
    """
    figures = figure_columns([row for _, row in head if len(row) > 1 and any(map(is_figure, row))])
    data = [(line, row) for line, row in head if any(is_figure(cell) for i, cell in enumerate(row) if i in figures)]

    def has_known_value(line: int, row: Row) -> bool:
        own = {(i, cell) for i, cell in enumerate(row) if i not in figures and _says_something(cell)}
        return any(other != line and not own.isdisjoint(enumerate(cells)) for other, cells in data)

    remarks: dict[int, tuple[str, Row]] = {}
    if not figures:
        return remarks

    for line, row in head[:2]:
        # Such as `EUR 000`.
        cells = [re.sub(r"\b1?[ ,.']?000s?\b", "k", cell) for cell in row]
        own = [cell for i, cell in enumerate(cells) if i in figures and _says_something(cell)]
        dashes = set(_filled(row)) == {"-"}
        if (
            not (own or dashes)
            or has_known_value(line, row)
            or any(map(is_figure, own))
            or all(map(is_figure, _filled(row)))
        ):
            break
        remarks[line] = "units or headings", row

    footer: list[tuple[int, Row]] = []
    for position in range(len(tail) - 1, 0, -1):
        line, row = tail[position]
        cells = _filled(row)
        own = [cell for i, cell in enumerate(row) if i in figures and _says_something(cell)]
        marked = bool(cells and FOOTER.match(cells[0]))
        outside = not any(name and cell.strip() for name, cell in zip(names, row, strict=False))
        captioned = marked and len(cells) <= 2 < len(_filled(names)) - 1
        if not outside and (has_known_value(line, row) or (any(map(is_figure, own)) and not captioned)):
            break
        footer.append((line, row))
        prose = len(cells) == 1 and len(cells[0].split()) > (1 if len(row) < len(names) else 3)
        # Short of such a sign, a lone word may be a policy without claims, or a row that was cut off.
        if outside or marked or prose or len(own) > 1 or line > tail[position - 1][0] + 1:
            remarks |= {number: ("a footer", own_row) for number, own_row in footer}
    return remarks


def _joined(upper: Row, lower: Row, keys: set[str]) -> list[str]:
    """A heading stands over the columns to its right as well, as a merged cell does."""
    names, over, below = [], "", _filled(lower)
    for top, bottom in zip_longest(map(str.strip, upper), map(str.strip, lower), fillvalue=""):
        over = top or over
        both = f"{over} {bottom}".strip() if bottom else top
        usual = both if below.count(bottom) > 1 else bottom or top
        names.append(next((name for name in (both, bottom, top) if name and header_key(name) in keys), usual))
    return names


def _filled(row: Row) -> list[str]:
    return [text for cell in row if (text := cell.strip())]


def _says_something(cell: str) -> bool:
    return cell.strip().lower() not in NOTHING
