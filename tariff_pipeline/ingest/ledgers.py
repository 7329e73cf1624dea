"""Claims that have a row for each payment or position, and the names of the columns that show such rows."""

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
TIME = re.compile(r"date|datum|fecha|year|jahr|ann[eé]e|exercice|report|notif|made|^u[wy]y?r?$")
CANCELLATION = re.compile(r"cancel|storn|annul|r[eé]sili|lapse|terminat")

MERGE_NOTES = {
    "repeated": "claim rows stand unchanged in an earlier file too, and count once.",
    "at_several_times": "claims have rows of different dates, and take the earliest. If claim numbers start "
    "again each year, add the year's column to `claims.id`; if they are different claims, remove that key.",
}


def first_named_like(pattern: re.Pattern[str], columns: Iterable[str]) -> str | None:
    return next((name for name in columns if pattern.search(header_key(name))), None)


def prepare_history(database: Database, claims: Claims, peril_columns: list[str], loaded: Loaded) -> None:
    """Keep what each stored row booked, and mark the positions that later ones restate."""
    if claims.booked and claims.amounts:
        database.run("load/claim_ledger.keep_movements")
    if claims.may_restate and ("claim_id" in loaded.columns or claims.date):
        loaded.successive_rows = database.row(
            "load/claim_ledger.compare_successive_rows",
            identity=[column for column in ("key", "claim_id", "claim_day") if column in loaded.columns],
            is_booked=bool(claims.booked),
        )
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
    return [f"{counts[key]:,} {note}" for key, note in MERGE_NOTES.items() if counts[key]]
