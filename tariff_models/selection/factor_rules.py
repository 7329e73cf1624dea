"""The rules of a selection, as they apply to one factor's relativities."""

from typing import Any

import numpy as np
import pandas as pd

from tariff_models import algebra
from tariff_models.arrays import Codes, Floats, Mask
from tariff_models.cells import Cells
from tariff_models.errors import ModelError, listed
from tariff_models.factors import Factor
from tariff_models.selection.credibility import credibility, level_volumes
from tariff_models.selection.pair_rules import FactorLimits
from tariff_models.selection.rules import Direction, Rules, override_values, rising_levels
from tariff_models.subdivision.classes import class_factor, class_means
from tariff_models.subdivision.search import renumbered_classes
from tariff_models.tariff import Tariff


class FactorSelection:
    """One factor's relativities as they go through the rules, with the reasons for each level's changes.

    Every array has an entry for each level. `classes` is None where the factor is not collapsed to classes.
    """

    def __init__(self, factor: Factor, fitted: Floats, rules: Rules, classes: Codes | None) -> None:
        size = len(fitted)
        self.factor = factor
        self.rules = rules
        self.base = factor.base_code
        self.fitted = fitted
        self.selected = fitted
        self.previous = np.full(size, np.nan)
        self.overrides = override_values(factor, rules.overrides)
        self.overridden = np.isfinite(self.overrides)
        self.credibility = np.full(size, np.nan)
        self.credibility_constant = np.nan
        # The bounds that the cap, the overrides and the order put on each relativity.
        self.low = np.zeros(size)
        self.high = np.full(size, np.inf)
        # The levels from cheapest to dearest, if the factor is monotone.
        self.rising = np.empty(0, dtype=np.intp)
        self.reasons: list[list[str]] = [[] for _ in range(size)]
        self.notes: list[str] = []

        self.is_collapsed = classes is not None
        codes = np.arange(size)
        # An overridden level leaves its class for a new one, whose negative number no other class has.
        leaves_class = self.overridden & (codes != self.base)
        self.classes = renumbered_classes(np.where(leaves_class, -1 - codes, codes if classes is None else classes))

    def change(self, relativities: Floats, reason: str, where: Mask | bool = True) -> None:
        """Take new relativities, and note the reason at each level that they move."""
        changed = where & ~np.isclose(relativities, self.selected, rtol=1e-9, atol=0, equal_nan=True)
        for i in np.flatnonzero(changed):
            self.reasons[i].append(reason)
        self.selected = np.where(changed, relativities, self.selected)

    def apply_rules(self, refitted: Tariff, tariff: Tariff, cells: Cells, previous: Tariff | None) -> None:
        """Apply overrides, classes, credibility, order and the cap on changes. A fixed scale stays as it is.

        `refitted` is the tariff after the overrides; `tariff` also has the classes, and the factors selected so far.
        """
        name = self.factor.name
        if previous is not None:
            self._read_previous(previous)
        if self.factor.fixed is not None:
            return
        self.change(self.overrides, "override", where=self.overridden)
        self.change(algebra.relativities(refitted, name), "refitted", where=~self.overridden)
        self.change(algebra.relativities(tariff, name), "classes", where=~self.overridden)
        if name in self.rules.credibility:
            self._apply_credibility(tariff, cells)
        self._set_bounds()
        if self.is_collapsed:
            self._share_bounds_within_classes()
        if direction := self.rules.monotone.get(name):
            self._put_in_order(level_volumes(tariff, cells, name), direction)
        reason = "cap on change" if self.rules.max_change else "monotone order"
        self.change(np.clip(self.selected, self.low, self.high), reason)

    def round(self, decimals: int) -> None:
        """Round each relativity, to a number within its bounds if they hold a round one."""
        scale = 10.0**decimals
        round_low = np.ceil(self.low * scale - 1e-9) / scale
        round_high = np.floor(self.high * scale + 1e-9) / scale
        rounded = self.selected.round(decimals)
        self.change(np.where(round_low <= round_high, np.clip(rounded, round_low, round_high), rounded), "rounding")

    def limits_for_pairs(self, tariff: Tariff, cells: Cells) -> FactorLimits:
        """The room that the selected relativities leave to the factor's pairs."""
        cap = self.rules.max_change
        if cap is None:
            room_to_fall = room_to_rise = np.full(len(self.selected), np.inf)
        else:
            log_change = np.log(self.selected / self.previous)
            room_to_fall = np.nan_to_num(log_change - np.log1p(-cap), nan=np.inf).clip(0)
            room_to_rise = np.nan_to_num(np.log1p(cap) - log_change, nan=np.inf).clip(0)
        return FactorLimits(
            log_relativities=np.log(self.selected),
            volume=level_volumes(tariff, cells, self.factor.name),
            room_to_fall=room_to_fall,
            room_to_rise=room_to_rise,
            pinned=self.overridden | (self.classes == self.classes[self.base]),
            rising=self.rising,
            classes=self.classes,
        )

    def table(self, cells: Cells) -> pd.DataFrame:
        """The factor's rows of `Selection.relativities`."""
        class_names: Any = [None] * len(self.selected)
        if self.is_collapsed:
            class_names = np.array(class_factor(self.factor, self.classes).levels)[self.classes]
        return pd.DataFrame(
            {
                "factor": self.factor.name,
                "level": self.factor.levels,
                "weight": cells.level_weights[self.factor.name],
                "fitted": self.fitted,
                "selected": self.selected,
                "previous": self.previous,
                "credibility": self.credibility,
                "credibility_constant": self.credibility_constant,
                "reason": [", ".join(reasons) for reasons in self.reasons],
                "class": pd.array(class_names, dtype="str"),
            }
        )

    def _read_previous(self, previous: Tariff) -> None:
        """Take the previous relativities, over this factor's base level, and note the levels that have none."""
        name = self.factor.name
        if name in previous.names:
            old = algebra.relativities_at(previous, self.factor)
            self.previous = old / old[self.base]
        is_new = np.isnan(self.previous)
        if self.rules.max_change is not None and is_new.any():
            self.notes.append(
                f"{self._listed(is_new)} of {name!r} cannot be compared with the previous tariff, and are not capped."
            )

    def _apply_credibility(self, tariff: Tariff, cells: Cells) -> None:
        name = self.factor.name
        result = credibility(tariff, cells, name)
        self.credibility = result.z
        self.credibility_constant = result.constant
        shrunk = result.relativity
        if self.is_collapsed:
            shrunk = class_means(self.classes, level_volumes(tariff, cells, name), shrunk)
        self.change(shrunk / shrunk[self.base], "credibility", where=~self.overridden)
        if not result.z.any():
            self.notes.append(
                f"The levels of {name!r} differ no more than chance explains: credibility makes them equal."
            )

    def _set_bounds(self) -> None:
        """Bound each relativity by the cap on changes, and pin the overridden levels and the base level."""
        cap = self.rules.max_change
        if cap is not None:
            # A claim-free level is left at zero: a cap would hide that nothing is known about it.
            capped = np.isfinite(self.previous) & (self.selected > 0)
            self.low[capped] = self.previous[capped] * (1 - cap)
            self.high[capped] = self.previous[capped] * (1 + cap)
        self.low[self.overridden] = self.high[self.overridden] = self.overrides[self.overridden]
        self.low[self.base] = self.high[self.base] = 1.0

    def _share_bounds_within_classes(self) -> None:
        """Give each level the tightest bounds in its class."""
        by_class = pd.DataFrame({"low": self.low, "high": self.high}).groupby(self.classes)
        self.low[:] = by_class["low"].transform("max")
        self.high[:] = by_class["high"].transform("min")
        if clashing := self._levels_without_room():
            raise ModelError(
                f"No one relativity is within `max_change` of the previous ones of {clashing} of "
                f"{self.factor.name!r}. Give the factor more `classes`, or relax `max_change`."
            )

    def _put_in_order(self, volume: Floats, direction: Direction) -> None:
        """Pool levels that break the order, and narrow the bounds so that clipping cannot break it again."""
        from scipy.optimize import isotonic_regression  # Slow to import, and seldom needed.

        rising = self.rising = rising_levels(self.factor, direction)
        pooled = self.selected.copy()
        pooled[rising] = isotonic_regression(pooled[rising], weights=np.maximum(volume[rising], 1e-300)).x
        self.change(pooled / pooled[self.base], "monotone order", where=~self.overridden)
        falling = np.flip(rising)
        self.low[rising] = np.maximum.accumulate(self.low[rising])
        self.high[falling] = np.minimum.accumulate(self.high[falling])
        if clashing := self._levels_without_room():
            raise ModelError(
                f"{self.factor.name!r} cannot be {direction} and keep to its overrides and `max_change`, at "
                f"{clashing}. Relax one of them."
            )

    def _levels_without_room(self) -> str:
        """The levels whose lower bound is above their upper one, for a message; empty if there are none."""
        return self._listed(self.low > self.high * (1 + 1e-12))

    def _listed(self, chosen: Mask) -> str:
        return listed(np.array(self.factor.levels)[chosen])
