"""A Monte Carlo test of interaction, in place of the paper's F test.

The statistic is the share of the weighted residual sum of squares, about the least-squares additive fit, that
the best product term explains. It is compared with tables that are additive but for the noise of the target.
"""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from itertools import combinations as pairs_of

import numpy as np
import pandas as pd
from scipy import sparse

from tariff_models.arrays import Codes, Floats, combinations, ratio, totals
from tariff_models.estimation.design import MOST_BLOCK_CLASSES
from tariff_models.estimation.linear import cholesky
from tariff_models.interaction.noise import Noise
from tariff_models.interaction.product_term import ProductTerm, summing_matrix

LARGE_TABLE = 20_000  # Cells.
CLEAR_DRAWS = 199  # If none of so many draws reaches the statistic, the test is clear, and stops.


@dataclass(frozen=True)
class InteractionTest:
    """`excess` is the statistic's distance above the draws' mean, in their standard deviations."""

    degrees_of_freedom: int
    explained_share: float = np.nan
    p_value: float = np.nan
    excess: float = np.nan
    draws: int = 0


class AdditiveTable:
    """The occupied cells of some factors, ready to fit any values additively by weighted least squares."""

    def __init__(self, codes: Sequence[Codes], weight: Floats) -> None:
        self.codes = [np.unique(column, return_inverse=True)[1] for column in codes]
        self.sizes = [int(column.max()) + 1 for column in self.codes]
        self.weight = weight
        first, *others = (summing_matrix(column, size) for column, size in zip(self.codes, self.sizes, strict=True))
        # The transposed design. The first factor's levels hold the mean, so each other factor loses one.
        self._to_levels = sparse.vstack([first, *(matrix[1:] for matrix in others)], format="csc")
        gram = (self._to_levels * weight) @ self._to_levels.T
        self._normal_equations = cholesky(gram if max(self.sizes) > MOST_BLOCK_CLASSES else gram.toarray())
        self.degrees_of_freedom = len(weight) - gram.shape[0] - 1

    def residuals(self, values: Floats) -> Floats:
        """Return each column of `values` less its additive fit."""
        if self._normal_equations is None:
            return values * np.nan
        effects = self._normal_equations.solve(self._to_levels @ (self.weight[:, None] * values))
        return np.asarray(values - self._to_levels.T @ effects)

    def fitted(self, values: Floats) -> Floats:
        """Return the additive fit of one value for each cell."""
        return np.asarray(values - self.residuals(values[:, None])[:, 0])

    def test(self, observed: Floats, seed: int = 0, noise: Noise | None = None) -> InteractionTest:
        """Test the observed rates for an interaction. Without `noise`, a cell's variance is in proportion to 1 / w."""
        residual = self.residuals(observed[:, None])
        if self.degrees_of_freedom < 1 or not np.abs(residual).max() > 1e-9 * np.abs(observed).max():
            return InteractionTest(max(self.degrees_of_freedom, 0))
        noise = noise or Noise(variance=1 / self.weight)
        term = ProductTerm(self.codes, self.sizes, self.weight)
        random = np.random.default_rng(seed)
        share = float(self._explained_shares(term, residual, random)[0])

        most_draws, enough_above = _limits_of_draws(len(observed))
        batch = int(np.clip(200_000 // len(observed), 1, 200))
        draws = np.empty(0)
        above = 0
        while len(draws) < most_draws and above < enough_above and (above or len(draws) < CLEAR_DRAWS):
            drawn = noise.draw(random, tables=min(batch, most_draws - len(draws)))
            draws = np.append(draws, self._explained_shares(term, self.residuals(drawn), random))
            above = int(np.count_nonzero(draws >= share - 1e-9))
        return InteractionTest(
            self.degrees_of_freedom,
            explained_share=share,
            p_value=(above + 1) / (len(draws) + 1),
            excess=(share - draws.mean()) / draws.std() if draws.std() > 1e-9 else 0.0,
            draws=len(draws),
        )

    def _explained_shares(self, term: ProductTerm, residuals: Floats, random: np.random.Generator) -> Floats:
        """Return, for each column of residuals, the share of its sum of squares that a product term explains."""
        # The data and the draws get the same starts and sweeps, so stopping short costs power but not validity.
        starts, sweeps = (2, 20) if len(residuals) <= LARGE_TABLE else (1, 8)
        weighted = self.weight[:, None] * residuals
        tables = term.two_way_tables(weighted)
        best = np.zeros(residuals.shape[1])
        for _ in range(starts):
            scores = term.random_scores(random, problems=residuals.shape[1])
            for _ in range(sweeps):
                explained = term.sweep(tables, scores)
            best = np.maximum(best, explained)
        return ratio(best, (weighted * residuals).sum(axis=0), otherwise=0.0)


def _limits_of_draws(cells: int) -> tuple[int, int]:
    """Return the most draws, and how many above the statistic end the test. Large tables get a coarser p-value."""
    if cells <= 2_000:
        return 1999, 100
    if cells <= LARGE_TABLE:
        return 499, 25
    return 99, 10


def rank_pairs(
    table: AdditiveTable, names: Sequence[str], observed: Floats, seed: int = 0, noise: Noise | None = None
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Test each pair of factors, strongest interaction first. Also return the residuals that each test saw.

    A pair's table holds the residuals of the additive fit of all factors, so that a third factor which is
    unevenly spread over the pair does not pass for an interaction. Its column `example` has a cell with each
    pair of levels.
    """
    residual = table.residuals(observed[:, None])[:, 0]
    tests, tables = [], []
    for i, j in pairs_of(range(len(names)), 2):
        pair_codes = [table.codes[i], table.codes[j]]
        pair_cell, example = combinations(pair_codes, [table.sizes[i], table.sizes[j]], len(residual))
        weight = totals(pair_cell, table.weight, len(example))
        mean = totals(pair_cell, table.weight * residual, len(example)) / weight
        # Rounding alone is no interaction.
        mean[np.abs(mean) < 1e-9 * np.abs(observed).max()] = 0.0
        pair = {"first_factor": names[i], "second_factor": names[j]}
        pair_table = AdditiveTable([column[example] for column in pair_codes], weight)
        pair_noise = None if noise is None else noise.merged(pair_cell, table.weight)
        tests.append(pair | asdict(pair_table.test(mean, seed, pair_noise)))
        tables.append(pd.DataFrame(pair | {"example": example, "weight": weight, "residual": mean}))
    # P-values at the floor of the draws differ only by the number of draws.
    ranking = pd.DataFrame(tests).assign(order=lambda t: t["p_value"].clip(lower=0.01))
    ranking = ranking.sort_values(["order", "excess"], ascending=[True, False], ignore_index=True)
    return ranking.drop(columns="order"), pd.concat(tables, ignore_index=True)
