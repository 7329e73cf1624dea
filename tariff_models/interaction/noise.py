"""The chance variation of cells about an additive tariff, for the calibrated test to draw."""

from dataclasses import dataclass

import numpy as np

from tariff_models.arrays import Codes, Floats, totals
from tariff_models.cells import Cells


@dataclass(frozen=True)
class Noise:
    """Normal without a `mean`. With one it is as skew as claims are: Poisson `counts`, or else compound Poisson."""

    variance: Floats
    mean: Floats | None = None
    counts: bool = False

    def draw(self, random: np.random.Generator, tables: int) -> Floats:
        shape, variance = (len(self.variance), tables), self.variance[:, None]
        if self.mean is None:
            return random.standard_normal(shape) * np.sqrt(variance)
        mean = self.mean[:, None]
        expected = np.minimum(mean**2 / variance * (1 if self.counts else 2), 1e12)
        claims = random.poisson(expected, shape)
        return np.asarray((claims if self.counts else random.standard_gamma(claims)) * mean / expected - mean)

    def merged(self, cell: Codes, weight: Floats) -> "Noise":
        """Of weighted means over groups of cells."""
        size = int(cell.max()) + 1
        share = weight / totals(cell, weight, size)[cell]
        mean = None if self.mean is None else totals(cell, share * self.mean, size)
        return Noise(totals(cell, share**2 * self.variance, size), mean, self.counts)


def noise_of(cells: Cells, additive: Floats, frequency: Floats | None, freedom: int) -> Noise | None:
    """Each cell's variance is its rate squared over its expected claims, times one dispersion.

    `additive` and `frequency` are additive fits, net of fixed scales. None for amounts without counts.
    """
    weight, observed = cells.weight * cells.scale, cells.observed / cells.scale
    mean = np.maximum(additive, 0.05 * np.average(observed, weights=weight))
    if cells.target == "severity":
        claims = cells.weight
    elif frequency is not None and weight @ frequency > 0:
        claims = weight * np.maximum(frequency, 0.05 * np.average(frequency, weights=weight))
    else:
        return None
    counted = np.minimum(claims, 1)
    dispersion = (
        counted @ ((observed - additive) ** 2 * claims / mean**2) / counted.sum() * len(cells) / max(freedom, 1)
    )
    counts = cells.target == "frequency"
    return Noise(max(dispersion, 1 if counts else 1e-12) * mean**2 / claims, mean, counts)
