"""Choose the family, and for each term whether it adds or multiplies (tables 5 to 7 of the paper)."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cache, partial
from itertools import combinations, pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from tariff_models.arrays import ratio
from tariff_models.cells import Cells
from tariff_models.errors import ModelError, NotApplicableError
from tariff_models.estimation.structure import Structure
from tariff_models.fit import Fit
from tariff_models.grm.candidates import Base, Candidate, kind_rank, ranking_table, split_terms, structure_labels
from tariff_models.grm.equivalence import Equivalence
from tariff_models.grm.inference import Covariance, fit_without, likelihood_ratio_tests
from tariff_models.grm.likelihood import FAMILY_NAMES, Distribution, Maximum, Power, maximum_likelihood
from tariff_models.grm.model import fit_from_maximum, unused_factors
from tariff_models.terms import Term, factors_of

# Work is counted in cells fitted, with a floor for each fit, so that the same data always gets the same search.
EXHAUSTIVE_WORK = 1_500_000
LEAST_WORK_OF_A_FIT = 3_000
PROFILE_FITS = 20  # What it costs to estimate Tweedie's power.
# A stepwise search counts cells times terms.
STEPWISE_WORK = 20_000_000
LEAST_STEPWISE_FITS = 8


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
    """Choose the best generalized rating model: its family, and for each term whether it adds or multiplies.

    Candidates are fitted as by `fit_grm`, and ranked by ``bic = log_likelihood - parameters / 2 * ln(cells)``, so
    higher is better. Only likelihoods of one kind are compared: counts are preferred, then those with a mass at
    zero, then densities. Structures that give the same rates are fitted once. A small search tries every structure;
    a large one moves one factor at a time, within a fixed budget of work.

    Parameters
    ----------
    cells : Cells
        The experience.
    family : str, optional
        A family of `fit_grm`. By default, all that can take the cells are tried.
    base, multipliers : sequence of str, Value or Indicator, optional
        Terms that must add, and terms that must multiply. With both left out, the search places every factor. With
        one left out, that one takes the remaining factors.
    terms : sequence of str, Value or Indicator, optional
        Further terms for the search to place. Those of one factor move together.
    power : float or "estimate", optional
        The variance power of "tweedie" (between 1 and 2; by default estimated) or "lognormal" (by default 2).
        Without a `family`, it limits the search to those two.
    covariance : {"information", "outer_product", "sandwich"}, default "information"
        What the intervals and Wald tests rest on. "sandwich" holds even where the family's variance is wrong.
    tests : bool, default True
        Whether to make likelihood-ratio tests of the terms.
    only_rivals : bool, default False
        Whether to save time by leaving out of the ranking the families whose kind of likelihood cannot win.

    Returns
    -------
    Fit
        The winner, as from `fit_grm`. Its `statistics` name the `family`, `base` and `multipliers`. If there was
        anything to choose, ``tables["ranking"]`` has every candidate. After a small search with `tests`,
        ``tables["ranking_tests"]`` tests each term in each structure.

    Raises
    ------
    NotApplicableError
        If no candidate can take these cells.
    AliasedError
        If the cells cannot tell some terms apart.
    ModelError
        If the family, power, covariance or a factor is unknown or invalid, or a term is given twice or is fixed.

    Examples
    --------
    Of 10,000 policies, 1,000 claim; 1,000 more in town, and 2,000 more with a van. Young drivers claim twice as often.

    >>> import pandas as pd
    >>> import tariff_models as tm
    >>> rows = pd.DataFrame({
    ...     "zone": ["country", "town"] * 4,
    ...     "body": ["car", "car", "van", "van"] * 2,
    ...     "age": ["old"] * 4 + ["young"] * 4,
    ...     "exposure": 10_000,
    ...     "claim_count": [1000, 2000, 3000, 4000, 2000, 4000, 6000, 8000],
    ... })
    >>> fit = tm.search_grm(tm.Cells.from_frame(rows, ["zone", "body", "age"], "frequency"), "poisson")
    >>> fit.statistics["base"], fit.statistics["multipliers"]
    ('zone, body', 'age')
    """
    adding, multiplying, movable = list(base or []), list(multipliers or []), list(terms)
    remaining = unused_factors(cells, [*adding, *multiplying, *movable])
    if base is None and multipliers is None:
        movable = remaining + movable
    elif base is None:
        adding += remaining
    elif multipliers is None:
        multiplying += remaining
    search = _Search(cells, adding, multiplying, movable)
    distributions = _distributions(family, power)
    if len(distributions) == 1 and not movable:
        maximum = maximum_likelihood(search.structure(search.fixed_base), distributions[0])
        return fit_from_maximum(maximum, covariance, likelihood_ratios=tests)
    return search.run(distributions, covariance, tests=tests, only_rivals=only_rivals)


def _distributions(family: str | None, power: Power) -> list[Distribution]:
    """Return the distributions that the user's settings leave open."""
    if family is not None:
        return [Distribution(family, power)]
    if power is None:
        return [*map(Distribution, FAMILY_NAMES), Distribution("lognormal", "estimate")]
    if power == "estimate" or 1 < power < 2:
        return [Distribution("lognormal", power), Distribution("tweedie", power)]
    return [Distribution("lognormal", power)]


class _Best(NamedTuple):
    candidate: Candidate
    maximum: Maximum


class _Search:
    """The candidates fitted so far. Every structure has the same `terms`, and is known by which are in its base."""

    def __init__(self, cells: Cells, base: list[Term], multipliers: list[Term], movable: list[Term]) -> None:
        self.cells = cells
        self.terms = [*base, *multipliers, *movable]
        self.fixed_base = frozenset(range(len(base)))
        # As in the paper, terms of one factor (kW and its square) are one criterion, and move together.
        criteria: dict[object, set[int]] = {}
        for i, term in enumerate(movable, len(base) + len(multipliers)):
            criteria.setdefault(factors_of(term) if len(factors_of(term)) == 1 else i, set()).add(i)
        self.criteria = [frozenset(positions) for positions in criteria.values()]
        self.work_of_all_structures = 2 ** len(self.criteria) * max(len(cells), LEAST_WORK_OF_A_FIT)
        self.can_test_all_structures = len(self.terms) * self.work_of_all_structures <= EXHAUSTIVE_WORK
        self.ran_out_of_work = False
        self.essential = cache(Equivalence(cells, self.terms).essential)
        self.candidates: dict[tuple[Distribution, Base], Candidate] = {}  # By their essential base.
        self.best: dict[Distribution, _Best] = {}
        self.reduced_fits: dict[tuple[int, Base], Maximum | None] = {}

    def run(self, distributions: list[Distribution], covariance: Covariance, *, tests: bool, only_rivals: bool) -> Fit:
        self.structure(self.fixed_base)  # Raises for faults of the terms themselves, which no candidate could mend.
        rivals = self.try_families(distributions, only_rivals=only_rivals)
        exhaustive = len(rivals) * self.work_of_all_structures <= EXHAUSTIVE_WORK
        if exhaustive:
            for distribution in rivals:
                for base in self.all_bases():
                    self.consider(distribution, base)
        else:
            self.stepwise(self.overall_best().candidate.distribution)

        winner, maximum = self.overall_best()
        if maximum.distribution != winner.distribution:
            maximum = self.with_power_estimated(winner, maximum)
        fit = fit_from_maximum(maximum, covariance, likelihood_ratios=tests)
        tables = {**fit.tables, "ranking": ranking_table(self.ranked(), winner, self.terms)}
        if tests and exhaustive and self.can_test_all_structures:
            tables["ranking_tests"] = self.drop_one_tests(winner.distribution)
        search = "exhaustive" if exhaustive else "stepwise"
        notes = (*fit.notes, self.note(maximum, search))
        return replace(fit, statistics={**fit.statistics, "search": search}, tables=tables, notes=notes)

    def try_families(self, distributions: list[Distribution], *, only_rivals: bool) -> list[Distribution]:
        """Fit the starting structure in each family, and return those with the best kind of likelihood, best first.

        The other kinds cannot win, so they are listed for this structure only.
        """
        ranks = {d: kind_rank(d.family().likelihood_kind(self.cells)) for d in distributions}
        for distribution in sorted(distributions, key=ranks.__getitem__):
            leaders = (best.candidate for best in self.best.values())
            if not any(leader.converged and leader.kind_rank < ranks[distribution] for leader in leaders):
                self.consider(distribution, self.fixed_base)
            elif not only_rivals:
                costly = distribution == Distribution("tweedie") and PROFILE_FITS * len(self.cells) > EXHAUSTIVE_WORK
                self.consider(Distribution("tweedie", 1.5) if costly else distribution, self.fixed_base)
        if not self.best:
            raise NotApplicableError(" ".join(dict.fromkeys(str(c.row["reason"]) for c in self.candidates.values())))
        fitted = sorted((best.candidate for best in self.best.values()), key=lambda c: (c.kind_rank, -c.bic))
        return [candidate.distribution for candidate in fitted if candidate.kind_rank == fitted[0].kind_rank]

    def all_bases(self) -> Iterable[Base]:
        for size in range(len(self.criteria) + 1):
            for chosen in combinations(self.criteria, size):
                yield self.fixed_base.union(*chosen)

    def stepwise(self, distribution: Distribution) -> None:
        """Move one criterion at a time between the parts, for as long as that helps.

        One factor alone in the base changes nothing, so the first moves also take it there with a partner:
        each with the next one, and all together. Where the budget does not reach, the strongest go first.
        """
        budget = max(STEPWISE_WORK // (len(self.cells) * len(self.terms)), LEAST_STEPWISE_FITS)
        most_candidates = len(self.candidates) + budget
        criteria = self.criteria
        if budget < 4 * len(criteria):
            criteria = sorted(criteria, key=self.strength, reverse=True)
        neighbours = [first | second for first, second in pairwise(criteria + criteria[:1])]
        for moved in [*criteria, *neighbours[: budget // 3], frozenset[int]().union(*criteria)]:
            self.consider(distribution, self.fixed_base | moved)
        current = None
        while (leader := self.leader(distribution)) is not current:
            current = leader
            for criterion in criteria:
                if len(self.candidates) >= most_candidates:
                    self.ran_out_of_work = True
                    return
                self.consider(distribution, current.base ^ criterion)

    def strength(self, criterion: Base) -> float:
        """Measure how far a criterion's levels differ in rate. Only so far does adding differ from multiplying."""
        claims, weights = self.cells.level_claims, self.cells.level_weights
        names = {name for i in criterion for name in factors_of(self.terms[i])}
        return max(float(np.sum(ratio(claims[name] ** 2, weights[name], otherwise=0.0))) for name in names)

    def leader(self, distribution: Distribution) -> Candidate:
        """Return a family's best candidate so far, other than the starting structure if there is any other."""
        start, *others = [c for c in self.candidates.values() if c.distribution == distribution]
        return min(others, key=Candidate.sort_key, default=start)

    def overall_best(self) -> _Best:
        return min(self.best.values(), key=lambda best: best.candidate.sort_key())

    def ranked(self) -> list[Candidate]:
        return sorted(self.candidates.values(), key=Candidate.sort_key)

    def consider(self, distribution: Distribution, base: Base) -> None:
        """Fit a candidate and record it, unless an equivalent one has been fitted."""
        key = distribution, self.essential(base)
        if known := self.candidates.get(key):
            if base != known.base and base not in known.equivalent_bases:
                known.equivalent_bases.append(base)
            return
        try:
            maximum = self.fit(distribution, base)
        except ModelError as error:
            self.candidates[key] = Candidate.refused(distribution, base, reason=str(error))
            return
        candidate = self.candidates[key] = Candidate.fitted(distribution, base, maximum)
        if maximum.converged and self.can_test_all_structures:
            candidate.maximum = maximum
        if distribution not in self.best or candidate.sort_key() < self.best[distribution].candidate.sort_key():
            self.best[distribution] = _Best(candidate, maximum)

    def fit(self, distribution: Distribution, base: Base) -> Maximum:
        near = self.best[distribution].maximum if distribution in self.best else None
        if near and near.converged and distribution.name == "tweedie":
            # The power hardly moves with the structure, so it is borrowed from the best fit so far.
            distribution = Distribution("tweedie", near.power)
        return maximum_likelihood(self.structure(base), distribution, near)

    def with_power_estimated(self, winner: Candidate, maximum: Maximum) -> Maximum:
        """Estimate the power of a winner that borrowed it, and keep the result if it is no worse."""
        refit = maximum_likelihood(maximum.structure, winner.distribution)
        if not (refit.converged and refit.log_likelihood >= maximum.log_likelihood):
            return replace(maximum, distribution=winner.distribution)
        winner.row.update({"power": refit.power, "log_likelihood": refit.log_likelihood, "bic": refit.bic})
        return refit

    def structure(self, base: Base) -> Structure:
        return Structure(self.cells, *split_terms(self.terms, base))

    def note(self, winner: Maximum, search: str) -> str:
        if not winner.converged:
            return f"None of the {len(self.candidates)} candidates converged."
        if np.isnan(winner.bic):
            return "No candidate has a likelihood to be ranked by, so this is the first one tried."
        note = f"Chosen among {len(self.candidates)} candidates by {search} search, on penalised likelihood."
        return f"{note} The search ended at its budget of work." if self.ran_out_of_work else note

    def drop_one_tests(self, distribution: Distribution) -> pd.DataFrame:
        """Test each term in each of a family's structures, since whether it matters can depend on the structure."""
        tables = []
        for candidate in self.ranked():
            if candidate.distribution == distribution and candidate.maximum:
                without = partial(self.reduced_fit, candidate.maximum, candidate.base)
                tests = likelihood_ratio_tests(candidate.maximum, without)
                tables.append(tests.assign(**structure_labels(self.terms, candidate.base)))
        return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame({"term": pd.array([], "str")})

    def reduced_fit(self, maximum: Maximum, base: Base, dropped: Term) -> Maximum | None:
        """Refit without a term. Many structures then come to the same, and share one fit."""
        position = self.terms.index(dropped)
        reduced_base = self.essential(base - {position})
        if (position, reduced_base) not in self.reduced_fits:
            base_terms, _ = split_terms(self.terms, reduced_base)
            self.reduced_fits[position, reduced_base] = fit_without(maximum, base_terms, dropped)
        return self.reduced_fits[position, reduced_base]
