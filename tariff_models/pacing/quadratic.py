"""Solve a sparse quadratic programme by Mehrotra's interior-point method. SciPy has no sparse solver for one."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import LinAlgError, cho_factor, cho_solve
from scipy.sparse.linalg import splu

from tariff_models.arrays import Floats

MOST_ITERATIONS = 80
# Below this gap the equations lose more digits than a further step gains.
GAP, RESIDUAL = 1e-11, 1e-10
SHARE_OF_THE_WAY_TO_A_BOUND = 0.995
MOST_DENSE_UNKNOWNS = 1200


class Programme(NamedTuple):
    """Minimise x @ curvature @ x / 2 + slope @ x, where rows @ x <= bounds and equation @ x == value."""

    curvature: sparse.csr_array
    slope: Floats
    rows: sparse.csr_array
    bounds: Floats
    equation: Floats
    value: float


class Solution(NamedTuple):
    x: Floats
    price: float  # The multiplier of the equation.


class _Point(NamedTuple):
    x: Floats
    price: float
    room: Floats  # How far each row is below its bound.
    force: Floats  # The multiplier of each row.


def solve(programme: Programme) -> Solution:
    """The last point that was reached. The caller judges it by what it is used for."""
    count, columns = len(programme.bounds), programme.rows.T.tocsr()
    point = _Point(np.zeros(len(programme.slope)), 0.0, np.maximum(programme.bounds, 0.1), np.full(count, 1 / count))
    # A row that bounds one unknown starts with the force that holds that unknown's slope.
    is_bound = np.diff(programme.rows.indptr) == 1
    point.force[is_bound] += (-programme.rows[is_bound] @ programme.slope).clip(0)
    for _ in range(MOST_ITERATIONS):
        excess = programme.rows @ point.x + point.room - programme.bounds
        if point.room @ point.force < GAP * (1 + point.force.sum()) and np.abs(excess).max() < RESIDUAL:
            break
        try:
            point = _next_point(programme, columns, point, excess)
        except (RuntimeError, FloatingPointError, LinAlgError):  # The equations have become singular.
            break
    return Solution(point.x, point.price)


@np.errstate(divide="raise", over="raise", invalid="raise")
def _next_point(programme: Programme, columns: sparse.csr_array, point: _Point, excess: Floats) -> _Point:
    """Predict a step to the solution, and correct it so that it stays clear of the bounds."""
    curvature, slope, rows, _, equation, value = programme
    x, price, room, force = point
    gradient = curvature @ x + slope + columns @ force + price * equation
    weighted = sparse.csr_array(
        (columns.data * (force / room)[columns.indices], columns.indices, columns.indptr), columns.shape
    )
    solved = _factorised(curvature, weighted @ rows)
    along_equation = solved(equation)

    def direction(products: Floats) -> _Point:
        """Newton's step, which takes `products` off room * force."""
        free = solved(-gradient - columns @ ((force * excess - products) / room))
        price_step = float((equation @ (x + free) - value) / (equation @ along_equation))
        x_step = free - price_step * along_equation
        room_step = -excess - rows @ x_step
        return _Point(x_step, price_step, room_step, -(products + force * room_step) / room)

    def longest(step: _Point) -> float:
        return 1 / max((-step.room / room).max(), (-step.force / force).max(), 1e-12)

    predicted = direction(room * force)
    length = min(longest(predicted), 1)
    gap, predicted_gap = room @ force, (room + length * predicted.room) @ (force + length * predicted.force)
    step = direction(room * force + predicted.room * predicted.force - (predicted_gap / gap) ** 3 * gap / len(room))
    length = min(SHARE_OF_THE_WAY_TO_A_BOUND * longest(step), 1)
    return _Point(
        x + length * step.x, price + length * step.price, room + length * step.room, force + length * step.force
    )


def _factorised(first: sparse.csr_array, second: sparse.csr_array) -> Callable[[Floats], Floats]:
    """A solver of equations in the sum of two matrices, which is symmetric and positive definite."""
    if first.shape[0] <= MOST_DENSE_UNKNOWNS:
        factor = cho_factor(first.toarray() + second.toarray(), overwrite_a=True, check_finite=False)
        return lambda vector: cho_solve(factor, vector, check_finite=False)
    # The levels of a long factor meet few others, and go first. SuperLU's own search for an order takes far longer.
    matrix = (first + second).tocsr()
    order = np.argsort(np.diff(matrix.indptr), kind="stable")
    factors = splu(matrix[order][:, order].tocsc(), "NATURAL", diag_pivot_thresh=0, options={"SymmetricMode": True})
    return lambda vector: factors.solve(vector[order])[np.argsort(order)]
