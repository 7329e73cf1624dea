"""From actual against expected claims to one verdict, with its reason."""

import math
from collections.abc import Mapping
from typing import Literal, NamedTuple

from tariff_models.errors import listed
from tariff_models.monitoring import Departure, Ratios, critical_z
from tariff_pipeline.formatting import of_peril, percent
from tariff_pipeline.monitor.basis import AMOUNT, COUNT

# The chance of any alarm in a year of looks at a right tariff. Half is spent on totals, and half on levels.
FALSE_ALARMS = 0.04
LEAST_MISS_OF_THE_TOTAL = 0.03
FEWEST_CLAIMS_TO_JUDGE = 50
MOST_REASONS = 3
NAMES = {COUNT: "number of claims", AMOUNT: "cost of claims"}

Totals = Mapping[str, Ratios]  # By measure.


class Verdict(NamedTuple):
    verdict: Literal["keep", "rebalance", "refit", "too_early"]
    reason: str
    rebalance_by: float = math.nan


class Flag(NamedTuple):
    peril: str
    measure: str
    departure: Departure


class _Miss(NamedTuple):
    measure: str
    change: float


def decide(totals: Mapping[str, Totals], flags: list[Flag], looks: int, *, trusts_a_fall: bool) -> Verdict:
    """`totals` are by peril, with the whole book under no name. `looks` are those of a year.

    Without `trusts_a_fall`, too few claims raise no alarm, since they may only be late.
    """
    if flags:
        # Where counts and amounts flag the same levels, the first is enough.
        by_place: dict[tuple[str, ...], Flag] = {}
        for flag in flags:
            by_place.setdefault((flag.peril, flag.departure.factor, *flag.departure.levels), flag)
        reasons = [_reason(flag) for flag in by_place.values()]
        return Verdict("refit", " ".join([*reasons[:MOST_REASONS], "Run a new review to refit the relativities."]))
    least_z = critical_z(FALSE_ALARMS / 2 / looks, sum(map(len, totals.values())))
    misses = {
        peril: miss
        for peril, by_measure in totals.items()
        if (miss := _miss(by_measure, least_z)) and (trusts_a_fall or miss.change > 0)
    }
    if misses:
        reasons = [
            of_peril(peril, f"The {NAMES[miss.measure]} is {_above_or_below(miss.change)} what was expected.")
            for peril, miss in misses.items()
        ]
        advice = "No level of any factor stands out, so keep the relativities and move the rates by that much."
        return Verdict("rebalance", " ".join([*reasons, advice]), misses[""].change if "" in misses else math.nan)
    if max(float(measure.claims[0]) for measure in totals[""].values()) < FEWEST_CLAIMS_TO_JUDGE:
        return Verdict("too_early", "Too few claims are known yet to tell a wrong tariff from chance.")
    if COUNT in totals[""] and trusts_a_fall and (miss := _miss({COUNT: totals[""][COUNT]}, least_z)):
        difference = _above_or_below(miss.change)
        return Verdict("keep", f"The number of claims is {difference} expectation, but their cost is as expected.")
    return Verdict(
        "keep",
        "Any difference between actual and expected claims is too small to matter, or can be explained by chance and "
        "the uncertainty of the tariff.",
    )


def _above_or_below(difference: float) -> str:
    return f"{percent(abs(difference))} {'above' if difference > 0 else 'below'}"


def _miss(totals: Totals, least_z: float) -> _Miss | None:
    """The measure that shows a miss, and its size. Counts are the more precise, and speak unless the cost disagrees."""
    clear = {
        name: float(total.ratio[0]) - 1
        for name, total in totals.items()
        if abs(total.z[0]) > least_z and abs(total.ratio[0] - 1) > LEAST_MISS_OF_THE_TOTAL
    }
    if COUNT in clear and AMOUNT in totals:
        amounts = totals[AMOUNT]
        if abs(1 + clear[COUNT] - amounts.ratio[0]) > least_z * (amounts.ratio[0] / amounts.claims[0]) ** 0.5:
            del clear[COUNT]
    return next((_Miss(*miss) for miss in clear.items()), None)


def _reason(flag: Flag) -> str:
    factor, levels, ratio, _ = flag.departure
    where = listed(levels) if len(levels) <= 2 else f"{levels[0]!r} to {levels[-1]!r}"
    text = f"In {where} of {factor}, actual / expected for the {NAMES[flag.measure]} is {_above_or_below(ratio - 1)}"
    return of_peril(flag.peril, f"{text} that of the rest of the book.")
