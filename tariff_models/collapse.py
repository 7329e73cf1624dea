"""Collapse factors to a few classes, for a rating engine that cannot hold a value for every level."""

from collections.abc import Mapping

import numpy as np
from scipy import sparse

from tariff_models import algebra
from tariff_models.arrays import Codes, Floats, totals
from tariff_models.cells import Cells
from tariff_models.credibility import rates_at_base_level
from tariff_models.errors import ModelError
from tariff_models.factors import MISSING, positions
from tariff_models.subdivision.classes import best_cuts
from tariff_models.subdivision.search import canonical
from tariff_models.tariff import Tariff


def collapsed(
    tariff: Tariff, cells: Cells, most: Mapping[str, int], previous: Tariff | None = None
) -> tuple[Tariff, dict[str, Codes]]:
    """Each class gets its levels' mean, in pairs too. Also returns each level's class.

    Where `previous` has few enough classes of the same levels, they are kept, so that years compare.
    """
    found, pairs = {}, list(algebra.pair_tables(tariff))
    for name, count in most.items():
        factor = tariff.factor(name)
        if count < 1 or factor.fixed is not None:
            raise ModelError(f"{name!r} cannot have {count} classes. Give an estimated factor, and at least 1.")
        volume = level_volumes(tariff, cells, name)
        volume += 1e-12 * volume.max()
        classes = _previous_classes(tariff, previous, name, count)
        if classes is None:
            # With pairs, the relativity at the base levels is not that of the level's own risks.
            average = cells.by_level(name, cells.weight * tariff.rates_of(cells)) / volume
            average = np.where(cells.level_weights[name] > 0, average, algebra.relativities(tariff, name))
            classes = best_cuts(factor, volume, average, count)[-1]
        shares = volume / totals(classes, volume, classes.max() + 1)[classes]
        means = sparse.csr_array((shares, (classes, np.arange(len(classes)))))
        tariff = algebra.relevelled(algebra.blended(tariff, factor, means), factor, classes)
        tariff, found[name] = algebra.with_base_levels_at_one(algebra.anchored(tariff, pairs)), classes
    return tariff, found


def level_volumes(tariff: Tariff, cells: Cells, name: str) -> Floats:
    """What each level would cost at the base level's rate: the weight of its relativity in the total."""
    return cells.by_level(name, cells.weight * rates_at_base_level(tariff, cells, name))


def _previous_classes(tariff: Tariff, previous: Tariff | None, name: str, most: int) -> Codes | None:
    if previous is None or name not in previous.names:
        return None
    factor = tariff.factor(name)
    found = positions(factor.levels, previous.factor(name).levels)
    old = algebra.relativities(previous, name)[found]
    apart = (np.array(factor.levels) == MISSING) & factor.ordered
    runs = np.cumsum(np.append(0, old[1:] != old[:-1]))
    classes = canonical(np.where(apart, -1, runs) if factor.ordered else np.unique(old, return_inverse=True)[1])
    return classes if found.min() >= 0 and classes.max() + 1 - apart.any() == most else None
