"""Array types, and the arithmetic on level codes that every method shares."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Codes = NDArray[np.intp]
Mask = NDArray[np.bool_]


def totals(codes: Codes, values: Floats, size: int) -> Floats:
    """The sum of `values` for each of `size` codes."""
    sums = np.zeros(size)
    np.add.at(sums, codes, values)  # bincount would first copy read-only arrays, and check every code.
    return sums


def ratio(numerator: Floats, denominator: Floats, otherwise: float = np.nan) -> Floats:
    """Elementwise quotient, with `otherwise` where the denominator is zero."""
    if denominator.all():
        return np.asarray(np.divide(numerator, denominator, dtype=float))
    result = np.full(np.broadcast_shapes(numerator.shape, denominator.shape), otherwise, dtype=float)
    np.divide(numerator, denominator, out=result, where=denominator != 0)
    return result


def combinations(codes: Sequence[Codes], sizes: Sequence[int], rows: int) -> tuple[Codes, Codes]:
    """Number the combinations of codes that occur, in sorted order.

    Returns the number of each row's combination, and one row that holds each combination.
    """
    key, span = np.zeros(rows, dtype=np.intp), 1
    for column, size in zip(codes, sizes, strict=True):
        if span * size >= 2**62:
            key = np.unique(key, return_inverse=True)[1]
            span = rows
        key *= size
        key += column
        span *= size
    if span > 8 * rows + 1000:
        _, example, number = np.unique(key, return_index=True, return_inverse=True)
        return number, example
    # A small grid is numbered without sorting.
    slot = np.full(span, -1, dtype=np.intp)
    slot[key] = np.arange(rows)
    occupied = np.flatnonzero(slot >= 0)
    example = slot[occupied]
    slot[occupied] = np.arange(len(occupied))
    return slot[key], example


def along(matrix: Any, array: Floats, axis: int) -> Floats:
    """A matrix, dense or sparse, applied to one axis of an array."""
    moved = array.swapaxes(0, axis)
    product: Floats = matrix @ moved.reshape(len(moved), -1)
    return product.reshape(-1, *moved.shape[1:]).swapaxes(0, axis)
