"""Tables over two factors: the product of a shape of each, cut to its largest components."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from tariff_models.arrays import Codes, Floats, totals
from tariff_models.graduation.effects import Effect, Key, joint_codes
from tariff_models.graduation.factors import USUAL_SPREAD, Alone, FactorTables
from tariff_models.graduation.joint import Joint
from tariff_models.graduation.shapes import leading, standardised, walk

COMPONENTS, SIDE_COMPONENTS = 48, 20
MOST_SEARCHED_ENTRIES, MOST_DECLARED_ENTRIES = 50_000, 250_000
MOST_CANDIDATES = 200
LEAST_EVIDENCE = 3.0
MARGIN = 0.7


class PairSearch:
    def __init__(self, joint: Joint, factors: FactorTables) -> None:
        self.joint, self.factors, self.working, self.cells = joint, factors, joint.working, joint.working.cells
        self.evidence: dict[Key, float] = {}
        self._sides: dict[str, tuple[Floats, Floats]] = {}

    def declare(self, pairs: Sequence[Key]) -> None:
        for key in pairs:
            if (alone := self._score(key)).score.size:
                self._admit(key, alone, 0.0)

    def search(self, names: Sequence[str], most: int) -> None:
        """Add the pair with most evidence, and score the others again, until none has enough.

        Among m candidates, chance alone gives one an evidence of about ln m, so that is the least for the first.
        A pair is less likely where a factor has no effect of its own, and needs more.
        """
        worth = {key[0]: own.evidence for key, own in self.joint.worth().items()}
        keys = [key for key in combinations(names, 2) if self._may_pair(key)]
        keys.sort(key=lambda key: -sum(np.log(worth.get(name, 0) + 0.1) for name in key))
        keys = keys[:MOST_CANDIDATES]
        likely = {key for key in keys if set(key) <= set(worth)}

        def least(key: Key) -> float:
            rivals = len(likely) / (admitted + 1) if key in likely else 5 * len(keys)
            return max(LEAST_EVIDENCE, float(np.log(rivals)) + MARGIN)

        admitted, waiting, fresh = 0, {key: self._score(key) for key in keys}, set(keys)
        while admitted < most and waiting:
            # Evidence seldom grows as other pairs enter, so only the leader is scored again.
            key = max(waiting, key=lambda key: waiting[key].evidence - least(key))
            if waiting[key].evidence <= least(key):
                break
            if key in fresh:
                self._admit(key, waiting.pop(key), LEAST_EVIDENCE)
                admitted, fresh = admitted + 1, set()
            else:
                waiting[key] = self._score(key)
                fresh.add(key)

    def _may_pair(self, key: Key) -> bool:
        first, second = map(self.cells.factor, key)
        nested = first.within == second.name or second.within == first.name
        return not nested and len(first.levels) * len(second.levels) <= MOST_SEARCHED_ENTRIES

    def _side(self, name: str) -> tuple[Floats, Floats]:
        """A factor's shape in a pair, by its largest components and their variances.

        Levels act alike with the other factor where they are neighbours, or where their own relativities are near.
        """
        if name not in self._sides:
            weight, shapes = self.cells.by_level(name, self.working.weight), self.factors.shapes[name]
            parts = [shapes[kind] for kind in ("walk", "curve", "region", "missing") if kind in shapes]
            if not parts:
                largest = np.argsort(-weight, kind="stable")[: 2 * SIDE_COMPONENTS]
                parts = [np.equal.outer(np.arange(len(weight)), largest).astype(float)]
            if len(weight) > 2 and (fitted := self.joint.values((name,))) is not None and np.ptp(fitted) > 1e-9:
                parts.append(walk(((fitted - fitted.min()) / np.ptp(fitted)).round(9)))
            shape = standardised(np.hstack([standardised(part, weight) for part in parts]), weight)
            self._sides[name] = leading(shape, weight, SIDE_COMPONENTS)
        return self._sides[name]

    def effect(self, key: Key) -> Effect:
        (u, v), (i, j) = (self._side(name)[0] for name in key), self._components(key)
        return Effect(key, (len(u), len(v)), joint_codes(self.cells, key), (u[:, i], v[:, j]), {"pair": np.eye(len(i))})

    def _components(self, key: Key) -> tuple[Codes, ...]:
        sizes = np.outer(*(self._side(name)[1] for name in key))
        return np.unravel_index(np.argsort(-sizes.ravel(), kind="stable")[:COMPONENTS], sizes.shape)

    def _score(self, key: Key) -> Alone:
        """The pair beside the current fit, in which only its two factors' own tables may make room for it."""
        (u, v), (i, j) = (self._side(name)[0] for name in key), self._components(key)
        codes, working = joint_codes(self.cells, key), self.working
        weight, score = (
            totals(codes, own, len(u) * len(v)).reshape(len(u), len(v)) / working.dispersion
            for own in (working.information, working.score)
        )
        # With a constant first, the products of the two sides' columns hold the factors' own tables too.
        u, v = (np.column_stack([np.ones(len(side)), side]) for side in (u, v))
        m, n = u.shape[1], v.shape[1]
        i, j = (
            np.concatenate([np.arange(m), np.zeros(n - 1, int), i + 1]),
            np.concatenate([np.zeros(m, int), np.arange(1, n), j + 1]),
        )
        gram = (_squares(u).T @ weight @ _squares(v)).reshape(m, m, n, n)[i[:, None], i, j[:, None], j]
        sums, own, pair = (u.T @ score @ v)[i, j], slice(m + n - 1), slice(m + n - 1, None)
        taken = np.linalg.solve(gram[own, own] + np.eye(m + n - 1) / USUAL_SPREAD**2, gram[own, pair])
        information, vectors = np.linalg.eigh(gram[pair, pair] - gram[pair, own] @ taken)
        found = Alone(vectors, np.maximum(information, 0), (sums[pair] - sums[own] @ taken) @ vectors)
        self.evidence[key] = found.evidence
        return found

    def _admit(self, key: Key, alone: Alone, least: float) -> None:
        effect = self.effect(key)
        effect.variances[0], effect.coefficients = alone.variance, alone.values
        if alone.variance:
            curvature = float(alone.values @ alone.values) / alone.variance
            effect.coefficients *= self.working.advance(effect.values.take(effect.codes), 0.0, curvature)
        self.joint.add([effect], least)


def _squares(columns: Floats) -> Floats:
    return np.asarray(columns[:, :, None] * columns[:, None, :]).reshape(len(columns), -1)
