"""Which year a review is for, when nobody says."""

from datetime import date
from pathlib import Path

from tariff_pipeline.reading.remote.extracts import fetching
from tariff_pipeline.reading.sources import describe_sources, find_files, years_with_files
from tariff_pipeline.review import Review
from tariff_pipeline.storage.files import digest, read_json, write_json
from tariff_pipeline.versions import code_version

POSSIBLE_YEARS = range(1900, 2200)
NO_YEAR = 0  # For paths and queries that have no `{year}` to fill in.


def evident_year(review: Review) -> int | None:
    """The review year, where no row needs to be read for it.

    That is the latest year in the files' names, or last year where the data has no years or the query asks for one.
    """
    if years_in_names := years_with_files(review):
        return years_in_names[-1]
    query_needs_a_year = "{year}" in (review.policies.query or "")
    return date.today().year - 1 if query_needs_a_year or not review.policies.has_years else None


def default_year(review: Review, out: Path) -> int:
    """The evident year, or else the latest in the data."""
    if evident := evident_year(review):
        return evident
    with fetching(review, out / review.name):
        hashes = [file["sha256"] for file in describe_sources(review, NO_YEAR, ["policies"])]
        # Remembered, so that a run with nothing to do need not read the data.
        memo = out / review.name / ".latest_year.json"
        key = digest([code_version(), date.today().year, review.policies, hashes])
        year = (read_json(memo) or {}).get(key)
        if year is None:
            from tariff_pipeline.ingest.load import latest_year

            year = latest_year(review, find_files(review, "policies", NO_YEAR))
            memo.parent.mkdir(parents=True, exist_ok=True)
            write_json(memo, {key: year}, memo.parent)
    return int(year)
