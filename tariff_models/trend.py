"""How a rate moves over the years, net of the change in mix.

The year is fitted beside the other factors, and a line is put through its log relativities, weighted by
their covariance.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from tariff_models.arrays import Floats, Mask, ratio
from tariff_models.cells import Cells
from tariff_models.dispersion import Dispersion, chance_dispersion, overdispersion
from tariff_models.errors import NotApplicableError, NotConvergedError
from tariff_models.estimation.linear import inverse
from tariff_models.estimation.quasi import QuasiLikelihood
from tariff_models.estimation.results import Z_95, student_quantile, term_spans
from tariff_models.estimation.solver import maximise
from tariff_models.estimation.structure import Mean, Structure, multiplicative_structure, poisson_covariance
from tariff_models.targets import VARIANCE_POWER

CLEAR_GAP = 3  # In standard errors.


class Line(NamedTuple):
    """The yearly change of a log rate, within `margin` with 95% confidence."""

    slope: float
    margin: float
    weights: Floats  # The slope is the sum of the years' log indices times these.


@dataclass(frozen=True, eq=False)
class Trend:
    """A rate by year for the same mix of business, and the line through it. Each array has a value for each year."""

    calendar_years: Floats
    times: Floats
    """The average date of each year's exposure, as a year with its fraction."""
    weight: Floats
    raw_rates: Floats
    """As observed, with the change in mix in them."""
    log_index: Floats
    """Net of the mix, against the mean of the years."""
    covariance: Floats
    dispersion: Dispersion
    green_years: int = 0
    """How many of the last years are left out of the line, because their claims are not all known."""

    @cached_property
    def line(self) -> Line:
        return self.line_through(np.arange(len(self.times)) < len(self.times) - self.green_years)

    @property
    def rate(self) -> float:
        """The yearly change, as a share."""
        return float(np.expm1(self.line.slope))

    @property
    def interval(self) -> tuple[float, float]:
        """The 95% interval of `rate`."""
        slope, margin, _ = self.line
        return float(np.expm1(slope - margin)), float(np.expm1(slope + margin))

    @property
    def raw(self) -> float:
        """The yearly change of the observed rate, as a share."""
        times = self.times - self.times.mean()
        return float(np.expm1(np.polyfit(times, np.log(self.raw_rates), 1, w=np.sqrt(self.weight))[0]))

    @property
    def years(self) -> pd.DataFrame:
        """Each year's `raw` rate, and its `index` with an interval."""
        margin = Z_95 * np.sqrt(self.covariance.diagonal())
        table = {
            "year": self.calendar_years.astype(int),
            "raw": self.raw_rates,
            "index": np.exp(self.log_index),
            "lower": np.exp(self.log_index - margin),
            "upper": np.exp(self.log_index + margin),
        }
        return pd.DataFrame(table)

    def with_errors(self, covariance: Floats) -> "Trend":
        """The same years with further errors in their logs, such as those of development."""
        return replace(self, covariance=self.covariance + covariance)

    def line_through(self, chosen: Mask) -> Line:
        """Fit the line to two or more of the years, by generalised least squares.

        The margin widens where the years scatter about the line more than their claims explain.
        """
        first, *later = np.eye(len(self.times))[chosen]
        from_first = np.array(later) - first
        x, y = from_first @ self.times, from_first @ self.log_index
        precision = inverse(from_first @ self.covariance @ from_first.T)
        variance = 1 / (x @ precision @ x)
        slope = variance * x @ precision @ y
        margin = student_quantile(self.dispersion.freedom) * np.sqrt(variance)
        if freedom := len(x) - 1:
            residual = y - slope * x
            misfit = float(residual @ precision @ residual / freedom)
            # The claims explain a misfit of 1. The excess is known only from the few years, so it has their quantile.
            excess = max(misfit - 1, 0)
            margin = np.sqrt(margin**2 + student_quantile(freedom + 1) ** 2 * variance * excess)
        return Line(float(slope), float(margin), weights=variance * x @ precision @ from_first)


def trend(cells: Cells, year: str = "year", times: Mapping[int, float] | None = None) -> Trend:
    """Estimate the trend of the cells' rate over the factor `year`, net of the other factors.

    `times` has the average date of each year's exposure, where that is not the middle of the year.
    """
    structure = multiplicative_structure(cells)
    solution = maximise(structure, QuasiLikelihood(VARIANCE_POWER[cells.target]))
    if solution.status != "converged":
        raise NotConvergedError(f"The fit of the years did not converge. {solution.reason}")
    has_weight = cells.level_weights[year] > 0
    if has_weight.sum() < 2:
        raise NotApplicableError("A trend needs two years or more, each with claims.")
    if year in structure.claim_free:
        raise NotApplicableError("One of the years has no claims.")
    years = np.array(cells.factor(year).levels, dtype=float)[has_weight]
    weight = cells.level_weights[year][has_weight]

    # Each coefficient is the log relativity of a year against the base year. `encoding` has a row for each year.
    covariance, dispersion = _covariance(structure, solution.mean, year)
    columns, span = next((columns, span) for _, columns, span in term_spans(structure) if columns.term == year)
    encoding = (columns.encoding @ np.eye(columns.width))[has_weight]
    against_mean = encoding - weight @ encoding / weight.sum()
    return Trend(
        calendar_years=years,
        times=np.array([times[int(calendar_year)] for calendar_year in years]) if times else years + 0.5,
        weight=weight,
        raw_rates=ratio(cells.level_claims[year][has_weight], weight),
        log_index=against_mean @ solution.mean.coefficients[span],
        covariance=against_mean @ covariance[span, span] @ against_mean.T,
        dispersion=dispersion,
    )


def credibility_of(line: Line, expected_slope: float, usual_gap: float) -> float:
    """The weight of an estimated slope against the expected one, from which slopes usually differ by `usual_gap`.

    A slope that is clearly further off shows that the expectation is wrong, and is pulled back less.
    """
    noise = (line.margin / Z_95) ** 2
    spread = max(usual_gap**2, (line.slope - expected_slope) ** 2 - CLEAR_GAP**2 * noise)
    return spread / (spread + noise)


def _covariance(structure: Structure, mean: Mean, year: str) -> tuple[Floats, Dispersion]:
    """The covariance of all coefficients, and the dispersion that it has been scaled by."""
    cells = structure.cells
    if cells.target == "frequency":
        # With the expected claims as their weight, the years of a cell differ only by chance.
        against_fit = replace(cells, weight=cells.weight * mean.rate, observed=cells.observed / mean.rate)
        over_years = against_fit.merged([name for name in cells.names if name != year])
        dispersion = chance_dispersion(overdispersion(cells, mean.rate, structure.width), over_years)
        return dispersion.value * poisson_covariance(structure, mean), dispersion
    freedom = cells.rows.sum() - structure.width
    if freedom < 1:
        raise NotApplicableError("There are too few cells with claims to show how much they vary.")
    power = VARIANCE_POWER[cells.target]
    pearson = (cells.squares_about(mean.rate) / mean.rate**power * cells.rows / cells.weight).sum() / freedom
    information = structure.information(mean, cells.weight * mean.rate ** (2 - power))
    return pearson * inverse(information), Dispersion(float(pearson), float(freedom))
