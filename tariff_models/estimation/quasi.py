"""Quasi-likelihood with variance proportional to f^power / w. Power 1 gives the method of marginal totals."""

from dataclasses import dataclass

import numpy as np
from scipy.special import xlogy

from tariff_models.arrays import Floats
from tariff_models.estimation.solver import Derivatives, Objective


@dataclass(frozen=True)
class QuasiLikelihood(Objective):
    """The objective whose score in f is w (y - f) / f^power."""

    power: float

    def terms(self, y: Floats, w: Floats, f: Floats, extra: Floats) -> Floats:
        p = self.power
        if p == 1:
            return w * (y * np.log(f) - f)
        if p == 2:
            return -w * (y / f + np.log(f))
        return w * f ** (1 - p) * (y / (1 - p) - f / (2 - p))

    def derivatives(self, y: Floats, w: Floats, f: Floats, extra: Floats) -> Derivatives:
        p = self.power
        if p == 1:
            return Derivatives(score=w * (y - f), curvature=-w * f)
        scaled = w * f ** (1 - p)
        return Derivatives(score=scaled * (y - f), curvature=scaled * ((1 - p) * y - (2 - p) * f))

    def scoring_weight(self, w: Floats, f: Floats, extra: Floats) -> Floats:
        return w * f ** (2 - self.power)


def unit_deviance(y: Floats, f: Floats, power: float) -> Floats:
    """Return twice the quasi-likelihood lost by fitting f instead of y, for a weight of 1."""
    if power == 0:
        return (y - f) ** 2
    if power == 1:
        return np.asarray(2 * (xlogy(y, y / f) - y + f))
    if power == 2:
        return 2 * (y / f - 1 - np.log(y / f))
    p = power
    return 2 * (y ** (2 - p) / ((1 - p) * (2 - p)) - y * f ** (1 - p) / (1 - p) + f ** (2 - p) / (2 - p))


def pearson_dispersion(y: Floats, w: Floats, f: Floats, power: float, parameters: int) -> float:
    """Return sum w (y - f)^2 / f^power over the degrees of freedom; NaN where none are left."""
    freedom = len(y) - parameters
    return float((w * (y - f) ** 2 / f**power).sum() / freedom) if freedom > 0 else np.nan
