"""How fast one figure grows with another, such as the claims with the exposure."""

from typing import NamedTuple

import numpy as np

from tariff_models.arrays import Floats


class Growth(NamedTuple):
    """The figure goes as the other to some power, which is likely between `low` and `high`."""

    low: float
    high: float

    @property
    def is_clear(self) -> bool:
        """Whether it clearly grows, and not clearly faster than in proportion."""
        return 0.2 < self.low < 1.5

    @property
    def is_absent(self) -> bool:
        """Whether it clearly does not grow."""
        return self.high < 0.2


def growth(figure: Floats, other: Floats) -> Growth:
    """Compare the rows in which `other` is above its mean with the rest."""
    is_large = other > other.mean() * (1 + 1e-9) if len(other) else other > 0
    small, large = figure[~is_large], figure[is_large]
    if min(len(small), len(large)) < 2 or min(small.sum(), large.sum()) <= 0:
        return Growth(-np.inf, np.inf)
    spread = np.log(other[is_large].mean() / other[~is_large].mean())
    error = np.sqrt(sum(half.var(ddof=1) / len(half) / half.mean() ** 2 for half in (small, large)))
    rise = np.log(large.mean() / small.mean())
    return Growth((rise - 2 * error) / spread, (rise + 2 * error) / spread)
