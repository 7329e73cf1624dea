"""Operations that turn tariffs of the common form into others of that form."""

from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from tariff_models.arrays import Codes, Floats, along, totals
from tariff_models.errors import ModelError
from tariff_models.factors import Factor, positions
from tariff_models.tariff import MOST_COMBINATIONS, Kind, RateTable, Tariff

Pair = tuple[str, ...]  # The names of two factors, in the tariff's order.


def base_rate(tariff: Tariff) -> float:
    """Return the rate at the base levels, before any multiplier over several factors.

    Parameters
    ----------
    tariff : Tariff
        A tariff whose factors have base levels, as every fitted one has.

    Returns
    -------
    float
        The rate of the risk that has the base level of every factor.
    """
    codes = {f.name: np.array([f.base_code]) for f in tariff.factors}
    return float(without_joint_multipliers(tariff).evaluate(codes, 1)[0])


def relativities(tariff: Tariff, name: str) -> Floats:
    """Return each level's rate over the base level's, with the other factors at their base levels.

    A multiplier over several factors is a term of its own, and no part of a relativity.

    Parameters
    ----------
    tariff : Tariff
        A tariff whose factors have base levels, as every fitted one has.
    name : str
        One of its factors.

    Returns
    -------
    numpy.ndarray
        A relativity for each of ``tariff.factor(name).levels``.

    Raises
    ------
    ModelError
        If the tariff has no such factor.

    Examples
    --------
    >>> import tariff_models as tm
    >>> zone = tm.Factor("zone", levels=("A", "B"), base="B")
    >>> tariff = tm.Tariff((zone,), (tm.RateTable("base", ("zone",), [100, 200]),))
    >>> tm.base_rate(tariff), tm.relativities(tariff, "zone").tolist()
    (200.0, [0.5, 1.0])
    """
    factor = tariff.factor(name)
    codes = {f.name: np.array([f.base_code]) for f in tariff.factors}
    codes[name] = np.arange(len(factor.levels))
    rates = without_joint_multipliers(tariff).evaluate(codes, len(factor.levels))
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.asarray(rates / rates[factor.base_code])


def relativities_at(tariff: Tariff, factor: Factor) -> Floats:
    """The tariff's relativities at the levels of `factor`, which is another tariff's; NaN at a level that it lacks."""
    return values_at(factor, tariff.factor(factor.name), relativities(tariff, factor.name))


def values_at(factor: Factor, other: Factor, values: Floats) -> Floats:
    """The values of the levels of `other`, at those of `factor`; NaN where it lacks one."""
    codes = positions(factor.levels, other.levels)
    return np.where(codes < 0, np.nan, values[codes])


def joint_multipliers(tariff: Tariff) -> list[RateTable]:
    """The multipliers over several factors."""
    return [table for table in tariff.of_kind("multiplier") if len(table.factors) > 1]


def without_joint_multipliers(tariff: Tariff) -> Tariff:
    """The tariff without its multipliers over several factors."""
    joint = joint_multipliers(tariff)
    return replace(tariff, tables=tuple(table for table in tariff.tables if table not in joint))


def is_product(tariff: Tariff) -> bool:
    """Whether every rate is one base rate times multipliers."""
    return all(t.kind == "multiplier" or (t.kind == "base" and not t.factors) for t in tariff.tables)


def split_fixed_expense(tariff: Tariff, expense: float = 0.0) -> tuple[Tariff, float]:
    """The tariff without its fixed expense, and that expense.

    `plus` stores the expense as a constant interaction term. Where a tariff has real interaction scores, the expense
    is part of its base instead, and must be given as `expense`.
    """
    scores = tariff.of_kind("interaction")
    if scores and not any(table.factors for table in scores):
        other_tables = tuple(table for table in tariff.tables if table not in scores)
        return replace(tariff, tables=other_tables), float(np.prod([table.values for table in scores]))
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


def with_relativities(tariff: Tariff, factor: Factor, current: Floats, wanted: Floats) -> Tariff:
    """The tariff with each level's rates scaled from its `current` relativity to the one `wanted`."""
    if np.array_equal(current, wanted, equal_nan=True):
        return tariff
    # No multiplier lifts a rate of zero, so such a level starts again from the base level.
    is_zero = current == 0
    tariff = relevelled(tariff, factor, np.where(is_zero, factor.base_code, np.arange(len(current))))
    return scaled_by_level(tariff, factor.name, wanted / np.where(is_zero, 1.0, current))


def plus(tariff: Tariff, amount: float) -> Tariff:
    """Every rate plus a constant, which is stored as the interaction term if the tariff has none."""
    if not tariff.of_kind("interaction"):
        return replace(tariff, tables=(*tariff.tables, RateTable.constant("interaction", amount)))
    if tariff.of_kind("multiplier"):
        tariff = _as_one_table(tariff)
    return replace(tariff, tables=(*tariff.tables, RateTable.constant("base", amount))).merged()


def rounded(tariff: Tariff, kind: Kind, decimals: int, skip: Container[tuple[str, ...]] = ()) -> Tariff:
    """The tariff with its tables of one kind rounded, except those over the sets of factors in `skip`."""
    tables = [
        replace(t, values=t.values.round(decimals)) if t.kind == kind and t.factors not in skip else t
        for t in tariff.merged().tables
    ]
    return replace(tariff, tables=tuple(tables))


def relevelled(tariff: Tariff, factor: Factor, rated_as: Codes) -> Tariff:
    """The tariff with the levels of `factor`, each rated as the old level whose position `rated_as` gives."""
    tables = [
        replace(t, values=t.values.take(rated_as, t.factors.index(factor.name))) if factor.name in t.factors else t
        for t in tariff.tables
    ]
    return Tariff(tuple(factor if f.name == factor.name else f for f in tariff.factors), tuple(tables))


def blended(tariff: Tariff, factor: Factor, shares: Any) -> Tariff:
    """The tariff with the levels of `factor`, each a weighted mean of the old levels.

    `shares` is a matrix, dense or sparse, with a row for each new level and a column for each old one.
    """
    tables = [
        replace(t, values=along(shares, t.values, t.factors.index(factor.name))) if factor.name in t.factors else t
        for t in tariff.tables
    ]
    return Tariff(tuple(factor if f.name == factor.name else f for f in tariff.factors), tuple(tables))


def pooled(tariff: Tariff, factor: Factor, classes: Codes, volume: Floats) -> Tariff:
    """Rate each level, in every table, at the mean of its class by volume."""
    shares = volume / totals(classes, volume, classes.max() + 1)[classes]
    class_averaging = sparse.csr_array((shares, (classes, np.arange(len(classes)))))
    return relevelled(blended(tariff, factor, class_averaging), factor, classes)


def anchored(tariff: Tariff, pairs: Iterable[Pair]) -> Tariff:
    """The same rates, with some pairs' multipliers at 1 wherever either factor is at its base level."""
    pairs = set(pairs)
    if not pairs:
        return tariff
    tables = []
    for table in tariff.tables:
        if table.kind == "multiplier" and table.factors in pairs:
            first, second = table.factors
            i, j = tariff.factor(first).base_code, tariff.factor(second).base_code
            by_first = table.values[:, j]
            by_second = table.values[i] / table.values[i, j]
            tables.append(RateTable("multiplier", (first,), by_first))
            tables.append(RateTable("multiplier", (second,), by_second))
            table = replace(table, values=table.values / by_first[:, None] / by_second)
        tables.append(table)
    return with_base_levels_at_one(replace(tariff, tables=tuple(tables)).merged())


def rebased(tariff: Tariff, bases: Mapping[str, str | None]) -> Tariff:
    """The same rates, stated from other base levels. A factor that lacks the level named keeps its own."""
    factors = [replace(f, base=bases[f.name]) if bases.get(f.name) in f.levels else f for f in tariff.factors]
    return with_base_levels_at_one(anchored(replace(tariff, factors=tuple(factors)), pair_tables(tariff)))


def two_way_multipliers(tariff: Tariff) -> dict[Pair, Floats]:
    """The positive multipliers over two factors."""
    tables = tariff.merged().of_kind("multiplier")
    return {table.factors: table.values for table in tables if len(table.factors) == 2 and table.values.min() > 0}


def pair_tables(tariff: Tariff) -> dict[Pair, Floats]:
    """The positive multipliers over two factors that are 1 wherever either factor is at its base level."""
    pairs = {}
    for pair, values in two_way_multipliers(tariff).items():
        i, j = (tariff.factor(name).base_code for name in pair)
        if np.allclose(np.append(values[i], values[:, j]), 1, rtol=0, atol=1e-9):
            pairs[pair] = values
    return pairs


def over_levels(tariff: Tariff, factors: Sequence[Factor]) -> Tariff:
    """The tariff with other lists of levels, or more factors. A level that it lacks is rated as its base level."""
    new_factors = [f for f in factors if f.name not in tariff.names]
    tariff = replace(tariff, factors=(*tariff.factors, *new_factors))
    for factor in factors:
        old_factor = tariff.factor(factor.name)
        old_codes = positions(factor.levels, old_factor.levels)
        tariff = relevelled(tariff, factor, np.where(old_codes < 0, old_factor.base_code, old_codes))
    return tariff


def laid_over(tariff: Tariff, factors: Sequence[Factor]) -> Tariff:
    """The tariff over exactly these factors. Its others are held at their base levels."""
    names = {f.name for f in factors}
    other_bases = {f.name: str(f.base) for f in tariff.factors if f.name not in names}
    return replace(over_levels(at_levels(tariff, other_bases), factors), factors=tuple(factors))


def at_levels(tariff: Tariff, levels: Mapping[str, str]) -> Tariff:
    """The tariff without some factors, each held at one of its levels."""
    codes = {name: tariff.factor(name).code(level) for name, level in levels.items()}
    tables, constants = [], []
    for table in tariff.tables:
        remaining = tuple(name for name in table.factors if name not in codes)
        values = table.values[tuple(codes.get(name, slice(None)) for name in table.factors)]
        if table.kind == "multiplier" and not remaining:
            constants.append(values)
        else:
            tables.append(RateTable(table.kind, remaining, values))
    # A constant multiplier belongs in the base rate.
    constant = float(np.prod(constants))
    tables = [replace(t, values=t.values * constant) if t.kind == "base" else t for t in tables]
    return Tariff(tuple(f for f in tariff.factors if f.name not in codes), tuple(tables)).merged()


def frequency_times_severity(frequency: Tariff, severity: Tariff, claims: Mapping[str, Floats] | None = None) -> Tariff:
    """Multiply a frequency tariff by a severity tariff, to give that of the pure premium.

    Parameters
    ----------
    frequency, severity : Tariff
        They may have different factors. A level that the severity lacks, as one without claims does, takes the
        mean severity of the others.
    claims : mapping of str to numpy.ndarray, optional
        For each factor of the severity, its levels' weights in that mean. By default they count alike.

    Returns
    -------
    Tariff
        A tariff over the factors of both, with the frequency's levels and base levels.

    Raises
    ------
    ModelError
        If both have a fixed scale for the same factor, which would then apply twice.
    """
    frequency = over_levels(frequency, [f for f in severity.factors if f.name not in frequency.names])
    for factor in frequency.factors:
        if factor.fixed and factor.name in severity.names:
            severity_scale = severity.factor(factor.name).fixed or {}
            if len(set(severity_scale.values())) > 1:
                raise ModelError(
                    f"Both tariffs have the fixed scale of {factor.name!r}, so it would apply twice. "
                    "Give the severity a scale of ones."
                )
    counts = _without_interaction_term(frequency)
    for factor in severity.factors:
        if lacking := [level for level in frequency.factor(factor.name).levels if level not in factor.levels]:
            weight = np.ones(len(factor.levels)) if claims is None else claims[factor.name]
            with_mean = sparse.vstack([sparse.eye_array(len(weight)), sparse.csr_array(weight[None] / weight.sum())])
            severity = blended(severity, Factor(factor.name, (*factor.levels, lacking[0])), sparse.csr_array(with_mean))
            rated_as = np.minimum(np.arange(len(weight) + len(lacking)), len(weight))
            severity = relevelled(severity, replace(factor, levels=(*factor.levels, *lacking)), rated_as)
    sizes = _without_interaction_term(over_levels(severity, frequency.factors))
    tables = [*counts.of_kind("multiplier"), *sizes.of_kind("multiplier")]
    for count_base in counts.of_kind("base"):
        for size_base in sizes.of_kind("base"):
            names = tuple(name for name in frequency.names if name in count_base.factors + size_base.factors)
            tables.append(RateTable("base", names, count_base.over(names) * size_base.over(names)))
    product = with_base_levels_at_one(Tariff(frequency.factors, tuple(tables)).merged())
    # The severity's pairs may rest on other base levels.
    severity_pairs = {tuple(name for name in product.names if name in pair) for pair in pair_tables(severity)}
    return anchored(product, severity_pairs - set(pair_tables(product)))


def with_base_levels_at_one(tariff: Tariff) -> Tariff:
    """The same rates, with each factor's one-way multiplier at 1 at its base level."""
    tables = []
    moved_to_base = 1.0
    for table in tariff.tables:
        if table.kind == "multiplier" and len(table.factors) == 1:
            factor = tariff.factor(table.factors[0])
            if factor.fixed is None and table.values[factor.base_code] > 0:
                at_base_level = float(table.values[factor.base_code])
                table = replace(table, values=table.values / at_base_level)
                moved_to_base *= at_base_level
        tables.append(table)
    tables = [replace(t, values=t.values * moved_to_base) if t.kind == "base" else t for t in tables]
    return replace(tariff, tables=tuple(tables)).merged()


def first_rated_alike(tariff: Tariff, name: str) -> Codes:
    """For each level of a factor, the first level that has the same terms in every table."""
    size = len(tariff.factor(name).levels)
    terms_by_level: list[Floats] = [np.zeros((size, 1))]  # For a factor that is in no table.
    for table in tariff.tables:
        if name in table.factors:
            terms_by_level.append(np.moveaxis(table.values, table.factors.index(name), 0).reshape(size, -1))
    terms = np.hstack(terms_by_level).round(12)  # Levels of one class may differ in their last bits.
    _, first, kind = np.unique(terms, axis=0, return_index=True, return_inverse=True)
    return first[kind]


def condensed(tariff: Tariff) -> Tariff:
    """The tariff with only the first of any levels that are rated alike, and no factor that then has one level."""
    for factor in tariff.factors:
        distinct = np.unique(first_rated_alike(tariff, factor.name))
        tariff = relevelled(tariff, Factor(factor.name, tuple(factor.levels[i] for i in distinct)), distinct)
    return at_levels(tariff, {f.name: f.levels[0] for f in tariff.factors if len(f.levels) == 1})


def lowest_rate(tariff: Tariff) -> float:
    """The lowest rate over all combinations of levels; a lower bound where they are too many to list."""
    if is_product(tariff) and tariff.combinations > MOST_COMBINATIONS:
        bound = _lower_bound(tariff)
        if bound > 0:
            return bound
    tariff = condensed(tariff)
    return float(tariff.grid().min()) if tariff.combinations <= MOST_COMBINATIONS else _lower_bound(tariff)


def _lower_bound(tariff: Tariff) -> float:
    """A bound below every rate, from the least and greatest value of each table."""
    base_range = np.sum([[t.values.min(), t.values.max()] for t in tariff.of_kind("base")], axis=0)
    bound = _least_product(base_range, tariff.of_kind("multiplier"))
    if scores := tariff.of_kind("interaction"):
        bound += _least_product(np.ones(2), scores)
    return bound


def _least_product(value_range: Floats, tables: list[RateTable]) -> float:
    """The least product of a number in `value_range` and one value of each table. Any of them may be negative."""
    for table in tables:
        corners = np.outer(value_range, [table.values.min(), table.values.max()])
        value_range = np.array([corners.min(), corners.max()])
    return float(value_range[0])


def _without_interaction_term(tariff: Tariff) -> Tariff:
    """The same rates, as base terms times multipliers."""
    return _as_one_table(tariff) if tariff.of_kind("interaction") else tariff


def _as_one_table(tariff: Tariff) -> Tariff:
    """The same rates, as one base table over all factors."""
    return replace(tariff, tables=(RateTable("base", tariff.names, tariff.grid()),))
