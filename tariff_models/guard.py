"""Check a tariff against what its rules promised, from its stored terms alone and for every risk."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tariff_models import algebra
from tariff_models.arrays import Floats
from tariff_models.cells import Cells
from tariff_models.errors import listed
from tariff_models.factor_rules import Rules
from tariff_models.factors import MISSING, Factor, positions
from tariff_models.tariff import MOST_COMBINATIONS, RateTable, Tariff

ROUNDING = 1e-9
USUAL_SHORTFALL = 0.005


class Breach(NamedTuple):
    """With `stops`, the tariff must not be published."""

    message: str
    stops: bool = False


@dataclass(frozen=True)
class Audit:
    """`balance` is what the tariff collects before loadings, over the claims."""

    balance: float
    breaches: list[Breach]


def audit(tariff: Tariff, cells: Cells, rules: Rules, previous: Tariff | None = None, why: str = "") -> Audit:
    """`previous` is without its fixed expense. `why` explains a total that differs from the claims."""
    stored = Tariff.from_terms(tariff.terms(), tariff.factors)
    share = 1 - rules.expenses - rules.profit
    bare, _ = algebra.apart_from_expense(stored, rules.fixed_expense / share)
    balance = float(share * cells.weight @ bare.rates_of(cells) / cells.claims.sum())
    breaches = []
    if abs(balance - 1) > USUAL_SHORTFALL:
        breaches.append(Breach(f"Before loadings, the tariff collects {balance:.1%} of the claims{why}."))
    # A fixed expense must not hide a cost of claims that is not positive.
    if where := _not_positive(bare):
        return Audit(balance, [Breach(where, stops=True), *breaches])
    return Audit(balance, [*breaches, *map(Breach, broken_rules(bare, cells, rules, previous))])


def broken_rules(tariff: Tariff, cells: Cells, rules: Rules, previous: Tariff | None) -> list[str]:
    return [text for factor in tariff.factors for text in _broken_rules(tariff, factor, cells, rules, previous)]


def _not_positive(tariff: Tariff) -> str | None:
    empty = {f.name: np.array(f.levels)[algebra.relativities(tariff, f.name) == 0] for f in tariff.factors}
    if levels := "; ".join(f"{listed(own)} of {name!r}" for name, own in empty.items() if len(own)):
        return (
            f"A rate of zero is never published, and the relativity is 0 for {levels}, as it is for a level without "
            "claims. Group the level with another (`groups`), override it (`selection.overrides`), or give the "
            "factor credibility (`selection.credibility`)."
        )
    if algebra.lowest_rate(tariff) > 0 and all(np.isfinite(t.values).all() for t in tariff.tables):
        return None
    where = "cannot be shown to be positive for every combination of levels"
    if (tariff := algebra.condensed(tariff)).combinations <= MOST_COMBINATIONS:
        grid = tariff.grid()
        bad = np.argwhere(~(grid > 0) | np.isinf(grid))
        cells = [
            ", ".join(f"{f.name} = {f.levels[i]}" for f, i in zip(tariff.factors, own, strict=True)) for own in bad[:5]
        ]
        where = f"is not positive for {len(bad):,} combinations of levels: ({'); ('.join(cells)})"
    return f"The rate {where}. Publish a multiplicative model, or group thin levels."


def _broken_rules(tariff: Tariff, factor: Factor, cells: Cells, rules: Rules, previous: Tariff | None) -> Iterator[str]:
    name, levels = factor.name, np.array(factor.levels)
    every, base = np.arange(len(levels)), np.full(len(levels), factor.code(factor.base))
    given = np.full(len(levels), np.nan)
    for level, value in rules.overrides.get(name, {}).items():
        given[factor.code(level)] = np.log(value)

    def report(rule: str, excess: Floats, at: np.ndarray = levels) -> Iterator[str]:
        if (broken := excess > ROUNDING).any():
            worst = np.expm1(excess[broken].max())
            size = f"{worst:.1%}" if worst >= 0.001 else "0.1%"
            yield f"For some risks, {name!r} {rule} at {listed(at[broken], 4)}, by up to {size}."

    if name in rules.overrides:
        low, high = _range(_logs(tariff, name, cells), every, base)
        yield from report("misses its override", np.maximum(high - given, given - low))
    if direction := rules.monotone.get(name):
        rising = every[levels != MISSING][:: 1 if direction == "increasing" else -1]
        low, _ = _range(_logs(tariff, name, cells), rising[1:], rising[:-1])
        yield from report(f"is not {direction}", -low, levels[rising[1:]])
    if rules.max_change is not None and previous is not None and name in previous.names and factor.fixed is None:
        known = positions(factor.levels, previous.factor(name).levels) >= 0
        low, high = _range(_changes(tariff, previous, name, cells, rules), every, base)
        excess = np.maximum(high - np.log1p(rules.max_change), np.log1p(-rules.max_change) - low)
        yield from report("passes `max_change`", np.where(known & known[base] & np.isnan(given), excess, 0))
    own = algebra.relativities(tariff, name)
    if (decimals := rules.relativity_decimals) is not None and factor.fixed is None:
        if (off := np.abs(own - own.round(decimals)) > ROUNDING).any():
            yield f"The relativities of {listed(levels[off], 4)} of {name!r} have more than {decimals} decimals."
        if any(name in table.factors for table in tariff.of_kind("base")):
            yield f"{name!r} adds to the base, so its relativities are round only at the other factors' base levels."
    if name in rules.classes:
        free = np.isnan(given) & ~((levels == MISSING) & factor.ordered)
        apart = np.hstack([part - part[base] for part in _logs(tariff, name, cells)])
        if (count := len(np.unique(apart[free].round(8), axis=0))) > rules.classes[name]:
            yield f"{name!r} is rated in {count} ways, though {rules.classes[name]} classes were asked for."


def _range(logs: list[Floats], levels: np.ndarray, against: np.ndarray) -> tuple[Floats, Floats]:
    """The least and greatest log ratio of the rates of some levels to those of others, over all risks."""
    low, high = np.zeros((2, len(levels)))
    for part in logs:
        ratios = part[levels] - part[against]
        low, high = low + np.fmin.reduce(ratios, axis=1), high + np.fmax.reduce(ratios, axis=1)
    return low, high


def _logs(tariff: Tariff, name: str, cells: Cells, by_table: bool = True) -> list[Floats]:
    """Parts of the log rate that vary independently, each with a row for each level and a column for each risk."""
    size = len(tariff.factor(name).levels)
    if by_table and algebra.is_product(tariff):
        tables = [table for table in tariff.merged().tables if name in table.factors]
        rates = [np.moveaxis(table.values, table.factors.index(name), 0) for table in tables]
    elif tariff.combinations <= MOST_COMBINATIONS:
        rates = [np.moveaxis(tariff.grid(), tariff.names.index(name), 0)]
    else:  # Too many risks to list, so the largest cells stand for them.
        largest = np.argsort(-cells.weight, kind="stable")[: MOST_COMBINATIONS // size]
        codes = {other: np.tile(cells.codes_of(other)[largest], size) for other in tariff.names}
        rates = [tariff.evaluate(codes | {name: np.repeat(np.arange(size), len(largest))}, size * len(largest))]
    with np.errstate(divide="ignore", invalid="ignore"):
        return [np.log(own).reshape(size, -1) for own in rates]


def _changes(tariff: Tariff, previous: Tariff, name: str, cells: Cells, rules: Rules) -> list[Floats]:
    """As `_logs`, of the rates over the previous ones. Risks with a new or overridden level are exempt."""
    old = algebra.laid_over(previous, tariff.factors)
    exempt = {
        f.name: (positions(f.levels, previous.factor(f.name).levels) < 0)
        | np.isin(f.levels, [*rules.overrides.get(f.name, ())])
        for f in tariff.factors
        if f.name in previous.names and f.name != name
    }
    if algebra.is_product(tariff) and algebra.is_product(old):
        tables = [*tariff.tables, *(replace(t, values=1 / t.values) for t in old.of_kind("multiplier"))]
        for key in {t.factors for t in tables if name in t.factors and len(t.factors) > 1}:
            for other in set(key) & set(exempt):
                blank = RateTable("multiplier", (other,), np.where(exempt[other], np.nan, 1))
                shape = [len(tariff.factor(own).levels) for own in key]
                tables.append(RateTable("multiplier", key, np.broadcast_to(blank.over(key), shape)))
        return _logs(replace(tariff, tables=tuple(tables)), name, cells)
    blanks = [RateTable("multiplier", (other,), np.where(own, np.nan, 1)) for other, own in exempt.items()]
    old = replace(old, tables=(*old.tables, *blanks))
    return [_logs(tariff, name, cells, by_table=False)[0] - _logs(old, name, cells, by_table=False)[0]]
