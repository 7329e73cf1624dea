"""The policies that a tariff is moved for, and what it charges them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tariff_models.arrays import Codes, Floats, Mask
from tariff_models.errors import ModelError
from tariff_models.tariff import Tariff


@dataclass(frozen=True, eq=False)
class Book:
    """Each array has a value for each policy, or cell of alike policies. Each list has an entry for each peril."""

    weight: Floats
    previous: Floats  # NaN where it is unknown.
    codes: list[dict[str, Codes]]
    covers: list[Floats]  # How much of the peril's rate is charged: 0 without the cover.
    expense: Floats
    minimum: Floats
    counted: Floats  # The weight with which a policy counts in the total that is kept.

    @property
    def is_limited(self) -> Mask:
        return np.asarray((self.previous > 0) & (self.weight != 0))

    def by_peril(self, tariffs: Sequence[Tariff]) -> Floats:
        """What each peril charges each policy, a row for each peril."""
        perils = zip(tariffs, self.codes, self.covers, strict=True)
        return np.array([cover * tariff.evaluate(codes, len(cover)) for tariff, codes, cover in perils])

    def charged(self, by_peril: Floats) -> Floats:
        return np.asarray(np.maximum(by_peril.sum(axis=0) + self.expense, self.minimum))

    def changes(self, by_peril: Floats) -> tuple[float, float]:
        """The least and the greatest change of any policy."""
        changes = self.charged(by_peril)[self.is_limited] / self.previous[self.is_limited] - 1
        return float(changes.min()), float(changes.max())

    def scale_to(self, total: float, by_peril: Floats) -> float:
        """The multiple of all the perils' rates that collects a total."""
        if (least := self.counted @ np.maximum(self.expense, self.minimum)) >= total:
            raise ModelError(
                f"The minimum rate and the fixed expense alone collect {least / total:.1%} of the total. "
                "Lower them, or take a higher `rate_change`."
            )
        # The total is convex and piecewise linear in the scale, so Newton's method ends on it, coming from above.
        rates = by_peril.sum(axis=0)
        scale = (total - self.counted @ self.expense) / (self.counted @ rates)
        for _ in range(100):
            unbounded = scale * rates + self.expense
            excess = self.counted @ np.maximum(unbounded, self.minimum) - total
            if abs(excess) < 1e-13 * total:
                break
            scale -= excess / (self.counted @ (rates * (unbounded >= self.minimum)))
        return float(scale)
