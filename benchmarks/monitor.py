"""Review the simulated insurer, watch its next year, and count the false alarms and the changes that are found."""

import argparse
import tempfile
from datetime import date
from pathlib import Path

import pandas as pd
import yaml

from benchmarks.ledger import BOOK
from tariff_pipeline import load_review
from tariff_pipeline.demo.insurer import Insurer, simulate
from tariff_pipeline.monitor.look import Look, look_at_tariff
from tariff_pipeline.steps.graph import ReviewGraph
from tariff_pipeline.workflow.runner import run_step

QUARTER_ENDS = [date(2026, 3, 31), date(2026, 6, 30), date(2026, 9, 30), date(2026, 12, 31)]
REVIEW = BOOK | {
    "claims": BOOK["claims"] | {"booked": "booked"},
    "factors": BOOK["factors"] | {"area": {}},
    "effective": {"from": "2026-01-01"},
    "adjustments": {"development": "auto", "trend": "auto"},
    "models": {"marginal_totals": {"method": "marginal_totals"}},
    "subdivisions": {},
}


def one_year(seed: int, policies: int) -> dict[str, float]:
    insurer = simulate(seed, policies=policies, first_year=2019, valuation=QUARTER_ENDS[-1])
    # The insurer has five regions, so its policies are also dealt into eight areas.
    insurer.policies["area"] = "area " + (insurer.policies["policy"].str[1:].astype(int) % 8).astype(str)
    region = f"area {seed % 8}"
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        insurer.policies.to_parquet(folder / "insurer.parquet")
        insurer.ledger.to_parquet(folder / "ledger.parquet")
        (folder / "review.yaml").write_text(yaml.safe_dump(REVIEW, sort_keys=False), encoding="utf-8")
        review = load_review(folder / "review.yaml")
        graph = ReviewGraph(review, folder / "output", 2025)
        for step in [*graph.upstream(["tariff"]), "tariff"]:
            run_step(graph, step, "benchmark")

        def look(book: Insurer, day: date = QUARTER_ENDS[-1]) -> Look:
            book.ledger.to_parquet(folder / "ledger.parquet")
            return look_at_tariff(review, folder / "output", day)

        unchanged = [look(insurer, day) for day in QUARTER_ENDS]
        everywhere = look(insurer.with_more_claims(0.15, date(2026, 1, 1), seed=seed + 1000))
        in_region = look(insurer.with_more_claims(0.5, date(2026, 1, 1), f"area == {region!r}", seed=seed + 2000))
    counts = unchanged[-1].totals[""]["claim_count"]
    return {
        "any alarm, unchanged": any(found.verdict.verdict in ("rebalance", "refit") for found in unchanged),
        "15% everywhere: rebalance": everywhere.verdict.verdict == "rebalance",
        "50% in a region: refit, naming it": in_region.verdict.verdict == "refit"
        and region in in_region.verdict.reason,
        "actual / expected count": counts.ratio[0],
        "actual / expected amount": unchanged[-1].summary["actual_to_expected"],
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=40)
    parser.add_argument("--policies", type=int, default=40_000)
    options = parser.parse_args()
    runs = []
    for seed in range(1, options.seeds + 1):
        runs.append(one_year(seed, options.policies))
        print(seed, *(f"{value:.3g}" for value in runs[-1].values()), flush=True)
    print(pd.DataFrame(runs).mean().to_string(float_format="{:.1%}".format))


if __name__ == "__main__":
    main()
