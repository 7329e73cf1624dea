"""ln f = intercept + a sum of tables, each over one factor or two.

Each table has a Gaussian prior of known shape and unknown variance: Buhlmann's credibility for unordered levels,
and Whittaker and Henderson's graduation for ordered ones, fitted jointly. The variances maximise the marginal
likelihood, and a table fades in with its evidence.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Literal

import numpy as np
from threadpoolctl import threadpool_limits

from tariff_models.arrays import combinations
from tariff_models.cells import Cells
from tariff_models.errors import ModelError, NotApplicableError, listed
from tariff_models.estimation.structure import require_claims
from tariff_models.fit import Fit
from tariff_models.graduation.effects import Key
from tariff_models.graduation.factors import FactorTables
from tariff_models.graduation.fading import steady_variances
from tariff_models.graduation.likelihood import WorkingLikelihood
from tariff_models.graduation.pairs import MOST_DECLARED_ENTRIES, PairSearch
from tariff_models.graduation.results import Results
from tariff_models.graduation.trust import Prior, Trust, Weighing, started
from tariff_models.targets import VARIANCE_POWER, Target
from tariff_models.tariff import Tariff


def gam(
    cells: Cells,
    pairs: Literal["auto"] | Sequence[Sequence[str]] = "auto",
    max_pairs: int = 12,
    *,
    unpaired: Sequence[str] = (),
    dispersion: float | None = None,
    controls: Sequence[str] = (),
    prior: Tariff | None = None,
    prior_target: Target = "pure_premium",
    frequency: Fit | None = None,
) -> Fit:
    """Fit smoothed and shrunk rate tables, with nothing to tune.

    The model is ``ln rate = intercept + a table for each factor + a table for each of a few pairs``.

    Each table is pulled towards a simple shape, by as much as its data is thin: unordered levels towards their mean
    (credibility), ordered ones towards a smooth curve (graduation), those with a `location` towards a map, and those
    `within` another factor towards their parent. The strength of each pull maximises the marginal likelihood, and a
    weak factor fades towards relativities of 1. Cells are taken as Poisson for frequency, gamma for severity, and
    Tweedie 1.5 otherwise. The largest claims count only in part for the relativities, but the tariff's total equals
    all the claims.

    Parameters
    ----------
    cells : Cells
        The experience, best made from policy rows, whose scatter gives the dispersion. Each `Factor` says whether it
        is `ordered`, `within` another, has a `location`, or has a `fixed` scale.
    pairs : "auto" or sequence of pairs of str, default "auto"
        The pairs of factors that may get a table, such as ``[["age", "power"]]``. "auto" searches for them, and
        ``[]`` gives none.
    max_pairs : int, default 12
        The most pairs that the search adds.
    unpaired : sequence of str, optional
        Factors that the search leaves out.
    dispersion : float, optional
        The dispersion, if it is known. A larger one shrinks more, and large claims then count in full. By default it
        is estimated.
    controls : sequence of str, optional
        Factors, such as the year, that are there to keep their effect out of the others. They are never dropped,
        barely shrunk, and left out of the search.
    prior : Tariff, optional
        A tariff to shrink towards in place of a flat one, as far as the claims bear it out. It must not have been
        fitted to the same claims. Factors and levels are matched by name, and its level and fixed expense do not
        matter. A frequency or a severity takes only its share of a premium. For a loss ratio, it is the tariff that
        the premiums were charged by.
    prior_target : str, default "pure_premium"
        What the prior rates: the pure premium, or the cells' own target.
    frequency : Fit, optional
        For a severity with a prior, the fit that it will be multiplied by. The severity then takes what that has left
        of the prior. `frequency_severity` sees to this by itself.

    Returns
    -------
    Fit
        `parameters` has the base rate and the relativities, with Bayesian 95% intervals. ``tables["factors"]`` says
        for each factor and each pair tried whether it was `kept`, and its `evidence`: the log of how much likelier
        the claims are with it. ``tables["pair_relativities"]`` has the pairs' tables, which are 1 wherever either
        factor is at its base level. With a prior, ``tables["prior"]`` has the `trust` in each of its tables, and
        `evidence` is that of the departure from it. Check `converged` and `notes`.

    Raises
    ------
    ModelError
        If a pair is not two known factors, has a fixed scale or has over 250,000 entries; if `max_pairs` is
        negative; if `unpaired` or `controls` names an unknown factor; if `dispersion` is not positive; or if
        `prior_target` or `frequency` is of another target than described.
    NotApplicableError
        If the claims do not sum to a positive number, or if amounts have one row for each level and no `dispersion`.

    Examples
    --------
    Town has twice the frequency of the country, and colour has no effect.

    >>> import pandas as pd
    >>> import tariff_models as tm
    >>> rows = pd.DataFrame({
    ...     "zone": ["country", "country", "town", "town"],
    ...     "colour": ["red", "blue", "red", "blue"],
    ...     "exposure": 50_000,
    ...     "claim_count": [5_000, 5_000, 10_000, 10_000],
    ... })
    >>> fit = tm.gam(tm.Cells.from_frame(rows, ["zone", "colour"], "frequency"))
    >>> fit.predict(rows).round(3).tolist()
    [0.1, 0.1, 0.2, 0.2]
    >>> fit.tables["factors"].query("kept")["factor"].tolist()
    ['zone']
    """
    declared = _declared_pairs(cells.with_all_levels(), pairs, max_pairs)
    unpaired, controls = _known_names(cells, unpaired), _known_names(cells, controls)
    # The user's pairs need no more than some evidence.
    least_evidence = None if declared is None else dict.fromkeys(declared, 0.0)
    if prior_target not in (cells.target, "pure_premium"):
        raise ModelError(f"A prior of {prior_target} says nothing of {cells.target}. Give one of the pure premium.")
    if frequency and (frequency.cells.target, cells.target) != ("frequency", "severity"):
        raise ModelError("`frequency` is the fit of the frequency that a fit of the severity will be multiplied by.")
    known = None if prior is None else Prior(prior, prior_target, frequency and frequency.require_converged())
    return _fit(cells, least_evidence, controls, dispersion, known, max_pairs, [*unpaired, *controls])


def _refit(
    cells: Cells, pairs: Mapping[Key, float], controls: Sequence[str], dispersion: float | None, prior: Prior | None
) -> Fit:
    """Fit the same pairs, which need as much evidence as they did."""
    least_evidence = {frozenset(key): least for key, least in pairs.items()}
    keys = _declared_pairs(cells.with_all_levels(), list(pairs), max_pairs=0) or []
    return _fit(cells, {key: least_evidence[frozenset(key)] for key in keys}, controls, dispersion, prior)


def _fit(
    cells: Cells,
    declared: Mapping[Key, float] | None,
    controls: Sequence[str],
    dispersion: float | None,
    prior: Prior | None,
    max_pairs: int = 0,
    unpaired: Sequence[str] = (),
) -> Fit:
    cells = cells.with_all_levels()
    require_claims(cells)
    # NumPy's and SciPy's threads would only compete, and make the last digits depend on the machine's cores.
    with threadpool_limits(1, "blas"):
        known_dispersion = _known_dispersion(cells, dispersion)
        factors = FactorTables(cells, controls)
        trust = Weighing(prior, factors, known_dispersion).trust() if prior else None
        starts = trust.starts if trust else []
        joint = factors.fit(WorkingLikelihood(started(cells, starts), VARIANCE_POWER[cells.target], known_dispersion))
        pair_search = PairSearch(joint, factors, starts)
        if declared is not None:
            pair_search.declare(declared)
        elif max_pairs:
            pair_search.search([f.name for f in cells.free if f.name not in unpaired], max_pairs)
        joint.fit(roughly=True)
        steady_variances(joint, factors.least_evidence(joint, starts) | pair_search.least_evidence)
        converged = joint.fit()
        results = Results(joint, factors, starts)
        # The frequency was fitted to these claims, so it has no place in a fit to others.
        refit = partial(
            _refit, controls=controls, dispersion=dispersion, prior=prior and prior._replace(frequency=None)
        )
        fit = _as_fit(results, pair_search, converged, list(declared or []), refit, trust)
    if not prior or prior.frequency or cells.target != "severity":
        return fit

    def given_frequency(frequency: Fit) -> Fit:
        return _fit(cells, declared, controls, dispersion, prior._replace(frequency=frequency), max_pairs, unpaired)

    return replace(fit, given_frequency=given_frequency)


def _as_fit(
    results: Results,
    pair_search: PairSearch,
    converged: bool,
    declared: list[Key],
    refit: Callable[..., Fit],
    trust: Trust | None,
) -> Fit:
    joint, likelihood, cells = results.joint, results.likelihood, results.factors.cells
    contributions = results.contributions(pair_search.evidence)
    kept_pairs = {pair.key: pair_search.least_evidence[pair.key] for pair in joint.effects if len(pair.key) == 2}
    statistics = {
        "power": likelihood.power,
        "dispersion": likelihood.dispersion_of(likelihood.uncapped_cells, joint.parameters),
        "share_capped": likelihood.share_capped,
        "parameters": 1 + contributions["degrees_of_freedom"].sum(),
        "factors_kept": int((contributions["kept"] & contributions["with"].isna()).sum()),
        "pairs_kept": len(results.pairs),
        "iterations": joint.rounds,
        "interval_method": "Bayesian, with the variances' own uncertainty",
    }
    notes = [
        f"The data shows no interaction of {listed(key)}, so that pair has no table."
        for key in declared
        if key not in {pair.key for pair in results.pairs}
    ]
    notes += _nesting_notes(cells)
    tables = {"factors": contributions, "pair_relativities": results.pair_relativities()}
    if trust:
        tables |= {"prior": trust.table} if len(trust.table) else {}
        statistics["prior_trust"] = trust.overall
        notes.append(trust.note)
    if results.cell_overdispersion.value > 1:
        notes.append(
            f"The cells vary {results.cell_overdispersion.value:.3g} times as much as their rows explain, "
            "as when a policy has several years. The intervals allow for it."
        )
    if not converged:
        notes.append(
            f"The rates and variances did not settle in {joint.rounds} rounds. Cap large claims, or use fewer factors."
        )
    return Fit(
        method="gam",
        cells=cells,
        tariff=results.tariff(),
        parameters=results.parameters(),
        refit=partial(refit, pairs=kept_pairs),
        status="converged" if converged else "failed",
        statistics=statistics,
        tables=tables,
        notes=tuple(notes),
        sparse=True,
    )


def _declared_pairs(cells: Cells, pairs: str | Sequence[Sequence[str]], max_pairs: int) -> list[Key] | None:
    """Check the user's pairs, and return each once. None means that pairs are to be searched for."""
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


def _known_names(cells: Cells, names: Sequence[str]) -> list[str]:
    """Refuse a name that is no factor's. One name may be given without a list."""
    return [cells.factor(name).name for name in ([names] if isinstance(names, str) else names)]


def _known_dispersion(cells: Cells, dispersion: float | None) -> float | None:
    """Return the user's dispersion, or None where it can be estimated.

    With one row for each level, nothing tells chance from real differences. Counts are then taken as Poisson.
    """
    if dispersion is not None and not 0 < dispersion < math.inf:
        raise ModelError("`dispersion` must be a positive number.")
    levels = max([1, *(int(np.count_nonzero(cells.level_weights[f.name])) for f in cells.free)])
    if dispersion is not None or cells.rows.sum() > levels:
        return dispersion
    if cells.target != "frequency":
        raise NotApplicableError(
            "With one row for each level, nothing tells chance from real differences in amounts. "
            "Give the policies' own rows, several years or another factor, or use marginal_totals."
        )
    return float(np.average(cells.inflation, weights=cells.weight))


def _nesting_notes(cells: Cells) -> Iterator[str]:
    """Name the levels of nested factors that have more than one parent."""
    for child in cells.factors:
        if child.within is None or child.within not in cells.names:
            continue
        child_codes, parent_codes = cells.codes_of(child.name), cells.codes_of(child.within)
        sizes = [len(child.levels), len(cells.factor(child.within).levels)]
        _, example_cells = combinations([child_codes, parent_codes], sizes, len(cells))
        parents_per_level = np.bincount(child_codes[example_cells])
        shared = np.flatnonzero(parents_per_level > 1)
        if len(shared):
            yield (
                f"{listed(child.levels[i] for i in shared)} of {child.name!r} occur within several levels of "
                f"{child.within!r}, and have one relativity in all of them."
            )
