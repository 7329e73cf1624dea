"""Each factor's tables, and which factors of a wide file get a place in the joint fit."""

from collections.abc import Sequence

import numpy as np

from tariff_models.arrays import Floats
from tariff_models.cells import Cells
from tariff_models.graduation.effects import Effect, LongEffect, factor_effect
from tariff_models.graduation.evidence import SingleTableFit
from tariff_models.graduation.joint import SPIKES, JointFit
from tariff_models.graduation.likelihood import WorkingLikelihood
from tariff_models.graduation.shapes import largest_components, smooth_shapes

LEAST_EVIDENCE = 1.0
# Amounts have heavier tails than their likelihood allows, which makes their evidence look stronger.
LEAST_EVIDENCE_OF_AMOUNTS = 3.0
# With more levels, the independent part of an ordered factor counts as spikes, and needs evidence of its own.
MOST_COARSE_LEVELS = 10
# With more levels, a factor is solved level by level.
MOST_DENSE_LEVELS = 300
# A width is a number of coefficients in the joint equations. The work of a round grows with its cube.
UNSCREENED_WIDTH = 1200
MOST_WIDTH = 2500
MOST_LONG_WORK = 3e10  # The levels of the longest factor, times the width squared.


class FactorTables:
    """Makes the tables of single factors, and fits them."""

    def __init__(self, cells: Cells) -> None:
        self.cells = cells
        self.shapes = {f.name: smooth_shapes(f, cells.level_weights[f.name]) for f in cells.free}
        self._levels = {f.name: len(f.levels) for f in cells.factors}
        # The threshold rises with the number of candidates, to limit false discoveries.
        floor = LEAST_EVIDENCE if cells.target == "frequency" else LEAST_EVIDENCE_OF_AMOUNTS
        self.least_evidence = max(floor, float(np.log(1 + len(self.shapes)) - 2))

    def tables(self, name: str, most_coefficients: int) -> list[Effect | LongEffect]:
        """Return a factor's tables, with at most about so many coefficients, beside those of a map."""
        cells, shapes, levels = self.cells, self.shapes[name], self._levels[name]
        if levels <= most_coefficients:
            independent = SPIKES if "walk" in shapes and levels > MOST_COARSE_LEVELS else "levels"
            return [factor_effect(cells, name, shapes | {independent: np.eye(levels)})]
        long_effect = LongEffect((name,), (levels,), cells.codes_of(name))
        if not shapes:
            return [long_effect]
        if most_coefficients < MOST_DENSE_LEVELS and "walk" in shapes:
            walk = largest_components(shapes["walk"], cells.level_weights[name], most=most_coefficients // 2)
            shapes = shapes | {"walk": walk.columns}
            if levels <= MOST_DENSE_LEVELS:
                return [factor_effect(cells, name, shapes)]
        return [factor_effect(cells, name, shapes), long_effect]

    def fit(self, likelihood: WorkingLikelihood, *, roughly: bool) -> tuple[JointFit, bool]:
        """Fit the factors together, and also return whether that converged."""
        joint = JointFit(likelihood)
        names = list(self.shapes)
        if self._width(names, MOST_DENSE_LEVELS) > UNSCREENED_WIDTH:
            names = self._screened(likelihood)
        most_coefficients = self._coefficients_per_factor(names)
        for name in names:
            joint.add(self.tables(name, most_coefficients), self.least_evidence)
        converged = joint.fit(roughly=roughly)

        # A factor's effect may show only beside the others, so those that were screened out get a second chance.
        screened_out = [name for name in self.shapes if name not in names]
        readmitted = [name for name in screened_out if self.fit_alone(name, likelihood).evidence > self.least_evidence]
        for name in readmitted:
            joint.add(self.tables(name, most_coefficients), self.least_evidence)
        if readmitted:
            converged = joint.fit(roughly=roughly)
        return joint, converged

    def fit_alone(self, name: str, likelihood: WorkingLikelihood, current: Floats | None = None) -> SingleTableFit:
        """Fit a factor by its likeliest single shape, with the rest fixed. `current` is its table in today's rates."""
        weight = self.cells.by_level(name, likelihood.information) / likelihood.dispersion
        score = self.cells.by_level(name, likelihood.score) / likelihood.dispersion
        if current is not None:
            score += weight * current
        score -= weight * score.sum() / weight.sum()  # The intercept takes the mean.
        fits = []
        for shape in self.shapes[name].values():
            centred = shape - weight @ shape / weight.sum()
            information, vectors = np.linalg.eigh((centred.T * weight) @ centred)
            fits.append(SingleTableFit(centred @ vectors, np.maximum(information, 0), score @ centred @ vectors))
        # Independent levels come last, so that an ordered factor without evidence gets the intervals of its walk.
        fits.append(SingleTableFit(None, weight * (1 - weight / weight.sum()), score))
        return max(fits, key=lambda fit: fit.evidence)

    def _coefficients_per_factor(self, names: Sequence[str]) -> int:
        """Return the most that each factor may have, if the joint equations are to stay small enough."""
        longest = max((self._levels[name] for name in names), default=1)
        most_width = np.clip(np.sqrt(MOST_LONG_WORK / longest), UNSCREENED_WIDTH, MOST_WIDTH)
        limits = range(MOST_DENSE_LEVELS, 4, -5)
        return next((limit for limit in limits if self._width(names, limit) <= most_width), limits[-1])

    def _width(self, names: Sequence[str], most_coefficients: int) -> int:
        """Estimate how many coefficients some factors would have in all."""
        width = 0
        for name in names:
            if self._levels[name] <= most_coefficients:
                width += self._levels[name]
            else:
                width += min(sum(shape.shape[1] for shape in self.shapes[name].values()), most_coefficients)
        return width

    def _screened(self, likelihood: WorkingLikelihood) -> list[str]:
        """Return the factors with any sign of an effect, and their parents, from two cycles of fitting each alone."""
        long_last = sorted(self.shapes, key=lambda name: self._levels[name] > MOST_DENSE_LEVELS)
        tables = {name: np.zeros(self._levels[name]) for name in long_last}
        evidence = {}
        for damping in (0.5, 1):
            for name in long_last:
                fit = self.fit_alone(name, likelihood, current=tables[name])
                evidence[name] = fit.evidence
                change = np.clip(damping * (fit.values - tables[name]), -1, 1)
                likelihood.move(change.take(self.cells.codes_of(name)))
                tables[name] += change
            likelihood.estimate_dispersion(parameters=1)
        likelihood.move(-likelihood.log_rate)  # Back to the flat rate.
        kept = {name for name in long_last if evidence[name] > self.least_evidence / 2}
        parents = {self.cells.factor(name).within for name in kept}
        return [name for name in self.shapes if name in kept or name in parents]
