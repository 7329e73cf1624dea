"""Fit one generalized rating model: f = (X alpha) * exp(Z beta) * fixed scale."""

from collections.abc import Sequence
from functools import partial
from typing import get_args

import numpy as np
import pandas as pd

from tariff_models.cells import Cells
from tariff_models.dispersion import overdispersion_notes
from tariff_models.errors import ModelError, listed, suggestion
from tariff_models.estimation import linear
from tariff_models.estimation.quasi import pearson_dispersion
from tariff_models.estimation.results import Z_95, interval, parameter_table, parameters_of, tariff_of
from tariff_models.estimation.structure import Structure
from tariff_models.fit import Fit
from tariff_models.grm import inference
from tariff_models.grm.inference import Covariance
from tariff_models.grm.joint_families import JointFamily
from tariff_models.grm.likelihood import Distribution, Maximum, Power, maximum_likelihood
from tariff_models.terms import Indicator, Term, factors_of, labels


def fit_grm(
    cells: Cells,
    family: str,
    base: Sequence[Term] | None = None,
    multipliers: Sequence[Term] | None = None,
    *,
    power: Power = None,
    covariance: Covariance = "information",
    likelihood_ratios: bool = False,
) -> Fit:
    """Fit one generalized rating model (Fels, 1999) by maximum likelihood.

    The terms of `base` add up, and those of `multipliers` multiply their sum::

        rate = (X alpha) * exp(Z beta) * fixed scale

    A part that is left out takes the factors that the other does not use. With both left out, the tariff is
    multiplicative. `search_grm` chooses the family and the parts itself.

    Parameters
    ----------
    cells : Cells
        The experience.
    family : str
        The distribution of a cell's rate. For frequency only: "poisson", "negative_binomial" or "lagrange_poisson".
        For any target: "normal", "modified_poisson", "gamma" or "tweedie"; and, if every cell has claims,
        "inverse_gaussian" or "lognormal".
    base : sequence of str, Value or Indicator, optional
        The terms that add: factors by name, numeric values, and indicators.
    multipliers : sequence of str, Value or Indicator, optional
        The terms that multiply.
    power : float or "estimate", optional
        The variance power of "tweedie" (between 1 and 2; by default estimated) or "lognormal" (by default 2).
    covariance : {"information", "outer_product", "sandwich"}, default "information"
        What the intervals and Wald tests rest on. "sandwich" holds even where the family's variance is wrong.
    likelihood_ratios : bool, default False
        Whether also to test each term by refitting without it.

    Returns
    -------
    Fit
        `parameters` has the amounts of the base and the relativities, with 95% intervals. `statistics` has the
        `log_likelihood`, the `dispersion` and the `bic`, of which higher is better. ``tables["tests"]`` tests each
        term. Where no maximum is found, `status` is "boundary" or "failed", and `notes` says why.

    Raises
    ------
    NotApplicableError
        If the family cannot take these cells, such as "poisson" for amounts.
    AliasedError
        If the cells cannot tell some terms apart.
    ModelError
        If the family, power, covariance or a factor is unknown or invalid, or a term is given twice or is fixed.

    Examples
    --------
    The base is 100, plus 50 in town and 20 for a van. Young drivers pay double.

    >>> import pandas as pd
    >>> import tariff_models as tm
    >>> rows = pd.DataFrame({
    ...     "zone": ["country", "town"] * 4,
    ...     "body": ["car", "car", "van", "van"] * 2,
    ...     "age": ["old"] * 4 + ["young"] * 4,
    ...     "exposure": 1,
    ...     "claim_amount": [100, 150, 120, 170, 200, 300, 240, 340],
    ... })
    >>> cells = tm.Cells.from_frame(rows, ["zone", "body", "age"], "pure_premium")
    >>> fit = tm.fit_grm(cells, "gamma", base=["zone", "body"])
    >>> estimates = fit.parameters.set_index("level")["estimate"]
    >>> estimates[["town", "van", "young"]].round(2).tolist()
    [50.0, 20.0, 2.0]
    """
    if multipliers is None:
        base = base or []
        multipliers = unused_factors(cells, base)
    elif base is None:
        base = unused_factors(cells, multipliers)
    maximum = maximum_likelihood(Structure(cells, base, multipliers), Distribution(family, power))
    return fit_from_maximum(maximum, covariance, likelihood_ratios)


def unused_factors(cells: Cells, terms: Sequence[Term]) -> list[Term]:
    """Return the factors without a fixed scale that stand among the terms neither by name nor by value."""
    used = {name for term in terms if not isinstance(term, Indicator) for name in factors_of(term)}
    return [f.name for f in cells.factors if f.fixed is None and f.name not in used]


def fit_from_maximum(maximum: Maximum, covariance: Covariance, likelihood_ratios: bool) -> Fit:
    """Make a `Fit` of a maximum, with its tariff, parameters, statistics and tests."""
    if covariance not in get_args(Covariance):
        raise ModelError(f"There is no covariance {covariance!r}. {suggestion(covariance, get_args(Covariance))}")
    structure, solution, family = maximum.structure, maximum.solution, maximum.family
    y, w, f = structure.cells.observed, structure.cells.weight, solution.mean.rate
    statistics = {
        "family": family.name,
        "power": maximum.power,
        "base": labels(structure.base),
        "multipliers": labels(structure.multipliers),
        "likelihood": maximum.likelihood_kind,
        "log_likelihood": maximum.log_likelihood,
        "dispersion": maximum.dispersion,
        "bic": maximum.bic,
        "scaled_deviance": maximum.scaled_deviance,
        "parameters": maximum.parameters,
        "degrees_of_freedom": len(y) - structure.width,
        "iterations": solution.iterations,
        "interval_method": f"Wald, {covariance.replace('_', ' ')}",
    }
    tables = {}
    parameters = _parameter_table(maximum, linear.Covariance.unknown(structure.width + len(solution.extra)))
    if maximum.converged:
        matrices = inference.covariances(maximum)
        by_covariance = {
            kind: _parameter_table(maximum, linear.Covariance.of(matrix)) for kind, matrix in matrices.items()
        }
        errors = {f"std_error_{kind}": table["std_error"] for kind, table in by_covariance.items()}
        parameters = by_covariance[covariance].assign(**errors)
        tables["tests"] = inference.wald_tests(maximum, matrices[covariance])
        if likelihood_ratios:
            tables["tests"] = tables["tests"].merge(inference.likelihood_ratio_tests(maximum), how="left", on="term")
        statistics["empirical_variance_power"] = inference.empirical_variance_power(y, w, f)
        if not isinstance(family, JointFamily):
            statistics["pearson_dispersion"] = pearson_dispersion(y, w, f, family.power, structure.width)
    power = maximum.power if np.isfinite(maximum.power) else None
    refit = partial(fit_grm, family=family.name, base=structure.base, multipliers=structure.multipliers, power=power)
    return Fit(
        method="grm",
        cells=structure.all_cells,
        tariff=tariff_of(structure, solution.mean.coefficients),
        parameters=parameters,
        refit=refit,
        status=solution.status,
        statistics=statistics,
        tables=tables,
        notes=tuple(_notes(maximum)),
    )


def _parameter_table(maximum: Maximum, covariance: linear.Covariance) -> pd.DataFrame:
    """Tabulate the coefficients and, for a joint family, the dispersion and any estimated power."""
    width, extra = maximum.structure.width, maximum.solution.extra
    quantile = inference.interval_quantile(maximum) if maximum.converged else Z_95
    table = parameters_of(maximum.structure, maximum.solution.mean.coefficients, covariance, quantile)
    if not (maximum.converged and isinstance(maximum.family, JointFamily)):
        return table
    errors = np.sqrt(np.abs(covariance.variances[width:]))
    # The dispersion is fitted on a scale without limits, from which its interval and error are brought back.
    to_dispersion, estimate = maximum.family.dispersion, extra[:1]
    slope = (to_dispersion(estimate + 1e-6) - to_dispersion(estimate - 1e-6)) / 2e-6
    dispersion = {
        "kind": "dispersion",
        "estimate": to_dispersion(estimate),
        "std_error": slope * errors[0],
        "lower": to_dispersion(estimate - Z_95 * errors[0]),
        "upper": to_dispersion(estimate + Z_95 * errors[0]),
    }
    power = {"kind": "power", **interval(extra[1:], errors[1:], logs=False)}
    return pd.concat([table, parameter_table([dispersion, power])], ignore_index=True)


def _notes(maximum: Maximum) -> list[str]:
    structure = maximum.structure
    notes = list(structure.notes)
    if maximum.solution.reason:
        notes.append(maximum.solution.reason)
    if maximum.converged:
        notes += overdispersion_notes(inference.poisson_overdispersion(maximum))
    if left_out := unused_factors(structure.all_cells, (*structure.base, *structure.multipliers)):
        notes.append(f"The model has no term of its own for {listed(left_out)}.")
    if maximum.likelihood_kind == "none":
        notes.append("Some cells have no claims, so gamma is fitted by its estimating equations, without a likelihood.")
    elif maximum.converged and np.isnan(maximum.log_likelihood):
        notes.append("The rates fit every cell exactly, so no dispersion, likelihood or test is available.")
    elif maximum.family.name == "modified_poisson" and not structure.all_cells.observed.all():
        notes.append(
            "Cells without claims make this family's dispersion too small, and its likelihood-ratio tests too "
            "eager. The intervals and Wald tests use Pearson's dispersion instead."
        )
    return notes
