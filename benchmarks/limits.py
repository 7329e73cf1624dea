"""Limits on each policy's change: `python -m benchmarks.limits` prints what they keep, and what they cost in time."""

import time
from dataclasses import replace

import numpy as np
from scipy.special import kl_div

import tariff_models as tm
from benchmarks.many_cells import cells_of
from tariff_pipeline.demo import synthetic_portfolio, truth
from tariff_pipeline.demo.insurer import manual_relativity

RATE_CHANGE, LIMITS = 0.12, (-0.05, 0.3)
SEEDS = range(10, 16)


def gaps_closed(seed: int, policies_a_year: int = 40_000) -> dict[str, float]:
    """The share of the deviance between the manual and the true costs that each tariff closes."""
    policies, claims, levels = synthetic_portfolio(seed, policies_a_year)
    sums = claims.groupby("policy")["amount"].agg(claim_count="size", claim_amount="sum")
    rows = levels.join(policies[["policy", *truth.CURVES, "payment", "exposure"]]).join(sums, on="policy").fillna(0)
    factors = [*levels, "payment", *(tm.Factor(name, ordered=True) for name in truth.CURVES)]
    selection = tm.select(tm.frequency_severity(tm.Cells.from_frame(rows, factors), tm.gam, tm.gam), tm.Rules())
    is_latest = policies["year"] == policies["year"].max()
    latest, rows = policies[is_latest], rows[is_latest]
    weight, old, cost = (
        rows["exposure"].to_numpy(),
        manual_relativity(latest),
        np.prod(truth.relativities_of(latest), 0),
    )
    moved = tm.transition(tm.Cover(selection, rows), weight, old, rate_change=RATE_CHANGE, policy_change=LIMITS)

    def deviance(rates: np.ndarray) -> float:
        return weight @ kl_div(cost, rates * (weight @ cost) / (weight @ rates))

    ways = [(moved.indicated_rates / old) ** share for share in np.linspace(0, 1, 201)]
    ways = [way * (1 + RATE_CHANGE) * (weight @ old) / (weight @ (way * old)) for way in ways]
    furthest = [way for way in ways if way.min() >= 1 + LIMITS[0] and way.max() <= 1 + LIMITS[1]][-1]
    tariffs = {"without limits": moved.indicated_rates, "nearest": moved.rates, "part of the way": old * furthest}
    return {name: 1 - deviance(rates) / deviance(old) for name, rates in tariffs.items()}


def time_over_the_fit(count: int = 1_000_000) -> dict[str, float]:
    """The previous tariff lacks one factor and the pairs, and its other relativities are a tenth off."""
    cells, random = cells_of(count, "pure_premium"), np.random.default_rng(1)
    start = time.perf_counter()
    fit = tm.frequency_severity(cells, tm.gam, tm.gam).require_converged()
    fitting = time.perf_counter() - start
    tables = [
        replace(table, values=table.values * random.lognormal(0, 0.1, table.values.shape))
        for table in fit.tariff.tables
        if len(table.factors) < 2 and "make" not in table.factors
    ]
    previous, levels = replace(fit.tariff, tables=tuple(tables)), cells.levels_frame()
    cover, old = tm.Cover(tm.select(fit, tm.Rules(), previous), levels), previous.rates_of(cells)
    start = time.perf_counter()
    moved = tm.transition(cover, cells.weight, old, rate_change=RATE_CHANGE, policy_change=LIMITS)
    limiting = time.perf_counter() - start
    moved.widths()
    return {"the limits": limiting / fitting, "with the other widths": (time.perf_counter() - start) / fitting}


if __name__ == "__main__":
    results = [gaps_closed(seed) for seed in SEEDS]
    for name in results[0]:
        shares = [result[name] for result in results]
        print(f"Gap closed, {name}: {np.mean(shares):.0%} (from {min(shares):.0%} to {max(shares):.0%})")
    for name, ratio in time_over_the_fit().items():
        print(f"Time over the fit's on a million policies, {name}: {ratio:.2f}")
