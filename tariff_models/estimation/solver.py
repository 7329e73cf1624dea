"""Newton's method for a sum over cells, with scoring to fall back on and a line search that keeps rates positive."""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from tariff_models.arrays import Floats
from tariff_models.estimation.linear import Matrix, cholesky, joined
from tariff_models.estimation.structure import Mean, Structure

Status = Literal["converged", "boundary", "failed"]

MOST_ITERATIONS = 200
# Judged on the step, not the gradient: where a rate heads for zero the gradient vanishes, but each step still
# changes the rate by a large share. The step is taken too, so the error left is about its square.
LAST_STEP = 1e-6
LONGEST_STEP = 5.0
VANISHING = 1e-10
NO_EXTRA: Floats = np.empty(0)


@dataclass(frozen=True)
class Derivatives:
    """Of each cell's objective, in ln f and in the extra parameters (one row each)."""

    score: Floats
    curvature: Floats
    extra_score: Floats = field(default_factory=lambda: np.empty((0, 0)))
    mixed: Floats = field(default_factory=lambda: np.empty((0, 0)))
    extra_curvature: Floats = field(default_factory=lambda: np.empty((0, 0)))  # Summed over the cells.


class Objective:
    """What is maximised. `extra` holds parameters beside the mean, such as the log of the dispersion."""

    def terms(self, y: Floats, w: Floats, f: Floats, extra: Floats) -> Floats:
        """The objective of each cell."""
        raise NotImplementedError

    def derivatives(self, y: Floats, w: Floats, f: Floats, extra: Floats) -> Derivatives:
        raise NotImplementedError

    def scoring_weight(self, w: Floats, f: Floats, extra: Floats) -> Floats:
        """f^2 / Var(y): the expected information about ln f."""
        raise NotImplementedError

    def boundary(self, w: Floats, f: Floats, extra: Floats) -> str | None:
        """What to tell the user if the extra parameters have reached the edge of their range."""
        return None


@dataclass(frozen=True)
class Solution:
    mean: Mean
    extra: Floats
    status: Status
    iterations: int
    reason: str = ""


class _Point(NamedTuple):
    mean: Mean
    extra: Floats
    value: float
    rounding: float
    distance: float = np.inf  # From the point before.


@np.errstate(all="ignore")  # A trial step may overflow; the line search then shortens it.
def maximise(
    structure: Structure, objective: Objective, start: Mean | None = None, extra: Floats = NO_EXTRA
) -> Solution:
    """A fit is `converged` only where the Hessian is negative definite and Newton's step has become tiny."""
    y, w = structure.cells.observed, structure.cells.weight
    point = _evaluate(structure, objective, start or structure.start(), extra)
    average = np.abs(y) @ w / (w @ structure.cells.scale) * structure.cells.scale

    def stop(status: Status, reason: str = "") -> Solution:
        return Solution(point.mean, point.extra, status, iteration, reason)

    for iteration in range(1, MOST_ITERATIONS + 1):  # noqa: B007
        slopes = objective.derivatives(y, w, point.mean.rate, point.extra)
        gradient = np.concatenate([structure.gradient(point.mean, slopes.score), slopes.extra_score.sum(axis=1)])
        better = None
        if newton := cholesky(observed_information(structure, point.mean, slopes)):
            step = newton.solve(gradient)
            full = _moved(structure, objective, point, step)
            if full.distance < LAST_STEP:
                point = full
                structure.refuse_aliased_at(point.mean)
                # Estimating equations can have a root so near the edge that it is no tariff.
                reason = _edge(structure, point.mean, point.mean.rate.mean(), 100 * VANISHING)
                return stop("boundary", reason) if reason else stop("converged")
            # Towards the edge of the base, scoring steers better than a shortened Newton step.
            if full.mean.base.min() > 0:
                better = _line_search(structure, objective, point, step, full)
        if better is None and (scoring := cholesky(_scoring(structure, objective, point, slopes), 0, 1e-12)):
            step = scoring.solve(gradient)
            better = _line_search(structure, objective, point, step, _moved(structure, objective, point, step))
        stuck = better is None or better.distance < 1e-10
        point = better or point
        if reason := _edge(structure, point.mean, average) or objective.boundary(w, point.mean.rate, point.extra):
            return stop("boundary", reason)
        if stuck:
            break
    if reason := _edge(structure, point.mean, average, VANISHING**0.5):
        return stop("boundary", reason)
    structure.refuse_aliased_at(point.mean)
    return stop("failed", f"No maximum was found in {iteration} steps. Group thin levels, or try another family.")


def observed_information(structure: Structure, mean: Mean, slopes: Derivatives) -> Matrix:
    """Minus the Hessian, in the coefficients and then the extra parameters."""
    inner = structure.information(mean, -slopes.curvature, slopes.score)
    return bordered(structure, mean, inner, -slopes.mixed, -slopes.extra_curvature)


def bordered(structure: Structure, mean: Mean, inner: Matrix, mixed: Floats, corner: Floats) -> Matrix:
    """A matrix in the coefficients, with rows and columns added for the extra parameters."""
    if not len(corner):
        return inner
    border = np.array([structure.gradient(mean, row) for row in mixed])
    return joined([[inner, border.T], [border, corner]])


def _scoring(structure: Structure, objective: Objective, point: _Point, slopes: Derivatives) -> Matrix:
    """Expected information for the mean, and the outer product (BHHH) for the extra parameters."""
    weight = objective.scoring_weight(structure.cells.weight, point.mean.rate, point.extra)
    inner = structure.information(point.mean, weight)
    corner = slopes.extra_score @ slopes.extra_score.T
    return bordered(structure, point.mean, inner, np.zeros_like(slopes.mixed), corner)


def _evaluate(structure: Structure, objective: Objective, mean: Mean, extra: Floats) -> _Point:
    if not mean.rate.min() > 0:
        return _Point(mean, extra, -np.inf, 0.0)
    terms = objective.terms(structure.cells.observed, structure.cells.weight, mean.rate, extra)
    return _Point(mean, extra, float(terms.sum()), 1e-13 * float(np.abs(terms).sum()))


def _moved(structure: Structure, objective: Objective, point: _Point, step: Floats) -> _Point:
    mean = structure.at(point.mean.coefficients + step[: structure.width])
    moved = _evaluate(structure, objective, mean, point.extra + step[structure.width :])
    return moved._replace(distance=_distance(point, moved))


def _distance(old: _Point, new: _Point) -> float:
    """The largest change in the log of a rate or a base, or in an extra parameter."""
    if not np.isfinite(new.value):
        return np.inf
    rates, bases = new.mean.rate / old.mean.rate, new.mean.base / old.mean.base
    changes = np.log([rates.min(), rates.max(), bases.min(), bases.max()])
    return float(np.abs(np.concatenate([changes, new.extra - old.extra])).max())


def _line_search(
    structure: Structure, objective: Objective, point: _Point, step: Floats, trial: _Point
) -> _Point | None:
    for _ in range(60):
        if trial.value >= point.value - point.rounding and trial.distance <= LONGEST_STEP:
            return trial
        step = step / 2
        trial = _moved(structure, objective, point, step)
    return None


def _edge(structure: Structure, mean: Mean, average: Floats | float, vanishing: float = VANISHING) -> str | None:
    cells = structure.cells
    if structure.x.width and (low := mean.base < vanishing * mean.base.mean()).any():
        return (
            f"The best fit has a base of zero at {cells.describe(low)}. "
            "Group thin levels, or move terms from the base to the multipliers."
        )
    relative = mean.rate / average
    if relative.min() < vanishing or relative.max() > 1 / vanishing:
        extreme = (relative < vanishing) | (relative > 1 / vanishing)
        return (
            f"The best fit has a rate of zero or without limit at {cells.describe(extreme)}: too few cells "
            "have claims. Group thin levels, or remove a factor."
        )
    return None
