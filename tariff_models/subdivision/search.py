"""Which groupings to rank: all of them where that is cheap, else the promising ones."""

import math
from collections.abc import Sequence

import numpy as np

from tariff_models.arrays import Codes, Floats, along, ratio
from tariff_models.subdivision.criteria import Experience, Groupings, Partitions
from tariff_models.subdivision.cuts import Cuts

MOST_EXHAUSTIVE = 100_000
# Dynamic programming for every number of classes costs about levels^4 / 6.
MOST_EXACT_LEVELS = 150
MOST_SORTED_LEVELS = 60

EXHAUSTIVE = "exhaustive"
DYNAMIC = "dynamic programming"
HEURISTIC = "heuristic"


def candidates(
    experience: Experience, ordered: Sequence[bool], shortlist: float, most_exhaustive: int = MOST_EXHAUSTIVE
) -> tuple[Groupings, str]:
    """Return the groupings to rank, and the name of the search that found them."""
    sizes = experience.volume.shape[:-1]
    if math.prod(map(_partition_count, sizes, ordered)) <= most_exhaustive:
        return Groupings([*map(all_partitions, sizes, ordered)]), EXHAUSTIVE
    if len(sizes) > 1:
        return _cut_factors_in_turn(experience, ordered, shortlist), HEURISTIC
    return _cut_one_factor(experience, ordered[0], shortlist)


def _cut_one_factor(experience: Experience, ordered: bool, shortlist: float) -> tuple[Groupings, str]:
    """Find the highest T for each number of classes, and the highest W among the partitions on the shortlist."""
    exact = ordered and len(experience.volume) <= MOST_EXACT_LEVELS
    place = _places_in_a_row(experience, ordered, MOST_EXACT_LEVELS if ordered else MOST_SORTED_LEVELS)
    row = experience.grouped(0, place)
    cuts = Cuts(experience, row.volume, row.losses)
    partitions, t_values = cuts.highest_t(cuts.levels)
    if t_values.max() > 0 and np.isfinite(experience.pooled_within):
        least_t = shortlist * t_values.max()
        class_counts = [int(p.max()) + 1 for p, t in zip(partitions, t_values, strict=True) if t >= least_t and p.any()]
        recommended, complete = cuts.highest_w(class_counts, least_t)
        if recommended is not None:
            partitions.append(recommended)
        exact = exact and complete
    return Groupings([_distinct([p[place] for p in partitions])]), DYNAMIC if exact else HEURISTIC


def all_partitions(levels: int, ordered: bool) -> Partitions:
    """List every partition: a level starts a class, or joins its neighbour's or, if unordered, any earlier one."""
    partitions = np.zeros((1, 1), dtype=np.intp)
    for _ in range(1, levels):
        newest = partitions.max(axis=1)
        labels = np.arange(newest.max() + 2)
        allowed = labels <= newest[:, None] + 1
        if ordered:
            allowed &= labels >= newest[:, None]
        row, label = np.nonzero(allowed)
        partitions = np.column_stack([partitions[row], label])
    return partitions


def renumbered_classes(partition: Codes) -> Codes:
    """Number the classes in order of their first level."""
    _, first, label = np.unique(partition, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[label]


def _partition_count(levels: int, ordered: bool) -> int:
    """Count a factor's partitions: a power of two, or a Bell number. Beyond 20 levels both are just very many."""
    levels = min(levels, 20)
    if ordered:
        return int(2 ** (levels - 1))
    bell_triangle_row = [1]
    for _ in range(1, levels):
        bell_triangle_row = np.cumsum([bell_triangle_row[-1], *bell_triangle_row]).tolist()
    return bell_triangle_row[-1]


def _cut_factors_in_turn(experience: Experience, ordered: Sequence[bool], shortlist: float) -> Groupings:
    """Cut each factor with the others held at the recommendation so far, and cross all the cuts found."""
    factors = len(ordered)
    # Cuts into 1 to k classes hold about k^2 / 2 classes, and crossing the factors' should give about 20,000.
    most_classes = max(2, int(math.sqrt(2 * 20_000 ** (1 / factors))))
    partitions: list[list[Codes]] = [[] for _ in ordered]
    # Levels that differ only in combination with another factor show when that one is left fine.
    current = [
        _places_in_a_row(_with_axis_first(experience, axis), ordered[axis], most_classes) for axis in range(factors)
    ]
    for _ in range(3):
        for axis in range(factors):
            by_level = experience
            for other in range(factors):
                if other != axis:
                    by_level = by_level.grouped(other, current[other])
            by_level = _with_axis_first(by_level, axis)
            place = _places_in_a_row(by_level, ordered[axis], MOST_SORTED_LEVELS)
            row = by_level.grouped(0, place)
            cuts, _t_values = Cuts(experience, row.volume, row.losses).highest_t(most_classes)
            partitions[axis] += [cut[place] for cut in cuts]
        groupings = Groupings([_distinct(of_factor) for of_factor in partitions])
        best = groupings.criteria(experience).recommendation(shortlist)
        # Another round could double each factor's partitions.
        if best is None or math.prod(groupings.shape) * 2**factors > MOST_EXHAUSTIVE:
            break
        current = groupings[best]
    return groupings


def _with_axis_first(experience: Experience, axis: int) -> Experience:
    return Experience(np.moveaxis(experience.volume, axis, 0), np.moveaxis(experience.losses, axis, 0))


def _places_in_a_row(experience: Experience, ordered: bool, most: int) -> Codes:
    """Put the first factor's levels in a row of at most `most` places, of about equal volume if they must share."""
    levels = len(experience.volume)
    volume = experience.volume.sum(axis=-1).reshape(levels, -1)
    order = np.arange(levels) if ordered else np.argsort(_leading_contrast(experience, volume), kind="stable")
    return pooled_places(volume.sum(axis=1), order, most)


def pooled_places(volume: Floats, order: Codes, most: int) -> Codes:
    """Return each level's place in a row, where they stand in `order` and must share at most `most` places."""
    place = np.arange(len(order))
    if len(order) > most:
        in_order = volume[order]
        midpoints = (in_order.cumsum() - in_order / 2) / in_order.sum()
        place = renumbered_classes(np.minimum(midpoints * most, most - 1).astype(np.intp))
    return place[np.argsort(order)]


def _leading_contrast(experience: Experience, volume: Floats) -> Floats:
    """Score each level by its rate or, beside other factors, along the direction in which levels differ most."""
    losses = experience.losses.sum(axis=-1).reshape(volume.shape)
    column_volume = volume.sum(axis=0)
    deviation = ratio(losses, volume, otherwise=0.0) - ratio(losses.sum(axis=0), column_volume, otherwise=0.0)
    profile = np.where(volume > 0, deviation, 0.0) * np.sqrt(column_volume)
    direction = np.linalg.svd(profile * np.sqrt(volume.sum(axis=1))[:, None], full_matrices=False).Vh[0]
    return along(direction[None], profile, 1)[:, 0]


def _distinct(partitions: list[Codes]) -> Partitions:
    return np.unique([renumbered_classes(p) for p in partitions], axis=0)
