"""Symmetric positive definite systems, scaled to a unit diagonal so that units do not matter.

With a long factor the matrix is sparse. That factor's own block is diagonal, and is eliminated first.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from tariff_models.arrays import Floats, Mask

Matrix = Any  # Dense or sparse.


@dataclass(frozen=True)
class Cholesky:
    lower: Floats
    scale: Floats

    def solve(self, values: Floats) -> Floats:
        """For a vector, or for each column."""
        return np.asarray(self.scale * lapack.dpotrs(self.lower, (self.scale * values.T).T, lower=1)[0].T).T

    def inverse(self) -> Floats:
        # dpotri does the same, but wakes its threads even for the smallest matrix.
        half = np.tril(lapack.dtrtri(self.lower, lower=1)[0]) * self.scale
        return np.asarray(half.T @ half)

    def variances(self) -> Floats:
        """The diagonal of the inverse."""
        return self.inverse().diagonal()


@dataclass(frozen=True)
class Eliminated:
    """[[D, B], [B', C]] by `links` = D^-1 B and the factorised `rest`, C - B' D^-1 B. D is in the `long` rows."""

    long: Mask
    diagonal: Floats
    links: Floats
    rest: Cholesky

    def solve(self, values: Floats) -> Floats:
        result, own = np.empty(values.shape), values[self.long]
        result[~self.long] = others = self.rest.solve(values[~self.long] - self.links.T @ own)
        result[self.long] = (own.T / self.diagonal).T - self.links @ others
        return result

    def inverse(self) -> Floats:
        moves = self._moves()
        whole = moves @ self.rest.solve(moves.T)
        whole[self.long, self.long] += 1 / self.diagonal
        return whole

    def variances(self) -> Floats:
        moves = self._moves()
        own = np.einsum("ij,ji->i", moves, self.rest.solve(moves.T))
        own[self.long] += 1 / self.diagonal
        return np.asarray(own)

    def _moves(self) -> Floats:
        """How all the coefficients move with the others."""
        moves = np.empty((len(self.long), self.links.shape[1]))
        moves[self.long], moves[~self.long] = -self.links, np.eye(self.links.shape[1])
        return moves


def cholesky(matrix: Matrix, least_pivot: float = 1e-13, ridge: float = 0.0) -> Cholesky | Eliminated | None:
    """The factorisation, or None where the matrix is not clearly positive definite."""
    if not ((diagonal := matrix.diagonal()) > 0).all():
        return None
    if isinstance(matrix, np.ndarray):
        return _factorised(matrix, diagonal, least_pivot, ridge)
    long, own, links, left = _eliminated(matrix, ridge)
    rest = _factorised(left, diagonal[~long], least_pivot, ridge)
    return rest and Eliminated(long, own, links, rest)


def _eliminated(matrix: Matrix, ridge: float = 0.0) -> tuple[Mask, Floats, Floats, Floats]:
    """The fields of `Eliminated`, with the rest as a matrix."""
    entries = matrix.tocoo()
    long = _diagonal_block(entries)
    columns, short = np.zeros((len(long), np.count_nonzero(~long))), ~long[entries.col]
    columns[entries.row[short], (np.cumsum(~long) - 1)[entries.col[short]]] = entries.data[short]
    links = columns[long] / (own := matrix.diagonal()[long] * (1 + ridge))[:, None]
    return long, own, links, columns[~long] - columns[long].T @ links


def _factorised(matrix: Floats, diagonal: Floats, least_pivot: float, ridge: float) -> Cholesky | None:
    scale = diagonal**-0.5
    scaled = matrix * scale
    scaled *= scale[:, None]
    np.fill_diagonal(scaled, scaled.diagonal() + ridge)
    lower, problem = lapack.dpotrf(scaled.T, lower=1, overwrite_a=1, clean=0)
    return None if problem or not (lower.diagonal() ** 2 > least_pivot).all() else Cholesky(lower, scale)


def _diagonal_block(entries: Matrix) -> Mask:
    """The longest run of rows that have nothing to do with each other. The first row is never among them."""
    below, rows = entries.col < entries.row, np.arange(entries.shape[0])
    first = np.ones(len(rows), dtype=entries.col.dtype)
    np.maximum.at(first, entries.row[below], entries.col[below] + 1)
    first = np.maximum.accumulate(first)
    last = int(np.argmax(rows - first))
    return np.asarray((rows >= first[last]) & (rows <= last))


def joined(blocks: list[list[Matrix]]) -> Matrix:
    """Sparse if any block is. SciPy's `block_array` would take most of a fit's time."""
    if all(isinstance(block, np.ndarray) for row in blocks for block in row):
        return np.concatenate([np.concatenate(row, axis=1) for row in blocks])
    parts, top, left = [], 0, 0
    for row in blocks:
        left = 0
        for block in row:
            if isinstance(block, np.ndarray):
                down, across, values = *np.indices(block.shape).reshape(2, -1), block.ravel()
            else:
                down, across, values = (own := block.tocoo()).row, own.col, own.data
            parts.append((values, down + top, across + left))
            left += block.shape[1]
        top += row[0].shape[0]
    values, down, across = map(np.concatenate, zip(*parts, strict=True))
    return sparse.coo_array((values, (down, across)), (top, left))


def dense(matrix: Matrix) -> Floats:
    return np.asarray(matrix if isinstance(matrix, np.ndarray) else matrix.toarray())


def inverse(matrix: Matrix) -> Floats:
    """The inverse; all NaN where there is none."""
    factorised = cholesky(matrix)
    return np.full(matrix.shape, np.nan) if factorised is None else factorised.inverse()


def sandwich(bread: Matrix, filling: Matrix) -> Floats:
    """bread^-1 filling bread^-1"""
    if (factorised := cholesky(bread)) is None:
        return np.full(bread.shape, np.nan)
    return factorised.solve(filling @ factorised.inverse())


def dependent_columns(gram: Matrix, least_pivot: float = 1e-10) -> Mask:
    """The columns that take part in a linear dependence, from their Gram matrix."""
    if cholesky(gram, least_pivot) is not None:
        return np.zeros(gram.shape[0], dtype=bool)
    size = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))
    links: Floats
    if isinstance(gram, np.ndarray) or not gram.diagonal().all():
        long, links, rest = np.zeros(len(size), dtype=bool), np.empty((0, len(size))), dense(gram)
    else:
        long, _, links, rest = _eliminated(gram)
    values, vectors = np.linalg.eigh(rest / np.outer(size[~long], size[~long]))
    moves = np.empty((len(size), np.count_nonzero(values <= least_pivot)))
    moves[~long] = vectors[:, values <= least_pivot] / size[~long, None]
    moves[long] = -links @ moves[~long]
    return np.asarray((np.abs(moves) * size[:, None] > 1e-5).any(axis=1))
