"""The ways in which one tariff's tables may move, and how far its rules let them.

A move adds to the log of the rate. One raises all rates. One raises each level of a factor against the base level;
levels that the rules rate alike share theirs. One takes each pair a share of the way to the previous tariff's pair, so
that a pair keeps a shape that was fitted or charged, and is not cut to fit single policies.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy import sparse

from tariff_models import algebra
from tariff_models.arrays import Codes, Floats
from tariff_models.factors import Factor
from tariff_models.selection.apply import Course
from tariff_models.selection.guard import room_in_rules
from tariff_models.selection.rules import is_outside_order, is_overridden
from tariff_models.tariff import RateTable, Tariff

NO_MOVE = -1
# Neighbouring levels move alike over about this share of an ordered factor's range, or where they have few policies.
SMOOTHING_SPAN = 0.03
# A level without policies follows its factor's mean move. This pull towards it is too weak to hold back any other.
PULL_TO_MEAN = 1e-4


class Moves:
    """The moves of a selection's indicated tariff. The first raises all rates."""

    def __init__(self, course: Course) -> None:
        self.course = course
        self.tariff = course.indicated
        self.count = 1
        self.of_levels: dict[str, Codes] = {}  # The number of each level's move.
        self._spans: dict[str, slice] = {}  # Each factor's moves. The last is their mean, which moves no rate.
        rated_as = {factor.name: self._rated_as(factor) for factor in self.tariff.factors if factor.fixed is None}
        for name, firsts in rated_as.items():
            is_free = firsts != firsts[self.tariff.factor(name).base_code]
            distinct, numbers = np.unique(firsts[is_free], return_inverse=True)
            self.of_levels[name] = np.full(len(firsts), NO_MOVE)
            self.of_levels[name][is_free] = self.count + numbers
            self._spans[name] = slice(self.count, self.count + len(distinct) + 1)
            self.count = self._spans[name].stop
        self.of_pairs = dict(enumerate(self._ways_back(rated_as), self.count))
        self.count += len(self.of_pairs)

    def moved(self, sizes: Floats) -> Tariff:
        """The tariff after moves of these sizes."""
        pairs = [replace(table, values=table.values ** sizes[number]) for number, table in self.of_pairs.items()]
        tariff = algebra.scaled(replace(self.tariff, tables=(*self.tariff.tables, *pairs)), np.exp(sizes[0]))
        for name, numbers in self.of_levels.items():
            tariff = algebra.scaled_by_level(tariff, name, np.exp(self._selecting(numbers) @ sizes))
        # A pair that has gone all the way to a tariff without it is left out.
        kept = [t for t in tariff.tables if t not in algebra.joint_multipliers(tariff) or np.ptp(t.values) > 1e-9]
        return replace(tariff, tables=tuple(kept))

    def of_factor(self, name: str) -> sparse.csr_array:
        """A row for each level of a factor, which picks its move among the factor's."""
        return self._selecting(self.of_levels[name])[:, self._spans[name]]

    def roughness(self) -> sparse.csr_array:
        """The curvature of a small penalty that settles what the policies leave open."""
        rows = [PULL_TO_MEAN**0.5 * self._selecting(np.array(list(self.of_pairs), np.intp))]
        for name, numbers in self.of_levels.items():
            factor, weight = self.tariff.factor(name), self.course.fit.cells.level_weights[name]
            from_mean = self._selecting(numbers) - self._selecting(np.full(len(numbers), self._spans[name].stop - 1))
            pull = PULL_TO_MEAN * (weight.clip(0) / weight.sum() + 0.01 / len(weight))
            rows.append(sparse.diags_array(np.sqrt(pull)) @ from_mean)
            if factor.ordered:
                in_order = self._selecting(numbers[~is_outside_order(factor)])
                rows.append(SMOOTHING_SPAN * len(numbers) ** 0.5 * (in_order[1:] - in_order[:-1]))
        stacked = sparse.vstack(rows, format="csr")
        return sparse.csr_array(stacked.T @ stacked)

    def constraints(self) -> tuple[sparse.csr_array, Floats]:
        """Rows and bounds: moves with rows @ sizes <= bounds keep the order and the cap on changes, for every risk."""
        shares = self._selecting(np.array(list(self.of_pairs), np.intp))
        rows, bounds = [-shares, shares], [np.zeros(len(self.of_pairs)), np.ones(len(self.of_pairs))]
        course = self.course
        for name, numbers in self.of_levels.items():
            levels, against, room = room_in_rules(self.tariff, name, course.fit.cells, course.rules, course.previous)
            # The room is concave in a pair's share, so it is never less than the line between its ends.
            lost = np.zeros((len(room), len(self.of_pairs)))
            for column, table in enumerate(self.of_pairs.values()):
                if name in table.factors and len(room):
                    back = replace(self.tariff, tables=(*self.tariff.tables, table)).merged()
                    lost[:, column] = (
                        room - room_in_rules(back, name, course.fit.cells, course.rules, course.previous).room
                    )
            of_factor = self._selecting(numbers[against]) - self._selecting(numbers[levels])
            of_factor += sparse.csr_array(np.where(np.abs(lost) > 1e-12, lost, 0)) @ shares
            matters = np.isfinite(room) & (abs(of_factor).sum(axis=1) > 0)
            rows.append(of_factor[matters])
            bounds.append(room[matters].clip(0))  # A rule that is broken already gets no worse.
        return sparse.vstack(rows, format="csr"), np.concatenate(bounds)

    def _rated_as(self, factor: Factor) -> Codes:
        """For each level, the one that it moves with: the base level if it is overridden, or its class's first."""
        classes = self.course.selected.classes.get(factor.name, np.arange(len(factor.levels)))
        firsts = np.unique(classes, return_index=True)[1][classes]
        is_pinned = is_overridden(factor, self.course.rules.overrides) | (classes == classes[factor.base_code])
        return np.where(is_pinned, factor.base_code, firsts)

    def _ways_back(self, rated_as: Mapping[str, Codes]) -> list[RateTable]:
        """For each pair of either tariff, the multipliers that turn this one's into the previous one's."""
        tariff, previous = self.tariff, self.course.previous
        if self.course.has_indicators or not algebra.is_product(tariff):
            return []
        new, old = algebra.two_way_multipliers(tariff), {}
        if previous and algebra.is_product(previous):
            previous = algebra.laid_over(previous, tariff.factors)
            old = algebra.two_way_multipliers(algebra.anchored(previous, algebra.two_way_multipliers(previous)))
        ways = []
        for pair in new | old:
            if set(pair) <= set(rated_as):
                way = old[pair][np.ix_(*(rated_as[name] for name in pair))] if pair in old else np.ones(1)
                ways.append(RateTable("multiplier", pair, way / new.get(pair, 1)))
        return [way for way in ways if np.ptp(way.values) > 1e-9]

    def _selecting(self, numbers: Codes) -> sparse.csr_array:
        """A row for each number, which picks that move."""
        entries = (numbers != NO_MOVE).astype(float), (np.arange(len(numbers)), numbers.clip(0))
        return sparse.csr_array(entries, shape=(len(numbers), self.count))
