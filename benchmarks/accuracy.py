"""Accuracy and time of the gam beside its peers, on the public portfolios: `python -m benchmarks.accuracy`."""

import argparse
import json
import os
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks import rivals
from benchmarks.books import BOOKS, FOLDER, Book
from tariff_models import mean_deviance

WORK = Path(__file__).parent / "work"
MODELS: dict[str, Callable[..., rivals.Rater]] = {
    "flat": rivals.flat,
    "gam": rivals.gam,
    "gam, no pairs": partial(rivals.gam, pairs=[]),
    "LightGBM": rivals.lightgbm,
    "t-boost": rivals.t_boost,
    "superglm": rivals.superglm,
    "superglm, no pairs": partial(rivals.superglm, most_pairs=0),
    "EBM": rivals.explainable_boosting,
}
FREQUENCY_ONLY = {"gam, no pairs", "superglm", "superglm, no pairs", "EBM"}


def score(book: Book, target: str, rates: np.ndarray) -> float:
    """For frequency, the mean Poisson deviance of a policy times 100; else the Tweedie deviance of a year."""
    exposure = book.test["exposure"].to_numpy(float)
    if target == "frequency":
        return 100 * mean_deviance(book.test["claim_count"].to_numpy() / exposure, exposure, rates, 1) * exposure.mean()
    return mean_deviance(book.test["claim_amount"].to_numpy() / exposure, exposure, rates, 1.5)


def tuned_settings(name: str, book: Book, target: str) -> dict[str, Any]:
    """Tuning LightGBM takes minutes, so its result is kept."""
    if not (file := WORK / f"lightgbm {name} {target}.json").exists():
        file.write_text(json.dumps(rivals.lightgbm_settings(book, target)), encoding="utf-8")
    return json.loads(file.read_bytes())


def measure(name: str, book: Book, target: str, model: str) -> tuple[float, float]:
    """A model's score, and the processor seconds of its fit in one thread."""
    settings = tuned_settings(name, book, target) if model == "LightGBM" else {}
    start = time.process_time()
    rater = MODELS[model](book, target, **settings)
    seconds = time.process_time() - start
    return score(book, target, rater()), seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("books", nargs="*", help=f"default: {', '.join(BOOKS)}")
    parser.add_argument("--only", choices=["frequency", "pure_premium"])
    parser.add_argument("--models", nargs="+", choices=MODELS, default=[model for model in MODELS if model != "EBM"])
    options = parser.parse_args()
    if not FOLDER.is_dir():
        sys.exit(f"The public portfolios are not in {FOLDER}. docs/performance.md names them.")
    WORK.mkdir(exist_ok=True)
    os.environ["OMP_NUM_THREADS"] = "1"  # For the libraries that are loaded later.
    warnings.simplefilter("ignore")
    print("| Portfolio | Target | Model | Deviance | Seconds |\n|---|---|---|---|---|")
    for name in options.books or BOOKS:
        book = BOOKS[name]()
        targets = ["frequency", "pure_premium"] if "claim_amount" in book.rows else ["frequency"]
        for target, model in product(targets, options.models):
            if options.only in (None, target) and (target == "frequency" or model not in FREQUENCY_ONLY):
                with threadpool_limits(1):
                    deviance, seconds = measure(name, book, target, model)
                print(f"| {name} | {target} | {model} | {deviance:.3f} | {seconds:.1f} |", flush=True)


if __name__ == "__main__":
    main()
