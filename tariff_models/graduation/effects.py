"""The tables that add up to the log rate, and their products with the cells."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import sparse

from tariff_models.arrays import Codes, Floats, totals
from tariff_models.cells import Cells

MOST_PACKED_CLASSES = 20_000

Key = tuple[str, ...]  # A factor, a pair, or nothing for the intercept.


@dataclass(eq=False)
class Table:
    """Puts each cell in a class: a level, or a pair of levels."""

    key: Key
    sizes: tuple[int, ...]
    codes: Codes

    @property
    def classes(self) -> int:
        return math.prod(self.sizes)

    def sums(self, values: Floats) -> Floats:
        return totals(self.codes, values, self.classes) if self.key else values.sum(keepdims=True)


@dataclass(eq=False)
class Effect(Table):
    """The table `basis @ coefficients`, where the coefficients have covariance sum(v E E') over the `shapes` E.

    `sides` has columns for each factor's levels; a pair's basis is their product, column by column.
    """

    sides: tuple[Floats, ...]
    shapes: dict[str, Floats]
    variances: Floats = field(init=False)
    coefficients: Floats = field(init=False)

    def __post_init__(self) -> None:
        self.variances, self.coefficients = np.zeros(len(self.shapes)), np.zeros(self.width)

    @property
    def width(self) -> int:
        return self.sides[0].shape[1] if self.sides else 1

    @cached_property
    def basis(self) -> Floats:
        return _product(self.sides, self.width)

    @property
    def values(self) -> Floats:
        return self.basis @ self.coefficients

    def root(self, variances: Floats) -> Floats:
        """R with R R' the covariance, and no more columns than it needs."""
        if not self.key:
            return np.ones((1, 1))
        parts = [np.sqrt(v) * shape for v, shape in zip(variances, self.shapes.values(), strict=True) if v > 0]
        root = np.hstack([np.empty((self.width, 0)), *parts])
        return root if root.shape[1] <= self.width else np.asarray(np.linalg.qr(root.T, mode="r")).T


@dataclass(eq=False)
class LongEffect(Table):
    """Independent levels, too many for a matrix. Their information is diagonal, so they are solved by division."""

    variance: float = 0.0
    values: Floats = field(init=False)

    def __post_init__(self) -> None:
        self.values = np.zeros(self.classes)


class Packing:
    """Passes over the cells are what costs, so tables share them: each pass serves a pair, or several factors."""

    def __init__(self, cells: Cells, tables: Sequence[Table]) -> None:
        self.tables, most = tables, min(len(cells) // 20, MOST_PACKED_CLASSES)
        self.packs = [table for table in tables if len(table.key) == 2]
        loose = {t.key: t for t in tables if len(t.key) == 1 and not any(t.key[0] in pack.key for pack in self.packs)}
        groups: list[list[Table]] = []
        for table in sorted(loose.values(), key=lambda own: -own.classes):
            fitting = [group for group in groups if math.prod(own.classes for own in group) * table.classes <= most]
            if fitting:
                fitting[0].append(table)
            else:
                groups.append([table])
        for group in groups or ([] if self.packs else [[tables[0]]]):
            key, sizes = tuple(n for own in group for n in own.key), tuple(n for own in group for n in own.sizes)
            self.packs.append(Table(key, sizes, joint_codes(cells, key)) if len(group) > 1 else group[0])
        self._homes = [
            next(
                n for n, pack in enumerate(self.packs) if set(t.key) <= set(pack.key) and (len(t.key) < 2 or t is pack)
            )
            for t in tables
        ]

    def sums(self, values: Floats) -> list[Floats]:
        """Each table's sums of a value of the cells."""
        packed = [pack.sums(values).reshape(pack.sizes) for pack in self.packs]
        return [
            np.ravel(packed[home].sum(self._others(t, home))) for t, home in zip(self.tables, self._homes, strict=True)
        ]

    def in_cells(self, values: Sequence[Floats]) -> Floats:
        """For each cell, the sum of its values in all the tables."""
        packed = [np.zeros(pack.sizes) for pack in self.packs]
        for table, home, own in zip(self.tables, self._homes, values, strict=True):
            packed[home] += np.expand_dims(own.reshape(table.sizes), self._others(table, home))
        total = np.zeros(len(self.packs[0].codes))
        for pack, own in zip(self.packs, packed, strict=True):
            total += own.take(pack.codes, mode="clip")  # Clipping is faster than checking.
        return total

    def _others(self, table: Table, home: int) -> tuple[int, ...]:
        return tuple(axis for axis, name in enumerate(self.packs[home].key) if name not in table.key)


def intercept(cells: Cells) -> Effect:
    return Effect((), (), np.zeros(len(cells), dtype=np.intp), (), {})


def factor_effect(cells: Cells, name: str, shapes: dict[str, Floats]) -> Effect:
    """Its coefficients are the levels' values, or those of the shapes side by side where that is fewer."""
    basis, levels = np.hstack(list(shapes.values())), len(cells.factor(name).levels)
    if basis.shape[1] >= levels:
        return Effect((name,), (levels,), cells.codes_of(name), (np.eye(levels),), shapes)
    ends = np.cumsum([shape.shape[1] for shape in shapes.values()])
    own: dict[str, Floats] = dict(zip(shapes, np.hsplit(np.eye(basis.shape[1]), ends[:-1]), strict=True))
    return Effect((name,), (levels,), cells.codes_of(name), (basis,), own)


def joint_codes(cells: Cells, names: Sequence[str]) -> Codes:
    codes = cells.codes_of(names[0])
    for name in names[1:]:
        codes = codes * len(cells.factor(name).levels)
        codes += cells.codes_of(name)
    return codes


def cross(cells: Cells, left: Table, right: Effect, weight: Floats, own_sums: Floats) -> Floats:
    """For each class of `left`, the weighted sums of the columns of `right`. `own_sums` are those of the weight."""
    extra = [i for i, name in enumerate(right.key) if name not in left.key]
    columns = right.basis if len(extra) == len(right.key) else _product([right.sides[i] for i in extra], right.width)
    if not extra:
        rows = own_sums[:, None] * columns
    else:
        codes = right.codes if len(extra) == len(right.key) else cells.codes_of(right.key[extra[0]])
        shape = left.classes, len(columns)
        if math.prod(shape) <= len(weight) + 10_000:
            both = left.codes * shape[1]
            both += codes
            rows = totals(both, weight, math.prod(shape)).reshape(shape) @ columns
        else:
            rows = np.asarray(sparse.coo_array((weight, (left.codes, codes)), shape) @ columns)
    for name, side in zip(right.key, right.sides, strict=True):
        if name in left.key:
            rows *= side[np.unravel_index(np.arange(left.classes), left.sizes)[left.key.index(name)]]
    return rows


def _product(sides: Sequence[Floats], width: int) -> Floats:
    basis = np.ones((1, width))
    for side in sides:
        basis = np.asarray(basis[:, None] * side).reshape(-1, width)
    return basis
