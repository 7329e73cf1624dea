"""Make rates rise, or fall, with the levels of an ordered factor."""

from collections.abc import Mapping

import numpy as np

from tariff_models import algebra
from tariff_models.arrays import Codes
from tariff_models.average_effects import level_shares, mean_relativities
from tariff_models.cells import Cells
from tariff_models.selection.credibility import level_volumes
from tariff_models.selection.pair_rules import FactorLimits, limit_pairs
from tariff_models.selection.rules import Rules, rising_levels
from tariff_models.subdivision.search import renumbered_classes
from tariff_models.tariff import Tariff


def pool_neighbours(tariff: Tariff, cells: Cells, rules: Rules) -> Tariff:
    """Rate neighbours whose average effects break the order at their mean by volume. Pairs must be centred."""
    from scipy.optimize import isotonic_regression  # Slow to import, and seldom needed.

    shares = level_shares(tariff, cells)
    ordered = tariff
    for factor in tariff.factors:
        rising = rising_levels(factor, rules)
        if len(rising) > 1 and factor.fixed is None:
            volume = level_volumes(tariff, cells, factor.name)
            relativity = mean_relativities(tariff, shares, factor.name)
            starts = isotonic_regression(relativity[rising], weights=volume[rising]).blocks
            pools = np.arange(len(factor.levels))
            pools[rising] = np.repeat(rising[starts[:-1]], np.diff(starts))
            ordered = algebra.pooled(ordered, factor, renumbered_classes(pools), volume)
    return ordered


def put_pairs_in_order(tariff: Tariff, cells: Cells, rules: Rules, classes: Mapping[str, Codes]) -> Tariff:
    """Let no centred pair undo more than the rise of its factors' own tables, so that order holds for every risk."""
    limits = {}
    for factor in tariff.factors:
        relativity = algebra.relativities(tariff, factor.name)
        if relativity.min() > 0:
            limits[factor.name] = FactorLimits(
                log_relativities=np.log(relativity),
                weight=cells.level_weights[factor.name],
                rising=rising_levels(factor, rules),
                classes=classes.get(factor.name, np.arange(len(relativity))),
                pinned=np.zeros(len(relativity), dtype=bool),
            )
    return limit_pairs(tariff, limits)
