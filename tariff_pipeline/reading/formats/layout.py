"""Find the header among the first rows of a sheet or a text file, and the columns that hold figures."""

from collections.abc import Iterable, Sequence
from itertools import zip_longest
from typing import NamedTuple

from tariff_pipeline.reading.formats.table import header_key

HEADER_SEARCH_ROWS = 200
EMPTY_WORDS = {"", ".", "-", "na", "n/a", "#n/a", "nan", "null", "none", "inf", "#error"}

Row = Sequence[str]


class Score(NamedTuple):
    """How good a header is. The best decides between a file's delimiters, or a workbook's sheets."""

    wanted_names: int
    filled_cells: int


class Header(NamedTuple):
    """The names of the columns. `last_row` is the header's position among the rows that were searched."""

    last_row: int
    names: list[str]
    score: Score
    two_rows: bool = False


def find_header(rows: Sequence[Row], wanted: Iterable[str]) -> Header:
    """Find the row that has most of the wanted names; failing that, the first one that is nearly full.

    It is joined with the row below or above where the two make a better header.
    """
    if not rows:
        return Header(0, [], Score(0, 0))
    wanted_keys = {header_key(name) for name in wanted}
    matches = [_count_wanted(row, wanted_keys) for row in rows]
    filled = [len(filled_cells(row)) for row in rows]
    if any(matches):
        best = max(range(len(rows)), key=lambda i: (matches[i], filled[i] > 1))
        score = Score(matches[best], filled[best])
    else:
        usual = _upper_quartile([count for count in filled if count])
        nearly_full = min(usual, max(2, 0.75 * usual))
        best = next((i for i, count in enumerate(filled) if count and count >= nearly_full), 0)
        score = Score(0, min(usual, filled[best]))

    for lower in (best + 1, best):
        upper = lower - 1
        if not (0 < lower < len(rows) - 1 and filled[lower] and filled[upper]):
            continue
        names = _joined(rows[upper], rows[lower], wanted_keys)
        joined_score = Score(_count_wanted(names, wanted_keys), len(filled_cells(names)))
        has_more_names = len(set(filled_cells(names))) > len(set(filled_cells(rows[best]))) and filled[upper] > 1
        is_above_data = not any(map(is_figure, rows[lower])) and any(map(is_figure, rows[lower + 1]))
        if joined_score.wanted_names > score.wanted_names or (not wanted_keys and has_more_names and is_above_data):
            return Header(lower, names, joined_score, two_rows=True)
    return Header(best, [name.strip() for name in rows[best]], score)


def is_figure(cell: str) -> bool:
    """Whether a cell looks like a number or a date, perhaps with a currency or a month."""
    return len(cell) < 40 and any(map(str.isdigit, cell)) and sum(map(str.isalpha, cell)) <= 3


def figure_columns(rows: Sequence[Row]) -> set[int]:
    """Return the positions of the columns where most of what is written is a figure."""
    positions = set()
    for position, column in enumerate(zip_longest(*rows, fillvalue="")):
        values = [cell for cell in column if has_value(cell)]
        if 2 * sum(map(is_figure, values)) > len(values):
            positions.add(position)
    return positions


def filled_cells(row: Row) -> list[str]:
    """Return the cells that are not blank, stripped."""
    return [cell.strip() for cell in row if cell.strip()]


def has_value(cell: str) -> bool:
    """Whether a cell is neither blank nor a word for nothing."""
    return cell.strip().lower() not in EMPTY_WORDS


def _count_wanted(names: Row, wanted_keys: set[str]) -> int:
    return len(wanted_keys & {header_key(name) for name in names})


def _upper_quartile(counts: list[int]) -> int:
    return sorted(counts)[len(counts) * 3 // 4] if counts else 0


def _joined(upper: Row, lower: Row, wanted_keys: set[str]) -> list[str]:
    """Make one name for each column from two rows: a wanted one if possible, else the lower unless that repeats.

    A heading stands over the columns to its right as well, as a merged cell does.
    """
    lower_names = filled_cells(lower)
    names = []
    heading = ""
    for top, bottom in zip_longest(map(str.strip, upper), map(str.strip, lower), fillvalue=""):
        heading = top or heading
        both = f"{heading} {bottom}".strip() if bottom else top
        default = both if lower_names.count(bottom) > 1 else bottom or top
        names.append(next((name for name in (both, bottom, top) if name and header_key(name) in wanted_keys), default))
    return names
