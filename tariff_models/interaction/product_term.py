"""Weighted least squares for residual = product of one score per factor, by alternating least squares."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from tariff_models.arrays import Codes, Floats, combinations, ratio

# Scores have a row for each level and a column for each problem: many starts, or many draws, run at once.
Scores = list[Floats]
Tables = tuple[Any, Any]  # A matrix, and its transpose.

# Work is counted in scores looked up, so that the same data always gets the same search.
MOST_WORK, LEAST_SWEEPS = 400_000_000, 200
RUNAWAY = 1e6  # Scores that give an empty cell so many times the largest product in the table get a tenth of the work.


def summing_matrix(codes: Codes, size: int) -> Any:
    """The sparse matrix that sums rows by their code."""
    return sparse.csc_array((np.ones(len(codes)), codes, np.arange(len(codes) + 1)), (size, len(codes)))


def _dense_if_small(matrix: Any) -> Any:
    return matrix.toarray() if matrix.shape[0] * matrix.shape[1] < 20_000 else matrix


@dataclass(frozen=True)
class _Half:
    """Half of the factors. Their occupied combinations are far fewer than the cells."""

    factors: range
    combination: Codes
    levels: dict[int, Codes]
    to_levels: dict[int, Any]

    def product(self, scores: Scores) -> Floats:
        return np.asarray(self.tails(scores)[0])

    def tails(self, scores: Scores) -> list[Any]:
        """The product of all its factors' scores, then without the first, and so on."""
        products: list[Any] = [1.0]
        for i in reversed(self.factors):
            products.append(products[-1] * scores[i].take(self.levels[i], axis=0))
        return products[::-1]


class ProductTerm:
    def __init__(self, codes: Sequence[Codes], sizes: Sequence[int], weight: Floats) -> None:
        self.sizes, self.weight = tuple(sizes), weight
        logs = np.cumsum(np.log(sizes))
        middle = 1 + int(np.argmin(np.abs(logs[:-1] - logs[-1] / 2)))
        self._halves = [self._half(codes, range(middle)), self._half(codes, range(middle, len(sizes)))]
        left, right = (half.combination for half in self._halves)
        self._order = np.argsort(left, kind="stable")
        self._columns, self._ends = right[self._order].astype(np.int32), np.bincount(left).cumsum()
        self._weights = self.tables(weight[:, None])
        self.work = len(weight) + sum(len(own) for half in self._halves for own in half.levels.values())  # Of a sweep.

    def random_scores(self, random: np.random.Generator, problems: int) -> Scores:
        return [random.standard_normal((size, problems)) for size in self.sizes]

    def values(self, scores: Scores) -> Floats:
        """The product in each cell."""
        left, right = (half.product(scores)[half.combination] for half in self._halves)
        return left * right

    def tables(self, values: Floats) -> Tables:
        """Each column of values as a table of one half by the other, down the diagonal of one matrix."""
        (cells, count), width = values.shape, int(self._columns.max()) + 1
        shifts = np.arange(count, dtype=np.int32)[:, None]
        starts = np.append(0, self._ends + cells * shifts).astype(np.int32)
        entries = values.T.take(self._order, axis=1).ravel(), (self._columns + width * shifts).ravel(), starts
        table = _dense_if_small(sparse.csr_array(entries, (count * len(self._ends), count * width)))
        return table, table.T

    def sweep(self, weighted_residual: Tables, scores: Scores) -> Floats:
        """Refit each factor's scores in turn, in place. Returns the weighted sum of squares explained."""
        across: Any = self._halves[1].product(scores)
        for own, residuals, weights in zip(self._halves, weighted_residual, self._weights, strict=True):
            if residuals.shape == weights.shape:  # One table for all the problems.
                numerator = residuals @ across
            else:
                numerator = (residuals @ across.T.ravel()).reshape(across.shape[1], -1).T
            denominator, across = weights @ across**2, 1.0
            for i, tail in zip(own.factors, own.tails(scores)[1:], strict=True):
                rest = across * tail
                top = own.to_levels[i] @ (numerator * rest)
                scores[i] = ratio(top, own.to_levels[i] @ (denominator * rest**2), otherwise=0.0)
                across = across * scores[i].take(own.levels[i], axis=0)
        return np.asarray((top * scores[-1]).sum(axis=0))

    def _half(self, codes: Sequence[Codes], factors: range) -> _Half:
        own_sizes = [self.sizes[i] for i in factors]
        combination, example = combinations([codes[i] for i in factors], own_sizes, len(self.weight))
        levels = {i: codes[i][example] for i in factors}
        to_levels = {i: _dense_if_small(summing_matrix(levels[i], self.sizes[i])) for i in factors}
        return _Half(factors, combination, levels, to_levels)


def best_scores(term: ProductTerm, residual: Floats, most_sweeps: int = 3000) -> tuple[Scores, bool]:
    """The best of several seeded starts, run to convergence; and whether it did converge."""
    weighted = term.tables((term.weight * residual)[:, None])
    starts = int(np.clip(min(800_000 // len(residual), MOST_WORK // 100 // term.work), 4, 20))
    scores = term.random_scores(np.random.default_rng(0), starts)
    for _ in range(30):
        explained = term.sweep(weighted, scores)
    scores = [np.ascontiguousarray(s[:, [int(np.argmax(explained))]]) for s in scores]
    tolerance = 1e-9 * np.abs(residual).max()
    values, reach = term.values(scores), 1.0
    budget = min(most_sweeps, max(MOST_WORK // term.work, LEAST_SWEEPS))
    for done in range(0, budget, 4):
        before = list(scores)
        term.sweep(weighted, scores)
        explained = term.sweep(weighted, scores)
        earlier, values = values, term.values(scores)
        if np.abs(values - earlier).max() <= tolerance:
            return scores, True
        largest = math.prod(np.abs(own).max() for own in scores)
        if done > budget / 10 and largest > RUNAWAY * np.abs(values).max():
            break
        # Sweeps creep along a valley, so try a leap in the same direction, and keep it if it helps.
        leap: Scores = [new + reach * (new - old) for new, old in zip(scores, before, strict=True)]
        term.sweep(weighted, leap)
        if term.sweep(weighted, leap)[0] >= explained[0]:
            scores, reach = leap, min(reach * 2, 1e4)
        else:
            reach = max(reach / 8, 1.0)
    return scores, False
