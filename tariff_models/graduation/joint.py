"""Fit all tables together: their variances by marginal likelihood, and their values by penalised likelihood.

Each round takes the likelihood as quadratic about the current rates, maximises the evidence there, and then
finds the exact maximum for those variances. Long effects are eliminated from the equations first.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tariff_models.arrays import Floats
from tariff_models.graduation.effects import Effect, Key, LongEffect, Packing, cross, intercept
from tariff_models.graduation.evidence import Posterior, best_variance, evidence_at, spans
from tariff_models.graduation.long import Elimination, information_left
from tariff_models.graduation.mode import Mode
from tariff_models.graduation.working import Working

MOST_ROUNDS = 60
LAST_STEP = 1e-7
SPIKES, LEAST_EVIDENCE_OF_SPIKES = "spikes", 6.0


@dataclass(frozen=True)
class Worth:
    evidence: float = 0.0
    degrees_of_freedom: float = 0.0

    def __add__(self, other: "Worth") -> "Worth":
        return Worth(self.evidence + other.evidence, self.degrees_of_freedom + other.degrees_of_freedom)


class Joint:
    """`least` has the evidence that each factor or pair needs to stay. `dropped` has what those that left had."""

    def __init__(self, working: Working) -> None:
        self.working, self.effects = working, [intercept(working.cells)]
        self.long: list[LongEffect] = []
        self.least: dict[Key, float] = {}
        self.dropped: dict[Key, float] = {}
        self.rounds = 0
        self.posterior: Posterior
        self._weighed_at = working.log_rate
        self._information = np.empty((0, 0))
        self._stale = 0.0  # How far weights and variances may move before what was summed from them is summed again.
        self.eliminations: dict[LongEffect, Elimination] = {}

    def add(self, tables: list[Effect | LongEffect], least: float) -> None:
        for table in tables:
            if isinstance(table, Effect):
                self.effects.append(table)
            else:
                self.long.append(table)
            self.least[table.key] = least
            self.dropped.pop(table.key, None)
        vars(self).pop("_packing", None)
        self._information = np.empty((0, 0))

    def fit(self, roughly: bool = False) -> bool:
        """Whether it converged. Tolerances widen with the work that a round takes, but stay far inside the noise."""
        width = sum(effect.width for effect in self.effects)
        tolerance = 0.1 if roughly else float(np.clip(2e-8 * width**2, 1e-7, 0.03))
        work = len(self.working.cells) * (len(self.effects) + len(self.long)) ** 2
        stale = self._stale = 0.06 if roughly else float(np.clip(work / 3e9, 1e-6, 0.06))
        change, step, damping = 0.0 if self.rounds else np.inf, 0.0, 1.0
        for _ in range(MOST_ROUNDS):
            self.rounds += 1
            if not self._information.size or self._drift() > stale:
                self._weigh()
            gain = self._update_variances(tolerance)
            # An early dispersion still holds real differences, and would make a factor look weaker than it is.
            settling = gain < max(100 * tolerance, 1) and change < 0.05
            dropped = settling and (self._smooth_spikes() or self._drop_weak())
            self._find_mode(max(min(stale / 3, 0.02), LAST_STEP))
            before = self.working.dispersion
            self.working.estimate_dispersion(self.parameters)
            # The dispersion and the variances can push each other back and forth, so each turn shortens the step.
            last, step = step, float(np.log(self.working.dispersion / before))
            damping /= 2 if step * last < 0 and abs(step) > abs(last) / 2 else 1
            change = abs(damping * step)
            self.working.dispersion = before * float(np.exp(damping * step))
            steady = settling and change < max(stale / 10, 1e-4)
            if gain < 10 * tolerance and steady and not dropped and self._drift() <= stale:
                self.working.dispersion = before
                return roughly or self._find_mode(LAST_STEP)
        return False

    def fit_values(self) -> bool:
        """With the variances and the dispersion as they are."""
        for _ in range(MOST_ROUNDS):
            self._weigh()
            self.posterior = self._quadratic()
            if self._find_mode(LAST_STEP) and self._drift() < 10 * LAST_STEP:
                return True
        return False

    @property
    def parameters(self) -> float:
        return 1 + sum(own.degrees_of_freedom for own in self.worth().values())

    def worth(self, exactly: bool = False) -> dict[Key, Worth]:
        """`exactly` takes from a long effect's degrees of freedom those that it shares, which is slow."""
        found: dict[Key, Worth] = {}
        for number, effect in enumerate(self.effects[1:], 1):
            found[effect.key] = Worth(*self.posterior.worth(number))
        for table in self.long:
            (information, score), own = self._left_for(table), self.eliminations[table]
            evidence = evidence_at(np.array([table.variance]), information, score**2)[0]
            shared = self._explained(table) / own.held(self.working.dispersion) if exactly else 0
            freedom = own.variances(self.working.dispersion) @ (information - shared)
            found[table.key] = found.get(table.key, Worth()) + Worth(float(evidence), float(freedom))
        return found

    def values(self, key: Key) -> Floats | None:
        """The log table of a factor or pair, if it has one."""
        parts = [table.values for table in self.tables if table.key == key]
        return np.asarray(np.sum(parts, axis=0)) if parts else None

    @property
    def tables(self) -> list[Effect | LongEffect]:
        return [*self.effects, *self.long]

    def _drift(self) -> float:
        """How far the weights have moved since the information was summed."""
        working = self.working
        moved = working.weight @ (working.log_rate - self._weighed_at) ** 2 / working.weight.sum()
        return float(np.sqrt(moved))

    def _weigh(self) -> None:
        cells, weight = self.working.cells, self.working.information
        places = spans([effect.width for effect in self.effects])
        self._information, self._weighed_at = np.empty((places[-1].stop,) * 2), self.working.log_rate
        sums = dict(zip(self.tables, self._packing.sums(weight), strict=True))
        for i, (left, rows) in enumerate(zip(self.effects, places, strict=True)):
            for right, columns in zip(self.effects[: i + 1], places, strict=False):
                self._information[rows, columns] = left.basis.T @ cross(cells, left, right, weight, sums[left])
                self._information[columns, rows] = self._information[rows, columns].T
        self.eliminations.clear()  # They are large.
        for table in self.long:
            links = np.hstack([cross(cells, table, effect, weight, sums[table]) for effect in self.effects])
            self.eliminations[table] = Elimination(table, sums[table], links)

    def _scores(self) -> tuple[Floats, list[Floats]]:
        """In the coefficients, and in each long effect's levels."""
        sums = [own / self.working.dispersion for own in self._packing.sums(self.working.score)]
        dense = np.concatenate([effect.basis.T @ own for effect, own in zip(self.effects, sums, strict=False)])
        return dense, sums[len(self.effects) :]

    @cached_property
    def _packing(self) -> Packing:
        return Packing(self.working.cells, self.tables)

    def _quadratic(self) -> Posterior:
        """The coefficients' posterior, with the long effects integrated out."""
        (score, long_scores), dispersion = self._scores(), self.working.dispersion
        for own, own_score in zip(self.eliminations.values(), long_scores, strict=True):
            score -= (
                (own.effect.variance * own_score - own.effect.values) / own.held(dispersion) @ own.links / dispersion
            )
        taken = [own.taken(dispersion, self._stale) for own in self.eliminations.values()]
        information = information_left(self._information / dispersion, taken)
        score += information @ np.concatenate([effect.coefficients for effect in self.effects])
        return Posterior(self.effects, [effect.variances for effect in self.effects], information, score)

    def _left_for(self, table: LongEffect) -> tuple[Floats, Floats]:
        """Each level's information, and its score at zero with the coefficients at their posterior mean."""
        own, dispersion = self.eliminations[table], self.working.dispersion
        now = np.concatenate([effect.coefficients for effect in self.effects])
        moved = own.links @ (self.posterior.coefficients(self.posterior.mean) - now)
        score = table.sums(self.working.score) - moved + own.diagonal * table.values
        return own.diagonal / dispersion, score / dispersion

    def _explained(self, table: LongEffect) -> Floats:
        return self.eliminations[table].explained(self.posterior.covariance_root, self.working.dispersion)

    def _update_variances(self, tolerance: float) -> float:
        """Returns the evidence gained."""
        start = self._quadratic()
        self.posterior = start.maximised(tolerance)
        gain = self.posterior.evidence - start.evidence
        for effect, variances in zip(self.effects, self.posterior.variances, strict=True):
            effect.variances = variances
        for table in self.long:
            # An EM step, with the coefficients as the missing data.
            information, score = self._left_for(table)
            squares = score**2 + self._explained(table)
            before = evidence_at(np.array([table.variance]), information, squares)[0]
            table.variance, after = best_variance(information, squares)
            gain += after - before
        if self.long:
            self.posterior = self._quadratic()
        return gain

    def _smooth_spikes(self) -> bool:
        """One age seldom differs from both of its neighbours, so the claims must show that clearly."""
        spiked = [
            (n, SPIKES) for n, e in enumerate(self.effects) if dict(zip(e.shapes, e.variances, strict=True)).get(SPIKES)
        ]
        evidence = self.posterior.worth_of_shapes(spiked) if spiked else []
        weak = [self.effects[n] for (n, _), own in zip(spiked, evidence, strict=True) if own < LEAST_EVIDENCE_OF_SPIKES]
        for effect in weak:
            effect.variances = np.delete(effect.variances, [*effect.shapes].index(SPIKES))
            effect.shapes = {name: shape for name, shape in effect.shapes.items() if name != SPIKES}
        if weak:
            self.posterior = self._quadratic()
        return bool(weak)

    def _drop_weak(self) -> bool:
        """One at a time, the weakest first: of two factors that say the same, one must stay."""
        gone: dict[Key, float] = {}
        while weak := {
            k: own.evidence for k, own in self.worth().items() if own.evidence <= self.least[k] and k not in gone
        }:
            idle = [key for key, evidence in weak.items() if abs(evidence) < 1e-9]
            gone |= {key: weak[key] for key in idle or [min(weak, key=lambda key: weak[key])]}
            self.posterior = self.posterior.with_variances([e.variances * (e.key not in gone) for e in self.effects])
            if any(table.key in gone and table.variance for table in self.long):
                break  # The others' evidence must wait for the next round.
        if gone:
            self._remove(gone)
        return bool(gone)

    def _remove(self, evidence: Mapping[Key, float]) -> None:
        self.dropped |= evidence
        self.working.move(self._packing.in_cells([-table.values * (table.key in evidence) for table in self.tables]))
        kept = np.repeat([effect.key not in evidence for effect in self.effects], [e.width for e in self.effects])
        self.effects = [effect for effect in self.effects if effect.key not in evidence]
        self.long = [table for table in self.long if table.key not in evidence]
        vars(self).pop("_packing", None)
        self._information = self._information[np.ix_(kept, kept)]
        self.eliminations = {table: self.eliminations[table] for table in self.long}
        for own in self.eliminations.values():
            own.keep(kept)
        self.posterior = self._quadratic()

    def _find_mode(self, last_step: float) -> bool:
        """From the quadratic's own maximum."""
        mode = Mode(self.working, self.posterior, list(self.eliminations.values()), self._packing)
        levels = [
            self._left_for(table)[1] * np.sqrt(table.variance) / own.held(self.working.dispersion)
            for table, own in self.eliminations.items()
        ]
        return mode.find(np.concatenate([self.posterior.mean, *levels]), self._scores, last_step)
