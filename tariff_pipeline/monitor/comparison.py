"""One tariff's new claims against those that it expects, by period and by level."""

from dataclasses import dataclass, replace
from datetime import date

import numpy as np
import pandas as pd

from tariff_models.arrays import Codes, Floats, totals
from tariff_models.dates import as_time
from tariff_models.factors import Factor, natural_order, positions
from tariff_models.monitoring import Departure, Outcomes, Ratios, departures, ratios
from tariff_models.tariff import Tariff
from tariff_models.unseen import average_rates
from tariff_pipeline.monitor.basis import AMOUNT, ASSUMED_YEARS, COUNT, Basis
from tariff_pipeline.published.tariff import PublishedTariff

# The share of the claims that is still to come is known to about this part of itself.
ERROR_OF_DEVELOPMENT = 0.15
# Where it is not known at all, this much of the last three months' claims may be missing.
USUAL_LATE_SHARE = 0.1


@dataclass(frozen=True)
class Measure:
    """Counts or capped amounts. `shared_variance` is the relative variance of trend and development, by period."""

    outcomes: Outcomes
    unit: float
    known_shares: Floats
    shared_variance: Floats
    fitted_on: pd.DataFrame  # What the tariff was fitted to: the factors' levels, and a column `claims`.


class Comparison:
    """`cells` have a column for each factor, `period`, `exposure`, the claims and their `squares`."""

    def __init__(
        self,
        published: PublishedTariff,
        basis: Basis,
        cells: pd.DataFrame,
        periods: list[tuple[date, date]],
        known_shares: dict[str, list[float]] | None,
    ) -> None:
        self.cells, self.periods = cells, periods
        self.old_levels, self.old_exposure = published.portfolio()
        self.tariff = published.tariff
        # A developed tariff's claims come late, so without their pattern a fall says nothing.
        self.trusts_a_fall = bool(known_shares) or not published.manifest.get("cost_level", {}).get("developed")
        self.factors = [_with_new_levels(factor, cells[factor.name]) for factor in self.tariff.factors]
        self.codes = {f.name: _codes(f, cells[f.name]) for f in self.factors}
        self.period: Codes = cells["period_number"].to_numpy(np.intp)
        self.measures = {
            name: self._measure(name, basis, known_shares) for name in (COUNT, AMOUNT) if name in basis.rates
        }

    def total(self, name: str) -> Ratios:
        measure = self.measures[name]
        outcomes = measure.outcomes.by(np.zeros(len(self.cells), np.intp), 1)
        weights = totals(self.period, measure.outcomes.expected, len(self.periods))
        variance = float(np.average(np.sqrt(measure.shared_variance), weights=weights.clip(1e-300))) ** 2
        return ratios(outcomes, measure.fitted_on["claims"].sum(), measure.unit, variance)

    def by_period(self, name: str) -> Ratios:
        measure = self.measures[name]
        outcomes = measure.outcomes.by(self.period, len(self.periods))
        return ratios(outcomes, measure.fitted_on["claims"].sum(), measure.unit, measure.shared_variance)

    def by_level(self, name: str, factor: Factor) -> Ratios:
        measure = self.measures[name]
        outcomes = measure.outcomes.by(self.codes[factor.name], len(factor.levels))
        return ratios(outcomes, self._fitted_on(measure, factor), measure.unit)

    def departures(self, name: str, false_alarms: float) -> list[Departure]:
        measure = self.measures[name]
        fitted_on = {factor.name: self._fitted_on(measure, factor) for factor in self.factors}
        return departures(measure.outcomes, self.factors, self.codes, fitted_on, measure.unit, false_alarms)

    def mix(self, factor: Factor) -> pd.DataFrame:
        """Each level's exposure, and its share now and in the last year of the tariff's experience."""
        size = len(factor.levels)
        exposure = totals(self.codes[factor.name], self.cells["exposure"].to_numpy(), size)
        before = totals(_codes(factor, self.old_levels[factor.name]), self.old_exposure, size)
        columns = {"exposure": exposure, "share": exposure / exposure.sum(), "share_before": before / before.sum()}
        is_new = ~np.isin(factor.levels, self.tariff.factor(factor.name).levels)
        return pd.DataFrame({"factor": factor.name, "level": factor.levels, **columns, "is_new": is_new})

    def _measure(self, name: str, basis: Basis, known_shares: dict[str, list[float]] | None) -> Measure:
        times = np.array([(as_time(start) + as_time(stop)) / 2 for start, stop in self.periods])
        known = np.array(known_shares[name]) / basis.tails.get(name, 1.0) if known_shares else np.ones(len(times))
        is_recent = as_time(self.periods[-1][1]) - times < 0.25
        error = ERROR_OF_DEVELOPMENT * np.abs(1 - known) if known_shares else USUAL_LATE_SHARE * is_recent
        variance = error**2 + [basis.variance_of_trend(name, time) for time in times]
        level = np.array([basis.cost_level(name, time) for time in times])

        ultimate = self.cells["exposure"].to_numpy() * self._rates(basis.rates[name], basis) * level[self.period]
        actual = self.cells[name].to_numpy()
        squares = self.cells["squares"].to_numpy() if name == AMOUNT else actual
        unit = basis.dispersion * (squares.sum() / np.abs(actual).sum() if actual.any() else _usual_size(name, basis))
        if basis.experience is None:
            years = as_time(self.periods[-1][1]) - as_time(self.periods[0][0])
            fitted_on = self.cells.assign(claims=ultimate * ASSUMED_YEARS / years)
        else:
            fitted_on = basis.experience.assign(claims=basis.experience[name])
        return Measure(Outcomes(actual, ultimate * known[self.period], squares), unit, known, variance, fitted_on)

    def _rates(self, tariff: Tariff, basis: Basis) -> Floats:
        """Each cell's rate; the average, where the tariff lacks one of its levels."""
        portfolio, weight = self.old_levels, self.old_exposure
        if basis.experience is not None:
            portfolio, weight = basis.experience, basis.experience["exposure"].to_numpy().clip(0)
        return average_rates(tariff, tariff.codes_of(self.cells), tariff.codes_of(portfolio), weight)

    @staticmethod
    def _fitted_on(measure: Measure, factor: Factor) -> Floats:
        by_level = measure.fitted_on.groupby(factor.name, observed=True)["claims"].sum()
        return by_level.reindex(factor.levels, fill_value=0.0).to_numpy(float)


def _usual_size(name: str, basis: Basis) -> float:
    """What one claim adds to a measure, while there is no new claim to show it. It is infinite if unknown."""
    if name == COUNT:
        return 1.0
    if basis.experience is None or COUNT not in basis.experience:
        return np.inf
    return float(basis.experience[AMOUNT].sum() / basis.experience[COUNT].sum())


def _with_new_levels(factor: Factor, column: "pd.Series[str]") -> Factor:
    return replace(factor, levels=(*factor.levels, *natural_order(set(column.unique()) - set(factor.levels))))


def _codes(factor: Factor, column: "pd.Series[str]") -> Codes:
    categorical = column.astype("category").cat
    return np.asarray(positions(categorical.categories, factor.levels)[categorical.codes])
