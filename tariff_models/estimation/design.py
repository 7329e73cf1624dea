"""Products with a design matrix that is formed only where it is tiny.

A term puts each cell in a class, and a small matrix gives each class its columns. So X' diag(w) X needs only
the sums of w over pairs of classes. Neighbouring terms share one code while their classes are few, which
cuts the passes over the cells from one for each pair of terms to one for each pair of blocks.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from scipy import sparse

from tariff_models.arrays import Codes, Floats, Mask, totals
from tariff_models.cells import Cells
from tariff_models.errors import ModelError
from tariff_models.estimation.linear import Matrix, dense, joined
from tariff_models.terms import Indicator, Term, Value

MOST_BLOCK_CLASSES = 256
MOST_FORMED_ENTRIES = 20_000


@dataclass(frozen=True, eq=False)
class Columns:
    """The columns of one term: `encoding[codes]`. `term` is None for the intercept."""

    term: Term | None
    codes: Codes
    encoding: Any  # Dense, or sparse for a factor of many levels.

    @property
    def classes(self) -> int:
        return int(self.encoding.shape[0])

    @property
    def width(self) -> int:
        return int(self.encoding.shape[1])


def intercept(cells: Cells) -> Columns:
    return Columns(None, np.zeros(len(cells), dtype=np.intp), np.ones((1, 1)))


def columns(cells: Cells, term: Term) -> Columns:
    """Return a term's columns, which are zero at the base levels of a factor or value."""
    if isinstance(term, Indicator):
        inside = indicator_grid(cells, term)[tuple(cells.codes_of(name) for name in term.where)]
        return Columns(term, inside.astype(np.intp), np.array([[0.0], [1.0]]))
    if isinstance(term, Value):
        factor = cells.factor(term.factor)
        with np.errstate(all="ignore"):
            numbers = factor.numbers() ** term.exponent
        if not np.isfinite(numbers).all():
            raise ModelError(f"{term} is not a number at every level. Change the exponent or the `values`.")
        return Columns(term, cells.codes_of(factor.name), (numbers - numbers[factor.code(factor.base)])[:, None])
    size = len(cells.factor(term).levels)
    estimated = np.flatnonzero(estimated_levels(cells, term))
    encoding = sparse.eye_array(size, format="csc") if size > MOST_BLOCK_CLASSES else np.eye(size)
    return Columns(term, cells.codes_of(term), encoding[:, estimated])


def estimated_levels(cells: Cells, name: str) -> Mask:
    """Mark the levels that have a parameter: those with cells, but for the base level."""
    factor = cells.factor(name)
    estimated = cells.level_weights[name] > 0
    estimated[factor.code(factor.base)] = False
    return estimated


def indicator_grid(cells: Cells, term: Indicator) -> Mask:
    """Mark where an indicator is 1, in an array with an axis for each of its factors."""
    factors = [cells.factor(name) for name in term.where]
    grid = np.zeros([len(f.levels) for f in factors], dtype=bool)
    chosen_codes = [[f.code(level) for level in term.where[f.name]] for f in factors]
    grid[np.ix_(*chosen_codes)] = True
    return grid


class Design:
    """A design matrix X: some terms' columns, side by side. `slices` has each term's place in it."""

    def __init__(self, parts: Sequence[Columns]) -> None:
        self.parts = tuple(parts)
        self.slices = spans(part.width for part in self.parts)
        self.width = sum(part.width for part in parts)
        self._blocks = _merged_into_blocks([part for part in parts if part.width])
        self._matrix = _matrix_if_small(self._blocks)
        self._block_spans = spans(block.width for block in self._blocks)
        self._pair_codes: dict[tuple[Columns, Columns], Codes] = {}

    def times(self, coefficients: Floats) -> Floats:
        """Return X b; a plain zero where there are no columns."""
        if self._matrix is not None:
            return self._matrix @ coefficients
        result: Any = 0.0
        for block, span in zip(self._blocks, self._block_spans, strict=True):
            result += (block.encoding @ coefficients[span]).take(block.codes)
        return np.asarray(result)

    def transposed_times(self, values: Floats) -> Floats:
        """Return X' v."""
        if self._matrix is not None:
            return values @ self._matrix
        # The first block shares a pass with the last, and so on inwards. Sorted cells have long runs of the first
        # block's code, where each addition would have to wait for the one before.
        sums: dict[Columns, Floats] = {}
        for left, right in zip(self._blocks, reversed(self._blocks), strict=True):
            if left in sums:
                continue
            if left is right or 16 * left.classes * right.classes > len(values):
                sums[left] = totals(left.codes, values, left.classes)
            else:
                table = self._pair_sums(left, right, values)
                sums |= {left: table.sum(axis=1), right: table.sum(axis=0)}
        return np.concatenate([np.empty(0), *(block.encoding.T @ sums[block] for block in self._blocks)])

    def cross(self, other: "Design", weights: Floats) -> Matrix:
        """Return X' diag(weights) Z, for another design Z. It is sparse where a long factor meets itself."""
        if self._matrix is not None and other._matrix is not None:
            return (self._matrix.T * weights) @ other._matrix
        blocks: list[list[Matrix]] = [[None] * len(other._blocks) for _ in self._blocks]
        # X' W X is symmetric, and its diagonal blocks follow from the margins of the other blocks' sums.
        symmetric = other is self
        margins: dict[Columns, Floats] = {}
        for i, left in enumerate(self._blocks):
            for j, right in enumerate(other._blocks):
                if not symmetric or j > i:
                    table = self._pair_sums(left, right, weights)
                    blocks[i][j] = left.encoding.T @ (table @ right.encoding)
                    if symmetric:
                        blocks[j][i] = blocks[i][j].T
                        margins |= {left: table.sum(axis=1), right: table.sum(axis=0)}
            if symmetric:
                sums = margins[left] if margins else totals(left.codes, weights, left.classes)
                blocks[i][i] = (left.encoding.T * sums) @ left.encoding
        return joined(blocks) if self.width and other.width else np.empty((self.width, other.width))

    def quadratic_forms(self, matrix: Floats) -> Floats:
        """Return the diagonal of X M X', for a symmetric M."""
        result: Any = 0.0
        for i, (left, rows) in enumerate(zip(self._blocks, self._block_spans, strict=True)):
            for right, span in zip(self._blocks[i:], self._block_spans[i:], strict=True):
                table = left.encoding @ matrix[rows, span] @ right.encoding.T
                result += (1 if left is right else 2) * table[left.codes, right.codes]
        return np.asarray(result)

    def _pair_sums(self, left: Columns, right: Columns, weights: Floats) -> Floats:
        """Sum the weights by the classes of two blocks."""
        if (left, right) not in self._pair_codes:
            self._pair_codes[left, right] = left.codes * right.classes + right.codes
        sums = totals(self._pair_codes[left, right], weights, left.classes * right.classes)
        return sums.reshape(left.classes, right.classes)


def _matrix_if_small(blocks: Sequence[Columns]) -> Floats | None:
    """Form the matrix itself, if it is so small that the bookkeeping would cost more than the arithmetic."""
    if not blocks or len(blocks[0].codes) * sum(block.width for block in blocks) > MOST_FORMED_ENTRIES:
        return None
    return np.asfortranarray(np.hstack([dense(block.encoding)[block.codes] for block in blocks]))


def spans(widths: Iterable[int]) -> list[slice]:
    """Return the places of blocks of these widths, laid end to end."""
    return [slice(start, stop) for start, stop in pairwise(accumulate(widths, initial=0))]


def _merged_into_blocks(parts: Sequence[Columns]) -> list[Columns]:
    """Join neighbouring terms into blocks, each with a class for every combination of its terms' classes."""
    blocks: list[Columns] = []
    for part in parts:
        # A table for a pair of blocks should not be much larger than the cells.
        most_classes = min(MOST_BLOCK_CLASSES, 8 + 2 * math.isqrt(len(part.codes)))
        if blocks and blocks[-1].classes * part.classes <= most_classes:
            last = blocks.pop()
            sides = [last.encoding.repeat(part.classes, axis=0), np.tile(part.encoding, (last.classes, 1))]
            codes = part.codes if last.classes == 1 else last.codes * part.classes + part.codes
            part = Columns(None, codes, np.hstack(sides))
        blocks.append(part)
    return blocks
