"""Which columns are the start, the end and the cancellation of cover, and up to which day it is earned."""

from datetime import date
from itertools import permutations

import numpy as np

from tariff_pipeline.draft import names
from tariff_pipeline.draft.growth import growth
from tariff_pipeline.draft.outline import Section, Setting
from tariff_pipeline.draft.sample import SampleColumn
from tariff_pipeline.ingest.ledgers import CANCELLATION
from tariff_pipeline.reading.formats.table import header_key

DAYS_IN_MONTH = 365.25 / 12
LONGEST_USUAL_TERM = 1900  # In days.
LONGEST_LULL = 60  # So many days of cover without a claim mean that the claims have ended.
FEWEST_MISSING_CLAIMS = 5  # That a lull should have had, to be no chance.


def is_cancellation(column: SampleColumn) -> bool:
    """Whether a column is named for the cancellation of a policy."""
    return bool(CANCELLATION.search(header_key(column.name)))


def rival_terms(policies: Section) -> list[tuple[SampleColumn, SampleColumn, bool]]:
    """List the pairs of dates that may be the start and the end of cover, and whether they are named so.

    They are nearly always in order. A pair is no rival to one that is better named and as often has the usual term.
    """
    dates = [
        column
        for column in policies.unused
        if column.dates is not None
        and not column.is_called(names.NOT_EXPERIENCE, names.CLAIM)
        and (column.numbers is None or column.is_called(names.START, names.END, "dat"))
    ]
    ranks = {}
    for start, end in permutations(dates, 2):
        days = (end.days - start.days).dt.days.dropna()
        if start.days.notna().mean() > 0.95 and (days >= 0).mean() > 0.95 and 0 < days.median() < LONGEST_USUAL_TERM:
            is_named = start.is_called(names.START) and end.is_called(names.END) and not is_cancellation(end)
            usual_share = (days / DAYS_IN_MONTH).round().value_counts().max() / policies.sample.rows
            ranks[start, end] = (is_named, days.median() < 400, usual_share)
    pairs = sorted(ranks, key=lambda pair: ranks[pair], reverse=True)
    return [
        (*pair, ranks[pair][0])
        for pair in pairs
        if ranks[pair][:2] == ranks[pairs[0]][:2] or ranks[pair][2] > ranks[pairs[0]][2] + 0.1
    ]


def use_cover_dates(policies: Section, dates: list[SampleColumn], reason: str) -> None:
    """Earn the exposure from a start and an end, and settle the date of cancellation: few rows have one."""
    start, end = dates
    policies.use("start", start, reason)
    policies.use("end", end, reason)
    rivals = [
        column
        for column in policies.unused
        if column.dates is not None
        and (column.days.between(start.days, end.days).any() or is_cancellation(column))
        and (is_cancellation(column) or (column.days.isna().mean() > 0.3 and not column.is_called(names.CLAIM)))
    ]
    if not rivals:
        return
    named = list(filter(is_cancellation, rivals))
    question = "Which column has the last day of a cancelled policy?"
    cancelled = policies.choose_column("cancelled", question, named or rivals, len(named) == 1)
    if cancelled and (premium := policies.column_for("premium")):
        share = np.asarray(((cancelled.days - start.days).dt.days + 1) / ((end.days - start.days).dt.days + 1), float)
        is_cut = (share > 0) & (share < 1) & (premium.filled > 0)
        slope = growth(premium.filled[is_cut], share[is_cut])
        choices = {"that of its days of cover": "pro_rata", "that of its whole term": "whole_term"}
        if slope.high < 0.5:
            choices = dict(reversed(choices.items()))
        if is_cut.any():
            chosen = policies.choose(
                "Which premium does a cancelled policy show?", choices, not slope.low < 0.5 < slope.high
            )
            policies.settings["cancelled_premium"] = Setting(*chosen)


def settle_valuation(policies: Section, loss: SampleColumn | None) -> None:
    """Settle the valuation date, where cover runs on after the extract was made, and so has no claims yet.

    The extract is no older than its last start or `loss`.
    """
    start, end = policies.column_for("start"), policies.column_for("end")
    if not (start and end and start.last_day and end.last_day):
        return
    today, last_start, last_end, last_loss = date.today(), start.last_day, end.last_day, loss and loss.last_day
    is_open_ended, is_settled = end.days.isna().mean() > 0.01, False
    choices = {"the end of all cover, or today": last_end}
    if loss and last_loss and (is_open_ended or (last_end - last_loss).days > LONGEST_LULL):
        last_known = max(last_loss, last_start) if (last_start - last_loss).days < LONGEST_LULL else last_loss
        choices = {"the last claim or start": last_known} | choices
        daily_claims = len(loss.codes) / max((last_loss - start.days.min().date()).days, 1)
        is_settled = is_open_ended or daily_claims * (last_end - last_loss).days > FEWEST_MISSING_CLAIMS
    elif is_open_ended or last_end.year >= today.year:
        choices |= {"the last start": last_start, "the end of last year": date(today.year - 1, 12, 31)}
    else:
        return
    question = "Up to which day are the claims known? For another day, give `policies.valuation_date`."
    day, reason = policies.choose(question, choices, is_settled)
    reason = "the claims end here, and later days are not yet earned" if is_settled else reason
    policies.settings["valuation_date"] = Setting(min(day, today).isoformat(), reason)


def usual_term(policies: Section) -> int:
    """Return the months for which most policies run, or 12 where the data shows no such term."""
    start, end = policies.column_for("start"), policies.column_for("end")
    if not (start and end):
        return 12
    shares = ((end.days - start.days).dt.days / DAYS_IN_MONTH).round().value_counts(normalize=True)
    return max(int(shares.index[0]), 1) if shares.max() > 0.5 else 12
