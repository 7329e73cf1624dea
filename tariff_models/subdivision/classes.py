"""Cut a factor's relativities into a few classes, by the variance between them that subdivision ranking measures."""

from dataclasses import replace

import numpy as np

from tariff_models.arrays import Codes, Floats, ratio, totals
from tariff_models.factors import MISSING, Factor
from tariff_models.subdivision.criteria import Experience
from tariff_models.subdivision.cuts import Cuts
from tariff_models.subdivision.search import MOST_EXACT_LEVELS, pooled_places, renumbered_classes

LONGEST_NAME = 60


def best_cuts(factor: Factor, volume: Floats, relativity: Floats, most: int, least_volume: float = 0) -> list[Codes]:
    """Return the best partition into one class, into two, and so on up to `most`.

    Ordered levels join only their neighbours. There `(missing)` is one class more or, where it has less than
    `least_volume`, joins the class most like it.
    """
    missing = (np.array(factor.levels) == MISSING) & factor.ordered
    known_volume, known_relativity = volume[~missing], relativity[~missing]
    if not known_volume.any():
        return [np.zeros(len(volume), dtype=np.intp)]
    logs = np.log(np.maximum(known_relativity, 1e-3 * relativity.max()))
    order = np.arange(len(logs)) if factor.ordered else np.argsort(logs, kind="stable")
    place = pooled_places(known_volume, order, MOST_EXACT_LEVELS)
    # The log relativities stand for the rates of a single period.
    row = Experience(
        volume=totals(place, known_volume, place.max() + 1)[:, None],
        losses=totals(place, known_volume * logs, place.max() + 1)[:, None],
        min_volume=max(least_volume, 1e-12 * known_volume.sum()),
    )
    cuts, _ = Cuts(row, row.volume, row.losses).highest_t(most)
    partitions = []
    for cut in cuts:
        known_classes = cut[place]
        classes = np.full(len(volume), cut.max() + 1)
        classes[~missing] = known_classes
        if missing.any() and volume[missing].sum() < least_volume:
            means = class_means(known_classes, known_volume, known_relativity)
            classes[missing] = known_classes[np.abs(means - relativity[missing]).argmin()]
        partitions.append(renumbered_classes(classes))
    return partitions


def class_means(classes: Codes, volume: Floats, values: Floats) -> Floats:
    """Return, for each level, the mean of its class by volume. A class without volume takes the plain mean."""
    weight = volume + 1e-12 * volume.max()
    count = classes.max() + 1
    return ratio(totals(classes, weight * values, count), totals(classes, weight, count))[classes]


def class_members(factor: Factor, classes: Codes) -> list[list[str]]:
    """Return the levels in each class."""
    return [[factor.levels[i] for i in np.flatnonzero(classes == c)] for c in range(classes.max() + 1)]


def class_factor(factor: Factor, classes: Codes) -> Factor:
    """Return the factor with a level for each class."""
    names = []
    for number, levels in enumerate(class_members(factor, classes), 1):
        name = class_name(factor, levels)
        if len(name) > LONGEST_NAME and len(levels) > 1:
            name = f"class {number} ({len(levels):,} levels)"
        names.append(name)
    if len(names) == 1 < len(factor.levels):
        names = ["all"]
    if len(set(names)) < len(names):
        names = [f"{number}: {name}" for number, name in enumerate(names, 1)]
    return replace(factor, levels=tuple(names), base=names[classes[factor.code(factor.base)]], location=None)


def class_name(factor: Factor, levels: list[str]) -> str:
    """Name a class `A + B`, or `18 .. 24` for a longer run of an ordered factor."""
    if factor.ordered and len(levels) > 2 and factor.code(levels[-1]) - factor.code(levels[0]) == len(levels) - 1:
        return f"{levels[0]} .. {levels[-1]}"
    return " + ".join(levels)
