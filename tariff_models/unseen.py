"""Rates for levels that a tariff lacks: the risk's mean rate over the levels that the portfolio has."""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import compress

import numpy as np
import pandas as pd

from tariff_models.arrays import Codes, Floats, totals
from tariff_models.tariff import RateTable, Tariff

Coded = Mapping[str, Codes]  # Each row's position among each factor's levels; -1 where it is not among them.

MOST_RATES_AT_ONCE = 2_000_000


def average_rates(tariff: Tariff, rows: Coded, portfolio: Coded, weight: Floats) -> Floats:
    """The rates of some rows. One with unknown levels gets the weighted mean of its whole rate over the portfolio's.

    Several unknown factors take their levels together, as the portfolio combines them. A nested factor takes those
    within the row's parent level, if the portfolio has any.
    """
    rates = tariff.evaluate(rows, len(next(iter(rows.values()))))
    is_unknown = {name: (rows[name] < 0) for name in tariff.names if (rows[name] < 0).any()}
    if not is_unknown:
        return rates
    for pattern, members in _groups(list(is_unknown.values()), len(rates)):
        if unknown := list(compress(is_unknown, pattern)):
            risks = {name: rows[name][members] for name in tariff.names if name not in unknown}
            for siblings, levels, shares in _mixes(tariff, unknown, risks, len(members), portfolio, weight):
                known = {name: codes[siblings] for name, codes in risks.items()}
                rates[members[siblings]] = _mean_rates(tariff, known, len(siblings), levels, shares)
    return rates


def _mixes(
    tariff: Tariff, unknown: list[str], risks: Coded, count: int, portfolio: Coded, weight: Floats
) -> Iterator[tuple[Codes, Coded, Floats]]:
    """Yield the risks with the same parent levels, the combinations of levels to average over, and their shares."""

    def mix(cells: Codes) -> tuple[Coded, Floats] | None:
        firsts, combination = _distinct([portfolio[name][cells] for name in unknown], len(cells))
        levels = {name: portfolio[name][cells[firsts]] for name in unknown}
        is_known = np.min(list(levels.values()), axis=0) >= 0
        weights = totals(combination, weight[cells], len(firsts)).clip(min=0) * is_known
        return (levels, weights / weights.sum()) if weights.any() else None

    base_levels = {name: np.array([tariff.factor(name).base_code]) for name in unknown}
    overall = mix(np.arange(len(weight))) or (base_levels, np.ones(1))
    parents = [parent for name in unknown if (parent := tariff.factor(name).within) and parent in risks]
    cells_within = dict(_groups([portfolio[parent] for parent in parents], len(weight))) if parents else {}
    for parent_levels, siblings in _groups([risks[parent] for parent in parents], count):
        within = mix(cells_within[parent_levels]) if parent_levels in cells_within else None
        levels, shares = within or overall
        yield siblings, levels, shares


def _mean_rates(tariff: Tariff, known: Coded, count: int, levels: Coded, shares: Floats) -> Floats:
    """Average the formula. Only the tables with an unknown factor vary, so risks alike in them share the work."""
    varying = [table for table in tariff.tables if not set(table.factors).isdisjoint(levels)]
    partners = [name for name in known if any(name in table.factors for table in varying)]
    firsts, alike = _distinct([known[name] for name in partners], count)
    means = []
    for chunk in np.array_split(firsts, 1 + len(firsts) * len(shares) // MOST_RATES_AT_ONCE):
        codes = {**levels, **{name: known[name][chunk, None] for name in partners}}
        base, multiplier, score = _subtotals(varying, codes, (len(chunk), len(shares)))
        means.append([multiplier @ shares, (base * multiplier) @ shares, score @ shares])
    mean_multiplier, mean_product, mean_score = np.hstack(means)[:, alike]
    base, multiplier, score = _subtotals([table for table in tariff.tables if table not in varying], known, (count,))
    added = score * mean_score if tariff.of_kind("interaction") else 0.0
    return np.asarray(multiplier * (base * mean_multiplier + mean_product) + added)


def _subtotals(tables: list[RateTable], codes: Coded, shape: tuple[int, ...]) -> tuple[Floats, Floats, Floats]:
    """The sum of some tables' base terms, the product of their multipliers, and that of their scores."""

    def terms(kind: str) -> list[Floats]:
        return [table.values[tuple(codes[name] for name in table.factors)] for table in tables if table.kind == kind]

    ones = np.ones(shape)
    return sum(terms("base"), 0 * ones), ones * math.prod(terms("multiplier")), ones * math.prod(terms("interaction"))


def _distinct(columns: Sequence[np.ndarray], count: int) -> tuple[Codes, Codes]:
    """The first row with each combination of the columns' values, and each row's number among those."""
    numbers = np.zeros(count, np.intp)
    for column in columns:
        numbers = pd.factorize(numbers * (int(column.max(initial=0)) + 2) + column)[0]
    return np.unique(numbers, return_index=True)[1], numbers


def _groups(columns: Sequence[np.ndarray], count: int) -> Iterator[tuple[tuple[int, ...], Codes]]:
    """Yield each combination of the columns' values, with the rows that have it."""
    firsts, numbers = _distinct(columns, count)
    members = np.split(np.argsort(numbers, kind="stable"), np.cumsum(np.bincount(numbers)))
    for first, rows in zip(firsts, members, strict=False):  # The last piece is empty.
        yield tuple(int(column[first]) for column in columns), rows
