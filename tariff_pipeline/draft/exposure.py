"""What gives the exposure: a column in some unit, the dates of cover, or a year for each row."""

from typing import NamedTuple

import numpy as np

from tariff_models.arrays import Floats
from tariff_pipeline.database import name as quoted
from tariff_pipeline.draft import names
from tariff_pipeline.draft.cover_dates import rival_terms, use_cover_dates
from tariff_pipeline.draft.growth import growth
from tariff_pipeline.draft.outline import Section, Setting
from tariff_pipeline.draft.sample import SampleColumn, count_combinations, groups_by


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
    "years": Unit(1, 1.01, "year"),
}


class Exposure(NamedTuple):
    """One column in a `unit`, two dates, or no column at all; and the `years` that it gives each row.

    It `is_witnessed` where both its name and its values speak for it, and `is_clear` where the claims grow with it.
    """

    columns: list[SampleColumn]
    years: Floats
    unit: str = ""
    is_witnessed: bool = False
    is_clear: bool = False

    @property
    def label(self) -> str:
        if self.unit:
            return f"{self.columns[0].name!r}, in {self.unit}"
        return (
            "from {!r} to {!r}".format(*(day.name for day in self.columns)) if self.columns else "a year for each row"
        )

    def equals(self, other: "Exposure") -> bool:
        """Whether the rows that have both differ by under 2%."""
        gaps = np.abs(self.years - other.years)
        return bool(np.nansum(gaps) <= 0.02 * np.abs(self.years[np.isfinite(gaps)]).sum())


def settle_exposure(policies: Section, claims: Floats, *, has_dates_of_loss: bool) -> Floats:
    """Settle the exposure, and return each row's in years; or 1 where it is earned from dates."""
    rows_are_policies = bool((claims > 0).mean() < 0.7 and claims.mean() < 3)  # Else they are cells.
    columns = [rival for column in policies.unused for rival in _readings(column, claims, rows_are_policies)]
    terms = [
        Exposure([start, end], ((end.days - start.days).dt.days.to_numpy(float) + 0.5) / 365.25, "", is_named, True)
        for start, end, is_named in rival_terms(policies)
    ]
    rivals = terms + columns if has_dates_of_loss else columns + terms
    rivals.sort(key=lambda rival: not rival.is_witnessed)
    each_a_year = Exposure([], np.ones(len(claims)), is_witnessed=rows_are_policies)
    first, *others = [*rivals, each_a_year]
    is_settled = first.is_witnessed and not any(
        rival.columns and not first.equals(rival) and (rival.is_witnessed or rival.is_clear or not first.is_clear)
        for rival in others
    )
    choices = {rival.label: rival for rival in [*rivals[:5], each_a_year]}
    question = "What is the exposure?" if rivals else "Is each row one year of cover? If not, give `policies.exposure`."
    exposure, reason = policies.choose(question, choices, is_settled)

    if not exposure.columns:
        policies.settings["exposure"] = Setting(
            1, "no column is like an exposure, so each row is one year" if is_settled else reason
        )
    elif not exposure.unit:
        use_cover_dates(policies, exposure.columns, reason)
    else:
        _use_column(policies, exposure.columns[0], exposure.unit, reason)
    for rival in columns:
        if rival.columns[0] in policies.unused and exposure.equals(rival):
            policies.left_out[rival.columns[0]] = "it repeats the exposure"
    return np.maximum(exposure.years, 0) if exposure.unit else each_a_year.years


def settle_parts_of_years(policies: Section) -> None:
    """Ask how long a row is, where each was taken for a year, and a policy or the calendar has several in one."""
    key, year = policies.columns_for("key"), policies.column_for("year")
    if policies.settings.get("exposure", Setting(None)).value != 1 or policies.column_for("perils", "claim_id"):
        return
    parts = round(year.distinct / year.years.nunique()) if year and year.years.notna().any() else 1
    if key and parts not in (2, 4, 12):
        rows = np.bincount(groups_by([*key, year] if year else key))
        parts = int(np.median(rows)) if count_combinations(key) < policies.sample.rows else 1
    if parts > 1:
        choices = {f"1/{parts} of a year": 1 / parts, "a year": 1}
        policies.settings["exposure"] = Setting(*policies.choose("How long is the cover of each row?", choices))


def _readings(column: SampleColumn, claims: Floats, rows_are_policies: bool) -> list[Exposure]:
    """List the units in which a column may be the exposure: none, unless its name or its values speak for it."""
    values, is_named = column.filled, column.is_called(names.EXPOSURE)
    is_other = column.dates is not None or column.may_be_years or column.is_called(names.PREMIUM, names.EARLIER)
    if (values > 0).mean() <= 0.5 or (is_other and not is_named):
        return []
    slope = growth(np.maximum(claims, 0)[values > 0], values[values > 0])
    is_hinted = column.is_called(names.TIME_AT_RISK)
    by_name = next((name for name, unit in UNITS.items() if column.is_called(unit.name_pattern)), None)
    by_values = _unit_by_values(column) if rows_are_policies else None
    least, median = np.quantile(values, [0.001, 0.5])
    has_short_rows = least < 0.4 * median  # As cover has, and a coefficient has not.
    is_like_years = not rows_are_policies or (has_short_rows and median < 6 and not column.is_whole)
    if rows_are_policies:
        fits = bool(by_values) or (is_like_years and slope.is_clear)
        fits |= is_named and (is_like_years or column.distinct == 1 or (bool(by_name) and slope.is_clear))
    else:
        fits = is_named or (slope.is_clear and (is_hinted or column.distinct > 0.5 * len(values)))
    fits &= not slope.is_absent or (bool(by_values) and column.is_called(names.PLAIN_EXPOSURE))
    has_full_years = by_values and np.isclose(values, UNITS[by_values].per_year, rtol=0.005).mean() > 0.3
    is_proportional = has_short_rows and 0.6 < slope.low < 1 < slope.high and not column.is_called(names.INSURED)
    if not (is_named or fits or has_full_years or is_proportional or (is_hinted and not slope.is_absent)):
        return []
    units = list(dict.fromkeys(filter(None, [by_values, by_name])))
    units = units or (["years"] if is_like_years or median == 1 else ["years", "months", "days"])
    is_witnessed = fits and len(units) == 1 and (is_named or is_hinted)
    is_clear = fits and slope.is_clear
    return [Exposure([column], values / UNITS[unit].per_year, unit, is_witnessed, is_clear) for unit in units]


def _unit_by_values(column: SampleColumn) -> str | None:
    """Tell the unit from the values: many policies run for exactly one year, and few for longer."""
    top = float(np.quantile(column.filled, 0.995))
    if top <= UNITS["years"].longest_year:
        return None if column.is_whole else "years"
    for name, unit in UNITS.items():
        is_full_year = (column.filled >= unit.per_year * 0.995) & (column.filled <= unit.longest_year)
        ends_at_a_year = unit.longest_year * 0.98 <= top <= unit.longest_year
        if ends_at_a_year and (is_full_year.mean() > 0.1 or name in ("days", "hours") or column.is_called(name)):
            return name
    return None


def _use_column(policies: Section, column: SampleColumn, unit: str, reason: str) -> None:
    if unit in ("years", "months", "days"):
        policies.use("exposure", column, reason)
    else:
        policies.use_derived("exposure", column, f"{quoted(column.name)} / {UNITS[unit].per_year}", f"it is in {unit}")
    if unit in ("months", "days"):
        policies.settings["exposure_unit"] = Setting(unit, reason)
    if column.filled.min() < 0:
        policies.settings["transactions"] = Setting(True, "negative exposure reverses other rows")
