"""Is there a step in a series of averages, beside the smooth movements that are expected of it?

Each place for the step is tried by weighted least squares, and the one that fits best is tested.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtr

from tariff_models.arrays import Floats

LEAST_ON_EACH_SIDE = 3
LEAST_FREEDOM = 4


class Step(NamedTuple):
    position: int  # Of the first value after the step.
    size: float
    p_value: float  # Multiplied by the number of places that were tried.


def find_step(values: Floats, variances: Floats, movements: Floats) -> Step | None:
    """Return the step that fits best; None if the series is too short to show one.

    `variances` are those that chance gives the values. `movements` has a column for each shape that is no step, such as
    a constant, a trend or a season.
    """
    count, scale = len(values), variances**-0.5
    places = np.arange(LEAST_ON_EACH_SIDE, count - LEAST_ON_EACH_SIDE + 1)
    if not len(places):
        return None
    basis, singular_values, _ = np.linalg.svd(movements * scale[:, None], full_matrices=False)
    basis = basis[:, singular_values > 1e-9 * singular_values[0]]
    freedom = count - basis.shape[1] - 1

    def unexplained(columns: Floats) -> Floats:
        return np.asarray(columns - basis @ (basis.T @ columns))

    series = unexplained(values * scale)
    steps = unexplained((np.arange(count)[:, None] >= places) * scale[:, None])
    lengths = np.linalg.norm(steps, axis=0)
    is_distinct = lengths > 1e-6 * np.linalg.norm(scale)  # Otherwise the step is one of the movements.
    if freedom < LEAST_FREEDOM or not is_distinct.any():
        return None
    places, lengths = places[is_distinct], lengths[is_distinct]
    steps = steps[:, is_distinct] / lengths
    best = int(np.abs(series @ steps).argmax())
    step = steps[:, best]
    score = float(series @ step)
    residuals = series - score * step
    leverage = (basis**2).sum(axis=1) + step**2
    # Chance gives the score a variance of 1. The values may scatter more than that, all over or near the step.
    scatter = max(residuals @ residuals / freedom, step**2 @ (residuals**2 / np.maximum(1 - leverage, 1e-6)))
    waves = _inflation_by_waves(residuals)
    p_value = 2 * stdtr(freedom / waves, -abs(score) / np.sqrt(max(scatter * waves, 1)))
    return Step(int(places[best]), float(score / lengths[best]), min(float(p_value * len(places)), 1.0))


def _inflation_by_waves(residuals: Floats) -> float:
    """How many values count as one, since neighbours stray together. Their correlation is corrected for its bias."""
    measured = residuals[1:] @ residuals[:-1] / (residuals @ residuals + 1e-300)
    correlation = float(np.clip(measured + (1 + 3 * measured) / len(residuals), 0, 0.9))
    return (1 + correlation) / (1 - correlation)
