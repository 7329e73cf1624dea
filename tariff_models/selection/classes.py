"""Collapse factors to a few classes, for a rating engine that cannot hold a value for every level."""

import numpy as np

from tariff_models import algebra
from tariff_models.arrays import Codes, Floats, Mask
from tariff_models.average_effects import level_shares, mean_relativities
from tariff_models.cells import Cells
from tariff_models.errors import ModelError
from tariff_models.factors import Factor, positions
from tariff_models.selection.credibility import level_volumes
from tariff_models.selection.rules import Rules, is_outside_order, is_overridden
from tariff_models.subdivision.classes import best_cuts
from tariff_models.subdivision.search import renumbered_classes
from tariff_models.tariff import Tariff


def collapse_to_classes(
    tariff: Tariff, cells: Cells, rules: Rules, previous: Tariff | None = None
) -> tuple[Tariff, dict[str, Codes]]:
    """Rate each level of the factors in `rules.classes` at the mean of its class. Pairs must be centred.

    Returns the tariff, and for each of those factors the class of each level.
    """
    collapsed, classes_by_factor = tariff, {}
    for name, count in rules.classes.items():
        factor = tariff.factor(name)
        if count < 1 or factor.fixed is not None:
            raise ModelError(f"{name!r} cannot have {count} classes. Give an estimated factor, and at least 1.")
        volume = level_volumes(tariff, cells, name)
        relativity = mean_relativities(tariff, level_shares(tariff, cells), name)
        # A level without claims is only the cheapest: the log of zero would earn it a class of its own.
        relativity = relativity.clip(relativity[relativity > 0].min())
        classes = best_cuts(factor, volume, relativity, count)[-1]
        if previous is not None and name in previous.names:
            classes = _previous_or_new_classes(factor, classes, relativity, previous, rules)
        # An overridden level leaves its class for a new one, whose negative number no other class has.
        codes = np.arange(len(classes))
        leaves_class = is_overridden(factor, rules.overrides) & (codes != factor.base_code)
        classes_by_factor[name] = renumbered_classes(np.where(leaves_class, -1 - codes, classes))
        collapsed = algebra.pooled(collapsed, factor, classes_by_factor[name], volume)
    return collapsed, classes_by_factor


def _previous_or_new_classes(
    factor: Factor, new_classes: Codes, relativity: Floats, previous: Tariff, rules: Rules
) -> Codes:
    """Choose between the previous tariff's classes and the new ones.

    The previous classes are kept if they are as many as are allowed. Under a cap on changes, fewer are kept too, unless
    the new classes only divide them: levels that were rated apart may have no one rate within the cap.
    """
    outside_order = is_outside_order(factor)
    old_codes = positions(factor.levels, previous.factor(factor.name).levels)
    known = (old_codes >= 0) & ~outside_order & ~is_overridden(factor, rules.overrides)
    if not known.any():
        return new_classes
    rated_as = algebra.first_rated_alike(previous, factor.name)[old_codes]
    old_classes = renumbered_classes(np.where(outside_order, -1, _filled_in(factor, relativity, rated_as, known)))
    old_count = old_classes.max() + 1 - int(outside_order.any())
    allowed_count = rules.classes[factor.name]
    only_divide = len(set(zip(new_classes[known], old_classes[known], strict=True))) == len(set(new_classes[known]))
    if old_count == allowed_count or (old_count < allowed_count and rules.max_change is not None and not only_divide):
        return old_classes
    return new_classes


def _filled_in(factor: Factor, relativity: Floats, rated_as: Codes, known: Mask) -> Codes:
    """Class the levels that were rated alike.

    A level that is not `known`, being new or overridden, joins its neighbour or the level most like it.
    """
    place = np.arange(len(known)) if factor.ordered else relativity
    known_in_order = np.flatnonzero(known)[np.argsort(place[known], kind="stable")]
    next_known = np.searchsorted(place[known_in_order], place).clip(max=len(known_in_order) - 1)
    filled = np.where(known, rated_as, rated_as[known_in_order[next_known]])
    if factor.ordered:
        starts_class = filled[1:] != filled[:-1]
        return np.cumsum(np.append(0, starts_class))
    return filled
