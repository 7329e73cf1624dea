"""Eliminate a long effect from the joint equations, level by level."""

from dataclasses import dataclass, field

import numpy as np

from tariff_models.arrays import Floats, Mask
from tariff_models.graduation.effects import LongEffect

MOST_EXACT_WORK = 1e9
PROBES = 64


@dataclass(eq=False)
class Elimination:
    """`diagonal` is each level's information, and `links` what it shares with the coefficients.

    Both are before the dispersion.
    """

    effect: LongEffect
    diagonal: Floats
    links: Floats
    _taken: tuple[float, Floats] | None = field(default=None, init=False)

    def held(self, dispersion: float) -> Floats:
        """1 / (1 - credibility) of each level."""
        return 1 + self.effect.variance / dispersion * self.diagonal

    def variances(self, dispersion: float) -> Floats:
        """Of the levels, given all else."""
        return self.effect.variance / self.held(dispersion)

    def taken(self, dispersion: float, tolerance: float) -> Floats:
        """The information about the coefficients that the levels use up. It is kept while their variance holds."""
        ratio = self.effect.variance / dispersion
        if self._taken is None or abs(ratio - self._taken[0]) > tolerance * ratio:
            half = self.links * np.sqrt(ratio / self.held(dispersion))[:, None]
            self._taken = ratio, half.T @ half
        return self._taken[1] / dispersion

    def explained(self, root: Floats, dispersion: float) -> Floats:
        """The variance that the coefficients, of covariance root @ root.T, add to each level's score."""
        if self.links.size * root.shape[1] > MOST_EXACT_WORK:
            # Only its sum over the levels matters, which a few seeded directions measure well.
            root = root @ np.random.default_rng(0).choice([-1, 1], (root.shape[1], PROBES)) / np.sqrt(PROBES)
        return np.asarray(((self.links @ root) ** 2).sum(axis=1) / dispersion**2)

    def keep(self, coefficients: Mask) -> None:
        self.links = self.links[:, coefficients]
        self._taken = self._taken and (self._taken[0], self._taken[1][np.ix_(coefficients, coefficients)])


def information_left(whole: Floats, taken: list[Floats]) -> Floats:
    """What all the long effects leave, from what each alone takes.

    The covariances that they add are summed, which is exact for one, and for several that are crossed evenly.
    """
    if len(taken) < 2:
        return whole - taken[0] if taken else whole
    whole = whole + np.diag(1e-7 * whole.diagonal() + 1e-9)
    covariance = sum(np.linalg.inv(whole - own) for own in taken) - (len(taken) - 1) * np.linalg.inv(whole)
    information = np.linalg.inv(covariance)
    return np.asarray((information + information.T) / 2)
