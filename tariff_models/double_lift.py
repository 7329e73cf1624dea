"""The double lift: which of two sets of prices predicts held-out claims better, where they disagree."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from tariff_models.arrays import Floats, equal_weight_bands, totals
from tariff_models.cells import Cells
from tariff_models.estimation.results import Z_95
from tariff_models.targets import VARIANCE_POWER, Target
from tariff_models.validation import deviance_saved

BANDS = 7
# The least typical error that matters. Prices that are nearly the same can still differ significantly.
MATERIAL_ERROR = 0.01

Verdict = Literal["better", "worse", "alike"]


@dataclass(frozen=True, eq=False)
class DoubleLift:
    """New prices against old ones. `gain` is the deviance that the new ones save, per unit of weight.

    `bands` has about equal shares of the weight, in order of new over old price. Its `actual` claims, within `margin`,
    and `proposed` prices are multiples of the old prices.
    """

    gain: float
    std_error: float
    verdict: Verdict
    bands: pd.DataFrame


def typical_error(deviance: float, rate: float, target: Target) -> float:
    """The share, at most 1, by which rates must be off to lose this much deviance per unit of weight.

    Rates that are off by a share d lose about d^2 rate^(2 - power).
    """
    return min(float(np.sqrt(abs(deviance) / rate ** (2 - VARIANCE_POWER[target]))), 1.0)


def double_lift(held_out: Cells, new: Floats, old: Floats) -> DoubleLift:
    """Compare two rates for each held-out cell. Both are first scaled to the claims, so that only shapes compete."""
    weight, claims = held_out.weight, held_out.claims
    new = new * claims.sum() / (weight @ new)
    old = old * claims.sum() / (weight @ old)
    saved, variance = deviance_saved(held_out, new, old)
    gain = saved / weight.sum()
    std_error = float(np.sqrt(max(variance, 0)) / weight.sum())
    verdict: Verdict = "alike"
    mean_rate = claims.sum() / weight.sum()
    if abs(gain) > Z_95 * std_error and typical_error(gain, mean_rate, held_out.target) > MATERIAL_ERROR:
        verdict = "better" if gain > 0 else "worse"
    return DoubleLift(gain=gain, std_error=std_error, verdict=verdict, bands=_band_table(held_out, new, old))


def _band_table(held_out: Cells, new: Floats, old: Floats) -> pd.DataFrame:
    """The table of `DoubleLift.bands`. Cells with the same ratio of prices stay in one band."""
    weight = held_out.weight
    ratios, rank = np.unique(np.log(new / old).round(9), return_inverse=True)
    band = equal_weight_bands(totals(rank, weight, len(ratios)), BANDS)[rank]
    band_weight = totals(band, weight, BANDS)
    actual = totals(band, held_out.claims, BANDS)
    new_premium = totals(band, weight * new, BANDS)
    old_premium = totals(band, weight * old, BANDS)
    squares = totals(band, held_out.squares_about(old * (actual[band] / old_premium[band])), BANDS)
    sums = pd.DataFrame({"actual": actual, "margin": Z_95 * np.sqrt(squares.clip(0)), "proposed": new_premium})
    occupied = band_weight > 0
    table = sums[occupied].div(old_premium[occupied], axis=0)
    table = table.assign(weight=band_weight[occupied]).reset_index(drop=True)
    table.insert(0, "band", table.index + 1)
    return table
