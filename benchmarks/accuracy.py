"""Accuracy and time of the gam beside its peers, on the public portfolios: `python -m benchmarks.accuracy`."""

import argparse
import json
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np

from benchmarks import rivals
from benchmarks.books import BOOKS, FOLDER, Book
from tariff_models import mean_deviance

WORK = Path(__file__).parent / "work"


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


def compare(book: Book, target: str, repeats: int, slow: bool, tuned: dict[str, Any]) -> dict[str, tuple[float, float]]:
    """Each model's score and median seconds. The models take turns, so that the machine's moods hit all alike."""
    models: dict[str, Callable[..., rivals.Rater]] = {"gam": rivals.gam, "LightGBM": partial(rivals.lightgbm, **tuned)}
    if target == "frequency":
        models |= {"gam, no pairs": partial(rivals.gam, pairs=[]), "superglm": rivals.superglm}
        models |= {"EBM": rivals.explainable_boosting} if slow else {}
    claims = book.learn["claim_count" if target == "frequency" else "claim_amount"]
    flat = np.full(len(book.test), claims.sum() / book.learn["exposure"].sum())
    scores, times = {"flat": score(book, target, flat)}, {name: [] for name in models}
    for repeat in range(repeats):
        for name, model in models.items():
            if name != "EBM" or not repeat:
                start = time.perf_counter()
                rater = model(book, target)
                times[name].append(time.perf_counter() - start)
                scores[name] = score(book, target, rater())
    return {name: (score, median(times.get(name, [0.0]))) for name, score in scores.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("books", nargs="*", help=f"default: {', '.join(BOOKS)}")
    parser.add_argument("--only", choices=["frequency", "pure_premium"])
    parser.add_argument("--repeats", type=int, default=3, help="of the French frequency, whose times have targets")
    parser.add_argument("--no-ebm", action="store_true", help="leave out the explainable boosting machine, the slowest")
    options = parser.parse_args()
    if not FOLDER.is_dir():
        sys.exit(f"The public portfolios are not in {FOLDER}. docs/performance.md names them.")
    WORK.mkdir(exist_ok=True)
    warnings.simplefilter("ignore")
    print("| Portfolio | Target | Model | Deviance | Seconds |\n|---|---|---|---|---|")
    for name in options.books or BOOKS:
        book = BOOKS[name]()
        for target in [options.only] if options.only else ["frequency", "pure_premium"]:
            if target == "pure_premium" and "claim_amount" not in book.rows:
                continue
            timed = (name, target) == ("French", "frequency")
            scores = compare(
                book, target, options.repeats if timed else 1, not options.no_ebm, tuned_settings(name, book, target)
            )
            for model, (deviance, seconds) in scores.items():
                print(f"| {name} | {target} | {model} | {deviance:.3f} | {seconds:.1f} |", flush=True)
            for ours, peer, most in [("gam", "LightGBM", 2), ("gam, no pairs", "superglm", 1 / 3)] if timed else []:
                ratio = scores[ours][1] / scores[peer][1]
                print(f"| {name} | time | {ours} over {peer} | | {ratio:.2f}, at most {most:.2g} |")


if __name__ == "__main__":
    main()
