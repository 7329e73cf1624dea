"""Look for rows that restate others, and that the review adds up all the same."""

import re

from tariff_pipeline.engine.findings import Finding
from tariff_pipeline.ingest.entries import Entries
from tariff_pipeline.ingest.loaded import Loaded
from tariff_pipeline.reading.formats.table import header_key
from tariff_pipeline.review import Review
from tariff_pipeline.review.data import Claims

RUNNING_TOTAL = re.compile(r"incurred|todate|ytd|cumul|kumul|total|outstanding")
PAID = re.compile(r"(?<!un)paid|payment|instal|zahlung")
# Of a claim's successive rows, about 60% keep most of their amount if they are payments, and 90% if they are positions.
SHARE_KEPT_BY_POSITIONS = 0.8
FEWEST_ROWS_TO_JUDGE = 8  # Less is asked where the amount is named as a running total.


def check_restated_rows(entries: Entries, review: Review, loaded: dict[str, Loaded]) -> Finding:
    """Warn, with the amount that may count more than once."""
    if review.claims:
        problem = _claim_positions(review.claims, loaded["claims"])
    elif review.policies.claim_id:
        problem = _claims_on_several_rows(entries)
    else:
        problem = _repeated_policies(entries, loaded["policies"])
    return Finding("restated_rows", passed=not problem, message=problem or "None found.")


def _claim_positions(claims: Claims, loaded: Loaded) -> str | None:
    found = loaded.successive_rows
    if not found.get("later_rows"):
        return None
    is_named_so = any(RUNNING_TOTAL.search(header_key(column)) for column in claims.amounts)
    least_share, fewest_rows = (0.7, 1) if is_named_so else (SHARE_KEPT_BY_POSITIONS, FEWEST_ROWS_TO_JUDGE)
    number = "" if claims.id else f"`claims.id: {loaded.unnamed_claim_number or 'THE CLAIM NUMBER'}` and "
    remedy = f"If so, give {number}`claims.rows: positions`; if they are payments, `claims.rows: movements`."
    # Equal instalments keep their amount too. But what is paid so far seldom falls, and single payments often do.
    is_paid = not is_named_so and all(PAID.search(header_key(column)) for column in claims.amounts)
    are_payments = is_paid and found["falling"] >= max(found["changing"] / 3, 3)
    if found["keeping"] >= max(least_share * found["later_rows"], fewest_rows) and not are_payments:
        return (
            f"Claims of {found['earlier_amount']:,.0f} may count more than once: {found['later_rows']:,.0f} rows look "
            f"like later positions of a claim, and were added to the earlier ones. {remedy}"
        )
    if found["in_earlier_files"] and not claims.booked:  # Dates of booking show that a later file goes on.
        return (
            f"Claims of {found['in_earlier_files']:,.0f} may count more than once: they have other rows in a later "
            f"file, which may restate them. {remedy}"
        )
    return None


def _claims_on_several_rows(entries: Entries) -> str | None:
    found = entries.row("checks/settings.claims_on_several_rows")
    if not found["rows"]:
        return None
    return (
        f"Claims of {found['amount']:,.0f} may count more than once: {found['rows']:,} stand again on another row of "
        "their policy. Keep each on the row that covers its date, with `policies.where`, or give them a table."
    )


def _repeated_policies(entries: Entries, loaded: Loaded) -> str | None:
    if not (entries.plan.keyed or loaded.unnamed_claim_number):
        return None
    found = entries.row("checks/settings.policies_repeated_for_claims")
    if not found["rows"]:
        return None
    amounts = " and ".join(f"{key} of {found[key]:,.0f}" for key in ("exposure", "premium") if found.get(key))
    key = "" if entries.plan.keyed else "`policies.key` and "
    return (
        f"{amounts.capitalize() or 'A policy'} may count more than once: {found['rows']:,} rows with a claim repeat "
        f"another row's policy. If it has a row for each claim, give {key}`policies.claim_id: "
        f"{loaded.unnamed_claim_number or 'THE CLAIM NUMBER'}`."
    )
