"""Make the rules hold for every risk where there are pairs, also when these are rounded.

A pair is a table of multipliers over two factors. In logs, a level's relativity is its one-way relativity plus one
entry of each of its factor's pairs. The one-way relativities have been selected already. The room that they leave
is shared among the pairs by their need, and each pair is kept within its share.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from tariff_models import algebra
from tariff_models.algebra import Pair
from tariff_models.arrays import Codes, Floats, Mask
from tariff_models.cells import Cells
from tariff_models.factors import positions
from tariff_models.selection.guard import broken_rules
from tariff_models.selection.rules import Rules, is_overridden
from tariff_models.subdivision.classes import class_means
from tariff_models.tariff import RateTable, Tariff

PairTables = dict[Pair, Floats]
Change = Callable[[Floats], Floats]

# The shares of the way from the previous tariff that are tried in turn, where order and cap clash.
SHARES_OF_THE_WAY = (1, 0.8, 0.6, 0.4, 0.2, 0)


@dataclass(frozen=True)
class FactorLimits:
    """What one factor's rules ask of its pairs, level by level.

    `rising` lists the levels that must be in order, from the cheapest. Levels with the same number in `classes` stay
    equal. `pinned` levels take no multiplier from a pair. `room_to_fall` and `room_to_rise` are how much further each
    log relativity may move from the previous tariff.
    """

    log_relativities: Floats
    weight: Floats
    rising: Codes
    classes: Codes
    pinned: Mask
    room_to_fall: Floats | float = np.inf
    room_to_rise: Floats | float = np.inf


def limit_pairs(
    tariff: Tariff, limits: Mapping[str, FactorLimits], previous: Tariff | None = None, decimals: int | None = None
) -> Tariff:
    """Keep each pair within its factors' limits, and round it if `decimals` are given.

    `previous` has the tariff's base levels, and is None where nothing is capped.
    """
    pairs = algebra.two_way_multipliers(tariff)
    logs = {pair: np.log(table) for pair, table in pairs.items() if set(pair) <= set(limits)}
    old_logs = {} if previous is None else _previous_log_tables(tariff, previous, limits)
    # A pair that the model has dropped can fade no faster than the cap allows.
    logs = {pair: np.zeros_like(table) for pair, table in old_logs.items()} | logs
    old_logs = {pair: old_logs.get(pair, np.zeros_like(table)) for pair, table in logs.items()}
    rises = {pair: np.nan_to_num(table - old_logs[pair]) for pair, table in logs.items()}
    falls = {pair: -rise for pair, rise in rises.items()}

    tables = [t for t in tariff.merged().tables if t.kind != "multiplier" or t.factors not in logs]
    for pair, table in logs.items():
        low = np.full(table.shape, -np.inf)
        high = np.full(table.shape, np.inf)
        allowance = np.zeros(table.shape)
        pinned = np.zeros(table.shape, dtype=bool)
        for axis, name in enumerate(pair):
            room_to_fall = limits[name].room_to_fall * _share_of_need(pair, name, falls)
            room_to_rise = limits[name].room_to_rise * _share_of_need(pair, name, rises)
            low = np.fmax(low, old_logs[pair] - _along(axis, room_to_fall))
            high = np.fmin(high, old_logs[pair] + _along(axis, room_to_rise))
            allowance += _along(axis, _order_allowance(pair, name, logs, limits[name]))
            pinned |= _along(axis, limits[name].pinned)
        low[pinned] = -np.inf
        high[pinned] = np.inf
        order = _Order([limits[name] for name in pair], allowance, decimals)
        values = np.exp(order.nearest(table, low=low, high=high, pinned=pinned))
        if np.abs(values - 1).max() > 1e-12:
            tables.append(RateTable("multiplier", pair, values))
    return replace(tariff, tables=tuple(tables))


def hold_back_ordered_factors(tariff: Tariff, previous: Tariff, cells: Cells, rules: Rules) -> Tariff:
    """Where order and cap clash in the pairs, move the monotone factors only part of the way from `previous`."""
    rules_before_rounding = replace(rules, relativity_decimals=None)
    for share in SHARES_OF_THE_WAY:
        trial = _part_of_the_way(tariff, previous, rules, share)
        if not broken_rules(trial, cells, rules_before_rounding, previous):
            return trial
    return tariff


def _part_of_the_way(tariff: Tariff, previous: Tariff, rules: Rules, share: float) -> Tariff:
    """Put the monotone factors' tables a `share` of the way from the previous ones.

    New and overridden levels go all the way.
    """
    old = _multipliers(algebra.laid_over(previous, tariff.factors))
    new = _multipliers(tariff)
    corrections = []
    for names in old | new:
        if not any(name in rules.monotone for name in names):
            continue
        way_back = np.asarray(old.get(names, 1) / new.get(names, 1)) ** (1 - share)
        for axis, name in enumerate(names):
            factor = tariff.factor(name)
            exempt = is_overridden(factor, rules.overrides)
            if name in previous.names:
                exempt |= positions(factor.levels, previous.factor(name).levels) < 0
            np.moveaxis(way_back, axis, 0)[exempt] = 1
        corrections.append(RateTable("multiplier", names, way_back))
    return algebra.with_base_levels_at_one(replace(tariff, tables=(*tariff.tables, *corrections)).merged())


def _multipliers(tariff: Tariff) -> dict[tuple[str, ...], Floats]:
    return {table.factors: table.values for table in tariff.merged().of_kind("multiplier")}


def _previous_log_tables(tariff: Tariff, previous: Tariff, limits: Mapping[str, FactorLimits]) -> PairTables:
    """The logs of the previous tariff's pairs, over this tariff's levels; NaN at a new level."""
    tables = {}
    for old_pair, values in algebra.pair_tables(previous).items():
        if set(old_pair) <= set(limits):
            pair = tuple(name for name in tariff.names if name in old_pair)
            old_codes = [positions(tariff.factor(name).levels, previous.factor(name).levels) for name in pair]
            # A new level has the code -1, which picks the padding.
            logs = np.pad(np.log(values if pair == old_pair else values.T), (0, 1), constant_values=np.nan)
            tables[pair] = logs[np.ix_(*old_codes)]
    return tables


def _share_of_need(pair: Pair, name: str, moves: PairTables) -> Floats:
    """For each level of a factor: one pair's largest move, over the sum of those of all the factor's pairs."""
    needs = {}
    for other_pair, table in moves.items():
        if name in other_pair:
            partner_axis = 1 - other_pair.index(name)
            needs[other_pair] = table.max(axis=partner_axis).clip(1e-12)
    return np.asarray(needs[pair] / sum(needs.values()))


def _order_allowance(pair: Pair, name: str, logs: PairTables, limits: FactorLimits) -> Floats:
    """For each level of a monotone factor: the part of the one-way rise up to it that one pair may cancel."""
    allowance = np.zeros(len(limits.log_relativities))
    if len(limits.rising) > 1:
        drops = {}
        for other_pair, table in logs.items():
            if name in other_pair:
                axis = other_pair.index(name)
                drops[other_pair] = -np.diff(table.take(limits.rising, axis), axis=axis)
        one_way_steps = np.diff(limits.log_relativities[limits.rising]).clip(0)
        allowance[limits.rising[1:]] = np.cumsum(one_way_steps * _share_of_need(pair, name, drops))
    return allowance


@dataclass(frozen=True)
class _Order:
    """The log tables that keep both factors' classes, and are in their order once `allowance` is added.

    With `decimals`, only the logs of round numbers count. The greater of two such tables, entry by entry, is one too,
    and so is the lesser; so one can be clipped to others.
    """

    axes: Sequence[FactorLimits]
    allowance: Floats
    decimals: int | None

    def nearest(self, table: Floats, *, low: Floats, high: Floats, pinned: Mask) -> Floats:
        """One that is near `table`, between `low` and `high`, and zero where it is pinned."""
        # Each factor goes first once, so that it does not matter which is listed first.
        table = (self._pooled(self._pooled(table, 0), 1) + self._pooled(self._pooled(table, 1), 0)) / 2
        table = self._rounded(table, np.round)
        # Pooling by one factor can disturb the order by the other, and so can rounding.
        table = (self._above(table) + self._below(table)) / 2
        table = self._above(self._rounded(table, np.round))
        # The pins are applied last: where the bounds clash, overrides and base levels come before the cap.
        pin_bounds = np.where(pinned, 0, -np.inf), np.where(pinned, 0, np.inf)
        for least, most in ((low, high), pin_bounds):
            table = np.clip(table, self._above(least), self._below(most))
        return np.where(pinned, 0.0, table)

    def _pooled(self, table: Floats, axis: int) -> Floats:
        """Pool one factor's classes, and its neighbours that break the order, for each level of the other."""
        from scipy.optimize import isotonic_regression  # Slow to import, and seldom needed.

        limits = self.axes[axis]
        if not len(limits.rising) and limits.classes.max() + 1 == len(limits.classes):
            return table
        # A pinned level is too heavy to be moved, and no level may weigh nothing.
        weights = np.where(limits.pinned, 1e9, limits.weight / limits.weight.sum() + 1e-12)
        table = table + self.allowance
        for line in np.moveaxis(table, axis, 1):
            line[:] = class_means(limits.classes, limits.weight, line)
            line[limits.rising] = isotonic_regression(line[limits.rising], weights=weights[limits.rising]).x
        return table - self.allowance

    def _above(self, table: Floats) -> Floats:
        """The least that is nowhere below `table`."""
        return self._settled(table, lambda t: _ordered_above(t, self.axes), lambda ticks: np.ceil(ticks - 1e-9))

    def _below(self, table: Floats) -> Floats:
        """The greatest that is nowhere above `table`."""
        reversed_axes = [replace(limits, rising=np.flip(limits.rising)) for limits in self.axes]
        return self._settled(table, lambda t: -_ordered_above(-t, reversed_axes), lambda ticks: np.floor(ticks + 1e-9))

    def _settled(self, table: Floats, ordered: Change, to_whole: Change) -> Floats:
        """Order and round in turn, until rounding no longer disturbs the order. Each turn settles one more level."""
        for _ in range(sum(table.shape)):
            before, table = table, self._rounded(ordered(table + self.allowance) - self.allowance, to_whole)
            if self.decimals is None or np.array_equal(table, before):
                break
        return table

    def _rounded(self, table: Floats, to_whole: Change) -> Floats:
        """Round the multipliers whose logs these are, but none to zero."""
        if self.decimals is None:
            return table
        scale = 10.0**self.decimals
        with np.errstate(over="ignore"):
            return np.log(np.maximum(to_whole(np.exp(table) * scale), 1) / scale)


def _ordered_above(table: Floats, axes: Sequence[FactorLimits]) -> Floats:
    """The least table, nowhere below this one, that keeps both factors' order and classes."""
    table = table.copy(order="K")
    for axis, limits in enumerate(axes):
        rows = np.moveaxis(table, axis, 0)
        class_maxima = np.full((limits.classes.max() + 1, rows.shape[1]), -np.inf)
        np.maximum.at(class_maxima, limits.classes, rows)
        rows[:] = class_maxima[limits.classes]
        rows[limits.rising] = np.maximum.accumulate(rows[limits.rising])
    return table


def _along(axis: int, by_level: np.ndarray) -> np.ndarray:
    """One factor's values, shaped to broadcast over a pair's table in which that factor is `axis`."""
    return np.expand_dims(by_level, 1 - axis)
