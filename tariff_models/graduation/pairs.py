"""Tables over two factors: the product of a shape of each, cut to its largest components."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from tariff_models.arrays import Codes, Floats, totals
from tariff_models.graduation.effects import Effect, Key, joint_codes
from tariff_models.graduation.evidence import USUAL_SPREAD, SingleTableFit
from tariff_models.graduation.factors import FactorTables
from tariff_models.graduation.joint import JointFit
from tariff_models.graduation.shapes import Components, largest_components, standardised, walk

PAIR_COMPONENTS = 48
SIDE_COMPONENTS = 20
MOST_SEARCHED_ENTRIES = 50_000
MOST_DECLARED_ENTRIES = 250_000
MOST_CANDIDATES = 200
LEAST_EVIDENCE = 3.0
MARGIN_OVER_CHANCE = 0.7


class PairSearch:
    """Adds pairs to a joint fit. `evidence` has the latest of every pair that was tried."""

    def __init__(self, joint: JointFit, factors: FactorTables) -> None:
        self.joint = joint
        self.factors = factors
        self.likelihood = joint.likelihood
        self.cells = joint.likelihood.cells
        self.evidence: dict[Key, float] = {}
        self._sides: dict[str, Components] = {}

    def declare(self, pairs: Sequence[Key]) -> None:
        """Add the user's pairs, which stay if they have any evidence at all."""
        for key in pairs:
            fit = self._fit_alone(key)
            if fit.score.size:
                self._admit(key, fit, least_evidence=0.0)

    def search(self, names: Sequence[str], max_pairs: int) -> None:
        """Add the pair with most evidence, and try the others again, until none has enough.

        Among m candidates, chance alone gives one an evidence of about ln m, so that is the least for the first.
        A pair is less likely where a factor has no effect of its own, and needs more.
        """
        factor_evidence = {key[0]: added.evidence for key, added in self.joint.contributions().items()}
        keys = [key for key in combinations(names, 2) if self._may_pair(key)]
        keys.sort(key=lambda key: -sum(np.log(factor_evidence.get(name, 0) + 0.1) for name in key))
        keys = keys[:MOST_CANDIDATES]
        likely = {key for key in keys if all(name in factor_evidence for name in key)}
        admitted = 0

        def threshold(key: Key) -> float:
            rivals = len(likely) / (admitted + 1) if key in likely else 5 * len(keys)
            return max(LEAST_EVIDENCE, float(np.log(rivals)) + MARGIN_OVER_CHANCE)

        waiting = {key: self._fit_alone(key) for key in keys}
        up_to_date = set(keys)
        while admitted < max_pairs and waiting:
            # Evidence seldom grows as other pairs enter, so only the leader is fitted again.
            leader = max(waiting, key=lambda key: waiting[key].evidence - threshold(key))
            if waiting[leader].evidence <= threshold(leader):
                break
            if leader in up_to_date:
                self._admit(leader, waiting.pop(leader), LEAST_EVIDENCE)
                admitted += 1
                up_to_date.clear()
            else:
                waiting[leader] = self._fit_alone(leader)
                up_to_date.add(leader)

    def effect(self, key: Key) -> Effect:
        """Return a pair's table, not yet fitted."""
        first, second = (self._side(name).columns for name in key)
        i, j = self._largest_products(key)
        return Effect(
            key,
            sizes=(len(first), len(second)),
            codes=joint_codes(self.cells, key),
            sides=(first[:, i], second[:, j]),
            shapes={"pair": np.eye(len(i))},
        )

    def _may_pair(self, key: Key) -> bool:
        first, second = map(self.cells.factor, key)
        nested = first.within == second.name or second.within == first.name
        return not nested and len(first.levels) * len(second.levels) <= MOST_SEARCHED_ENTRIES

    def _side(self, name: str) -> Components:
        """Return a factor's shape in a pair.

        Levels act alike with the other factor where they are neighbours, or where their relativities are near.
        """
        if name in self._sides:
            return self._sides[name]
        weight = self.cells.by_level(name, self.likelihood.expected_information)
        shapes = self.factors.shapes[name]
        parts = [shapes[kind] for kind in ("walk", "curve", "region", "missing") if kind in shapes]
        if not parts:
            largest_levels = np.argsort(-weight, kind="stable")[: 2 * SIDE_COMPONENTS]
            parts = [np.equal.outer(np.arange(len(weight)), largest_levels).astype(float)]
        fitted = self.joint.log_table((name,))
        if len(weight) > 2 and fitted is not None and np.ptp(fitted) > 1e-9:
            position_by_relativity = ((fitted - fitted.min()) / np.ptp(fitted)).round(9)
            parts.append(walk(position_by_relativity))
        shape = standardised(np.hstack([standardised(part, weight) for part in parts]), weight)
        self._sides[name] = largest_components(shape, weight, most=SIDE_COMPONENTS)
        return self._sides[name]

    def _largest_products(self, key: Key) -> tuple[Codes, ...]:
        """Return, for each component of a pair, its column in the first side and in the second."""
        variances = np.outer(*(self._side(name).variances for name in key))
        return np.unravel_index(np.argsort(-variances.ravel(), kind="stable")[:PAIR_COMPONENTS], variances.shape)

    def _fit_alone(self, key: Key) -> SingleTableFit:
        """Fit a pair beside the current rates, of which only its two factors' tables may make room for it."""
        first, second = (self._side(name).columns for name in key)
        codes = joint_codes(self.cells, key)

        def by_both_levels(values: Floats) -> Floats:
            sums = totals(codes, values, len(first) * len(second))
            return sums.reshape(len(first), len(second)) / self.likelihood.dispersion

        # Each coefficient is for column i of u times column j of v. Column 0 is a constant, so the products with it
        # are the main effects; they come first, and then the pair's components.
        u = np.column_stack([np.ones(len(first)), first])
        v = np.column_stack([np.ones(len(second)), second])
        m, n = u.shape[1], v.shape[1]
        pair_i, pair_j = self._largest_products(key)
        i = np.concatenate([np.arange(m), np.zeros(n - 1, int), pair_i + 1])
        j = np.concatenate([np.zeros(m, int), np.arange(1, n), pair_j + 1])
        main, pair = slice(m + n - 1), slice(m + n - 1, None)
        all_products = _column_products(u).T @ by_both_levels(self.likelihood.information) @ _column_products(v)
        information = all_products.reshape(m, m, n, n)[i[:, None], i, j[:, None], j]
        score = (u.T @ by_both_levels(self.likelihood.score) @ v)[i, j]

        # Eliminate the main effects, and turn what is left into independent components.
        main_precision = information[main, main] + np.eye(m + n - 1) / USUAL_SPREAD**2
        absorbed = np.linalg.solve(main_precision, information[main, pair])
        eigenvalues, vectors = np.linalg.eigh(information[pair, pair] - information[pair, main] @ absorbed)
        fit = SingleTableFit(vectors, np.maximum(eigenvalues, 0), (score[pair] - score[main] @ absorbed) @ vectors)
        self.evidence[key] = fit.evidence
        return fit

    def _admit(self, key: Key, fit: SingleTableFit, least_evidence: float) -> None:
        """Add a pair to the joint fit, and move the rates as far along its table as helps."""
        effect = self.effect(key)
        effect.variances[0] = fit.variance
        effect.coefficients = fit.values
        if fit.variance:
            effect.coefficients *= self.likelihood.line_search(
                effect.values.take(effect.codes),
                penalty_slope=0.0,
                penalty_curvature=float(fit.values @ fit.values) / fit.variance,
            )
        self.joint.add([effect], least_evidence)


def _column_products(columns: Floats) -> Floats:
    """Return the product of every column with every column."""
    return np.asarray(columns[:, :, None] * columns[:, None, :]).reshape(len(columns), -1)
