"""The evidence of one table whose components are independent, which has a closed form.

A table's evidence is its log marginal likelihood, less that of having no such table.
Components with information h and score g at zero, and each with prior variance v, have the evidence
sum(g^2 v / (1 + h v) - ln(1 + h v)) / 2.
"""

from dataclasses import dataclass

import numpy as np

from tariff_models.arrays import Floats

LARGEST_VARIANCE = 100.0
# Before the data is seen, a table is thought to spread the log rates by about this much.
USUAL_SPREAD = 0.2


@dataclass(frozen=True)
class Contribution:
    """What a factor or pair adds to a fit."""

    evidence: float = 0.0
    degrees_of_freedom: float = 0.0

    def __add__(self, other: "Contribution") -> "Contribution":
        return Contribution(self.evidence + other.evidence, self.degrees_of_freedom + other.degrees_of_freedom)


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

    def __init__(self, columns: Floats | None, information: Floats, score: Floats) -> None:
        self.columns = columns
        self.information = information
        self.score = score
        self.variance, self.evidence = best_variance(information, score**2)

    @property
    def values(self) -> Floats:
        components: Floats = self.score * self.variance / (1 + self.variance * self.information)
        return components if self.columns is None else self.columns @ components

    def squared_error_if_dropped(self, shares: Floats) -> Floats:
        """Return each level's mean square error if rated as a mix of levels, over the variances the data allows."""
        spreads = np.geomspace(1e-4, 10, 50)
        evidence = evidence_at(spreads**2, self.information, self.score**2)
        # The likelihood of each spread, times a half-Cauchy prior on this logarithmic grid.
        probability = np.exp(evidence - evidence.max()) * spreads / (1 + (spreads / USUAL_SPREAD) ** 2)
        variances = spreads[:, None] ** 2 / (1 + np.multiply.outer(spreads**2, self.information))
        means = variances * self.score
        if self.columns is None:
            errors = (means - (means @ shares)[:, None]) ** 2 + variances_about_mean(variances, shares)
        else:
            contrasts = (self.columns - shares @ self.columns).T
            errors = (means @ contrasts) ** 2 + variances @ contrasts**2
        return np.asarray(probability @ errors / probability.sum())


def variances_about_mean(variances: Floats, shares: Floats) -> Floats:
    """Return the variances of independent levels, along the last axis, less their mean by `shares`."""
    return np.asarray(variances * (1 - 2 * shares) + (variances @ shares**2)[..., None])
