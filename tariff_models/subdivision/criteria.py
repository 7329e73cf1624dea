"""W, V and T of groupings, for N classes with volumes P_r of total P, each seen in n periods.

    W = sum_r P_r/P (X_r - X)^2 / (N - 1)
    V = 1/N sum_r 1/(n - 1) sum_h P_hr/P (X_hr - X_r)^2
    T = (N - 1) (W - V)

Both sums run over classes, and many groupings share a class, so each class is worked out once.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from tariff_models.arrays import Codes, Floats, along, ratio

# Partitions of one factor: a row for each, giving each level's class as 0, 1, ...
Partitions = Codes


class Sums(NamedTuple):
    """What each class adds to a grouping. All four are zero for a class without volume."""

    between: Floats
    within: Floats
    occupied: Floats
    too_small: Floats


@dataclass(frozen=True, eq=False)
class Experience:
    """Volume and losses, with an axis for each factor and a last one for the period."""

    volume: Floats
    losses: Floats
    min_volume: float = 0.0

    @cached_property
    def total(self) -> float:
        return float(self.volume.sum())

    @cached_property
    def mean(self) -> float:
        return float(self.losses.sum() / self.total)

    @cached_property
    def pooled_within(self) -> float:
        """The spread over time of the finest classes together; NaN where none has two periods."""
        squares, freedom = _spread(self.volume, self.losses)
        return float(squares.sum() / freedom.sum() / self.total) if freedom.any() else np.nan

    def sums(self, volume: Floats, losses: Floats) -> Sums:
        """For classes with the given volumes and losses by period."""
        size = volume.sum(axis=-1)
        occupied = size > 0
        between = size * (ratio(losses.sum(axis=-1), size, 0.0) - self.mean) ** 2 / self.total
        squares, freedom = _spread(volume, losses)
        # A class seen once has no spread of its own. Zero would flatter it, so it takes the pooled one.
        within = ratio(squares / self.total, freedom, np.nan_to_num(self.pooled_within)) * occupied
        too_small = occupied & (size < self.min_volume * (1 - 1e-12))
        return Sums(between, within, occupied.astype(float), too_small.astype(float))

    def merged(self, axis: int, membership: Any) -> "Experience":
        """With one factor's levels summed into classes; `membership` has a row for each class."""
        return replace(self, volume=along(membership, self.volume, axis), losses=along(membership, self.losses, axis))

    def resampled(self, random: np.random.Generator) -> "Experience":
        """Each period's deviation from its class's mean gets a random sign (the wild bootstrap).

        Drawing whole periods with replacement would repeat some of the few there are, and shrink V.
        """
        mean = ratio(self.losses.sum(axis=-1), self.volume.sum(axis=-1), 0.0)[..., None]
        periods = np.count_nonzero(self.volume, axis=-1)[..., None]
        deviation = (self.losses - self.volume * mean) * np.sqrt(periods / np.maximum(periods - 1, 1))
        return replace(self, losses=self.volume * mean + deviation * random.choice([-1, 1], self.volume.shape))


class Criteria(NamedTuple):
    """One entry for each grouping. Without periods, V and T are NaN."""

    classes: Floats
    W: Floats
    V: Floats
    T: Floats
    admissible: Any

    def shortlist(self, share: float) -> Any:
        """The groupings whose T is near the highest; the one of a single class where no T is positive."""
        best = self.T[self.admissible].max()
        # A T within rounding of zero is not positive.
        if best > 1e-12 * self.W.max() and best > 0:
            return self.admissible & (share * best <= self.T)
        return (self.classes == 1) & (not np.isnan(best))

    def recommendation(self, share: float) -> int | None:
        """The highest W on the shortlist."""
        shortlisted = self.shortlist(share)
        return int(np.argmax(np.where(shortlisted, self.W, -1))) if shortlisted.any() else None


class Groupings:
    """Every combination of one partition from each factor's list."""

    def __init__(self, partitions: Sequence[Partitions]) -> None:
        self.partitions = list(partitions)
        self.shape = tuple(len(p) for p in partitions)
        self.classes, self.incidence = zip(*map(_distinct_classes, partitions), strict=True)

    def __getitem__(self, number: int) -> list[Codes]:
        return [p[i] for p, i in zip(self.partitions, np.unravel_index(number, self.shape), strict=True)]

    def criteria(self, experience: Experience) -> Criteria:
        merged = experience
        for axis, membership in enumerate(self.classes):
            merged = merged.merged(axis, membership)
        sums = np.stack(experience.sums(merged.volume, merged.losses), axis=-1)
        for axis, incidence in enumerate(self.incidence):
            sums = along(incidence, sums, axis)
        between, within, classes, too_small = sums.reshape(-1, 4).T
        w = ratio(between, classes - 1, otherwise=0.0)
        v = within / classes if np.isfinite(experience.pooled_within) else np.full(len(w), np.nan)
        return Criteria(classes, w, v, (classes - 1) * (w - v) + 0.0, (too_small == 0) | (classes == 1))


def membership_of(partition: Codes) -> Floats:
    return np.asarray(np.arange(partition.max() + 1)[:, None] == partition, dtype=float)


def _spread(volume: Floats, losses: Floats) -> tuple[Floats, Floats]:
    """sum_h P_h (X_h - X)^2 of each class, and its number of periods less one."""
    mean = ratio(losses.sum(axis=-1), volume.sum(axis=-1), 0.0)[..., None]
    squares = (volume * (ratio(losses, volume, 0.0) - mean) ** 2).sum(axis=-1)
    return squares, np.maximum(np.count_nonzero(volume, axis=-1) - 1.0, 0)


def _distinct_classes(partitions: Partitions) -> tuple[Floats, Any]:
    """The sets of levels that occur as classes, and which of them make up each partition."""
    count, levels = partitions.shape
    # A set is known by the sum of random 64-bit tags of its levels.
    tags: Any = np.random.default_rng(0).integers(1, 2**64, size=levels, dtype=np.uint64)
    keys = np.zeros((count, partitions.max() + 1), dtype=np.uint64)
    for level in range(levels):
        keys[np.arange(count), partitions[:, level]] += tags[level]
    row, label = np.nonzero(keys)
    _, example, number = np.unique(keys[row, label], return_index=True, return_inverse=True)
    membership = (partitions[row[example]] == label[example, None]).astype(float)
    return membership, sparse.csr_array((np.ones(len(row)), (row, number)), (count, len(example)))
