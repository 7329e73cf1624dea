"""Whether the policies that were written under a tariff pay its premiums."""

from datetime import date
from typing import Any

from tariff_pipeline.database import connect
from tariff_pipeline.formatting import change, percent
from tariff_pipeline.ingest.entries import Entries, StoredTables
from tariff_pipeline.published.cover_rows import policy_columns
from tariff_pipeline.published.quotes import rate_source_rows
from tariff_pipeline.published.tariff import Published
from tariff_pipeline.reading.sources import find_files
from tariff_pipeline.review import Review

TOLERANCE = 0.01  # A row within this share of the tariff's premium is charged by it.


def compare_premiums(
    review: Review, published: Published, stored: StoredTables, since: date, as_of: date
) -> dict[str, Any] | None:
    """Sum the earned premium of the rows that were priced since the tariff began, as charged and as rated.

    It began on its effective date or, without one, on `since`. None where there is nothing to compare.
    """
    if "premium" not in review.measures or not published.gives_premiums:
        return None
    effective = published.manifest.get("effective")
    start = date.fromisoformat(effective["start"]) if effective else since
    with connect(stored["policies"][0].parent) as database:
        paths = find_files(review, "policies", as_of.year)
        rate_source_rows(database, published, paths, review.policies, policy=policy_columns(published.manifest))
        policies = {"policies": stored["policies"]}
        entries = Entries.attach(database, review.whole_book, as_of.year, policies, beside=["previous_rates"])
        entries.plan.rerated = True
        entries.enter_policies()
        sums = entries.row("monitor/watch.charged", since=start, tolerance=TOLERANCE)
    return {"priced_since": start, **sums} if sums["rows"] else None


def note_on_premiums(sums: dict[str, Any]) -> str:
    as_rated, in_all = sums["rows_as_rated"] / sums["rows"], sums["charged"] / sums["rated"] - 1
    return (
        f"Of {sums['rows']:,} policy rows priced since {sums['priced_since']}, {percent(as_rated)} pay the tariff's "
        f"premium. In total, the premium charged differs from the tariff's by {change(in_all)}."
    )
