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
from tariff_models.dispersion import Dispersion, note_on, overdispersion
from tariff_models.estimation.chi_square import least_chi_square, most_likely_normal
from tariff_models.estimation.quasi import QuasiLikelihood
from tariff_models.estimation.results import parameters_of, student, tariff_of
from tariff_models.estimation.solver import Solution, maximise
from tariff_models.estimation.structure import Structure, multiplicative_structure, poisson_variances
from tariff_models.fit import Fit


def marginal_totals(cells: Cells) -> Fit:
    """Make sum w f = sum w y at every level. This is the Poisson maximum-likelihood fit."""
    structure = multiplicative_structure(cells)
    return _fit(marginal_totals, structure, maximise(structure, QuasiLikelihood(1)))


def bailey_simon(cells: Cells) -> Fit:
    """Minimise chi_square. Every level is then charged at least its claims."""
    return _fit(bailey_simon, *least_chi_square(cells, "bailey_simon"))


def ml_special(cells: Cells) -> Fit:
    """Minimise chi_square / s2 + m ln s2 + sum ln f: y is normal, with variance s2 f / w."""
    structure, start = least_chi_square(cells, "ml_special")
    solution, s2 = most_likely_normal(structure, start)
    return _fit(ml_special, structure, solution, s2=s2)


def _fit(method: Callable[[Cells], Fit], structure: Structure, solution: Solution, **more: float) -> Fit:
    """All three get the Poisson covariance at their own rates, scaled by the dispersion: for amounts, Pearson's."""
    cells, rate = structure.cells, solution.mean.rate
    freedom, chi_square = len(cells) - structure.width, diagnostics.chi_square(cells, rate)
    dispersion = chi_square / freedom if freedom else np.nan
    counts = cells.target == "frequency"
    statistics: dict[str, Any] = {
        "parameters": structure.width,
        "degrees_of_freedom": freedom,
        "iterations": solution.iterations,
        "dispersion": dispersion,
        **more,
    }
    notes = [*structure.notes, *filter(None, [solution.reason])]
    if not freedom:
        notes.append("There are as many parameters as cells, so no dispersion or test is available.")
    elif counts:
        statistics |= _structure_test(cells.weight * rate, chi_square, freedom)
        if not statistics["chi_square_test_reliable"]:
            notes.append("Expected claim counts are too small for the chi-square test to be relied on.")
    variances, scale = np.full(structure.width, np.nan), Dispersion(dispersion, freedom)
    if solution.status == "converged":
        variances = poisson_variances(structure, solution.mean)
        if counts:
            scale = overdispersion(cells, rate, structure.width)
            notes += note_on(scale)
    statistics["interval_method"] = "Wald, Poisson" if scale == Dispersion() else "Student's t, quasi-Poisson"
    return Fit(
        method.__name__,
        structure.all_cells,
        tariff_of(structure, solution.mean.coefficients),
        parameters_of(structure, solution.mean.coefficients, variances * scale.value, student(scale.freedom)),
        method,
        solution.status,
        statistics,
        notes=tuple(notes),
    )


def _structure_test(expected: Floats, chi_square: float, freedom: int) -> dict[str, Any]:
    # Cochran's rule: no expected count under 1, and at most a fifth under 5.
    reliable = expected.min() >= 1 and np.mean(expected < 5) <= 0.2
    return {"chi_square_p_value": float(chdtrc(freedom, chi_square)), "chi_square_test_reliable": bool(reliable)}
