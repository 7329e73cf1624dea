"""Each factor's tables, and which factors of a wide file get a place in the joint fit."""

from collections.abc import Sequence

import numpy as np

from tariff_models.arrays import Floats
from tariff_models.cells import Cells
from tariff_models.graduation.effects import Effect, Key, Limits, LongEffect, Start, factor_effect
from tariff_models.graduation.evidence import LARGEST_VARIANCE, SingleTableFit, clarity, log_odds_against
from tariff_models.graduation.fading import LEAST_EVIDENCE_OF_SPIKES
from tariff_models.graduation.joint import JointFit
from tariff_models.graduation.large_claims import claim_count
from tariff_models.graduation.likelihood import WorkingLikelihood
from tariff_models.graduation.shapes import (
    MISSING_SHAPE,
    SPIKES,
    independent_levels,
    largest_components,
    smooth_shapes,
    variance_for,
)

LEAST_EVIDENCE = 0.1
# A factor starts to fade in a little before its evidence outweighs the odds against it.
HEAD_START = 0.5
# Until one factor has a clear effect, each needs more evidence: the log of their number, up to this.
MOST_FOR_NOISE = 1.0
# A control's shapes have at least this variance, so that it is barely shrunk.
CONTROL_VARIANCE = 0.1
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

    def __init__(self, cells: Cells, controls: Sequence[str] = ()) -> None:
        self.cells = cells
        self.controls = controls
        self.most_variance = LARGEST_VARIANCE  # Of any shape but a control's. A prior may lower it.
        self.most_pair_variance = LARGEST_VARIANCE
        self.claims = {f.name: _claims_by_level(cells, f.name) for f in cells.free}
        # By name, since a wide file's factors are screened in turn and their order must not matter.
        factors = sorted(cells.free, key=lambda factor: factor.name)
        self.shapes = {f.name: smooth_shapes(f, cells.level_weights[f.name], self.claims[f.name]) for f in factors}
        self._levels = {f.name: len(f.levels) for f in cells.factors}

    def least_evidence(self, joint: JointFit, starts: Sequence[Start] = ()) -> dict[Key, float]:
        """Return the evidence from which each factor fades in. The fewer have a clear effect, the more it is.

        For a factor that starts from a prior, only the clear departures count. And the likelier that its table is
        exact, the more a departure needs.
        """
        fitted = {key: added.evidence for key, added in joint.contributions().items() if len(key) == 1}
        started = {start.key: max(start.evidence, fitted.get(start.key, 0)) for start in starts if len(start.key) == 1}

        chance_exact = {start.key: min(start.chance_exact, 0.99) for start in starts}
        # Laplace's rule makes little of the chance that no factor has any effect, and the best of several then gets in.
        none_is_clear = max(1 - sum(map(clarity, (fitted | started).values())), 0)
        for_noise = none_is_clear * min(float(np.log(len(self.shapes) or 1)), MOST_FOR_NOISE)

        def least(key: Key) -> float:
            found = sum(map(clarity, (fitted if key in started else fitted | started).values()))
            odds = log_odds_against(len(self.shapes), found) - np.log1p(-chance_exact.get(key, 0))
            return max(LEAST_EVIDENCE, float(odds) - HEAD_START) + for_noise

        return {(name,): -np.inf if name in self.controls else least((name,)) for name in self.shapes}

    def tables(self, name: str, most_coefficients: int) -> list[Effect | LongEffect]:
        """Return a factor's tables, with at most about so many coefficients, beside those of a map."""
        cells, shapes, levels = self.cells, self.shapes[name], self._levels[name]
        limits = self._limits(name)
        if levels <= most_coefficients:
            independent = SPIKES if self._has_spikes(name) else "levels"
            shape = independent_levels(cells.factor(name), self.claims[name], np.arange(levels))
            return [factor_effect(cells, name, shapes | {independent: shape}, limits)]
        long_effect = LongEffect((name,), (levels,), cells.codes_of(name), limits["levels"])
        if not shapes:
            return [long_effect]
        if most_coefficients < MOST_DENSE_LEVELS and "walk" in shapes:
            walk = largest_components(shapes["walk"], cells.level_weights[name], most=most_coefficients // 2)
            shapes = shapes | {"walk": walk.columns}
            if levels <= MOST_DENSE_LEVELS:
                return [factor_effect(cells, name, shapes, limits)]
        return [factor_effect(cells, name, shapes, limits), long_effect]

    def fit(self, likelihood: WorkingLikelihood) -> JointFit:
        """Fit the factors together, roughly."""
        joint = JointFit(likelihood)
        names = list(self.shapes)
        if self._width(names, MOST_DENSE_LEVELS) > UNSCREENED_WIDTH:
            names = self._screened(likelihood)
        most_coefficients = self._coefficients_per_factor(names)
        for name in names:
            joint.add(self.tables(name, most_coefficients), -np.inf if name in self.controls else LEAST_EVIDENCE)
        joint.fit(roughly=True)

        # A factor's effect may show only beside the others, so those that were screened out get a second chance.
        screened_out = [name for name in self.shapes if name not in names]
        least = self.least_evidence(joint)
        readmitted = [name for name in screened_out if self.fit_alone(name, likelihood).evidence > least[name,]]
        for name in readmitted:
            joint.add(self.tables(name, most_coefficients), LEAST_EVIDENCE)
        if readmitted:
            joint.fit(roughly=True)
        return joint

    def fit_alone(self, name: str, likelihood: WorkingLikelihood, current: Floats | None = None) -> SingleTableFit:
        """Fit a factor by its likeliest single shape, with the rest fixed. `current` is its table in today's rates."""
        weight = self.cells.by_level(name, likelihood.information) / likelihood.dispersion
        score = self.cells.by_level(name, likelihood.score) / likelihood.dispersion
        if current is not None:
            score += weight * current
        score -= weight * score.sum() / weight.sum()  # The intercept takes the mean.
        fits = []
        for shape in self.shapes[name].values():
            centred, vectors, information = independent_components(shape, weight)
            fits.append(SingleTableFit(centred @ vectors, information, score @ centred @ vectors))
        # Independent levels come last, so that an ordered factor without evidence gets the intervals of its walk.
        independent = SingleTableFit(None, weight * (1 - weight / weight.sum()), score)
        if not self._has_spikes(name) or independent.evidence > LEAST_EVIDENCE_OF_SPIKES:
            fits.append(independent)
        return max(fits, key=lambda fit: fit.evidence)

    def _has_spikes(self, name: str) -> bool:
        """Whether a factor is so fine a scale that its independent levels need evidence of their own."""
        return "walk" in self.shapes[name] and self._levels[name] > MOST_COARSE_LEVELS

    def _limits(self, name: str) -> dict[str, Limits]:
        """Return the limits of a factor's variances, by shape."""
        claims, shapes = self.claims[name], self.shapes[name]
        least = CONTROL_VARIANCE if name in self.controls else 0.0
        most = LARGEST_VARIANCE if name in self.controls else self.most_variance
        limits = dict.fromkeys(shapes, Limits(least, most)) | {SPIKES: Limits(most=most)}
        limits["levels"] = Limits(least, max(least, min(most, variance_for(claims.sum() - claims.max()))))
        if MISSING_SHAPE in shapes:
            limits[MISSING_SHAPE] = Limits(most=variance_for(float(claims @ shapes[MISSING_SHAPE][:, 0])))
        return limits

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
        least = max(1, np.log(1 + len(self.shapes)) - 2) / 2  # More candidates give more false signs.
        kept = {name for name in long_last if evidence[name] > least or name in self.controls}
        parents = {self.cells.factor(name).within for name in kept}
        return [name for name in self.shapes if name in kept or name in parents]


def independent_components(shape: Floats, weight: Floats) -> tuple[Floats, Floats, Floats]:
    """Centre a shape. Also return the rotation that makes its columns independent, and their information then."""
    centred = shape - weight @ shape / weight.sum()
    information, vectors = np.linalg.eigh((centred.T * weight) @ centred)
    return centred, vectors, np.maximum(information, 0)


def _claims_by_level(cells: Cells, name: str) -> Floats:
    """Share out the number of claims, half by the levels' weight and half by their cost.

    A mean of log relativities with these weights is near the log of their plain weighted mean.
    """
    weight, cost = cells.level_weights[name], np.maximum(cells.level_claims[name], 0)
    return np.asarray(claim_count(cells) * (weight / weight.sum() + cost / cost.sum()) / 2)
