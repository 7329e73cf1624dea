"""The marginal likelihood of the variances, where the log-likelihood is g'u - u'Hu / 2 in the coefficients u.

Evidence is the log of that likelihood, less what it is with a table left out.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np
from scipy.linalg import cho_solve, cholesky, lapack, solve_triangular

from tariff_models.arrays import Floats
from tariff_models.graduation.effects import Effect

LARGEST_VARIANCE = 100.0


def spans(widths: Sequence[int]) -> list[slice]:
    return [slice(*ends) for ends in pairwise(accumulate(widths, initial=0))]


def best_variance(information: Floats, squared_score: Floats) -> tuple[float, float]:
    """For independent coefficients: the variance v, and its evidence sum(z^2 v / (1 + l v) - ln(1 + l v)) / 2."""
    if not information.max(initial=0) > 0:
        return 0.0, 0.0
    low, high = np.log(min(1e-4 / information.max(), 1e-4)), np.log(LARGEST_VARIANCE)
    for points in (41, *[9] * 10):
        logs = np.linspace(low, high, points)
        found = evidence_at(np.exp(logs), information, squared_score)
        best = int(found.argmax())
        low, high = logs[max(best - 1, 0)], logs[min(best + 1, points - 1)]
    return (float(np.exp(logs[best])), float(found[best])) if found[best] > 0 else (0.0, 0.0)


def evidence_at(variances: Floats, information: Floats, squared_score: Floats) -> Floats:
    spread = np.multiply.outer(variances, information)
    twice: Floats = variances * ((1 / (1 + spread)) @ squared_score) - np.log1p(spread).sum(axis=1)
    return twice / 2


class Posterior:
    """The coefficients are u = R b, where b is standard normal beforehand. The first is the intercept, and free."""

    def __init__(self, effects: Sequence[Effect], variances: list[Floats], information: Floats, score: Floats) -> None:
        self.effects, self.variances, self.information, self.score = effects, variances, information, score
        self.roots = [effect.root(own) for effect, own in zip(effects, variances, strict=True)]
        self.spans = spans([root.shape[0] for root in self.roots])
        self.own_spans = spans([root.shape[1] for root in self.roots])
        self._half = self.whitened(information)
        precision = self.whitened(self._half.T)
        precision[np.diag_indices_from(precision)] += np.arange(len(precision)) > 0
        self._lower = cholesky(precision.T, lower=True, overwrite_a=True, check_finite=False)
        whitened = self.whitened(score)
        self.mean = self.solve(whitened)
        self.evidence = float(whitened @ self.mean / 2 - np.log(self._lower.diagonal()).sum())

    def whitened(self, rows: Floats) -> Floats:
        """R' rows"""
        return np.concatenate([root.T @ rows[span] for root, span in zip(self.roots, self.spans, strict=True)])

    def coefficients(self, rows: Floats) -> Floats:
        """R rows"""
        return np.concatenate([root @ rows[span] for root, span in zip(self.roots, self.own_spans, strict=True)])

    def solve(self, vector: Floats) -> Floats:
        return np.asarray(cho_solve((self._lower, True), vector, check_finite=False))

    def with_variances(self, variances: list[Floats]) -> "Posterior":
        return Posterior(self.effects, variances, self.information, self.score)

    @cached_property
    def _half_covariance(self) -> Floats:
        return np.asarray(lapack.dtrtri(self._lower, lower=1)[0])

    @cached_property
    def covariance_root(self) -> Floats:
        return self.coefficients(self._half_covariance.T)

    @cached_property
    def covariance(self) -> Floats:
        """Of the coefficients."""
        return self.covariance_root @ self.covariance_root.T

    def worth(self, number: int) -> tuple[float, float]:
        """An effect's evidence, with the other variances held (Savage and Dickey), and its degrees of freedom."""
        span = self.own_spans[number]
        half, mean = self._half_covariance[span.start :, span], self.mean[span]
        covariance = half.T @ half
        evidence = (mean @ np.linalg.solve(covariance, mean) + np.linalg.slogdet(covariance)[1]) / 2
        return float(evidence), float(len(mean) - np.trace(covariance))

    def worth_of_shapes(self, chosen: Sequence[tuple[int, str]]) -> list[float]:
        """The evidence that single shapes of some effects add, with the other variances held."""
        information, score, found = self._information_left, self._score_left, []
        for number, name in chosen:
            shapes, span = self.effects[number].shapes, self.spans[number]
            root = shapes[name] * np.sqrt(self.variances[number][[*shapes].index(name)])
            left, own = np.eye(root.shape[1]) - root.T @ information[span, span] @ root, root.T @ score[span]
            found.append(float(own @ np.linalg.solve(left, own) + np.linalg.slogdet(left)[1]) / 2)
        return found

    def maximised(self, tolerance: float) -> "Posterior":
        """Fisher scoring on all the variances at once, none below zero."""
        best = self
        for _ in range(50):
            now = np.concatenate(best.variances)
            step, promised = best._step(now)
            if promised < tolerance:
                break
            for length in (1, 0.5, 0.2, 0.05, 0.01):
                moved = np.clip(now + length * step, 0, LARGEST_VARIANCE)
                trial = best.with_variances([moved[span] for span in spans([len(v) for v in self.variances])])
                if trial.evidence > best.evidence + 0.2 * length * promised:
                    break
            gain = trial.evidence - best.evidence
            best = trial if gain > 0 else best
            if gain < 3 * tolerance:
                break
        return best

    def _step(self, now: Floats) -> tuple[Floats, float]:
        from scipy.optimize import nnls  # Slow to import, and needed only here.

        step = np.zeros(len(now))
        slope, fisher = self._slopes()
        # A shape that the intercept can stand for has nothing left to learn from.
        live = fisher.diagonal() > 1e-8
        if not live.any():
            return step, 0.0
        scale = np.sqrt(fisher.diagonal()[live])
        upper = cholesky(fisher[np.ix_(live, live)] / np.outer(scale, scale) + 1e-6 * np.eye(len(scale)))
        aim = upper @ (now[live] * scale) + solve_triangular(upper, slope[live] / scale, trans="T")
        step[live] = nnls(upper, aim, maxiter=30 * len(scale))[0] / scale - now[live]
        return step, float(slope @ step - step @ fisher @ step / 2)

    def _slopes(self) -> tuple[Floats, Floats]:
        """The evidence's slope in each variance, (|E'a|^2 - tr E'QE) / 2, and the variances' Fisher information."""
        if not self._shapes:
            return np.empty(0), np.empty((0, 0))

        def by_shape(rows: Floats) -> Floats:
            return np.concatenate([shape.T @ rows[span] for shape, span in self._shapes])

        starts = [span.start for span in spans([shape.shape[1] for shape, _ in self._shapes])]
        left = by_shape(by_shape(self._information_left).T)
        slope = np.add.reduceat(by_shape(self._score_left) ** 2 - left.diagonal(), starts) / 2
        return slope, np.add.reduceat(np.add.reduceat(left**2, starts, axis=1), starts) / 2

    def doubt_of_variances(self) -> Floats:
        """D, where D D' is the covariance that the variances' own uncertainty adds (Kass and Steffey)."""
        moves = np.zeros((len(self.score), len(self._shapes)))
        for k, (shape, span) in enumerate(self._shapes):
            moves[span, k] = shape @ (shape.T @ self._score_left[span])
        moves -= self.covariance @ (self.information @ moves)
        # Where the data says little of a variance, it is still of the order of the table's others.
        sizes = np.concatenate([np.full(len(own), own.sum() + 1e-6) for own in self.variances])
        precisions, vectors = np.linalg.eigh(self._slopes()[1] + np.diag(sizes**-2))
        return np.asarray(moves @ vectors / np.sqrt(precisions))

    @cached_property
    def _shapes(self) -> list[tuple[Floats, slice]]:
        return [(shape, span) for e, span in zip(self.effects, self.spans, strict=True) for shape in e.shapes.values()]

    @property
    def _score_left(self) -> Floats:
        """a = g - H u"""
        return self.score - self._half.T @ self.solve(self.whitened(self.score))

    @property
    def _information_left(self) -> Floats:
        """Q = (H^-1 + R R')^-1"""
        explained = solve_triangular(self._lower, self._half, lower=True, check_finite=False)
        return np.asarray(self.information - explained.T @ explained)
