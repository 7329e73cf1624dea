"""pure premium = frequency * severity, each fitted by its own method."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from tariff_models import algebra
from tariff_models.arrays import Floats, ratio
from tariff_models.average_effects import average_effects, level_shares
from tariff_models.cells import Cells
from tariff_models.errors import ModelError
from tariff_models.estimation.results import average_interval, interval, parameter_table
from tariff_models.factors import Factor
from tariff_models.fit import Fit
from tariff_models.tariff import Tariff

Method = Callable[[Cells], Fit]


def frequency_severity(cells: Cells, frequency: Method, severity: Method) -> Fit:
    """Fit the pure premium as a model of claim frequency times a model of claim size.

    Parameters
    ----------
    cells : Cells
        Cells of the target "pure_premium", from a table that also has claim counts.
    frequency, severity : callable
        The two methods. Each takes `Cells` and returns a `Fit`, as `marginal_totals` and `gam` do. With
        ``functools.partial(gam, prior=manual)`` for both, the two share the manual between them.

    Returns
    -------
    Fit
        The product, with the two fits as its `parts`. Its intervals take them as independent.

    Raises
    ------
    ModelError
        If the cells are of another target or have no claim counts, or if a method refuses them.
    NotConvergedError
        If either fit does not converge.

    Examples
    --------
    Zone B has twice the frequency of A, and claims that are 1.5 times as large.

    >>> import pandas as pd
    >>> import tariff_models as tm
    >>> rows = pd.DataFrame({"zone": ["A", "B"], "exposure": [200, 100], "claim_count": [20, 20]})
    >>> cells = tm.Cells.from_frame(rows.assign(claim_amount=[20_000, 30_000]), ["zone"])
    >>> fit = tm.frequency_severity(cells, tm.marginal_totals, tm.marginal_totals)
    >>> [tm.relativities(model.tariff, "zone").round(2).tolist() for model in (*fit.parts, fit)]
    [[1.0, 2.0], [1.0, 1.5], [1.0, 3.0]]
    """
    if cells.target != "pure_premium" or cells.counts is None:
        raise ModelError("Frequency times severity needs cells of the pure premium, from a table with claim counts.")
    counts = replace(cells, target="frequency", observed=cells.counts / cells.weight, counts=None, scatter=None)
    sizes = replace(counts, target="severity", weight=cells.counts, observed=ratio(cells.claims, cells.counts))
    sizes = without_fixed_scales(replace(sizes, offset=None).where(cells.counts > 0))
    of_counts, of_sizes = frequency(counts).require_converged(), severity(sizes)
    return product_of(cells, of_counts, of_sizes.given_frequency(of_counts) if of_sizes.given_frequency else of_sizes)


def without_fixed_scales(cells: Cells) -> Cells:
    """The cells with every fixed scale set to ones. In a product, the frequency carries those scales."""
    factors = [replace(f, fixed=dict.fromkeys(f.levels, 1.0)) if f.fixed else f for f in cells.factors]
    return replace(cells, factors=tuple(factors))


def times_severity(frequency: Tariff, severity: Fit) -> Tariff:
    """Multiply a tariff by a fitted severity. A level without claims takes the mean severity of all the claims."""
    return algebra.frequency_times_severity(frequency, severity.tariff, level_shares(severity.tariff, severity.cells))


def product_of(cells: Cells, frequency: Fit, severity: Fit) -> Fit:
    """Combine two fits into that of the pure premium.

    The two estimates are taken as independent, so the variances of their logs add up.
    """
    tariff = times_severity(frequency.require_converged().tariff, severity.require_converged())
    rows: list[dict[str, Any]] = [{"kind": "base", "estimate": [algebra.base_rate(tariff)]}]
    averages = average_effects(tariff, level_shares(tariff, cells))
    for factor in tariff.factors:
        std_error, half_width, average_half_width = np.hypot(
            _log_errors(frequency, factor), _log_errors(severity, factor)
        )
        with np.errstate(divide="ignore", invalid="ignore"):
            log_relativities = np.log(algebra.relativities(tariff, factor.name))
            average = average_interval(np.log(averages[factor.name]), average_half_width**2, quantile=1)
        labels = {"kind": "multiplier", "term": factor.name, "factor": factor.name, "level": factor.levels}
        quantile = ratio(half_width, std_error, otherwise=0.0)
        rows.append(labels | average | interval(log_relativities, std_error, logs=True, quantile=quantile))
    notes = []
    for factor in severity.tariff.factors:
        claim_free = set(tariff.factor(factor.name).levels) - set(factor.levels)
        if claim_free:
            notes.append(f"{len(claim_free)} levels of {factor.name!r} have no claims, and take the average severity.")
    return Fit(
        method="frequency_severity",
        cells=cells.over(tariff.factors),
        tariff=tariff,
        parameters=parameter_table(rows),
        refit=partial(frequency_severity, frequency=_refitter(frequency), severity=_refitter(severity)),
        statistics={
            "parameters": sum(fit.statistics.get("parameters", np.nan) for fit in (frequency, severity)),
            "interval_method": "from the two models",
        },
        notes=tuple(notes),
        parts=(frequency, severity),
        sparse=frequency.sparse or severity.sparse,
    )


def _log_errors(fit: Fit, factor: Factor) -> Floats:
    """Three rows, in logs: a factor's standard errors, and the half-widths of its two kinds of interval.

    They are zero if the fit has no term in the factor. The first two are NaN if the fit has another base level.
    """
    if not any(factor.name in table.factors for table in fit.tariff.tables):
        return np.zeros((3, len(factor.levels)))
    is_relativity = (fit.parameters["term"] == factor.name) & (fit.parameters["kind"] == "multiplier")
    by_level = fit.parameters[is_relativity].set_index("level").reindex(factor.levels)
    with np.errstate(divide="ignore", invalid="ignore"):
        reaches = [by_level["upper"] / by_level["estimate"], by_level["average_upper"] / by_level["average_effect"]]
        errors = np.array([by_level["log_std_error"], *np.log(reaches)], dtype=float)
    if fit.tariff.factor(factor.name).base != factor.base:
        errors[:2] = np.nan
    return errors


def _refitter(part: Fit) -> Method:
    """The method that refits one part of a product, which may have fewer factors than the product."""
    return lambda cells: part.refit(cells.merged(part.tariff.names))
