"""The quasi-likelihood at the current rates, with variance dispersion * f^power / w."""

from dataclasses import replace

import numpy as np

from tariff_models.arrays import Floats, ratio
from tariff_models.cells import Cells

# The say, in rows, of what is presumed about the dispersion.
PRESUMED_FREEDOM = 4
# Rates that fit exactly would leave no dispersion, and so information without limit.
MOST_INFORMATION = 1e10
# A nil claim has none, and would pull its level down without limit.
LEAST_CURVATURE = 0.25
# The claims of a level count for at least this share of one average claim.
LEAST_OF_A_LEVEL = 0.2


class Working:
    """`log_rate` is measured from the flat rate. `score` and `weight` are in it, before the dispersion."""

    def __init__(self, cells: Cells, power: float, dispersion: float | None = None) -> None:
        self.cells = cells = _with_nil_levels_lifted(_with_recoveries_limited(cells))
        self.power, self.given = power, dispersion
        self.flat = float(cells.claims.sum() / (cells.weight @ cells.scale))
        start = self.flat * cells.scale
        claims = cells.claims * start ** (1 - power)
        # A recovery counts at the flat rate. At its own, it would drive that rate to zero without limit.
        self._claims, self._credit = np.maximum(claims, 0), np.minimum(claims, 0) if claims.min() < 0 else None
        self._expected = cells.weight * start ** (2 - power)
        self.log_rate = np.zeros(len(cells))
        self.move(self.log_rate)
        self.least = float(np.average(cells.inflation, weights=cells.weight))
        # Counts are presumed to be Poisson. Amounts with more levels than rows could all be fitted exactly, so
        # there the differences are presumed to be chance.
        self.dispersion, self._presumed = 1.0, self.least if cells.target == "frequency" else None
        self.estimate_dispersion(1)
        if self._presumed is None and cells.rows.sum() <= sum(len(f.levels) for f in cells.free):
            self._presumed = self.dispersion

    def move(self, by: Floats) -> None:
        self.log_rate = self.log_rate + by
        self._observed, self.weight = self._scaled(self._claims, 1), self._scaled(self._expected, 2)
        self.score = self._observed - self.weight
        if self._credit is not None:
            self.score += self._credit

    @property
    def information(self) -> Floats:
        """The likelihood's own curvature. By the expected one, a single large claim would pass for strong evidence."""
        if self.power == 1:
            return self.weight
        observed = (2 - self.power) * self.weight + (self.power - 1) * self._observed
        return np.asarray(np.maximum(observed, LEAST_CURVATURE * self.weight))

    def _scaled(self, values: Floats, exponent: float) -> Floats:
        """values * relativity^(exponent - power)"""
        if (by := exponent - self.power) == 0:
            return values
        scaled: Floats = np.exp(self.log_rate if by == 1 else by * self.log_rate)
        scaled *= values
        return scaled

    def advance(self, direction: Floats, prior_slope: float, prior_curvature: float) -> float:
        """Move to near the maximum along a direction, given the log prior's -derivatives. Returns the length."""
        p, squares, length = self.power, direction**2, 0.0
        # No step changes a rate by more than e^2, so Newton's method cannot overshoot far.
        longest = 2 / max(float(direction.max()), -float(direction.min()), 1e-300)
        for _ in range(30):
            bend = (
                (2 - p) * (squares @ self.weight) + (p - 1) * (squares @ self._observed)
                if p > 1
                else squares @ self.weight
            )
            slope = direction @ self.score / self.dispersion - prior_slope - length * prior_curvature
            step = float(
                np.clip(slope / max(float(bend) / self.dispersion + prior_curvature, 1e-300), -longest, longest)
            )
            self.move(step * direction)
            length += step
            if abs(step) < 0.1 * longest or abs(step) < 0.05 * abs(length) < longest:
                break
        return length

    def estimate_dispersion(self, parameters: float) -> None:
        """The variance of the rows' scores over their information.

        That ratio, not Pearson's mean, is what a level's total varies by: a claim on a policy of one day is no
        reason to distrust the rest. Rows so large that they are fitted closely count alike, as in Pearson's.
        """
        if self.given is not None:
            self.dispersion = self.given
            return
        cells, weight = self.cells, self.weight
        rate = self.flat * cells.scale * np.exp(self.log_rate)
        squares, rows = cells.squares_about(rate) * rate ** (2 - 2 * self.power), cells.rows
        size = weight / rows
        counted = np.minimum(size, weight.sum() / max(200, 5 * parameters))
        found = squares @ (counted / size)
        expected = (counted * rows).sum()
        typical = weight @ counted / weight.sum()
        expected = max(expected - parameters * typical, 0.5 * typical)
        if self._presumed is not None:
            found += PRESUMED_FREEDOM * typical * self._presumed
            expected += PRESUMED_FREEDOM * typical
        least = self.least if cells.target == "frequency" else weight.sum() / MOST_INFORMATION
        self.dispersion = float(max(found / expected, least))


def _with_recoveries_limited(cells: Cells) -> Cells:
    """A cell's net recovery counts for at most one average claim. The rest is spread, when the total is balanced."""
    claimed = cells.claims > 0
    number = cells.weight if cells.target == "severity" else cells.counts
    least = -cells.claims[claimed].sum() / max(
        np.count_nonzero(claimed), 0 if number is None else number[claimed].sum()
    )
    if not (beyond := cells.claims < least).any():
        return cells
    scatter = cells.scatter and cells.scatter._replace(
        squares=cells.scatter.squares * ~beyond, products=cells.scatter.products * ~beyond
    )
    return replace(cells, observed=np.where(beyond, least / cells.weight, cells.observed), scatter=scatter)


def _with_nil_levels_lifted(cells: Cells) -> Cells:
    """The gamma likelihood of a level with only nil claims rises without limit as its rate goes to zero."""
    if cells.target != "severity":
        return cells
    least, lift = LEAST_OF_A_LEVEL * cells.claims.sum() / cells.weight.sum(), np.zeros(len(cells))
    for factor in cells.free:
        lacking = least - cells.by_level(factor.name, np.maximum(cells.claims, 0))
        lift = np.maximum(lift, ratio(lacking, cells.level_weights[factor.name], 0.0)[cells.codes_of(factor.name)])
    return replace(cells, observed=cells.observed + lift) if lift.any() else cells
