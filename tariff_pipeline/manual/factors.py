"""One factor of a manual, from the labels that its tables give it. They may band or group it in different ways."""

import math
import re
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

from tariff_models.errors import listed
from tariff_models.factors import MISSING, as_number
from tariff_pipeline.manual import words
from tariff_pipeline.manual.bands import Band, band_in, edges_of
from tariff_pipeline.manual.cells import CURRENCY
from tariff_pipeline.manual.rows import Label
from tariff_pipeline.manual.words import says
from tariff_pipeline.published.manifest import FactorCoding
from tariff_pipeline.reading.values.column_formats import FactorSource
from tariff_pipeline.reading.values.levels import band_names
from tariff_pipeline.review.section import spelling_key

LISTED = r", ?(?=\D)|, |; ?"  # Between the levels of a list. In `1,5` the comma is a decimal mark.


@dataclass(frozen=True)
class Column:
    """The policies' column for a factor. Where a review has that factor, its `coding` and `levels` are the review's."""

    name: str
    coding: FactorCoding
    source: FactorSource
    levels: list[str] = field(default_factory=list)
    has_all_levels: bool = False  # Whether every policy's value is among the `levels`.


class Coded(NamedTuple):
    """A factor's levels and coding. For each table, `rows` has the position of the label that each level takes."""

    levels: list[str]
    coding: FactorCoding
    rows: list[list[int]]


def code_factor(column: Column, tables: Sequence[list[Label]]) -> Coded:
    """`tables` has the distinct labels of each table."""
    for labels in tables:
        if len(labels) == 1:
            raise labels[0].cell.error(
                f"{column.name!r} has only the level {labels[0].text!r}. List the others too, or add `all others`."
            )
    return _by_bands(column, tables) if _is_banded(column, tables) else _by_levels(column, tables)


def _is_banded(column: Column, tables: Sequence[list[Label]]) -> bool:
    labels = [label for table in tables for label in table]
    bands = [band for label in labels if (band := label.band or band_in(label.cell))]
    ranges = {spelling_key(band.text) for band in bands if band.low != band.high}
    as_text = column.coding["groups"] if column.coding["bands"] else column.levels
    if ranges & set(map(spelling_key, as_text)):  # The policies name the band.
        return False
    numbers = sorted({band.low for band in bands})
    counts_up = len(bands) == len(labels) and all(high - low == 1 for low, high in pairwise(numbers))
    return bool(ranges) or (counts_up and bool(column.coding["bands"]))


def _by_bands(column: Column, tables: Sequence[list[Label]]) -> Coded:
    edges, positions, missing = [], [], []
    for labels in tables:
        bands: dict[int, Band] = {}
        without_value: list[int] = []
        for position, label in enumerate(labels):
            if band := label.band or band_in(label.cell):
                bands[position] = band
            elif says(label.text, f"{words.NO_VALUE}|{words.UNKNOWN}") and not without_value:
                without_value.append(position)
            else:
                raise label.cell.error(
                    f"{label.text!r} is no band, as other levels of {column.name!r} are. Write it as 18-24, <25 or 70+."
                )
        order = sorted(bands, key=lambda i: [end for end in (bands[i].low, bands[i].high) if not math.isnan(end)])
        edges.append(edges_of(_closed([bands[i] for i in order])))
        positions.append(order)
        missing += without_value
    # A value has a rate only where every table has one.
    lowest, highest = max(of_one[0] for of_one in edges), min(of_one[-1] for of_one in edges)
    for labels, order, of_one in zip(tables, positions, edges, strict=True):
        if of_one[1] <= lowest or of_one[-2] >= highest:
            label = labels[order[0 if of_one[1] <= lowest else -1]]
            raise label.cell.error(f"Another table of {column.name!r} lacks {label.text!r}. Add the band there.")
    starts = sorted({edge for of_one in edges for edge in of_one if lowest <= edge < highest})
    bounds = [edge for edge in (*starts, highest) if math.isfinite(edge)]
    names = band_names(bounds)
    levels = [names[bisect_right(bounds, start)] for start in starts]
    rows = [
        [order[bisect_right(of_one, start) - 1] for start in starts]
        for order, of_one in zip(positions, edges, strict=True)
    ]
    if len(missing) == len(tables):
        levels, rows = [*levels, MISSING], [[*of_one, row] for of_one, row in zip(rows, missing, strict=True)]
    elif missing:
        raise tables[0][0].cell.error(f"Only some tables of {column.name!r} rate a missing value. Add it to all.")
    return Coded(levels, column.coding | {"bands": bounds, "groups": {}}, rows)


def _closed(bands: list[Band]) -> list[Band]:
    """Where a table gives only one end of each band, let the band reach to its neighbour."""
    highs = [-math.inf, *(band.high for band in bands)]
    lows = [*(band.low for band in bands[1:]), math.inf]
    is_ladder = all(band.low == -math.inf for band in bands[:-1])  # As in `up to 5`, `up to 10`, `over 10`.
    closed: list[Band] = []
    for band, below, above in zip(bands, highs, lows, strict=False):
        if math.isnan(band.high):
            band = band._replace(high=above, has_high=not band.has_low)
        elif math.isnan(band.low):
            band = band._replace(low=below, has_low=band.has_high is False)
        elif is_ladder and closed and band.low == -math.inf and closed[-1].has_high is not None and below < band.high:
            band = band._replace(low=below, has_low=not closed[-1].has_high)
        closed.append(band)
    return closed


def _members(label: Label) -> list[str]:
    """List the values that a label stands for. An amount such as `£1,000` is its number."""
    cell = label.cell
    is_amount = cell.is_number and not label.band and re.search(rf"{CURRENCY}|\d[, ]\d{{3}}", cell.text.lower())
    number = cell.read(cell.digits) if is_amount else None
    return re.split(LISTED, label.text) if number is None else [f"{number:.15g}"]


def _as_flag(member: str, levels: list[str]) -> str:
    """Spell `Yes` or `No` as the policies do, where they hold only such answers."""
    answers = [level for level in levels if level != MISSING]
    is_flag = len(answers) <= 2 and all(says(level, f"{words.YES}|{words.NO}") for level in answers)
    alike = [level for level in answers for word in (words.YES, words.NO) if says(level, word) and says(member, word)]
    return alike[0] if is_flag and len(alike) == 1 else member


def _by_levels(column: Column, tables: Sequence[list[Label]]) -> Coded:
    def key(level: str) -> str:
        return spelling_key(level, column.coding["case_sensitive"])

    in_policies = {key(level): level for level in column.levels}
    by_number = {as_number(level): level for level in column.levels if as_number(level) is not None}
    spellings: dict[str, tuple[str, Label]] = {}  # Each value as it is first written, by its key.
    row_of: list[dict[str, int]] = []
    others: list[int | None] = []
    for labels in tables:
        row_of.append({})
        # Where the policies have a level `Other`, it means only that.
        for_others = [
            label for label in labels if says(label.text, words.OTHERS) and key(label.text) not in in_policies
        ]
        if len(for_others) > 1:
            raise for_others[1].cell.error(f"{column.name!r} has two levels for all other values. Keep one.")
        others.append(labels.index(for_others[0]) if for_others else None)
        for position, label in enumerate(labels):
            for member in [label.text] if key(label.text) in in_policies else _members(label):
                if key(member) not in in_policies:  # A spreadsheet writes 01 as 1.
                    member = MISSING if says(member, words.NO_VALUE) else by_number.get(as_number(member), member)
                    member = _as_flag(member, column.levels)
                if row_of[-1].setdefault(key(member), position) != position:
                    earlier = labels[row_of[-1][key(member)]].cell.address
                    raise label.cell.error(f"{member!r} of {column.name!r} is also at {earlier}. Keep one.")
                spellings.setdefault(key(member), (member, label))
    members = [member for member, _ in spellings.values()]
    named = {key(member) for member in members if member != MISSING and not says(member, words.OTHERS)}
    if column.has_all_levels and len(named) > 1 and named.isdisjoint(in_policies):
        raise tables[0][0].cell.error(
            f"No policy has any of the manual's levels of {column.name!r}. They have {listed(column.levels)}. "
            "Write the levels as they do, or give the factor `groups` with the manual's names."
        )

    # The values that share a row in every table are one level.
    classes: dict[tuple[int, ...], list[str]] = {}
    for member in members:
        rows = [of_one.get(key(member), other) for of_one, other in zip(row_of, others, strict=True)]
        if None in rows:
            lacking, found = tables[rows.index(None)][0].cell, spellings[key(member)][1].cell
            raise lacking.error(f"This table lacks {member!r} of {column.name!r}, which is at {found.address}. Add it.")
        classes.setdefault(tuple(row for row in rows if row is not None), []).append(member)
    levels = [", ".join(of_class) for of_class in classes.values()]
    of_review = {key(name): group for name, group in column.coding["groups"].items()}
    groups = {}
    for level, of_class in zip(levels, classes.values(), strict=True):
        inner = [
            inner for member in of_class for inner in of_review.get(key(member), []) if key(inner) not in row_of[0]
        ]
        if inner or len(of_class) > 1:
            groups[level] = of_class + inner
    has_review_groups = any(key(member) in of_review for member in members)
    coding = column.coding | {"bands": column.coding["bands"] if has_review_groups else [], "groups": groups}
    if None not in others and tuple(others) in classes:
        coding["others"] = levels[list(classes).index(tuple(row for row in others if row is not None))]
    return Coded(levels, coding, [list(rows) for rows in zip(*classes, strict=True)])
