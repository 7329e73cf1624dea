"""Check a tariff against what its rules promised, from its stored terms alone and for every risk."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tariff_models import algebra
from tariff_models.arrays import Codes, Floats
from tariff_models.cells import Cells
from tariff_models.errors import listed
from tariff_models.factors import Factor, positions
from tariff_models.selection.rules import (
    Rules,
    is_outside_order,
    is_overridden,
    net_share,
    override_values,
    reference_levels,
    rising_levels,
)
from tariff_models.tariff import MOST_COMBINATIONS, RateTable, Tariff

# A rule that is missed by less than this is kept, but for floating-point error.
RULE_TOLERANCE = 1e-9
# A tariff that collects the claims to within this share is in balance.
BALANCE_TOLERANCE = 0.005


class Breach(NamedTuple):
    """A promise that a tariff does not keep. With `stops`, the tariff must not be published."""

    message: str
    stops: bool = False


class Room(NamedTuple):
    """How far the log rate of each of some `levels` may fall `against` another's before a rule breaks."""

    levels: Codes
    against: Codes
    room: Floats


NO_RULE = Room(np.zeros(0, np.intp), np.zeros(0, np.intp), np.zeros(0))


@dataclass(frozen=True)
class Audit:
    """The result of `audit`. `balance` is what the tariff collects before loadings, over the claims."""

    balance: float
    breaches: list[Breach]


def audit(
    tariff: Tariff,
    cells: Cells,
    rules: Rules,
    previous: Tariff | None = None,
    causes_of_imbalance: Sequence[str] = (),
    charged: Tariff | None = None,
) -> Audit:
    """Check that a loaded tariff is in balance, has positive rates, and keeps its rules.

    `previous` is without its fixed expense. `causes_of_imbalance` explain a total that differs from the claims.
    If another tariff is `charged` in its place, at a level that was chosen, all but the balance is checked on that.
    """

    def stored_without_expense(loaded: Tariff) -> Tariff:
        # A fixed expense must not hide a cost of claims that is not positive.
        stored = Tariff.from_terms(loaded.terms(), loaded.factors)
        return algebra.split_fixed_expense(stored, rules.fixed_expense / net_share(rules))[0]

    without_expense = stored_without_expense(tariff)
    balance = float(net_share(rules) * cells.weight @ without_expense.rates_of(cells) / cells.claims.sum())
    breaches = []
    if abs(balance - 1) > BALANCE_TOLERANCE:
        because = f", because {' and '.join(causes_of_imbalance)}" if causes_of_imbalance else ""
        breaches.append(Breach(f"Before loadings, the tariff collects {balance:.1%} of the claims{because}."))
    if charged:
        without_expense = stored_without_expense(charged)
    if message := _zero_relativities(without_expense) or _rates_not_positive(without_expense):
        return Audit(balance, [Breach(message, stops=True), *breaches])
    breaches += [Breach(message) for message in broken_rules(without_expense, cells, rules, previous)]
    return Audit(balance, breaches)


def broken_rules(tariff: Tariff, cells: Cells, rules: Rules, previous: Tariff | None) -> list[str]:
    """A message for each rule on relativities that the tariff breaks for some risk."""
    messages: list[str] = []
    references = reference_levels(tariff, cells, rules, previous)
    for factor in tariff.factors:
        messages += _check_overrides(tariff, factor, cells, rules)
        messages += _check_order(tariff, factor, cells, rules)
        messages += _check_cap(tariff, replace(factor, base=references[factor.name]), cells, rules, previous)
        messages += _check_rounding(tariff, factor, rules)
        messages += _check_classes(tariff, factor, cells, rules)
    return messages


def _zero_relativities(tariff: Tariff) -> str | None:
    """A message that names the levels with a relativity of zero, if there are any."""
    places = []
    for factor in tariff.factors:
        levels = np.array(factor.levels)[algebra.relativities(tariff, factor.name) == 0]
        if len(levels):
            places.append(f"{listed(levels)} of {factor.name!r}")
    if not places:
        return None
    return (
        f"A rate of zero is never published, and the relativity is 0 for {'; '.join(places)}, as it is for a level "
        "without claims. Group the level with another (`groups`), override it (`selection.overrides`), or give the "
        "factor credibility (`selection.credibility`)."
    )


def _rates_not_positive(tariff: Tariff) -> str | None:
    """A message that names combinations of levels without a positive, finite rate, if there may be any."""
    if algebra.lowest_rate(tariff) > 0 and all(np.isfinite(table.values).all() for table in tariff.tables):
        return None
    tariff = algebra.condensed(tariff)
    if tariff.combinations > MOST_COMBINATIONS:
        fault = "cannot be shown to be positive for every combination of levels"
    else:
        grid = tariff.grid()
        faulty = np.argwhere(~(grid > 0) | np.isinf(grid))
        examples = [
            ", ".join(f"{f.name} = {f.levels[code]}" for f, code in zip(tariff.factors, codes, strict=True))
            for codes in faulty[:5]
        ]
        fault = f"is not positive for {len(faulty):,} combinations of levels: ({'); ('.join(examples)})"
    return f"The rate {fault}. Publish a multiplicative model, or group thin levels."


def _check_overrides(tariff: Tariff, factor: Factor, cells: Cells, rules: Rules) -> Iterator[str]:
    if factor.name in rules.overrides:
        wanted = np.log(override_values(factor, rules.overrides))
        low, high = _range_against_base(_log_rate_parts(tariff, factor.name, cells), factor)
        yield from _report(factor, "misses its override", np.maximum(high - wanted, wanted - low))


def _check_order(tariff: Tariff, factor: Factor, cells: Cells, rules: Rules) -> Iterator[str]:
    levels, _, room = _room_in_order(tariff, factor, cells, rules)
    excess = np.zeros(len(factor.levels))
    excess[levels] = -room
    yield from _report(factor, f"is not {rules.monotone.get(factor.name)}", excess, order=levels)


def _check_cap(tariff: Tariff, factor: Factor, cells: Cells, rules: Rules, previous: Tariff | None) -> Iterator[str]:
    levels, against, room = _room_in_cap(tariff, factor, cells, rules, previous)
    excess = np.zeros(len(factor.levels))
    np.fmax.at(excess, np.where(levels == factor.base_code, against, levels), -room)
    yield from _report(factor, "passes `max_change`", excess)


def room_in_rules(tariff: Tariff, name: str, cells: Cells, rules: Rules, previous: Tariff | None) -> Room:
    """The room that the order and the cap on changes leave to the levels of one factor."""
    factor = replace(tariff.factor(name), base=reference_levels(tariff, cells, rules, previous)[name])
    order, cap = _room_in_order(tariff, factor, cells, rules), _room_in_cap(tariff, factor, cells, rules, previous)
    return Room(
        np.append(order.levels, cap.levels), np.append(order.against, cap.against), np.append(order.room, cap.room)
    )


def _room_in_order(tariff: Tariff, factor: Factor, cells: Cells, rules: Rules) -> Room:
    if factor.name not in rules.monotone:
        return NO_RULE
    rising = rising_levels(factor, rules)
    least_step, _ = _range_of_log_ratios(_log_rate_parts(tariff, factor.name, cells), rising[1:], rising[:-1])
    return Room(rising[1:], rising[:-1], least_step)


def _room_in_cap(tariff: Tariff, factor: Factor, cells: Cells, rules: Rules, previous: Tariff | None) -> Room:
    cap = rules.max_change
    if cap is None or previous is None or factor.name not in previous.names or factor.fixed is not None:
        return NO_RULE
    known = positions(factor.levels, previous.factor(factor.name).levels) >= 0
    capped = np.flatnonzero(known & known[factor.base_code] & np.isnan(override_values(factor, rules.overrides)))
    low, high = _range_against_base(_log_change_parts(tariff, previous, factor.name, cells, rules), factor)
    base = np.full(len(capped), factor.base_code)
    room = np.append(low[capped] - np.log1p(-cap), np.log1p(cap) - high[capped])
    return Room(np.append(capped, base), np.append(base, capped), room)


def _check_rounding(tariff: Tariff, factor: Factor, rules: Rules) -> Iterator[str]:
    name, decimals = factor.name, rules.relativity_decimals
    if decimals is None or factor.fixed is not None:
        return
    relativity = algebra.relativities(tariff, name)
    not_round = np.abs(relativity - relativity.round(decimals)) > RULE_TOLERANCE
    if not_round.any():
        levels = listed(np.array(factor.levels)[not_round], most=4)
        yield f"The relativities of {levels} of {name!r} have more than {decimals} decimals."
    if any(name in table.factors for table in tariff.of_kind("base")):
        yield f"{name!r} adds to the base, so its relativities are round only at the other factors' base levels."


def _check_classes(tariff: Tariff, factor: Factor, cells: Cells, rules: Rules) -> Iterator[str]:
    name = factor.name
    if name in rules.classes:
        counted = np.isnan(override_values(factor, rules.overrides)) & ~is_outside_order(factor)
        against_base = np.hstack([part - part[factor.base_code] for part in _log_rate_parts(tariff, name, cells)])
        count = len(np.unique(against_base[counted].round(8), axis=0))
        if count > rules.classes[name]:
            yield f"{name!r} is rated in {count} ways, though {rules.classes[name]} classes were asked for."


def _report(factor: Factor, fault: str, log_excess: Floats, order: Codes | None = None) -> Iterator[str]:
    """A message, if any level's `log_excess` over a rule is positive. `order` is that in which to name the levels."""
    codes = np.arange(len(factor.levels)) if order is None else order
    broken = codes[log_excess[codes] > RULE_TOLERANCE]
    if len(broken):
        worst = np.expm1(log_excess[broken].max())
        size = f"{worst:.1%}" if worst >= 0.001 else "0.1%"
        levels = listed(np.array(factor.levels)[broken], most=4)
        yield f"For some risks, {factor.name!r} {fault} at {levels}, by up to {size}."


def _range_against_base(parts: list[Floats], factor: Factor) -> tuple[Floats, Floats]:
    """The least and greatest log ratio of each level's rate to the base level's, over all risks."""
    size = len(factor.levels)
    return _range_of_log_ratios(parts, np.arange(size), np.full(size, factor.base_code))


def _range_of_log_ratios(parts: list[Floats], levels: Codes, against: Codes) -> tuple[Floats, Floats]:
    """The least and greatest log ratio of the rates of some levels to those of others, over all risks."""
    low = np.zeros(len(levels))
    high = np.zeros(len(levels))
    for part in parts:
        log_ratios = part[levels] - part[against]
        low += np.fmin.reduce(log_ratios, axis=1)
        high += np.fmax.reduce(log_ratios, axis=1)
    return low, high


def _log_rate_parts(tariff: Tariff, name: str, cells: Cells) -> list[Floats]:
    """Parts of the log rate that vary independently, each with a row for each level and a column for each risk."""
    if not algebra.is_product(tariff):
        return [_log_rates(tariff, name, cells)]
    tables = [table for table in tariff.merged().tables if name in table.factors]
    return [_logs_by_level(table.values, table.factors.index(name)) for table in tables]


def _log_rates(tariff: Tariff, name: str, cells: Cells) -> Floats:
    """The log rates, with a row for each level of one factor and a column for each risk."""
    if tariff.combinations <= MOST_COMBINATIONS:
        return _logs_by_level(tariff.grid(), tariff.names.index(name))
    # There are too many risks to list, so the largest cells stand for them.
    size = len(tariff.factor(name).levels)
    largest = np.argsort(-cells.weight, kind="stable")[: MOST_COMBINATIONS // size]
    codes = {other: np.tile(cells.codes_of(other)[largest], size) for other in tariff.names}
    codes[name] = np.repeat(np.arange(size), len(largest))
    return _logs_by_level(tariff.evaluate(codes, size * len(largest)).reshape(size, -1), axis=0)


def _logs_by_level(values: Floats, axis: int) -> Floats:
    """The logs of a table, as a matrix with a row for each position on one axis."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.log(np.moveaxis(values, axis, 0)).reshape(values.shape[axis], -1)


def _log_change_parts(tariff: Tariff, previous: Tariff, name: str, cells: Cells, rules: Rules) -> list[Floats]:
    """As `_log_rate_parts`, of the rates over the previous ones.

    A risk that has a new or overridden level of another factor is exempt from the cap, and gets NaN.
    """
    old = algebra.laid_over(previous, tariff.factors)
    blanks = {}
    for factor in tariff.factors:
        if factor.name in previous.names and factor.name != name:
            is_new = positions(factor.levels, previous.factor(factor.name).levels) < 0
            exempt = is_new | is_overridden(factor, rules.overrides)
            blanks[factor.name] = RateTable("multiplier", (factor.name,), np.where(exempt, np.nan, 1))

    if not (algebra.is_product(tariff) and algebra.is_product(old)):
        old = replace(old, tables=(*old.tables, *blanks.values()))
        return [_log_rates(tariff, name, cells) - _log_rates(old, name, cells)]

    tables = [*tariff.tables, *(replace(table, values=1 / table.values) for table in old.of_kind("multiplier"))]
    joint_tables = {table.factors for table in tables if name in table.factors and len(table.factors) > 1}
    for names in joint_tables:
        shape = [len(tariff.factor(other).levels) for other in names]
        for other in set(names) & set(blanks):
            tables.append(RateTable("multiplier", names, np.broadcast_to(blanks[other].over(names), shape)))
    return _log_rate_parts(replace(tariff, tables=tuple(tables)), name, cells)
