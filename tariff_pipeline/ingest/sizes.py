"""How much the claims vary in size, which decides how precise a rate of amounts can be, and where to cap them."""

import math
from dataclasses import dataclass
from typing import Any

import pandas as pd

from tariff_pipeline.database import Database
from tariff_pipeline.engine.findings import Finding
from tariff_pipeline.review import Review

# Beyond both, a few claims decide the variance, and a sample that lacks them looks more precise than it is.
LARGEST_USUAL_MULTIPLE, LARGEST_USUAL_SHARE = 25, 0.05


@dataclass(frozen=True)
class LargeLosses:
    """`relative_variance` is that of the amount charged under Poisson counts; None where the rows hide the sizes."""

    thresholds: pd.DataFrame
    relative_variance: float | None


def is_heavy_tail(largest: float, mean: float, squares: float) -> bool:
    return largest >= LARGEST_USUAL_MULTIPLE * mean and largest**2 >= LARGEST_USUAL_SHARE * squares


def suggested_cap(mean: float) -> float:
    return float(f"{10 * mean:.1g}")


def claim_sizes(database: Database, plan: dict[str, Any], review: Review) -> tuple[float | None, Finding]:
    """A claim's squared coefficient of variation, where the rows are fine enough to show it; and the tail's check."""
    sums = database.row("cells/claim_sizes", **plan)
    light = Finding("large_claims", True, "No claim is far larger than the rest.")
    if sums["rows"] < 2 or not sums["amount"] > 0:
        return None, light
    mean, largest = sums["amount"] / sums["claims"], sums["largest"]
    variance = max(sums["squares"] - mean * sums["amount"], 0) / (sums["rows"] - 1)
    # Rounded, since a sum of doubles depends on the order of the rows. Large rows also differ by their rates.
    variation = float(f"{variance / mean**2:.8g}") if sums["claims"] < 2 * sums["rows"] else None
    if not is_heavy_tail(largest, mean, sums["squares"]):
        return variation, light
    source = review.claims or review.policies
    section = f"perils.{review.peril}" if review.peril else "claims" if review.claims else "policies"
    key, cap = f"`{section}.cap`", suggested_cap(mean)
    message = (
        f"The claim sizes have a heavy tail: the largest, {largest:,.0f}, is {largest / mean:,.0f} times the average. "
        "A few claims then move the rates of amounts, and their intervals are too narrow. "
        f"{'Lower' if source.cap else 'Set'} {key}, for instance to {cap:,.0f}; the excess is spread over all rates."
    )
    return variation, Finding("large_claims", False, message, share=float(f"{largest / sums['amount']:.8g}"))


def large_losses(database: Database, plan: dict[str, Any], review: Review) -> LargeLosses | None:
    """The claims above round thresholds and above the cap, as reported."""
    source = review.claims or review.policies
    sums = database.row("cells/sizes", limit=math.inf if source.spread_excess else source.cap or math.inf, **plan)
    if not (sums["rows"] and sums["amount"] > 0):
        return None
    mean, cap = sums["amount"] / sums["claims"], source.cap
    powers = range(math.floor(math.log10(mean)), math.ceil(math.log10(sums["largest"])) + 1)
    rounds = [own for power in powers for step in (1, 2, 5) if mean <= (own := step * 10.0**power) < sums["largest"]]
    thresholds = sorted({*(rounds or [float(f"{mean:.2g}")]), *([cap] if cap else [])})
    table = database.run("cells/sizes_above", thresholds=thresholds).df()
    excess = table["cost_above"] - table["threshold"] * table["claims_above"]
    table = table.assign(
        share_of_claims=table["claims_above"] / sums["claims"],
        share_of_cost=table["cost_above"] / sums["amount"],
        excess=excess,
        excess_share=excess / sums["amount"],
        mean_excess=(excess / table["claims_above"]).where(table["claims_above"] > 0),
        is_cap=table["threshold"] == cap,
        sizes_are_averages=sums["claims"] >= 2 * sums["rows"],
    )
    # Rows of many claims show only averages, which vary far less than claims do.
    seen = sums["claims"] < 5 * sums["rows"] and "claim_count" in review.measures
    return LargeLosses(table, float(f"{sums['charged_squares'] / sums['charged'] ** 2:.8g}") if seen else None)
