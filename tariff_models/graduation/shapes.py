"""What is believed of a table before the data is seen. A shape E makes the table E b, with b ~ N(0, v I)."""

import numpy as np

from tariff_models.arrays import Floats
from tariff_models.factors import MISSING, Factor

MOST_STEPS = 128
CURVE_COMPONENTS = 12
MOST_KNOTS = 160
# The distances over which places are alike, as shares of the portfolio's own extent.
REACHES = {"region": 1.0, "neighbourhood": 0.15}


def smooth_shapes(factor: Factor, weight: Floats) -> dict[str, Floats]:
    """The shapes that a factor has beside its independent levels."""
    shapes = {}
    placed = np.array(factor.levels) != MISSING
    if factor.ordered and np.count_nonzero(placed) > 2 and weight[placed].any():
        position = positions_of(weight[placed])
        for name, shape in (("walk", walk(position)), ("curve", curve(position))):
            shapes[name] = _spread_over(placed, standardised(shape, weight[placed]))
        if not placed.all():
            shapes["missing"] = (~placed)[:, None].astype(float)
    if factor.location:
        points = np.array([factor.location.get(level, (np.nan, np.nan)) for level in factor.levels])
        placed = np.isfinite(points).all(axis=1)
        if weight[placed].any():
            shapes |= {name: _spread_over(placed, own) for name, own in _maps(points[placed], weight[placed]).items()}
    return shapes


def positions_of(weight: Floats) -> Floats:
    """The mean of rank and cumulative weight: a curve may bend where there are many values, or much data."""
    return np.asarray((np.linspace(0, 1, len(weight)) + (weight.cumsum() - weight / 2) / weight.sum()) / 2)


def walk(position: Floats) -> Floats:
    """A random walk: an independent step between neighbours, whose variance is their distance."""
    knots = np.unique(position)
    knots = knots[np.unique(np.linspace(0, len(knots) - 1, MOST_STEPS + 1).round().astype(int))]
    width = np.diff(knots)
    return np.asarray(np.clip((position[:, None] - knots[:-1]) / width, 0, 1) * np.sqrt(width))


def curve(position: Floats) -> Floats:
    """A slope, and the integral of a random walk by its leading waves."""
    waves = np.pi * np.arange(1, CURVE_COMPONENTS)
    return np.column_stack([position / 2, np.sqrt(2) * np.sin(position[:, None] * waves) / waves**2 * np.pi])


def standardised(shape: Floats, weight: Floats) -> Floats:
    """Centred on the weights, and with a weighted variance of 1."""
    share = weight / weight.sum()
    centred = shape - share @ shape
    size = (share @ centred**2).sum()
    return np.asarray(centred / np.sqrt(size) if size > 1e-14 else centred)


def leading(shape: Floats, weight: Floats, most: int) -> tuple[Floats, Floats]:
    """The same shape by its largest components, and their variances."""
    # A level without weight needs its share of the components too.
    share = weight / weight.sum() + 1e-3 / len(weight)
    sizes, vectors = np.linalg.eigh((shape.T * share) @ shape)
    kept = np.flatnonzero(sizes > 1e-10 * sizes.max(initial=0))[::-1][:most]
    return shape @ vectors[:, kept], sizes[kept]


def _spread_over(placed: np.ndarray, shape: Floats) -> Floats:
    """A level without a place stands at the mean of the others."""
    whole = np.zeros((len(placed), shape.shape[1]))
    whole[placed] = shape
    return whole


def _maps(degrees: Floats, weight: Floats) -> dict[str, Floats]:
    """Covariance exp(-distance / reach), through a few knots (Nystrom's method)."""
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
        sizes, vectors = np.linalg.eigh(covariance[knots])
        usable = sizes > 1e-9 * sizes.max()
        maps[name] = standardised(covariance @ (vectors[:, usable] / np.sqrt(sizes[usable])), weight)
    return maps


def _knots(points: Floats, weight: Floats) -> tuple[list[int], Floats]:
    """Places far from each other, and closer where there is weight. Also each place's distance from them."""
    pull, nearest = (weight + 0.01 * weight.mean()) ** 0.25, np.full(len(points), 2.0)
    knots: list[int] = []
    distances = []
    while len(knots) < MOST_KNOTS and nearest.max() > 1e-9:
        knots.append(int(np.argmax(nearest * pull)))
        distances.append(np.linalg.norm(points - points[knots[-1]], axis=1))
        nearest = np.minimum(nearest, distances[-1])
    return knots, np.column_stack(distances)
