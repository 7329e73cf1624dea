"""What is believed of a table before the data is seen. A shape E makes the table E b, with b ~ N(0, v I)."""

from typing import NamedTuple

import numpy as np

from tariff_models.arrays import Floats, Mask
from tariff_models.factors import MISSING, Factor

MOST_WALK_STEPS = 128
CURVE_COMPONENTS = 12
MOST_KNOTS = 160
# The distances over which places are alike, as shares of the portfolio's own extent.
REACHES = {"region": 1.0, "neighbourhood": 0.15}


class Components(NamedTuple):
    """A shape as uncorrelated columns, the largest first."""

    columns: Floats
    variances: Floats


def smooth_shapes(factor: Factor, weight: Floats) -> dict[str, Floats]:
    """Return, by name, the shapes that a factor has beside its independent levels."""
    shapes = {}
    placed = np.array(factor.levels) != MISSING
    if factor.ordered and np.count_nonzero(placed) > 2 and weight[placed].any():
        position = positions_of(weight[placed])
        for name, shape in (("walk", walk(position)), ("curve", curve(position))):
            shapes[name] = _for_all_levels(placed, standardised(shape, weight[placed]))
        if not placed.all():
            shapes["missing"] = (~placed)[:, None].astype(float)
    if factor.location:
        points = np.array([factor.location.get(level, (np.nan, np.nan)) for level in factor.levels])
        placed = np.isfinite(points).all(axis=1)
        if weight[placed].any():
            for name, shape in _maps(points[placed], weight[placed]).items():
                shapes[name] = _for_all_levels(placed, shape)
    return shapes


def positions_of(weight: Floats) -> Floats:
    """Place ordered levels between 0 and 1, at the mean of their rank and their cumulative weight.

    A curve may then bend where there are many values, or much data.
    """
    return np.asarray((np.linspace(0, 1, len(weight)) + (weight.cumsum() - weight / 2) / weight.sum()) / 2)


def walk(position: Floats) -> Floats:
    """Return a random walk's shape: an independent step between neighbours, whose variance is their distance."""
    knots = np.unique(position)
    knots = knots[np.unique(np.linspace(0, len(knots) - 1, MOST_WALK_STEPS + 1).round().astype(int))]
    width = np.diff(knots)
    return np.asarray(np.clip((position[:, None] - knots[:-1]) / width, 0, 1) * np.sqrt(width))


def curve(position: Floats) -> Floats:
    """Return a smooth curve's shape: a slope, and the integral of a random walk by its longest waves."""
    waves = np.pi * np.arange(1, CURVE_COMPONENTS)
    return np.column_stack([position / 2, np.sqrt(2) * np.sin(position[:, None] * waves) / waves**2 * np.pi])


def standardised(shape: Floats, weight: Floats) -> Floats:
    """Centre a shape on the weights, and scale it to a weighted variance of 1."""
    share = weight / weight.sum()
    centred = shape - share @ shape
    variance = (share @ centred**2).sum()
    return np.asarray(centred / np.sqrt(variance) if variance > 1e-14 else centred)


def largest_components(shape: Floats, weight: Floats, most: int) -> Components:
    """Approximate a shape by at most `most` principal components."""
    # A level without weight needs its share of the components too.
    share = weight / weight.sum() + 1e-3 / len(weight)
    variances, vectors = np.linalg.eigh((shape.T * share) @ shape)
    kept = np.flip(np.flatnonzero(variances > 1e-10 * variances.max(initial=0)))[:most]
    return Components(shape @ vectors[:, kept], variances[kept])


def _for_all_levels(placed: Mask, shape: Floats) -> Floats:
    """Add rows of zeros for the levels without a place, which so stand at the mean of the others."""
    padded = np.zeros((len(placed), shape.shape[1]))
    padded[placed] = shape
    return padded


def _maps(degrees: Floats, weight: Floats) -> dict[str, Floats]:
    """Return a shape for each reach, with covariance exp(-distance / reach), through knots (Nystrom's method)."""
    longitude, latitude = np.radians(degrees).T
    points = np.column_stack(
        [np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)]
    )
    knots, distances = _knots(points, weight)
    if len(knots) < 3:
        return {}
    # A median, so that an overseas territory or a mistyped place does not set the scale.
    between = distances[knots]
    extent = np.median(between[between > 0])
    maps = {}
    for name, reach in REACHES.items():
        covariance = np.exp(-distances / (reach * extent))
        variances, vectors = np.linalg.eigh(covariance[knots])
        usable = variances > 1e-9 * variances.max()
        maps[name] = standardised(covariance @ (vectors[:, usable] / np.sqrt(variances[usable])), weight)
    return maps


def _knots(points: Floats, weight: Floats) -> tuple[list[int], Floats]:
    """Choose places far apart, but closer where there is weight. Also return each place's distance from them."""
    attraction = (weight + 0.01 * weight.mean()) ** 0.25
    nearest = np.full(len(points), 2.0)  # The distance to a knot, at most the diameter of the unit sphere.
    knots: list[int] = []
    distances = []
    while len(knots) < MOST_KNOTS and nearest.max() > 1e-9:
        knots.append(int(np.argmax(nearest * attraction)))
        distances.append(np.linalg.norm(points - points[knots[-1]], axis=1))
        nearest = np.minimum(nearest, distances[-1])
    return knots, np.column_stack(distances)
