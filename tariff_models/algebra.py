"""Operations that turn tariffs of the common form into others of that form."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from tariff_models.arrays import Codes, Floats, along
from tariff_models.errors import ModelError
from tariff_models.factors import Factor, positions
from tariff_models.tariff import MOST_COMBINATIONS, RateTable, Tariff


def base_rate(tariff: Tariff) -> float:
    """The rate at the base levels, before any multiplier over several factors."""
    return float(_own_terms(tariff).evaluate({f.name: np.array([f.code(f.base)]) for f in tariff.factors}, 1)[0])


def relativities(tariff: Tariff, name: str) -> Floats:
    """Each level's rate over the base level's, with the other factors at their base levels.

    A multiplier over several factors is a term of its own, and no part of it.
    """
    levels = len(tariff.factor(name).levels)
    codes = {f.name: np.full(1, f.code(f.base)) for f in tariff.factors} | {name: np.arange(levels)}
    rates, factor = _own_terms(tariff).evaluate(codes, levels), tariff.factor(name)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.asarray(rates / rates[factor.code(factor.base)])


def _own_terms(tariff: Tariff) -> Tariff:
    return replace(tariff, tables=tuple(t for t in tariff.tables if t.kind != "multiplier" or len(t.factors) < 2))


def is_product(tariff: Tariff) -> bool:
    """Whether every rate is one base rate times multipliers."""
    return all(t.kind == "multiplier" or (t.kind == "base" and not t.factors) for t in tariff.tables)


def apart_from_expense(tariff: Tariff, expense: float = 0.0) -> tuple[Tariff, float]:
    """The tariff without its fixed expense, and that expense. Beside interaction scores it must be given."""
    if (scores := tariff.of_kind("interaction")) and not any(table.factors for table in scores):
        rest = tuple(table for table in tariff.tables if table not in scores)
        return replace(tariff, tables=rest), float(np.prod([table.values for table in scores]))
    return (plus(tariff, -expense) if expense else tariff), expense


def flat(factors: Iterable[Factor]) -> Tariff:
    """A rate of 1 for every risk."""
    return Tariff(tuple(factors), (RateTable.constant("base", 1),))


def scaled(tariff: Tariff, by: float) -> Tariff:
    """Every rate times a constant."""
    tables = [replace(t, values=t.values * by) if t.kind == "base" else t for t in tariff.tables]
    if tariff.of_kind("interaction"):
        tables.append(RateTable.constant("interaction", by))
    return replace(tariff, tables=tuple(tables)).merged()


def scaled_by_level(tariff: Tariff, name: str, by: Floats) -> Tariff:
    """Every rate times a number for its level of one factor."""
    added = [RateTable("multiplier", (name,), by)]
    if tariff.of_kind("interaction"):
        added.append(RateTable("interaction", (name,), by))
    return replace(tariff, tables=(*tariff.tables, *added)).merged()


def plus(tariff: Tariff, amount: float) -> Tariff:
    """Every rate plus a constant. The slot of the interaction term holds it, where that is free."""
    if not tariff.of_kind("interaction"):
        return replace(tariff, tables=(*tariff.tables, RateTable.constant("interaction", amount)))
    if tariff.of_kind("multiplier"):
        tariff = _listed_in_full(tariff)
    return replace(tariff, tables=(*tariff.tables, RateTable.constant("base", amount))).merged()


def relevelled(tariff: Tariff, factor: Factor, rated_as: Codes) -> Tariff:
    """With the levels of `factor`, each rated as the old level whose position `rated_as` gives."""
    tables = [
        replace(t, values=t.values.take(rated_as, t.factors.index(factor.name))) if factor.name in t.factors else t
        for t in tariff.tables
    ]
    return Tariff(tuple(factor if f.name == factor.name else f for f in tariff.factors), tuple(tables))


def blended(tariff: Tariff, factor: Factor, shares: Any) -> Tariff:
    """With the levels of `factor`, each a mean of old ones. `shares` has a row for each, and may be sparse."""
    tables = [
        replace(t, values=along(shares, t.values, t.factors.index(factor.name))) if factor.name in t.factors else t
        for t in tariff.tables
    ]
    return Tariff(tuple(factor if f.name == factor.name else f for f in tariff.factors), tuple(tables))


def anchored(tariff: Tariff, pairs: Iterable[tuple[str, ...]]) -> Tariff:
    """The same rates, with some pairs' multipliers at 1 wherever either factor is at its base level."""
    tables, pairs = [], set(pairs)
    for table in tariff.tables:
        if table.kind == "multiplier" and table.factors in pairs:
            i, j = (f.code(f.base) for f in map(tariff.factor, table.factors))
            column, row = table.values[:, j], table.values[i] / table.values[i, j]
            tables += [
                RateTable("multiplier", table.factors[:1], column),
                RateTable("multiplier", table.factors[1:], row),
            ]
            table = replace(table, values=table.values / column[:, None] / row)
        tables.append(table)
    return with_base_levels_at_one(replace(tariff, tables=tuple(tables)).merged()) if pairs else tariff


def pair_tables(tariff: Tariff) -> dict[tuple[str, ...], Floats]:
    """The multipliers over two factors that leave the relativities at the base levels alone."""
    found: dict[tuple[str, ...], Floats] = {}
    for table in tariff.merged().of_kind("multiplier"):
        if len(table.factors) == 2 and table.values.min() > 0:
            i, j = (f.code(f.base) for f in map(tariff.factor, table.factors))
            if np.allclose(np.append(table.values[i], table.values[:, j]), 1, rtol=0, atol=1e-9):
                found[table.factors] = table.values
    return found


def over_levels(tariff: Tariff, factors: Sequence[Factor]) -> Tariff:
    """With other lists of levels, or more factors. A level that the tariff lacks is rated as its base level."""
    tariff = replace(tariff, factors=(*tariff.factors, *(f for f in factors if f.name not in tariff.names)))
    for factor in factors:
        own = tariff.factor(factor.name)
        found = positions(factor.levels, own.levels)
        tariff = relevelled(tariff, factor, np.where(found < 0, own.code(own.base), found))
    return tariff


def laid_over(tariff: Tariff, factors: Sequence[Factor]) -> Tariff:
    """Over exactly these factors. Its others are held at their base levels."""
    held = {f.name: str(f.base) for f in tariff.factors if f.name not in {own.name for own in factors}}
    return replace(over_levels(at_levels(tariff, held), factors), factors=tuple(factors))


def at_levels(tariff: Tariff, levels: Mapping[str, str]) -> Tariff:
    """Without some factors, each held at one of its levels."""
    held = {name: tariff.factor(name).code(level) for name, level in levels.items()}
    tables = [
        RateTable(
            t.kind,
            tuple(name for name in t.factors if name not in held),
            t.values[tuple(held.get(name, slice(None)) for name in t.factors)],
        )
        for t in tariff.tables
    ]
    # A constant multiplier belongs in the base rate.
    constant = [t for t in tables if t.kind == "multiplier" and not t.factors]
    by = float(np.prod([t.values for t in constant]))
    tables = [replace(t, values=t.values * by) if t.kind == "base" else t for t in tables if t not in constant]
    return Tariff(tuple(f for f in tariff.factors if f.name not in held), tuple(tables)).merged()


def frequency_times_severity(frequency: Tariff, severity: Tariff) -> Tariff:
    """The pure premium. A level without claims has no severity of its own, and takes the base level's."""
    frequency = over_levels(frequency, [f for f in severity.factors if f.name not in frequency.names])
    for factor in frequency.factors:
        if (
            factor.fixed
            and factor.name in severity.names
            and len(set((severity.factor(factor.name).fixed or {}).values())) > 1
        ):
            raise ModelError(
                f"Both tariffs have the fixed scale of {factor.name!r}, so it would apply twice. "
                "Give the severity a scale of ones."
            )
    left, right = (
        _listed_in_full(t) if t.of_kind("interaction") else t
        for t in (frequency, over_levels(severity, frequency.factors))
    )
    tables = [*left.of_kind("multiplier"), *right.of_kind("multiplier")]
    for a in left.of_kind("base"):
        for b in right.of_kind("base"):
            names = tuple(name for name in frequency.names if name in a.factors + b.factors)
            tables.append(RateTable("base", names, a.over(names) * b.over(names)))
    product = with_base_levels_at_one(Tariff(frequency.factors, tuple(tables)).merged())
    # The severity's pairs may rest on other base levels.
    pairs = [tuple(n for n in product.names if n in key) for key in pair_tables(severity)]
    return anchored(product, set(pairs) - set(pair_tables(product)))


def with_base_levels_at_one(tariff: Tariff) -> Tariff:
    """The same rates, with each factor's own multiplier at 1 at its base level."""
    tables, by = [], 1.0
    for table in tariff.tables:
        if table.kind == "multiplier" and len(table.factors) == 1:
            factor = tariff.factor(table.factors[0])
            if factor.fixed is None and (at_base := float(table.values[factor.code(factor.base)])) > 0:
                table, by = replace(table, values=table.values / at_base), by * at_base
        tables.append(table)
    return scaled(replace(tariff, tables=tuple(tables)), by)


def _listed_in_full(tariff: Tariff) -> Tariff:
    return replace(tariff, tables=(RateTable("base", tariff.names, tariff.grid()),))


def condensed(tariff: Tariff) -> Tariff:
    """With only the first of any levels that are rated alike, and without the factors that then have one level."""
    for factor in tariff.factors:
        tables = [
            np.moveaxis(t.values, t.factors.index(factor.name), 0) for t in tariff.tables if factor.name in t.factors
        ]
        rows = np.column_stack([np.zeros(len(factor.levels)), *(own.reshape(len(own), -1) for own in tables)])
        first = np.sort(np.unique(rows, axis=0, return_index=True)[1])
        tariff = relevelled(tariff, Factor(factor.name, tuple(factor.levels[i] for i in first)), first)
    return at_levels(tariff, {f.name: f.levels[0] for f in tariff.factors if len(f.levels) == 1})


def lowest_rate(tariff: Tariff) -> float:
    """Over all combinations of levels; a lower bound where they are too many to list."""
    if is_product(tariff) and (bound := _lowest_possible_rate(tariff)) > 0 and tariff.combinations > MOST_COMBINATIONS:
        return bound
    tariff = condensed(tariff)
    return float(tariff.grid().min()) if tariff.combinations <= MOST_COMBINATIONS else _lowest_possible_rate(tariff)


def _lowest_possible_rate(tariff: Tariff) -> float:
    def product_range(tables: list[RateTable], ends: Floats) -> Floats:
        for table in tables:
            corners = np.outer(ends, [table.values.min(), table.values.max()])
            ends = np.array([corners.min(), corners.max()])
        return ends

    base = np.sum([[t.values.min(), t.values.max()] for t in tariff.of_kind("base")], axis=0)
    scores = tariff.of_kind("interaction")
    return float(
        product_range(tariff.of_kind("multiplier"), base)[0] + product_range(scores, np.ones(2))[0] * bool(scores)
    )
