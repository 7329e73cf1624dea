"""Make order and the cap on changes hold for every risk, not only at the base levels, where there are pairs.

In logs, a level's relativity is its own table's plus one entry of each of its pairs. The factor's own table has
been selected already. What room it leaves is shared among the pairs by their need, and each is kept within its share.
"""

from collections.abc import Container, Mapping
from dataclasses import dataclass, replace

import numpy as np

from tariff_models import algebra
from tariff_models.arrays import Codes, Floats, Mask
from tariff_models.errors import listed
from tariff_models.factors import positions
from tariff_models.overrides import Overrides
from tariff_models.subdivision.classes import class_means
from tariff_models.tariff import RateTable, Tariff

Pairs = dict[tuple[str, ...], Floats]


@dataclass(frozen=True)
class Limits:
    """One factor's rules. `fall` and `rise` are how much further each log relativity may move; infinite if freely.

    `pinned` levels have no pairs. `rising` lists the levels that must be in order, and levels of a class stay equal.
    """

    logs: Floats
    volume: Floats
    fall: Floats
    rise: Floats
    pinned: Mask
    rising: Codes
    classes: Codes


def tempered_pairs(tariff: Tariff, previous: Tariff | None, limits: Mapping[str, Limits]) -> tuple[Tariff, list[str]]:
    """`previous` has the tariff's base levels, and is None where nothing is capped. Also returns notes."""
    pairs = {key: np.log(values) for key, values in algebra.pair_tables(tariff).items() if set(key) <= set(limits)}
    before = {} if previous is None else _previous_pairs(tariff, previous, limits)
    # A pair that the model has dropped can fade no faster than the cap allows.
    pairs = {key: np.zeros_like(own) for key, own in before.items()} | pairs
    before = {key: before.get(key, np.zeros_like(own)) for key, own in pairs.items()}
    if not pairs:
        return tariff, []
    changes = {key: np.nan_to_num(own - before[key]) for key, own in pairs.items()}
    tempered, moved = {}, []
    for key, values in pairs.items():
        low, high = np.full(values.shape, -np.inf), np.full(values.shape, np.inf)
        trend, pinned = np.zeros(values.shape), np.zeros(values.shape, dtype=bool)
        for axis, name in enumerate(key):
            own = limits[name]
            low = np.fmax(low, before[key] - _on(axis, own.fall * _share(key, name, changes, -1)))
            high = np.fmin(high, before[key] + _on(axis, own.rise * _share(key, name, changes, 1)))
            trend += _on(axis, _allowance(key, name, pairs, own))
            pinned |= _on(axis, own.pinned)
        low[pinned], high[pinned] = -np.inf, np.inf
        sides = [limits[name] for name in key]
        new = _kept_within(values, low, high, trend, pinned, sides)
        if np.abs(new - values).max() > 1e-9:
            moved.append(" x ".join(key))
        tempered[key] = np.exp(new)
    notes = [f"The tables of {listed(moved)} were tempered to the rules too."] if moved else []
    others = [t for t in tariff.merged().tables if t.kind != "multiplier" or t.factors not in tempered]
    kept = [RateTable("multiplier", key, own) for key, own in tempered.items() if np.abs(own - 1).max() > 1e-12]
    return replace(tariff, tables=(*others, *kept)), notes


def part_of_the_way(tariff: Tariff, previous: Tariff, names: Container[str], given: Overrides, share: float) -> Tariff:
    """Some factors' tables, a `share` of the way from the previous ones. New and overridden levels go all of it."""
    old = algebra.laid_over(previous, tariff.factors)
    before, after = ({t.factors: t.values for t in own.merged().of_kind("multiplier")} for own in (old, tariff))
    back = []
    for key in (key for key in before | after if any(name in names for name in key)):
        way = np.asarray(before.get(key, 1) / after.get(key, 1)) ** (1 - share)
        for axis, factor in enumerate(map(tariff.factor, key)):
            known = previous.factor(factor.name).levels if factor.name in previous.names else factor.levels
            exempt = (positions(factor.levels, known) < 0) | np.isin(factor.levels, [*given.get(factor.name, ())])
            np.moveaxis(way, axis, 0)[exempt] = 1
        back.append(RateTable("multiplier", key, way))
    return algebra.with_base_levels_at_one(replace(tariff, tables=(*tariff.tables, *back)).merged())


def _previous_pairs(tariff: Tariff, previous: Tariff, limits: Mapping[str, Limits]) -> Pairs:
    """Over this tariff's levels; NaN at a new one."""
    found = {}
    for key, values in algebra.pair_tables(previous).items():
        if set(key) <= set(limits):
            names = tuple(name for name in tariff.names if name in key)
            places = [positions(tariff.factor(name).levels, previous.factor(name).levels) for name in names]
            logs = np.pad(np.log(values if names == key else values.T), (0, 1), constant_values=np.nan)
            found[names] = logs[np.ix_(*places)]
    return found


def _share(key: tuple[str, ...], name: str, changes: Pairs, sign: int) -> Floats:
    """For each level, one pair's part of the largest change that all the factor's pairs ask for."""
    needs = {k: (sign * own).max(axis=1 - k.index(name)).clip(1e-12) for k, own in changes.items() if name in k}
    return np.asarray(needs[key] / sum(needs.values()))


def _allowance(key: tuple[str, ...], name: str, pairs: Pairs, own: Limits) -> Floats:
    """The part of the factor's own rise that one pair may use up."""
    allowance = np.zeros(len(own.logs))
    if len(own.rising) > 1:
        steps = {
            k: np.diff(v.take(own.rising, k.index(name)), axis=k.index(name)) for k, v in pairs.items() if name in k
        }
        allowance[own.rising[1:]] = np.cumsum(np.diff(own.logs[own.rising]).clip(0) * _share(key, name, steps, -1))
    return allowance


def _kept_within(values: Floats, low: Floats, high: Floats, trend: Floats, pinned: Mask, sides: list[Limits]) -> Floats:
    """The table plus `trend` is put in order, and then clipped to limits that are themselves in order."""
    from scipy.optimize import isotonic_regression  # Slow to import, and needed only here.

    values = values + trend
    for axis, own in enumerate(sides):
        if len(own.rising) or own.classes.max() + 1 < len(own.classes):
            weights = np.where(own.pinned, 1e9 * own.volume.sum(), own.volume) + 1e-300
            for line in np.moveaxis(values, axis, 1):
                line[:] = class_means(own.classes, own.volume, line)
                line[own.rising] = isotonic_regression(line[own.rising], weights=weights[own.rising]).x
    # Ordering by the second factor can disturb the order by the first.
    values = (_envelope(values, sides, 1) + _envelope(values, sides, -1)) / 2
    # Where the limits clash, overrides and base levels come before the cap.
    for least, most in ((low, high), (np.where(pinned, 0, -np.inf), np.where(pinned, 0, np.inf))):
        values = np.clip(values, _envelope(least + trend, sides, 1), _envelope(most + trend, sides, -1))
    return np.where(pinned, 0.0, values - trend)


def _envelope(values: Floats, sides: list[Limits], sign: int) -> Floats:
    """The least table above the values, or with sign -1 the greatest below, that keeps order and classes."""
    values = sign * values
    for axis, own in enumerate(sides):
        rows = np.moveaxis(values, axis, 0)
        largest = np.full((own.classes.max() + 1, rows.shape[1]), -np.inf)
        np.maximum.at(largest, own.classes, rows)
        rows[:] = largest[own.classes]
        rows[own.rising[::sign]] = np.maximum.accumulate(rows[own.rising[::sign]])
    return sign * values


def _on(axis: int, by_level: np.ndarray) -> np.ndarray:
    return np.expand_dims(by_level, 1 - axis)
