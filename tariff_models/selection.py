"""From a fitted tariff to the one that is charged, with a reason for each difference.

The order is: overrides (the rest refitted), credibility, monotone order, the cap on changes, rounding of the
relativities, rebalancing, loadings, rounding of the base.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
import pandas as pd

from tariff_models import algebra
from tariff_models.arrays import Floats, Mask, ratio
from tariff_models.cells import Cells
from tariff_models.credibility import credibility, rates_at_base_level
from tariff_models.errors import ModelError, listed
from tariff_models.factors import MISSING, Factor, positions
from tariff_models.fit import Fit
from tariff_models.tariff import Tariff

Overrides = Mapping[str, Mapping[str, float]]


@dataclass(frozen=True)
class Rules:
    """`controls` holds factors at a level and leaves them out of the tariff.

    The charged rate is (rate + fixed_expense) / (1 - expenses - profit).
    """

    overrides: Overrides = field(default_factory=dict)
    credibility: Sequence[str] = ()
    monotone: Mapping[str, Literal["increasing", "decreasing"]] = field(default_factory=dict)
    max_change: float | None = None
    controls: Mapping[str, str] = field(default_factory=dict)
    balance_to: Literal["fitted", "observed"] = "fitted"
    fixed_expense: float = 0.0
    expenses: float = 0.0
    profit: float = 0.0
    relativity_decimals: int | None = None
    base_decimals: int | None = None


@dataclass(frozen=True, eq=False)
class Selection:
    """`relativities` has fitted and selected values side by side; `steps` follows the rate level."""

    tariff: Tariff
    relativities: pd.DataFrame
    steps: pd.DataFrame
    notes: tuple[str, ...]


def refit_with_overrides(fit: Fit, overrides: Overrides) -> Tariff:
    """The same model with some relativities given.

    An overridden level's cells join the base level, with the override as an offset. That works for any method.
    In frequency times severity, the frequency takes the override and the severity stays as fitted.
    """
    if fit.parts:
        frequency, severity = fit.parts
        sizes = algebra.over_levels(severity.tariff, frequency.tariff.factors)
        net = {
            name: {
                level: value / algebra.relativities(sizes, name)[sizes.factor(name).code(level)]
                for level, value in given.items()
            }
            for name, given in overrides.items()
        }
        return algebra.frequency_times_severity(refit_with_overrides(frequency, net), severity.tariff)
    cells = fit.cells
    bases = {name: fit.tariff.factor(name) for name in overrides}
    codes, offset = dict(zip(cells.names, cells.codes, strict=True)), np.ones(len(cells))
    moves = {name: _override_moves(bases[name], given) for name, given in overrides.items()}
    for name, (rated_as, by) in moves.items():
        for table in (t for t in fit.tariff.tables if name in t.factors and len(t.factors) > 1):
            if (table.values.take(rated_as, table.factors.index(name)) != table.values).any():
                raise ModelError(
                    f"An indicator over {listed(table.factors)} gives an overridden level of {name!r} no single "
                    "relativity. Remove the override or the indicator."
                )
        offset *= by[codes[name]]
        codes[name] = rated_as[codes[name]]
    merged = replace(cells, factors=fit.tariff.factors, codes=tuple(codes.values()), offset=offset)
    tariff = fit.refit(merged).require_converged().tariff
    for name, (rated_as, by) in moves.items():
        tariff = algebra.scaled_by_level(algebra.relevelled(tariff, bases[name], rated_as), name, by)
    return tariff


def select(fit: Fit, rules: Rules, previous: Tariff | None = None) -> Selection:
    """Temper a fit. `previous` is the tariff that `max_change` is measured from."""
    fit.require_converged()
    for name in (*rules.overrides, *rules.credibility, *rules.monotone, *rules.controls):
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
    for factor in fitted.factors:
        if factor.name not in rules.controls:
            levels = _Levels(factor, algebra.relativities(fitted, factor.name), rules)
            levels.temper(tariff, cells, previous)
            tariff = _with_relativities(tariff, factor, levels.value)
            rows.append(levels)
            notes += levels.notes
    tariff, indicated = (algebra.at_levels(t, rules.controls) for t in (tariff, fitted))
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


class _Levels:
    """One factor's relativities as they go through the rules."""

    def __init__(self, factor: Factor, fitted: Floats, rules: Rules) -> None:
        self.factor, self.fitted, self.rules = factor, fitted, rules
        self.value, self.base = fitted, factor.code(factor.base)
        self.z, self.previous, self.given = np.full((3, len(fitted)), np.nan)
        self.constant = np.nan
        for level, value in rules.overrides.get(factor.name, {}).items():
            self.given[factor.code(level)] = value
        self.reasons: list[list[str]] = [[] for _ in fitted]
        self.notes: list[str] = []

    def change(self, value: Floats, reason: str, where: Mask | bool = True) -> None:
        changed = where & ~np.isclose(value, self.value, rtol=1e-9, atol=0, equal_nan=True)
        for i in np.flatnonzero(changed):
            self.reasons[i].append(reason)
        self.value = np.where(changed, value, self.value)

    def temper(self, tariff: Tariff, cells: Cells, previous: Tariff | None) -> None:
        name, rules, free = self.factor.name, self.rules, np.isnan(self.given)
        self._read_previous(previous)
        if self.factor.fixed is not None:
            return
        self.change(self.given, "override", ~free)
        self.change(algebra.relativities(tariff, name), "refitted", free)
        if name in rules.credibility:
            weighted = credibility(tariff, cells, name)
            self.z, self.constant = weighted.z, weighted.constant
            self.change(weighted.relativity / weighted.relativity[self.base], "credibility", free)
            if not weighted.z.any():
                self.notes.append(
                    f"The levels of {name!r} differ no more than chance explains: credibility makes them equal."
                )

        low, high = np.zeros(len(free)), np.full(len(free), np.inf)
        # A claim-free level is left at zero: a cap would hide that nothing is known about it.
        capped = np.isfinite(self.previous) & (self.value > 0)
        if rules.max_change is not None:
            low[capped], high[capped] = (self.previous[capped] * (1 + s * rules.max_change) for s in (-1, 1))
        low[~free] = high[~free] = self.given[~free]
        low[self.base] = high[self.base] = 1.0
        if direction := rules.monotone.get(name):
            volume = cells.by_level(name, cells.weight * rates_at_base_level(tariff, cells, name))
            self._order(volume, direction, low, high)
        self.change(np.clip(self.value, low, high), "cap on change" if rules.max_change else "monotone order")

    def _order(self, volume: Floats, direction: str, low: Floats, high: Floats) -> None:
        """Pool levels that break the order, and narrow the limits so that they cannot break it again."""
        from scipy.optimize import isotonic_regression  # Slow to import, and needed only here.

        rising = np.flatnonzero(np.array(self.factor.levels) != MISSING)[:: 1 if direction == "increasing" else -1]
        pooled = self.value.copy()
        pooled[rising] = isotonic_regression(pooled[rising], weights=np.maximum(volume[rising], 1e-300)).x
        self.change(pooled / pooled[self.base], "monotone order", np.isnan(self.given))
        low[rising] = np.maximum.accumulate(low[rising])
        high[rising] = np.minimum.accumulate(high[rising][::-1])[::-1]
        if (clash := low > high * (1 + 1e-12)).any():
            raise ModelError(
                f"{self.factor.name!r} cannot be {direction} and keep to its overrides and `max_change`, at "
                f"{listed(np.array(self.factor.levels)[clash])}. Relax one of them."
            )

    def _read_previous(self, previous: Tariff | None) -> None:
        if previous is None:
            return
        name = self.factor.name
        if name in previous.names:
            found = positions(self.factor.levels, previous.factor(name).levels)
            old = np.where(found < 0, np.nan, algebra.relativities(previous, name)[found])
            self.previous = old / old[self.base]
        if self.rules.max_change is not None and (new := np.isnan(self.previous)).any():
            levels = listed(np.array(self.factor.levels)[new])
            self.notes.append(f"{levels} of {name!r} cannot be compared with the previous tariff, and are not capped.")

    def table(self, cells: Cells) -> pd.DataFrame:
        return pd.DataFrame(
            {
                "factor": self.factor.name,
                "level": self.factor.levels,
                "weight": cells.level_weights[self.factor.name],
                "fitted": self.fitted,
                "selected": self.value,
                "previous": self.previous,
                "credibility": self.z,
                "credibility_constant": self.constant,
                "reason": [", ".join(reasons) for reasons in self.reasons],
            }
        )


def _override_moves(factor: Factor, given: Mapping[str, float]) -> tuple[np.ndarray, Floats]:
    """The level that each level is rated as, and its multiplier."""
    if factor.fixed is not None:
        raise ModelError(f"{factor.name!r} has a fixed scale. Change that scale instead of overriding it.")
    rated_as, by, base = np.arange(len(factor.levels)), np.ones(len(factor.levels)), factor.code(factor.base)
    for level, value in given.items():
        if not 0 < value < np.inf:
            raise ModelError(f"The override of {level!r} in {factor.name!r} must be a positive relativity.")
        if factor.code(level) == base and value != 1:
            raise ModelError(
                f"{level!r} is the base level of {factor.name!r}, so its relativity is 1. "
                "Choose another `base` to override it."
            )
        rated_as[factor.code(level)], by[factor.code(level)] = base, value
    return rated_as, by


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
