"""The tables that add up to the log rate, and their products with the cells."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from tariff_models.arrays import Codes, Floats, totals
from tariff_models.cells import Cells
from tariff_models.graduation.evidence import LARGEST_VARIANCE

Key = tuple[str, ...]  # A factor, a pair, or nothing for the intercept.


class Limits(NamedTuple):
    """The range in which a variance is sought."""

    least: float = 0.0
    most: float = LARGEST_VARIANCE


@dataclass(eq=False)
class Table:
    """A table over the factors in `key`, which have `sizes` levels. `codes` has each cell's class in it."""

    key: Key
    sizes: tuple[int, ...]
    codes: Codes

    @property
    def classes(self) -> int:
        return math.prod(self.sizes)

    def sums(self, values: Floats) -> Floats:
        """Sum a value of the cells to the table's classes."""
        return totals(self.codes, values, self.classes) if self.key else values.sum(keepdims=True)


@dataclass(eq=False)
class Effect(Table):
    """The table `basis @ coefficients`, where the coefficients have covariance sum(v E E') over the `shapes` E.

    `variances` has each v, and `limits` the least and most that some may be. `sides` has columns over the levels of
    each factor; the basis of a pair is their product, column by column.
    """

    sides: tuple[Floats, ...]
    shapes: dict[str, Floats]
    limits: dict[str, Limits] = field(default_factory=dict)
    variances: Floats = field(init=False)
    coefficients: Floats = field(init=False)

    def __post_init__(self) -> None:
        self.variances = self.all_limits()[:, 0]
        self.coefficients = np.zeros(self.width)

    @property
    def width(self) -> int:
        return self.sides[0].shape[1] if self.sides else 1

    @cached_property
    def basis(self) -> Floats:
        return _basis_of(self.sides, self.width)

    @property
    def values(self) -> Floats:
        return self.basis @ self.coefficients

    def all_limits(self) -> Floats:
        """Return a row for each shape, with its least and its most variance."""
        return np.array([self.limits.get(name, Limits()) for name in self.shapes]).reshape(-1, 2)

    def limit(self, shape_name: str, limits: Limits) -> None:
        self.limits = self.limits | {shape_name: limits}
        self.variances = np.clip(self.variances, *self.all_limits().T)

    def hold_down(self, scale: float) -> None:
        """Scale the variances, and keep them from rising again."""
        for name in self.shapes:
            self.limit(name, Limits(most=scale * self.variance_of(name)))

    def variance_of(self, shape_name: str) -> float:
        """Return the variance of a shape; zero if the table has no such shape."""
        return float(self.variances[list(self.shapes).index(shape_name)]) if shape_name in self.shapes else 0.0

    def prior_root(self, variances: Floats) -> Floats:
        """Return R such that R R' is the coefficients' prior covariance, with no more columns than it needs."""
        if not self.key:
            return np.ones((1, 1))
        parts = [np.sqrt(v) * shape for v, shape in zip(variances, self.shapes.values(), strict=True) if v > 0]
        root = np.hstack([np.empty((self.width, 0)), *parts])
        return root if root.shape[1] <= self.width else np.asarray(np.linalg.qr(root.T, mode="r")).T


@dataclass(eq=False)
class LongEffect(Table):
    """Independent levels, too many for a matrix. Their information is diagonal, so they are solved by division."""

    limits: Limits = field(default_factory=Limits)
    variance: float = 0.0
    values: Floats = field(init=False)

    def __post_init__(self) -> None:
        self.values = np.zeros(self.classes)

    def hold_down(self, scale: float) -> None:
        """Scale the variance, and keep it from rising again."""
        self.variance *= scale
        self.limits = Limits(most=self.variance)


@dataclass(eq=False)
class Start(Table):
    """What a fit takes from a table of its prior. The covariance of the `values` is `errors @ errors.T`.

    `evidence` is that of their having any effect, and `chance_exact` that they need no departure.
    """

    values: Floats
    errors: Floats
    evidence: float
    chance_exact: float


def intercept(cells: Cells) -> Effect:
    return Effect(key=(), sizes=(), codes=np.zeros(len(cells), dtype=np.intp), sides=(), shapes={})


def factor_effect(cells: Cells, name: str, shapes: dict[str, Floats], limits: dict[str, Limits]) -> Effect:
    """Return a factor's table, with a coefficient for each level or, where those are fewer, each column of a shape."""
    levels = len(cells.factor(name).levels)
    basis = np.hstack(list(shapes.values()))
    if basis.shape[1] >= levels:
        basis = np.eye(levels)
    else:
        # The shapes are in the basis, so each has only to pick its coefficients.
        ends = np.cumsum([shape.shape[1] for shape in shapes.values()])
        shapes = dict(zip(shapes, np.hsplit(np.eye(basis.shape[1]), ends[:-1]), strict=True))
    return Effect((name,), sizes=(levels,), codes=cells.codes_of(name), sides=(basis,), shapes=shapes, limits=limits)


def joint_codes(cells: Cells, names: Sequence[str]) -> Codes:
    """Return each cell's place in the flattened table of some factors."""
    codes = cells.codes_of(names[0])
    for name in names[1:]:
        codes = codes * len(cells.factor(name).levels)
        codes += cells.codes_of(name)
    return codes


def cross_sums(cells: Cells, left: Table, right: Effect, weight: Floats, class_weights: Floats) -> Floats:
    """Sum the weighted columns of `right` over the cells in each class of `left`.

    `class_weights` is `left.sums(weight)`. A factor that both tables have is constant within a class, so only the
    other factors of `right` need a pass over the cells.
    """
    unshared = [i for i, name in enumerate(right.key) if name not in left.key]
    shares_none = len(unshared) == len(right.key)
    columns = right.basis if shares_none else _basis_of([right.sides[i] for i in unshared], right.width)
    if not unshared:
        sums = class_weights[:, None] * columns
    else:
        codes = right.codes if shares_none else cells.codes_of(right.key[unshared[0]])
        shape = left.classes, len(columns)
        if math.prod(shape) <= len(weight) + 10_000:  # A dense table is then no larger than the cells.
            pair_codes = left.codes * shape[1]
            pair_codes += codes
            sums = totals(pair_codes, weight, math.prod(shape)).reshape(shape) @ columns
        else:
            sums = np.asarray(sparse.coo_array((weight, (left.codes, codes)), shape) @ columns)
    for name, side in zip(right.key, right.sides, strict=True):
        if name in left.key:
            level_of_class = np.unravel_index(np.arange(left.classes), left.sizes)[left.key.index(name)]
            sums *= side[level_of_class]
    return sums


def _basis_of(sides: Sequence[Floats], width: int) -> Floats:
    """Multiply the sides column by column, with a row for each combination of their levels."""
    basis = np.ones((1, width))
    for side in sides:
        basis = np.asarray(basis[:, None] * side).reshape(-1, width)
    return basis
