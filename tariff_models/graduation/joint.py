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
from tariff_models.graduation.working import Working

MOST_ROUNDS = 60
MOST_STEPS = 200
LAST_STEP = 1e-7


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
        self._diagonals: dict[LongEffect, Floats] = {}
        self._links: dict[LongEffect, Floats] = {}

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
        stale = 0.06 if roughly else float(np.clip(work / 3e9, 1e-6, 0.06))
        change = 0.0 if self.rounds else np.inf
        for _ in range(MOST_ROUNDS):
            self.rounds += 1
            if not self._information.size or self._drift() > stale:
                self._weigh()
            gain = self._update_variances(tolerance)
            # An early dispersion still holds real differences, and would make a factor look weaker than it is.
            settling = gain < max(100 * tolerance, 1) and change < 0.05
            dropped = settling and self._drop_weak()
            self._find_mode(max(min(stale / 3, 0.02), LAST_STEP))
            before = self.working.dispersion
            self.working.estimate_dispersion(self.parameters)
            change = abs(self.working.dispersion / before - 1)
            steady = settling and change < max(stale / 10, 1e-5)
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
            information, score = self._left_for(table)
            evidence = evidence_at(np.array([table.variance]), information, score**2)[0]
            freedom = self.own_variances(table) @ information
            if exactly:
                freedom -= self.own_variances(table) @ (self._explained(table) / (1 + table.variance * information))
            found[table.key] = found.get(table.key, Worth()) + Worth(float(evidence), float(freedom))
        return found

    def values(self, key: Key) -> Floats | None:
        """The log table of a factor or pair, if it has one."""
        parts = [table.values for table in self.tables if table.key == key]
        return np.asarray(np.sum(parts, axis=0)) if parts else None

    @property
    def tables(self) -> list[Effect | LongEffect]:
        return [*self.effects, *self.long]

    def own_variances(self, table: LongEffect) -> Floats:
        """Of a long effect's levels, given all else."""
        return np.asarray(table.variance / (1 + table.variance * self._diagonals[table] / self.working.dispersion))

    def links(self, table: LongEffect) -> Floats:
        """The information that each of its levels shares with the coefficients."""
        return self._links[table] / self.working.dispersion

    def _drift(self) -> float:
        """How far the weights have moved since the information was summed."""
        working = self.working
        moved = working.weight @ (working.log_rate - self._weighed_at) ** 2 / working.weight.sum()
        return float((2 - working.power) * np.sqrt(moved))

    def _weigh(self) -> None:
        cells, weight = self.working.cells, self.working.weight
        places = spans([effect.width for effect in self.effects])
        self._information, self._weighed_at = np.empty((places[-1].stop,) * 2), self.working.log_rate
        sums = dict(zip(self.tables, self._packing.sums(weight), strict=True))
        for i, (left, rows) in enumerate(zip(self.effects, places, strict=True)):
            for right, columns in zip(self.effects[: i + 1], places, strict=False):
                self._information[rows, columns] = left.basis.T @ cross(cells, left, right, weight, sums[left])
                self._information[columns, rows] = self._information[rows, columns].T
        self._diagonals = {table: sums[table] for table in self.long}
        self._links = {t: np.hstack([cross(cells, t, e, weight, sums[t]) for e in self.effects]) for t in self.long}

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
        (score, long_scores), whole = self._scores(), self._information / self.working.dispersion
        reduced: list[Floats] = []
        for table, own in zip(self.long, long_scores, strict=True):
            links, variances = self.links(table), self.own_variances(table)
            held = 1 + table.variance * self._diagonals[table] / self.working.dispersion
            score -= links.T @ (variances * own - table.values / held)
            links *= np.sqrt(variances)[:, None]
            reduced.append(whole - links.T @ links)
        information = _combined(whole, reduced)
        score += information @ np.concatenate([effect.coefficients for effect in self.effects])
        return Posterior(self.effects, [effect.variances for effect in self.effects], information, score)

    def _left_for(self, table: LongEffect) -> tuple[Floats, Floats]:
        """Each level's information, and its score at zero with the coefficients at their posterior mean."""
        information = self._diagonals[table] / self.working.dispersion
        now = np.concatenate([effect.coefficients for effect in self.effects])
        moved = self._links[table] @ (self.posterior.coefficients(self.posterior.mean) - now)
        return information, (
            table.sums(self.working.score) - moved
        ) / self.working.dispersion + information * table.values

    def _explained(self, table: LongEffect) -> Floats:
        """The variance that the coefficients' uncertainty adds to each level's score."""
        links = self.links(table)
        return np.asarray(np.einsum("ij,ij->i", links @ self.posterior.covariance, links))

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

    def _drop_weak(self) -> bool:
        """One at a time, the weakest first: of two factors that say the same, one must stay."""
        any_dropped = False
        while weak := {key: own.evidence for key, own in self.worth().items() if own.evidence <= self.least[key]}:
            idle = [key for key, evidence in weak.items() if abs(evidence) < 1e-9]
            self._remove({key: weak[key] for key in idle or [min(weak, key=lambda key: weak[key])]})
            any_dropped = True
        return any_dropped

    def _remove(self, evidence: Mapping[Key, float]) -> None:
        self.dropped |= evidence
        for table in self.tables:
            if table.key in evidence and table.values.any():
                self.working.move(-table.values.take(table.codes))
        kept = np.repeat([effect.key not in evidence for effect in self.effects], [e.width for e in self.effects])
        self.effects = [effect for effect in self.effects if effect.key not in evidence]
        self.long = [table for table in self.long if table.key not in evidence]
        vars(self).pop("_packing", None)
        self._information = self._information[np.ix_(kept, kept)]
        self._links = {table: self._links[table][:, kept] for table in self.long}
        self.posterior = self._quadratic()

    def _find_mode(self, last_step: float) -> bool:
        """Conjugate gradients on the standardised coefficients, with the posterior as the preconditioner."""
        posterior, working = self.posterior, self.working
        places = spans([len(posterior.mean), *(table.classes for table in self.long)])
        sizes = [np.sqrt(table.variance) for table in self.long]
        penalised = np.arange(places[-1].stop) > 0

        def tables_at(point: Floats) -> list[Floats]:
            coefficients = posterior.coefficients(point[places[0]])
            dense = [e.basis @ coefficients[span] for e, span in zip(self.effects, posterior.spans, strict=True)]
            return dense + [size * point[place] for size, place in zip(sizes, places[1:], strict=True)]

        def newton(slope: Floats) -> Floats:
            dispersion, dense = working.dispersion, slope[places[0]]
            long = [
                (self._links[t], size / dispersion, 1 + t.variance * self._diagonals[t] / dispersion, slope[place])
                for t, size, place in zip(self.long, sizes, places[1:], strict=True)
            ]
            for links, size, held, own in long:
                dense = dense - posterior.whitened(links.T @ (size * own / held))
            dense = posterior.solve(dense)
            moved = posterior.coefficients(dense)
            return np.concatenate([dense, *((own - size * (links @ moved)) / held for links, size, held, own in long)])

        # The quadratic's own maximum, unless it lies so far from the current rates that it may be wrong.
        start = [
            self.own_variances(t) * self._left_for(t)[1] / (size or 1) for t, size in zip(self.long, sizes, strict=True)
        ]
        point = np.concatenate([posterior.mean, *start])
        log_rate = self._packing.in_cells(tables_at(point))
        reach, largest = float(np.abs(working.log_rate).max()) + 2, float(np.abs(log_rate).max())
        shrunk = reach / max(largest, reach)
        point *= shrunk
        working.move(shrunk * log_rate - working.log_rate)

        direction: Floats = np.zeros(len(point))
        converged, last_slope, last_size = False, direction, np.inf
        for _ in range(MOST_STEPS):
            dense, long_scores = self._scores()
            slope = np.concatenate(
                [posterior.whitened(dense), *(a * b for a, b in zip(sizes, long_scores, strict=True))]
            )
            slope -= point * penalised
            step = newton(slope)
            if converged := bool(max(np.abs(values).max() for values in tables_at(step)) < last_step):
                break
            direction = step + max(float(step @ (slope - last_slope)) / last_size, 0) * direction
            last_slope, last_size = slope, float(step @ slope)
            prior = direction * penalised
            point += direction * working.advance(
                self._packing.in_cells(tables_at(direction)), float(prior @ point), float(prior @ direction)
            )

        posterior.mean = point[places[0]]
        coefficients = posterior.coefficients(posterior.mean)
        for effect, span in zip(self.effects, posterior.spans, strict=True):
            effect.coefficients = coefficients[span]
        for table, size, place in zip(self.long, sizes, places[1:], strict=True):
            table.values = size * point[place]
        return converged


def _combined(whole: Floats, reduced: list[Floats]) -> Floats:
    """The information left by all the long effects, from what each alone leaves.

    The covariances that they add are summed, which is exact for one, and for several that are crossed evenly.
    """
    if len(reduced) < 2:
        return reduced[0] if reduced else whole
    ridge = np.diag(1e-7 * whole.diagonal() + 1e-9)
    covariance = sum(np.linalg.inv(own + ridge) for own in reduced) - (len(reduced) - 1) * np.linalg.inv(whole + ridge)
    information = np.linalg.inv(covariance)
    return np.asarray((information + information.T) / 2)
