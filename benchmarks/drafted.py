"""The untouched draft of the French learning rows."""

import time
from pathlib import Path

from benchmarks import rivals
from benchmarks.accuracy import score, tuned_settings
from benchmarks.books import BOOKS
from tariff_pipeline import rate_frame, run_review
from tariff_pipeline.draft.drafting import draft_review

NAMES = {"exposure": "Exposure", "claim_count": "ClaimNb"}


def write_draft(folder: Path) -> Path:
    rows = BOOKS["French"]().learn.drop(columns=["test", "claim_amount"]).rename(columns=NAMES)
    rows.to_parquet(folder / "french.parquet", index=False)
    (folder / "french.yaml").write_text(draft_review(folder / "french.parquet"), encoding="utf-8")
    return folder / "french.yaml"


def boosting_seconds() -> float:
    book = BOOKS["French"]()
    settings = tuned_settings("French", book, "frequency")
    start = time.perf_counter()
    rivals.lightgbm(book, "frequency", **settings)
    return time.perf_counter() - start


def test_score(folder: Path) -> float:
    """Of the frequency model that the draft has fitted."""
    text = (folder / "french.yaml").read_text(encoding="utf-8")
    (file := folder / "frequency.yaml").write_text(
        text.replace("model: frequency_severity", "model: frequency"), "utf-8"
    )
    book, version = BOOKS["French"](), run_review(file).version
    return score(book, "frequency", rate_frame(version, book.test, unseen="average").to_numpy())
