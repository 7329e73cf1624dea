"""Notes on rules that do less, or more, than the user may expect."""

from collections.abc import Iterator

import numpy as np

from tariff_models.arrays import ratio
from tariff_models.cells import Cells
from tariff_models.errors import listed
from tariff_models.fit import Fit
from tariff_models.selection.credibility import Credibility
from tariff_models.selection.rules import Rules, reference_levels
from tariff_models.tariff import Tariff

NOTABLE_ROUNDING = 0.05


def notes_on_rules(fit: Fit, rules: Rules, credibility: dict[str, Credibility]) -> Iterator[str]:
    """Notes on credibility and controls."""
    if rules.credibility and fit.is_shrunk:
        yield (
            f"`credibility` leaves {listed(rules.credibility)} as fitted: a gam has already weighed each level by its "
            "credibility."
        )
    for name, result in credibility.items():
        if not result.z.any():
            yield f"The levels of {name!r} differ no more than chance explains: credibility makes them equal."
    if any(set(table.factors) & set(rules.controls) for table in fit.tariff.of_kind("interaction")):
        yield "The controls are in the interaction term, so the tariff keeps the pattern of their chosen levels."


def notes_on_cap(tariff: Tariff, cells: Cells, rules: Rules, previous: Tariff | None) -> Iterator[str]:
    """Notes on what the cap on changes does not reach, or where it does not show in the relativities."""
    if rules.max_change is None:
        return
    if previous is None:
        yield "There is no previous tariff, so `max_change` caps nothing."
        return
    for name, reference in reference_levels(tariff, cells, rules, previous).items():
        factor = tariff.factor(name)
        known = previous.factor(name).levels if name in previous.names else ()
        if new := [level for level in factor.levels if level not in known or reference not in known]:
            yield f"{listed(new)} of {name!r} cannot be compared with the previous tariff, and are not capped."
        if reference in known and reference != factor.base:
            yield f"`max_change` limits the relativities of {name!r} against {reference!r}, not its new base level."


def notes_on_rounding(unrounded: Tariff, rounded: Tariff, cells: Cells) -> Iterator[str]:
    """A note if rounding moves a premium by much, as it may where pairs must keep an order."""
    change = np.abs(ratio(rounded.rates_of(cells), unrounded.rates_of(cells), otherwise=1.0) - 1)
    if change.max() > NOTABLE_ROUNDING:
        yield (
            f"Rounding the relativities moves premiums by {np.average(change, weights=cells.weight):.1%} on average, "
            f"and by up to {change.max():.0%}. Another decimal would keep them closer."
        )
