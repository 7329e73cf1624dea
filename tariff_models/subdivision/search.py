"""Which groupings to rank: all of them where that is cheap, else the promising ones."""

import math
from collections.abc import Sequence

import numpy as np

from tariff_models.arrays import Codes, Floats, along, ratio
from tariff_models.subdivision.criteria import Experience, Groupings, Partitions, membership_of
from tariff_models.subdivision.cuts import Cuts

MOST_EXHAUSTIVE = 100_000
# Dynamic programming for every number of classes costs about levels^4 / 6.
MOST_EXACT_LEVELS = 150
MOST_SORTED_LEVELS = 60

EXHAUSTIVE, DYNAMIC, HEURISTIC = "exhaustive", "dynamic programming", "heuristic"


def candidates(
    experience: Experience, ordered: Sequence[bool], shortlist: float, most_exhaustive: int = MOST_EXHAUSTIVE
) -> tuple[Groupings, str]:
    """The groupings, and the name of the search that found them."""
    sizes = experience.volume.shape[:-1]
    if math.prod(map(_count, sizes, ordered)) <= most_exhaustive:
        return Groupings([*map(all_partitions, sizes, ordered)]), EXHAUSTIVE
    if len(sizes) > 1:
        return _joint(experience, ordered, shortlist), HEURISTIC
    exact = ordered[0] and sizes[0] <= MOST_EXACT_LEVELS
    place = _places(experience, ordered[0], MOST_EXACT_LEVELS if ordered[0] else MOST_SORTED_LEVELS)
    row = experience.merged(0, membership_of(place))
    cuts = Cuts(experience, row.volume, row.losses)
    partitions, t = cuts.best(cuts.levels)
    if t.max() > 0 and np.isfinite(experience.pooled_within):
        least = shortlist * t.max()
        counts = [int(p.max()) + 1 for p, own in zip(partitions, t, strict=True) if own >= least and p.any()]
        widest, complete = cuts.highest_w(counts, least)
        partitions, exact = partitions + widest, exact and complete
    return Groupings([_distinct([p[place] for p in partitions])]), DYNAMIC if exact else HEURISTIC


def all_partitions(levels: int, ordered: bool) -> Partitions:
    """Each level joins its neighbour's class, or any earlier class if unordered, or starts a new one."""
    partitions = np.zeros((1, 1), dtype=np.intp)
    for _ in range(1, levels):
        newest = partitions.max(axis=1)
        labels = np.arange(newest.max() + 2)
        allowed = (labels <= newest[:, None] + 1) & (labels >= newest[:, None] * ordered)
        row, label = np.nonzero(allowed)
        partitions = np.column_stack([partitions[row], label])
    return partitions


def canonical(partition: Codes) -> Codes:
    """Number the classes in order of their first level."""
    _, first, label = np.unique(partition, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[label]


def _count(levels: int, ordered: bool) -> int:
    """Powers of two, or Bell numbers; beyond 20 levels both are just very many."""
    row = [1]
    for _ in range(1, min(levels, 20)):
        row = np.cumsum([row[-1], *row]).tolist()
    return int(2 ** (min(levels, 20) - 1)) if ordered else row[-1]


def _joint(experience: Experience, ordered: Sequence[bool], shortlist: float) -> Groupings:
    """Cut each factor with the others held at the recommendation so far, and cross all the cuts found."""
    factors = len(ordered)
    most_classes = max(2, int(math.sqrt(2 * 20_000 ** (1 / factors))))
    pools: list[list[Codes]] = [[] for _ in ordered]
    # Levels that differ only in combination with another factor show when that one is left fine.
    held = [_places(_first(experience, axis), ordered[axis], most_classes) for axis in range(factors)]
    for _ in range(3):
        for axis in range(factors):
            own = experience
            for other in set(range(factors)) - {axis}:
                own = own.merged(other, membership_of(held[other]))
            own = _first(own, axis)
            place = _places(own, ordered[axis], MOST_SORTED_LEVELS)
            row = own.merged(0, membership_of(place))
            found = Cuts(experience, row.volume, row.losses).best(most_classes)[0]
            pools[axis] += [p[place] for p in found]
        groupings = Groupings([_distinct(pool) for pool in pools])
        best = groupings.criteria(experience).recommendation(shortlist)
        if best is None or math.prod(groupings.shape) * 2**factors > MOST_EXHAUSTIVE:
            break
        held = groupings[best]
    return groupings


def _first(experience: Experience, axis: int) -> Experience:
    return Experience(np.moveaxis(experience.volume, axis, 0), np.moveaxis(experience.losses, axis, 0))


def _places(experience: Experience, ordered: bool, most: int) -> Codes:
    """Put the first factor's levels in a row of at most `most` places, of about equal volume if they must share."""
    levels = len(experience.volume)
    volume = experience.volume.sum(axis=-1).reshape(levels, -1)
    order = np.arange(levels) if ordered else np.argsort(_leading_contrast(experience, volume), kind="stable")
    return pooled(volume.sum(axis=1), order, most)


def pooled(volume: Floats, order: Codes, most: int) -> Codes:
    """Each level's place, where they stand in `order` and must share at most `most` places."""
    place, size = np.arange(len(order)), volume[order]
    if len(order) > most:
        place = canonical(np.minimum((size.cumsum() - size / 2) / size.sum() * most, most - 1).astype(np.intp))
    return place[np.argsort(order)]


def _leading_contrast(experience: Experience, volume: Floats) -> Floats:
    """Each level's rate; beside other factors, its place along the direction in which levels differ most."""
    losses = experience.losses.sum(axis=-1).reshape(volume.shape)
    column_volume = volume.sum(axis=0)
    deviation = ratio(losses, volume, 0.0) - ratio(losses.sum(axis=0), column_volume, 0.0)
    profile = np.where(volume > 0, deviation, 0.0) * np.sqrt(column_volume)
    direction = np.linalg.svd(profile * np.sqrt(volume.sum(axis=1))[:, None], full_matrices=False)[2][0]
    return along(direction[None], profile, 1)[:, 0]


def _distinct(partitions: list[Codes]) -> Partitions:
    return np.unique([canonical(p) for p in partitions], axis=0)
