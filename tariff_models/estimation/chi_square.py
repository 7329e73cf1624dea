"""The two criteria built on chi_square = sum w (y - f)^2 / f, which are also the yardsticks of other fits."""

from contextlib import suppress
from weakref import WeakKeyDictionary

import numpy as np

from tariff_models.arrays import Floats
from tariff_models.cells import Cells
from tariff_models.diagnostics import chi_square
from tariff_models.errors import ModelError, NotApplicableError
from tariff_models.estimation.quasi import QuasiLikelihood
from tariff_models.estimation.solver import Derivatives, Objective, Solution, maximise
from tariff_models.estimation.structure import Structure, multiplicative_structure

_YARDSTICKS = WeakKeyDictionary[Cells, tuple[float, float]]()  # Every model of the same cells asks for them.


class MinimumChiSquare(Objective):
    def terms(self, y: Floats, w: Floats, f: Floats, extra: Floats) -> Floats:
        return -w * (y**2 / f + f) / 2  # Minus half of chi-square, but for a constant.

    def derivatives(self, y: Floats, w: Floats, f: Floats, extra: Floats) -> Derivatives:
        over, under = w * y**2 / (2 * f), w * f / 2
        return Derivatives(over - under, -over - under)

    def scoring_weight(self, w: Floats, f: Floats, extra: Floats) -> Floats:
        return w * f


class NormalWithPoissonVariance(Objective):
    """`extra` is ln s2."""

    def terms(self, y: Floats, w: Floats, f: Floats, extra: Floats) -> Floats:
        return np.asarray(-(w * (y - f) ** 2 / (f * np.exp(extra[0])) + extra[0] + np.log(f)) / 2)

    def derivatives(self, y: Floats, w: Floats, f: Floats, extra: Floats) -> Derivatives:
        scaled = w / (2 * np.exp(extra[0]) * f)
        slope, misfit = scaled * (y - f) * (y + f), scaled * (y - f) ** 2
        curvature = -scaled * (y**2 + f**2)
        return Derivatives(slope - 0.5, curvature, misfit[None] - 0.5, -slope[None], -misfit.sum()[None, None])

    def scoring_weight(self, w: Floats, f: Floats, extra: Floats) -> Floats:
        return np.asarray(w * f / np.exp(extra[0]) + 0.5)


def refuse_negative_cells(cells: Cells, method: str) -> None:
    if (negative := cells.observed < 0).any():
        raise NotApplicableError(
            f"{method} cannot take a cell whose recoveries exceed its claims: {cells.describe(negative)}. "
            "Use marginal_totals or anova, or group levels."
        )


def least_chi_square(cells: Cells, method: str) -> tuple[Structure, Solution]:
    refuse_negative_cells(cells, method)
    structure = multiplicative_structure(cells)
    return structure, maximise(structure, MinimumChiSquare())


def most_likely_normal(structure: Structure, start: Solution) -> tuple[Solution, float]:
    """ML-special and its s2, from the least chi-square."""
    live = structure.cells
    s2 = chi_square(live, start.mean.rate) / len(live)
    # In an exact fit s2 is zero, and all three methods agree.
    if not (start.status == "converged" and s2 > 1e-20 * live.claims.mean()):
        return start, s2
    solution = maximise(structure, NormalWithPoissonVariance(), start.mean, np.log([s2]))
    return solution, float(np.exp(solution.extra[0]))


def yardsticks(cells: Cells) -> tuple[float, float]:
    """Bailey-Simon's chi-square, and the one that the paper's size requirement takes; NaN where there is none.

    That is ML-special's, or failing it that of marginal totals.
    """
    if cells not in _YARDSTICKS:
        _YARDSTICKS[cells] = _yardsticks(cells)
    return _YARDSTICKS[cells]


def _yardsticks(cells: Cells) -> tuple[float, float]:
    def reached(structure: Structure, solution: Solution) -> float:
        return chi_square(structure.cells, solution.mean.rate) if solution.status == "converged" else np.nan

    least = special = np.nan
    with suppress(ModelError):
        structure, solution = least_chi_square(cells, "bailey_simon")
        least = reached(structure, solution)
        special = reached(structure, most_likely_normal(structure, solution)[0])
    if np.isnan(special):
        with suppress(ModelError):
            structure = multiplicative_structure(cells)
            special = reached(structure, maximise(structure, QuasiLikelihood(1)))
    return least, special
