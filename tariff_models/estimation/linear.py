"""Symmetric positive definite systems, scaled to a unit diagonal so that units do not matter."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from tariff_models.arrays import Floats, Mask


@dataclass(frozen=True)
class Cholesky:
    lower: Floats
    scale: Floats

    def solve(self, vector: Floats) -> Floats:
        return np.asarray(self.scale * lapack.dpotrs(self.lower, self.scale * vector, lower=1)[0])

    def inverse(self) -> Floats:
        # dpotri does the same, but wakes its threads even for the smallest matrix.
        half = np.tril(lapack.dtrtri(self.lower, lower=1)[0]) * self.scale
        return np.asarray(half.T @ half)


def cholesky(matrix: Floats, least_pivot: float = 1e-13, ridge: float = 0.0) -> Cholesky | None:
    """The factorisation, or None where the matrix is not clearly positive definite."""
    if not (matrix.diagonal() > 0).all():
        return None
    scale = matrix.diagonal() ** -0.5
    scaled = matrix * scale
    scaled *= scale[:, None]
    np.fill_diagonal(scaled, 1 + ridge)
    lower, problem = lapack.dpotrf(scaled.T, lower=1, overwrite_a=1, clean=0)
    return None if problem or not (lower.diagonal() ** 2 > least_pivot).all() else Cholesky(lower, scale)


def inverse(matrix: Floats) -> Floats:
    """The inverse; all NaN where there is none."""
    factorised = cholesky(matrix)
    return np.full_like(matrix, np.nan) if factorised is None else factorised.inverse()


def dependent_columns(gram: Floats, least_pivot: float = 1e-10) -> Mask:
    """The columns that take part in a linear dependence, from their Gram matrix."""
    if cholesky(gram, least_pivot) is not None:
        return np.zeros(len(gram), dtype=bool)
    scale = np.where(gram.diagonal() > 0, gram.diagonal(), 1.0) ** -0.5
    values, vectors = np.linalg.eigh(gram * scale * scale[:, None])
    return np.asarray((np.abs(vectors[:, values <= least_pivot]) > 1e-5).any(axis=1))
