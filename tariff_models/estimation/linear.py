"""Symmetric positive definite systems, scaled to a unit diagonal so that units do not matter.

With a long factor the matrix is sparse. That factor's own block is diagonal, and is eliminated first.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from tariff_models.arrays import Floats, Mask

Matrix = Any  # Dense or sparse.


class Covariance(NamedTuple):
    """A covariance matrix that may be too large to form: its diagonal, and its product with a vector."""

    variances: Floats
    times: Callable[[Floats], Floats]

    @classmethod
    def of(cls, matrix: Floats) -> "Covariance":
        return cls(matrix.diagonal(), lambda vector: matrix @ vector)

    @classmethod
    def unknown(cls, width: int) -> "Covariance":
        return cls(np.full(width, np.nan), lambda vector: vector * np.nan)

    def scaled(self, by: float) -> "Covariance":
        return Covariance(self.variances * by, lambda vector: self.times(vector) * by)


@dataclass(frozen=True)
class Cholesky:
    """A matrix A by the Cholesky factor `lower` of diag(scale) A diag(scale)."""

    lower: Floats
    scale: Floats

    def solve(self, values: Floats) -> Floats:
        """Return A^-1 values, for a vector or for each column of a matrix."""
        scaled, _ = lapack.dpotrs(self.lower, (self.scale * values.T).T, lower=1)
        return np.asarray(self.scale * scaled.T).T

    def inverse(self) -> Floats:
        # dpotri does the same, but wakes its threads even for the smallest matrix.
        root = np.tril(lapack.dtrtri(self.lower, lower=1)[0]) * self.scale
        return np.asarray(root.T @ root)

    def variances(self) -> Floats:
        """Return the diagonal of the inverse."""
        return self.inverse().diagonal()


@dataclass(frozen=True)
class Eliminated:
    """A matrix [[D, B], [B', C]] with diagonal D, by `links` = D^-1 B and the factorised `rest`, C - B' D^-1 B.

    `long` marks the rows of D, which may lie anywhere.
    """

    long: Mask
    diagonal: Floats
    links: Floats
    rest: Cholesky

    def solve(self, values: Floats) -> Floats:
        long_values = values[self.long]
        solution = np.empty(values.shape)
        solution[~self.long] = rest_solution = self.rest.solve(values[~self.long] - self.links.T @ long_values)
        solution[self.long] = (long_values.T / self.diagonal).T - self.links @ rest_solution
        return solution

    def inverse(self) -> Floats:
        response = self._response_to_rest()
        matrix = response @ self.rest.solve(response.T)
        matrix[self.long, self.long] += 1 / self.diagonal
        return matrix

    def variances(self) -> Floats:
        """Return the diagonal of the inverse."""
        response = self._response_to_rest()
        variances = np.einsum("ij,ji->i", response, self.rest.solve(response.T))
        variances[self.long] += 1 / self.diagonal
        return np.asarray(variances)

    def _response_to_rest(self) -> Floats:
        """Return how every coefficient moves with each of those outside the long block."""
        response = np.empty((len(self.long), self.links.shape[1]))
        response[self.long] = -self.links
        response[~self.long] = np.eye(self.links.shape[1])
        return response


class _Partition(NamedTuple):
    """The fields of `Eliminated`, with the rest not yet factorised."""

    long: Mask
    diagonal: Floats
    links: Floats
    rest: Floats


def cholesky(matrix: Matrix, least_pivot: float = 1e-13, ridge: float = 0.0) -> Cholesky | Eliminated | None:
    """Factorise a matrix, with its diagonal raised by the share `ridge`. None if not clearly positive definite."""
    diagonal = matrix.diagonal()
    if not (diagonal > 0).all():
        return None
    if isinstance(matrix, np.ndarray):
        return _dense_cholesky(matrix, diagonal, least_pivot, ridge)
    partition = _eliminate_long_block(matrix, ridge)
    rest = _dense_cholesky(partition.rest, diagonal[~partition.long], least_pivot, ridge)
    return None if rest is None else Eliminated(partition.long, partition.diagonal, partition.links, rest)


def _eliminate_long_block(matrix: Matrix, ridge: float = 0.0) -> _Partition:
    entries = matrix.tocoo()
    long = _longest_diagonal_block(entries)
    # The other columns are few, and are made dense.
    rest_columns = np.zeros((len(long), np.count_nonzero(~long)))
    place_in_rest = np.cumsum(~long) - 1
    in_rest = ~long[entries.col]
    rest_columns[entries.row[in_rest], place_in_rest[entries.col[in_rest]]] = entries.data[in_rest]
    diagonal = matrix.diagonal()[long] * (1 + ridge)
    links = rest_columns[long] / diagonal[:, None]
    return _Partition(long, diagonal, links, rest=rest_columns[~long] - rest_columns[long].T @ links)


def _dense_cholesky(matrix: Floats, diagonal: Floats, least_pivot: float, ridge: float) -> Cholesky | None:
    scale = diagonal**-0.5
    scaled = matrix * scale
    scaled *= scale[:, None]
    np.fill_diagonal(scaled, scaled.diagonal() + ridge)
    lower, failed = lapack.dpotrf(scaled.T, lower=1, overwrite_a=1, clean=0)
    return None if failed or not (lower.diagonal() ** 2 > least_pivot).all() else Cholesky(lower, scale)


def _longest_diagonal_block(entries: Matrix) -> Mask:
    """Mark the longest run of rows that have no entries with each other. The first row is never among them."""
    rows = np.arange(entries.shape[0])
    below_diagonal = entries.col < entries.row
    # For each row, the earliest start of such a run that ends there.
    start = np.ones(len(rows), dtype=entries.col.dtype)
    np.maximum.at(start, entries.row[below_diagonal], entries.col[below_diagonal] + 1)
    start = np.maximum.accumulate(start)
    end = int(np.argmax(rows - start))
    return np.asarray((rows >= start[end]) & (rows <= end))


def joined(blocks: list[list[Matrix]]) -> Matrix:
    """Join rows of blocks to one matrix, sparse if any block is. SciPy's `block_array` would take most of a fit."""
    if all(isinstance(block, np.ndarray) for block_row in blocks for block in block_row):
        return np.concatenate([np.concatenate(block_row, axis=1) for block_row in blocks])
    values, rows, columns = [], [], []
    top = left = 0
    for block_row in blocks:
        left = 0
        for block in block_row:
            if isinstance(block, np.ndarray):
                row, column = np.indices(block.shape).reshape(2, -1)
                values.append(block.ravel())
            else:
                entries = block.tocoo()
                row, column = entries.row, entries.col
                values.append(entries.data)
            rows.append(row + top)
            columns.append(column + left)
            left += block.shape[1]
        top += block_row[0].shape[0]
    return sparse.coo_array((np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))), (top, left))


def dense(matrix: Matrix) -> Floats:
    return np.asarray(matrix if isinstance(matrix, np.ndarray) else matrix.toarray())


def inverse(matrix: Matrix) -> Floats:
    """Return the inverse; all NaN where there is none."""
    factorised = cholesky(matrix)
    return np.full(matrix.shape, np.nan) if factorised is None else factorised.inverse()


def sandwich(bread: Matrix, filling: Matrix) -> Floats:
    """Return bread^-1 filling bread^-1; all NaN where the bread has no inverse."""
    if (factorised := cholesky(bread)) is None:
        return np.full(bread.shape, np.nan)
    return factorised.solve(filling @ factorised.inverse())


def dependent_columns(gram: Matrix, least_pivot: float = 1e-10) -> Mask:
    """Mark the columns of X that take part in a linear dependence, from their Gram matrix X'X."""
    width = gram.shape[0]
    if cholesky(gram, least_pivot) is not None:
        return np.zeros(width, dtype=bool)
    norms = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))
    if isinstance(gram, np.ndarray) or not gram.diagonal().all():
        no_rows = np.zeros(width, dtype=bool)
        partition = _Partition(long=no_rows, diagonal=np.empty(0), links=np.empty((0, width)), rest=dense(gram))
    else:
        partition = _eliminate_long_block(gram)
    in_rest = ~partition.long
    eigenvalues, vectors = np.linalg.eigh(partition.rest / np.outer(norms[in_rest], norms[in_rest]))
    vanishing = eigenvalues <= least_pivot
    null_vectors = np.empty((width, np.count_nonzero(vanishing)))
    null_vectors[in_rest] = vectors[:, vanishing] / norms[in_rest, None]
    null_vectors[partition.long] = -partition.links @ null_vectors[in_rest]
    return np.asarray((np.abs(null_vectors) * norms[:, None] > 1e-5).any(axis=1))
