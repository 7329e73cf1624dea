"""How the rows vary within each cell: the sums from which a dispersion can still be measured."""

from typing import NamedTuple

from tariff_models.arrays import Codes, Floats, Mask, totals


class Scatter(NamedTuple):
    """Sums over the rows of each cell. A row has weight w, and d is its claims less w times the cell's rate."""

    rows: Floats  # How many rows have weight.
    squares: Floats  # The sum of d^2.
    products: Floats  # The sum of w d.
    weights: Floats  # The sum of w^2.

    @classmethod
    def of(cls, cell: Codes, claims: Floats, weight: Floats, observed: Floats) -> "Scatter":
        """Sum rows, given each one's `cell`, `claims` and `weight`, about the cells' `observed` rates."""
        d = claims - weight * observed.take(cell)
        size = len(observed)
        return cls(
            rows=totals(cell, (weight != 0).astype(float), size),
            squares=totals(cell, d**2, size),
            products=totals(cell, weight * d, size),
            weights=totals(cell, weight**2, size),
        )

    def where(self, kept: Mask) -> "Scatter":
        """The scatter of some of the cells."""
        return Scatter(*(values[kept] for values in self))
