"""pure premium = frequency * severity, each fitted by a method of its own."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from tariff_models import algebra
from tariff_models.arrays import Floats, ratio
from tariff_models.cells import Cells
from tariff_models.errors import ModelError
from tariff_models.estimation.results import interval, parameter_table
from tariff_models.factors import Factor
from tariff_models.fit import Fit

Method = Callable[[Cells], Fit]


def frequency_severity(cells: Cells, frequency: Method, severity: Method) -> Fit:
    """Fit the claim counts of pure premium cells by one method, and their claim sizes by another."""
    if cells.target != "pure_premium" or cells.counts is None:
        raise ModelError("Frequency times severity needs cells of the pure premium, from a table with claim counts.")
    counts = replace(cells, target="frequency", observed=cells.counts / cells.weight, counts=None, scatter=None)
    sizes = replace(counts, target="severity", weight=cells.counts, observed=ratio(cells.claims, cells.counts))
    sizes = without_fixed_scales(replace(sizes, offset=None).where(cells.counts > 0))
    return product_of(cells, frequency(counts), severity(sizes))


def without_fixed_scales(cells: Cells) -> Cells:
    """In a product, the frequency carries the fixed scales; they must not apply twice."""
    ones = [replace(f, fixed=f.fixed and dict.fromkeys(f.levels, 1.0)) for f in cells.factors]
    return replace(cells, factors=tuple(ones))


def product_of(cells: Cells, frequency: Fit, severity: Fit) -> Fit:
    """The two estimates are taken as independent, so the variances of their logs add up."""
    tariff = algebra.frequency_times_severity(frequency.require_converged().tariff, severity.require_converged().tariff)
    rows: list[dict[str, Any]] = [{"kind": "base", "estimate": [algebra.base_rate(tariff)]}]
    for factor in tariff.factors:
        error, reach = np.sqrt(sum(_log_errors(fit, factor) ** 2 for fit in (frequency, severity)))
        with np.errstate(divide="ignore", invalid="ignore"):
            logs = np.log(algebra.relativities(tariff, factor.name))
        place = {"kind": "multiplier", "term": factor.name, "factor": factor.name, "level": factor.levels}
        rows.append(place | interval(logs, error, True, ratio(reach, error, 0.0)))
    notes = [
        f"{len(lacking)} levels of {f.name!r} have no claims, and take the base level's severity."
        for f in severity.tariff.factors
        if (lacking := set(tariff.factor(f.name).levels) - set(f.levels))
    ]
    return Fit(
        "frequency_severity",
        cells.over(tariff.factors),
        tariff,
        parameter_table(rows),
        partial(frequency_severity, frequency=_refit(frequency), severity=_refit(severity)),
        statistics={
            "parameters": sum(fit.statistics.get("parameters", np.nan) for fit in (frequency, severity)),
            "interval_method": "from the two models",
        },
        notes=tuple(notes),
        parts=(frequency, severity),
        sparse=frequency.sparse or severity.sparse,
    )


def _log_errors(fit: Fit, factor: Factor) -> Floats:
    """The standard errors of the log relativities, and the half-widths of their intervals.

    Zero where the fit has no term in the factor; NaN where its interval is not that of the relativity.
    """
    if not any(factor.name in table.factors for table in fit.tariff.tables):
        return np.zeros((2, len(factor.levels)))
    own = fit.parameters[(fit.parameters["term"] == factor.name) & (fit.parameters["kind"] == "multiplier")]
    own = own.set_index("level").reindex(factor.levels)
    with np.errstate(divide="ignore", invalid="ignore"):
        errors = np.array([own["log_std_error"], np.log(own["upper"] / own["estimate"])], dtype=float)
    return errors if fit.tariff.factor(factor.name).base == factor.base else errors * np.nan


def _refit(part: Fit) -> Method:
    """A part may have fewer factors than the product."""
    return lambda cells: part.refit(cells.merged(part.tariff.names))
