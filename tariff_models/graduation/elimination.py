"""Eliminate a long effect from the joint equations, level by level."""

from dataclasses import dataclass, field

import numpy as np

from tariff_models.arrays import Floats, Mask
from tariff_models.graduation.effects import LongEffect

MOST_EXACT_WORK = 1e9  # Multiplications. Beyond it, a covariance is measured along random directions.
RANDOM_DIRECTIONS = 64


@dataclass(eq=False)
class Elimination:
    """A long effect's rows of the information matrix, not yet divided by the dispersion.

    `information` is each level's diagonal entry, and `links` has its entries with the other tables' coefficients.
    """

    effect: LongEffect
    information: Floats
    links: Floats
    # The last result of `absorbed_information`, and the variance over the dispersion that it holds for.
    _absorbed: Floats | None = field(default=None, init=False)
    _absorbed_at: float = field(default=0.0, init=False)

    def precision_ratio(self, dispersion: float) -> Floats:
        """Return each level's posterior precision over its prior one, which is 1 / (1 - credibility)."""
        return 1 + self.effect.variance / dispersion * self.information

    def level_variances(self, dispersion: float) -> Floats:
        """Return each level's posterior variance, were all else known."""
        return self.effect.variance / self.precision_ratio(dispersion)

    def absorbed_information(self, dispersion: float, tolerance: float) -> Floats:
        """Return the information about the coefficients that the levels use up.

        It is reused until the levels' variance has changed by the share `tolerance`.
        """
        relative_variance = self.effect.variance / dispersion
        if self._absorbed is None or abs(relative_variance - self._absorbed_at) > tolerance * relative_variance:
            root = self.links * np.sqrt(relative_variance / self.precision_ratio(dispersion))[:, None]
            self._absorbed = root.T @ root
            self._absorbed_at = relative_variance
        return self._absorbed / dispersion

    def added_score_variance(self, root: Floats, dispersion: float) -> Floats:
        """Return the variance that the coefficients, of covariance root @ root.T, add to each level's score."""
        if self.links.size * root.shape[1] > MOST_EXACT_WORK:
            # Only its sum over the levels matters, which a few seeded directions measure well.
            directions = np.random.default_rng(0).choice([-1, 1], (root.shape[1], RANDOM_DIRECTIONS))
            root = root @ directions / np.sqrt(RANDOM_DIRECTIONS)
        return np.asarray(((self.links @ root) ** 2).sum(axis=1) / dispersion**2)

    def keep_coefficients(self, kept: Mask) -> None:
        self.links = self.links[:, kept]
        if self._absorbed is not None:
            self._absorbed = self._absorbed[np.ix_(kept, kept)]


def remaining_information(total: Floats, absorbed: list[Floats]) -> Floats:
    """Return the information that all the long effects leave, from what each alone absorbs.

    The covariances that they add are summed, which is exact for one, and for several that are crossed evenly.
    """
    if len(absorbed) < 2:
        return total - absorbed[0] if absorbed else total
    total = total + np.diag(1e-7 * total.diagonal() + 1e-9)  # A ridge, so that it has an inverse.
    covariance = sum(np.linalg.inv(total - part) for part in absorbed) - (len(absorbed) - 1) * np.linalg.inv(total)
    information = np.linalg.inv(covariance)
    return np.asarray((information + information.T) / 2)
