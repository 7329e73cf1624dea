"""What is believed of a table before the data is seen. A shape E makes the table E b, with b ~ N(0, v I)."""

from typing import NamedTuple

import numpy as np

from tariff_models.arrays import Codes, Floats, Mask
from tariff_models.factors import MISSING, Factor
from tariff_models.graduation.evidence import LARGEST_VARIANCE, USUAL_SPREAD

MOST_WALK_STEPS = 128
CURVE_COMPONENTS = 12
MOST_KNOTS = 160
FEW_CLAIMS = 1.5  # A level with fewer counts as thin.
MOST_TIES = 400
# The names of two shapes: the independent levels of a long ordered factor, and the level `(missing)`.
SPIKES = "spikes"
MISSING_SHAPE = "missing"
# The distances over which places are alike, as shares of the portfolio's own extent.
REACHES = {"region": 1.0, "neighbourhood": 0.15}


class Components(NamedTuple):
    """A shape as uncorrelated columns, the largest first."""

    columns: Floats
    variances: Floats


def smooth_shapes(factor: Factor, weight: Floats, claims: Floats) -> dict[str, Floats]:
    """Return, by name, the shapes that a factor has beside its independent levels.

    A level without a place in a shape stands at the mean of the others, by their `claims`.
    """
    shapes = {}
    placed = np.array(factor.levels) != MISSING
    if factor.ordered and np.count_nonzero(placed) > 2 and weight[placed].any():
        position = positions_of(weight[placed])
        for name, shape in (("walk", walk(position)), ("curve", curve(position))):
            shapes[name] = _for_all_levels(placed, standardised(shape, weight[placed]), claims)
    if not placed.all():
        shapes[MISSING_SHAPE] = (~placed)[:, None].astype(float)
    if factor.location:
        points = np.array([factor.location.get(level, (np.nan, np.nan)) for level in factor.levels])
        placed = np.isfinite(points).all(axis=1)
        if weight[placed].any():
            for name, shape in _maps(points[placed], weight[placed]).items():
                shapes[name] = _for_all_levels(placed, shape, claims)
    return shapes


def variance_for(claims: float) -> float:
    """Return the most variance that so many claims can vouch for. One that is learnt from a few could be anything."""
    return float(min(USUAL_SPREAD**2 * claims, LARGEST_VARIANCE))


def thinness(factor: Factor, claims: Floats) -> Floats:
    """Return how far each level has neither data nor neighbours to be rated by, from 0 to 1."""
    is_missing = np.array(factor.levels) == MISSING
    has_neighbours = factor.ordered or bool(factor.location)
    return np.where(is_missing, 1.0, 0.0 if has_neighbours else np.maximum(1 - (claims / FEW_CLAIMS) ** 2, 0))


def independent_levels(factor: Factor, claims: Floats, levels: Codes) -> Floats:
    """Return a column for each of some levels but `(missing)`, which has a shape of its own.

    A thin level starts from the portfolio's mean. The plain mean of the levels may be far from it.
    """
    is_known = np.array(factor.levels) != MISSING
    levels = levels[is_known[levels]]
    shares = claims[levels] / max(claims[is_known].sum(), 1e-300)
    return np.asarray(np.equal.outer(np.arange(len(claims)), levels) + np.outer(thinness(factor, claims), shares))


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
    kept = largest(variances, most)
    return Components(shape @ vectors[:, kept], variances[kept])


def largest(values: Floats, most: int) -> Codes:
    """Return the places of about the `most` largest positive values, the largest first.

    Equal values stay or go together, or the order of the levels would choose among them.
    """
    order: Codes = np.argsort(-values, kind="stable")
    order = order[: np.count_nonzero(values > 1e-10 * values.max(initial=0))]
    if len(order) <= most:
        return order
    last = values[order[most - 1]]
    with_ties: Codes = order[values[order] >= last * (1 - 1e-8)]
    return with_ties if len(with_ties) <= MOST_TIES else order[values[order] > last * (1 + 1e-8)]


def _for_all_levels(placed: Mask, shape: Floats, claims: Floats) -> Floats:
    """Centre a shape, and add rows of zeros for the levels without a place."""
    padded = np.zeros((len(placed), shape.shape[1]))
    padded[placed] = shape - np.average(shape, axis=0, weights=claims[placed])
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
    order = np.lexsort(points.T)  # Ties go by place, not by the order of the levels.
    knots: list[int] = []
    distances = []
    while len(knots) < MOST_KNOTS and nearest.max() > 1e-9:
        knots.append(int(order[np.argmax((nearest * attraction / attraction.max()).round(12)[order])]))
        distances.append(np.linalg.norm(points - points[knots[-1]], axis=1))
        nearest = np.minimum(nearest, distances[-1])
    return knots, np.column_stack(distances)
