"""Find subtotals and grand totals anywhere in a file.

It takes two signs: a label that is blank or has a word such as `Total`, and figures that are the sums of other rows.
Two policies often have the same figures, so rows whose labels have one shape are judged together.
"""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from tariff_models.arrays import Floats
from tariff_pipeline.database import Database
from tariff_pipeline.reading.values.fields import Staged

# These patterns are read by both Python and DuckDB.
PLAIN_WORDS = r"s(?:ub|ous)[- ]?tota+l\w*|grand[- ]?total|zwischensumme|gesamtergebnis|total général"
WORDS = rf"{PLAIN_WORDS}|total[est]?|totaux|\w*totaal|sum|\w*summe|summa|suma|somme|gesamt\w*|insgesamt|ergebnis"
WORD = rf"(?i)\b(?:{WORDS}|overall|all|alle|razem|celkem)\b|合計|小計|総計|合计|小计|总计|итого"
FEW_ROWS = 20_000
MOST_SHAPES = 12


@dataclass
class Subtotals:
    """`doubtful` rows are labelled as totals but do not add up. `grand_total` sums all the rows above it."""

    lines: list[int] = field(default_factory=list)
    doubtful: list[int] = field(default_factory=list)
    grand_total: int | None = None


class Candidate(NamedTuple):
    """The arrays have a count of rows, and then each figure. `above` and `below` sum all the other rows."""

    line: int
    shape: str
    plainly: bool
    own: Floats
    above: Floats
    below: Floats

    @property
    def worded(self) -> bool:
        return bool(self.shape.strip("-b"))

    @property
    def figures(self) -> int:
        return int(np.count_nonzero(np.nan_to_num(self.own[1:])))


def find_subtotals(database: Database, file: Staged, number: int, rows: int) -> Subtotals:
    numbers = [key for key, column in file.columns.items() if column.role == "number"]
    if not numbers:
        return Subtotals()
    if rows > FEW_ROWS:
        # Totals of small groups show in the first rows, and those of large groups by their size.
        size = database.row("load/largest_figure", key=numbers[0], number=number)
        floor = 20 * (size["mean"] or 0)
        if not _search(database, file, last_line=FEW_ROWS // 4).lines:
            large = _search(database, file, floor=floor) if (size["largest"] or 0) > floor else Subtotals()
            # A lone total of all the rows above has no smaller ones among them, or it would not add up.
            if not large.lines or large.lines == [large.grand_total] == [size["last_line"]]:
                return large
    return _search(database, file)


def _search(database: Database, file: Staged, last_line: int = 0, floor: float = 0) -> Subtotals:
    if not floor and not database.row("load/has_totals_label", file=file, word=WORD, last_line=last_line):
        return Subtotals()
    numbers = [column for column in file.columns.values() if column.role == "number"]
    values: dict[str, Any] = {"word": WORD, "figures": len(numbers), "labels": len(file.labels) + 1}
    shapes = database.run(
        "load/totals_candidates",
        file=file,
        described=file.labels,
        numbers=numbers,
        word_alone=rf"[^\pL\pN]*(?:(?:{WORD})[^\pL\pN]*)+",
        last_line=last_line,
        floor=floor,
        **values,
    ).fetchall()
    if not shapes:
        return Subtotals()
    candidates = []
    for line, shape, plainly, *arrays in database.run(
        "load/totals_runs", plain_word=rf"(?i)\b(?:{PLAIN_WORDS})\b", **values
    ).fetchall():
        own, through, whole = np.array(arrays, dtype=float)
        candidates.append(Candidate(line, shape, plainly, own, through - np.nan_to_num(own), whole - through))
    by_line, grouped = {own.line: own for own in candidates}, {}
    near = set()
    for shape, _ in shapes[:MOST_SHAPES]:
        for line, sums in database.run("load/totals_groups", shape=shape, **values).fetchall():
            own, group = by_line[line], np.array([sums])
            # A total may have been rounded, or missed by a later correction.
            nearly = _adds_up(own.own, group, 0.1 if "x" in shape else 0.02)[0]
            if _adds_up(own.own, group)[0]:
                grouped[line] = int(sums[0])
            elif nearly and own.worded and own.figures > 1 and sums[0] > 1:
                near.add(line)
    # Totals stand under their rows or, as in a pivot table, over them.
    readings = [_judged(candidates, grouped, upwards) for upwards in (False, True)]
    found = max(readings, key=lambda found: len(found.lines))
    found.doubtful = sorted(near.union(found.doubtful).difference(found.lines))
    return found


def _judged(candidates: list[Candidate], grouped: dict[int, int], upwards: bool) -> Subtotals:
    """A false match spoils the sums that follow it, so the search is repeated without those that are not believed."""
    by_shape = defaultdict(list)
    for own in candidates:
        by_shape[own.shape].append(own)
    trusted = set(by_shape)
    while True:
        summed = _runs(candidates[::-1] if upwards else candidates, grouped, trusted, upwards)
        believed = {shape for shape in trusted if _is_believed(by_shape[shape], summed)}
        if believed == trusted:
            break
        trusted = believed
    found, taken = Subtotals(), 0
    for own in candidates:
        if own.line in summed:
            found.lines.append(own.line)
            if not upwards and not own.shape[:-1].strip("bw") and summed[own.line] == own.above[0] - taken:
                found.grand_total = own.line
            taken += 1
        elif own.plainly or (own.worded and own.shape in trusted):
            found.doubtful.append(own.line)
    return found


def _runs(candidates: list[Candidate], grouped: dict[int, int], trusted: set[str], upwards: bool) -> dict[int, int]:
    """For each candidate that adds up, how many rows it sums: those since an earlier total, or those of its group."""
    summed: dict[int, int] = {}
    taken = np.zeros_like(candidates[0].own)
    starts, depth = np.zeros((len(candidates) + 1, len(taken))), 1
    since_last: dict[str, Floats] = {}
    for own in candidates:
        before = (own.below if upwards else own.above) - taken
        rows, kept = 0, depth
        for low in (depth - 1, 0) if depth > 1 else (0,):  # The latest start is the likeliest.
            if len(fits := np.flatnonzero(_adds_up(own.own, before - starts[low:depth]))):
                kept = low + int(fits[-1]) + 1
                rows = int(before[0] - starts[kept - 1, 0])
                break
        rows = rows or grouped.get(own.line, 0)
        if not rows and (own.plainly or (own.worded and own.shape in trusted)) and own.shape in since_last:
            # One total that is out of date does not hide the next.
            run = before - since_last[own.shape]
            rows = int(run[0]) if _adds_up(own.own, run[None])[0] else 0
        beyond_chance = rows >= (3 if own.worded else 10) and own.figures >= 2
        if rows and (own.shape in trusted or beyond_chance or own.plainly):
            summed[own.line], depth = rows, kept + 1
            starts[kept] = since_last[own.shape] = before
            taken = taken + np.nan_to_num(own.own)
        else:
            since_last[own.shape] = before + np.nan_to_num(own.own)
    return summed


def _is_believed(alike: list[Candidate], summed: dict[int, int]) -> bool:
    """Most rows of the shape add up, and not just by repeating one row."""
    matched = [own for own in alike if own.line in summed]
    if len(matched) < 0.6 * len(alike):
        return False
    # A blank is far more often a missing value than a total, and policies often have like figures.
    sums = sum(summed[own.line] > 1 and own.figures > 0 for own in matched)
    if not alike[0].worded and (len(matched) < 0.8 * len(alike) or sums < len(alike) / 2):
        return False
    several = sum(own.figures > 0 for own in matched) > 1
    return any(
        (
            summed[own.line] > 1
            and own.figures > 0
            and (own.figures > 1 or several or (own.worded and summed[own.line] > 2))
        )
        or ("x" in own.shape and several and own.figures > 1 and len(matched) == len(alike))
        for own in matched
    )


def _adds_up(own: Floats, sums: Floats, within: float = 1e-3) -> Any:
    """For each row of `sums`. Totals may be rounded, and may leave a figure blank."""
    off = np.abs(sums[:, 1:] - own[1:]) > within * np.abs(own[1:]) + 1e-6
    return ~off.any(axis=1) & (sums[:, 0] > 0) & (not np.isnan(own[1:]).all())
