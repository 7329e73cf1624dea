"""The distributions of a cell's observed rate y, each with mean f. The cell's weight is w.

In an `ExponentialFamily` the best rates do not depend on the dispersion v, so v is estimated after them.
The families that estimate both together are in joint_families.py.
"""

from dataclasses import dataclass
from typing import ClassVar, Literal, NamedTuple

import numpy as np
from scipy.special import digamma, gammaln, xlogy

from tariff_models.arrays import Floats
from tariff_models.cells import Cells
from tariff_models.errors import NotApplicableError
from tariff_models.estimation.chi_square import refuse_negative_cells
from tariff_models.grm.tweedie_series import log_series

# Likelihoods can be ranked only within one kind. A search prefers the kinds in this order.
LikelihoodKind = Literal["counts", "mass at zero", "density", "none"]


class Saturated(NamedTuple):
    """The log-likelihood at f = y, and its first two derivatives in ln v."""

    value: float
    slope: float
    curvature: float


class Family:
    name: ClassVar[str]
    for_counts: ClassVar[bool] = False
    takes_zeros: ClassVar[bool] = True
    power: float  # Of the variance; a joint family starts from the quasi-likelihood fit with this power.

    def check(self, cells: Cells) -> None:
        """Refuse cells that this distribution cannot have given."""
        if self.for_counts and cells.target != "frequency":
            raise NotApplicableError(
                f"{self.name} describes claim counts, not {cells.target}. Use modified_poisson or tweedie."
            )
        refuse_negative_cells(cells, self.name)
        empty = 0 if self.takes_zeros else np.count_nonzero(cells.observed == 0)
        if empty:
            raise NotApplicableError(
                f"{self.name} cannot take the {empty:,} cells without claim cost, and leaving them out would "
                "raise the tariff. Use tweedie, or fit frequency and severity (without nil claims) apart."
            )

    def likelihood_kind(self, cells: Cells) -> LikelihoodKind:
        return "counts" if self.for_counts else "density"


class ExponentialFamily(Family):
    """Variance v f^power / w; the log-likelihood is `saturated - deviance / (2 v)`."""

    def saturated(self, y: Floats, w: Floats, v: float) -> Saturated:
        raise NotImplementedError


class Normal(ExponentialFamily):
    name = "normal"
    power = 0.0

    def check(self, cells: Cells) -> None:
        """Any value can be normal."""

    def saturated(self, y: Floats, w: Floats, v: float) -> Saturated:
        return Saturated(-float(np.log(2 * np.pi * v / w).sum()) / 2, slope=-len(y) / 2, curvature=0.0)


class InverseGaussian(ExponentialFamily):
    name = "inverse_gaussian"
    power = 3.0
    takes_zeros = False

    def saturated(self, y: Floats, w: Floats, v: float) -> Saturated:
        return Saturated(-float(np.log(2 * np.pi * y**3 * v / w).sum()) / 2, slope=-len(y) / 2, curvature=0.0)


class Poisson(ExponentialFamily):
    """The count k = w y is Poisson; v is 1."""

    name = "poisson"
    power = 1.0
    for_counts = True

    def saturated(self, y: Floats, w: Floats, v: float) -> Saturated:
        k = w * y
        return Saturated(float((xlogy(k, k) - k - gammaln(k + 1)).sum()), slope=0.0, curvature=0.0)


class ModifiedPoisson(ExponentialFamily):
    """The log-likelihood is k ln m - m - ln Gamma(k + 1) + ln(w / v), with k = w y / v and m = w f / v."""

    name = "modified_poisson"
    power = 1.0

    def saturated(self, y: Floats, w: Floats, v: float) -> Saturated:
        positive = y > 0
        value, slope, curvature = _gamma_terms(w[positive] * y[positive] / v)
        jacobian = float(np.log(w[~positive] / v).sum() - np.log(y[positive]).sum())
        return Saturated(value + jacobian, slope - np.count_nonzero(~positive), curvature)


class Gamma(ExponentialFamily):
    """The shape is w / v. If any cell has no claims, there is no likelihood, only estimating equations."""

    name = "gamma"
    power = 2.0

    def likelihood_kind(self, cells: Cells) -> LikelihoodKind:
        return "density" if cells.observed.all() else "none"

    def saturated(self, y: Floats, w: Floats, v: float) -> Saturated:
        value, slope, curvature = _gamma_terms(w / v)
        return Saturated(value - float(np.log(y).sum()), slope, curvature)


@dataclass(frozen=True)
class Tweedie(ExponentialFamily):
    """A Poisson number of gamma claims; `power` lies between 1 and 2."""

    name = "tweedie"
    power: float

    def likelihood_kind(self, cells: Cells) -> LikelihoodKind:
        return "density" if cells.observed.all() else "mass at zero"

    def saturated(self, y: Floats, w: Floats, v: float) -> Saturated:
        p = self.power
        y, w = y[y > 0], w[y > 0]
        shape = (2 - p) / (p - 1)  # Of one claim.
        claims = w * y ** (2 - p) / (v * (2 - p))  # Their expected number.
        log_sum, mean, variance = log_series(claims, shape)
        kernel = -(1 + shape) * claims.sum()
        return Saturated(
            value=float(kernel + log_sum.sum() - np.log(y).sum()),
            slope=float(-kernel - (1 + shape) * mean.sum()),
            curvature=float(kernel + (1 + shape) ** 2 * variance.sum()),
        )


def _gamma_terms(k: Floats) -> Saturated:
    """Sum k ln k - k - ln Gamma(k), with its derivatives in ln v where k is proportional to 1 / v."""
    log_k = np.log(k)
    by_log_k = k * (log_k - digamma(k))
    return Saturated(
        value=float((k * (log_k - 1) - gammaln(k)).sum()),
        slope=float(-by_log_k.sum()),
        curvature=float((by_log_k + k - k**2 * trigamma(k)).sum()),
    )


def trigamma(x: Floats) -> Floats:
    """Return the trigamma function to 1e-10 relative, and far faster than SciPy's `zeta`.

    Six steps of its recurrence lead to the asymptotic series in r = 1 / (x + 6) and s = r^2.
    """
    r = 1 / (x + 6)
    s = r * r
    series = r + s / 2 + r * s * (1 / 6 - s * (1 / 30 - s * (1 / 42 - s * (1 / 30 - s * 5 / 66))))
    return np.asarray(series + sum(1 / (x + step) ** 2 for step in range(6)))
