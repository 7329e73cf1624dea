"""Collapse factors to a few classes, for a rating engine that cannot hold a value for every level."""

import numpy as np
import pandas as pd
from scipy import sparse

from tariff_models import algebra
from tariff_models.arrays import Codes, Floats, totals
from tariff_models.cells import Cells
from tariff_models.credibility import level_volumes
from tariff_models.errors import ModelError
from tariff_models.factor_rules import Rules
from tariff_models.factors import MISSING, Factor, positions
from tariff_models.subdivision.classes import best_cuts
from tariff_models.subdivision.search import canonical
from tariff_models.tariff import Tariff


def collapsed(
    tariff: Tariff, cells: Cells, rules: Rules, previous: Tariff | None = None
) -> tuple[Tariff, dict[str, Codes]]:
    """Each class gets its levels' mean, in pairs too. Also returns each level's class."""
    found, pairs = {}, list(algebra.pair_tables(tariff))
    for name, count in rules.classes.items():
        factor = tariff.factor(name)
        if count < 1 or factor.fixed is not None:
            raise ModelError(f"{name!r} cannot have {count} classes. Give an estimated factor, and at least 1.")
        volume = level_volumes(tariff, cells, name)
        volume += 1e-12 * volume.max()
        # With pairs, the relativity at the base levels is not that of the level's own risks.
        average = cells.by_level(name, cells.weight * tariff.rates_of(cells)) / volume
        average = np.where(cells.level_weights[name] > 0, average, algebra.relativities(tariff, name))
        classes = best_cuts(factor, volume, average, count)[-1]
        if previous is not None and name in previous.names:
            before = np.append(algebra.relativities(previous, name), np.nan)
            classes = _continued(
                classes, factor, average, before[positions(factor.levels, previous.factor(name).levels)], rules
            )
        shares = volume / totals(classes, volume, classes.max() + 1)[classes]
        means = sparse.csr_array((shares, (classes, np.arange(len(classes)))))
        tariff = algebra.relevelled(algebra.blended(tariff, factor, means), factor, classes)
        tariff, found[name] = algebra.with_base_levels_at_one(algebra.anchored(tariff, pairs)), classes
    return tariff, found


def _continued(fresh: Codes, factor: Factor, fitted: Floats, before: Floats, rules: Rules) -> Codes:
    """The previous classes where they are as many, or where the fresh ones could not keep to the cap on changes.

    `before` has the previous relativities. A new or overridden level joins its neighbour, or the level most like it.
    """
    apart = (np.array(factor.levels) == MISSING) & factor.ordered
    known = np.isfinite(before) & ~apart & ~np.isin(factor.levels, [*rules.overrides.get(factor.name, ())])
    if not known.any():
        return fresh
    place = np.arange(len(known)) if factor.ordered else fitted
    order = np.flatnonzero(known)[np.argsort(place[known], kind="stable")]
    old = np.where(known, before, before[order[np.searchsorted(place[order], place).clip(max=len(order) - 1)]])
    kept = np.cumsum(np.append(0, old[1:] != old[:-1])) if factor.ordered else np.unique(old, return_inverse=True)[1]
    kept = canonical(np.where(apart, -1, kept))
    spare = rules.classes[factor.name] - (kept.max() + 1 - apart.any())
    spans = pd.Series(before[known]).groupby(fresh[known]).agg(["min", "max"])
    cap = rules.max_change
    too_far = cap is not None and (spans["max"] * (1 - cap) > spans["min"] * (1 + cap)).any()
    return kept if spare == 0 or (spare > 0 and too_far) else fresh
