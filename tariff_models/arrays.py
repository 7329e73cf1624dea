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
    # Each row gets one integer key, whose digits are its codes. `key_count` is how many keys are possible.
    key = np.zeros(rows, dtype=np.intp)
    key_count = 1
    for column, size in zip(codes, sizes, strict=True):
        if key_count * size >= 2**62:  # Renumber the keys that occur, before they overflow.
            key = np.unique(key, return_inverse=True)[1]
            key_count = rows
        key *= size
        key += column
        key_count *= size
    if key_count > 8 * rows + 1000:
        _, example_row, number = np.unique(key, return_index=True, return_inverse=True)
        return number, example_row
    # The possible keys are few enough to index a table, which is quicker than sorting.
    by_key = np.full(key_count, -1, dtype=np.intp)
    by_key[key] = np.arange(rows)
    occupied = np.flatnonzero(by_key >= 0)
    example_row = by_key[occupied]
    by_key[occupied] = np.arange(len(occupied))  # The table now holds each key's number, in place of a row.
    return by_key[key], example_row


def equal_weight_bands(weight: Floats, count: int) -> Codes:
    """Cut sorted items into `count` bands of about equal weight. Returns the band that holds each item's middle."""
    middle: Floats = (weight.cumsum() - weight / 2) / weight.sum()
    return (middle * count).astype(np.intp)


def along(matrix: Any, array: Floats, axis: int) -> Floats:
    """A matrix, dense or sparse, applied to one axis of an array."""
    moved = array.swapaxes(0, axis)
    product: Floats = matrix @ moved.reshape(len(moved), -1)
    return product.reshape(-1, *moved.shape[1:]).swapaxes(0, axis)
