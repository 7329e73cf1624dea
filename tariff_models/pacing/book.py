"""The policies that a tariff is moved for, and what it charges them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from tariff_models.arrays import Codes, Floats, Mask
from tariff_models.errors import ModelError
from tariff_models.tariff import Tariff


@dataclass(frozen=True, eq=False)
class Book:
    """Each array has a value for each policy, or cell of alike policies. Each list has an entry for each peril."""

    weight: Floats
    previous: Floats  # NaN where it is unknown.
    codes: list[dict[str, Codes]]  # Of the risks. A policy is one risk, unless its covers have rows of their own.
    covers: list[sparse.csr_array]  # How much of each risk's rate each policy pays.
    expense: Floats
    minimum: Floats
    counted: Floats  # The weight with which a policy counts in the total that is kept.

    @cached_property
    def is_limited(self) -> Mask:
        return np.asarray((self.previous > 0) & (self.weight != 0))

    @cached_property
    def limited_previous(self) -> Floats:
        """The previous rates, with NaN for a policy that has no limits."""
        return np.where(self.is_limited, self.previous, np.nan)

    @cached_property
    def most_to_minimum(self) -> float:
        """The largest ratio of the minimum to a policy's previous rate."""
        return float(np.fmax.reduce(self.minimum / self.limited_previous))

    def risk_rates(self, tariffs: Sequence[Tariff]) -> list[Floats]:
        perils = zip(tariffs, self.codes, self.covers, strict=True)
        return [tariff.evaluate(codes, cover.shape[1]) for tariff, codes, cover in perils]

    def summed(self, risk_rates: Sequence[Floats]) -> Floats:
        """What the perils together charge each policy, before the fixed expense and the minimum."""
        return np.asarray(sum(cover @ rates for cover, rates in zip(self.covers, risk_rates, strict=True)))

    def rates(self, tariffs: Sequence[Tariff]) -> Floats:
        return self.summed(self.risk_rates(tariffs))

    def charged(self, rates: Floats) -> Floats:
        charged = rates + self.expense
        return np.maximum(charged, self.minimum, out=charged)

    def changes(self, rates: Floats) -> tuple[float, float]:
        """The least and the greatest change of any policy; NaN where none has a previous rate."""
        ratios = self.charged(rates) / self.limited_previous
        return float(np.fmin.reduce(ratios)) - 1, float(np.fmax.reduce(ratios)) - 1

    def scale_to(self, total: float, rates: Floats) -> float:
        """The multiple of all the perils' rates that collects a total."""
        if (least := self.counted @ np.maximum(self.expense, self.minimum)) >= total:
            raise ModelError(
                f"The minimum rate and the fixed expense alone collect {least / total:.1%} of the total. "
                "Lower them, or take a higher `rate_change`."
            )
        # The total is convex and piecewise linear in the scale, so Newton's method ends on it, coming from above.
        scale = (total - self.counted @ self.expense) / (self.counted @ rates)
        for _ in range(100):
            unbounded = scale * rates + self.expense
            excess = self.counted @ np.maximum(unbounded, self.minimum) - total
            if abs(excess) < 1e-13 * total:
                break
            scale -= excess / (self.counted @ (rates * (unbounded >= self.minimum)))
        return float(scale)
