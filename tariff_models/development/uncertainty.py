"""The errors of the ultimates: Mack's, and wider ones that hold on real triangles."""

import numpy as np
from scipy.special import ndtri, stdtrit

from tariff_models.arrays import Codes, Floats, ratio
from tariff_models.development.links import Links
from tariff_models.development.tail import Tail

Z = float(ndtri(0.975))
LINK_CORRELATION = 0.3
LEAST_FREEDOM = 2


def mack_covariance(links: Links, tail: Tail, age: Codes, ultimate: Floats) -> Floats:
    """Return the covariance of the ultimates. `age` is the position of each origin's latest cell."""
    chance, estimate = _errors(links, tail, age, np.abs(ultimate))
    relative = np.diag((chance**2).sum(axis=1)) + estimate @ estimate.T + tail.error**2
    return np.asarray(np.outer(ultimate, ultimate) * relative)


def log_covariance(links: Links, tail: Tail, age: Codes, size: Floats) -> Floats:
    """Return the covariance of the log ultimates, scaled so that 1.96 standard deviations hold 95%.

    Mack takes the links as independent, and their variances as known. Neither is so.
    """
    chance, estimate = _errors(links, tail, age, size)
    # A change in the way that claims are reserved or settled moves all of an origin's remaining links the same way.
    correlation = LINK_CORRELATION + (1 - LINK_CORRELATION) * np.eye(len(links.factor))
    relative = np.diag((chance @ correlation * chance).sum(axis=1)) + estimate @ correlation @ estimate.T

    # Each variance rests on a few origins: Student's quantile, with Satterthwaite's degrees of freedom.
    parts = chance**2 + estimate**2
    freedom = ratio(parts.sum(axis=1) ** 2, parts**2 @ (1 / np.maximum(links.origins - 1, 1)), otherwise=np.inf)
    variance = relative.diagonal()
    scale = stdtrit(freedom.clip(LEAST_FREEDOM), 0.975) / Z * np.sqrt(ratio(np.log1p(variance), variance, otherwise=1))
    return np.asarray(relative * np.outer(scale, scale) + tail.error**2)


def _errors(links: Links, tail: Tail, age: Codes, size: Floats) -> tuple[Floats, Floats]:
    """Return, by origin and link to come, the relative errors from chance and from the estimate of the link."""
    to_come = np.arange(len(links.factor)) >= age[:, None]
    to_ultimate = links.factor[::-1].cumprod()[::-1] * tail.factor
    chance = np.sqrt(ratio(links.sigma2 * to_ultimate, size[:, None], otherwise=0))
    return to_come * chance / links.factor, to_come * np.sqrt(links.variance) / links.factor
