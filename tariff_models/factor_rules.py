"""The rules of a selection, as they apply to one factor's relativities."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import pandas as pd

from tariff_models import algebra
from tariff_models.arrays import Codes, Floats, Mask
from tariff_models.cells import Cells
from tariff_models.credibility import credibility, level_volumes
from tariff_models.errors import ModelError, listed
from tariff_models.factors import MISSING, Factor, positions
from tariff_models.overrides import Overrides
from tariff_models.pair_rules import Limits
from tariff_models.subdivision.classes import class_factor, class_means
from tariff_models.subdivision.search import canonical
from tariff_models.tariff import Tariff


@dataclass(frozen=True)
class Rules:
    """`controls` holds factors at a level, or at their `average`, and leaves them out of the tariff.

    The charged rate is (rate + fixed_expense) / (1 - expenses - profit). `classes` has the most classes that a factor
    may keep.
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
    classes: Mapping[str, int] = field(default_factory=dict)


class FactorRules:
    """One factor's relativities as they go through the rules."""

    def __init__(self, factor: Factor, fitted: Floats, rules: Rules, classes: Codes | None) -> None:
        self.factor, self.fitted, self.rules = factor, fitted, rules
        self.value, self.base = fitted, factor.code(factor.base)
        self.z, self.previous, self.given = np.full((3, len(fitted)), np.nan)
        self.constant = np.nan
        for level, value in rules.overrides.get(factor.name, {}).items():
            self.given[factor.code(level)] = value
        self.reasons: list[list[str]] = [[] for _ in fitted]
        self.notes: list[str] = []
        self.collapsed, self.rising = classes is not None, np.empty(0, dtype=np.intp)
        self.classes = np.arange(len(fitted)) if classes is None else classes
        # An overridden level leaves its class.
        own = np.isfinite(self.given) & (np.arange(len(fitted)) != self.base)
        self.classes = canonical(np.where(own, -1 - np.arange(len(own)), self.classes))

    def change(self, value: Floats, reason: str, where: Mask | bool = True) -> None:
        changed = where & ~np.isclose(value, self.value, rtol=1e-9, atol=0, equal_nan=True)
        for i in np.flatnonzero(changed):
            self.reasons[i].append(reason)
        self.value = np.where(changed, value, self.value)

    def temper(self, refitted: Tariff, tariff: Tariff, cells: Cells, previous: Tariff | None) -> None:
        name, rules, free = self.factor.name, self.rules, np.isnan(self.given)
        self._read_previous(previous)
        if self.factor.fixed is not None:
            return
        self.change(self.given, "override", ~free)
        self.change(algebra.relativities(refitted, name), "refitted", free)
        self.change(algebra.relativities(tariff, name), "classes", free)
        if name in rules.credibility:
            weighted = credibility(tariff, cells, name)
            self.z, self.constant = weighted.z, weighted.constant
            value = weighted.relativity
            if self.collapsed:
                value = class_means(self.classes, level_volumes(tariff, cells, name), value)
            self.change(value / value[self.base], "credibility", free)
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
        if self.collapsed:
            self._share_limits(low, high)
        if direction := rules.monotone.get(name):
            self._order(level_volumes(tariff, cells, name), direction, low, high)
        self.low, self.high = low, high
        self.change(np.clip(self.value, low, high), "cap on change" if rules.max_change else "monotone order")

    def round(self, decimals: int) -> None:
        """To the nearest round number within the cap, where there is one."""
        scale = 10.0**decimals
        low, high = np.ceil(self.low * scale - 1e-9) / scale, np.floor(self.high * scale + 1e-9) / scale
        rounded = self.value.round(decimals)
        rounded = np.where(low <= high, np.clip(rounded, low, high), rounded)
        self.change(rounded, "rounding")

    def limits(self, tariff: Tariff, cells: Cells) -> Limits:
        """What the selected relativities leave to the pairs."""
        fall, rise = np.full((2, len(self.value)), np.inf)
        if (cap := self.rules.max_change) is not None:
            change = np.log(self.value / self.previous)
            fall, rise = (
                np.nan_to_num(room, nan=np.inf).clip(0) for room in (change - np.log1p(-cap), np.log1p(cap) - change)
            )
        pinned = np.isfinite(self.given) | (self.classes == self.classes[self.base])
        volume = level_volumes(tariff, cells, self.factor.name)
        return Limits(np.log(self.value), volume, fall, rise, pinned, self.rising, self.classes)

    def _share_limits(self, low: Floats, high: Floats) -> None:
        by_class = pd.DataFrame({"low": low, "high": high}).groupby(self.classes)
        low[:], high[:] = by_class["low"].transform("max"), by_class["high"].transform("min")
        if (clash := low > high * (1 + 1e-12)).any():
            raise ModelError(
                f"No one relativity is within `max_change` of the previous ones of "
                f"{listed(np.array(self.factor.levels)[clash])} of {self.factor.name!r}. Give the factor more "
                "`classes`, or relax `max_change`."
            )

    def _order(self, volume: Floats, direction: str, low: Floats, high: Floats) -> None:
        """Pool levels that break the order, and narrow the limits so that they cannot break it again."""
        from scipy.optimize import isotonic_regression  # Slow to import, and needed only here.

        rising = np.flatnonzero(np.array(self.factor.levels) != MISSING)[:: 1 if direction == "increasing" else -1]
        pooled, self.rising = self.value.copy(), rising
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
        names: Any = [None] * len(self.value)
        if self.collapsed:
            names = np.array(class_factor(self.factor, self.classes).levels)[self.classes]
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
                "class": pd.array(names, dtype="str"),
            }
        )
