"""Factors that are fitted but not charged: each is held at a level, or averaged over its levels."""

from collections.abc import Mapping

from tariff_models import algebra
from tariff_models.average_effects import averaged_over, level_shares
from tariff_models.cells import Cells
from tariff_models.tariff import Tariff

AVERAGE = "average"


def held_controls(tariff: Tariff, controls: Mapping[str, str]) -> dict[str, str]:
    """The controls that are held at a level, which may be one that is called `average`. The others are averaged."""
    return {
        name: level for name, level in controls.items() if level != AVERAGE or AVERAGE in tariff.factor(name).levels
    }


def without_controls(tariff: Tariff, cells: Cells, controls: Mapping[str, str]) -> Tariff:
    """The tariff with each control at its level, or at the mean of its levels by their weight."""
    held = held_controls(tariff, controls)
    averaged = [name for name in controls if name not in held]
    return algebra.at_levels(averaged_over(tariff, level_shares(tariff, cells), averaged), held)
