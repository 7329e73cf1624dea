"""Cap the claims that are too large to say much of their own cell. No cap has to be chosen.

Among n claims, none may hold more than 1 / sqrt(n) of the sum of squared scores. The cap so rises with the data, and
light tails never reach it (after Huber). Only the relativities are fitted to the capped claims; the total is not.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tariff_models.arrays import Floats
from tariff_models.cells import Cells

# Nothing is capped within so many standard deviations, which is what limits a row of many claims.
LEAST_DEVIATIONS = 3
LEAST_RESPONSE = 0.5


class Capped(NamedTuple):
    """`response` is the share of a change in all claims that shows in the capped ones, while the caps stay."""

    cells: Cells
    response: float = 1.0


def claim_count(cells: Cells) -> float:
    """Return the number of claims, or else that of the cells with claims."""
    counts = {"frequency": cells.claims, "severity": cells.weight}.get(cells.target, cells.counts)
    return float(max(np.count_nonzero(cells.claims), 0 if counts is None else counts.sum()))


def with_large_claims_capped(cells: Cells, rates: Floats, power: float) -> Capped:
    """Return the cells with their claims capped against `rates`.

    A cell's rows are not kept, but a large claim shows in their sum of squares, whose root is then about its size.
    """
    to_score = rates ** (1 - power)
    squares = np.maximum(cells.squares_about(rates), 0) * to_score**2
    expected, cap = _expected_squares_and_cap(cells, squares, information_per_weight=rates * to_score)
    largest = np.sqrt(np.maximum(squares - expected, 0))
    # Squares also come of recoveries and of a rate that is too high, so only a cell above its rate is capped.
    above_rate = np.maximum(cells.claims - cells.weight * rates, 0)
    excess = np.clip(largest - cap, 0, (above_rate + np.minimum(above_rate, cells.weight * rates * 0.75)) * to_score)
    if not excess.any():
        return Capped(cells)

    # Thin cells lose more of their cost to the cap than thick ones, so the ordinary excess goes back mostly to them.
    capped, limit = cells.claims - excess / to_score, np.sqrt(expected + cap**2)
    cost = np.maximum(capped, 0) * to_score
    loading = 1 + np.minimum(excess, cap).sum() / limit / (cost / limit).sum()
    scatter = cells.scatter
    if scatter is not None:
        scale = loading * np.where(excess > 0, limit / np.maximum(np.sqrt(squares), limit), 1.0)
        scatter = scatter._replace(squares=scatter.squares * scale**2, products=scatter.products * scale)
    share_at_cap = np.minimum(limit, cost)[excess > 0].sum() / cost.sum()
    capped_cells = replace(cells, observed=capped * loading / cells.weight, scatter=scatter)
    return Capped(capped_cells, response=max(1 - share_at_cap, LEAST_RESPONSE))


def _expected_squares_and_cap(cells: Cells, squares: Floats, information_per_weight: Floats) -> tuple[Floats, Floats]:
    """Return what each cell's squared scores should sum to, and the most that one claim's score may add."""
    total_information = cells.weight @ information_per_weight
    expected = cells.weight * information_per_weight / total_information
    row_weight = cells.weight if cells.scatter is None else np.sqrt(cells.scatter.weights)
    of_a_row = (LEAST_DEVIATIONS**2 - 1) * row_weight * information_per_weight / total_information
    one_claim = np.maximum(claim_count(cells) ** -0.5, of_a_row)
    # Both are shares of the capped sum itself.
    total = squares.sum()
    for _ in range(100):
        total, before = np.minimum(squares, (expected + one_claim) * total).sum(), total
        if total >= before * (1 - 1e-9):
            break
    return expected * total, np.sqrt(one_claim * total)
