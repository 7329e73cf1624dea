"""Which of the remaining columns are factors, and of what kind."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from tariff_models.arrays import Floats, combinations
from tariff_pipeline.draft import names
from tariff_pipeline.draft.cover_dates import is_cancellation
from tariff_pipeline.draft.keys import is_identifier
from tariff_pipeline.draft.ledger import is_transaction_type
from tariff_pipeline.draft.outline import Section
from tariff_pipeline.draft.sample import SampleColumn, count_combinations
from tariff_pipeline.ingest.factors import MOST_LEVELS
from tariff_pipeline.ingest.suspicions import looks_like_outcome
from tariff_pipeline.review.consistency import MOST_FACTORS, OUTPUT_COLUMNS


@dataclass(eq=False)
class ProposedFactor:
    """A column to rate on. `within` names a coarser factor, and `location` the longitude and the latitude."""

    column: SampleColumn
    is_banded: bool
    within: str | None = None
    location: list[str] | None = None
    base: str | float | None = None

    @property
    def name(self) -> str:
        """The column's name, unless the output has a column of that name."""
        return f"{self.column.name}_level" if self.column.name.lower() in OUTPUT_COLUMNS else self.column.name

    @property
    def is_protected(self) -> bool:
        """Whether it is often unlawful to rate on."""
        return self.column.is_called(names.PROTECTED) or {"male", "female"} <= set(self.column.values[:5].str.lower())


def propose_factors(policies: Section, exposure: Floats, claims: Floats) -> list[ProposedFactor]:
    """Propose the unused columns as factors. Those that are none go to `left_out`, each with its reason."""
    for column in policies.unused:
        if reason := _reason_to_leave_out(column, exposure, claims):
            policies.left_out[column] = reason
        elif _follows_time(column, policies):
            policies.left_out[column] = "it follows the date of cover, and would be taken for the trend"
    factors = [ProposedFactor(column, is_banded=is_quantity(column)) for column in policies.unused]
    categorical = [factor for factor in factors if not factor.is_banded]
    for factor in categorical:
        if parents := [other for other in categorical if _lies_within(factor.column, other.column)]:
            factor.within = _finest(parents).name

    longitude = _coordinate(factors, names.LONGITUDE, most_degrees=360)
    latitude = _coordinate(factors, names.LATITUDE, most_degrees=90)
    if longitude and latitude:
        coordinates = [longitude, latitude]
        if places := [factor for factor in categorical if _has_places(factor.column, coordinates)]:
            _finest(places).location = [longitude.name, latitude.name]
            factors = [factor for factor in factors if factor.column not in coordinates]

    for factor in factors[MOST_FACTORS:]:
        policies.left_out[factor.column] = f"a review has at most {MOST_FACTORS} factors"
    return factors[:MOST_FACTORS]


def _finest(factors: list[ProposedFactor]) -> ProposedFactor:
    return max(factors, key=lambda factor: factor.column.distinct)


def _coordinate(factors: list[ProposedFactor], pattern: str, most_degrees: float) -> SampleColumn | None:
    for factor in factors:
        if factor.column.is_called(pattern) and factor.column.within(-most_degrees, most_degrees):
            return factor.column
    return None


def _reason_to_leave_out(column: SampleColumn, exposure: Floats, claims: Floats) -> str | None:
    if column.distinct < 2:
        return "it has one value"
    if column.dates is not None and (column.numbers is None or column.is_called("date|datum")):
        return "it holds dates; `derive` can make an age of them"
    if _describes_claims(column, exposure, claims):
        return "it seems to describe the claims"
    if is_identifier(column) or (column.is_called(names.PERSONAL) and column.distinct > 0.2 * len(claims)):
        return "it seems to be an identifier"
    if column.is_called(names.PREMIUM):
        return "it seems to be a premium"
    has_split_values = column.distinct < 6 and column.values.str.lower().str.fullmatch(names.SPLIT_VALUES).sum() > 1
    if column.is_called(names.SPLIT) or has_split_values:
        return "it seems to split the rows for testing"
    if is_cancellation(column) or is_transaction_type(column):
        return "it is not known when the policy is priced"
    if column.distinct > MOST_LEVELS and not is_quantity(column):
        return f"it has {column.distinct:,} values, and needs `groups`"
    return None


def _follows_time(column: SampleColumn, policies: Section) -> bool:
    """Whether the period of cover all but determines a column, as it does a year or a tariff's edition."""
    start = policies.column_for("start")
    periods = start.days.dt.to_period("M") if start else policies.years
    if periods is None or not column.distinct <= periods.nunique() <= 0.05 * len(periods):
        return False
    rows = pd.Series(column.codes).groupby([periods, column.codes]).size()
    misses_with_period = rows.sum() - rows.groupby(level=0).max().sum()
    return bool(misses_with_period < 0.1 * (len(periods) - np.bincount(column.codes).max()))


def _describes_claims(column: SampleColumn, exposure: Floats, claims: Floats) -> bool:
    """Whether a column looks like an outcome of the claims (target leakage), by its values or by its name."""
    codes = column.codes
    if is_quantity(column) and column.distinct > 100:  # Single values are too thin to judge, so take deciles and zero.
        deciles = np.quantile(column.filled, np.arange(1, 10) / 10)
        codes = np.where(column.filled == 0, 0, 1 + np.digitize(column.filled, deciles))
    if looks_like_outcome(np.bincount(codes, exposure), np.bincount(codes, np.maximum(claims, 0))):
        return True
    # It says something only on rows with claims, more often than chance would have it.
    claimed = claims > 0
    unusual = codes != np.bincount(codes[~claimed], minlength=1).argmax()
    by_chance = claimed.mean() ** unusual.sum()
    if unusual.any() and claimed[unusual].mean() > 0.98 and by_chance < 1e-4 and claimed.mean() < 0.7:
        return True
    # A history that is never zero beside a claim includes that claim.
    is_never_blank = not column.is_blank[claimed].any() and (1 - column.is_blank.mean()) ** claimed.sum() < 1e-4
    if is_never_blank and column.is_called(names.CLAIM):
        return True
    # A small count that does not agree with the claims is that of earlier years.
    is_small_count = column.is_whole and column.within(0, 30) and column.is_called(names.COUNT)
    return column.is_called(names.CLAIM) and not (is_small_count or column.is_called(names.EARLIER))


def is_quantity(column: SampleColumn) -> bool:
    """Whether it holds numbers to band. Codes have a name that says so, leading zeros, or letters in some."""
    if column.numbers is None or column.distinct - len(column.words) < 3 or len(column.words) > 4:
        return False
    if not column.is_whole:
        return True
    has_lettered_codes = any(character.isdigit() for word in column.words for character in word)
    return not (has_lettered_codes or column.is_called(names.CODE, "_id$") or column.values.str.match(r"0\d").any())


def _lies_within(child: SampleColumn, parent: SampleColumn) -> bool:
    """Whether a column is at least twice as fine as another, and nearly always determines it."""
    rows = len(child.codes)
    if parent.distinct < 2 or not 2 * parent.distinct <= child.distinct <= 0.5 * rows:
        return False
    pair_codes, example_rows = combinations([child.codes, parent.codes], [child.distinct, parent.distinct], rows)
    rows_in_commonest_parent = np.zeros(child.distinct)
    np.maximum.at(rows_in_commonest_parent, child.codes[example_rows], np.bincount(pair_codes))
    misses_with_child = rows - rows_in_commonest_parent.sum()
    misses_without = rows - np.bincount(parent.codes).max()
    return bool(misses_with_child < 0.01 * misses_without)


def _has_places(column: SampleColumn, coordinates: list[SampleColumn]) -> bool:
    """Whether a column's levels are places: each has one point, or its rows lie close together."""
    if column.distinct < 10:
        return False
    if count_combinations([column, *coordinates]) < 1.1 * column.distinct:
        return True
    rows = np.bincount(column.codes)

    def is_close_within_levels(degrees: Floats) -> bool:
        level_means = np.bincount(column.codes, degrees) / rows
        return bool((degrees - level_means[column.codes]).var() < 0.1 * degrees.var())

    return all(is_close_within_levels(coordinate.filled) for coordinate in coordinates)
