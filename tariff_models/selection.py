"""From a fitted tariff to the one that is charged, with a reason for each difference.

The order is: overrides (the rest refitted), classes, credibility, monotone order, the cap on changes, rounding of
the relativities, rebalancing, loadings, rounding of the base.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from tariff_models import algebra
from tariff_models.arrays import Floats, ratio
from tariff_models.cells import Cells
from tariff_models.collapse import collapsed
from tariff_models.errors import ModelError
from tariff_models.factor_rules import FactorRules
from tariff_models.factor_rules import Rules as Rules
from tariff_models.factors import Factor
from tariff_models.fit import Fit
from tariff_models.overrides import refit_with_overrides
from tariff_models.pair_rules import tempered_pairs
from tariff_models.tariff import Tariff


@dataclass(frozen=True, eq=False)
class Selection:
    """`relativities` has fitted and selected values side by side; `steps` follows the rate level."""

    tariff: Tariff
    relativities: pd.DataFrame
    steps: pd.DataFrame
    notes: tuple[str, ...]


def select(fit: Fit, rules: Rules, previous: Tariff | None = None) -> Selection:
    """Temper a fit. `previous` is the tariff that `max_change` is measured from."""
    fit.require_converged()
    for name in (*rules.overrides, *rules.credibility, *rules.monotone, *rules.controls, *rules.classes):
        fit.cells.factor(name)
    refitted = refit_with_overrides(fit, rules.overrides) if rules.overrides else fit.tariff
    return temper(fit.tariff, refitted, fit.cells, rules, previous)


def temper(fitted: Tariff, refitted: Tariff, cells: Cells, rules: Rules, previous: Tariff | None) -> Selection:
    """All of the selection that follows the refit, for a tariff over the levels of `cells`."""
    if not rules.expenses + rules.profit < 1:
        raise ModelError("`expenses` and `profit` are shares of the premium, and must sum to less than 1.")
    tariff, rows, notes = refitted, [], []
    if rules.max_change is not None and previous is None:
        notes.append("There is no previous tariff, so `max_change` caps nothing.")
    previous = previous and _at_base_levels_of(fitted, previous)
    tariff, classes = collapsed(tariff, cells, rules.classes, previous)
    for factor in fitted.factors:
        if factor.name not in rules.controls:
            levels = FactorRules(factor, algebra.relativities(fitted, factor.name), rules, classes.get(factor.name))
            levels.temper(refitted, tariff, cells, previous)
            tariff = _with_relativities(tariff, factor, levels.value)
            rows.append(levels)
            notes += levels.notes
    tariff, indicated = (algebra.at_levels(t, rules.controls) for t in (tariff, fitted))
    if algebra.pair_tables(tariff) or (previous and algebra.pair_tables(previous)):
        limits = {own.factor.name: own.limits(tariff, cells) for own in rows if own.value.min() > 0}
        tariff, about_pairs = tempered_pairs(tariff, None if rules.max_change is None else previous, limits)
        notes += about_pairs
    if rules.relativity_decimals is not None:
        tariff = _rounded(tariff, "multiplier", rules.relativity_decimals)
        for levels in rows:
            levels.change(algebra.relativities(tariff, levels.factor.name), "rounding")

    def average(t: Tariff) -> float:
        return float(cells.weight @ t.rates_of(cells) / cells.weight.sum())

    if not min(average(indicated), average(tariff)) > 0:
        raise ModelError(
            "The rates are zero at the controls' levels, or after rounding. Choose levels that have claims."
        )
    if any(set(t.factors) & set(rules.controls) for t in fitted.of_kind("interaction")):
        notes.append(
            "The controls are in the interaction term, so the tariff keeps the pattern of their chosen levels."
        )
    steps = {"fitted": indicated, "selected relativities": tariff}
    total = average(indicated)
    if rules.balance_to == "observed":
        total *= cells.claims.sum() / (cells.weight @ fitted.rates_of(cells))
    if abs(total / average(tariff) - 1) > 1e-13:
        tariff = steps["rebalanced"] = algebra.scaled(tariff, total / average(tariff))
    if rules.fixed_expense:
        tariff = steps["fixed expense"] = algebra.plus(tariff, rules.fixed_expense)
    if rules.expenses or rules.profit:
        tariff = steps["expenses and profit"] = algebra.scaled(tariff, 1 / (1 - rules.expenses - rules.profit))
    if rules.base_decimals is not None:
        tariff = _rounded(tariff, "base", rules.base_decimals)
        if rules.fixed_expense and not fitted.of_kind("interaction"):
            tariff = _rounded(tariff, "interaction", rules.base_decimals)  # It holds only the expense.
        if not average(tariff) > 0:
            raise ModelError(f"Rounding the base to {rules.base_decimals} decimals makes it zero. Keep more of them.")
        steps["base rounded"] = tariff
    history = [(step, algebra.base_rate(t), average(t)) for step, t in steps.items()]
    return Selection(
        tariff,
        pd.concat([levels.table(cells) for levels in rows], ignore_index=True),
        pd.DataFrame(history, columns=["step", "base_rate", "average_rate"]),
        tuple(notes),
    )


def _at_base_levels_of(tariff: Tariff, previous: Tariff) -> Tariff:
    """With pairs, a relativity depends on the other factors' base levels."""
    if not (pairs := algebra.pair_tables(previous)):
        return previous
    bases = {f.name: f.base for f in tariff.factors}
    factors = [replace(f, base=bases[f.name]) if bases.get(f.name) in f.levels else f for f in previous.factors]
    return algebra.anchored(replace(previous, factors=tuple(factors)), pairs)


def _with_relativities(tariff: Tariff, factor: Factor, wanted: Floats) -> Tariff:
    now = algebra.relativities(tariff, factor.name)
    if np.allclose(now, wanted, rtol=1e-12, atol=0, equal_nan=True):
        return tariff
    # No multiplier lifts a rate of zero, so such a level starts again from the base level.
    tariff = algebra.relevelled(tariff, factor, np.where(now == 0, factor.code(factor.base), np.arange(len(now))))
    return algebra.scaled_by_level(tariff, factor.name, ratio(wanted, np.where(now == 0, 1.0, now)))


def _rounded(tariff: Tariff, kind: str, decimals: int) -> Tariff:
    """Fixed scales stay as they were given."""
    if kind == "multiplier" and tariff.of_kind("interaction"):
        raise ModelError("A tariff with interaction scores has no relativities to round. Remove that rounding.")
    fixed = [(f.name,) for f in tariff.factors if f.fixed is not None]
    tables = [
        replace(t, values=t.values.round(decimals)) if t.kind == kind and t.factors not in fixed else t
        for t in tariff.merged().tables
    ]
    return replace(tariff, tables=tuple(tables))
