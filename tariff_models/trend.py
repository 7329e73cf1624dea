"""How a rate moves over the years, net of the change in mix.

The year is fitted beside the other factors, and a line is put through its log relativities, weighted by
their covariance.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from tariff_models.arrays import ratio
from tariff_models.cells import Cells
from tariff_models.dispersion import Dispersion, overdispersion
from tariff_models.errors import NotApplicableError, NotConvergedError
from tariff_models.estimation.linear import inverse
from tariff_models.estimation.quasi import QuasiLikelihood
from tariff_models.estimation.results import Z_95, student, term_spans
from tariff_models.estimation.solver import maximise
from tariff_models.estimation.structure import Mean, Structure, multiplicative_structure, poisson_covariance
from tariff_models.targets import VARIANCE_POWER


@dataclass(frozen=True, eq=False)
class Trend:
    """`slope` is the yearly change of the log rate, within `margin` with 95% confidence. `raw` has the mix in it.

    `years` has each year's `raw` rate and its `index` with an interval, against the mean of the years.
    """

    slope: float
    margin: float
    raw: float
    years: pd.DataFrame

    @property
    def rate(self) -> float:
        return float(np.expm1(self.slope))

    @property
    def interval(self) -> tuple[float, float]:
        return float(np.expm1(self.slope - self.margin)), float(np.expm1(self.slope + self.margin))


def trend(cells: Cells, year: str = "year") -> Trend:
    """`year` is a factor of the cells. Where the years scatter more than their claims explain, the interval widens."""
    structure = multiplicative_structure(cells)
    solution = maximise(structure, QuasiLikelihood(VARIANCE_POWER[cells.target]))
    if solution.status != "converged":
        raise NotConvergedError(f"The fit of the years did not converge. {solution.reason}")
    weight, claims = cells.level_weights[year], cells.level_claims[year]
    if year in structure.claim_free or (seen := weight > 0).sum() < 2:
        raise NotApplicableError("A trend needs two years or more, each with claims.")
    covariance, scale = _covariance(structure, solution.mean)
    part, span = next((part, span) for _, part, span in term_spans(structure) if part.term == year)
    encoding = (part.encoding @ np.eye(part.width))[seen]
    times, logs = np.array(cells.factor(year).levels, dtype=float)[seen], solution.mean.coefficients[span]
    # Each coefficient is a year against the base year.
    precision, steps = inverse(covariance[span, span]), encoding.T @ (times - times[~encoding.any(axis=1)][0])
    variance = 1 / (steps @ precision @ steps)
    slope = variance * steps @ precision @ logs
    margin = student(scale.freedom) * np.sqrt(variance)
    if freedom := len(times) - 2:
        misfit = (logs - slope * steps) @ precision @ (logs - slope * steps) / freedom
        # Up to a misfit of 1, the claims explain it. Beyond, the years' own few points must, ever more alone.
        excess = max(misfit - 1, 0)
        margin = np.sqrt(margin**2 + student(freedom + 1) ** 2 * variance * excess)

    centred = encoding - weight[seen] @ encoding / weight[seen].sum()
    index, error = centred @ logs, np.sqrt(np.einsum("ij,jk,ik->i", centred, covariance[span, span], centred))
    raw = ratio(claims, weight)[seen]
    years = {"year": times.astype(int), "raw": raw, "index": np.exp(index)}
    years |= {"lower": np.exp(index - Z_95 * error), "upper": np.exp(index + Z_95 * error)}
    plain = np.polyfit(times - times.mean(), np.log(raw), 1, w=np.sqrt(weight[seen]))[0]
    return Trend(float(slope), float(margin), float(np.expm1(plain)), pd.DataFrame(years))


def _covariance(structure: Structure, mean: Mean) -> tuple[np.ndarray, Dispersion]:
    cells, power = structure.cells, VARIANCE_POWER[structure.cells.target]
    if cells.target == "frequency":
        scale = overdispersion(cells, mean.rate, structure.width)
        return scale.value * poisson_covariance(structure, mean), scale
    if (freedom := cells.rows.sum() - structure.width) < 1:
        raise NotApplicableError("There are too few cells with claims to show how much they vary.")
    pearson = (cells.squares_about(mean.rate) / mean.rate**power * cells.rows / cells.weight).sum() / freedom
    information = structure.information(mean, cells.weight * mean.rate ** (2 - power))
    return pearson * inverse(information), Dispersion(float(pearson), float(freedom))
