"""Three ways to fit f = base rate * one relativity for each factor (Ajne).

chi_square = sum w (y - f)^2 / f
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import chdtrc

from tariff_models import diagnostics
from tariff_models.arrays import Floats
from tariff_models.cells import Cells
from tariff_models.errors import ModelError, NotApplicableError
from tariff_models.estimation.linear import inverse
from tariff_models.estimation.quasi import QuasiLikelihood
from tariff_models.estimation.results import parameters_of, tariff_of
from tariff_models.estimation.solver import Derivatives, Objective, Solution, maximise
from tariff_models.estimation.structure import Structure
from tariff_models.fit import Fit


def marginal_totals(cells: Cells) -> Fit:
    """Make sum w f = sum w y at every level. This is the Poisson maximum-likelihood fit."""
    structure = multiplicative_structure(cells)
    return _fit(marginal_totals, structure, maximise(structure, QuasiLikelihood(1)))


def bailey_simon(cells: Cells) -> Fit:
    """Minimise chi_square. Every level is then charged at least its claims."""
    refuse_negative_cells(cells, "bailey_simon")
    structure = multiplicative_structure(cells)
    return _fit(bailey_simon, structure, maximise(structure, MinimumChiSquare()))


def ml_special(cells: Cells) -> Fit:
    """Minimise chi_square / s2 + m ln s2 + sum ln f: y is normal, with variance s2 f / w."""
    refuse_negative_cells(cells, "ml_special")
    structure = multiplicative_structure(cells)
    solution = maximise(structure, MinimumChiSquare())
    live = structure.cells
    s2 = _chi_square(live, solution.mean.rate) / len(live)
    # In an exact fit s2 is zero, and all three methods agree.
    if solution.status == "converged" and s2 > 1e-20 * live.claims.mean():
        solution = maximise(structure, NormalWithPoissonVariance(), solution.mean, np.log([s2]))
        s2 = float(np.exp(solution.extra[0]))
    return _fit(ml_special, structure, solution, s2=s2)


def yardsticks(cells: Cells) -> tuple[float, float]:
    """Bailey-Simon's chi-square, and the one that the paper's size requirement takes; NaN where there is none.

    That is ML-special's, or failing it that of marginal totals.
    """

    def chi_square(method: Callable[[Cells], Fit]) -> float:
        try:
            return diagnostics.chi_square(cells, method(cells).require_converged().fitted)
        except ModelError:
            return np.nan

    special = chi_square(ml_special)
    return chi_square(bailey_simon), special if np.isfinite(special) else chi_square(marginal_totals)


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


def multiplicative_structure(cells: Cells) -> Structure:
    return Structure(cells, [], [f.name for f in cells.factors if f.fixed is None])


def refuse_negative_cells(cells: Cells, method: str) -> None:
    if (negative := cells.observed < 0).any():
        raise NotApplicableError(
            f"{method} cannot take a cell whose recoveries exceed its claims: {cells.describe(negative)}. "
            "Use marginal_totals or anova, or group levels."
        )


def _fit(method: Callable[[Cells], Fit], structure: Structure, solution: Solution, **more: float) -> Fit:
    """All three get the Poisson covariance at their own rates; for amounts it is scaled by Pearson's dispersion."""
    cells, rate = structure.cells, solution.mean.rate
    freedom, chi_square = len(cells) - structure.width, _chi_square(cells, rate)
    dispersion = chi_square / freedom if freedom else np.nan
    counts = cells.target == "frequency"
    statistics: dict[str, Any] = {
        "parameters": structure.width,
        "degrees_of_freedom": freedom,
        "iterations": solution.iterations,
        "dispersion": dispersion,
        "interval_method": "Wald, Poisson" if counts else "Wald, quasi-Poisson",
        **more,
    }
    notes = [*structure.notes, *filter(None, [solution.reason])]
    if not freedom:
        notes.append("There are as many parameters as cells, so no dispersion or test is available.")
    elif counts:
        statistics |= _structure_test(cells.weight * rate, chi_square, freedom)
        if not statistics["chi_square_test_reliable"]:
            notes.append("Expected claim counts are too small for the chi-square test to be relied on.")
    variances = np.full(structure.width, np.nan)
    if solution.status == "converged":
        variances = inverse(structure.information(solution.mean, cells.weight * rate)).diagonal()
    return Fit(
        method.__name__,
        structure.all_cells,
        tariff_of(structure, solution.mean.coefficients),
        parameters_of(structure, solution.mean.coefficients, variances * (1.0 if counts else dispersion)),
        method,
        solution.status,
        statistics,
        notes=tuple(notes),
    )


def _structure_test(expected: Floats, chi_square: float, freedom: int) -> dict[str, Any]:
    # Cochran's rule: no expected count under 1, and at most a fifth under 5.
    reliable = expected.min() >= 1 and np.mean(expected < 5) <= 0.2
    return {
        "chi_square_p_value": float(chdtrc(freedom, chi_square)),
        "chi_square_test_reliable": bool(reliable),
    }


def _chi_square(cells: Cells, rate: Floats) -> float:
    return float((cells.weight * (cells.observed - rate) ** 2 / rate).sum())
