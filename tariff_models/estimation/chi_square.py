"""The two criteria built on chi_square = sum w (y - f)^2 / f, which are also the yardsticks of other fits."""

from contextlib import suppress
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from tariff_models.arrays import Floats
from tariff_models.cells import Cells
from tariff_models.diagnostics import chi_square
from tariff_models.errors import ModelError, NotApplicableError
from tariff_models.estimation.quasi import QuasiLikelihood
from tariff_models.estimation.solver import Derivatives, Objective, Solution, maximise
from tariff_models.estimation.structure import Structure, multiplicative_structure


class ReferenceChiSquares(NamedTuple):
    """The chi-squares that other fits of the same cells are measured by; NaN where there is none."""

    bailey_simon: float
    size_requirement: float  # That of ML-special or, failing it, of marginal totals.


_REFERENCES = WeakKeyDictionary[Cells, ReferenceChiSquares]()  # Every model of the same cells asks for them.


class MinimumChiSquare(Objective):
    """Bailey and Simon's criterion."""

    def terms(self, y: Floats, w: Floats, f: Floats, extra: Floats) -> Floats:
        return -w * (y**2 / f + f) / 2  # Minus half of chi-square, but for a constant.

    def derivatives(self, y: Floats, w: Floats, f: Floats, extra: Floats) -> Derivatives:
        observed_term = w * y**2 / (2 * f)
        fitted_term = w * f / 2
        return Derivatives(score=observed_term - fitted_term, curvature=-observed_term - fitted_term)

    def scoring_weight(self, w: Floats, f: Floats, extra: Floats) -> Floats:
        return w * f


class NormalWithPoissonVariance(Objective):
    """ML-special's criterion: y is normal with variance s2 f / w. `extra` is ln s2."""

    def terms(self, y: Floats, w: Floats, f: Floats, extra: Floats) -> Floats:
        return np.asarray(-(w * (y - f) ** 2 / (f * np.exp(extra[0])) + extra[0] + np.log(f)) / 2)

    def derivatives(self, y: Floats, w: Floats, f: Floats, extra: Floats) -> Derivatives:
        scaled = w / (2 * np.exp(extra[0]) * f)
        slope = scaled * (y - f) * (y + f)
        misfit = scaled * (y - f) ** 2
        return Derivatives(
            score=slope - 0.5,
            curvature=-scaled * (y**2 + f**2),
            extra_score=misfit[None] - 0.5,
            mixed=-slope[None],
            extra_curvature=-misfit.sum()[None, None],
        )

    def scoring_weight(self, w: Floats, f: Floats, extra: Floats) -> Floats:
        return np.asarray(w * f / np.exp(extra[0]) + 0.5)


def refuse_negative_cells(cells: Cells, method: str) -> None:
    if (negative := cells.observed < 0).any():
        raise NotApplicableError(
            f"{method} cannot take a cell whose recoveries exceed its claims: {cells.describe(negative)}. "
            "Use marginal_totals or anova, or group levels."
        )


def least_chi_square(cells: Cells, method: str) -> tuple[Structure, Solution]:
    """Fit Bailey-Simon. `method` is the name that a refusal gives."""
    refuse_negative_cells(cells, method)
    structure = multiplicative_structure(cells)
    return structure, maximise(structure, MinimumChiSquare())


def fit_ml_special(structure: Structure, start: Solution) -> tuple[Solution, float]:
    """Fit ML-special, starting from Bailey-Simon's solution, and also return its s2."""
    cells = structure.cells
    s2 = chi_square(cells, start.mean.rate) / len(cells)
    # In an exact fit s2 is zero, and all three methods agree.
    if not (start.status == "converged" and s2 > 1e-20 * cells.claims.mean()):
        return start, s2
    solution = maximise(structure, NormalWithPoissonVariance(), start.mean, np.log([s2]))
    return solution, float(np.exp(solution.extra[0]))


def reference_chi_squares(cells: Cells) -> ReferenceChiSquares:
    """Return the reference chi-squares of some cells, which are fitted only once."""
    if cells not in _REFERENCES:
        _REFERENCES[cells] = _yardsticks(cells)
    return _REFERENCES[cells]


def _yardsticks(cells: Cells) -> ReferenceChiSquares:
    def chi_square_of(structure: Structure, solution: Solution) -> float:
        return chi_square(structure.cells, solution.mean.rate) if solution.status == "converged" else np.nan

    bailey_simon = size_requirement = np.nan
    with suppress(ModelError):
        structure, solution = least_chi_square(cells, "bailey_simon")
        bailey_simon = chi_square_of(structure, solution)
        ml_special, _ = fit_ml_special(structure, solution)
        size_requirement = chi_square_of(structure, ml_special)
    if np.isnan(size_requirement):
        with suppress(ModelError):
            structure = multiplicative_structure(cells)
            size_requirement = chi_square_of(structure, maximise(structure, QuasiLikelihood(power=1)))
    return ReferenceChiSquares(bailey_simon, size_requirement)
