"""Maximise the penalised likelihood for given variances, by conjugate gradients.

A point holds the standardised coefficients, and then each long effect's standardised levels. The posterior of the
quadratic serves as the preconditioner, so it may be a little out of date without moving the result.
"""

from collections.abc import Callable

import numpy as np

from tariff_models.arrays import Floats
from tariff_models.graduation.effects import Packing
from tariff_models.graduation.evidence import Posterior, spans
from tariff_models.graduation.long import Elimination
from tariff_models.graduation.working import Working

MOST_STEPS = 200


class Mode:
    def __init__(self, working: Working, posterior: Posterior, long: list[Elimination], packing: Packing) -> None:
        self.working, self.posterior, self.long, self.packing = working, posterior, long, packing
        self.dense, *self.places = spans([len(posterior.mean), *(own.effect.classes for own in long)])
        self.sizes = [np.sqrt(own.effect.variance) for own in long]

    def find(self, point: Floats, scores: Callable[[], tuple[Floats, list[Floats]]], last_step: float) -> bool:
        """Move the rates and effects to the maximum. Whether one more step would change no table by `last_step`."""
        working, penalised = self.working, np.arange(len(point)) > 0
        # A start far from the current rates may be far wrong.
        log_rate = self.packing.in_cells(self._tables(point))
        reach = float(np.abs(working.log_rate).max()) + 2
        shrunk = reach / max(float(np.abs(log_rate).max()), reach)
        point = point * shrunk
        working.move(shrunk * log_rate - working.log_rate)

        direction: Floats = np.zeros(len(point))
        converged, last_slope, last_size = False, direction, np.inf
        for _ in range(MOST_STEPS):
            dense, long = scores()
            slope = np.concatenate([self.posterior.whitened(dense), *map(np.multiply, self.sizes, long)])
            slope -= point * penalised
            step = self._newton(slope)
            if converged := bool(max(np.abs(values).max() for values in self._tables(step)) < last_step):
                break
            direction = step + max(float(step @ (slope - last_slope)) / last_size, 0) * direction
            last_slope, last_size, prior = slope, float(step @ slope), direction * penalised
            in_cells = self.packing.in_cells(self._tables(direction))
            point += direction * working.advance(in_cells, float(prior @ point), float(prior @ direction))
        self._store(point)
        return converged

    def _tables(self, point: Floats) -> list[Floats]:
        posterior = self.posterior
        coefficients = posterior.coefficients(point[self.dense])
        dense = [
            effect.basis @ coefficients[span] for effect, span in zip(posterior.effects, posterior.spans, strict=True)
        ]
        return dense + [size * point[place] for size, place in zip(self.sizes, self.places, strict=True)]

    def _newton(self, slope: Floats) -> Floats:
        dispersion, dense, posterior = self.working.dispersion, slope[self.dense], self.posterior
        long = [
            (own.links, size / dispersion, own.held(dispersion), slope[place])
            for own, size, place in zip(self.long, self.sizes, self.places, strict=True)
        ]
        for links, size, held, own in long:
            dense = dense - posterior.whitened((size * own / held) @ links)
        dense = posterior.solve(dense)
        moved = posterior.coefficients(dense)
        return np.concatenate([dense, *((own - size * (links @ moved)) / held for links, size, held, own in long)])

    def _store(self, point: Floats) -> None:
        posterior = self.posterior
        posterior.mean = point[self.dense]
        coefficients = posterior.coefficients(posterior.mean)
        for effect, span in zip(posterior.effects, posterior.spans, strict=True):
            effect.coefficients = coefficients[span]
        for own, size, place in zip(self.long, self.sizes, self.places, strict=True):
            own.effect.values = size * point[place]
