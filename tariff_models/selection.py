"""From a fitted tariff to the one that is charged, with a reason for each difference.

The order is: overrides (the rest refitted), classes, credibility, monotone order, the cap on changes, rounding of
the relativities, rebalancing, loadings, rounding of the base.
"""

from collections.abc import Container
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from tariff_models import algebra
from tariff_models.arrays import Floats, ratio
from tariff_models.cells import Cells
from tariff_models.collapse import collapsed
from tariff_models.controls import averaged, based_on_controls
from tariff_models.errors import ModelError
from tariff_models.factor_rules import FactorRules
from tariff_models.factor_rules import Rules as Rules
from tariff_models.factors import Factor
from tariff_models.fit import Fit
from tariff_models.guard import USUAL_SHORTFALL, Breach, audit, broken_rules
from tariff_models.overrides import refit_with_overrides
from tariff_models.pair_rules import part_of_the_way, tempered_pairs
from tariff_models.tariff import Tariff


@dataclass(frozen=True, eq=False)
class Selection:
    """`relativities` has fitted and selected values side by side; `steps` follows the rate level.

    Relativities and base rates are without the fixed expense. `balance` is what the tariff collects before loadings,
    over the claims. `breaches` say where it does not keep to that or to a rule; they are the first `notes` too.
    """

    tariff: Tariff
    relativities: pd.DataFrame
    steps: pd.DataFrame
    notes: tuple[str, ...]
    balance: float = 1.0
    breaches: tuple[Breach, ...] = ()


def select(fit: Fit, rules: Rules, previous: Tariff | None = None) -> Selection:
    """Temper a fit. `previous` is the tariff that `max_change` is measured from."""
    fit.require_converged()
    for name in (*rules.overrides, *rules.credibility, *rules.monotone, *rules.controls, *rules.classes):
        fit.cells.factor(name)
    refitted = refit_with_overrides(fit, rules.overrides) if rules.overrides else fit.tariff
    return temper(
        fit.tariff, refitted, fit.cells, rules, previous, not any(own.has_indicators for own in (fit, *fit.parts))
    )


def temper(
    fitted: Tariff, refitted: Tariff, cells: Cells, rules: Rules, previous: Tariff | None, smoothed: bool = False
) -> Selection:
    """All of the selection that follows the refit, for a tariff over the levels of `cells`.

    `smoothed` says that its tables over two factors are pairs, and not indicators.
    """
    if not rules.expenses + rules.profit < 1:
        raise ModelError("`expenses` and `profit` are shares of the premium, and must sum to less than 1.")
    notes = []
    if rules.max_change is not None and previous is None:
        notes.append("There is no previous tariff, so `max_change` caps nothing.")
    if any(set(t.factors) & set(rules.controls) for t in fitted.of_kind("interaction")):
        notes.append(
            "The controls are in the interaction term, so the tariff keeps the pattern of their chosen levels."
        )
    previous = previous and _at_base_levels_of(fitted, algebra.apart_from_expense(previous)[0])
    based, refitted = (based_on_controls(t, cells, rules.controls) for t in (fitted, refitted))
    tariff, rows = _selected_relativities(based, refitted, cells, rules, previous, smoothed, notes)

    def average(t: Tariff) -> float:
        return float(cells.weight @ t.rates_of(cells) / cells.weight.sum())

    # An averaged control keeps the total; one that is held moves it.
    held = {name: level for name, level in rules.controls.items() if name not in averaged(fitted, rules.controls)}
    indicated, total = algebra.at_levels(based, rules.controls), average(algebra.at_levels(fitted, held))
    if not min(total, average(tariff)) > 0:
        raise ModelError(
            "The rates are zero at the controls' levels, or after rounding. Choose levels that have claims."
        )
    balance = average(fitted) * cells.weight.sum() / cells.claims.sum()
    causes = [f"{name!r} is held at {level!r}" for name, level in held.items()]
    if rules.balance_to == "observed":
        total /= balance
    elif abs(balance - 1) > USUAL_SHORTFALL / 2:
        causes.append(f"the model fits {balance:.1%} of them, which `balance_to: observed` would mend")
    steps = {"fitted": (indicated, 0.0), "selected relativities": (tariff, 0.0)}
    if abs(total / average(tariff) - 1) > 1e-13:
        steps["rebalanced"] = algebra.scaled(tariff, total / average(tariff)), 0.0
    steps |= _loaded([*steps.values()][-1][0], rules)
    tariff, expense = [*steps.values()][-1]
    if not average(tariff) > 0:
        raise ModelError(f"Rounding the base to {rules.base_decimals} decimals makes it zero. Keep more of them.")
    if abs(average(tariff) * (1 - rules.expenses - rules.profit) / total - 1) > USUAL_SHORTFALL / 2:
        causes.append("the base rate is rounded")
    for levels in rows:
        levels.change(algebra.relativities(tariff, levels.factor.name), "rounding")

    tariff = algebra.plus(tariff, expense) if expense else tariff
    found = audit(tariff, cells, rules, previous, f", because {' and '.join(causes)}" if causes else "")
    history = [(step, algebra.base_rate(t), average(t) + added, added) for step, (t, added) in steps.items()]
    return Selection(
        tariff,
        pd.concat([levels.table(cells) for levels in rows], ignore_index=True),
        pd.DataFrame(history, columns=["step", "base_rate", "average_rate", "fixed_expense"]),
        (*(breach.message for breach in found.breaches), *notes),
        found.balance,
        tuple(found.breaches),
    )


def _selected_relativities(
    fitted: Tariff,
    refitted: Tariff,
    cells: Cells,
    rules: Rules,
    previous: Tariff | None,
    smoothed: bool,
    notes: list[str],
) -> tuple[Tariff, list[FactorRules]]:
    """The tariff without its controls, and how each factor came to its relativities."""
    (tariff, classes), rows = collapsed(refitted, cells, rules, previous), []
    for factor in fitted.factors:
        if factor.name not in rules.controls:
            levels = FactorRules(factor, algebra.relativities(fitted, factor.name), rules, classes.get(factor.name))
            levels.temper(refitted, tariff, cells, previous)
            tariff = _with_relativities(tariff, factor, levels.value)
            rows.append(levels)
            notes += levels.notes
    tariff = algebra.at_levels(tariff, rules.controls)
    if rules.relativity_decimals is not None:
        if tariff.of_kind("interaction"):
            raise ModelError("A tariff with interaction scores has no relativities to round. Remove that rounding.")
        for levels in (own for own in rows if own.factor.fixed is None):
            levels.round(rules.relativity_decimals)
            tariff = _with_relativities(tariff, levels.factor, levels.value)
    # An indicator is the user's own term, and stays as fitted; the guard says if it breaks a rule.
    if smoothed and (algebra.pair_tables(tariff) or (previous and algebra.pair_tables(previous))):
        limits = {own.factor.name: own.limits(tariff, cells) for own in rows if own.value.min() > 0}
        capped = None if rules.max_change is None else previous
        tariff, about_pairs = tempered_pairs(tariff, capped, limits)
        notes += about_pairs
        if capped and rules.monotone:
            tariff = _held_back(tariff, capped, cells, rules)
            for levels in rows:
                levels.change(algebra.relativities(tariff, levels.factor.name), "cap on change")
    if rules.relativity_decimals is not None:
        # A fixed scale stays as given, and a factor in the base has a multiplier that makes its relativity round.
        kept = {(f.name,) for f in tariff.factors if f.fixed} | {
            (n,) for t in tariff.of_kind("base") for n in t.factors
        }
        tariff = _rounded(tariff, "multiplier", rules.relativity_decimals, kept)
    return tariff, rows


def _held_back(tariff: Tariff, previous: Tariff, cells: Cells, rules: Rules) -> Tariff:
    """Where order and cap clash in the pairs, the ordered factors go only part of the way from the previous tariff."""
    for share in (1, 0.8, 0.6, 0.4, 0.2, 0):
        trial = part_of_the_way(tariff, previous, rules.monotone, rules.overrides, share)
        if not broken_rules(trial, cells, replace(rules, relativity_decimals=None), previous):
            return trial
    return tariff


def _loaded(tariff: Tariff, rules: Rules) -> dict[str, tuple[Tariff, float]]:
    """The steps of the loadings, each with the fixed expense apart."""
    steps, expense, share = {}, rules.fixed_expense, 1 - rules.expenses - rules.profit
    if expense:
        steps["fixed expense"] = tariff, expense
    if rules.expenses or rules.profit:
        tariff, expense = steps["expenses and profit"] = algebra.scaled(tariff, 1 / share), expense / share
    if rules.base_decimals is not None:
        expense = expense if tariff.of_kind("interaction") else round(expense, rules.base_decimals)
        steps["base rounded"] = _rounded(tariff, "base", rules.base_decimals), expense
    return steps


def _at_base_levels_of(tariff: Tariff, previous: Tariff) -> Tariff:
    """Unless the tariff is a plain product, a relativity depends on the other factors' base levels."""
    pairs = algebra.pair_tables(previous)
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


def _rounded(tariff: Tariff, kind: str, decimals: int, but: Container[tuple[str, ...]] = ()) -> Tariff:
    tables = [
        replace(t, values=t.values.round(decimals)) if t.kind == kind and t.factors not in but else t
        for t in tariff.merged().tables
    ]
    return replace(tariff, tables=tuple(tables))
