"""The quasi-likelihood at the current rates f, where a cell of weight w has variance dispersion * f^power / w."""

from dataclasses import replace

import numpy as np

from tariff_models.arrays import Floats, ratio
from tariff_models.cells import Cells
from tariff_models.graduation.large_claims import claim_count, with_large_claims_capped

# A presumed dispersion counts for as much as this many rows.
PRESUMED_ROWS = 4
# Rates that fit exactly would leave no dispersion, and so information without limit.
MOST_INFORMATION = 1e10
# As a share of the expected curvature. A nil claim has none, and would pull its level down without limit.
LEAST_CURVATURE = 0.25
# The claims of a level count for at least this share of one average claim.
LEAST_CLAIMS_OF_A_LEVEL = 0.2
# No step changes a log rate by more than this, so Newton's method cannot overshoot far.
LONGEST_STEP = 2


class WorkingLikelihood:
    """The current rates of a fit, with the likelihood's derivatives there.

    `log_rate` is each cell's log relativity to `flat_rate`. `score`, `information` and `expected_information` are
    derivatives in it, not yet divided by the dispersion. Its `cells` have their large claims capped.
    """

    def __init__(self, cells: Cells, power: float, known_dispersion: float | None = None) -> None:
        self.cells = self.uncapped_cells = cells = _with_nil_levels_lifted(_with_recoveries_limited(cells))
        self.power = power
        self.known_dispersion = known_dispersion
        self.flat_rate = float(cells.claims.sum() / (cells.weight @ cells.scale))

        self.log_rate = np.zeros(len(cells))
        self._take(cells)
        self.response = 1.0
        self._claim_count = claim_count(cells)
        self.cap_large_claims()

        self._poisson_dispersion = float(np.average(cells.inflation, weights=cells.weight))
        self._presumed_dispersion = self._poisson_dispersion if cells.target == "frequency" else None
        self.dispersion = 1.0
        self.estimate_dispersion(parameters=1)
        # Amounts with more levels than rows could all be fitted exactly, so their differences are presumed chance.
        if self._presumed_dispersion is None and cells.rows.sum() <= sum(len(f.levels) for f in cells.free):
            self._presumed_dispersion = self.dispersion

    def cap_large_claims(self) -> None:
        """Cap the claims anew, against the current rates. Counts have no caps, nor has a known dispersion."""
        if self.cells.target != "frequency" and self.known_dispersion is None:
            cells, self.response = with_large_claims_capped(self.uncapped_cells, self.rates, self.power)
            self._take(cells)

    def _take(self, cells: Cells) -> None:
        self.cells = cells
        # A cell's score is claims * f^(1 - power) - w f^(2 - power). Both terms are kept as at the flat rate.
        start = self.flat_rate * cells.scale
        claims_term = cells.claims * start ** (1 - self.power)
        self._flat_claims_term = np.maximum(claims_term, 0)
        # A recovery always counts at the flat rate. At its cell's rate, it would drive that to zero without limit.
        self._recoveries = np.minimum(claims_term, 0) if claims_term.min() < 0 else None
        self._flat_information = cells.weight * start ** (2 - self.power)
        self.move(np.zeros(len(cells)))

    def move(self, change: Floats) -> None:
        """Add `change` to the log rates, and update the derivatives."""
        self.log_rate = self.log_rate + change
        self._claims_term = self._times_relativity(self._flat_claims_term, exponent=1 - self.power)
        self.expected_information = self._times_relativity(self._flat_information, exponent=2 - self.power)
        self.score = self._claims_term - self.expected_information
        if self._recoveries is not None:
            self.score += self._recoveries

    @property
    def share_capped(self) -> float:
        """The share of the claims' cost that the caps take from its own cells."""
        claims = self.uncapped_cells.claims
        return float(np.maximum(claims - self.cells.claims, 0).sum() / claims.sum())

    @property
    def rates(self) -> Floats:
        return np.asarray(self.flat_rate * self.cells.scale * np.exp(self.log_rate))

    @property
    def information(self) -> Floats:
        """The observed curvature. By the expected one, a single large claim would pass for strong evidence."""
        if self.power == 1:
            return self.expected_information
        observed = (2 - self.power) * self.expected_information + (self.power - 1) * self._claims_term
        return np.asarray(np.maximum(observed, LEAST_CURVATURE * self.expected_information))

    def _times_relativity(self, values: Floats, exponent: float) -> Floats:
        """Return values * relativity^exponent, in as few passes over the cells as may be."""
        if exponent == 0:
            return values
        scaled: Floats = np.exp(self.log_rate if exponent == 1 else exponent * self.log_rate)
        scaled *= values
        return scaled

    def line_search(self, direction: Floats, penalty_slope: float, penalty_curvature: float) -> float:
        """Move the log rates along `direction` to near the penalised maximum, and return the multiple of it taken.

        The penalty is minus the log prior; its derivatives are those along the direction, at the start.
        """
        squares = direction**2
        longest = LONGEST_STEP / max(float(direction.max()), -float(direction.min()), 1e-300)
        length = 0.0
        for _ in range(30):
            information = squares @ self.expected_information
            if self.power > 1:
                information = (2 - self.power) * information + (self.power - 1) * (squares @ self._claims_term)
            curvature = max(float(information) / self.dispersion + penalty_curvature, 1e-300)
            slope = direction @ self.score / self.dispersion - penalty_slope - length * penalty_curvature
            step = float(np.clip(slope / curvature, -longest, longest))
            self.move(step * direction)
            length += step
            if abs(step) < 0.1 * longest or abs(step) < 0.05 * abs(length) < longest:
                break
        return length

    def estimate_dispersion(self, parameters: float) -> None:
        """Set the dispersion. Capped claims scatter less, but also respond less to a real difference."""
        self.dispersion = self.dispersion_of(self.cells, parameters) / self.response

    def dispersion_of(self, cells: Cells, parameters: float) -> float:
        """Return the variance of the rows' scores over their information, unless the dispersion is known.

        That ratio, not Pearson's mean, is what a level's total varies by: a claim on a policy of one day is no
        reason to distrust the rest. Rows that hold more than a claim count alike, as in Pearson's: the largest would
        mostly measure the pairs that the tariff still lacks.
        """
        if self.known_dispersion is not None:
            return self.known_dispersion
        information, rates = self.expected_information, self.rates
        squared_scores = cells.squares_about(rates) * rates ** (2 - 2 * self.power)
        per_row = information / cells.rows
        capped_per_row = np.minimum(per_row, information.sum() / max(200, 5 * parameters, self._claim_count))
        typical_row = information @ capped_per_row / information.sum()
        actual = squared_scores @ (capped_per_row / per_row)
        # Each parameter uses up one typical row.
        expected = max((capped_per_row * cells.rows).sum() - parameters * typical_row, 0.5 * typical_row)
        if self._presumed_dispersion is not None:
            actual += PRESUMED_ROWS * typical_row * self._presumed_dispersion
            expected += PRESUMED_ROWS * typical_row
        floor = self._poisson_dispersion if cells.target == "frequency" else information.sum() / MOST_INFORMATION
        return float(max(actual / expected, floor))


def _with_recoveries_limited(cells: Cells) -> Cells:
    """Limit each cell's net recovery to one average claim. The rest is spread when the total is balanced."""
    has_claims = cells.claims > 0
    counts = cells.weight if cells.target == "severity" else cells.counts
    claim_count = max(np.count_nonzero(has_claims), 0 if counts is None else counts[has_claims].sum())
    floor = -cells.claims[has_claims].sum() / claim_count
    limited = cells.claims < floor
    if not limited.any():
        return cells
    scatter = cells.scatter
    if scatter is not None:
        scatter = scatter._replace(squares=scatter.squares * ~limited, products=scatter.products * ~limited)
    return replace(cells, observed=np.where(limited, floor / cells.weight, cells.observed), scatter=scatter)


def _with_nil_levels_lifted(cells: Cells) -> Cells:
    """Raise a severity's claims until every level has some.

    The gamma likelihood of a level with only nil claims rises without limit as its rate goes to zero.
    """
    if cells.target != "severity":
        return cells
    least_claims = LEAST_CLAIMS_OF_A_LEVEL * cells.claims.sum() / cells.weight.sum()
    lift = np.zeros(len(cells))
    for factor in cells.free:
        shortfall = least_claims - cells.by_level(factor.name, np.maximum(cells.claims, 0))
        per_claim = ratio(shortfall, cells.level_weights[factor.name], otherwise=0.0)
        lift = np.maximum(lift, per_claim[cells.codes_of(factor.name)])
    return replace(cells, observed=cells.observed + lift) if lift.any() else cells
