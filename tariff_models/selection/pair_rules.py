"""Make order and the cap on changes hold for every risk, not only at the base levels, where there are pairs.

A pair is a table of multipliers over two factors. In logs, a level's relativity is its one-way relativity plus one
entry of each of its factor's pairs. The one-way relativities have been selected already. The room that they leave
is shared among the pairs by their need, and each pair is kept within its share.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from tariff_models import algebra
from tariff_models.arrays import Codes, Floats, Mask
from tariff_models.cells import Cells
from tariff_models.errors import listed
from tariff_models.factors import positions
from tariff_models.selection.guard import broken_rules
from tariff_models.selection.rules import Rules, is_overridden
from tariff_models.subdivision.classes import class_means
from tariff_models.tariff import RateTable, Tariff

Pair = tuple[str, ...]  # The names of two factors.
PairTables = dict[Pair, Floats]

# The shares of the way from the previous tariff that are tried in turn, where order and cap clash.
SHARES_OF_THE_WAY = (1, 0.8, 0.6, 0.4, 0.2, 0)


@dataclass(frozen=True)
class FactorLimits:
    """What one factor's rules ask of its pairs, level by level.

    `room_to_fall` and `room_to_rise` are how much further each log relativity may move; infinite if freely.
    `pinned` levels take no multiplier from a pair. `rising` lists the levels that must be in order, from the
    cheapest. Levels with the same number in `classes` stay equal.
    """

    log_relativities: Floats
    volume: Floats
    room_to_fall: Floats
    room_to_rise: Floats
    pinned: Mask
    rising: Codes
    classes: Codes


def limit_pairs(
    tariff: Tariff, previous: Tariff | None, limits: Mapping[str, FactorLimits]
) -> tuple[Tariff, list[str]]:
    """Keep each pair within its factors' limits. Returns the tariff, and a note if any pair moved.

    `previous` has the tariff's base levels, and is None where nothing is capped.
    """
    logs = {pair: np.log(table) for pair, table in algebra.pair_tables(tariff).items() if set(pair) <= set(limits)}
    old_logs = {} if previous is None else _previous_log_tables(tariff, previous, limits)
    # A pair that the model has dropped can fade no faster than the cap allows.
    logs = {pair: np.zeros_like(table) for pair, table in old_logs.items()} | logs
    if not logs:
        return tariff, []
    old_logs = {pair: old_logs.get(pair, np.zeros_like(table)) for pair, table in logs.items()}
    rises = {pair: np.nan_to_num(table - old_logs[pair]) for pair, table in logs.items()}
    falls = {pair: -rise for pair, rise in rises.items()}

    limited, moved = {}, []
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
        axes = [limits[name] for name in pair]
        new_table = _within_limits(table, axes, low=low, high=high, allowance=allowance, pinned=pinned)
        if np.abs(new_table - table).max() > 1e-9:
            moved.append(" x ".join(pair))
        limited[pair] = np.exp(new_table)

    notes = [f"The tables of {listed(moved)} were tempered to the rules too."] if moved else []
    tables = [t for t in tariff.merged().tables if t.kind != "multiplier" or t.factors not in limited]
    tables += [RateTable("multiplier", pair, t) for pair, t in limited.items() if np.abs(t - 1).max() > 1e-12]
    return replace(tariff, tables=tuple(tables)), notes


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


def _within_limits(
    table: Floats, axes: Sequence[FactorLimits], *, low: Floats, high: Floats, allowance: Floats, pinned: Mask
) -> Floats:
    """Put a log table plus its `allowance` in order, and then clip it to bounds that are themselves in order."""
    from scipy.optimize import isotonic_regression  # Slow to import, and seldom needed.

    table = table + allowance
    for axis, limits in enumerate(axes):
        has_classes = limits.classes.max() + 1 < len(limits.classes)
        if len(limits.rising) or has_classes:
            # A pinned level is too heavy to be moved, and no level may weigh nothing.
            weights = np.where(limits.pinned, 1e9 * limits.volume.sum(), limits.volume) + 1e-300
            for line in np.moveaxis(table, axis, 1):
                line[:] = class_means(limits.classes, limits.volume, line)
                line[limits.rising] = isotonic_regression(line[limits.rising], weights=weights[limits.rising]).x
    # Ordering by the second factor can disturb the order by the first.
    table = (_ordered_above(table, axes) + _ordered_below(table, axes)) / 2
    # The pins are applied last: where the bounds clash, overrides and base levels come before the cap.
    pin_bounds = np.where(pinned, 0, -np.inf), np.where(pinned, 0, np.inf)
    for least, most in ((low, high), pin_bounds):
        table = np.clip(table, _ordered_above(least + allowance, axes), _ordered_below(most + allowance, axes))
    return np.where(pinned, 0.0, table - allowance)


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


def _ordered_below(table: Floats, axes: Sequence[FactorLimits]) -> Floats:
    """The greatest table, nowhere above this one, that keeps both factors' order and classes."""
    reversed_axes = [replace(limits, rising=np.flip(limits.rising)) for limits in axes]
    return -_ordered_above(-table, reversed_axes)


def _along(axis: int, by_level: np.ndarray) -> np.ndarray:
    """One factor's values, shaped to broadcast over a pair's table in which that factor is `axis`."""
    return np.expand_dims(by_level, 1 - axis)
