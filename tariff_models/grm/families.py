"""The distributions of y, each with mean f.

In an `ExponentialFamily` the best rates do not depend on the dispersion v, so v is estimated after them.
A `JointFamily` estimates both together; its `extra` parameters are on scales without limits.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np
from scipy.special import digamma, expit, gammaln, logit, xlogy

from tariff_models.arrays import Floats
from tariff_models.cells import Cells
from tariff_models.errors import NotApplicableError
from tariff_models.estimation.chi_square import refuse_negative_cells
from tariff_models.estimation.solver import Derivatives, Objective
from tariff_models.grm.tweedie_series import log_series

# Likelihoods can be ranked only within one kind.
LikelihoodKind = Literal["counts", "mass at zero", "density", "none"]

NO_OVERDISPERSION = "The counts vary no more than Poisson counts do, so v is 0. Use the family poisson."


class Family:
    name: ClassVar[str]
    counts: ClassVar[bool] = False
    takes_zeros: ClassVar[bool] = True
    power: float  # Of the variance; a joint family starts from the quasi-likelihood fit with this power.

    def check(self, cells: Cells) -> None:
        """Refuse cells that this distribution cannot have given."""
        if self.counts and cells.target != "frequency":
            raise NotApplicableError(
                f"{self.name} describes claim counts, not {cells.target}. Use modified_poisson or tweedie."
            )
        refuse_negative_cells(cells, self.name)
        if not self.takes_zeros and (empty := np.count_nonzero(cells.observed == 0)):
            raise NotApplicableError(
                f"{self.name} cannot take the {empty:,} cells without claim cost, and leaving them out would "
                "raise the tariff. Use tweedie, or fit frequency and severity (without nil claims) apart."
            )

    def likelihood_kind(self, cells: Cells) -> LikelihoodKind:
        return "counts" if self.counts else "density"


class ExponentialFamily(Family):
    """Variance v f^power / w; the log-likelihood is `saturated - deviance / (2 v)`."""

    def saturated(self, y: Floats, w: Floats, v: float) -> tuple[float, float, float]:
        """The log-likelihood at f = y, and its first two derivatives in ln v."""
        raise NotImplementedError


class Normal(ExponentialFamily):
    name, power = "normal", 0.0

    def check(self, cells: Cells) -> None:
        """Any value can be normal."""

    def saturated(self, y: Floats, w: Floats, v: float) -> tuple[float, float, float]:
        return -float(np.log(2 * np.pi * v / w).sum()) / 2, -len(y) / 2, 0.0


class InverseGaussian(ExponentialFamily):
    name, power, takes_zeros = "inverse_gaussian", 3.0, False

    def saturated(self, y: Floats, w: Floats, v: float) -> tuple[float, float, float]:
        return -float(np.log(2 * np.pi * y**3 * v / w).sum()) / 2, -len(y) / 2, 0.0


class Poisson(ExponentialFamily):
    """The count w y is Poisson; v is 1."""

    name, power, counts = "poisson", 1.0, True

    def saturated(self, y: Floats, w: Floats, v: float) -> tuple[float, float, float]:
        k = w * y
        return float((xlogy(k, k) - k - gammaln(k + 1)).sum()), 0.0, 0.0


class ModifiedPoisson(ExponentialFamily):
    """k ln m - m - ln Gamma(k + 1) + ln(w / v), with k = w y / v and m = w f / v."""

    name, power = "modified_poisson", 1.0

    def saturated(self, y: Floats, w: Floats, v: float) -> tuple[float, float, float]:
        positive = y > 0
        value, slope, curvature = _stirling(w[positive] * y[positive] / v)
        jacobian = float(np.log(w[~positive] / v).sum() - np.log(y[positive]).sum())
        return value + jacobian, slope - np.count_nonzero(~positive), curvature


class Gamma(ExponentialFamily):
    """Shape w / v. With cells without claims, only its estimating equations apply."""

    name, power = "gamma", 2.0

    def likelihood_kind(self, cells: Cells) -> LikelihoodKind:
        return "density" if cells.observed.all() else "none"

    def saturated(self, y: Floats, w: Floats, v: float) -> tuple[float, float, float]:
        value, slope, curvature = _stirling(w / v)
        return value - float(np.log(y).sum()), slope, curvature


@dataclass(frozen=True)
class Tweedie(ExponentialFamily):
    """A Poisson number of gamma claims; `power` lies between 1 and 2."""

    name = "tweedie"
    power: float

    def likelihood_kind(self, cells: Cells) -> LikelihoodKind:
        return "density" if cells.observed.all() else "mass at zero"

    def saturated(self, y: Floats, w: Floats, v: float) -> tuple[float, float, float]:
        p, y, w = self.power, y[y > 0], w[y > 0]
        shape, claims = (2 - p) / (p - 1), w * y ** (2 - p) / (v * (2 - p))
        log_sum, mean, variance = log_series(claims, shape)
        kernel = -(1 + shape) * claims.sum()
        return (
            float(kernel + log_sum.sum() - np.log(y).sum()),
            float(-kernel - (1 + shape) * mean.sum()),
            float(kernel + (1 + shape) ** 2 * variance.sum()),
        )


def _stirling(k: Floats) -> tuple[float, float, float]:
    """sum of k ln k - k - ln Gamma(k), and its derivatives in ln v where k is proportional to 1 / v."""
    log = np.log(k)
    gap = k * (log - digamma(k))
    return (float((k * (log - 1) - gammaln(k)).sum()), float(-gap.sum()), float((gap + k - k**2 * _trigamma(k)).sum()))


def _trigamma(x: Floats) -> Floats:
    """Six steps of the recurrence and the asymptotic series: 1e-10 relative, and far faster than `zeta`."""
    r = 1 / (x + 6)
    s = r * r
    series = r + s / 2 + r * s * (1 / 6 - s * (1 / 30 - s * (1 / 42 - s * (1 / 30 - s * 5 / 66))))
    return np.asarray(series + sum(1 / (x + step) ** 2 for step in range(6)))


def _rise(function: Callable[[Floats], Floats], start: Floats, by: Floats) -> Floats:
    """function(start + by) - function(start). Many cells have no claims, and these functions are slow."""
    result, some = np.zeros(len(by)), np.flatnonzero(by)
    result[some] = function(start[some] + by[some]) - function(start[some])
    return result


class JointFamily(Family, Objective):
    """`terms` is each cell's full log-likelihood."""

    def start(self, y: Floats, w: Floats, f: Floats) -> Floats:
        """Starting values of the extra parameters, given good rates."""
        raise NotImplementedError

    def dispersion(self, extra: Floats) -> Floats:
        """v, from the first extra parameter."""
        with np.errstate(over="ignore"):  # The end of an interval may be infinite.
            return np.exp(extra)


@dataclass(frozen=True)
class Lognormal(JointFamily):
    """ln y is normal, with mean ln f - z/2 and variance z = ln(1 + v f^(s - 2) / w).

    `extra` is ln v, and then s where that is estimated.
    """

    name, takes_zeros, power = "lognormal", False, 2.0
    s: float | None = 2.0

    def start(self, y: Floats, w: Floats, f: Floats) -> Floats:
        # From squared logs, which one large claim disturbs less than it does Pearson's statistic.
        squares = np.mean(w * np.log(y / f) ** 2 * f ** (2 - (2 if self.s is None else self.s)))
        return np.array([np.log(squares), 2.0] if self.s is None else [np.log(squares)])

    def terms(self, y: Floats, w: Floats, f: Floats, extra: Floats) -> Floats:
        z = np.log1p(self._relative_variance(w, f, extra))
        return np.asarray(-((np.log(y / f) + z / 2) ** 2) / (2 * z) - np.log(2 * np.pi * z) / 2 - np.log(y))

    def derivatives(self, y: Floats, w: Floats, f: Floats, extra: Floats) -> Derivatives:
        # By the chain rule through q = ln(relative variance), which is linear in ln v, ln f and s.
        relative, u, c = self._relative_variance(w, f, extra), np.log(y / f), self._s(extra) - 2
        z, h = np.log1p(relative), relative / (1 + relative)
        by_q = h * (u**2 / (2 * z**2) - 1 / 8 - 1 / (2 * z))
        by_qq = h**2 * (1 / (2 * z**2) - u**2 / z**3) + (1 - h) * by_q
        by_fq = -h * u / z**2
        q_by_extra = np.array([np.ones(len(y)), np.log(f)][: len(extra)])
        mixed = q_by_extra * (by_fq + c * by_qq)
        mixed[1:] += by_q
        return Derivatives(
            u / z + 0.5 + c * by_q,
            -1 / z + 2 * c * by_fq + c**2 * by_qq,
            q_by_extra * by_q,
            mixed,
            (q_by_extra * by_qq) @ q_by_extra.T,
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
    """The count w y has size w / v. `extra` is ln v."""

    name, power, counts = "negative_binomial", 1.0, True

    def start(self, y: Floats, w: Floats, f: Floats) -> Floats:
        excess = (w * (y - f) ** 2 - y).sum()  # Twice the score at v = 0.
        return np.log([max(excess / (f**2).sum(), 1e-9 / f.max())])

    def terms(self, y: Floats, w: Floats, f: Floats, extra: Floats) -> Floats:
        v = np.exp(extra[0])
        k, size, odds = w * y, w / v, v * f
        ways = _rise(gammaln, size, k) - _rise(gammaln, np.ones(len(k)), k)
        return np.asarray(ways + xlogy(k, odds) - (k + size) * np.log1p(odds))

    def derivatives(self, y: Floats, w: Floats, f: Floats, extra: Floats) -> Derivatives:
        v = np.exp(extra[0])
        k, size, odds = w * y, w / v, v * f
        share = odds / (1 + odds)
        score, curvature = k - (k + size) * share, -(k + size) * share * (1 - share)
        gap = size * (np.log1p(odds) - _rise(digamma, size, k))
        second = size**2 * _rise(_trigamma, size, k) - gap + 2 * size * share + curvature
        mixed = curvature + size * share
        return Derivatives(score, curvature, (score + gap)[None], mixed[None], second.sum()[None, None])

    def scoring_weight(self, w: Floats, f: Floats, extra: Floats) -> Floats:
        return np.asarray(w * f / (1 + np.exp(extra[0]) * f))

    def boundary(self, w: Floats, f: Floats, extra: Floats) -> str | None:
        return NO_OVERDISPERSION if np.exp(extra[0]) * f.max() < 1e-5 else None


class LagrangePoisson(JointFamily):
    """P(k) = t (t + v k)^(k - 1) exp(-t - v k) / k!, with t = w f (1 - v). `extra` is logit v."""

    name, power, counts = "lagrange_poisson", 1.0, True

    def start(self, y: Floats, w: Floats, f: Floats) -> Floats:
        excess = float(np.mean((w * (y - f) ** 2 - y) / f))  # The mean score at v = 0.
        return np.array([logit(np.clip(1 - (1 + max(excess, 0)) ** -0.5, 1e-9, 0.5))])

    def dispersion(self, extra: Floats) -> Floats:
        return np.asarray(expit(extra))

    def terms(self, y: Floats, w: Floats, f: Floats, extra: Floats) -> Floats:
        v = expit(extra[0])
        k, t = w * y, w * f * (1 - v)
        return np.asarray(np.log(t) + (k - 1) * np.log(t + v * k) - t - v * k - gammaln(k + 1))

    def derivatives(self, y: Floats, w: Floats, f: Floats, extra: Floats) -> Derivatives:
        v = expit(extra[0])
        k, m, slope = w * y, w * f, v * (1 - v)
        t = m * (1 - v)
        d = t + v * k
        by_v = -1 / (1 - v) + (k - m) * ((k - 1) / d - 1)
        by_vv = -1 / (1 - v) ** 2 - (k - 1) * ((k - m) / d) ** 2
        return Derivatives(
            1 + (k - 1) * t / d - t,
            (k - 1) * t * v * k / d**2 - t,
            (slope * by_v)[None],
            (slope * m * (1 - k * (k - 1) / d**2))[None],
            (slope**2 * by_vv + slope * (1 - 2 * v) * by_v).sum()[None, None],
        )

    def scoring_weight(self, w: Floats, f: Floats, extra: Floats) -> Floats:
        return np.asarray(w * f * (1 - expit(extra[0])) ** 2)

    def boundary(self, w: Floats, f: Floats, extra: Floats) -> str | None:
        if expit(extra[0]) > 1 - 1e-6:
            return "The counts have too heavy a tail: v goes to 1. Use negative_binomial."
        return NO_OVERDISPERSION if expit(extra[0]) < 1e-6 else None
