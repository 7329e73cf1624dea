"""How much the claims vary in size, which decides how precise a rate of amounts can be."""

from typing import Any

from tariff_pipeline.database import Database
from tariff_pipeline.findings import Finding
from tariff_pipeline.review import Review

# Beyond both, a few claims decide the variance, and a sample that lacks them looks more precise than it is.
LARGEST_USUAL_MULTIPLE, LARGEST_USUAL_SHARE = 25, 0.05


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
    key, cap = f"`{'claims' if review.claims else 'policies'}.cap`", suggested_cap(mean)
    message = (
        f"The claim sizes have a heavy tail: the largest, {largest:,.0f}, is {largest / mean:,.0f} times the average. "
        "A few claims then move the rates of amounts, and their intervals are too narrow. "
        f"{'Lower' if source.cap else 'Set'} {key}, for instance to {cap:,.0f}; the excess is spread over all rates."
    )
    return variation, Finding("large_claims", False, message)
