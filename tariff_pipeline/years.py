"""Which year a review is for, when nobody says."""

from datetime import date
from pathlib import Path

from tariff_pipeline.reading.files import find_files, years_with_files
from tariff_pipeline.review import Review
from tariff_pipeline.storage.files import checksum, digest, read_json, write_json
from tariff_pipeline.versions import code_version


def default_year(review: Review, out: Path) -> int:
    """The latest year in the files' names or else in the data; last year where the data has no years."""
    if named := years_with_files(review):
        return named[-1]
    if not review.policies.has_years:
        return date.today().year - 1
    paths = find_files(review, "policies", 0)
    # Remembered, so that a run with nothing to do need not read the data.
    memo, key = (
        out / review.name / ".latest_year.json",
        digest([code_version(), date.today().year, review.policies, [*map(checksum, paths)]]),
    )
    if (year := (read_json(memo) or {}).get(key)) is None:
        from tariff_pipeline.ingest.load import latest_year

        year = latest_year(review, paths)
        memo.parent.mkdir(parents=True, exist_ok=True)
        write_json(memo, {key: year}, memo.parent)
    return int(year)
