"""Which of two sets of prices follows the claims better, where they disagree."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from tariff_models.arrays import Floats, totals
from tariff_models.cells import Cells
from tariff_models.estimation.results import Z_95
from tariff_models.targets import VARIANCE_POWER, Target
from tariff_models.validation import deviance_saved

BANDS = 7
MATERIAL = 0.01  # Prices that are nearly the same can differ significantly, and still not matter.


@dataclass(frozen=True, eq=False)
class DoubleLift:
    """`gain` is the deviance that the new prices save, per unit of weight; `verdict` is better, worse or alike.

    `bands` has about equal shares of the weight, in order of new over old price. Its `actual` claims, within `margin`,
    and `proposed` prices are multiples of the old prices.
    """

    gain: float
    std_error: float
    verdict: str
    bands: pd.DataFrame


def typical_error(deviance: float, rate: float, target: Target) -> float:
    """Rates that are off by a share d lose a deviance of about d^2 rate^(2 - power), per unit of weight."""
    return min(float(np.sqrt(abs(deviance) / rate ** (2 - VARIANCE_POWER[target]))), 1.0)


def double_lift(held_out: Cells, new: Floats, old: Floats) -> DoubleLift:
    """Both are first scaled to the claims, so that only their shapes compete."""
    weight, claims = held_out.weight, held_out.claims
    new, old = (rates * claims.sum() / (weight @ rates) for rates in (new, old))
    saved, variance = deviance_saved(held_out, new, old)
    _, tie = np.unique(np.log(new / old).round(9), return_inverse=True)
    tied = totals(tie, weight, tie.max() + 1)
    band = ((tied.cumsum() - tied / 2) / tied.sum() * BANDS).astype(np.intp)[tie]
    volume, actual, proposed, today = (totals(band, v, BANDS) for v in (weight, claims, weight * new, weight * old))
    squares = totals(band, held_out.squares_about(old * (actual[band] / today[band])), BANDS)
    sums = pd.DataFrame({"actual": actual, "margin": Z_95 * np.sqrt(squares.clip(0)), "proposed": proposed})[volume > 0]
    bands = sums.div(today[volume > 0], axis=0).assign(weight=volume[volume > 0]).reset_index(drop=True)
    bands.insert(0, "band", bands.index + 1)
    gain, error = saved / weight.sum(), float(np.sqrt(max(variance, 0)) / weight.sum())
    clear = abs(gain) > Z_95 * error and typical_error(gain, claims.sum() / weight.sum(), held_out.target) > MATERIAL
    return DoubleLift(gain, error, ("better" if gain > 0 else "worse") if clear else "alike", bands)
