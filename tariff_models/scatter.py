"""What is left of the rows once they are summed to cells."""

from typing import NamedTuple

from tariff_models.arrays import Codes, Floats, Mask, totals


class Scatter(NamedTuple):
    """For each cell: its rows, and their sums of d^2, w d and w^2, where d is claims less w times the cell's rate."""

    rows: Floats
    squares: Floats
    products: Floats
    weights: Floats

    @classmethod
    def of(cls, cell: Codes, claims: Floats, weight: Floats, observed: Floats) -> "Scatter":
        apart = claims - weight * observed.take(cell)
        sums = ((weight != 0).astype(float), apart**2, weight * apart, weight**2)
        return cls(*(totals(cell, values, len(observed)) for values in sums))

    def where(self, kept: Mask) -> "Scatter":
        return Scatter(*(values[kept] for values in self))
