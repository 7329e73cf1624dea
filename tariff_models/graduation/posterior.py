"""The posterior of the coefficients u of all tables together, and the variances that make the claims most likely.

The log-likelihood is taken as g'u - u'Hu / 2, with score g and information H. Beforehand u has covariance
R R' = sum(v E E'), over the shapes E with variances v. So u = R b, where the *standardised* coefficients b are
standard normal; only the first, the intercept, is free.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.linalg import cho_solve, cholesky, lapack, solve_triangular

from tariff_models.arrays import Floats
from tariff_models.estimation.design import spans
from tariff_models.graduation.effects import Effect
from tariff_models.graduation.evidence import Contribution


class Posterior:
    """`mean` is that of b, and `evidence` the log marginal likelihood. `spans` has each effect's place in u."""

    def __init__(self, effects: Sequence[Effect], variances: list[Floats], information: Floats, score: Floats) -> None:
        self.effects = effects
        self.variances = variances
        self.information = information
        self.score = score
        self._roots = [effect.prior_root(v) for effect, v in zip(effects, variances, strict=True)]
        self.spans = spans(root.shape[0] for root in self._roots)
        self._standardised_spans = spans(root.shape[1] for root in self._roots)

        self._root_times_information = self.standardised(information)
        precision = self.standardised(self._root_times_information.T)
        is_penalised = np.arange(len(precision)) > 0
        precision[np.diag_indices_from(precision)] += is_penalised
        self._cholesky = cholesky(precision.T, lower=True, overwrite_a=True, check_finite=False)
        standardised_score = self.standardised(score)
        self.mean = self.solve(standardised_score)
        self.evidence = float(standardised_score @ self.mean / 2 - np.log(self._cholesky.diagonal()).sum())

    def standardised(self, derivatives: Floats) -> Floats:
        """Turn derivatives in u into derivatives in b: multiply by R'."""
        return np.concatenate([root.T @ derivatives[span] for root, span in zip(self._roots, self.spans, strict=True)])

    def coefficients(self, b: Floats) -> Floats:
        """Return u = R b."""
        blocks = zip(self._roots, self._standardised_spans, strict=True)
        return np.concatenate([root @ b[span] for root, span in blocks])

    def solve(self, vector: Floats) -> Floats:
        """Multiply by the posterior covariance of b."""
        return np.asarray(cho_solve((self._cholesky, True), vector, check_finite=False))

    def with_variances(self, variances: list[Floats]) -> "Posterior":
        return Posterior(self.effects, variances, self.information, self.score)

    @cached_property
    def _inverse_cholesky(self) -> Floats:
        return np.asarray(lapack.dtrtri(self._cholesky, lower=1)[0])

    @cached_property
    def covariance_root(self) -> Floats:
        return self.coefficients(self._inverse_cholesky.T)

    @cached_property
    def covariance(self) -> Floats:
        """The posterior covariance of u."""
        return self.covariance_root @ self.covariance_root.T

    def contribution(self, effect_number: int) -> Contribution:
        """Return what one effect adds, with the other variances fixed (Savage and Dickey's ratio)."""
        span = self._standardised_spans[effect_number]
        mean = self.mean[span]
        root = self._inverse_cholesky[span.start :, span]
        return _contribution(mean, covariance=root.T @ root)

    def contributions_of_shape(self, shape_name: str, effect_numbers: Sequence[int]) -> list[Contribution]:
        """Return what one shape adds to each of some effects, with the other variances fixed."""
        information = self._residual_information()
        residual_score = self._residual_score()
        contributions = []
        for number in effect_numbers:
            shapes, span = self.effects[number].shapes, self.spans[number]
            root = shapes[shape_name] * np.sqrt(self.variances[number][list(shapes).index(shape_name)])
            mean = root.T @ residual_score[span]
            covariance = np.eye(root.shape[1]) - root.T @ information[span, span] @ root
            contributions.append(_contribution(mean, covariance))
        return contributions

    def with_best_variances(self, tolerance: float) -> "Posterior":
        """Maximise the evidence, to about `tolerance`, by Fisher scoring on all the variances at once."""
        variance_spans = spans(len(v) for v in self.variances)
        least, most = np.concatenate([effect.all_limits() for effect in self.effects]).T
        best = self
        for _ in range(50):
            current = np.concatenate(best.variances)
            step, predicted_gain = best._scoring_step(least - current, most - current)
            if predicted_gain < tolerance:
                break
            for length in (1, 0.5, 0.2, 0.05, 0.01):
                moved = np.clip(current + length * step, least, most)
                trial = best.with_variances([moved[span] for span in variance_spans])
                if trial.evidence > best.evidence + 0.2 * length * predicted_gain:
                    break
            gain = trial.evidence - best.evidence
            if gain > 0:
                best = trial
            if gain < 3 * tolerance:
                break
        return best

    def _scoring_step(self, least: Floats, most: Floats) -> tuple[Floats, float]:
        """Return the variances' best step from `least` to `most`, and the evidence that it should gain."""
        from scipy.optimize import lsq_linear  # Slow to import, and needed only here.

        step = np.zeros(len(least))
        slope, fisher = self.variance_derivatives()
        # A shape that the intercept can stand for has nothing left to learn from.
        estimable = (fisher.diagonal() > 1e-8) & (most - least > 1e-12)
        if not estimable.any():
            return step, 0.0
        # Maximising the quadratic is a least-squares problem, here scaled to a unit diagonal.
        scale = np.sqrt(fisher.diagonal()[estimable])
        upper = cholesky(fisher[np.ix_(estimable, estimable)] / np.outer(scale, scale) + 1e-6 * np.eye(len(scale)))
        target = solve_triangular(upper, slope[estimable] / scale, trans="T")
        bounds = least[estimable] * scale, most[estimable] * scale
        step[estimable] = lsq_linear(upper, target, bounds, method="bvls", max_iter=30 * len(scale)).x / scale
        # A rounding error must not leave a shape with a trace of variance.
        step = np.where(step - least < -1e-9 * least, least, step)
        return step, float(slope @ step - step @ fisher @ step / 2)

    def variance_derivatives(self) -> tuple[Floats, Floats]:
        """Return the evidence's slope in each variance, (|E'a|^2 - tr E'QE) / 2, and their Fisher information."""
        if not self._shapes:
            return np.empty(0), np.empty((0, 0))

        def by_shape(rows: Floats) -> Floats:
            return np.concatenate([shape.T @ rows[span] for shape, span in self._shapes])

        starts = [span.start for span in spans(shape.shape[1] for shape, _ in self._shapes)]
        information = by_shape(by_shape(self._residual_information()).T)
        slope = np.add.reduceat(by_shape(self._residual_score()) ** 2 - information.diagonal(), starts) / 2
        fisher = np.add.reduceat(np.add.reduceat(information**2, starts, axis=1), starts) / 2
        return slope, fisher

    def covariance_from_variances(self) -> Floats:
        """Return the covariance that u gains because the variances are estimates (Kass and Steffey)."""
        sensitivity = np.zeros((len(self.score), len(self._shapes)))  # Of u to each variance.
        for k, (shape, span) in enumerate(self._shapes):
            sensitivity[span, k] = shape @ (shape.T @ self._residual_score()[span])
        sensitivity -= self.covariance @ (self.information @ sensitivity)
        # Where the data says little of a variance, it is still of the order of the table's others.
        prior_spreads = np.concatenate([np.full(len(v), v.sum() + 1e-6) for v in self.variances])
        _, fisher = self.variance_derivatives()
        precisions, vectors = np.linalg.eigh(fisher + np.diag(prior_spreads**-2))
        root = sensitivity @ vectors / np.sqrt(precisions)
        return np.asarray(root @ root.T)

    @cached_property
    def _shapes(self) -> list[tuple[Floats, slice]]:
        """Every shape, in the order of the variances, with its effect's place in u."""
        effects = zip(self.effects, self.spans, strict=True)
        return [(shape, span) for effect, span in effects for shape in effect.shapes.values()]

    def _residual_score(self) -> Floats:
        """Return a = g - H u, at the maximum of the quadratic."""
        return self.score - self._root_times_information.T @ self.solve(self.standardised(self.score))

    def _residual_information(self) -> Floats:
        """Return Q = (H^-1 + R R')^-1."""
        explained = solve_triangular(self._cholesky, self._root_times_information, lower=True, check_finite=False)
        return np.asarray(self.information - explained.T @ explained)


def _contribution(mean: Floats, covariance: Floats) -> Contribution:
    """Return what some standardised coefficients add, from their posterior."""
    evidence = (mean @ np.linalg.solve(covariance, mean) + np.linalg.slogdet(covariance)[1]) / 2
    credibility = np.eye(len(mean)) - covariance
    return Contribution(float(evidence), float(np.trace(credibility)), float((credibility**2).sum()))
