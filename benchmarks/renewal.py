"""Draft and run reviews of the simulated insurer, and set the rates and the indication against its truth."""

import argparse
import tempfile
from collections.abc import Iterable
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
import yaml

from tariff_pipeline import TariffError, load_review
from tariff_pipeline.demo.insurer import Insurer, simulate
from tariff_pipeline.draft.drafting import draft_review
from tariff_pipeline.steps.graph import ReviewGraph
from tariff_pipeline.workflow.runner import run_step

LOADINGS = {"expenses": 0.2, "profit": 0.05}
CASES = {
    "40,000 policies": {"policies": 40_000},
    "4,000 policies": {"policies": 4_000},
    "No inflation": {"policies": 10_000, "inflation": 0.0},
    "Growth of 15% a year": {"policies": 5_000, "growth": 0.15},
    "Valued at 30 June": {"policies": 10_000, "valuation": date(2025, 6, 30)},
    "Six-month policies": {"policies": 10_000, "term": 6},
    "Two perils": {"policies": 10_000, "perils": True},
}


def review_of(insurer: Insurer, folder: Path) -> Path:
    """The draft with the effective date and the loadings, and without the models that it does not publish."""
    insurer.write(folder)
    keys = yaml.safe_load(draft_review(folder / "policies.csv", folder / "claims.csv"))
    keys["effective"]["from"] = date(2026, 7, 1)
    keys["selection"]["loadings"] = LOADINGS
    keys["models"] = {name: keys["models"][name] for name in ("frequency", "severity", "frequency_severity")}
    (folder / "review.yaml").write_text(yaml.safe_dump(keys, sort_keys=False), encoding="utf-8")
    return folder / "review.yaml"


def one_run(seed: int, **settings: object) -> dict[str, float]:
    """The error of the average rate, and of the indicated change with its interval, as shares."""
    insurer = simulate(seed, **settings)
    with tempfile.TemporaryDirectory() as folder:
        review = load_review(review_of(insurer, Path(folder)))
        graph = ReviewGraph(review, Path(folder, "output"), insurer.valuation.year)
        for step in [*graph.upstream(["selection"]), "selection"]:
            proposal = run_step(graph, step, "benchmark").record.data

    # The average rate is that of the whole experience, and the change that of the policies in force.
    cost_date = date(2027, 7, 1) if settings.get("term", 12) == 12 else date(2027, 4, 1)
    book, valuation = insurer.policies, pd.Timestamp(insurer.valuation)
    needed = insurer.true_cost(book, cost_date) / (1 - sum(LOADINGS.values()))
    days = (book["end"].clip(upper=valuation) - book["start"]).dt.days + 1
    in_force = (book["end"] >= valuation).to_numpy()
    true_ratio = needed[in_force].sum() / insurer.premium_today(book)[in_force].sum()
    indication = proposal["indication"]
    return {
        "rate": proposal["average_rate"] / np.average(needed, weights=days) - 1,
        **{end: (1 + indication[f"indicated_change{end}"]) / true_ratio - 1 for end in ("", "_lower", "_upper")},
    }


def scores(seeds: Iterable[int], **settings: object) -> dict[str, float]:
    """A run that is refused counts as an interval that misses."""
    runs, refused = [], 0
    for seed in seeds:
        try:
            runs.append(one_run(seed, **settings))
        except TariffError:
            refused += 1
    errors = pd.DataFrame(runs)
    return {
        "bias": errors["rate"].mean(),
        "error": np.sqrt((errors["rate"] ** 2).mean()),
        "bias of the change": errors[""].mean(),
        "coverage": ((errors["_lower"] < 0) & (errors["_upper"] > 0)).sum() / (len(runs) + refused),
        "half-width": (errors["_upper"] - errors["_lower"]).mean() / 2,
        "refused": refused / (len(runs) + refused),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=40)
    parser.add_argument("--only", choices=CASES, nargs="+", default=[*CASES])
    options = parser.parse_args()
    for number, case in enumerate(options.only):
        result = scores(range(1, options.seeds + 1), **CASES[case])
        if number == 0:
            print(f"| Case | {' | '.join(result)} |\n|{'---|' * (len(result) + 1)}")
        print(f"| {case} | {' | '.join(f'{share:.1%}' for share in result.values())} |", flush=True)


if __name__ == "__main__":
    main()
