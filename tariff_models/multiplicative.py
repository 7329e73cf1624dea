"""Three ways to fit f = base rate * one relativity for each factor (Ajne).

A cell has weight w, observed rate y and fitted rate f, and chi_square = sum w (y - f)^2 / f.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import chdtrc

from tariff_models import diagnostics
from tariff_models.arrays import Floats
from tariff_models.cells import Cells
from tariff_models.dispersion import Dispersion, overdispersion, overdispersion_notes
from tariff_models.estimation.chi_square import fit_ml_special, least_chi_square
from tariff_models.estimation.linear import Covariance
from tariff_models.estimation.quasi import QuasiLikelihood
from tariff_models.estimation.results import parameters_of, student_quantile, tariff_of
from tariff_models.estimation.solver import Solution, maximise
from tariff_models.estimation.structure import Structure, multiplicative_structure, unformed_poisson_covariance
from tariff_models.fit import Fit


def marginal_totals(cells: Cells) -> Fit:
    """Fit a multiplicative tariff that charges every level exactly its claims.

    This is the method of marginal totals, and the Poisson maximum-likelihood fit.

    Parameters
    ----------
    cells : Cells
        The experience, of any target.

    Returns
    -------
    Fit
        A base rate times one relativity for each factor, with 95% intervals. A level without claims gets 0.

    Raises
    ------
    AliasedError
        If the cells cannot tell some factors apart.
    NotApplicableError
        If the total claims are not positive, or recoveries cancel the claims of a level.

    Examples
    --------
    With equal weights, a cell's rate is its row's mean times its column's, over the overall mean: for the first,
    150 * 200 / 250 = 120.

    >>> import pandas as pd
    >>> import tariff_models as tm
    >>> rows = pd.DataFrame({"zone": ["A", "A", "B", "B"], "use": ["home", "work", "home", "work"]})
    >>> rows = rows.assign(exposure=1, claim_amount=[100, 200, 300, 400])
    >>> fit = tm.marginal_totals(tm.Cells.from_frame(rows, ["zone", "use"]))
    >>> fit.predict(rows).round(2).tolist()
    [120.0, 180.0, 280.0, 420.0]
    """
    structure = multiplicative_structure(cells)
    return _fit(marginal_totals, structure, maximise(structure, QuasiLikelihood(1)))


def bailey_simon(cells: Cells) -> Fit:
    """Fit a multiplicative tariff by Bailey and Simon's minimum chi-square.

    It minimises ``sum w (y - f)^2 / f``, for cells of weight w, observed rate y and fitted rate f. Every level is
    then charged at least its claims, and in thin cells much more: fit those with `on_classes`.

    Parameters
    ----------
    cells : Cells
        The experience, of any target.

    Returns
    -------
    Fit
        A base rate times one relativity for each factor, with 95% intervals.

    Raises
    ------
    AliasedError
        If the cells cannot tell some factors apart.
    NotApplicableError
        If a cell's claims are negative, or there are no claims.

    Examples
    --------
    Every rate is the root mean square of the observed ones, sqrt((1 + 49) / 2) = 5, where their mean is 4.

    >>> import pandas as pd
    >>> import tariff_models as tm
    >>> rows = pd.DataFrame({"zone": ["A", "A", "B", "B"], "use": ["home", "work", "home", "work"]})
    >>> rows = rows.assign(exposure=1, claim_amount=[1, 7, 7, 1])
    >>> fit = tm.bailey_simon(tm.Cells.from_frame(rows, ["zone", "use"]))
    >>> fit.predict(rows).round(2).tolist(), round(fit.measures["balance"], 4)
    ([5.0, 5.0, 5.0, 5.0], 1.25)
    """
    return _fit(bailey_simon, *least_chi_square(cells, "bailey_simon"))


def ml_special(cells: Cells) -> Fit:
    """Fit a multiplicative tariff by maximum likelihood, for normal rates with a Poisson-like variance.

    A cell of weight w and fitted rate f has an observed rate with variance ``s2 f / w``. Over m cells, the method
    minimises ``chi_square / s2 + m ln s2 + sum ln f``.

    Parameters
    ----------
    cells : Cells
        The experience, of any target.

    Returns
    -------
    Fit
        A base rate times one relativity for each factor, with 95% intervals. ``statistics["s2"]`` has s2.

    Raises
    ------
    AliasedError
        If the cells cannot tell some factors apart.
    NotApplicableError
        If a cell's claims are negative, or there are no claims.
    """
    structure, start = least_chi_square(cells, "ml_special")
    solution, s2 = fit_ml_special(structure, start)
    return _fit(ml_special, structure, solution, s2=s2)


def _fit(method: Callable[[Cells], Fit], structure: Structure, solution: Solution, **extra_statistics: float) -> Fit:
    """Make the `Fit` of a method's solution.

    All three methods get the Poisson covariance at their fitted rates, scaled by the dispersion: for amounts,
    Pearson's.
    """
    cells, rate = structure.cells, solution.mean.rate
    freedom = len(cells) - structure.width
    chi_square = diagnostics.chi_square(cells, rate)
    pearson_dispersion = chi_square / freedom if freedom else np.nan
    is_frequency = cells.target == "frequency"
    statistics: dict[str, Any] = {
        "parameters": structure.width,
        "degrees_of_freedom": freedom,
        "iterations": solution.iterations,
        "dispersion": pearson_dispersion,
        **extra_statistics,
    }
    notes = list(structure.notes)
    if solution.reason:
        notes.append(solution.reason)
    if not freedom:
        notes.append("There are as many parameters as cells, so no dispersion or test is available.")
    elif is_frequency:
        reliable = _meets_cochrans_rule(cells.weight * rate)
        statistics["chi_square_p_value"] = float(chdtrc(freedom, chi_square))
        statistics["chi_square_test_reliable"] = reliable
        if not reliable:
            notes.append("Expected claim counts are too small for the chi-square test to be relied on.")

    covariance = Covariance.unknown(structure.width)
    dispersion = Dispersion(pearson_dispersion, freedom)
    if solution.status == "converged":
        covariance = unformed_poisson_covariance(structure, solution.mean)
        if is_frequency:
            dispersion = overdispersion(cells, rate, structure.width)
            notes += overdispersion_notes(dispersion)
    statistics["interval_method"] = "Wald, Poisson" if dispersion == Dispersion() else "Student's t, quasi-Poisson"
    coefficients = solution.mean.coefficients
    return Fit(
        method=method.__name__,
        cells=structure.all_cells,
        tariff=tariff_of(structure, coefficients),
        parameters=parameters_of(
            structure, coefficients, covariance.scaled(dispersion.value), student_quantile(dispersion.freedom)
        ),
        refit=method,
        status=solution.status,
        statistics=statistics,
        notes=tuple(notes),
    )


def _meets_cochrans_rule(expected: Floats) -> bool:
    """Whether a chi-square test can be relied on: no expected count is under 1, and at most a fifth are under 5."""
    return bool(expected.min() >= 1 and np.mean(expected < 5) <= 0.2)
