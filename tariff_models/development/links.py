"""The factor from each age to the next, and how much it varies. (Mack, 1993)

An origin with C at one age has f C at the next, with a variance of sigma^2 C.
"""

from dataclasses import dataclass, replace

import numpy as np

from tariff_models.arrays import Floats, Mask, ratio

LARGEST_SCALE = 3  # More would blow up the noise of a benchmark that hardly develops.


@dataclass(frozen=True, eq=False)
class Links:
    """Each array has a value for each age but the last."""

    factor: Floats  # NaN where it cannot be estimated.
    sigma2: Floats
    variance: Floats  # Of the estimate of the factor.
    volume: Floats  # The sum that the factor is a multiple of.
    origins: Floats  # How many have both cells.
    scale: float = 1.0  # How many times as much they develop as a benchmark's, in logs.


def estimate_links(cells: Floats) -> Links:
    """Estimate the volume-weighted links. Variances that the data cannot give are NaN; see `completed`."""
    before, after, known = _pairs(cells)
    factor = _weighted(before, after)
    volume, origins = before.sum(axis=0), known.sum(axis=0).astype(float)
    # Mack's variance is nil at zero, yet claims do arrive there. Such an origin varies like an average one.
    size = np.where(before > 0, before, ratio(np.abs(before).sum(axis=0), origins))
    squares = ratio((after - factor * before) ** 2, size).sum(axis=0, where=known)
    sigma2 = np.where(origins > 1, squares / np.maximum(origins - 1, 1), np.nan)
    return Links(factor, sigma2, ratio(sigma2, np.maximum(volume, 0)), volume, origins)


def alternatives(cells: Floats) -> dict[str, Floats]:
    """Return the usual averages of the origins' own links."""
    before, after, known = _pairs(cells)
    has_ratio = before > 0
    recent = known[::-1].cumsum(axis=0)[::-1] <= 3
    return {
        "volume_weighted": _weighted(before, after),
        "simple": ratio(ratio(after, before).sum(axis=0, where=has_ratio), has_ratio.sum(axis=0).astype(float)),
        "last_three": _weighted(before * recent, after * recent),
    }


def completed(links: Links, cells: Floats) -> Links:
    """Fill in the variances of links that have one origin or none."""
    sigma2 = links.sigma2.copy()
    volume = np.where(links.volume > 0, links.volume, np.nanmean(np.abs(cells)) or 1)
    for link in np.flatnonzero(np.isnan(sigma2)):
        earlier = sigma2[max(link - 2, 0) : link]
        earlier = earlier[~np.isnan(earlier)]
        if len(earlier) == 2:  # Mack's rule.
            sigma2[link] = min(earlier[1] ** 2 / earlier[0], *earlier) if earlier[0] else 0
        elif len(earlier) == 1:
            sigma2[link] = earlier[0]
        else:  # With nothing to go by, the development might as well be none, or twice as much.
            sigma2[link] = ((links.factor[link] - 1) / 2) ** 2 * volume[link]
    return replace(links, sigma2=sigma2, variance=np.where(np.isnan(links.variance), sigma2 / volume, links.variance))


def pulled_towards(benchmark: Links, own: Links, cells: Floats) -> Links:
    """Pull each link towards the benchmark's, by as much of the gap as its own noise would explain."""
    # A few claims often show no scatter by chance, so the benchmark's counts too. But that grows with the size of its
    # claims, and is limited to what claims of this triangle's size would give.
    borrowed = np.fmin(benchmark.sigma2, _claim_size(cells) * benchmark.factor * np.abs(benchmark.factor - 1))
    sigma2 = np.fmax(own.sigma2, borrowed)
    noise = ratio(sigma2, np.maximum(own.volume, 0))
    # Late links are too small to show, one by one, that the whole pattern is quicker or slower than the benchmark's.
    scale = _visible_scale(own.factor, benchmark.factor, noise)
    target = np.where(np.isnan(own.factor), benchmark.factor, benchmark.factor**scale)
    weight = np.nan_to_num(1 - ratio(noise, (own.factor - target) ** 2)).clip(0, 1)

    def mixed(ours: Floats, theirs: Floats) -> Floats:
        return np.where(np.isnan(benchmark.factor), ours, theirs + weight * np.nan_to_num(ours - theirs))

    factor, variance = mixed(own.factor, target), mixed(noise, benchmark.variance)
    return Links(factor, sigma2, variance, own.volume, own.origins, scale)


def _visible_scale(own: Floats, benchmark: Floats, noise: Floats) -> float:
    """Return how many times as much a triangle develops as its benchmark, in logs; 1 unless that is clearly not so."""
    usable = ~np.isnan(own + benchmark) & (noise > 0)
    ours, theirs, weight = np.log(own[usable]), np.log(benchmark[usable]), benchmark[usable] ** 2 / noise[usable]
    information = weight @ theirs**2
    scale = weight @ (ours * theirs) / information if information else 1.0
    return float(np.clip(scale, 0, LARGEST_SCALE)) if (scale - 1) ** 2 * information > 4 else 1.0


def _claim_size(cells: Floats) -> float:
    """Gauge the size of a claim: the variance of a sum of random claims, over its mean. NaN if that cannot be told."""
    steps = np.diff(cells, axis=0)
    known = ~np.isnan(steps)
    total = np.abs(cells[1:][known]).sum() + np.abs(cells[:-1][known]).sum()
    return float((steps[known] ** 2).sum() / total) if total else np.nan


def _pairs(cells: Floats) -> tuple[Floats, Floats, Mask]:
    """Return the cells before and after each link, as zeros unless both are known; and where they are."""
    known = ~np.isnan(cells[:, :-1] + cells[:, 1:])
    return np.where(known, cells[:, :-1], 0), np.where(known, cells[:, 1:], 0), known


def _weighted(before: Floats, after: Floats) -> Floats:
    start, end = before.sum(axis=0), after.sum(axis=0)
    return np.where((start > 0) & (end > 0), ratio(end, start), np.nan)
