"""Each factor's tables, and which factors of a wide file are worth a place in the joint fit."""

from collections.abc import Iterable

import numpy as np

from tariff_models.arrays import Floats, totals
from tariff_models.cells import Cells
from tariff_models.graduation.effects import Effect, LongEffect, factor_effect
from tariff_models.graduation.evidence import best_variance, evidence_at
from tariff_models.graduation.joint import SPIKES, Joint
from tariff_models.graduation.shapes import leading, smooth_shapes
from tariff_models.graduation.working import Working

# Amounts have heavier tails than their likelihood allows, which makes their evidence look stronger.
LEAST_EVIDENCE, LEAST_EVIDENCE_OF_AMOUNTS = 1.0, 3.0
MOST_COARSE_LEVELS, MOST_DENSE_LEVELS = 10, 300
# The work of a round grows with the cube of the coefficients.
UNSCREENED_WIDTH, MOST_WIDTH = 1200, 2500
MOST_LONG_WORK = 3e10
# Before the data is seen, a table is thought to spread the log rates by about this much.
USUAL_SPREAD = 0.2


class FactorTables:
    def __init__(self, cells: Cells) -> None:
        self.cells = cells
        self.shapes = {f.name: smooth_shapes(f, cells.level_weights[f.name]) for f in cells.free}
        # Among many candidates, more are lucky.
        least = LEAST_EVIDENCE if cells.target == "frequency" else LEAST_EVIDENCE_OF_AMOUNTS
        self.least = max(least, float(np.log(1 + len(self.shapes)) - 2))

    def tables(self, name: str, most: int) -> list[Effect | LongEffect]:
        """With at most about `most` coefficients in the joint equations, beside those of a map."""
        cells, shapes, levels = self.cells, self.shapes[name], len(self.cells.factor(name).levels)
        if levels <= most:
            own = SPIKES if "walk" in shapes and levels > MOST_COARSE_LEVELS else "levels"
            return [factor_effect(cells, name, shapes | {own: np.eye(levels)})]
        long = LongEffect((name,), (levels,), cells.codes_of(name))
        if not shapes:
            return [long]
        if most < MOST_DENSE_LEVELS and "walk" in shapes:
            shapes = shapes | {"walk": leading(shapes["walk"], cells.level_weights[name], most // 2)[0]}
            if levels <= MOST_DENSE_LEVELS:
                return [factor_effect(cells, name, shapes)]
        return [factor_effect(cells, name, shapes), long]

    def fit(self, working: Working, roughly: bool) -> tuple[Joint, bool]:
        joint, names = Joint(working), list(self.shapes)
        if self._width(names, MOST_DENSE_LEVELS) > UNSCREENED_WIDTH:
            names = self._screened(working)
        longest = max((len(self.cells.factor(name).levels) for name in names), default=1)
        width = np.clip(np.sqrt(MOST_LONG_WORK / longest), UNSCREENED_WIDTH, MOST_WIDTH)
        limits = range(MOST_DENSE_LEVELS, 4, -5)
        most = next((most for most in limits if self._width(names, most) <= width), limits[-1])
        for name in names:
            joint.add(self.tables(name, most), self.least)
        converged = joint.fit(roughly)
        # A factor's effect may show only beside the others.
        late = [n for n in self.shapes if n not in names and self.alone(n, working).evidence > self.least]
        for name in late:
            joint.add(self.tables(name, most), self.least)
        return joint, joint.fit(roughly) if late else converged

    def alone(self, name: str, working: Working, now: Floats | None = None) -> "Alone":
        """The factor by its likeliest single shape, with the rest of the fit held. `now` is its table in that fit."""
        codes, levels = self.cells.codes_of(name), len(self.cells.factor(name).levels)
        weight, score = (
            totals(codes, own, levels) / working.dispersion for own in (working.information, working.score)
        )
        if now is not None:
            score += weight * now
        score -= weight * score.sum() / weight.sum()
        found = [Alone(None, weight * (1 - weight / weight.sum()), score)]
        for shape in self.shapes[name].values():
            centred = shape - weight @ shape / weight.sum()
            information, vectors = np.linalg.eigh((centred.T * weight) @ centred)
            found.append(Alone(centred @ vectors, np.maximum(information, 0), score @ centred @ vectors))
        # Where none has any evidence, an ordered factor's doubt is that of its walk.
        return max(found[1:] + found[:1], key=lambda own: own.evidence)

    def _width(self, names: Iterable[str], most: int) -> int:
        """About how many coefficients they would have."""
        sizes = {name: len(self.cells.factor(name).levels) for name in names}
        return sum(
            levels if levels <= most else min(sum(s.shape[1] for s in self.shapes[name].values()), most)
            for name, levels in sizes.items()
        )

    def _screened(self, working: Working) -> list[str]:
        """Cycle through the factors, each fitted with the rest held, and keep those with any sign of an effect."""
        cells = self.cells
        order = sorted(self.shapes, key=lambda name: len(cells.factor(name).levels) > MOST_DENSE_LEVELS)
        tables, evidence = {name: np.zeros(len(cells.factor(name).levels)) for name in order}, {}
        for damping in (0.5, 1):
            for name in order:
                own = self.alone(name, working, tables[name])
                change, evidence[name] = np.clip(damping * (own.values - tables[name]), -1, 1), own.evidence
                working.move(change.take(cells.codes_of(name)))
                tables[name] += change
            working.estimate_dispersion(1)
        working.move(-working.log_rate)
        kept = {name for name in order if evidence[name] > self.least / 2}
        kept |= {cells.factor(name).within or name for name in kept}
        return [name for name in self.shapes if name in kept]


class Alone:
    """One table with independent components, whose `columns` are None where they are the levels themselves."""

    def __init__(self, columns: Floats | None, information: Floats, score: Floats) -> None:
        self.columns, self.information, self.score = columns, information, score
        self.variance, self.evidence = best_variance(information, score**2)

    @property
    def values(self) -> Floats:
        coefficients: Floats = self.score * self.variance / (1 + self.variance * self.information)
        return coefficients if self.columns is None else self.columns @ coefficients

    def doubt(self, base: int) -> Floats:
        """The mean square error of rating every level as the base level, over the variances that the data allows."""
        spreads = np.geomspace(1e-4, 10, 50)
        logs = evidence_at(spreads**2, self.information, self.score**2)
        chance = np.exp(logs - logs.max()) * spreads / (1 + (spreads / USUAL_SPREAD) ** 2)
        variances = spreads[:, None] ** 2 / (1 + np.multiply.outer(spreads**2, self.information))
        means = variances * self.score
        if self.columns is None:
            errors = (means - means[:, [base]]) ** 2 + variances + variances[:, [base]]
        else:
            against = (self.columns - self.columns[base]).T
            errors = (means @ against) ** 2 + variances @ against**2
        return np.where(np.arange(errors.shape[1]) == base, 0.0, chance @ errors / chance.sum())
