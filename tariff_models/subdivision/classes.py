"""Cut a factor's relativities into a few classes, by the variance between them that subdivision ranking measures."""

from dataclasses import replace

import numpy as np

from tariff_models.arrays import Codes, Floats, ratio, totals
from tariff_models.factors import MISSING, Factor
from tariff_models.subdivision.criteria import Experience
from tariff_models.subdivision.cuts import Cuts
from tariff_models.subdivision.search import MOST_EXACT_LEVELS, canonical, pooled


def best_cuts(factor: Factor, volume: Floats, relativity: Floats, most: int, least_volume: float = 0) -> list[Codes]:
    """Each level's class, for one class and then ever more. Ordered levels join only their neighbours.

    There `(missing)` is one class more or, where it has less than `least_volume`, joins the class most like it.
    """
    apart = (np.array(factor.levels) == MISSING) & factor.ordered
    if not volume[~apart].any():
        return [np.zeros(len(volume), dtype=np.intp)]
    size, values = volume[~apart], np.log(np.maximum(relativity[~apart], 1e-3 * relativity.max()))
    order = np.arange(len(size)) if factor.ordered else np.argsort(values, kind="stable")
    place = pooled(size, order, MOST_EXACT_LEVELS)
    sizes, sums = (totals(place, own, place.max() + 1)[:, None] for own in (size, size * values))
    row = Experience(sizes, sums, max(least_volume, 1e-12 * size.sum()))
    found = []
    for cut in Cuts(row, row.volume, row.losses).best(most)[0]:
        classes = np.full(len(volume), cut.max() + 1)
        classes[~apart] = cut[place]
        if apart.any() and volume[apart].sum() < least_volume:
            means = class_means(cut[place], size, relativity[~apart])
            classes[apart] = cut[place][np.abs(means - relativity[apart]).argmin()]
        found.append(canonical(classes))
    return found


def class_means(classes: Codes, volume: Floats, values: Floats) -> Floats:
    """For each level, the mean of its class."""
    weight = volume + 1e-12 * volume.max()
    sums, sizes = (totals(classes, own, classes.max() + 1) for own in (weight * values, weight))
    return ratio(sums, sizes)[classes]


def class_factor(factor: Factor, classes: Codes) -> Factor:
    """The factor with a level for each class."""
    members = [[factor.levels[i] for i in np.flatnonzero(classes == c)] for c in range(classes.max() + 1)]
    names = [class_name(factor, levels) for levels in members]
    names = [
        name if len(name) <= 60 or len(levels) == 1 else f"class {number} ({len(levels):,} levels)"
        for number, (name, levels) in enumerate(zip(names, members, strict=True), 1)
    ]
    if len(names) == 1 < len(factor.levels):
        names = ["all"]
    if len(set(names)) < len(names):
        names = [f"{number}: {name}" for number, name in enumerate(names, 1)]
    return replace(factor, levels=tuple(names), base=names[classes[factor.code(factor.base)]], location=None)


def class_name(factor: Factor, levels: list[str]) -> str:
    """`A + B`, or `18 .. 24` for a longer run of an ordered factor."""
    if factor.ordered and len(levels) > 2 and factor.code(levels[-1]) - factor.code(levels[0]) == len(levels) - 1:
        return f"{levels[0]} .. {levels[-1]}"
    return " + ".join(levels)
