"""Fit one generalized rating model: f = (X alpha) * exp(Z beta) * fixed scale."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import get_args

import numpy as np
import pandas as pd

from tariff_models.arrays import Floats
from tariff_models.cells import Cells
from tariff_models.dispersion import note_on
from tariff_models.errors import ModelError, listed, suggestion
from tariff_models.estimation.quasi import pearson_dispersion
from tariff_models.estimation.results import Z_95, interval, parameter_table, parameters_of, tariff_of
from tariff_models.estimation.structure import Structure
from tariff_models.fit import Fit
from tariff_models.grm import inference
from tariff_models.grm.families import JointFamily
from tariff_models.grm.inference import Covariance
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
    """The terms of `base` add up, and those of `multipliers` multiply their sum.

    A part that is left out takes the factors that the other does not use; with both left out, the tariff is
    multiplicative. `tables["tests"]` has a Wald test of each term, and with `likelihood_ratios` also the
    test that refits without it.
    """
    if multipliers is None:
        base = base or []
        multipliers = unused_factors(cells, base)
    elif base is None:
        base = unused_factors(cells, multipliers)
    found = maximum_likelihood(Structure(cells, base, multipliers), Distribution(family, power))
    return described(found, covariance, likelihood_ratios)


def unused_factors(cells: Cells, terms: Sequence[Term]) -> list[Term]:
    """The factors that stand among the terms neither by name nor by value."""
    used = {name for term in terms if not isinstance(term, Indicator) for name in factors_of(term)}
    return [f.name for f in cells.factors if f.fixed is None and f.name not in used]


def described(found: Maximum, covariance: Covariance, likelihood_ratios: bool) -> Fit:
    """A maximum with its parameters, statistics and tests."""
    if covariance not in get_args(Covariance):
        raise ModelError(f"There is no covariance {covariance!r}. {suggestion(covariance, get_args(Covariance))}")
    structure, solution, family = found.structure, found.solution, found.family
    y, w, f = structure.cells.observed, structure.cells.weight, solution.mean.rate
    statistics = {
        "family": family.name,
        "power": found.power,
        "base": labels(structure.base),
        "multipliers": labels(structure.multipliers),
        "likelihood": found.kind,
        "log_likelihood": found.log_likelihood,
        "dispersion": found.dispersion,
        "bic": found.bic,
        "scaled_deviance": found.scaled_deviance,
        "parameters": found.parameters,
        "degrees_of_freedom": len(y) - structure.width,
        "iterations": solution.iterations,
        "interval_method": f"Wald, {covariance.replace('_', ' ')}",
    }
    tables = {}
    parameters = _parameters(found, np.full(structure.width + len(solution.extra), np.nan))
    if found.converged:
        matrices = inference.covariances(found)
        by_kind = {kind: _parameters(found, matrix.diagonal()) for kind, matrix in matrices.items()}
        errors = {f"std_error_{kind}": table["std_error"] for kind, table in by_kind.items()}
        parameters = by_kind[covariance].assign(**errors)
        tables["tests"] = inference.wald_tests(found, matrices[covariance])
        if likelihood_ratios:
            tables["tests"] = tables["tests"].merge(inference.likelihood_ratio_tests(found), "left", "term")
        statistics["empirical_variance_power"] = inference.empirical_variance_power(y, w, f)
        if not isinstance(family, JointFamily):
            statistics["pearson_dispersion"] = pearson_dispersion(y, w, f, family.power, structure.width)
    power = found.power if np.isfinite(found.power) else None
    refit = partial(fit_grm, family=family.name, base=structure.base, multipliers=structure.multipliers, power=power)
    tariff = tariff_of(structure, solution.mean.coefficients)
    fit = Fit("grm", structure.all_cells, tariff, parameters, refit, solution.status, statistics, tables)
    return replace(fit, notes=tuple(_notes(found)))


def _parameters(found: Maximum, variances: Floats) -> pd.DataFrame:
    width, extra = found.structure.width, found.solution.extra
    quantile = inference.quantile_of(found) if found.converged else Z_95
    table = parameters_of(found.structure, found.solution.mean.coefficients, variances[:width], quantile)
    if not (found.converged and isinstance(found.family, JointFamily)):
        return table
    error, to_v = np.sqrt(np.abs(variances[width:])), found.family.dispersion
    slope = (to_v(extra[:1] + 1e-6) - to_v(extra[:1] - 1e-6)) / 2e-6
    ends = {"lower": to_v(extra[:1] - Z_95 * error[0]), "upper": to_v(extra[:1] + Z_95 * error[0])}
    rows = [
        {"kind": "dispersion", "estimate": to_v(extra[:1]), "std_error": slope * error[0], **ends},
        {"kind": "power", **interval(extra[1:], error[1:], logs=False)},
    ]
    return pd.concat([table, parameter_table(rows)], ignore_index=True)


def _notes(found: Maximum) -> list[str]:
    structure = found.structure
    notes = [*structure.notes, *filter(None, [found.solution.reason])]
    if found.converged:
        notes += note_on(inference.beyond_poisson(found))
    if left_out := unused_factors(structure.all_cells, (*structure.base, *structure.multipliers)):
        notes.append(f"The model has no term of its own for {listed(left_out)}.")
    if found.kind == "none":
        notes.append("Some cells have no claims, so gamma is fitted by its estimating equations, without a likelihood.")
    elif found.converged and np.isnan(found.log_likelihood):
        notes.append("The rates fit every cell exactly, so no dispersion, likelihood or test is available.")
    elif found.family.name == "modified_poisson" and not structure.all_cells.observed.all():
        notes.append(
            "Cells without claims make this family's dispersion too small, and its likelihood-ratio tests too "
            "eager. The intervals and Wald tests use Pearson's dispersion instead."
        )
    return notes
