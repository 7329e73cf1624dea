"""ln f = intercept + a sum of tables, each over one factor or two.

Each table has a Gaussian prior of known shape and unknown variance: Buhlmann's credibility for unordered levels,
and Whittaker and Henderson's graduation for ordered ones, fitted jointly. The variances maximise the marginal
likelihood, and a table without evidence is left out.
"""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, Literal

import numpy as np
from threadpoolctl import threadpool_limits

from tariff_models.arrays import combinations
from tariff_models.cells import Cells
from tariff_models.errors import ModelError, NotApplicableError, listed
from tariff_models.estimation.structure import require_claims
from tariff_models.fit import Fit
from tariff_models.graduation.effects import Key
from tariff_models.graduation.factors import FactorTables
from tariff_models.graduation.pairs import MOST_DECLARED_ENTRIES, PairSearch
from tariff_models.graduation.results import Results
from tariff_models.graduation.working import Working
from tariff_models.targets import VARIANCE_POWER


def gam(
    cells: Cells,
    pairs: Literal["auto"] | Sequence[Sequence[str]] = "auto",
    max_pairs: int = 12,
    *,
    unpaired: Sequence[str] = (),
    dispersion: float | None = None,
) -> Fit:
    """Smoothed and shrunk rate tables, with nothing to tune.

    `pairs` lists the pairs of factors that get a table; `auto` searches for at most `max_pairs`, among the factors
    that are not `unpaired`. `dispersion` is estimated unless it is given. `tables["factors"]` says what each
    factor and pair adds, and `tables["pair_relativities"]` has the pairs' tables with their intervals.
    """
    cells = cells.with_all_levels()
    declared = _declared(cells, pairs, max_pairs)
    require_claims(cells)
    # NumPy's and SciPy's threads would only compete, and make the last digits depend on the machine's cores.
    with threadpool_limits(1, "blas"):
        return _fit(cells, declared, max_pairs, unpaired, dispersion)


def _fit(
    cells: Cells, declared: list[Key] | None, max_pairs: int, unpaired: Sequence[str], dispersion: float | None
) -> Fit:
    working = Working(cells, VARIANCE_POWER[cells.target], _known_dispersion(cells, dispersion))
    factors = FactorTables(cells)
    names = [f.name for f in cells.free if f.name not in unpaired]
    with_pairs = bool(declared) or (declared is None and max_pairs > 0 and len(names) > 1)
    joint, converged = factors.fit(working, roughly=with_pairs)
    search = PairSearch(joint, factors)
    if with_pairs:
        if declared:
            search.declare(declared)
        else:
            search.search(names, max_pairs)
        converged = joint.fit()

    results = Results(joint, factors)
    worth, kept = results.worth(search.evidence), [pair.key for pair in results.pairs]
    statistics: dict[str, Any] = {
        "power": working.power,
        "dispersion": working.dispersion,
        "parameters": 1 + worth["degrees_of_freedom"].sum(),
        "factors_kept": int((worth["kept"] & worth["with"].isna()).sum()),
        "pairs_kept": len(kept),
        "iterations": joint.rounds,
        "interval_method": "Bayesian, with the variances' own uncertainty",
    }
    notes = list(_notes(cells, [key for key in declared or [] if key not in kept]))
    if results.beyond.value > 1:
        notes.append(
            f"The cells vary {results.beyond.value:.3g} times as much as their rows explain, as when a policy has "
            "several years. The intervals allow for it."
        )
    if not converged:
        notes.append(
            f"The rates and variances did not settle in {joint.rounds} rounds. Cap large claims, or use fewer factors."
        )
    return Fit(
        "gam",
        cells,
        results.tariff(),
        results.parameters(),
        partial(gam, pairs=kept, dispersion=dispersion),
        "converged" if converged else "failed",
        statistics,
        {"factors": worth, "pair_relativities": results.pair_relativities()},
        tuple(notes),
        sparse=True,
    )


def _declared(cells: Cells, pairs: str | Sequence[Sequence[str]], max_pairs: int) -> list[Key] | None:
    if max_pairs < 0:
        raise ModelError("`max_pairs` cannot be negative. Give 0 for no pairs.")
    if isinstance(pairs, str) and pairs == "auto":
        return None
    keys = []
    for pair in pairs:
        if isinstance(pair, str) or len(set(pair)) != 2 or len(pair) != 2:
            raise ModelError(f"`pairs` is 'auto', or lists of two factors such as [['age', 'power']], not {pairs!r}.")
        factors = [cells.factor(name) for name in pair]
        if fixed := [f.name for f in factors if f.fixed is not None]:
            raise ModelError(f"{listed(fixed)} has a fixed scale, which a pair would change. Remove one of the two.")
        if (entries := math.prod(len(f.levels) for f in factors)) > MOST_DECLARED_ENTRIES:
            raise ModelError(
                f"A table over {listed(pair)} would have {entries:,} entries, and at most "
                f"{MOST_DECLARED_ENTRIES:,} are allowed. Group the levels of one, or pair the factor that it is within."
            )
        keys.append(tuple(name for name in cells.names if name in pair))
    return [key for key in dict.fromkeys(keys) if all(cells.factor(name) in cells.free for name in key)]


def _known_dispersion(cells: Cells, given: float | None) -> float | None:
    """With one row for each level, nothing tells chance from real differences. Counts are then taken as Poisson."""
    if given is not None and not 0 < given < math.inf:
        raise ModelError("`dispersion` must be a positive number.")
    levels = max([1, *(int(np.count_nonzero(cells.level_weights[f.name])) for f in cells.free)])
    if given is not None or cells.rows.sum() > levels:
        return given
    if cells.target != "frequency":
        raise NotApplicableError(
            "With one row for each level, nothing tells chance from real differences in amounts. "
            "Give the policies' own rows, several years or another factor, or use marginal_totals."
        )
    return float(np.average(cells.inflation, weights=cells.weight))


def _notes(cells: Cells, idle: list[Key]) -> Iterator[str]:
    for key in idle:
        yield f"The data shows no interaction of {listed(key)}, so that pair has no table."
    for child in (f for f in cells.factors if f.within in cells.names):
        both = [child, cells.factor(str(child.within))]
        codes = [cells.codes_of(f.name) for f in both]
        parents = np.bincount(codes[0][combinations(codes, [len(f.levels) for f in both], len(cells))[1]])
        if len(shared := np.flatnonzero(parents > 1)):
            yield (
                f"{listed(child.levels[i] for i in shared)} of {child.name!r} occur within several levels of "
                f"{child.within!r}, and have one relativity in all of them."
            )
