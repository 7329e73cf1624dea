"""The evidence of one table whose components are independent, which has a closed form.

A table's evidence is its log marginal likelihood, less that of having no such table.
Components with information h and score g at zero, and each with prior variance v, have the evidence
sum(g^2 v / (1 + h v) - ln(1 + h v)) / 2.
"""

from dataclasses import astuple, dataclass
from operator import add

import numpy as np

from tariff_models.arrays import Floats

LARGEST_VARIANCE = 100.0
# Before the data is seen, a table is thought to spread the log rates by about this much.
USUAL_SPREAD = 0.2
# A table fades in over twice the least evidence that it needs, but at most over this much.
LONGEST_FADE = 4.0
# With this much evidence, an effect counts as found.
CLEAR_EVIDENCE = 4.0


@dataclass(frozen=True)
class Contribution:
    """What a table adds to a fit. Its degrees of freedom are the sum of its components' credibilities."""

    evidence: float = 0.0
    degrees_of_freedom: float = 0.0
    squared_credibility: float = 0.0

    def __add__(self, other: "Contribution") -> "Contribution":
        return Contribution(*map(add, astuple(self), astuple(other)))

    def variance_scale(self, share: float) -> float:
        """Return the multiple of the variances that leaves about `share` of the table's values."""
        credibility = min(self.squared_credibility / max(self.degrees_of_freedom, 1e-9), 0.99)
        return share * (1 - credibility) / (1 - share * credibility)


def share_earned(evidence: float, least: float) -> float:
    """Return how much of a table is kept: nothing up to the least evidence, and then ever more."""
    return float(np.clip((evidence - least) / min(2 * least, LONGEST_FADE), 0, 1)) if least > 0 else 1.0


def clarity(evidence: float) -> float:
    """Return how far an effect counts as found, from 0 to 1."""
    return float(np.clip((evidence - 1) / (CLEAR_EVIDENCE - 1), 0, 1))


def log_odds_against(candidates: float, found: float) -> float:
    """Return the log odds that a candidate has no effect, where so many were found to have one (Laplace's rule)."""
    return float(np.log((1 + max(candidates - found, 0)) / (1 + found)))


def evidence_at(variances: Floats, information: Floats, squared_score: Floats) -> Floats:
    """Return the evidence at each of some prior variances."""
    signal_to_noise = np.multiply.outer(variances, information)
    twice: Floats = variances * ((1 / (1 + signal_to_noise)) @ squared_score) - np.log1p(signal_to_noise).sum(axis=1)
    return twice / 2


def best_variance(information: Floats, squared_score: Floats) -> tuple[float, float]:
    """Return the variance with most evidence, and that evidence. Both are zero where no variance has any."""
    if not information.max(initial=0) > 0:
        return 0.0, 0.0
    low, high = np.log(min(1e-4 / information.max(), 1e-4)), np.log(LARGEST_VARIANCE)
    # One wide grid, and then ten ever finer ones about the best point.
    for refinement in range(11):
        points = 9 if refinement else 41
        log_variances = np.linspace(low, high, points)
        evidence = evidence_at(np.exp(log_variances), information, squared_score)
        best = int(evidence.argmax())
        low, high = log_variances[max(best - 1, 0)], log_variances[min(best + 1, points - 1)]
    if evidence[best] > 0:
        return float(np.exp(log_variances[best])), float(evidence[best])
    return 0.0, 0.0


class SingleTableFit:
    """One table, fitted at its best variance while the rest of the tariff stays fixed.

    `columns` turns the independent components into the table's values; None where they are the levels themselves.
    """

    def __init__(
        self, columns: Floats | None, information: Floats, score: Floats, most_variance: float = np.inf
    ) -> None:
        self.columns = columns
        self.information = information
        self.score = score
        self.variance, self.evidence = best_variance(information, score**2)
        if self.variance > most_variance:
            self.variance = most_variance
            self.evidence = float(evidence_at(np.array([most_variance]), information, score**2)[0])

    @property
    def values(self) -> Floats:
        components: Floats = self.score * self.variance / (1 + self.variance * self.information)
        return components if self.columns is None else self.columns @ components

    def squared_error_of(self, table: Floats, shares: Floats) -> Floats:
        """Return a table's mean square errors from its mean by `shares`, over the variances that the data allows."""
        spreads = np.geomspace(1e-4, 10, 50)
        evidence = evidence_at(spreads**2, self.information, self.score**2)
        # The likelihood of each spread, times a half-Cauchy prior on this logarithmic grid.
        probability = np.exp(evidence - evidence.max()) * spreads / (1 + (spreads / USUAL_SPREAD) ** 2)
        variances = spreads[:, None] ** 2 / (1 + np.multiply.outer(spreads**2, self.information))
        means = variances * self.score
        if self.columns is None:
            variances = variances_about_mean(variances, shares)
        else:
            means, variances = means @ self.columns.T, variances @ (self.columns - shares @ self.columns).T ** 2
        errors = (means - table - ((means - table) @ shares)[:, None]) ** 2 + variances
        return np.asarray(probability @ errors / probability.sum())


def variances_about_mean(variances: Floats, shares: Floats) -> Floats:
    """Return the variances of independent levels, along the last axis, less their mean by `shares`."""
    return np.asarray(variances * (1 - 2 * shares) + (variances @ shares**2)[..., None])
