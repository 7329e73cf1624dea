"""How a rate moves over the years, net of the change in mix.

The year is fitted beside the other factors, and a line is put through its log relativities, weighted by
their covariance.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from tariff_models.arrays import Floats, ratio
from tariff_models.cells import Cells
from tariff_models.dispersion import Dispersion, overdispersion
from tariff_models.errors import NotApplicableError, NotConvergedError
from tariff_models.estimation.linear import inverse
from tariff_models.estimation.quasi import QuasiLikelihood
from tariff_models.estimation.results import Z_95, student_quantile, term_spans
from tariff_models.estimation.solver import maximise
from tariff_models.estimation.structure import Mean, Structure, multiplicative_structure, poisson_covariance
from tariff_models.targets import VARIANCE_POWER


@dataclass(frozen=True, eq=False)
class Trend:
    """A rate's yearly trend. `slope` is the yearly change of its log, within `margin` with 95% confidence.

    `raw` is the yearly change of the observed rate, as a share, which has the change in mix in it.
    `years` has each year's `raw` rate and its `index` with an interval, against the mean of the years.
    """

    slope: float
    margin: float
    raw: float
    years: pd.DataFrame

    @property
    def rate(self) -> float:
        """The yearly change, as a share."""
        return float(np.expm1(self.slope))

    @property
    def interval(self) -> tuple[float, float]:
        """The 95% interval of `rate`."""
        return float(np.expm1(self.slope - self.margin)), float(np.expm1(self.slope + self.margin))


def trend(cells: Cells, year: str = "year") -> Trend:
    """Estimate the trend of the cells' rate over the factor `year`, net of the other factors."""
    structure = multiplicative_structure(cells)
    solution = maximise(structure, QuasiLikelihood(VARIANCE_POWER[cells.target]))
    if solution.status != "converged":
        raise NotConvergedError(f"The fit of the years did not converge. {solution.reason}")
    has_weight = cells.level_weights[year] > 0
    if year in structure.claim_free or has_weight.sum() < 2:
        raise NotApplicableError("A trend needs two years or more, each with claims.")
    years = np.array(cells.factor(year).levels, dtype=float)[has_weight]
    weight = cells.level_weights[year][has_weight]
    raw_rates = ratio(cells.level_claims[year][has_weight], weight)

    # Each coefficient is the log relativity of a year against the base year. `encoding` has a row for each year.
    full_covariance, dispersion = _covariance(structure, solution.mean)
    columns, span = next((columns, span) for _, columns, span in term_spans(structure) if columns.term == year)
    encoding = (columns.encoding @ np.eye(columns.width))[has_weight]
    log_relativities = solution.mean.coefficients[span]
    covariance = full_covariance[span, span]
    base_year = years[~encoding.any(axis=1)][0]
    years_from_base = encoding.T @ (years - base_year)
    slope, margin = _fit_line(years_from_base, log_relativities, covariance, dispersion, freedom=len(years) - 2)

    against_mean = encoding - weight @ encoding / weight.sum()
    log_index = against_mean @ log_relativities
    std_error = np.sqrt(np.einsum("ij,jk,ik->i", against_mean, covariance, against_mean))
    table = {
        "year": years.astype(int),
        "raw": raw_rates,
        "index": np.exp(log_index),
        "lower": np.exp(log_index - Z_95 * std_error),
        "upper": np.exp(log_index + Z_95 * std_error),
    }
    raw_slope = np.polyfit(years - years.mean(), np.log(raw_rates), 1, w=np.sqrt(weight))[0]
    return Trend(slope=slope, margin=margin, raw=float(np.expm1(raw_slope)), years=pd.DataFrame(table))


def _fit_line(x: Floats, y: Floats, covariance: Floats, dispersion: Dispersion, freedom: int) -> tuple[float, float]:
    """Fit y = slope * x by generalised least squares. Returns the slope and its 95% margin.

    The margin widens where the years scatter about the line more than their claims explain. That scatter has
    `freedom` degrees of freedom.
    """
    precision = inverse(covariance)
    variance = 1 / (x @ precision @ x)
    slope = variance * x @ precision @ y
    margin = student_quantile(dispersion.freedom) * np.sqrt(variance)
    if freedom:
        residual = y - slope * x
        misfit = float(residual @ precision @ residual / freedom)
        # The claims explain a misfit of 1. The excess is known only from the few years, so it has their quantile.
        excess = max(misfit - 1, 0)
        margin = np.sqrt(margin**2 + student_quantile(freedom + 1) ** 2 * variance * excess)
    return float(slope), float(margin)


def _covariance(structure: Structure, mean: Mean) -> tuple[Floats, Dispersion]:
    """The covariance of all coefficients, and the dispersion that it has been scaled by."""
    cells = structure.cells
    if cells.target == "frequency":
        dispersion = overdispersion(cells, mean.rate, structure.width)
        return dispersion.value * poisson_covariance(structure, mean), dispersion
    freedom = cells.rows.sum() - structure.width
    if freedom < 1:
        raise NotApplicableError("There are too few cells with claims to show how much they vary.")
    power = VARIANCE_POWER[cells.target]
    pearson = (cells.squares_about(mean.rate) / mean.rate**power * cells.rows / cells.weight).sum() / freedom
    information = structure.information(mean, cells.weight * mean.rate ** (2 - power))
    return pearson * inverse(information), Dispersion(float(pearson), float(freedom))
