"""Fit all tables together: their variances by marginal likelihood, and their values by penalised likelihood.

Each round takes the likelihood as quadratic about the current rates, maximises the evidence there, and then
finds the exact maximum for those variances. Long effects are eliminated from the equations first.
"""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from tariff_models.arrays import Floats
from tariff_models.estimation.design import spans
from tariff_models.graduation.effects import Effect, Key, LongEffect, cross_sums, intercept
from tariff_models.graduation.elimination import Elimination, remaining_information
from tariff_models.graduation.evidence import Contribution, best_variance, evidence_at
from tariff_models.graduation.likelihood import WorkingLikelihood
from tariff_models.graduation.mode import ModeSearch
from tariff_models.graduation.packing import Packing
from tariff_models.graduation.posterior import Posterior

MOST_ROUNDS = 60
LAST_STEP = 1e-7  # The rates have converged when a step would change no log table by this much.
LEAST_RANGE = 0.01  # A table whose log relativities all lie closer than this is not worth a column.


class JointFit:
    """The tables that are in the fit so far.

    `dropped` has the last evidence of the factors and pairs that left it, and `shares` how much is kept of each of the
    others, once they are faded.
    """

    def __init__(self, likelihood: WorkingLikelihood) -> None:
        self.likelihood = likelihood
        self.effects = [intercept(likelihood.cells)]
        self.eliminations: dict[LongEffect, Elimination] = {}
        self.long_effects: list[LongEffect] = []
        self.dropped: dict[Key, float] = {}
        self.shares: dict[Key, float] = {}
        self.rounds = 0
        self.posterior: Posterior
        self._least_evidence: dict[Key, float] = {}
        # Summing the information is slow, so it is reused until rates or variances drift further than allowed.
        self._information = np.empty((0, 0))
        self._log_rate_when_summed = likelihood.log_rate
        self._allowed_drift = 0.0

    @property
    def tables(self) -> list[Effect | LongEffect]:
        return [*self.effects, *self.long_effects]

    def add(self, tables: list[Effect | LongEffect], least_evidence: float) -> None:
        """Add the tables of a factor or pair, which stay while their evidence is above `least_evidence`."""
        for table in tables:
            if isinstance(table, Effect):
                self.effects.append(table)
            else:
                self.long_effects.append(table)
            self._least_evidence[table.key] = least_evidence
            self.dropped.pop(table.key, None)
        self._forget_packing()
        self._information = np.empty((0, 0))

    def fit(self, *, roughly: bool = False) -> bool:
        """Estimate the variances, the values and the dispersion, and drop tables. Return whether it converged.

        Only a rough fit caps the large claims anew, and drops the tables without evidence.
        """
        likelihood = self.likelihood
        tolerance, allowed_drift = self._tolerances(roughly)
        self._allowed_drift = allowed_drift
        dispersion_change = 0.0 if self.rounds else np.inf
        last_step = 0.0
        damping = 1.0
        for _ in range(MOST_ROUNDS):
            self.rounds += 1
            if not self._information.size or self._drift() > allowed_drift:
                self._sum_information()
            gain = self._update_variances(tolerance)
            # An early dispersion still holds real differences, and would make a factor look weaker than it is.
            settling = gain < max(100 * tolerance, 1) and dispersion_change < 0.05
            simplified = settling and (self._drop_weak_tables() if roughly else self._drop_negligible_tables())
            self._find_mode(last_step=max(min(allowed_drift / 3, 0.02), LAST_STEP))

            if roughly:
                likelihood.cap_large_claims()
            old_dispersion = likelihood.dispersion
            likelihood.estimate_dispersion(self.parameters)
            step = float(np.log(likelihood.dispersion / old_dispersion))
            # The dispersion and the variances can push each other back and forth, so each turn shortens the step.
            if step * last_step < 0 and abs(step) > abs(last_step) / 2:
                damping /= 2
            last_step = step
            dispersion_change = abs(damping * step)
            likelihood.dispersion = old_dispersion * float(np.exp(damping * step))

            steady = settling and gain < 10 * tolerance and dispersion_change < max(allowed_drift / 10, 1e-4)
            if steady and not simplified and self._drift() <= allowed_drift:
                likelihood.dispersion = old_dispersion
                return roughly or self._find_mode(LAST_STEP)
        return False

    def fit_values(self) -> bool:
        """Fit only the values, with the variances and the dispersion as they are. Return whether it converged."""
        for _ in range(MOST_ROUNDS):
            self._sum_information()
            self.renew_posterior()
            if self._find_mode(LAST_STEP) and self._drift() < 10 * LAST_STEP:
                return True
        return False

    @property
    def parameters(self) -> float:
        """The effective number of parameters, with the intercept."""
        return 1 + sum(contribution.degrees_of_freedom for contribution in self.contributions().values())

    def contributions(self, *, exactly: bool = False) -> dict[Key, Contribution]:
        """Return what each factor and pair adds.

        `exactly` takes from a long effect's degrees of freedom those that it shares with other tables, which is slow.
        """
        dispersion = self.likelihood.dispersion
        by_key = {effect.key: self.posterior.contribution(n) for n, effect in enumerate(self.effects) if effect.key}
        for effect in self.long_effects:
            elimination = self.eliminations[effect]
            information, score = self._level_derivatives(effect)
            evidence = evidence_at(np.array([effect.variance]), information, score**2)[0]
            shared = self._added_score_variance(effect) / elimination.precision_ratio(dispersion) if exactly else 0
            credibility = elimination.level_variances(dispersion) * (information - shared)
            added = Contribution(float(evidence), float(credibility.sum()), float(credibility @ credibility))
            by_key[effect.key] = by_key.get(effect.key, Contribution()) + added
        return by_key

    def log_table(self, key: Key) -> Floats | None:
        """Return the fitted values of a factor or pair, if it is in the fit."""
        parts = [table.values for table in self.tables if table.key == key]
        return np.asarray(np.sum(parts, axis=0)) if parts else None

    def _tolerances(self, roughly: bool) -> tuple[float, float]:
        """Return the tolerance of the evidence, and the drift that is allowed.

        Both widen with the work that a round takes, but stay far inside the noise.
        """
        if roughly:
            return 0.1, 0.06
        width = sum(effect.width for effect in self.effects)
        work = len(self.likelihood.cells) * len(self.tables) ** 2
        return float(np.clip(2e-8 * width**2, 1e-7, 0.03)), float(np.clip(work / 3e9, 1e-6, 0.06))

    def _drift(self) -> float:
        """Return the root mean square change of the log rates since the information was summed."""
        weight = self.likelihood.expected_information
        change = self.likelihood.log_rate - self._log_rate_when_summed
        return float(np.sqrt(weight @ change**2 / weight.sum()))

    def _sum_information(self) -> None:
        """Sum the cells' information to that of the coefficients, and of each long effect's levels."""
        cells, weight = self.likelihood.cells, self.likelihood.information
        places = spans(effect.width for effect in self.effects)
        self._information = np.empty((places[-1].stop, places[-1].stop))
        self._log_rate_when_summed = self.likelihood.log_rate
        sums = dict(zip(self.tables, self._packing.sums(weight), strict=True))
        for i, (left, rows) in enumerate(zip(self.effects, places, strict=True)):
            for right, columns in zip(self.effects[: i + 1], places, strict=False):
                self._information[rows, columns] = left.basis.T @ cross_sums(cells, left, right, weight, sums[left])
                self._information[columns, rows] = self._information[rows, columns].T
        self.eliminations.clear()  # They are large, so the old ones go first.
        for table in self.long_effects:
            links = np.hstack([cross_sums(cells, table, effect, weight, sums[table]) for effect in self.effects])
            self.eliminations[table] = Elimination(table, information=sums[table], links=links)

    def _scores(self) -> tuple[Floats, list[Floats]]:
        """Return the score in the coefficients, and that in each long effect's levels."""
        by_table = [sums / self.likelihood.dispersion for sums in self._packing.sums(self.likelihood.score)]
        by_effect = [effect.basis.T @ sums for effect, sums in zip(self.effects, by_table, strict=False)]
        return np.concatenate(by_effect), by_table[len(self.effects) :]

    @cached_property
    def _packing(self) -> Packing:
        return Packing(self.likelihood.cells, self.tables)

    def _forget_packing(self) -> None:
        vars(self).pop("_packing", None)

    def _coefficients(self) -> Floats:
        return np.concatenate([effect.coefficients for effect in self.effects])

    def renew_posterior(self) -> None:
        """Find the coefficients' posterior about the current rates, with the long effects integrated out."""
        dispersion = self.likelihood.dispersion
        score, level_scores = self._scores()
        absorbed = []
        for (effect, elimination), level_score in zip(self.eliminations.items(), level_scores, strict=True):
            level_step = (effect.variance * level_score - effect.values) / elimination.precision_ratio(dispersion)
            score -= level_step @ elimination.links / dispersion
            absorbed.append(elimination.absorbed_information(dispersion, tolerance=self._allowed_drift))
        information = remaining_information(self._information / dispersion, absorbed)
        score += information @ self._coefficients()  # The score at zero, not at the current coefficients.
        self.posterior = Posterior(self.effects, [effect.variances for effect in self.effects], information, score)

    def _level_derivatives(self, effect: LongEffect) -> tuple[Floats, Floats]:
        """Return each level's information, and its score at zero with the coefficients at their posterior mean."""
        elimination, dispersion = self.eliminations[effect], self.likelihood.dispersion
        explained = elimination.links @ (self.posterior.coefficients(self.posterior.mean) - self._coefficients())
        score = effect.sums(self.likelihood.score) - explained + elimination.information * effect.values
        return elimination.information / dispersion, score / dispersion

    def _added_score_variance(self, effect: LongEffect) -> Floats:
        elimination = self.eliminations[effect]
        return elimination.added_score_variance(self.posterior.covariance_root, self.likelihood.dispersion)

    def _update_variances(self, tolerance: float) -> float:
        """Give every table its best variances for the current quadratic, and return the evidence gained."""
        self.renew_posterior()
        start = self.posterior
        self.posterior = start.with_best_variances(tolerance)
        gain = self.posterior.evidence - start.evidence
        for effect, variances in zip(self.effects, self.posterior.variances, strict=True):
            effect.variances = variances
        for table in self.long_effects:
            # An EM step, with the coefficients as the missing data.
            information, score = self._level_derivatives(table)
            squares = score**2 + self._added_score_variance(table)
            best = float(np.clip(best_variance(information, squares)[0], *table.limits))
            before, after = evidence_at(np.array([table.variance, best]), information, squares)
            table.variance = best
            gain += after - before
        if self.long_effects:
            self.renew_posterior()
        return gain

    def _drop_negligible_tables(self) -> bool:
        """Drop the tables that hardly move a rate, and return whether there were any."""
        optional = [key for key, least in self._least_evidence.items() if least > -np.inf]
        leaving = [key for key in optional if (logs := self.log_table(key)) is not None and np.ptp(logs) < LEAST_RANGE]
        if leaving:
            added = self.contributions()
            self.remove({key: added[key].evidence for key in leaving})
        return bool(leaving)

    def _drop_weak_tables(self) -> bool:
        """Drop the factors and pairs with too little evidence, and return whether there were any.

        They go one at a time, the weakest first: of two factors that say the same, one must stay.
        """
        leaving: dict[Key, float] = {}
        while True:
            evidence = {key: contribution.evidence for key, contribution in self.contributions().items()}
            weak = [key for key in evidence if evidence[key] <= self._least_evidence[key] and key not in leaving]
            if not weak:
                break
            # Tables without any effect cannot stand for each other, and go together.
            without_effect = [key for key in weak if abs(evidence[key]) < 1e-9]
            for key in without_effect or [min(weak, key=evidence.__getitem__)]:
                leaving[key] = evidence[key]
            variances = [np.zeros_like(e.variances) if e.key in leaving else e.variances for e in self.effects]
            self.posterior = self.posterior.with_variances(variances)
            if any(effect.key in leaving and effect.variance for effect in self.long_effects):
                break  # The others' evidence must wait for the next round.
        if leaving:
            self.remove(leaving)
        return bool(leaving)

    def remove(self, leaving: Mapping[Key, float]) -> None:
        """Take tables out of the rates and the equations. `leaving` has their evidence."""
        self.dropped |= leaving
        changes = [-table.values if table.key in leaving else np.zeros(table.classes) for table in self.tables]
        self.likelihood.move(self._packing.in_cells(changes))
        kept = np.repeat([effect.key not in leaving for effect in self.effects], [e.width for e in self.effects])
        self.effects = [effect for effect in self.effects if effect.key not in leaving]
        self.long_effects = [effect for effect in self.long_effects if effect.key not in leaving]
        self._forget_packing()
        self._information = self._information[np.ix_(kept, kept)]
        self.eliminations = {effect: self.eliminations[effect] for effect in self.long_effects}
        for elimination in self.eliminations.values():
            elimination.keep_coefficients(kept)
        self.renew_posterior()

    def _find_mode(self, last_step: float) -> bool:
        """Move to the exact maximum for the current variances, from that of the quadratic."""
        start = [self.posterior.mean]
        for effect, elimination in self.eliminations.items():
            _, score = self._level_derivatives(effect)
            start.append(score * np.sqrt(effect.variance) / elimination.precision_ratio(self.likelihood.dispersion))
        search = ModeSearch(self.likelihood, self.posterior, list(self.eliminations.values()), self._packing)
        return search.run(np.concatenate(start), self._scores, last_step)
