"""Extracts with a row for each payment or cancellation, not for each claim or policy."""

import re
from collections.abc import Iterable

from tariff_pipeline.database import Database
from tariff_pipeline.ingest.loaded import Loaded
from tariff_pipeline.ingest.status import Status
from tariff_pipeline.reading.formats.table import header_key
from tariff_pipeline.review.data import Claims

# The headers that such columns have, in several languages.
CLAIM_NUMBER = re.compile(
    r"^(id|no|num|nr|n°)\W?(claim|sin\w*|schaden)$"
    r"|^(claims?|loss|schaden|sinistre|siniestro|schade|skade)\W?(id|no|nr|num|number|nummer|ref\w*|key|#)\W?$"
)
CANCELLATION = re.compile(r"cancel|storn|annul|r[eé]sili|lapse|terminat")

MERGE_NOTES = {
    "repeated": "claim rows stand unchanged in an earlier file too, and count once.",
    "in_several_files": "claims have rows in several files, which were added up. If a later file restates a "
    "claim's total, give `claims.rows: positions`.",
    "at_several_times": "claims have rows of different dates, and take the earliest. If claim numbers start "
    "again each year, add the year's column to `claims.id`.",
}


def first_named_like(pattern: re.Pattern[str], columns: Iterable[str]) -> str | None:
    return next((name for name in columns if pattern.search(header_key(name))), None)


def prepare_history(database: Database, claims: Claims, peril_columns: list[str], loaded: Loaded) -> None:
    """Keep what each stored row booked, and mark the positions that later ones restate."""
    if claims.booked and claims.amounts:
        database.run("load/claim_ledger.keep_movements")
    if claims.rows == "positions":
        tied = database.row(
            "load/claim_ledger.supersede_positions",
            is_booked=bool(claims.booked),
            has_amounts=bool(claims.amounts),
            perils=peril_columns,
            Status=Status,
        )
        loaded.tied_positions, loaded.tied_amount = tied["rows"], tied["amount"]


def merge_claims(database: Database, claims: Claims, table: str) -> list[str]:
    """Add up the rows of each claim in a stored table, if the review names `claims.id`. Returns notes."""
    if not claims.id:
        return []
    time = None
    if claims.date or claims.year:
        time = "claim_day" if claims.date else "year"
    database.run("load/claim_ledger.mark_repeats", table=table, Status=Status)
    database.run("load/claim_ledger.merge", table=table, time=time, has_amounts=bool(claims.amounts), Status=Status)
    counts = database.row("load/claim_ledger.count_oddities", table=table, Status=Status)
    if claims.booked:  # The dates show that later files go on with the ledger.
        counts["in_several_files"] = 0
    return [f"{counts[key]:,} {note}" for key, note in MERGE_NOTES.items() if counts[key]]


def return_premium(database: Database, column: str, end_inclusive: bool) -> tuple[float, list[str]]:
    """Where cancelled policies still show the premium of their whole term, keep only that of their cover.

    Returns the premium that was taken off the stored `column`, and notes.
    """
    premium = database.row("load/cancellations.compare_premium", premium=column, end_inclusive=end_inclusive)
    if not premium["shown"]:
        return 0.0, []
    # The line between the two readings is their geometric mean.
    if not premium["daily_rate"] or premium["shown"] ** 2 < premium["for_whole_term"] * premium["for_cover"]:
        return 0.0, ["The cancelled policies' premium was taken as that of their days of cover."]
    database.run("load/cancellations.return_premium", premium=column, end_inclusive=end_inclusive)
    return premium["unearned"], [
        f"The cancelled policies' premium looks like that of their whole term, so {premium['unearned']:,.0f} was taken "
        "off for the days without cover."
    ]
