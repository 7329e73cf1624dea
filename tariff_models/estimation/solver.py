"""Newton's method for a sum over cells, with scoring to fall back on and a line search that keeps rates positive."""

import math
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
LONGEST_STEP = 5.0  # In the log of a rate.
VANISHING = 1e-10  # A rate or base below this share of the average counts as zero.
NEARLY_VANISHING = 1e-5  # This share counts as zero too, where nothing will turn the fit back.
NO_EXTRA: Floats = np.empty(0)


@dataclass(frozen=True)
class Derivatives:
    """The derivatives of each cell's objective.

    `score` and `curvature` are the first and second in ln f. `extra_score` and `mixed` have a row for each extra
    parameter: the first derivative in it, and the second in it and ln f.
    """

    score: Floats
    curvature: Floats
    extra_score: Floats = field(default_factory=lambda: np.empty((0, 0)))
    mixed: Floats = field(default_factory=lambda: np.empty((0, 0)))
    extra_curvature: Floats = field(default_factory=lambda: np.empty((0, 0)))  # Summed over the cells.


class Objective:
    """What is maximised. `extra` holds parameters beside the mean, such as the log of the dispersion."""

    def terms(self, y: Floats, w: Floats, f: Floats, extra: Floats) -> Floats:
        """Return the objective of each cell."""
        raise NotImplementedError

    def derivatives(self, y: Floats, w: Floats, f: Floats, extra: Floats) -> Derivatives:
        raise NotImplementedError

    def scoring_weight(self, w: Floats, f: Floats, extra: Floats) -> Floats:
        """Return f^2 / Var(y): the expected information about ln f."""
        raise NotImplementedError

    def boundary(self, w: Floats, f: Floats, extra: Floats) -> str | None:
        """Return what to tell the user if the extra parameters have reached the edge of their range."""
        return None


@dataclass(frozen=True)
class Solution:
    """Where the solver stopped. `reason` tells the user why, unless it converged."""

    mean: Mean
    extra: Floats
    status: Status
    iterations: int
    reason: str = ""


class _Point(NamedTuple):
    mean: Mean
    extra: Floats
    value: float  # Of the objective.
    rounding_error: float
    distance: float = np.inf  # From the point before.


@np.errstate(all="ignore")  # A trial step may overflow; the line search then shortens it.
def maximise(
    structure: Structure, objective: Objective, start: Mean | None = None, extra: Floats = NO_EXTRA
) -> Solution:
    """Find the coefficients, and the extra parameters, at which an objective is highest.

    `start` and `extra` are starting values. A fit is `converged` only where the Hessian is negative definite and
    Newton's step has become tiny; it is at a `boundary` where a rate, a base or an extra parameter leaves its range.
    """
    y, w = structure.cells.observed, structure.cells.weight
    point = _evaluate(structure, objective, start or structure.start(), extra)
    flat_rates = np.abs(y) @ w / (w @ structure.cells.scale) * structure.cells.scale

    def stop(status: Status, reason: str = "") -> Solution:
        return Solution(point.mean, point.extra, status, iteration, reason)

    for iteration in range(1, MOST_ITERATIONS + 1):  # noqa: B007
        derivatives = objective.derivatives(y, w, point.mean.rate, point.extra)
        gradient = np.concatenate(
            [structure.gradient(point.mean, derivatives.score), derivatives.extra_score.sum(axis=1)]
        )
        better = None
        if newton := cholesky(observed_information(structure, point.mean, derivatives)):
            step = newton.solve(gradient)
            after_full_step = _moved(structure, objective, point, step)
            if after_full_step.distance < LAST_STEP:
                point = after_full_step
                structure.refuse_aliased_at(point.mean)
                # Estimating equations can have a root so near the edge that it is no tariff.
                reason = _boundary_reason(structure, point.mean, point.mean.rate.mean(), vanishing=100 * VANISHING)
                return stop("boundary", reason) if reason else stop("converged")
            # Towards the edge of the base, scoring steers better than a shortened Newton step.
            if after_full_step.mean.base.min() > 0:
                better = _line_search(structure, objective, point, step, trial=after_full_step)
        if better is None:
            better = _scoring_step(structure, objective, point, derivatives, gradient)
        stuck = better is None or better.distance < 1e-10
        stuck = stuck or (better is not None and _is_sliding_to_zero(y, point.mean.base, better.mean.base))
        point = better or point
        reason = _boundary_reason(structure, point.mean, flat_rates)
        reason = reason or objective.boundary(w, point.mean.rate, point.extra)
        if reason:
            return stop("boundary", reason)
        if stuck:
            break
    if reason := _boundary_reason(structure, point.mean, flat_rates, vanishing=NEARLY_VANISHING):
        return stop("boundary", reason)
    structure.refuse_aliased_at(point.mean)
    return stop("failed", f"No maximum was found in {iteration} steps. Group thin levels, or try another family.")


def observed_information(structure: Structure, mean: Mean, derivatives: Derivatives) -> Matrix:
    """Return minus the Hessian, in the coefficients and then the extra parameters."""
    inner = structure.information(mean, -derivatives.curvature, derivatives.score)
    return bordered(structure, mean, inner, -derivatives.mixed, -derivatives.extra_curvature)


def bordered(structure: Structure, mean: Mean, inner: Matrix, mixed: Floats, corner: Floats) -> Matrix:
    """Add rows and columns for the extra parameters to `inner`, a matrix in the coefficients."""
    if not len(corner):
        return inner
    border = np.array([structure.gradient(mean, row) for row in mixed])
    return joined([[inner, border.T], [border, corner]])


def _scoring_step(
    structure: Structure, objective: Objective, point: _Point, derivatives: Derivatives, gradient: Floats
) -> _Point | None:
    """Step by the expected information for the mean, and by the outer product (BHHH) for the extra parameters."""
    weight = objective.scoring_weight(structure.cells.weight, point.mean.rate, point.extra)
    information = bordered(
        structure,
        point.mean,
        inner=structure.information(point.mean, weight),
        mixed=np.zeros_like(derivatives.mixed),
        corner=derivatives.extra_score @ derivatives.extra_score.T,
    )
    factorised = cholesky(information, least_pivot=0, ridge=1e-12)
    if factorised is None:
        return None
    step = factorised.solve(gradient)
    return _line_search(structure, objective, point, step, trial=_moved(structure, objective, point, step))


def _evaluate(structure: Structure, objective: Objective, mean: Mean, extra: Floats) -> _Point:
    if not mean.rate.min() > 0:
        return _Point(mean, extra, value=-np.inf, rounding_error=0.0)
    terms = objective.terms(structure.cells.observed, structure.cells.weight, mean.rate, extra)
    return _Point(mean, extra, value=float(terms.sum()), rounding_error=1e-13 * float(np.abs(terms).sum()))


def _moved(structure: Structure, objective: Objective, point: _Point, step: Floats) -> _Point:
    mean = structure.at(point.mean.coefficients + step[: structure.width])
    moved = _evaluate(structure, objective, mean, point.extra + step[structure.width :])
    return moved._replace(distance=_distance(point, moved))


def _distance(old: _Point, new: _Point) -> float:
    """Return the largest change in the log of a rate or a base, or in an extra parameter."""
    if not np.isfinite(new.value):
        return np.inf
    rates, bases = new.mean.rate / old.mean.rate, new.mean.base / old.mean.base
    changes = np.log([rates.min(), rates.max(), bases.min(), bases.max()])
    return float(np.abs(np.concatenate([changes, new.extra - old.extra])).max())


def _line_search(
    structure: Structure, objective: Objective, point: _Point, step: Floats, trial: _Point
) -> _Point | None:
    """Halve a step, which leads to `trial`, until it is short enough and no worse. None if it never is."""
    for _ in range(60):
        if trial.value >= point.value - point.rounding_error and trial.distance <= LONGEST_STEP:
            return trial
        # The base is linear in the step, so the halvings that would leave it negative need not be tried.
        fall = 1 - (trial.mean.base / point.mean.base).min()
        step = np.ldexp(step, -max(math.frexp(fall)[1], 1))
        trial = _moved(structure, objective, point, step)
    return None


def _is_sliding_to_zero(y: Floats, old_base: Floats, base: Floats) -> bool:
    """Return whether the lowest base is nearly zero, still falls fast, and has no claims to hold it up."""
    lowest = base.min()
    if lowest >= NEARLY_VANISHING * base.mean():
        return False
    return bool(lowest < 0.9 * old_base[base.argmin()] and not y[base < NEARLY_VANISHING * base.mean()].any())


def _boundary_reason(
    structure: Structure, mean: Mean, typical_rate: Floats | float, vanishing: float = VANISHING
) -> str | None:
    """Return what to tell the user if a base has gone to zero, or a rate to zero or infinity."""
    cells = structure.cells
    no_base = mean.base < vanishing * mean.base.mean()
    if structure.x.width and no_base.any():
        return (
            f"The best fit has a base of zero at {cells.describe(no_base)}. "
            "Group thin levels, or move terms from the base to the multipliers."
        )
    relative = mean.rate / typical_rate
    if relative.min() < vanishing or relative.max() > 1 / vanishing:
        extreme = (relative < vanishing) | (relative > 1 / vanishing)
        return (
            f"The best fit has a rate of zero or without limit at {cells.describe(extreme)}: too few cells "
            "have claims. Group thin levels, or remove a factor."
        )
    return None
