"""Which of the claims' dates are those of the loss, of the report and of each booking."""

import numpy as np
import pandas as pd

from tariff_models.arrays import Codes
from tariff_models.errors import listed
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
    """Settle the date of loss, or else the year."""
    dates = date_columns(claims)
    years = [column for column in claims.unused if column.may_be_years and column.is_called(names.YEAR)]
    if years and all(_is_called_later_date(column) for column in dates):
        claims.use("year", max(years, key=lambda column: column.is_called(names.LOSS_DATE)), "its name")
    elif dates:
        # Where the names do not tell, the loss comes before its report and its payments.
        loss_date = min(
            dates,
            key=lambda column: (
                not column.is_called(names.LOSS_DATE),
                column.is_called(names.OTHER_DATE),
                column.days.mean(),
            ),
        )
        claims.use("date", loss_date, "the date of loss")


def settle_later_dates(claims: Section, claim_of_row: Codes) -> None:
    """Settle the dates that show the claims' development. A date of closing or of the last payment shows none."""
    dates = [
        column
        for column in date_columns(claims)
        if column.days.notna().mean() > 0.95 and column.distinct > 1 and not column.is_called(names.NOT_DEVELOPMENT)
    ]
    changing = [column for column in dates if _changes_within_claims(column, claim_of_row)]
    _settle_booked(claims, changing)
    _settle_reported(claims, [column for column in dates if column not in changing])
    loss_date = claims.column_for("date")
    if loss_date and _is_called_later_date(loss_date) and claims.column_for("booked"):
        claims.questions.append(
            f"Is {loss_date.name!r} the date of loss? Development is counted from it. Check `claims.date`."
        )


def _settle_booked(claims: Section, dates: list[SampleColumn]) -> None:
    if not dates:
        return
    named = [column for column in dates if column.is_called(names.BOOKED, names.VALUED)]
    booked, *others = named or [column for column in dates if not column.is_called(names.REPORTED)] or dates
    if others or not _follows_the_loss(booked, claims) or (not named and booked.is_called(names.REPORTED)):
        claims.questions.append(
            f"On which date was each row booked or valued? A claim's rows differ in "
            f"{listed(column.name for column in dates)}. Check `claims.booked` and `claims.date`."
        )
    claims.use("booked", booked, "it differs between the rows of a claim")


def _settle_reported(claims: Section, dates: list[SampleColumn]) -> None:
    loss_date = claims.column_for("date")
    dates = [column for column in dates if not (loss_date and column.days.equals(loss_date.days))]
    if named := [column for column in dates if column.is_called(names.REPORTED)]:
        reported = min(named, key=lambda column: column.days.mean())
        claims.use("reported", reported, "its name, and a claim has one such date")
        if not _follows_the_loss(reported, claims):
            claims.questions.append(
                f"Is {reported.name!r} the date of report? It is often before the loss. Check `claims.reported` and "
                "`claims.date`."
            )
        return
    unexplained = [
        column
        for column in dates
        if not _is_called_later_date(column) and _follows_the_loss(column, claims) and loss_date
    ]
    if unexplained and not claims.column_for("booked"):
        claims.questions.append(
            f"Which date, if any, is that of the first report? The loss comes before "
            f"{listed(column.name for column in unexplained)}. Give `claims.reported`, with `adjustments.development: "
            "auto`, to allow for late claims."
        )


def _is_called_later_date(column: SampleColumn) -> bool:
    is_later = column.is_called(names.OTHER_DATE, names.REPORTED, names.BOOKED, names.VALUED)
    return is_later and not column.is_called(names.LOSS_DATE)


def _changes_within_claims(column: SampleColumn, claim_of_row: Codes) -> bool:
    """Whether more than a stray few of the claims with several rows have several dates."""
    by_claim = column.days.groupby(claim_of_row)
    has_several_dates = (by_claim.min() < by_claim.max())[by_claim.size() > 1]
    return bool(has_several_dates.sum() > 0.1 * len(has_several_dates))


def _follows_the_loss(column: SampleColumn, claims: Section) -> bool:
    """Whether a date is hardly ever before the month of the loss: a month's bookings may bear its first day."""
    loss_date, loss_year = claims.column_for("date"), claims.column_for("year")
    if loss_date:
        is_early = column.days.dt.to_period("M") < loss_date.days.dt.to_period("M")
    else:
        is_early = column.years < (loss_year.years if loss_year else pd.Series(np.zeros(len(column.codes))))
    return bool(is_early.mean() < 0.02)
