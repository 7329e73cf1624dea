"""Weighted least squares for residual = product of one score per factor, by alternating least squares."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from tariff_models.arrays import Codes, Floats, combinations, ratio
from tariff_models.estimation.linear import Matrix

# Scores have a row for each level and a column for each problem: many starts, or many draws, run at once.
Scores = list[Floats]
TwoWayTables = tuple[Matrix, Matrix]  # The first half of the factors by the second, and the transpose.

# Work is counted in scores looked up, so that the same data always gets the same search.
MOST_WORK = 400_000_000
LEAST_SWEEPS = 200
RUNAWAY = 1e6  # Scores that give an empty cell so many times the largest product in the table get a tenth of the work.


def summing_matrix(codes: Codes, size: int) -> Matrix:
    """Return the sparse matrix that sums rows by their code."""
    return sparse.csc_array((np.ones(len(codes)), codes, np.arange(len(codes) + 1)), (size, len(codes)))


def _dense_if_small(matrix: Matrix) -> Matrix:
    return matrix.toarray() if matrix.shape[0] * matrix.shape[1] < 20_000 else matrix


@dataclass(frozen=True)
class _Half:
    """Half of the factors, by the combinations of their levels that occur. Those are far fewer than the cells."""

    factors: range
    combination: Codes  # Of each cell.
    levels: dict[int, Codes]  # For each factor, its level in each combination.
    to_levels: dict[int, Matrix]  # For each factor, the matrix that sums combinations to its levels.

    def product(self, scores: Scores) -> Floats:
        """Return the product of this half's scores, for each combination."""
        return np.asarray(self.trailing_products(scores)[0])

    def trailing_products(self, scores: Scores) -> list[Any]:
        """Return the product of all its factors' scores, then that without the first factor, and so on down to 1."""
        products: list[Any] = [1.0]
        for i in reversed(self.factors):
            products.insert(0, products[0] * scores[i].take(self.levels[i], axis=0))
        return products


class ProductTerm:
    """The cells as a two-way table of one half of the factors by the other, so that a sweep is two matrix products."""

    def __init__(self, codes: Sequence[Codes], sizes: Sequence[int], weight: Floats) -> None:
        self.sizes = tuple(sizes)
        self.weight = weight
        # Split the factors where both halves have about as many combinations.
        log_combinations = np.cumsum(np.log(sizes))
        middle = 1 + int(np.argmin(np.abs(log_combinations[:-1] - log_combinations[-1] / 2)))
        self._halves = [self._half(codes, range(middle)), self._half(codes, range(middle, len(sizes)))]
        # The layout of the two-way table, as compressed sparse rows.
        rows, columns = (half.combination for half in self._halves)
        self._cell_order = np.argsort(rows, kind="stable")
        self._columns = columns[self._cell_order].astype(np.int32)
        self._row_ends = np.bincount(rows).cumsum()
        self._weight_tables = self.two_way_tables(weight[:, None])
        self.work_per_sweep = len(weight) + sum(len(levels) for half in self._halves for levels in half.levels.values())

    def random_scores(self, random: np.random.Generator, problems: int) -> Scores:
        return [random.standard_normal((size, problems)) for size in self.sizes]

    def values(self, scores: Scores) -> Floats:
        """Return the product of the scores in each cell."""
        first, second = (half.product(scores)[half.combination] for half in self._halves)
        return first * second

    def two_way_tables(self, values: Floats) -> TwoWayTables:
        """Lay each column of the cells' values out as a two-way table, all down the diagonal of one matrix."""
        cells, problems = values.shape
        height, width = len(self._row_ends), int(self._columns.max()) + 1
        problem = np.arange(problems, dtype=np.int32)[:, None]
        entries = values.T.take(self._cell_order, axis=1).ravel()
        columns = (self._columns + width * problem).ravel()
        row_starts = np.append(0, self._row_ends + cells * problem).astype(np.int32)
        table = _dense_if_small(sparse.csr_array((entries, columns, row_starts), (problems * height, problems * width)))
        return table, table.T

    def sweep(self, weighted_residual: TwoWayTables, scores: Scores) -> Floats:
        """Refit each factor's scores in turn, in place, and return the weighted sum of squares explained.

        A level's score is sum(w r p) / sum(w p^2), with residuals r and the product p of the other factors' scores.
        """
        other_half: Any = self._halves[1].product(scores)
        for half, residuals, weights in zip(self._halves, weighted_residual, self._weight_tables, strict=True):
            # Sum over the other half first, since its scores stay the same while this half is refitted.
            if residuals.shape == weights.shape:  # One table serves all the problems.
                numerators = residuals @ other_half
            else:
                numerators = (residuals @ other_half.T.ravel()).reshape(other_half.shape[1], -1).T
            denominators = weights @ other_half**2
            earlier_factors: Any = 1.0
            for i, later_factors in zip(half.factors, half.trailing_products(scores)[1:], strict=True):
                others = earlier_factors * later_factors
                numerator = half.to_levels[i] @ (numerators * others)
                scores[i] = ratio(numerator, half.to_levels[i] @ (denominators * others**2), otherwise=0.0)
                earlier_factors = earlier_factors * scores[i].take(half.levels[i], axis=0)
            other_half = earlier_factors
        return np.asarray((numerator * scores[-1]).sum(axis=0))

    def _half(self, codes: Sequence[Codes], factors: range) -> _Half:
        sizes = [self.sizes[i] for i in factors]
        combination, example_cells = combinations([codes[i] for i in factors], sizes, len(self.weight))
        levels = {i: codes[i][example_cells] for i in factors}
        to_levels = {i: _dense_if_small(summing_matrix(levels[i], self.sizes[i])) for i in factors}
        return _Half(factors, combination, levels, to_levels)


def best_scores(term: ProductTerm, residual: Floats, most_sweeps: int = 3000) -> tuple[Scores, bool]:
    """Run the best of several seeded starts to convergence. Return its scores, and whether it did converge."""
    weighted = term.two_way_tables((term.weight * residual)[:, None])
    starts = int(np.clip(min(800_000 // len(residual), MOST_WORK // 100 // term.work_per_sweep), 4, 20))
    scores = term.random_scores(np.random.default_rng(0), problems=starts)
    for _ in range(30):
        explained = term.sweep(weighted, scores)
    best_start = int(np.argmax(explained))
    scores = [np.ascontiguousarray(by_start[:, [best_start]]) for by_start in scores]

    tolerance = 1e-9 * np.abs(residual).max()
    budget = min(most_sweeps, max(MOST_WORK // term.work_per_sweep, LEAST_SWEEPS))
    values = term.values(scores)
    leap_length = 1.0
    for sweeps_done in range(0, budget, 4):  # A round has two plain sweeps, and two after a leap.
        old_scores, old_values = list(scores), values
        term.sweep(weighted, scores)
        explained = term.sweep(weighted, scores)
        values = term.values(scores)
        if np.abs(values - old_values).max() <= tolerance:
            return scores, True
        largest_product = math.prod(np.abs(score).max() for score in scores)
        if sweeps_done > budget / 10 and largest_product > RUNAWAY * np.abs(values).max():
            break
        # Sweeps creep along a valley, so try a leap in the same direction, and keep it if it helps.
        leap: Scores = [new + leap_length * (new - old) for new, old in zip(scores, old_scores, strict=True)]
        term.sweep(weighted, leap)
        if term.sweep(weighted, leap)[0] >= explained[0]:
            scores = leap
            leap_length = min(leap_length * 2, 1e4)
        else:
            leap_length = max(leap_length / 8, 1.0)
    return scores, False
