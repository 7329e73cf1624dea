"""Whether levels differ by more than chance. The best of many groupings has a positive T even where they do not."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import fdtrc

from tariff_models.arrays import Codes
from tariff_models.subdivision.criteria import Experience, membership_of

FEW_LEVELS = 4


def chance(experience: Experience, clearest: Sequence[Codes], ordered: Sequence[bool]) -> float:
    """The p-value of the F test of the finest classes, against their spread over the periods.

    Among many levels that test is weak, so the `clearest` grouping is tested too, allowing for all that are like it.
    """
    finest = _p_value(experience, experience)
    if experience.volume[..., 0].size <= FEW_LEVELS:
        return finest
    merged, log_rivals = experience, 0.0
    for axis, (partition, in_order) in enumerate(zip(clearest, ordered, strict=True)):
        merged = merged.merged(axis, membership_of(partition))
        levels, classes = len(partition), int(partition.max()) + 1
        alike = math.log(math.comb(levels - 1, classes - 1)) if in_order else levels * math.log(classes)
        log_rivals += alike + math.log(classes * (classes + 1) / 2)
    own = math.exp(min(math.log(max(_p_value(merged, experience), 1e-300)) + log_rivals, 0))
    return min(2 * finest, 2 * own, 1.0)


def _p_value(classes: Experience, finest: Experience) -> float:
    sums = classes.sums(classes.volume, classes.losses)
    between, freedom = sums.between.sum(), sums.occupied.sum() - 1
    within_freedom = np.maximum(np.count_nonzero(finest.volume, axis=-1) - 1, 0).sum()
    if not (freedom and finest.pooled_within > 0):
        return 0.0 if freedom and between > 0 else 1.0
    return float(fdtrc(freedom, within_freedom, between / freedom / finest.pooled_within))
