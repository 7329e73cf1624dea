"""The errors of the ultimates: Mack's, and wider ones that hold on real triangles."""

import numpy as np
from scipy.special import stdtrit

from tariff_models.arrays import Codes, Floats, ratio
from tariff_models.development.links import Links
from tariff_models.development.tail import Tail
from tariff_models.estimation.results import Z_95

LINK_CORRELATION = 0.4  # Gives 95% on the lines of business that benchmarks/development.py calibrates on.
LEAST_FREEDOM = 2  # Student's quantile for one degree is 12.7, and would leave a short triangle saying nothing.


def mack_covariance(links: Links, tail: Tail, age: Codes, ultimate: Floats) -> Floats:
    """Return the covariance of the ultimates. `age` is the position of each origin's latest cell."""
    chance, estimate = _errors(links, tail, age, np.abs(ultimate))
    relative = _independent(chance, estimate) + tail.error**2
    return np.asarray(np.outer(ultimate, ultimate) * relative)


def log_covariance(links: Links, tail: Tail, age: Codes, size: Floats) -> Floats:
    """Return the covariance of the log ultimates, scaled so that 1.96 standard deviations hold 95%.

    Mack takes the links as independent, and their variances as known. Neither is so.
    """
    chance, estimate = _errors(links, tail, age, size)
    # A change in the way that claims are reserved or settled moves all the links to come the same way, in every origin.
    together = sum(np.outer(errors.sum(axis=1), errors.sum(axis=1)) for errors in (chance, estimate))
    relative = (1 - LINK_CORRELATION) * _independent(chance, estimate) + LINK_CORRELATION * together

    # Each variance rests on a few origins: Student's quantile, with Satterthwaite's degrees of freedom.
    parts = chance**2 + estimate**2
    freedom = ratio(parts.sum(axis=1) ** 2, parts**2 @ (1 / np.maximum(links.origins - 1, 1)), otherwise=np.inf)
    variance = relative.diagonal()
    widening = stdtrit(freedom.clip(LEAST_FREEDOM), 0.975) / Z_95
    scale = widening * np.sqrt(ratio(np.log1p(variance), variance, otherwise=1))
    return np.asarray(relative * np.outer(scale, scale) + tail.error**2)


def _independent(chance: Floats, estimate: Floats) -> Floats:
    """The relative covariance if links are independent. Origins then share only the errors of the estimates."""
    return np.asarray(np.diag((chance**2).sum(axis=1)) + estimate @ estimate.T)


def _errors(links: Links, tail: Tail, age: Codes, size: Floats) -> tuple[Floats, Floats]:
    """Return, by origin and link to come, the relative errors from chance and from the estimate of the link."""
    to_come = np.arange(len(links.factor)) >= age[:, None]
    to_ultimate = links.factor[::-1].cumprod()[::-1] * tail.factor
    chance = np.sqrt(ratio(links.sigma2 * to_ultimate, size[:, None], otherwise=0))
    return to_come * chance / links.factor, to_come * np.sqrt(links.variance) / links.factor
