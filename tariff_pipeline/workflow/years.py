"""Which year a review is for, when nobody says."""

from datetime import date
from pathlib import Path

from tariff_pipeline.reading.remote.extracts import fetching
from tariff_pipeline.reading.sources import describe_sources, find_files, years_with_files
from tariff_pipeline.review import Review
from tariff_pipeline.storage.files import digest, read_json, write_json
from tariff_pipeline.versions import code_version


def evident_year(review: Review) -> int | None:
    """The latest year in the files' names; last year where the data has no years, or the query asks for one."""
    if named := years_with_files(review):
        return named[-1]
    asks = "{year}" in (review.policies.query or "")
    return date.today().year - 1 if asks or not review.policies.has_years else None


def default_year(review: Review, out: Path) -> int:
    """The evident year, or else the latest in the data."""
    if evident := evident_year(review):
        return evident
    with fetching(review, out / review.name):
        hashes = [file["sha256"] for file in describe_sources(review, 0, ["policies"])]
        # Remembered, so that a run with nothing to do need not read the data.
        memo = out / review.name / ".latest_year.json"
        key = [code_version(), date.today().year, review.policies, hashes]
        if (year := (read_json(memo) or {}).get(digest(key))) is None:
            from tariff_pipeline.ingest.load import latest_year

            year = latest_year(review, find_files(review, "policies", 0))
            memo.parent.mkdir(parents=True, exist_ok=True)
            write_json(memo, {digest(key): year}, memo.parent)
    return int(year)
