"""W, V and T of groupings, for N classes with volumes P_r of total P, each seen in n periods.

X_r is a class's rate, X_hr its rate in period h, and X the overall rate.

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

from tariff_models.arrays import Codes, Floats, Mask, along, ratio

# Partitions of one factor: a row for each, giving each level's class as 0, 1, ...
Partitions = Codes


class ClassSums(NamedTuple):
    """What each class adds to a grouping. All four are zero for a class without volume.

    `between` is its term in the sum of W, and `within` that in the sum of V. `occupied` and `too_small` are 0 or 1.
    """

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
        squares, freedom = _spread_over_periods(self.volume, self.losses)
        return float(squares.sum() / freedom.sum() / self.total) if freedom.any() else np.nan

    def class_sums(self, volume: Floats, losses: Floats) -> ClassSums:
        """Return the sums of classes with the given volumes and losses by period."""
        class_volume = volume.sum(axis=-1)
        occupied = class_volume > 0
        between = class_volume * (ratio(losses.sum(axis=-1), class_volume, otherwise=0.0) - self.mean) ** 2 / self.total
        squares, freedom = _spread_over_periods(volume, losses)
        # A class seen once has no spread of its own. Zero would flatter it, so it takes the pooled one.
        within = ratio(squares / self.total, freedom, otherwise=np.nan_to_num(self.pooled_within)) * occupied
        too_small = occupied & (class_volume < self.min_volume * (1 - 1e-12))
        return ClassSums(between, within, occupied.astype(float), too_small.astype(float))

    def merged(self, axis: int, membership: Any) -> "Experience":
        """Sum one factor's levels into classes; `membership` has a row for each class."""
        return replace(self, volume=along(membership, self.volume, axis), losses=along(membership, self.losses, axis))

    def grouped(self, axis: int, partition: Codes) -> "Experience":
        """Sum one factor's levels into the classes of a partition."""
        membership = np.arange(partition.max() + 1)[:, None] == partition
        return self.merged(axis, membership.astype(float))

    def resampled(self, random: np.random.Generator) -> "Experience":
        """Give each period's deviation from its class's mean a random sign (the wild bootstrap).

        Drawing whole periods with replacement would repeat some of the few there are, and shrink V.
        """
        mean = ratio(self.losses.sum(axis=-1), self.volume.sum(axis=-1), otherwise=0.0)[..., None]
        periods = np.count_nonzero(self.volume, axis=-1)[..., None]
        deviation = (self.losses - self.volume * mean) * np.sqrt(periods / np.maximum(periods - 1, 1))
        return replace(self, losses=self.volume * mean + deviation * random.choice([-1, 1], self.volume.shape))


class Criteria(NamedTuple):
    """One entry for each grouping. One is `admissible` if no class is too small. V and T are NaN without periods."""

    classes: Floats
    W: Floats
    V: Floats
    T: Floats
    admissible: Mask

    def shortlist(self, share: float) -> Mask:
        """Mark the groupings with at least `share` of the highest T; that of one class where no T is positive."""
        best = self.T[self.admissible].max()
        # A T within rounding of zero is not positive.
        if best > 1e-12 * self.W.max() and best > 0:
            return np.asarray(self.admissible & (share * best <= self.T))
        if np.isnan(best):
            return np.zeros(len(self.T), dtype=bool)
        return np.asarray(self.classes == 1)

    def recommendation(self, share: float) -> int | None:
        """Return the number of the shortlisted grouping with the highest W, if there is any."""
        shortlisted = self.shortlist(share)
        return int(np.argmax(np.where(shortlisted, self.W, -1))) if shortlisted.any() else None


class Groupings:
    """Every combination of one partition from each factor's list.

    For each factor, `memberships` has the levels of every distinct class, and `incidences` the classes of every
    partition, both as rows of 0 and 1.
    """

    def __init__(self, partitions: Sequence[Partitions]) -> None:
        self.partitions = list(partitions)
        self.shape = tuple(len(p) for p in partitions)
        self.memberships, self.incidences = zip(*map(_distinct_classes, partitions), strict=True)

    def __getitem__(self, number: int) -> list[Codes]:
        return [p[i] for p, i in zip(self.partitions, np.unravel_index(number, self.shape), strict=True)]

    def criteria(self, experience: Experience) -> Criteria:
        merged = experience
        for axis, membership in enumerate(self.memberships):
            merged = merged.merged(axis, membership)
        sums = np.stack(experience.class_sums(merged.volume, merged.losses), axis=-1)
        for axis, incidence in enumerate(self.incidences):
            sums = along(incidence, sums, axis)
        between, within, classes, too_small = sums.reshape(-1, 4).T
        w = ratio(between, classes - 1, otherwise=0.0)
        v = within / classes if np.isfinite(experience.pooled_within) else np.full(len(w), np.nan)
        t = (classes - 1) * (w - v) + 0.0  # Adding zero turns the -0.0 of a single class into 0.0.
        return Criteria(classes, W=w, V=v, T=t, admissible=(too_small == 0) | (classes == 1))


def _spread_over_periods(volume: Floats, losses: Floats) -> tuple[Floats, Floats]:
    """Return sum_h P_h (X_h - X)^2 of each class, and its number of periods less one."""
    mean = ratio(losses.sum(axis=-1), volume.sum(axis=-1), otherwise=0.0)[..., None]
    squares = (volume * (ratio(losses, volume, otherwise=0.0) - mean) ** 2).sum(axis=-1)
    return squares, np.maximum(np.count_nonzero(volume, axis=-1) - 1.0, 0)


def _distinct_classes(partitions: Partitions) -> tuple[Floats, Any]:
    """Return the sets of levels that occur as classes, and which of them make up each partition."""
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
