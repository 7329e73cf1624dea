"""Which columns are the start and the end of cover, and up to which day it is earned."""

from datetime import date
from itertools import product

from tariff_models.errors import listed
from tariff_pipeline.draft import names
from tariff_pipeline.draft.outline import Section, Setting
from tariff_pipeline.draft.sample import SampleColumn
from tariff_pipeline.ingest.ledgers import CANCELLATION
from tariff_pipeline.reading.formats.table import header_key

DAYS_IN_MONTH = 365.25 / 12
LONGEST_USUAL_TERM = 1900  # In days.
LONGEST_LULL = 60  # So many days of cover without a claim mean that the claims have ended.


def is_cancellation(column: SampleColumn) -> bool:
    """Whether a column is named for the cancellation of a policy."""
    return bool(CANCELLATION.search(header_key(column.name)))


def settle_cover_dates(policies: Section) -> bool:
    """Settle the dates that the exposure is earned from, and say whether the policies have such."""
    dates = _start_and_end(policies)
    if not dates:
        return False
    start, end = dates
    policies.use("start", start, "the start of cover")
    policies.use("end", end, "the end of cover")
    if cancellations := [column for column in policies.unused if column.dates is not None and is_cancellation(column)]:
        policies.use("cancelled", cancellations[0], "the last day of cover, where it is filled")
    _settle_refunds(policies)
    return True


def settle_valuation(policies: Section, last_claim: date | None) -> None:
    """Settle the valuation date, where cover runs on after the extract was made, and so has no claims yet.

    The extract is no older than its last start or claim.
    """
    start, end = policies.column_for("start"), policies.column_for("end")
    if not (start and end):
        return
    last_start, last_end = start.last_day, end.last_day
    if not (last_start and last_end):
        return
    today = date.today()
    is_open_ended = end.dates is not None and bool(end.dates.isna().mean() > 0.01)
    if last_claim and (is_open_ended or (last_end - last_claim).days > LONGEST_LULL):
        last_known = max(last_claim, last_start) if (last_start - last_claim).days < LONGEST_LULL else last_claim
        reason = "the claims end here, and later days are not yet earned"
        policies.settings["valuation_date"] = Setting(min(last_known, today).isoformat(), reason)
    elif is_open_ended or last_end.year >= today.year:
        policies.settings["valuation_date"] = Setting(min(last_end, today).isoformat(), "see the question")
        policies.questions.append(
            "Up to which day are the claims known? Cover runs on beyond it. Give `policies.valuation_date`."
        )


def usual_term(policies: Section) -> int:
    """Return the months for which most policies run, or 12 where the data shows no such term."""
    start, end = policies.column_for("start"), policies.column_for("end")
    if not (start and end):
        return 12
    shares = ((end.days - start.days).dt.days / DAYS_IN_MONTH).round().value_counts(normalize=True)
    return max(int(shares.index[0]), 1) if shares.max() > 0.5 else 12


def _start_and_end(policies: Section) -> tuple[SampleColumn, SampleColumn] | None:
    """Find two dates that are nearly always in order, and up to a few years apart.

    Fitting names decide between such pairs, then the rows that have both, and then a term near one year.
    """
    dates = {
        column: column.dates
        for column in policies.unused
        if column.dates is not None
        and not column.is_called(names.NOT_EXPERIENCE, names.CLAIM)
        and (column.numbers is None or column.is_called(names.START, names.END, "dat"))
    }
    starts = [column for column in dates if dates[column].notna().mean() > 0.95]
    ranks = {}
    for start, end in product(starts, dates):
        terms = (dates[end] - dates[start]).dt.days.dropna()
        if len(terms) and 0 < terms.median() < LONGEST_USUAL_TERM and (terms >= 0).mean() > 0.95:
            fitting_names = start.is_called(names.START) + end.is_called(names.END) - is_cancellation(end)
            ranks[start, end] = (fitting_names, len(terms), -abs(terms.median() - 365))
    return max(ranks, key=lambda pair: ranks[pair], default=None)


def _settle_refunds(policies: Section) -> None:
    """Read the policies as a ledger of transactions, if any premium is negative."""
    peril_premiums = [column for peril in policies.perils.values() for column in peril.premiums]
    if not any(column.filled.min() < 0 for column in policies.columns_for("premium") + peril_premiums):
        return
    policies.settings["transactions"] = Setting(True, "a row with negative premium takes back its days")
    if "premium" not in policies.settings:
        policies.settings["premium"] = Setting(policies.add_sum("premium", peril_premiums, "the perils' premiums"))
    if lacking := [name for name, peril in policies.perils.items() if "premium" not in peril.settings]:
        policies.questions.append(f"Which premium shows the refunds of {listed(lacking)}? Give each its `premium`.")
