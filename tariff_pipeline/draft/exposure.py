"""Which column is the exposure, and in which unit. It is known by the claims growing with it."""

from typing import NamedTuple

import numpy as np

from tariff_models.arrays import Floats
from tariff_models.errors import listed
from tariff_pipeline.database import name as quoted
from tariff_pipeline.draft import names
from tariff_pipeline.draft.cover_dates import settle_cover_dates
from tariff_pipeline.draft.outline import Section, Setting
from tariff_pipeline.draft.sample import SampleColumn

CLOSE_LOG_LIKELIHOOD = 20  # Columns that are this close to the best fit the claims about as well.


class Unit(NamedTuple):
    """A unit of exposure: how many make a year, the most that one year of cover is written as, and a name for it."""

    per_year: float
    longest_year: float
    name_pattern: str


UNITS = {
    "days": Unit(365.25, 366, "day"),
    "months": Unit(12, 12, "month"),
    "weeks": Unit(52.18, 53, "week"),
    "hours": Unit(8766, 8784, "hour"),
    "percent": Unit(100, 100, "percent|pct"),
}


class Growth(NamedTuple):
    """Claims go as the column to the power `slope`. An exposure has a slope near 1, and often a little under."""

    slope: float
    standard_error: float
    log_likelihood: float  # Of claims in proportion to the column.

    @property
    def supports(self) -> bool:
        """Whether the claims clearly grow with the column, and not clearly faster than with an exposure."""
        return 0.2 < self.slope - 2 * self.standard_error < 1.3

    @property
    def refutes(self) -> bool:
        """Whether the claims clearly do not grow with the column."""
        return self.slope + 2 * self.standard_error < 0.2

    @property
    def is_proportional(self) -> bool:
        """Whether the slope is clearly near 1."""
        return abs(self.slope - 1) + 2 * self.standard_error < 0.15


class Candidates:
    """The columns that may be the exposure, by the evidence for them.

    The `sure` ones can be taken without asking, and the `possible` ones with a question.
    """

    def __init__(self, columns: list[SampleColumn], claims: Floats, *, rows_are_policies: bool) -> None:
        self.growth = growth = {
            column: _growth(column.filled, claims) for column in columns if _may_be_exposure(column)
        }
        self._named = named = [column for column in growth if column.is_called(names.EXPOSURE)]
        self._plainly_named = [column for column in named if column.is_called(names.PLAIN_EXPOSURE)]
        self._hinted = hinted = [
            column for column in growth if column.is_called(names.TIME_AT_RISK) and not growth[column].refutes
        ]
        if rows_are_policies:
            by_values = [column for column in growth if _unit_by_values(column)]
            like_years = [column for column in by_values if _unit_by_values(column) == "years"]
        else:
            by_values = [column for column in growth if column.distinct > 0.5 * len(claims)]
            like_years = []

        self.sure = [column for column in named if not growth[column].refutes]
        self.sure += [column for column in hinted + by_values if column not in named and growth[column].supports]
        if not self.sure:
            # Where the claims say little, a fitting name and values like shares of a year settle it together.
            self.sure = [
                column
                for column in self._plainly_named + hinted
                if not column.is_whole and np.median(column.filled) <= 1
            ]
        self.possible = named + hinted
        self.possible += [column for column in like_years if not growth[column].refutes]
        self.possible += [
            column for column in growth if growth[column].is_proportional and not column.is_called(names.INSURED)
        ]

    def best(self) -> SampleColumn:
        """Choose by a plain name, then a fit close to the best, then a fitting name, and then the fit itself."""
        columns = self.sure or self.possible
        best_fit = max(self.growth[column].log_likelihood for column in columns)

        def rank(column: SampleColumn) -> tuple[float, ...]:
            fit = self.growth[column].log_likelihood
            fits_closely = fit > best_fit - CLOSE_LOG_LIKELIHOOD
            return column in self._plainly_named, fits_closely, column in self._named, column in self._hinted, fit

        return max(columns, key=rank)


def settle_exposure(policies: Section, claims: Floats) -> Floats:
    """Settle the exposure as a column, as dates of cover or as a year for each row. Return each row's, in any unit."""
    rows_are_policies = bool((claims > 0).mean() < 0.7 and claims.mean() < 3)  # Else they are cells.
    candidates = Candidates(policies.unused, claims, rows_are_policies=rows_are_policies)
    if not candidates.sure and settle_cover_dates(policies):
        return np.ones(len(claims))
    if not (candidates.sure or candidates.possible):
        reason = "no column grows with the claims as an exposure does, so each row is one year"
        policies.settings["exposure"] = Setting(1, reason)
        if not rows_are_policies:
            policies.questions.append(
                "Which column is the exposure? The rows look like cells. Give `policies.exposure`."
            )
        return np.ones(len(claims))

    exposure = candidates.best()
    unit = _unit_of(exposure, rows_are_policies=rows_are_policies)
    if not candidates.sure or unit is None:
        others = listed(column.name for column in dict.fromkeys(candidates.possible) if column is not exposure)
        or_else = f" (or else {others})" if others else ""
        problem = "Its unit is unclear" if candidates.sure else "The claims do not clearly grow with it"
        policies.questions.append(
            f"Is {exposure.name!r} the exposure, in years? {problem}. Check `policies.exposure`{or_else} and "
            "`exposure_unit`; give `exposure: 1` if each row is a year."
        )
    reason = "the claims grow with it" if candidates.growth[exposure].supports else "its name"
    _use_as_exposure(policies, exposure, unit or "years", reason)
    for column in policies.unused:
        if column in candidates.growth and _move_together(column.filled, exposure.filled):
            policies.left_out[column] = "it repeats the exposure"
    return np.maximum(exposure.filled, 0)


def _may_be_exposure(column: SampleColumn) -> bool:
    """Whether it holds numbers that are mostly positive, and are neither premiums nor dates."""
    is_positive = column.numbers is not None and bool((column.filled > 0).mean() > 0.5)
    is_date = column.dates is not None and not column.is_called(names.EXPOSURE)
    return is_positive and not is_date and not column.is_called(names.PREMIUM)


def _move_together(first: Floats, second: Floats) -> bool:
    return bool(first.std() and second.std() and np.corrcoef(first, second)[0, 1] > 0.99)


def _growth(values: Floats, claims: Floats) -> Growth:
    """Fit a Poisson regression of the claims `y` on the log of the values `x`, by Newton's method.

    The standard error is the larger of Poisson's and the sandwich estimate, which needs no Poisson.
    """
    positive = values > 0
    x = np.log(values[positive])
    y = np.maximum(claims[positive], 0)
    if not (y.sum() > 0 and x.std() > 1e-9):
        return Growth(slope=0.0, standard_error=np.inf, log_likelihood=-np.inf)
    x = x - x.mean()
    slope = 0.0
    for _ in range(30):
        expected = np.exp(slope * x - (slope * x).max())
        expected *= y.sum() / expected.sum()
        centred = x - expected @ x / y.sum()
        information = max(float(expected @ centred**2), 1e-300)
        step = float(np.clip(centred @ y / information, -1, 1))
        slope += step
        if abs(step) < 1e-3:
            break
    scores = (y - expected) * centred
    standard_error = float(np.sqrt(max(scores @ scores, information)) / information)
    penalty = max(claims[~positive].sum(), 0) * np.log(len(values))  # A claim without exposure counts against it.
    return Growth(slope, standard_error, float(y @ (x - np.log(np.exp(x).sum()))) - penalty)


def _unit_by_values(column: SampleColumn) -> str | None:
    """Tell the unit from the values: many policies run for exactly one year, and few for longer."""
    top = float(np.quantile(column.filled, 0.995))
    if top <= 1.01 and not column.is_whole:
        return "years"
    for name, unit in UNITS.items():
        is_full_year = (column.filled >= unit.per_year * 0.995) & (column.filled <= unit.longest_year)
        ends_at_a_year = unit.longest_year * 0.98 <= top <= unit.longest_year
        if ends_at_a_year and (is_full_year.mean() > 0.1 or name in ("days", "hours")):
            return name
    return None


def _unit_of(column: SampleColumn, *, rows_are_policies: bool) -> str | None:
    """Tell the unit from the name, or else from the values; None where it is unclear."""
    for name, unit in UNITS.items():
        if column.is_called(unit.name_pattern):
            return name
    if not rows_are_policies:
        return "years"
    if by_values := _unit_by_values(column):
        return by_values
    most_years = 1.5 if column.is_whole else 6
    return "years" if np.median(column.filled) < most_years else None


def _use_as_exposure(policies: Section, column: SampleColumn, unit: str, reason: str) -> None:
    if unit == "years":
        policies.use("exposure", column, reason)
    elif unit in ("months", "days"):
        policies.use("exposure", column, reason)
        policies.settings["exposure_unit"] = Setting(unit, "from its name or its values")
    else:
        policies.use_derived("exposure", column, f"{quoted(column.name)} / {UNITS[unit].per_year}", f"it is in {unit}")
    if column.filled.min() < 0:
        policies.settings["transactions"] = Setting(True, "negative exposure reverses other rows")
