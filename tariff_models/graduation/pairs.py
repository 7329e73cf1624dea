"""Tables over two factors: the product of a shape of each, cut to its largest components."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import combinations, islice

import numpy as np

from tariff_models.arrays import Codes, Floats, ratio, totals
from tariff_models.graduation.effects import Effect, Key, Limits, Start, joint_codes
from tariff_models.graduation.evidence import USUAL_SPREAD, SingleTableFit, clarity, log_odds_against, share_earned
from tariff_models.graduation.factors import MOST_COARSE_LEVELS, FactorTables
from tariff_models.graduation.grids import on_coarse_bands
from tariff_models.graduation.joint import JointFit
from tariff_models.graduation.shapes import (
    MISSING_SHAPE,
    Components,
    independent_levels,
    largest,
    largest_components,
    standardised,
    thinness,
    variance_for,
    walk,
)

PAIR_COMPONENTS = 48
SIDE_COMPONENTS = 20
MOST_SEARCHED_ENTRIES = 50_000
MOST_DECLARED_ENTRIES = 250_000
MOST_CANDIDATES = 200
LEAST_EVIDENCE = 0.5
# A pair starts to fade in a little before its evidence outweighs the odds against it.
HEAD_START = 1.5
# Beside the other pairs it may have more evidence than alone, so it is tried with this much less.
SLACK = 0.5
# How many times less likely a pair is if one of its factors has no effect of its own.
UNLIKELY = 10
# A table must earn its size: it needs the square of its entries over these in evidence, up to a limit.
READABLE_ENTRIES = 400
MOST_EVIDENCE_FOR_SIZE = 8
# One factor determines another if it leaves no more than this share of the doubt about it.
MOST_DOUBT_LEFT = 0.02


class PairSearch:
    """Adds pairs to a joint fit. `evidence` has the latest of every pair that was tried.

    `least_evidence` has that from which each added pair fades in.
    """

    def __init__(self, joint: JointFit, factors: FactorTables, starts: Sequence[Start] = ()) -> None:
        self.joint = joint
        self.factors = factors
        self.likelihood = joint.likelihood
        self.cells = joint.likelihood.cells
        self.evidence: dict[Key, float] = {}
        self.least_evidence: dict[Key, float] = {}
        self._sides: dict[str, Components] = {}
        factors_alone = joint.contributions() if joint.rounds else {}
        self._factor_evidence = {key[0]: added.evidence for key, added in factors_alone.items()}
        # A factor has an effect of its own, whether that comes of the prior or of a departure from it.
        self._starts = {start.key[0]: start for start in starts if len(start.key) == 1}
        for name, start in self._starts.items():
            self._factor_evidence[name] = max(self._factor_evidence.get(name, 0), start.evidence)

    def _clarity(self, name: str) -> float:
        """Return how clearly a factor has an effect of its own, from 0 to 1."""
        return clarity(self._factor_evidence.get(name, 0))

    def declare(self, pairs: Mapping[Key, float]) -> None:
        """Add given pairs, each with the evidence from which it fades in."""
        for key, least in pairs.items():
            fit = self._fit_alone(key)
            if fit.score.size:
                self._admit(key, fit, least_evidence=least)
        self.least_evidence = dict(pairs)

    def search(self, names: Sequence[str], max_pairs: int) -> None:
        """Add the pair with most evidence, and try the others again, until none has enough.

        Among m candidates, chance alone gives one an evidence of about ln m, so that is the least for the first.
        A pair needs more where a factor has no effect of its own, or where its table is large.
        """
        keys: list[Key] = [key for key in combinations(names, 2) if self._may_pair(key)]
        strength = {name: np.log(self._factor_evidence.get(name, 0) + 0.1) for name in names}
        keys.sort(key=lambda key: (-sum(strength[name] for name in key), sorted(key)))
        keys = list(islice((key for key in keys if not self._one_determines_the_other(key)), MOST_CANDIDATES))
        likely = {key: self._clarity(key[0]) * self._clarity(key[1]) for key in keys}
        likely_count = sum(likely.values())
        admitted: list[Key] = []
        found = 0.0

        def threshold(key: Key) -> float:
            against_likely = log_odds_against(likely_count, found)
            against_unlikely = log_odds_against(UNLIKELY * len(keys), found)
            log_odds = likely[key] * against_likely + (1 - likely[key]) * against_unlikely
            for_size = min((self._entries(key) / READABLE_ENTRIES) ** 2, MOST_EVIDENCE_FOR_SIZE)
            return max(LEAST_EVIDENCE, float(log_odds) - HEAD_START, for_size)

        waiting = {key: self._fit_alone(key) for key in keys}
        up_to_date = set(keys)
        while len(admitted) < max_pairs and waiting:
            # Evidence seldom grows as other pairs enter, so only the leader is fitted again.
            leader = max(waiting, key=lambda key: waiting[key].evidence - threshold(key))
            if waiting[leader].evidence <= threshold(leader) - SLACK:
                break
            if leader in up_to_date:
                found += share_earned(waiting[leader].evidence, threshold(leader))
                self._admit(leader, waiting.pop(leader), LEAST_EVIDENCE)
                admitted.append(leader)
                up_to_date.clear()
            else:
                waiting[leader] = self._fit_alone(leader)
                up_to_date.add(leader)
        self.least_evidence = {key: threshold(key) for key in admitted}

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
            limits={"pair": Limits(most=self.factors.most_pair_variance)},
        )

    def _may_pair(self, key: Key) -> bool:
        first, second = map(self.cells.factor, key)
        nested = first.within == second.name or second.within == first.name
        return not nested and self._entries(key) <= MOST_SEARCHED_ENTRIES

    def _entries(self, key: Key) -> int:
        return math.prod(len(self.cells.factor(name).levels) for name in key)

    def _one_determines_the_other(self, key: Key) -> bool:
        """Whether knowing one factor leaves next to no doubt of the other (Goodman and Kruskal's tau)."""
        sizes = [len(self.cells.factor(name).levels) for name in key]
        shares = totals(joint_codes(self.cells, key), self.cells.weight, sizes[0] * sizes[1]).reshape(sizes)
        shares /= shares.sum()
        return any(_doubt(table) <= MOST_DOUBT_LEFT * _doubt(table.sum(axis=0)[None]) for table in (shares, shares.T))

    def _side(self, name: str) -> Components:
        """Return a factor's shape in a pair.

        Levels act alike with the other factor where they are neighbours, or where their relativities are near.
        """
        if name in self._sides:
            return self._sides[name]
        factor, shapes, claims = self.cells.factor(name), self.factors.shapes[name], self.factors.claims[name]
        weight = self.cells.by_level(name, self.likelihood.expected_information)
        parts = [shapes[kind] for kind in ("walk", "curve", "region") if kind in shapes]
        parts = parts or [independent_levels(factor, claims, largest(weight, 2 * SIDE_COMPONENTS))]
        parts = [standardised(part, weight) for part in parts]
        fitted = self.joint.log_table((name,))
        if name in self._starts:
            fitted = self._starts[name].values + (0 if fitted is None else fitted)
        if len(weight) > 2 and fitted is not None and np.ptp(fitted) > 1e-9:
            position_by_relativity = ((fitted - fitted.min()) / np.ptp(fitted)).round(9)
            # A thin level's relativity says nothing of which levels it is like.
            is_known = 1 - thinness(factor, claims)
            steps = walk(position_by_relativity)
            steps = (steps - (claims * is_known) @ steps / max(float(claims @ is_known), 1e-300)) * is_known[:, None]
            parts.append(standardised(steps, weight) * self._clarity(name))
        if MISSING_SHAPE in shapes:
            missing = shapes[MISSING_SHAPE]
            parts.append(missing * np.sqrt(min(variance_for(float(claims @ missing[:, 0])), len(parts))))
        shape = standardised(np.hstack(parts), weight)
        self._sides[name] = largest_components(shape, weight, most=SIDE_COMPONENTS)
        return self._sides[name]

    def _largest_products(self, key: Key) -> tuple[Codes, ...]:
        """Return, for each component of a pair, its column in the first side and in the second."""
        variances = np.outer(*(self._side(name).variances for name in key))
        return np.unravel_index(largest(variances.ravel(), PAIR_COMPONENTS), variances.shape)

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
        own_score = (score[pair] - score[main] @ absorbed) @ vectors
        fit = SingleTableFit(vectors, np.maximum(eigenvalues, 0), own_score, self.factors.most_pair_variance)
        self.evidence[key] = fit.evidence
        return fit

    def _admit(self, key: Key, fit: SingleTableFit, least_evidence: float) -> None:
        """Add a pair to the joint fit, and move the rates as far along its table as helps."""
        effect = self.effect(key)
        effect.variances[0] = fit.variance
        effect.coefficients = fit.values
        if fit.variance:
            effect = self._coarsened(effect)
            effect.coefficients *= self.likelihood.line_search(
                effect.values.take(effect.codes),
                penalty_slope=0.0,
                penalty_curvature=float(fit.values @ fit.values) / fit.variance,
            )
        self.joint.add([effect], least_evidence)

    def _coarsened(self, effect: Effect) -> Effect:
        """Return a pair with its ordered factors on coarse bands, where it is then fitted."""
        table, sides = effect.values.reshape(effect.sizes), list(effect.sides)
        weights = [self.factors.claims[name] for name in effect.key]
        for axis, factor in enumerate(map(self.cells.factor, effect.key)):
            if factor.ordered and len(factor.levels) > MOST_COARSE_LEVELS:
                rows = table.T if axis else table
                sides[axis] = on_coarse_bands(factor, sides[axis], rows, weights[axis], weights[1 - axis])
        coarse = replace(effect, sides=tuple(sides))
        coarse.variances, coarse.coefficients = effect.variances, effect.coefficients
        return coarse


def _doubt(shares: Floats) -> float:
    """Return the chance that two risks in the same row of a table are in different columns."""
    return float(1 - ratio((shares**2).sum(axis=1), shares.sum(axis=1), otherwise=0).sum())


def _column_products(columns: Floats) -> Floats:
    """Return the product of every column with every column."""
    return np.asarray(columns[:, :, None] * columns[:, None, :]).reshape(len(columns), -1)
