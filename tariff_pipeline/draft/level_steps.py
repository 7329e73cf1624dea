"""Where a noisy series steps, and whether it drifts between the steps."""

from typing import NamedTuple

import numpy as np

from tariff_models.arrays import Floats, Mask

# In variances of one row: what a step must explain, and what a round date is worth. Among thousands of days, noise
# alone explains 20 about once in a thousand series.
STEP_PENALTY, ROUND_DATE_BONUS = 20, 6
SMALLEST_STEP = 0.005
FEWEST_ROWS = 20  # Before the first step, and after the last.
MOST_STEPS = 40


class Series(NamedTuple):
    """The `means` of so many `rows` at rising `times`, in years. `variance` is that of one row."""

    times: Floats
    means: Floats
    rows: Floats
    is_round_date: Mask
    variance: float


class Steps(NamedTuple):
    """The size of each step by its position in the series, and the yearly drift. The lower `score` fits better."""

    sizes: dict[int, float]
    drift: float
    score: float


def find_steps(series: Series, *, with_drift: bool) -> Steps:
    """Add the best step while it is worth its penalty, and each time move the others to their best places."""
    places: list[int] = []
    while len(places) < MOST_STEPS and (place := _best_place(series, places, with_drift)):
        before = sorted(places)
        places.append(place)
        for moved in list(places):
            places.remove(moved)
            places += filter(None, [_best_place(series, places, with_drift)])
        if len(places) < len(before) or sorted(places) == before:
            break
    places.sort()
    design, means = _weighted(series, places, with_drift)
    effects = np.linalg.lstsq(design, means)[0]
    score = ((means - design @ effects) ** 2).sum() / series.variance + STEP_PENALTY * (len(places) + with_drift)
    return Steps(dict(zip(places, effects[1:], strict=False)), effects[-1] if with_drift else 0.0, score)


def _weighted(series: Series, places: list[int], with_drift: bool) -> tuple[Floats, Floats]:
    """Return the design and the means, weighted for least squares."""
    columns = [np.arange(len(series.times)) >= place for place in (0, *places)]
    design = np.column_stack([*columns, series.times] if with_drift else columns)
    return design * np.sqrt(series.rows)[:, None], series.means * np.sqrt(series.rows)


def _best_place(series: Series, places: list[int], with_drift: bool) -> int | None:
    """Try one more step at every place at once, by sums from there to the end."""

    def from_here_on(values: Floats) -> Floats:
        return values[::-1].cumsum(axis=0)[::-1]

    design, means = _weighted(series, places, with_drift)
    basis, weights = np.linalg.qr(design).Q, np.sqrt(series.rows)
    later_rows = from_here_on(series.rows)
    residuals = from_here_on(weights * (means - basis @ (basis.T @ means)))
    information = later_rows - (from_here_on(weights[:, None] * basis) ** 2).sum(axis=1)
    sizes = residuals / np.maximum(information, 1e-6)
    gains = sizes * residuals / series.variance
    is_inside = np.minimum(later_rows, later_rows[0] - later_rows) >= FEWEST_ROWS
    is_step = is_inside & (information > 1) & (gains > STEP_PENALTY) & (np.abs(sizes) > SMALLEST_STEP)
    return int(np.argmax(is_step * (gains + ROUND_DATE_BONUS * series.is_round_date))) if is_step.any() else None
