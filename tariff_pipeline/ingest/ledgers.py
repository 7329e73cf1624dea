"""Extracts with a row for each payment or cancellation, not for each claim or policy."""

import re
from collections.abc import Iterable

from tariff_pipeline.database import Database
from tariff_pipeline.ingest.status import Status
from tariff_pipeline.reading.formats.table import header_key
from tariff_pipeline.review.data import Claims

CLAIM_NUMBER = re.compile(
    r"^(id|no|num|nr|n°)\W?(claim|sin\w*|schaden)$|^(claims?|loss|schaden|sinistre|siniestro|schade|skade)\W?(id|no|nr|num|number|nummer|ref\w*|key|#)\W?$"
)
CANCELLATION = re.compile(r"cancel|storn|annul|r[eé]sili|lapse|terminat")


def named_like(pattern: re.Pattern[str], columns: Iterable[str]) -> str | None:
    return next((name for name in columns if pattern.search(header_key(name))), None)


def merge_claims(database: Database, claims: Claims, rows: str) -> list[str]:
    """With `id`, add up each claim's rows in a stored table. Returns notes."""
    if not claims.id:
        return []
    timed = "claim_day" if claims.date else "year" if claims.year else None
    found = database.row("load/merge_claims", rows=rows, amounts=claims.amounts, timed=timed, Status=Status)
    notes = {
        "repeated": "claim rows stand unchanged in an earlier file too, and count once.",
        "in_several_files": "claims have rows in several files, which were added up. If a later file restates a "
        "claim's total, read only the latest file.",
        "at_several_times": "claims have rows of different dates, and take the earliest. If claim numbers start "
        "again each year, add the year's column to `claims.id`.",
    }
    return [f"{found[key]:,} {note}" for key, note in notes.items() if found[key]]


def return_premium(database: Database, inclusive: bool, premium: str) -> tuple[float, list[str]]:
    """Where cancelled policies still show the premium of their whole term, keep only that of their cover.

    Returns the premium that was taken off, and notes.
    """
    found = database.row("load/cancelled_premium", inclusive=inclusive, premium=premium, apply=False)
    if not (found["given"] and found["daily"]) or found["given"] ** 2 < found["whole_term"] * found["cover"]:
        return 0.0, ["The cancelled policies' premium was taken as that of their days of cover."] * bool(found["given"])
    database.run("load/cancelled_premium", inclusive=inclusive, premium=premium, apply=True)
    return found["unearned"], [
        f"The cancelled policies' premium looks like that of their whole term, so {found['unearned']:,.0f} was taken "
        "off for the days without cover."
    ]
