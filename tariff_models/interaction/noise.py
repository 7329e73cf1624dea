"""The chance variation of cells about an additive tariff, for the calibrated test to draw."""

from dataclasses import dataclass

import numpy as np

from tariff_models.arrays import Codes, Floats, totals
from tariff_models.cells import Cells

# An additive fit can be zero or negative, so it counts as at least this share of the average.
LEAST_SHARE_OF_AVERAGE = 0.05


@dataclass(frozen=True)
class Noise:
    """The distribution of each cell's rate about its mean.

    Without a `mean` it is normal. With one it is as skew as claims are: Poisson if `is_count`, else compound Poisson
    with exponential claim sizes.
    """

    variance: Floats
    mean: Floats | None = None
    is_count: bool = False

    def draw(self, random: np.random.Generator, tables: int) -> Floats:
        """Draw deviations from the mean, with a row for each cell and a column for each table."""
        shape = len(self.variance), tables
        variance = self.variance[:, None]
        if self.mean is None:
            return random.standard_normal(shape) * np.sqrt(variance)
        mean = self.mean[:, None]
        # Exponential sizes double the variance of a count, so twice the claims give the same variance.
        expected_claims = np.minimum(mean**2 / variance * (1 if self.is_count else 2), 1e12)
        claims = random.poisson(expected_claims, shape)
        totals_drawn = claims if self.is_count else random.standard_gamma(claims)
        return np.asarray(totals_drawn * mean / expected_claims - mean)

    def merged(self, group: Codes, weight: Floats) -> "Noise":
        """Return the noise of weighted means over groups of cells. `group` numbers each cell's group."""
        size = int(group.max()) + 1
        share = weight / totals(group, weight, size)[group]
        mean = None if self.mean is None else totals(group, share * self.mean, size)
        return Noise(totals(group, share**2 * self.variance, size), mean, self.is_count)


def noise_of(cells: Cells, additive: Floats, frequency: Floats | None, freedom: int) -> Noise | None:
    """Estimate the noise: a cell's variance is its rate squared over its expected claims, times one dispersion.

    `additive` and `frequency` are additive fits, net of fixed scales. None for amounts without counts.
    """
    weight, observed = cells.weight * cells.scale, cells.observed / cells.scale
    mean = np.maximum(additive, LEAST_SHARE_OF_AVERAGE * np.average(observed, weights=weight))
    if cells.target == "severity":
        claims = cells.weight
    elif frequency is not None and weight @ frequency > 0:
        claims = weight * np.maximum(frequency, LEAST_SHARE_OF_AVERAGE * np.average(frequency, weights=weight))
    else:
        return None
    influence = np.minimum(claims, 1)  # A cell that expects less than one claim counts only for that much.
    pearson_squares = (observed - additive) ** 2 * claims / mean**2
    dispersion = influence @ pearson_squares / influence.sum() * len(cells) / max(freedom, 1)
    is_count = cells.target == "frequency"
    dispersion = max(dispersion, 1 if is_count else 1e-12)
    return Noise(variance=dispersion * mean**2 / claims, mean=mean, is_count=is_count)
