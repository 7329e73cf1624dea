"""Whether levels differ by more than chance. The best of many groupings has a positive T even where they do not."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import fdtrc

from tariff_models.arrays import Codes
from tariff_models.subdivision.criteria import Experience

FEW_LEVELS = 4


def p_value_of_differences(experience: Experience, clearest: Sequence[Codes], ordered: Sequence[bool]) -> float:
    """Return the p-value of the F test of the finest classes, against their spread over the periods.

    Among many levels that test is weak, so the best grouping, `clearest`, is tested too. Its p-value gets Bonferroni's
    correction for the number of groupings that have as many classes.
    """
    finest_p = _f_test(experience, finest=experience)
    level_count = experience.volume[..., 0].size
    if level_count <= FEW_LEVELS:
        return finest_p
    grouped = experience
    log_rivals = 0.0
    for axis, (partition, is_ordered) in enumerate(zip(clearest, ordered, strict=True)):
        grouped = grouped.grouped(axis, partition)
        levels, classes = len(partition), int(partition.max()) + 1
        log_partitions = math.log(math.comb(levels - 1, classes - 1)) if is_ordered else levels * math.log(classes)
        # The number of classes k was chosen too, so each k gets 2 / (k (k + 1)) of the significance level.
        log_rivals += log_partitions + math.log(classes * (classes + 1) / 2)
    log_p = math.log(max(_f_test(grouped, finest=experience), 1e-300))
    clearest_p = math.exp(min(log_p + log_rivals, 0))
    return min(2 * finest_p, 2 * clearest_p, 1.0)  # Bonferroni's bound, for the better of two tests.


def _f_test(classes: Experience, finest: Experience) -> float:
    """Return the p-value of the differences between `classes`, against the finest classes' spread over the periods."""
    sums = classes.class_sums(classes.volume, classes.losses)
    between = sums.between.sum()
    between_freedom = sums.occupied.sum() - 1
    within_freedom = np.maximum(np.count_nonzero(finest.volume, axis=-1) - 1, 0).sum()
    if not (between_freedom and finest.pooled_within > 0):
        return 0.0 if between_freedom and between > 0 else 1.0
    return float(fdtrc(between_freedom, within_freedom, between / between_freedom / finest.pooled_within))
