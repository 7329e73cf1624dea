"""Maximise the penalised likelihood for given variances, by conjugate gradients.

A *point* holds the standardised coefficients, and then each long effect's standardised levels. The posterior of the
quadratic serves as the preconditioner, so it may be a little out of date without moving the result.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tariff_models.arrays import Floats
from tariff_models.estimation.design import spans
from tariff_models.graduation.elimination import Elimination
from tariff_models.graduation.likelihood import WorkingLikelihood
from tariff_models.graduation.packing import Packing
from tariff_models.graduation.posterior import Posterior

MOST_STEPS = 200


class _LongPart(NamedTuple):
    """A long effect, with its place in a point and the prior standard deviation of its levels."""

    elimination: Elimination
    span: slice
    spread: float


class ModeSearch:
    def __init__(
        self, likelihood: WorkingLikelihood, posterior: Posterior, eliminations: list[Elimination], packing: Packing
    ) -> None:
        self.likelihood = likelihood
        self.posterior = posterior
        self.packing = packing
        self.dense_span, *long_spans = spans([len(posterior.mean), *(e.effect.classes for e in eliminations)])
        self.long_parts = [
            _LongPart(elimination, span, spread=np.sqrt(elimination.effect.variance))
            for elimination, span in zip(eliminations, long_spans, strict=True)
        ]

    def run(self, point: Floats, scores: Callable[[], tuple[Floats, list[Floats]]], last_step: float) -> bool:
        """Move the rates and effects from `point` to the maximum, and return whether it was reached.

        `scores` gives the current score in the coefficients, and in each long effect's levels. The search ends where
        one more step would change no table by `last_step`.
        """
        point = self._start_at(point)
        is_penalised = np.arange(len(point)) > 0  # All but the intercept.
        direction: Floats = np.zeros(len(point))
        last_slope: Floats = np.zeros(len(point))
        last_norm = np.inf
        converged = False
        for _ in range(MOST_STEPS):
            score, level_scores = scores()
            level_slopes = [part.spread * levels for part, levels in zip(self.long_parts, level_scores, strict=True)]
            slope = np.concatenate([self.posterior.standardised(score), *level_slopes])
            slope -= point * is_penalised
            step = self._newton_step(slope)
            converged = bool(max(np.abs(values).max() for values in self._table_values(step)) < last_step)
            if converged:
                break
            # Polak and Ribiere's share of the last direction.
            direction = step + max(float(step @ (slope - last_slope)) / last_norm, 0) * direction
            last_slope, last_norm = slope, float(step @ slope)
            penalised = direction * is_penalised
            point += direction * self.likelihood.line_search(
                self.packing.in_cells(self._table_values(direction)),
                penalty_slope=float(penalised @ point),
                penalty_curvature=float(penalised @ direction),
            )
        self._store(point)
        return converged

    def _start_at(self, point: Floats) -> Floats:
        """Move the rates to a point, and return it. One far beyond the current rates may be far wrong, so is shrunk."""
        log_rate = self.packing.in_cells(self._table_values(point))
        limit = float(np.abs(self.likelihood.log_rate).max()) + 2
        shrinkage = limit / max(float(np.abs(log_rate).max()), limit)
        self.likelihood.move(shrinkage * log_rate - self.likelihood.log_rate)
        return point * shrinkage

    def _table_values(self, point: Floats) -> list[Floats]:
        coefficients = self.posterior.coefficients(point[self.dense_span])
        effects = zip(self.posterior.effects, self.posterior.spans, strict=True)
        dense = [effect.basis @ coefficients[span] for effect, span in effects]
        return dense + [part.spread * point[part.span] for part in self.long_parts]

    def _newton_step(self, slope: Floats) -> Floats:
        """Eliminate the long effects' levels, solve for the coefficients, and substitute those back."""
        dispersion = self.likelihood.dispersion
        dense_slope = slope[self.dense_span]
        for elimination, span, spread in self.long_parts:
            absorbed = spread / dispersion * slope[span] / elimination.precision_ratio(dispersion)
            dense_slope = dense_slope - self.posterior.standardised(absorbed @ elimination.links)
        steps = [self.posterior.solve(dense_slope)]
        coefficient_step = self.posterior.coefficients(steps[0])
        for elimination, span, spread in self.long_parts:
            remaining = slope[span] - spread / dispersion * (elimination.links @ coefficient_step)
            steps.append(remaining / elimination.precision_ratio(dispersion))
        return np.concatenate(steps)

    def _store(self, point: Floats) -> None:
        """Write a point to the posterior's mean and to the effects."""
        self.posterior.mean = point[self.dense_span]
        coefficients = self.posterior.coefficients(self.posterior.mean)
        for effect, span in zip(self.posterior.effects, self.posterior.spans, strict=True):
            effect.coefficients = coefficients[span]
        for part in self.long_parts:
            part.elimination.effect.values = part.spread * point[part.span]
