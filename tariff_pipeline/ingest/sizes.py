"""How much the claims vary in size, which decides how precise a rate of amounts can be, and where to cap them."""

import math
from dataclasses import dataclass

import pandas as pd

from tariff_pipeline.engine.findings import Finding
from tariff_pipeline.ingest.entries import Entries
from tariff_pipeline.review import Review

# Beyond both, a few claims decide the variance, and a sample that lacks them looks more precise than it is.
LARGEST_USUAL_MULTIPLE = 25  # Of the mean size.
LARGEST_USUAL_SHARE = 0.05  # Of the sum of the squared sizes.
# Claims to a row. Rows of many claims show only averages, which vary far less than claims do.
AVERAGES_FROM = 2
SIZES_HIDDEN_FROM = 5


@dataclass(frozen=True)
class LargeLosses:
    thresholds: pd.DataFrame  # The number and the cost of the claims above each.
    relative_variance: float | None  # Of the amount charged, under Poisson counts; None where the rows hide the sizes.


def is_heavy_tail(largest: float, mean: float, squares: float) -> bool:
    """Whether the largest claim stands far out, given the mean size and the sum of the squared sizes."""
    return largest >= LARGEST_USUAL_MULTIPLE * mean and largest**2 >= LARGEST_USUAL_SHARE * squares


def suggested_cap(mean: float) -> float:
    """Return ten times the mean size, as a round number."""
    return _rounded(10 * mean, digits=1)


def claim_sizes(entries: Entries, review: Review) -> tuple[float | None, Finding]:
    """Return a claim's squared coefficient of variation, if the rows are fine enough, and the check of the tail."""
    sums = entries.row("cells/sizes.capped_moments")
    light_tail = Finding("large_claims", passed=True, message="No claim is far larger than the rest.")
    if sums["rows"] < 2 or not sums["amount"] > 0:
        return None, light_tail
    mean, largest = sums["amount"] / sums["claims"], sums["largest"]
    variance = max(sums["squares"] - mean * sums["amount"], 0) / (sums["rows"] - 1)
    # Rows of many claims also differ by their rates, so they do not show it.
    variation = _rounded(variance / mean**2) if sums["claims"] < AVERAGES_FROM * sums["rows"] else None
    if not is_heavy_tail(largest, mean, sums["squares"]):
        return variation, light_tail

    section = "claims" if review.claims else "policies"
    if review.peril:
        section = f"perils.{review.peril}"
    verb = "Lower" if (review.claims or review.policies).cap else "Set"
    message = (
        f"The claim sizes have a heavy tail: the largest, {largest:,.0f}, is {largest / mean:,.0f} times the average. "
        "A few claims then move the rates of amounts, and their intervals are too narrow. "
        f"{verb} `{section}.cap`, for instance to {suggested_cap(mean):,.0f}; the excess is spread over all rates."
    )
    return variation, Finding("large_claims", passed=False, message=message, share=_rounded(largest / sums["amount"]))


def large_losses(entries: Entries, review: Review) -> LargeLosses | None:
    """Tabulate the claims above round thresholds and above the cap, as reported. None if there are no amounts."""
    source = review.claims or review.policies
    charged_up_to = source.cap if source.cap and not source.spread_excess else math.inf
    sums = entries.row("cells/sizes.reported_moments", limit=charged_up_to)
    if not (sums["rows"] and sums["amount"] > 0):
        return None
    thresholds = _round_thresholds(mean=sums["amount"] / sums["claims"], largest=sums["largest"])
    if source.cap:
        thresholds.add(source.cap)
    table = entries.run("cells/sizes.above_thresholds", thresholds=sorted(thresholds)).df()
    excess = table["cost_above"] - table["threshold"] * table["claims_above"]
    table = table.assign(
        share_of_claims=table["claims_above"] / sums["claims"],
        share_of_cost=table["cost_above"] / sums["amount"],
        excess=excess,
        excess_share=excess / sums["amount"],
        mean_excess=(excess / table["claims_above"]).where(table["claims_above"] > 0),
        is_cap=table["threshold"] == source.cap,
        sizes_are_averages=sums["claims"] >= AVERAGES_FROM * sums["rows"],
    )
    shows_sizes = sums["claims"] < SIZES_HIDDEN_FROM * sums["rows"] and "claim_count" in review.measures
    return LargeLosses(table, _rounded(sums["charged_squares"] / sums["charged"] ** 2) if shows_sizes else None)


def _round_thresholds(mean: float, largest: float) -> set[float]:
    """Return 1, 2 and 5 times the powers of ten between the mean and the largest size, or else just the mean."""
    powers = range(math.floor(math.log10(mean)), math.ceil(math.log10(largest)) + 1)
    round_numbers = [step * 10.0**power for power in powers for step in (1, 2, 5)]
    return {number for number in round_numbers if mean <= number < largest} or {_rounded(mean, digits=2)}


def _rounded(value: float, digits: int = 8) -> float:
    """Round to significant digits. Eight hide that a sum of doubles depends on the order of the rows."""
    return float(f"{value:.{digits}g}")
