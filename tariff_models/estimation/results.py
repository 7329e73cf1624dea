"""From coefficients to a tariff and a table of parameters."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from tariff_models.arrays import Floats
from tariff_models.estimation.design import Columns, estimated_levels, indicator_grid, spans
from tariff_models.estimation.linear import Covariance
from tariff_models.estimation.structure import Structure
from tariff_models.tariff import Kind, RateTable, Tariff, fixed_tables
from tariff_models.terms import Indicator, Value, factors_of

Z_95 = 1.959963984540054
AVERAGE_COLUMNS = ("average_effect", "average_lower", "average_upper")


class TermSpan(NamedTuple):
    """A term's part of the tariff, its columns, and its place among the coefficients."""

    kind: Kind
    columns: Columns
    span: slice


def student_quantile(freedom: float) -> float:
    """Return Student's quantile for a 95% interval; the normal one where the dispersion is as good as known."""
    return float(stdtrit(freedom, 0.975)) if 0 < freedom < 1e9 else Z_95


def _class_values(structure: Structure, part: Columns, coefficients: Floats) -> Floats:
    """Return a term's value in each of its classes. A level without cells gets the mean of the others."""
    values: Floats = part.encoding @ coefficients
    if isinstance(part.term, str):
        weight = structure.cells.level_weights[part.term]
        values[weight == 0] = np.average(values, weights=weight)
    return values


def tariff_of(structure: Structure, coefficients: Floats) -> Tariff:
    """Turn coefficients into a rate table for each term, beside those of the fixed scales."""
    tables = []
    for kind, part, span in term_spans(structure):
        values = _class_values(structure, part, coefficients[span])
        if kind == "multiplier":
            with np.errstate(over="ignore"):
                values = np.exp(values)
        if part.term is None:
            tables.append(RateTable.constant("base", values[0]))
            continue
        if isinstance(part.term, Indicator):
            values = values[indicator_grid(structure.cells, part.term).astype(int)]
        elif isinstance(part.term, str) and part.term in structure.claim_free:
            values[structure.claim_free[part.term]] = 0.0
        tables.append(RateTable(kind, factors_of(part.term), values))
    return Tariff(structure.cells.factors, (*tables, *fixed_tables(structure.cells.factors)))


def parameters_of(
    structure: Structure, coefficients: Floats, covariance: Covariance, quantile: float = Z_95
) -> pd.DataFrame:
    """Tabulate the estimates and intervals, with a row for the base rate and for each level or term.

    A multiplier's interval is symmetric in its log, whose standard error is `log_std_error`; `std_error` is
    that of the estimate itself.
    """
    cells = structure.cells
    errors = np.sqrt(np.where(covariance.variances >= 0, covariance.variances, np.nan))
    groups: list[dict[str, Any]] = []
    for kind, part, span in term_spans(structure):
        term = part.term
        estimate, error = coefficients[span], errors[span]
        labels: dict[str, Any] = {"kind": "base" if term is None else kind}
        if isinstance(term, str):
            factor = cells.factor(term)
            estimate = _class_values(structure, part, estimate)
            error = np.full(part.classes, np.nan)
            error[estimated_levels(cells, term)] = errors[span]
            error[factor.code(factor.base)] = 0.0
            if term in structure.claim_free:
                estimate[structure.claim_free[term]] = -np.inf
            labels |= {"term": term, "factor": term, "level": factor.levels}
            in_other_terms = any(term in factors_of(p.term) for p in structure.parts if p.term and p is not part)
            if kind == "multiplier" and not in_other_terms:
                weight = structure.all_cells.level_weights[term] * np.isfinite(estimate)
                shares = weight / weight.sum()
                mean_gradient = np.zeros(len(covariance.variances))
                mean_gradient[span] = part.encoding.T @ shares
                with_mean = covariance.times(mean_gradient)
                variance = error**2 - 2 * (part.encoding @ with_mean[span]) + mean_gradient @ with_mean
                labels |= average_interval(estimate - mean_gradient[span] @ coefficients[span], variance, quantile)
        elif term is not None:
            labels |= {"term": str(term), "factor": term.factor if isinstance(term, Value) else None}
        groups.append(labels | interval(estimate, error, logs=kind == "multiplier", quantile=quantile))
    for f in cells.factors:
        if f.fixed is not None:
            labels = {"kind": "fixed", "term": f.name, "factor": f.name, "level": f.levels}
            groups.append(labels | {"estimate": f.fixed_scale()})
    return parameter_table(groups)


def interval(estimate: Floats, error: Floats, logs: bool, quantile: Floats | float = Z_95) -> dict[str, Floats]:
    """Return the columns of 95% Wald intervals; `logs` says that the arguments are on the log scale."""
    lower, upper = estimate - quantile * error, estimate + quantile * error
    if not logs:
        return {"estimate": estimate, "std_error": error, "lower": lower, "upper": upper}
    with np.errstate(over="ignore", invalid="ignore"):
        return {
            "estimate": np.exp(estimate),
            "std_error": np.exp(estimate) * error,
            "lower": np.exp(lower),
            "upper": np.exp(upper),
            "log_std_error": error,
        }


def average_interval(logs: Floats, variances: Floats, quantile: float) -> dict[str, Floats]:
    """Return the columns of average effects and their 95% intervals, from their logs and the variances of those."""
    reach = quantile * np.sqrt(np.maximum(variances, 0))
    with np.errstate(over="ignore", invalid="ignore"):
        return dict(zip(AVERAGE_COLUMNS, np.exp([logs, logs - reach, logs + reach]), strict=True))


def parameter_table(groups: list[dict[str, Any]]) -> pd.DataFrame:
    """Stack groups of rows, each with an array of `estimate` and whichever other columns it has."""
    sizes = [len(group["estimate"]) for group in groups]

    def stacked(name: str, dtype: type) -> Any:
        values: list[Any] = [np.array(group.get(name), dtype=dtype) for group in groups]
        return np.concatenate([np.broadcast_to(v, size) for v, size in zip(values, sizes, strict=True)])

    texts = {name: pd.array(stacked(name, object), dtype="str") for name in ("kind", "term", "factor", "level")}
    numbers = ("estimate", "std_error", "lower", "upper", "log_std_error", *AVERAGE_COLUMNS)
    return pd.DataFrame(texts | {name: stacked(name, float) for name in numbers})


def term_spans(structure: Structure) -> Iterator[TermSpan]:
    """Go through the terms in the order of their coefficients: those of the base, and then the multipliers."""
    places = spans(part.width for part in structure.parts)
    for i, (part, span) in enumerate(zip(structure.parts, places, strict=True)):
        yield TermSpan("base" if i < len(structure.x.parts) else "multiplier", part, span)
