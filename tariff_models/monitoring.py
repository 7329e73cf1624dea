"""Actual against expected claims: in total, and for the levels that differ from the rest of the book.

Following Brauer, Menzel and Wüthrich (arXiv 2510.04556), a miss of the total calls for rebalancing, and a miss in some
levels, beside the total, for a refit.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, xlogy

from tariff_models.arrays import Codes, Floats, equal_weight_bands, ratio, totals
from tariff_models.estimation.results import Z_95
from tariff_models.factors import MISSING, Factor

MOST_RANGES = 6  # A longer scale is tested in so many ranges of neighbouring levels.
FEWEST_CLAIMS_TO_TEST = 10  # Amounts count as fewer claims, by how much they vary.
LEAST_MISS_OF_A_LEVEL = 0.1


@dataclass(frozen=True)
class Outcomes:
    """One measure of the claims, with a value for each cell.

    `squares` sums the squares of the single claims; for counts it is their number.
    """

    actual: Floats
    expected: Floats
    squares: Floats

    def by(self, groups: Codes, count: int) -> "Outcomes":
        return Outcomes(*(totals(groups, values, count) for values in vars(self).values()))


class Ratios(NamedTuple):
    """Actual over expected for some groups, its 95% interval, and how many standard errors it lies from 1."""

    actual: Floats
    expected: Floats
    ratio: Floats
    lower: Floats
    upper: Floats
    z: Floats
    claims: Floats  # How many Poisson claims would give as much information.


def ratios(groups: Outcomes, fitted_on: Floats | float, unit: float, shared_variance: float | Floats = 0.0) -> Ratios:
    """Allow for chance, for the error of the tariff's own fit, and for a relative variance that all claims share.

    `fitted_on` is how much of the measure each group had when the tariff was fitted. `unit` is the variance over the
    mean of a sum of claims; a group with larger claims of its own gets a larger one.
    """
    actual, expected = groups.actual.clip(0), groups.expected.clip(0)
    with np.errstate(divide="ignore", invalid="ignore"):
        chance = np.fmax(unit, ratio(groups.squares, np.maximum(actual, expected)))
        # A level that the fit never saw is thought to be as uncertain as one with ten claims.
        of_tariff = unit / np.maximum(fitted_on, FEWEST_CLAIMS_TO_TEST * unit) + shared_variance
        claims = 1 / (chance / expected + of_tariff)
    return _with_intervals(groups.actual, groups.expected, np.nan_to_num(claims))


def summed(parts: Sequence[Ratios]) -> Ratios:
    """The ratio of the sum of independent parts, such as perils."""
    expected = np.sum([part.expected for part in parts], axis=0)
    variance = np.sum([ratio(part.expected**2, part.claims, otherwise=0.0) for part in parts], axis=0)
    return _with_intervals(np.sum([part.actual for part in parts], axis=0), expected, ratio(expected**2, variance, 0.0))


def _with_intervals(actual: Floats, expected: Floats, claims: Floats) -> Ratios:
    observed = ratio(actual.clip(0), expected.clip(0))
    with np.errstate(divide="ignore", invalid="ignore"):
        # The root of Poisson's deviance is nearly normal, even for a few claims.
        z = np.sign(observed - 1) * np.sqrt(2 * claims * (xlogy(observed, observed) - observed + 1).clip(0))
        margin = Z_95 / (2 * np.sqrt(claims))
    lower, upper = (np.sqrt(observed) - margin).clip(0) ** 2, (np.sqrt(observed) + margin) ** 2
    return Ratios(actual, expected, observed, lower, upper, np.nan_to_num(z), claims)


def critical_z(false_alarms: float, tests: int) -> float:
    """The standard errors, up or down, that any of so many tests passes by chance with that probability at most."""
    return float(-ndtri(false_alarms / max(tests, 1) / 2))


class Departure(NamedTuple):
    """Some levels of a factor, whose claims are `ratio` times what the rest of the book would lead one to expect."""

    factor: str
    levels: list[str]
    ratio: float
    z: float


def departures(
    outcomes: Outcomes,
    factors: Sequence[Factor],
    codes: Mapping[str, Codes],
    fitted_on: Mapping[str, Floats],
    unit: float,
    false_alarms: float,
) -> list[Departure]:
    """Find the levels that depart from the rest, the clearest first. `codes` and `fitted_on` are by factor.

    Each is allowed for before the next is sought, so that one cause does not flag all the factors that go with it.
    """
    found: list[Departure] = []
    groups = {f.name: _ranges(f, totals(codes[f.name], outcomes.expected, len(f.levels))) for f in factors}
    while outcomes.actual.sum() > 0:
        candidates = [
            departure
            for f in factors
            for departure in _against_the_rest(outcomes, f, groups[f.name], codes[f.name], fitted_on[f.name], unit)
        ]
        least_z = critical_z(false_alarms, len(candidates))
        known = [(departure.factor, departure.levels) for departure in found]
        clear = [
            candidate
            for candidate in candidates
            if abs(candidate.z) > least_z
            and abs(candidate.ratio - 1) > LEAST_MISS_OF_A_LEVEL
            and (candidate.factor, candidate.levels) not in known
        ]
        if not clear:
            break
        clearest = max(clear, key=lambda candidate: abs(candidate.z))
        found.append(clearest)
        levels = next(f.levels for f in factors if f.name == clearest.factor)
        is_in_it = np.isin(levels, clearest.levels)[codes[clearest.factor]]
        outcomes = replace(outcomes, expected=outcomes.expected * np.where(is_in_it, max(clearest.ratio, 1e-6), 1))
    return found


def _against_the_rest(
    outcomes: Outcomes, factor: Factor, groups: Codes, codes: Codes, fitted_on: Floats, unit: float
) -> Iterator[Departure]:
    """Set each group of levels that has enough claims against the rest, once the total is balanced."""
    total, count = outcomes.actual.sum(), groups.max() + 1
    balanced = replace(outcomes, expected=outcomes.expected * total / outcomes.expected.sum())
    result = ratios(balanced.by(groups[codes], count), totals(groups, fitted_on, count), unit)
    share_of_rest = 1 - result.expected / total
    for group in np.flatnonzero((result.expected >= FEWEST_CLAIMS_TO_TEST * unit) & (share_of_rest > 0.01)):
        of_rest = (1 - result.actual[group] / total) / share_of_rest[group]
        # Balancing has taken up a part of the group's own departure.
        z = result.z[group] / np.sqrt(share_of_rest[group])
        levels = [factor.levels[code] for code in np.flatnonzero(groups == group)]
        yield Departure(factor.name, levels, float(result.ratio[group] / max(of_rest, 1e-6)), float(z))


def _ranges(factor: Factor, expected: Floats) -> Codes:
    """The group in which each level is tested."""
    if not factor.ordered or len(factor.levels) <= 2 * MOST_RANGES or not expected.any():
        return np.arange(len(factor.levels))
    bands = equal_weight_bands(expected.clip(0), MOST_RANGES).clip(max=MOST_RANGES - 1)
    return np.where(np.array(factor.levels) == MISSING, MOST_RANGES, bands)
