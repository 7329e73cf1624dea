"""A Monte Carlo test of interaction, in place of the paper's F test.

The statistic is the share of the weighted residual sum of squares, about the least-squares additive fit, that
the best product term explains. It is compared with tables that are additive but for the noise of the target.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations as pairs_of

import numpy as np
import pandas as pd
from scipy import sparse

from tariff_models.arrays import Codes, Floats, combinations, ratio, totals
from tariff_models.estimation.design import MOST_BLOCK_CLASSES
from tariff_models.estimation.linear import cholesky
from tariff_models.interaction.noise import Noise
from tariff_models.interaction.product_term import ProductTerm, summing_matrix


@dataclass(frozen=True)
class InteractionTest:
    """`excess` is the statistic's distance above the draws' mean, in their standard deviations."""

    degrees_of_freedom: int
    explained_share: float = np.nan
    p_value: float = np.nan
    excess: float = np.nan
    draws: int = 0


class Table:
    """Occupied cells of some factors, with the least-squares additive fit."""

    def __init__(self, codes: Sequence[Codes], weight: Floats) -> None:
        self.codes = [np.unique(c, return_inverse=True)[1] for c in codes]
        self.sizes, self.weight = [int(c.max()) + 1 for c in self.codes], weight
        sums = [summing_matrix(c, size) for c, size in zip(self.codes, self.sizes, strict=True)]
        self._sums = sparse.vstack([sums[0], *(s[1:] for s in sums[1:])], format="csc")
        gram = (self._sums * weight) @ self._sums.T
        self._normal = cholesky(gram if max(self.sizes) > MOST_BLOCK_CLASSES else gram.toarray())
        self.degrees_of_freedom = len(weight) - gram.shape[0] - 1

    def residuals(self, values: Floats) -> Floats:
        """Of each column of `values`, about its additive fit."""
        if self._normal is None:
            return values * np.nan
        return np.asarray(values - self._sums.T @ self._normal.solve(self._sums @ (self.weight[:, None] * values)))

    def additive(self, values: Floats) -> Floats:
        return np.asarray(values - self.residuals(values[:, None])[:, 0])

    def test(self, observed: Floats, seed: int = 0, noise: Noise | None = None) -> InteractionTest:
        """Without `noise`, a cell's variance is proportional to 1 / w."""
        cells, residual = len(observed), self.residuals(observed[:, None])
        if self.degrees_of_freedom < 1 or not np.abs(residual).max() > 1e-9 * np.abs(observed).max():
            return InteractionTest(max(self.degrees_of_freedom, 0))
        term, random = ProductTerm(self.codes, self.sizes, self.weight), np.random.default_rng(seed)
        share = float(self._shares(term, residual, random)[0])
        # Large tables get fewer draws, and so a coarser p-value.
        most, enough = (1999, 100) if cells <= 2_000 else (499, 25) if cells <= 20_000 else (99, 10)
        batch = int(np.clip(200_000 // cells, 1, 200))
        draws, above = np.empty(0), 0
        while len(draws) < most and above < enough and (above or len(draws) < 199):
            drawn = (noise or Noise(1 / self.weight)).draw(random, min(batch, most - len(draws)))
            draws = np.append(draws, self._shares(term, self.residuals(drawn), random))
            above = int(np.count_nonzero(draws >= share - 1e-9))
        excess = (share - draws.mean()) / draws.std() if draws.std() > 1e-9 else 0.0
        return InteractionTest(self.degrees_of_freedom, share, (above + 1) / (len(draws) + 1), excess, len(draws))

    def _shares(self, term: ProductTerm, residuals: Floats, random: np.random.Generator) -> Floats:
        # The data and the draws get the same starts and sweeps, so stopping short costs power but not validity.
        starts, sweeps = (2, 20) if len(residuals) <= 20_000 else (1, 8)
        weighted, best = self.weight[:, None] * residuals, np.zeros(residuals.shape[1])
        tables = term.tables(weighted)
        for _ in range(starts):
            scores = term.random_scores(random, residuals.shape[1])
            for _ in range(sweeps):
                explained = term.sweep(tables, scores)
            best = np.maximum(best, explained)
        return ratio(best, (weighted * residuals).sum(axis=0), 0.0)


def rank_pairs(
    table: Table, names: Sequence[str], observed: Floats, seed: int = 0, noise: Noise | None = None
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Test each pair of factors, strongest interaction first. Also returns what each pair's test saw.

    A pair's table holds the residuals of the additive fit of all factors, so that a third factor which is
    unevenly spread over the pair does not pass for an interaction.
    """
    residual = table.residuals(observed[:, None])[:, 0]
    tests, tables = [], []
    for i, j in pairs_of(range(len(names)), 2):
        both = [table.codes[i], table.codes[j]]
        cell, example = combinations(both, [table.sizes[i], table.sizes[j]], len(residual))
        weight = totals(cell, table.weight, len(example))
        mean = totals(cell, table.weight * residual, len(example)) / weight
        # Rounding alone is no interaction.
        mean[np.abs(mean) < 1e-9 * np.abs(observed).max()] = 0.0
        pair = {"first_factor": names[i], "second_factor": names[j]}
        test = Table([c[example] for c in both], weight).test(mean, seed, noise and noise.merged(cell, table.weight))
        tests.append(pair | vars(test))
        tables.append(pd.DataFrame(pair | {"example": example, "weight": weight, "residual": mean}))
    # P-values at the floor of the draws differ only by the number of draws.
    ranking = pd.DataFrame(tests).assign(order=lambda t: t["p_value"].clip(lower=0.01))
    ranking = ranking.sort_values(["order", "excess"], ascending=[True, False], ignore_index=True)
    return ranking.drop(columns="order"), pd.concat(tables, ignore_index=True)
