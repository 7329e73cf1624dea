"""Development beyond the last age, from the way that the last links die out."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from tariff_models.arrays import Floats, ratio
from tariff_models.development.links import Links
from tariff_models.errors import ModelError

LINKS_FITTED = 4
NEGLIGIBLE = 0.0005  # A tail that rounds to 1.000.
SLIGHT = 0.005  # A link nearer to 1 is no reason to refuse.
MISFIT = 0.1  # No pattern decays exactly by a constant ratio. Each link may be off by this share.
DECAYS = np.linspace(0.002, 1, 500)


class Tail(NamedTuple):
    """A tail factor, and the standard error of its log."""

    factor: float
    error: float = 0.0


def estimate_tail(links: Links, ages: Floats, benchmark: Links | None) -> Tail:
    """Return the tail that the links show. If they show none, they may be too thin to: a benchmark's then counts."""
    own = _extrapolated(links, ages)
    if own.factor != 1 or benchmark is None or not links.scale or np.isnan(benchmark.factor).any():
        return own
    borrowed = _extrapolated(benchmark, ages)
    return Tail(borrowed.factor**links.scale, max(own.error, borrowed.error * links.scale))


def _extrapolated(links: Links, ages: Floats) -> Tail:
    """Fit a geometric decay to the logs of the last links, and add up the links that would follow."""
    count = len(links.factor)
    if count < 2:
        raise ModelError(
            "Two ages are too short a history to tell how much development is still to come. "
            "Give a `tail` factor, which is 1 if there is none."
        )
    # The first link is unlike the rest, since the origin is still taking in claims. It is used only if need be.
    last = slice(-min(LINKS_FITTED, max(count - 1, 2)), None)
    logs = np.log(links.factor)
    step = ages[1] - ages[0]
    if 0 < ages[0] < step:  # From 6 months to 18, a year's claims double without any development.
        logs[0] -= math.log(step / ages[0])
    logs, errors = logs[last], _errors(links, last)
    if _is_noise(links, last, logs, errors):
        return Tail(1.0, errors[-1])

    weight = 1 / (errors**2 + (MISFIT * logs) ** 2 + (MISFIT * NEGLIGIBLE) ** 2)
    shapes = DECAYS[:, None] ** np.arange(len(logs))
    curves = shapes * (shapes @ (weight * logs) / (shapes**2 @ weight))[:, None]
    best = ((curves - logs) ** 2 @ weight).argmin()
    last_link = curves[best, -1]

    # The tail is the last link times decay / (1 - decay). It may reach no further than the history that it rests on.
    slowest = count / (count + 1)
    decay = DECAYS[best]
    if decay > slowest:
        # Two links say too little of their own scatter to stop a review.
        error = max(errors[-1], _pooled_errors(links, slice(-3, None))[-1])
        if abs(logs[-1]) > max(SLIGHT, 3 * error) and abs(last_link) > SLIGHT:
            shown = ", ".join(f"{factor:.3f}" for factor in links.factor[last])
            raise ModelError(
                f"Development is still running at the last age, and is not dying out: the last links are {shown}. "
                "Give a `tail` factor, or a longer history."
            )
        decay = 0.5
    log_tail = last_link * decay / (1 - decay)
    if abs(log_tail) < NEGLIGIBLE:
        return Tail(1.0, errors[-1])
    # A tail is unseen: it might as well be none, or twice as much. It is less sure if it rests on the first link.
    return Tail(math.exp(log_tail), math.hypot(log_tail / (2 if count > 2 else 1), errors[-1]))


def _is_noise(links: Links, last: slice, logs: Floats, errors: Floats) -> bool:
    """Whether the last links might all be 1."""
    sizes = logs * np.sign(logs[0])
    if len(logs) == LINKS_FITTED and sizes[-1] > 0 and (np.diff(sizes) < 0).all():
        return False  # Noise falls so neatly towards 1 once in 192 times.
    # Links of pure noise would scatter alike, so their variances are pooled. The first link is never pure noise.
    if len(links.factor) > 2:
        errors = _pooled_errors(links, last)
    weight = 1 / (errors**2 + (MISFIT * NEGLIGIBLE) ** 2)
    freedom = max((links.origins[last] - 1).clip(0).sum(), 3)
    is_clear = abs(weight @ logs) > stdtrit(freedom, 0.995) * math.sqrt(weight.sum())
    straddle_one = logs[-3:].min() < 0 < logs[-3:].max() and abs(logs[-1]) < 3 * errors[-1]
    return bool(straddle_one or not is_clear)


def _pooled_errors(links: Links, last: slice) -> Floats:
    """The standard errors of the logs of some links, if they have one variance."""
    freedom = (links.origins[last] - 1).clip(0)
    sigma2 = np.average(links.sigma2[last], weights=freedom if freedom.any() else None)
    variance = ratio(np.full(len(freedom), sigma2), links.volume[last].clip(0), otherwise=1)
    return np.asarray(np.sqrt(variance) / links.factor[last])


def _errors(links: Links, last: slice) -> Floats:
    """The standard errors of the logs of the last links.

    The very last rests on one origin, where one late claim can make it large. So a link's variance is taken to be at
    least in proportion to the development that it shows, at the rate of them all together.
    """
    moved = np.abs(links.factor[last] - 1)
    freedom = (links.origins[last] - 1).clip(0)
    rate = freedom @ links.sigma2[last] / (freedom @ moved) if freedom @ moved else 0
    least = ratio(rate * moved, links.volume[last].clip(0), otherwise=0)
    return np.asarray(np.sqrt(np.maximum(links.variance[last], least)) / links.factor[last])
