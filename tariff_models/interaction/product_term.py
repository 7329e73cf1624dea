"""Weighted least squares for residual = product of one score per factor, by alternating least squares."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from tariff_models.arrays import Codes, Floats, combinations, ratio

# Scores have a row for each level and a column for each problem: many starts, or many draws, run at once.
Scores = list[Floats]


def summing_matrix(codes: Codes, size: int) -> Any:
    """The sparse matrix that sums rows by their code."""
    return sparse.csc_array((np.ones(len(codes)), codes, np.arange(len(codes) + 1)), (size, len(codes)))


@dataclass(frozen=True)
class _Half:
    """Half of the factors. Their occupied combinations are far fewer than the cells."""

    factors: range
    combination: Codes
    levels: dict[int, Codes]
    to_levels: dict[int, Any]
    to_combinations: Any

    def product(self, scores: Scores, without: int = -1) -> Floats:
        result: Any = 1.0
        for i in self.factors:
            if i != without:
                result = result * scores[i][self.levels[i]]
        return np.asarray(result)


class ProductTerm:
    def __init__(self, codes: Sequence[Codes], sizes: Sequence[int], weight: Floats) -> None:
        self.sizes, self.weight = tuple(sizes), weight
        logs = np.cumsum(np.log(sizes))
        middle = 1 + int(np.argmin(np.abs(logs[:-1] - logs[-1] / 2)))
        self._halves = [self._half(codes, range(middle)), self._half(codes, range(middle, len(sizes)))]
        left, right = (half.combination for half in self._halves)
        table = sparse.csr_array((weight, (left, right)))
        self._weight_tables = [table, table.T.tocsr()]

    def random_scores(self, random: np.random.Generator, problems: int) -> Scores:
        return [random.standard_normal((size, problems)) for size in self.sizes]

    def values(self, scores: Scores) -> Floats:
        """The product in each cell."""
        left, right = (half.product(scores)[half.combination] for half in self._halves)
        return left * right

    def sweep(self, weighted_residual: Floats, scores: Scores) -> Floats:
        """Refit each factor's scores in turn, in place. Returns the weighted sum of squares explained."""
        for own, other, weights in zip(self._halves, self._halves[::-1], self._weight_tables, strict=True):
            across = other.product(scores)
            numerator = own.to_combinations @ (weighted_residual * across.take(other.combination, axis=0))
            denominator = weights @ across**2
            for i in own.factors:
                rest = own.product(scores, without=i)
                top = own.to_levels[i] @ (numerator * rest)
                scores[i] = ratio(top, own.to_levels[i] @ (denominator * rest**2), otherwise=0.0)
        return np.asarray((top * scores[-1]).sum(axis=0))

    def _half(self, codes: Sequence[Codes], factors: range) -> _Half:
        own_sizes = [self.sizes[i] for i in factors]
        combination, example = combinations([codes[i] for i in factors], own_sizes, len(self.weight))
        levels = {i: codes[i][example] for i in factors}
        to_levels = {i: summing_matrix(levels[i], self.sizes[i]) for i in factors}
        return _Half(factors, combination, levels, to_levels, summing_matrix(combination, len(example)))


def best_scores(term: ProductTerm, residual: Floats, most_sweeps: int = 3000) -> tuple[Scores, bool]:
    """The best of several seeded starts, run to convergence; and whether it did converge."""
    weighted = (term.weight * residual)[:, None]
    scores = term.random_scores(np.random.default_rng(0), int(np.clip(800_000 // len(residual), 4, 20)))
    for _ in range(30):
        explained = term.sweep(weighted, scores)
    scores = [np.ascontiguousarray(s[:, [int(np.argmax(explained))]]) for s in scores]
    tolerance = 1e-9 * np.abs(residual).max()
    values, reach = term.values(scores), 1.0
    for _ in range(most_sweeps // 4):
        before = list(scores)
        term.sweep(weighted, scores)
        explained = term.sweep(weighted, scores)
        earlier, values = values, term.values(scores)
        if np.abs(values - earlier).max() <= tolerance:
            return scores, True
        # Sweeps creep along a valley, so try a leap in the same direction, and keep it if it helps.
        leap: Scores = [new + reach * (new - old) for new, old in zip(scores, before, strict=True)]
        term.sweep(weighted, leap)
        if term.sweep(weighted, leap)[0] >= explained[0]:
            scores, reach = leap, min(reach * 2, 1e4)
        else:
            reach = max(reach / 8, 1.0)
    return scores, False
