"""Decide which of the rows that are labelled like totals are the sums of other rows.

Two policies often have the same figures, so the rows whose labels have one shape are judged together.
"""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tariff_models.arrays import Floats
from tariff_pipeline.ingest.totals.rule import TOLERANCE, Signs

# A shape has one of these letters for each label of a row, and a last one for its margin.
ORDINARY = "-"
BLANK = "b"
WORD = "w"  # Such as `Total`.
WORD_IN_TEXT = "x"  # Such as `North Total`.


class Candidate(NamedTuple):
    """A row that is labelled like a total. Each array has a count of rows, and then each figure."""

    line: int
    shape: str
    is_unmistakable: bool  # It has a word such as `Subtotal`, which is never a level.
    values: Floats
    above: Floats  # The sums of all the rows above it.
    below: Floats

    @property
    def has_word(self) -> bool:
        return WORD in self.shape or WORD_IN_TEXT in self.shape

    @property
    def has_no_level(self) -> bool:
        return set(self.shape[:-1]) <= {BLANK, WORD}

    @property
    def figures(self) -> int:
        """How many of its figures are neither empty nor zero."""
        return int(np.count_nonzero(np.nan_to_num(self.values[1:])))

    def claims_to_be_total(self, trusted_shapes: set[str]) -> bool:
        """Whether its label alone says that it is a total."""
        return self.is_unmistakable or (self.has_word and self.shape in trusted_shapes)


@dataclass
class LabelledRows:
    """The signs of the labelled rows. `grand_total` is the line of the last one that sums all the rows above it."""

    signs: list[Signs] = field(default_factory=list)
    grand_total: int | None = None

    @property
    def totals(self) -> list[int]:
        return [row.line for row in self.signs if row.holds_totals]


def match_sums(candidates: list[Candidate], group_sizes: dict[int, int]) -> LabelledRows:
    """Read the totals as standing under their rows or, as in a pivot table, over them: whichever explains more.

    `group_sizes` has the lines that sum the rows with their levels, wherever those stand, and how many those are.
    """
    readings = [_read_one_way(candidates, group_sizes, totals_on_top=on_top) for on_top in (False, True)]
    return max(readings, key=lambda reading: len(reading.totals))


def adds_up(values: Floats, sums: Floats, tolerance: float = TOLERANCE) -> NDArray[np.bool_]:
    """Say for each row of `sums` whether a candidate's `values` match it. A total may leave a figure blank."""
    differs = np.abs(sums[:, 1:] - values[1:]) > tolerance * np.abs(values[1:]) + 1e-6
    has_rows, has_figures = sums[:, 0] > 0, not np.isnan(values[1:]).all()
    return np.asarray(~differs.any(axis=1) & has_rows & has_figures)


def _read_one_way(candidates: list[Candidate], group_sizes: dict[int, int], totals_on_top: bool) -> LabelledRows:
    by_shape = defaultdict(list)
    for candidate in candidates:
        by_shape[candidate.shape].append(candidate)
    # A false match spoils the sums that follow it, so the matching is repeated without the shapes not believed.
    trusted_shapes = set(by_shape)
    while True:
        rows_summed = _count_rows_summed(candidates, group_sizes, trusted_shapes, totals_on_top)
        believed = {shape for shape in trusted_shapes if _is_believed(by_shape[shape], rows_summed)}
        if believed == trusted_shapes:
            break
        trusted_shapes = believed

    reading, totals_above = LabelledRows(), 0
    for candidate in candidates:
        if candidate.line in rows_summed:
            reading.signs.append(Signs(candidate.line, labelled=True, adds_up=True))
            sums_all_above = rows_summed[candidate.line] == candidate.above[0] - totals_above
            if not totals_on_top and candidate.has_no_level and sums_all_above:
                reading.grand_total = candidate.line
            totals_above += 1
        elif candidate.claims_to_be_total(trusted_shapes):
            reading.signs.append(Signs(candidate.line, labelled=True))
    return reading


def _count_rows_summed(
    candidates: list[Candidate], group_sizes: dict[int, int], trusted_shapes: set[str], totals_on_top: bool
) -> dict[int, int]:
    """Return the lines that add up, with how many rows each sums: those since an earlier total, or its group."""
    rows_summed: dict[int, int] = {}
    totals_so_far = np.zeros_like(candidates[0].values)
    # A stack of the running sums at which a total's rows may start: the file's start, and each total not yet nested.
    starts = np.zeros((len(candidates) + 1, len(totals_so_far)))
    depth = 1
    at_last_of_shape: dict[str, Floats] = {}
    for candidate in reversed(candidates) if totals_on_top else candidates:
        running = (candidate.below if totals_on_top else candidate.above) - totals_so_far
        start = _matching_start(candidate, running, starts[:depth])
        rows = 0 if start is None else int(running[0] - starts[start, 0])
        rows = rows or group_sizes.get(candidate.line, 0)
        if not rows and candidate.claims_to_be_total(trusted_shapes) and candidate.shape in at_last_of_shape:
            # One total that is out of date does not hide the next.
            since_last = running - at_last_of_shape[candidate.shape]
            rows = int(since_last[0]) if adds_up(candidate.values, since_last[None])[0] else 0

        is_beyond_chance = rows >= (3 if candidate.has_word else 10) and candidate.figures >= 2
        if rows and (candidate.shape in trusted_shapes or is_beyond_chance or candidate.is_unmistakable):
            rows_summed[candidate.line] = rows
            if start is not None:
                depth = start + 1  # The totals since that start are nested in this one.
            starts[depth] = at_last_of_shape[candidate.shape] = running
            depth += 1
            totals_so_far = totals_so_far + np.nan_to_num(candidate.values)
        else:
            at_last_of_shape[candidate.shape] = running + np.nan_to_num(candidate.values)
    return rows_summed


def _matching_start(candidate: Candidate, running: Floats, starts: Floats) -> int | None:
    """Return the position of the latest start from which the rows add up to the candidate, if there is one."""
    if adds_up(candidate.values, running - starts[-1:])[0]:  # The likeliest, and far quicker to try than all.
        return len(starts) - 1
    matches = np.flatnonzero(adds_up(candidate.values, running - starts[:-1]))
    return int(matches[-1]) if len(matches) else None


def _is_believed(alike: list[Candidate], rows_summed: dict[int, int]) -> bool:
    """Whether the rows of one shape are totals: most of them add up, and not just by repeating one row."""
    matched = [row for row in alike if row.line in rows_summed]
    if len(matched) < 0.6 * len(alike):
        return False
    has_word = alike[0].has_word
    real_sums = [row for row in matched if rows_summed[row.line] > 1 and row.figures > 0]
    # A blank is far more often a missing value than a total, and policies often have like figures.
    if not has_word and (len(matched) < 0.8 * len(alike) or len(real_sums) < len(alike) / 2):
        return False
    several_match = sum(row.figures > 0 for row in matched) > 1
    if any(row.figures > 1 or several_match or (has_word and rows_summed[row.line] > 2) for row in real_sums):
        return True
    # Groups of one row each are believed only where all their totals name them, and all match.
    all_named_and_match = WORD_IN_TEXT in alike[0].shape and len(matched) == len(alike)
    return all_named_and_match and several_match and any(row.figures > 1 for row in matched)
