"""Choose the family, and for each term whether it adds or multiplies (tables 5 to 7 of the paper)."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import combinations, pairwise
from typing import Any, get_args

import numpy as np
import pandas as pd

from tariff_models.arrays import ratio
from tariff_models.cells import Cells
from tariff_models.errors import ModelError, NotApplicableError
from tariff_models.estimation.structure import Structure
from tariff_models.fit import Fit
from tariff_models.grm.equivalence import Equivalence
from tariff_models.grm.families import LikelihoodKind
from tariff_models.grm.inference import Covariance, fit_without, likelihood_ratio_tests
from tariff_models.grm.likelihood import FAMILY_NAMES, Distribution, Maximum, Power, maximum_likelihood
from tariff_models.grm.model import described, unused_factors
from tariff_models.terms import Term, factors_of, labels

# Work is counted in cells fitted, with a floor for each fit, so that the same data always gets the same search.
EXHAUSTIVE_WORK = 1_500_000
LEAST_WORK_OF_A_FIT = 3_000
PROFILE_FITS = 20  # What it costs to estimate Tweedie's power.
# A stepwise search counts cells times terms.
STEPWISE_WORK, LEAST_STEPWISE_FITS = 20_000_000, 8

Base = frozenset[int]


def search_grm(
    cells: Cells,
    family: str | None = None,
    base: Sequence[Term] | None = None,
    multipliers: Sequence[Term] | None = None,
    *,
    terms: Sequence[Term] = (),
    power: Power = None,
    covariance: Covariance = "information",
    tests: bool = True,
    only_rivals: bool = False,
) -> Fit:
    """The best model by BIC, with the whole ranking in `tables["ranking"]`.

    The search places `terms`, and, where `base` and `multipliers` are both left out, every factor.
    Where only one of the two is given, the other takes the remaining factors. Without `tests`, there are no
    likelihood-ratio tests. With `only_rivals`, the ranking lacks the families that cannot win.
    """
    placed, movable = [list(base or []), list(multipliers or [])], list(terms)
    rest = unused_factors(cells, [*placed[0], *placed[1], *movable])
    if base is None and multipliers is None:
        movable = rest + movable
    elif base is None or multipliers is None:
        placed[multipliers is None] += rest
    search = _Search(cells, placed[0], placed[1], movable)
    distributions = _distributions(family, power)
    if len(distributions) == 1 and not movable:
        found = maximum_likelihood(search.structure(search.fixed_base), distributions[0])
        return described(found, covariance, tests)
    return search.run(distributions, covariance, tests, only_rivals)


def _distributions(family: str | None, power: Power) -> list[Distribution]:
    if family is not None:
        return [Distribution(family, power)]
    if power is None:
        return [*map(Distribution, FAMILY_NAMES), Distribution("lognormal", "estimate")]
    tweedie = power == "estimate" or 1 < power < 2
    return [Distribution(name, power) for name in ("lognormal", "tweedie")[: 1 + tweedie]]


@dataclass
class _Candidate:
    """A row of the ranking. Its maximum holds arrays as long as the cells, so it is kept only for the tests."""

    distribution: Distribution
    base: Base
    row: dict[str, Any]
    equivalents: list[Base] = field(default_factory=list)
    found: Maximum | None = None

    @property
    def order(self) -> tuple[bool, int, float]:
        """Sorts the best first: converged, then by the kind of likelihood, then by BIC."""
        kind = get_args(LikelihoodKind).index(self.row.get("likelihood", "none"))
        return (self.row["status"] != "converged", kind, -np.nan_to_num(self.row.get("bic", np.nan), nan=-np.inf))


class _Search:
    def __init__(self, cells: Cells, base: list[Term], multipliers: list[Term], movable: list[Term]) -> None:
        self.cells, self.terms = cells, [*base, *multipliers, *movable]
        self.fixed_base = frozenset(range(len(base)))
        # As in the paper, terms of one factor (kW and its square) are one criterion, and move together.
        criteria: dict[object, set[int]] = {}
        for i, term in enumerate(movable, len(base) + len(multipliers)):
            criteria.setdefault(factors_of(term) if len(factors_of(term)) == 1 else i, set()).add(i)
        self.movable = [frozenset(positions) for positions in criteria.values()]
        self.equivalence = Equivalence(cells, self.terms)
        self.work = 2 ** len(self.movable) * max(len(cells), LEAST_WORK_OF_A_FIT)  # Of fitting every structure.
        self.tests_each, self.cut_short = len(self.terms) * self.work <= EXHAUSTIVE_WORK, False
        self.reduced: dict[tuple[int, Base], Maximum | None] = {}
        self.essential: dict[Base, Base] = {}
        self.candidates: dict[tuple[Distribution, Base], _Candidate] = {}
        self.best: dict[Distribution, tuple[_Candidate, Maximum]] = {}

    def run(self, distributions: list[Distribution], covariance: Covariance, tests: bool, only_rivals: bool) -> Fit:
        self.structure(self.fixed_base)  # Faults of the terms themselves are no reason to try the rest.
        kinds = {d: get_args(LikelihoodKind).index(d.family().likelihood_kind(self.cells)) for d in distributions}
        for distribution in sorted(distributions, key=kinds.__getitem__):
            if not any(own.order[:2] < (False, kinds[distribution]) for own, _ in self.best.values()):
                self.consider(distribution, self.fixed_base)
            elif not only_rivals:
                costly = distribution == Distribution("tweedie") and PROFILE_FITS * len(self.cells) > EXHAUSTIVE_WORK
                self.consider(Distribution("tweedie", 1.5) if costly else distribution, self.fixed_base)
        # Other kinds of likelihood are listed for the starting structure only: they could not win.
        tried = sorted(self.best, key=lambda d: self.best[d][0].order[1:])
        if not tried:
            raise NotApplicableError(" ".join(dict.fromkeys(c.row["reason"] for c in self.candidates.values())))
        rivals = [d for d in tried if self.best[d][0].order[1] == self.best[tried[0]][0].order[1]]
        exhaustive = len(rivals) * self.work <= EXHAUSTIVE_WORK
        if exhaustive:
            for distribution in rivals:
                for base in self.all_bases():
                    self.consider(distribution, base)
        else:
            self.stepwise(min(self.best, key=lambda d: self.best[d][0].order))
        winner, found = min(self.best.values(), key=lambda pair: pair[0].order)
        if found.distribution != winner.distribution:
            found = self.with_power_estimated(winner, found)
        fit = described(found, covariance, tests)
        tables = {**fit.tables, "ranking": self.ranking(winner)}
        if tests and exhaustive and self.tests_each:
            tables["ranking_tests"] = self.drop_one_tests(winner.distribution)
        how = "exhaustive" if exhaustive else "stepwise"
        note = f"Chosen among {len(self.candidates)} candidates by {how} search, on penalised likelihood."
        note += " The search ended at its budget of work." * self.cut_short
        if not found.converged:
            note = f"None of the {len(self.candidates)} candidates converged."
        elif np.isnan(found.bic):
            note = "No candidate has a likelihood to be ranked by, so this is the first one tried."
        return replace(fit, statistics={**fit.statistics, "search": how}, tables=tables, notes=(*fit.notes, note))

    def all_bases(self) -> Iterable[Base]:
        for size in range(len(self.movable) + 1):
            for chosen in combinations(self.movable, size):
                yield self.fixed_base.union(*chosen)

    def stepwise(self, distribution: Distribution) -> None:
        """Move one term at a time between the parts, for as long as that helps.

        One factor alone in the base changes nothing, so the first moves also take it there with a partner:
        each term with the next one, and all terms together. Where the budget does not reach, the strongest go first.
        """
        fits = max(STEPWISE_WORK // (len(self.cells) * len(self.terms)), LEAST_STEPWISE_FITS)
        most, movable = len(self.candidates) + fits, self.movable
        if fits < 4 * len(movable):
            movable = sorted(movable, key=self.strength, reverse=True)
        ring = [*pairwise([*movable, *movable[:1]])][: fits // 3]
        for chosen in [*zip(movable), *ring, movable]:
            self.consider(distribution, self.fixed_base.union(*chosen))
        current = None
        while (leader := self.leader(distribution)) is not current:
            current = leader
            for criterion in movable:
                if len(self.candidates) >= most:
                    self.cut_short = True
                    return
                self.consider(distribution, current.base ^ criterion)

    def strength(self, criterion: Base) -> float:
        """Adding differs from multiplying only as far as the factors have an effect."""
        cells = self.cells
        names = {name for i in criterion for name in factors_of(self.terms[i])}
        return max(float(np.sum(ratio(cells.level_claims[n] ** 2, cells.level_weights[n], 0.0))) for n in names)

    def leader(self, distribution: Distribution) -> _Candidate:
        """The best candidate so far that differs from the starting structure, if there is one."""
        own = [c for c in self.candidates.values() if c.distribution == distribution]
        return min(own[1:] or own, key=lambda c: c.order)

    def consider(self, distribution: Distribution, base: Base) -> None:
        if base not in self.essential:
            self.essential[base] = self.equivalence.essential(base)
        if known := self.candidates.get((distribution, self.essential[base])):
            if base != known.base and base not in known.equivalents:
                known.equivalents.append(base)
            return
        candidate = _Candidate(distribution, base, {"family": distribution.name})
        self.candidates[distribution, self.essential[base]] = candidate
        try:
            found = self.fit(distribution, base)
        except ModelError as error:
            candidate.row |= {"status": "not applicable", "reason": str(error)}
            return
        held = found.distribution != distribution
        candidate.row |= {
            "power": found.power,
            "status": found.solution.status,
            "reason": found.solution.reason or None,
            "likelihood": found.kind,
            "parameters": found.parameters + held,
        }
        if found.converged:
            candidate.found = found if self.tests_each else None
            bic = found.bic - held * np.log(len(self.cells)) / 2
            candidate.row |= {"log_likelihood": found.log_likelihood, "bic": bic}
        if distribution not in self.best or candidate.order < self.best[distribution][0].order:
            self.best[distribution] = candidate, found

    def fit(self, distribution: Distribution, base: Base) -> Maximum:
        near = self.best[distribution][1] if distribution in self.best else None
        if near and near.converged and distribution.name == "tweedie":
            # The power hardly moves with the structure.
            distribution = Distribution("tweedie", near.power)
        return maximum_likelihood(self.structure(base), distribution, near)

    def with_power_estimated(self, winner: _Candidate, found: Maximum) -> Maximum:
        again = maximum_likelihood(found.structure, winner.distribution)
        if not (again.converged and again.log_likelihood >= found.log_likelihood):
            return replace(found, distribution=winner.distribution)
        winner.row |= {"power": again.power, "log_likelihood": again.log_likelihood, "bic": again.bic}
        return again

    def parts(self, base: Base) -> tuple[list[Term], list[Term]]:
        return [self.terms[i] for i in sorted(base)], [t for i, t in enumerate(self.terms) if i not in base]

    def structure(self, base: Base) -> Structure:
        return Structure(self.cells, *self.parts(base))

    def place(self, base: Base) -> dict[str, str]:
        return dict(zip(("base", "multipliers"), map(labels, self.parts(base)), strict=True))

    def ranking(self, winner: _Candidate) -> pd.DataFrame:
        rows = [
            {
                **c.row,
                **self.place(c.base),
                "equivalent_bases": "; ".join(self.place(base)["base"] for base in c.equivalents),
                "chosen": c is winner and c.row["status"] == "converged",
            }
            for c in sorted(self.candidates.values(), key=lambda c: c.order)
        ]
        columns = "likelihood family power base multipliers equivalent_bases parameters log_likelihood bic"
        table = pd.DataFrame(rows).reindex(columns=[*columns.split(), "chosen", "status", "reason"])
        table = table.astype({"likelihood": "str", "reason": "str"})
        table.insert(1, "rank", table.groupby("likelihood")["bic"].rank("first", ascending=False).astype("Int64"))
        return table

    def drop_one_tests(self, distribution: Distribution) -> pd.DataFrame:
        """Whether a term matters can depend on the structure, so each structure gets its own tests."""
        tests = [
            likelihood_ratio_tests(c.found, partial(self.without, c.found, c.base)).assign(**self.place(c.base))
            for c in sorted(self.candidates.values(), key=lambda c: c.order)
            if c.distribution == distribution and c.found
        ]
        return pd.concat(tests, ignore_index=True) if tests else pd.DataFrame({"term": pd.array([], "str")})

    def without(self, found: Maximum, base: Base, term: Term) -> Maximum | None:
        """Many structures come to the same once a term is dropped."""
        key = (i := self.terms.index(term)), self.equivalence.essential(base - {i})
        if key not in self.reduced:
            self.reduced[key] = fit_without(found, self.parts(key[1])[0], term)
        return self.reduced[key]
