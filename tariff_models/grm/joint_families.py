"""The families whose dispersion is estimated together with the rates, as `extra` parameters without limits."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import digamma, expit, gammaln, logit, xlogy

from tariff_models.arrays import Floats
from tariff_models.estimation.solver import Derivatives, Objective
from tariff_models.grm.families import Family, trigamma

NO_OVERDISPERSION = "The counts vary no more than Poisson counts do, so v is 0. Use the family poisson."


def _increase(function: Callable[[Floats], Floats], start: Floats, by: Floats) -> Floats:
    """Return function(start + by) - function(start), without calling a slow function for the many `by` of zero."""
    result = np.zeros(len(by))
    nonzero = np.flatnonzero(by)
    result[nonzero] = function(start[nonzero] + by[nonzero]) - function(start[nonzero])
    return result


class JointFamily(Family, Objective):
    """A family whose dispersion is fitted with the rates. `terms` is each cell's full log-likelihood."""

    def start(self, y: Floats, w: Floats, f: Floats) -> Floats:
        """Return starting values of the extra parameters, given good rates."""
        raise NotImplementedError

    def dispersion(self, extra: Floats) -> Floats:
        """Return v, from the first extra parameter."""
        with np.errstate(over="ignore"):  # The end of an interval may be infinite.
            return np.exp(extra)


@dataclass(frozen=True)
class Lognormal(JointFamily):
    """ln y is normal, with mean ln f - z/2 and variance z = ln(1 + v f^(s - 2) / w).

    `extra` is ln v, and then s where that is estimated.
    """

    name = "lognormal"
    takes_zeros = False
    power = 2.0
    s: float | None = 2.0

    def start(self, y: Floats, w: Floats, f: Floats) -> Floats:
        # From squared logs, which one large claim disturbs less than it does Pearson's statistic.
        s = 2.0 if self.s is None else self.s
        squares = np.mean(w * np.log(y / f) ** 2 * f ** (2 - s))
        return np.array([np.log(squares), s] if self.s is None else [np.log(squares)])

    def terms(self, y: Floats, w: Floats, f: Floats, extra: Floats) -> Floats:
        z = np.log1p(self._relative_variance(w, f, extra))
        return np.asarray(-((np.log(y / f) + z / 2) ** 2) / (2 * z) - np.log(2 * np.pi * z) / 2 - np.log(y))

    def derivatives(self, y: Floats, w: Floats, f: Floats, extra: Floats) -> Derivatives:
        # By the chain rule through q = ln(relative variance), which is linear in ln v, ln f and s.
        # `by_q` is the derivative in q, `by_fq` that in ln f and q, and so on.
        relative_variance = self._relative_variance(w, f, extra)
        residual = np.log(y / f)
        z = np.log1p(relative_variance)
        z_by_q = relative_variance / (1 + relative_variance)
        q_by_f = self._s(extra) - 2
        q_by_extra = np.array([np.ones(len(y)), np.log(f)][: len(extra)])
        by_q = z_by_q * (residual**2 / (2 * z**2) - 1 / 8 - 1 / (2 * z))
        by_qq = z_by_q**2 * (1 / (2 * z**2) - residual**2 / z**3) + (1 - z_by_q) * by_q
        by_fq = -z_by_q * residual / z**2
        mixed = q_by_extra * (by_fq + q_by_f * by_qq)
        mixed[1:] += by_q
        return Derivatives(
            score=residual / z + 0.5 + q_by_f * by_q,
            curvature=-1 / z + 2 * q_by_f * by_fq + q_by_f**2 * by_qq,
            extra_score=q_by_extra * by_q,
            mixed=mixed,
            extra_curvature=(q_by_extra * by_qq) @ q_by_extra.T,
        )

    def scoring_weight(self, w: Floats, f: Floats, extra: Floats) -> Floats:
        return 1 / np.log1p(self._relative_variance(w, f, extra))

    def boundary(self, w: Floats, f: Floats, extra: Floats) -> str | None:
        if self._relative_variance(w, f, extra).min() < 1e-14 or abs(self._s(extra)) > 20:
            return "The variance goes to zero in cells that are fitted exactly. Fix `power`, or use gamma."
        return None

    def _s(self, extra: Floats) -> float:
        return float(extra[1]) if self.s is None else self.s

    def _relative_variance(self, w: Floats, f: Floats, extra: Floats) -> Floats:
        return np.asarray(np.exp(extra[0] + (self._s(extra) - 2) * np.log(f)) / w)


class NegativeBinomial(JointFamily):
    """The count k = w y has size w / v. `extra` is ln v."""

    name = "negative_binomial"
    power = 1.0
    for_counts = True

    def start(self, y: Floats, w: Floats, f: Floats) -> Floats:
        excess = (w * (y - f) ** 2 - y).sum()  # Twice the score at v = 0.
        return np.log([max(excess / (f**2).sum(), 1e-9 / f.max())])

    def terms(self, y: Floats, w: Floats, f: Floats, extra: Floats) -> Floats:
        v = np.exp(extra[0])
        k = w * y
        size = w / v
        odds = v * f
        log_binomial = _increase(gammaln, size, k) - _increase(gammaln, np.ones(len(k)), k)
        return np.asarray(log_binomial + xlogy(k, odds) - (k + size) * np.log1p(odds))

    def derivatives(self, y: Floats, w: Floats, f: Floats, extra: Floats) -> Derivatives:
        v = np.exp(extra[0])
        k = w * y
        size = w / v
        odds = v * f
        share = odds / (1 + odds)
        score = k - (k + size) * share
        curvature = -(k + size) * share * (1 - share)
        through_size = size * (np.log1p(odds) - _increase(digamma, size, k))  # ln v also acts through the odds.
        extra_curvature = size**2 * _increase(trigamma, size, k) - through_size + 2 * size * share + curvature
        return Derivatives(
            score=score,
            curvature=curvature,
            extra_score=(score + through_size)[None],
            mixed=(curvature + size * share)[None],
            extra_curvature=extra_curvature.sum()[None, None],
        )

    def scoring_weight(self, w: Floats, f: Floats, extra: Floats) -> Floats:
        return np.asarray(w * f / (1 + np.exp(extra[0]) * f))

    def boundary(self, w: Floats, f: Floats, extra: Floats) -> str | None:
        return NO_OVERDISPERSION if np.exp(extra[0]) * f.max() < 1e-5 else None


class LagrangePoisson(JointFamily):
    """P(k) = t (t + v k)^(k - 1) exp(-t - v k) / k!, with t = w f (1 - v). `extra` is logit v."""

    name = "lagrange_poisson"
    power = 1.0
    for_counts = True

    def start(self, y: Floats, w: Floats, f: Floats) -> Floats:
        excess = float(np.mean((w * (y - f) ** 2 - y) / f))  # The mean score at v = 0.
        return np.array([logit(np.clip(1 - (1 + max(excess, 0)) ** -0.5, 1e-9, 0.5))])

    def dispersion(self, extra: Floats) -> Floats:
        return np.asarray(expit(extra))

    def terms(self, y: Floats, w: Floats, f: Floats, extra: Floats) -> Floats:
        v = expit(extra[0])
        k = w * y
        t = w * f * (1 - v)
        return np.asarray(np.log(t) + (k - 1) * np.log(t + v * k) - t - v * k - gammaln(k + 1))

    def derivatives(self, y: Floats, w: Floats, f: Floats, extra: Floats) -> Derivatives:
        v = expit(extra[0])
        v_by_extra = v * (1 - v)
        k = w * y
        expected = w * f
        t = expected * (1 - v)
        t_plus_vk = t + v * k
        by_v = -1 / (1 - v) + (k - expected) * ((k - 1) / t_plus_vk - 1)
        by_vv = -1 / (1 - v) ** 2 - (k - 1) * ((k - expected) / t_plus_vk) ** 2
        return Derivatives(
            score=1 + (k - 1) * t / t_plus_vk - t,
            curvature=(k - 1) * t * v * k / t_plus_vk**2 - t,
            extra_score=(v_by_extra * by_v)[None],
            mixed=(v_by_extra * expected * (1 - k * (k - 1) / t_plus_vk**2))[None],
            extra_curvature=(v_by_extra**2 * by_vv + v_by_extra * (1 - 2 * v) * by_v).sum()[None, None],
        )

    def scoring_weight(self, w: Floats, f: Floats, extra: Floats) -> Floats:
        return np.asarray(w * f * (1 - expit(extra[0])) ** 2)

    def boundary(self, w: Floats, f: Floats, extra: Floats) -> str | None:
        if expit(extra[0]) > 1 - 1e-6:
            return "The counts have too heavy a tail: v goes to 1. Use negative_binomial."
        return NO_OVERDISPERSION if expit(extra[0]) < 1e-6 else None
