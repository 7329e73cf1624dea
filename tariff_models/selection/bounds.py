"""Keep relativities within the bounds that overrides and the cap on changes set against one level, and round them."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from tariff_models import algebra
from tariff_models.arrays import Codes, Floats, Mask
from tariff_models.cells import Cells
from tariff_models.errors import ModelError, listed
from tariff_models.factors import Factor
from tariff_models.selection.guard import broken_rules
from tariff_models.selection.pair_rules import FactorLimits, hold_back_ordered_factors, limit_pairs
from tariff_models.selection.rules import Rules, override_values, reference_levels, rising_levels
from tariff_models.tariff import Tariff

# Where rounding breaks a rule, these shares of the cap are tried in turn, to leave it room.
SHARES_OF_THE_CAP = (0.9, 0.7, 0.4)


@dataclass(frozen=True)
class Bounds:
    """The rules for one tariff. `previous` is None where nothing is capped, and `classes` are those that must stay."""

    cells: Cells
    rules: Rules
    classes: Mapping[str, Codes]
    previous: Tariff | None

    def applied(self, tariff: Tariff) -> Tariff:
        """The tariff within its bounds. They are set against the reference levels, whatever its base levels are."""
        if self.previous is None and not self.rules.overrides:
            return tariff
        references = reference_levels(tariff, self.cells, self.rules, self.previous)
        previous = self.previous and algebra.rebased(self.previous, references)
        limited = self._limited(algebra.rebased(tariff, references), previous, capped=set(references))
        if previous and self.rules.monotone and (algebra.pair_tables(limited) or algebra.pair_tables(previous)):
            limited = hold_back_ordered_factors(limited, previous, self.cells, self.rules)
        return algebra.rebased(limited, {factor.name: factor.base for factor in tariff.factors})

    def rounded(self, limited: Tariff, unlimited: Tariff, decimals: int) -> Tariff:
        """Round `limited`, which `applied` made of `unlimited`, so that its rules still hold."""
        tariff = self._rounded(limited, decimals)
        if self.previous is None or self.rules.max_change is None or not self._breaks_rules(tariff):
            return tariff
        for share in SHARES_OF_THE_CAP:
            tighter = replace(self, rules=replace(self.rules, max_change=share * self.rules.max_change))
            with suppress(ModelError):  # The tighter cap may clash with another rule.
                if not self._breaks_rules(trial := self._rounded(tighter.applied(unlimited), decimals)):
                    return trial
        return tariff

    def _breaks_rules(self, tariff: Tariff) -> bool:
        return bool(broken_rules(tariff, self.cells, self.rules, self.previous))

    def _rounded(self, tariff: Tariff, decimals: int) -> Tariff:
        if tariff.of_kind("interaction"):
            raise ModelError("A tariff with interaction scores has no relativities to round. Remove that rounding.")
        bases = {factor.name: factor.base for factor in tariff.factors}
        references = reference_levels(tariff, self.cells, self.rules, self.previous)
        previous = self.previous and algebra.rebased(self.previous, bases)
        capped = {name for name in bases if bases[name] == references[name]}
        tariff = self._limited(tariff, previous, capped, decimals)
        # A fixed scale stays as given, and a factor in the base has a multiplier that makes its relativity round.
        fixed = {(factor.name,) for factor in tariff.factors if factor.fixed}
        in_base = {(name,) for table in tariff.of_kind("base") for name in table.factors}
        return algebra.rounded(tariff, "multiplier", decimals, skip=fixed | in_base)

    def _limited(
        self, tariff: Tariff, previous: Tariff | None, capped: set[str], decimals: int | None = None
    ) -> Tariff:
        """Bound each factor's own table against its base level, and then the pairs by the room that is left."""
        limits = {}
        for factor in tariff.factors:
            relativity = algebra.relativities(tariff, factor.name)
            bounds = _FactorBounds(factor, self.rules, self.classes.get(factor.name))
            if factor.fixed is None:
                if previous and factor.name in capped and factor.name in previous.names:
                    bounds.cap(algebra.relativities_at(previous, factor), has_claims=relativity > 0)
                selected = bounds.nearest(relativity, decimals)
                tariff = algebra.with_relativities(tariff, factor, relativity, selected)
                relativity = selected
            if relativity.min() > 0:
                limits[factor.name] = bounds.limits_for_pairs(relativity, self.cells.level_weights[factor.name])
        return limit_pairs(tariff, limits, previous, decimals)


class _FactorBounds:
    """The least (`low`) and the greatest (`high`) that each relativity of one factor may be."""

    def __init__(self, factor: Factor, rules: Rules, classes: Codes | None) -> None:
        size = len(factor.levels)
        self.factor = factor
        self.rules = rules
        self.classes = np.arange(size) if classes is None else classes
        self.rising = rising_levels(factor, rules)
        given = override_values(factor, rules.overrides)
        given[factor.base_code] = 1.0
        self.is_given = np.isfinite(given)
        self.low = np.where(self.is_given, given, 0.0)
        self.high = np.where(self.is_given, given, np.inf)
        self.previous = np.full(size, np.nan)

    def cap(self, previous: Floats, has_claims: Mask) -> None:
        """Keep near the previous relativities. A level without claims stays at zero, since nothing is known of it."""
        cap = self.rules.max_change or 0.0
        self.previous = previous / previous[self.factor.base_code]
        capped = np.isfinite(self.previous) & has_claims & ~self.is_given
        self.low[capped] = self.previous[capped] * (1 - cap)
        self.high[capped] = self.previous[capped] * (1 + cap)

    def nearest(self, relativity: Floats, decimals: int | None) -> Floats:
        """The nearest relativities within the bounds; with `decimals`, round ones where the bounds hold any."""
        self._share_within_classes()
        self._narrow_to_order()
        relativity = np.clip(relativity, self.low, self.high)
        if decimals is None:
            return relativity
        scale = 10.0**decimals
        low, high = np.ceil(self.low * scale - 1e-9) / scale, np.floor(self.high * scale + 1e-9) / scale
        rounded = relativity.round(12).round(decimals)  # Twice, so that levels which are rated alike stay alike.
        return np.where(low <= high, np.clip(rounded, low, high), rounded)

    def limits_for_pairs(self, relativity: Floats, weight: Floats) -> FactorLimits:
        cap = self.rules.max_change or 0.0
        log_change = np.log(relativity / self.previous)
        with np.errstate(divide="ignore", invalid="ignore"):
            room_to_fall = log_change - np.log1p(-cap)
        return FactorLimits(
            log_relativities=np.log(relativity),
            weight=weight,
            rising=self.rising,
            classes=self.classes,
            pinned=self.is_given | (self.classes == self.classes[self.factor.base_code]),
            room_to_fall=np.nan_to_num(room_to_fall, nan=np.inf).clip(0),
            room_to_rise=np.nan_to_num(np.log1p(cap) - log_change, nan=np.inf).clip(0),
        )

    def _share_within_classes(self) -> None:
        """Give each level the tightest bounds in its class."""
        by_class = pd.DataFrame({"low": self.low, "high": self.high}).groupby(self.classes)
        self.low[:] = by_class["low"].transform("max")
        self.high[:] = by_class["high"].transform("min")
        if clashing := self._levels_without_room():
            raise ModelError(
                f"No one relativity is within `max_change` of the previous ones of {clashing} of "
                f"{self.factor.name!r}. Give the factor more `classes`, or relax `max_change`."
            )

    def _narrow_to_order(self) -> None:
        """Narrow the bounds so that clipping to them cannot break the order."""
        falling = np.flip(self.rising)
        self.low[self.rising] = np.maximum.accumulate(self.low[self.rising])
        self.high[falling] = np.minimum.accumulate(self.high[falling])
        if clashing := self._levels_without_room():
            raise ModelError(
                f"{self.factor.name!r} cannot be {self.rules.monotone[self.factor.name]} and keep to its overrides "
                f"and `max_change`, at {clashing}. Relax one of them."
            )

    def _levels_without_room(self) -> str:
        """The levels whose lower bound is above their upper one, for a message; empty if there are none."""
        return listed(np.array(self.factor.levels)[self.low > self.high * (1 + 1e-12)])
