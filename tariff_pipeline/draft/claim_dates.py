"""Which of the claims' dates are those of the loss, of the report and of each booking."""

import numpy as np

from tariff_models.arrays import Codes
from tariff_pipeline.database import name as quoted
from tariff_pipeline.draft import names
from tariff_pipeline.draft.outline import Section
from tariff_pipeline.draft.sample import SampleColumn


def date_columns(claims: Section) -> list[SampleColumn]:
    """List the unused columns of dates. One that may as well hold numbers needs a name that says so."""
    return [
        column
        for column in claims.unused
        if column.dates is not None and (column.numbers is None or column.is_called(names.DATE, names.VALUED))
    ]


def settle_loss_date(claims: Section) -> None:
    """Settle the date of loss, or else the year. The loss comes before its report and its payments."""
    dates = [
        column
        for column in date_columns(claims)
        if not column.is_called(names.NOT_DEVELOPMENT) or _is_called_loss(column)
    ]
    dates.sort(key=lambda column: (not _is_called_loss(column), _is_called_later(column), column.days.mean()))
    years = [column for column in claims.unused if column.holds_periods and not column.is_called(names.NOT_EXPERIENCE)]
    years.sort(key=lambda column: (not _is_called_loss(column), _is_called_later(column), column.years.mean()))
    if years and all(map(_is_called_later, dates)):
        first, *others = years
        has_rival = any(not (_is_called_later(other) or other.years.equals(first.years)) for other in others)
        is_settled = (
            first.is_called(names.PERIOD) and not _is_called_later(first) and (_is_called_loss(first) or not has_rival)
        )
        claims.choose_column("year", "Which column is the year of loss?", years, is_settled)
    elif dates:
        first, *others = dates
        is_named = _is_called_loss(first) or (
            first.is_called(f"^(claim_)?({names.DATE})$") and all(map(_is_called_later, others))
        )
        has_rival = any(
            (first.days - other.days).dt.days.median() in range(1, 366)
            or (_is_called_loss(other) and not other.days.equals(first.days))
            for other in others
            if other.days.dt.day.max() > 1  # A month's bookings may bear its first day.
        )
        claims.choose_column("date", "Which column is the date of loss?", dates, is_named and not has_rival)


def settle_later_dates(claims: Section, claim_of_row: Codes) -> None:
    """Settle the dates that show the claims' development. A date of closing or of the last payment shows none."""
    loss = claims.column_for("date", "year")
    dates = [
        column
        for column in date_columns(claims) + [column for column in claims.unused if column.may_be_years]
        if column.years.notna().mean() > 0.95
        and column.distinct > 1
        and not column.is_called(names.NOT_DEVELOPMENT)
        and _follows(column, loss)
    ]
    changing = [column for column in dates if _changes_within_claims(column, claim_of_row)]
    changing = [column for column in changing if column.dates is not None] or changing
    if changing:
        named = [column for column in changing if column.is_called(names.BOOKED, names.VALUED, names.DEVELOPMENT)]
        rivals = named or [column for column in changing if not column.is_called(names.REPORTED)] or changing
        is_settled = len(rivals) == 1 and bool(named or not rivals[0].is_called(names.REPORTED))
        question = "On which date was each row of the claims booked or valued?"
        booked = claims.choose_column("booked", question, rivals, is_settled)
        if booked and booked.dates is None:
            claims.use_derived("booked", booked, f"make_date({quoted(booked.name)}::INTEGER, 12, 31)", "its year's end")

    dates = [column for column in dates if column.dates is not None and column not in changing]
    dates = [column for column in dates if not (loss and column.days.equals(loss.days))]
    named = sorted((column for column in dates if column.is_called(names.REPORTED)), key=lambda day: day.days.mean())
    unnamed = [column for column in dates if loss and not changing and not _is_called_later(column)]
    if named or unnamed:
        question = "Which date is that of a claim's first report? It shows how many claims come late."
        claims.choose_column("reported", question, named or unnamed, is_settled=bool(named))


def _is_called_loss(column: SampleColumn) -> bool:
    return column.is_called(names.LOSS_DATE) and not _is_called_later(column)


def _is_called_later(column: SampleColumn) -> bool:
    return column.is_called(names.OTHER_DATE, names.REPORTED, names.BOOKED, names.VALUED, names.DEVELOPMENT)


def _changes_within_claims(column: SampleColumn, claim_of_row: Codes) -> bool:
    """Whether more than a stray few of the claims with several rows have several dates."""
    by_claim = column.times.groupby(claim_of_row)
    has_several_dates = (by_claim.min() < by_claim.max())[by_claim.size() > 1]
    return bool(has_several_dates.sum() > 0.1 * len(has_several_dates))


def _follows(column: SampleColumn, loss: SampleColumn | None) -> bool:
    """Whether a date is hardly ever before the month of the loss: a month's bookings may bear its first day."""
    if loss and loss.dates is not None and column.dates is not None:
        return bool(np.mean(column.days.dt.to_period("M") < loss.days.dt.to_period("M")) < 0.02)
    return not loss or bool(np.mean(column.years < loss.years) < 0.02)
