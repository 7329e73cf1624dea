"""Run the product and its peers in turn, check that they agree, and print ratios of medians."""

import argparse
import os
import shutil
import subprocess
import sys
import time
from collections import defaultdict
from pathlib import Path
from statistics import median
from typing import Any

from benchmarks.isolation import compile_source, elsewhere
from benchmarks.peers import FACTORS

WORK = Path(__file__).parent / "work"
PEERS = ["glum_on_rows", "pandas_then_glum", "duckdb_then_glum", "duckdb_group_by", "duckdb_load", "duckdb_copy"]
ONE_MODEL = "subdivisions: {}\nmodels:\n  marginal_totals: {method: marginal_totals}\n"
REBALANCED = "selection: {balance_to: observed}\n"
SIX_ROWS = """\
year,zone,fuel,exposure,claim_count,claim_amount
2025,north,petrol,1000,100,100000
2025,north,diesel,2000,230,250000
2025,south,petrol,1500,170,160000
2025,south,diesel,1000,140,150000
2025,west,petrol,2500,210,220000
2025,west,diesel,1200,120,110000
"""
SHAPES = {
    "20 factors": (100_000, {f"factor{i}": (2, 3, 4, 5, 6, 8, 10, 5, 4, 3)[i % 10] for i in range(20)}),
    "4,000 levels": (1_000_000, {"postcode": 4000, "zone": 5, "cover": 4}),
}

runs: dict[str, list[tuple[float, float]]] = defaultdict(list)


def measure(name: str, *command: Any, **environment: str) -> None:
    start = time.perf_counter()
    variables = {key: value for key, value in os.environ.items() if key != "DAGSTER_HOME"} | environment
    process = subprocess.Popen([sys.executable, "-m", *map(str, command)], stdout=subprocess.DEVNULL, env=variables)
    if hasattr(os, "wait4"):
        _, status, usage = os.wait4(process.pid, 0)
        gigabytes = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    else:
        status, gigabytes = process.wait(), float("nan")
    if status:
        sys.exit(f"{name} failed.")
    runs[name].append((time.perf_counter() - start, gigabytes))
    print(f"{name}: {runs[name][-1][0]:.2f} s, {gigabytes:.2f} GB", file=sys.stderr)


def portfolio(rows: int, suffix: str, *levels: dict[str, int]) -> Path:
    if not (path := WORK / f"policies-{rows}.{suffix}").exists():
        elsewhere("portfolio:write_portfolio", path, rows, *levels)
    return path


def belgian_portfolio(rows: int) -> Path:
    if (path := WORK / f"belgian-{rows}.parquet").exists() or elsewhere("portfolio:write_belgian", path, rows):
        return path
    print("The Belgian book is not in ../shared/data, so the targets are measured on the synthetic one.")
    return portfolio(rows, "parquet")


def review(
    name: str,
    data: Path,
    more: str,
    cold: bool = True,
    factors: list[str] = FACTORS,
    target: str = "frequency",
    **environment: str,
) -> None:
    columns = "exposure: exposure, year: year, claim_count: claim_count, claim_amount: claim_amount"
    text = f"name: benchmark\npolicies: {{path: {data.name}, {columns}}}\ntarget: {target}\nfactors: {factors}\n"
    (WORK / "review.yaml").write_text(text + more, encoding="utf-8")
    if cold:
        shutil.rmtree(WORK / "output", ignore_errors=True)
    measure(name, "tariff_pipeline", "run", WORK / "review.yaml", **environment)


def seconds(name: str) -> float:
    return median(elapsed for elapsed, _ in runs[name])


def peak(name: str) -> float:
    return max(peak_memory for _, peak_memory in runs[name])


def targets(data: Path, repeats: int) -> list[tuple[str, float, float]]:
    """The two reviews that are set against glum, and the cost of a review with next to no rows."""
    six_rows, rates, rated = WORK / "six-rows.csv", WORK / "glum.result", WORK / "rated.parquet"
    six_rows.write_text(SIX_ROWS, encoding="utf-8")
    for _ in range(repeats):
        review("Six rows", six_rows, "", factors=["zone", "fuel"], target="pure_premium")
        review("Six rows, a new selection", six_rows, REBALANCED, False, ["zone", "fuel"], "pure_premium")
        measure("glum, frequency", "benchmarks.peers", "glum_on_rows", data, rates)
        review("Default review, pure premium", data, "", target="pure_premium")
        review("One model, frequency", data, ONE_MODEL)
    measure("Rating with it", "tariff_pipeline", "rate", WORK / "output/benchmark/2025", data, "--output", rated)
    elsewhere("fits:require_same_rates", rated, [rates])
    most = {"Default review, pure premium": 1.25, "One model, frequency": 0.5}
    return [(f"{name}, over glum", seconds(name) / seconds("glum, frequency"), most[name]) for name in most]


def whole_processes(data: Path, repeats: int) -> list[tuple[str, float, float]]:
    tariff = WORK / "output" / "benchmark" / "2025"
    for _ in range(repeats):
        for peer in PEERS:
            measure(peer, "benchmarks.peers", peer, data, WORK / f"{peer}.result")
        review("default_review", data, "")
        review("one_model", data, ONE_MODEL)
        review("rerun", data, ONE_MODEL, cold=False)
        measure("rate", "tariff_pipeline", "rate", tariff, data, "--output", WORK / "rated.parquet")
    elsewhere("fits:require_same_rates", WORK / "rated.parquet", [WORK / f"{peer}.result" for peer in PEERS[:3]])
    return [
        ("One model, cold, over glum on the rows", seconds("one_model") / seconds("glum_on_rows"), 0.5),
        ("One model, peak memory in GB", peak("one_model"), 1.5),
        ("Default review over glum on the rows", seconds("default_review") / seconds("glum_on_rows"), 1.25),
        ("Rerun over the cold run", seconds("rerun") / seconds("one_model"), 1 / 3),
        ("Rating over DuckDB's copy", seconds("rate") / seconds("duckdb_copy"), 2),
    ]


def ten_times_the_rows(rows: int, repeats: int) -> list[tuple[str, float, float]]:
    ratios = []
    for suffix in ("parquet", "csv"):
        for _ in range(repeats):
            for times in (1, 10):
                review(f"{suffix}_x{times}", portfolio(rows * times, suffix), ONE_MODEL, TARIFF_MEMORY_LIMIT="4GB")
        ratios.append((f"Ten times the rows, {suffix}", seconds(f"{suffix}_x10") / seconds(f"{suffix}_x1"), 12))
    return ratios


def other_shapes(repeats: int) -> list[tuple[str, float, float]]:
    for name, (rows, levels) in SHAPES.items():
        for _ in range(repeats):
            for kind, more in (("one model", ONE_MODEL), ("default", "")):
                review(f"{name}: {kind}", portfolio(rows, f"{len(levels)}.parquet", levels), more, factors=[*levels])
    return [(f"Default over one model: {n}", seconds(f"{n}: default") / seconds(f"{n}: one model"), 5) for n in SHAPES]


def french_draft(repeats: int) -> list[tuple[str, float, float]]:
    file, boosting = elsewhere("drafted:write_draft", WORK), []
    for _ in range(repeats):
        shutil.rmtree(WORK / "output", ignore_errors=True)
        measure("French draft", "tariff_pipeline", "run", file)
        boosting.append(elsewhere("drafted:boosting_seconds"))
    print(f"The draft's frequency scores {elsewhere('drafted:test_score', WORK):.3f} on the test rows.")
    return [("The French draft over one LightGBM fit", seconds("French draft") / median(boosting), 15)]


def projection(rows: int, repeats: int) -> list[tuple[str, float, float]]:
    files = dict(zip(("past costs", "projected"), elsewhere("ledger:write_reviews", WORK, rows), strict=False))
    for _ in range(repeats):
        for name, file in files.items():
            shutil.rmtree(WORK / "output", ignore_errors=True)
            measure(name, "tariff_pipeline", "run", file)
    return [
        ("Projected review over one at past costs", seconds("projected") / seconds("past costs"), 1.25),
        ("The same, in peak memory", peak("projected") / peak("past costs"), 1.25),
    ]


def monitor(rows: int, repeats: int) -> list[tuple[str, float, float]]:
    *_, file = elsewhere("ledger:write_reviews", WORK, rows)
    for _ in range(repeats):
        shutil.rmtree(WORK / "output", ignore_errors=True)
        measure("review of 2024", "tariff_pipeline", "run", file, "--year", 2024)
        measure("look at 2025", "tariff_pipeline", "monitor", file)
    return [("A look over a one-model review", seconds("look at 2025") / seconds("review of 2024"), 1)]


def ten_times_the_cells() -> list[tuple[str, float, float]]:
    for cells in (600_000, 6_000_000):
        measure(f"gam on {cells:,} cells", "benchmarks.many_cells", cells, WORK / f"gam-{cells}.seconds")
    small, large = (float((WORK / f"gam-{cells}.seconds").read_bytes()) for cells in (600_000, 6_000_000))
    return [("gam on ten times the cells", large / small, 12), ("Its peak GB", peak("gam on 6,000,000 cells"), 4)]


def a_billion_rows(rows: int) -> list[tuple[str, float, float]]:
    """The larger book is ten links to the smaller one's file."""
    part, folder = portfolio(10 * rows, "parquet"), WORK / "parts"
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    for number in range(10):
        os.link(part, folder / f"{number}.parquet")
    for name, data in (("one part", part), ("ten parts", folder)):
        review(name, data, ONE_MODEL, TARIFF_MEMORY_LIMIT="4GB")
    return [(f"{100 * rows:,} rows over a tenth", seconds("ten parts") / seconds("one part"), 12)]


def fits(data: Path, repeats: int) -> list[tuple[str, float, float]]:
    times = elsewhere("fits:fit_times", str(data), 3 * repeats)
    print(f"\n{times.pop('cells'):,} cells; {times.pop('wide_cells'):,} with the factor of 2,000 levels\n")
    print("| Fit | Seconds |\n|---|---|", *(f"| {name} | {elapsed:.3f} |" for name, elapsed in times.items()), sep="\n")
    targets = {"marginal_totals": 0.4, "bailey_simon": 1, "ml_special": 1, "gamma": 2, "modified_poisson": 2}
    ratios = [(f"{name} over glum, on the cells", times[name] / times["glum"], most) for name, most in targets.items()]
    return [*ratios, ("2,000 levels over glum", times["marginal_totals_wide"] / times["glum_wide"], 1)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10_000_000)
    parser.add_argument("--repeats", type=int, default=3)
    parts = {
        "targets": lambda: targets(belgian_portfolio(options.rows), options.repeats),
        "fits": lambda: fits(portfolio(options.rows, "parquet"), options.repeats),
        "processes": lambda: whole_processes(portfolio(options.rows, "parquet"), options.repeats),
        "shapes": lambda: other_shapes(options.repeats),
        "draft": lambda: french_draft(options.repeats),
        "projection": lambda: projection(options.rows, options.repeats),
        "monitor": lambda: monitor(options.rows, options.repeats),
        "cells": ten_times_the_cells,
        "scale": lambda: ten_times_the_rows(options.rows, options.repeats),
        "billion": lambda: a_billion_rows(options.rows),
    }
    parser.add_argument("--only", choices=parts, nargs="+", default=[*parts], help="the last two need 30 GB of disk")
    options = parser.parse_args()
    WORK.mkdir(exist_ok=True)
    compile_source()
    ratios = [ratio for name in options.only for ratio in parts[name]()]
    print("\n| Process | Seconds | Peak GB |\n|---|---|---|")
    print(*(f"| {name} | {seconds(name):.1f} | {peak(name):.2f} |" for name in runs), sep="\n")
    print("\n| Measure | Found | At most | Met |\n|---|---|---|---|")
    print(
        *(
            f"| {name} | {ratio:.2f} | {most:.3g} | {'yes' if ratio <= most else 'NO'} |"
            for name, ratio, most in ratios
        ),
        sep="\n",
    )


if __name__ == "__main__":
    main()
