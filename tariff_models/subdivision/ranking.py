"""Rank the groupings of one or more factors, recommend one, and say how stable that is."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from tariff_models.arrays import Codes
from tariff_models.cells import Cells
from tariff_models.errors import ModelError, listed
from tariff_models.factors import Factor, column_of
from tariff_models.frames import Frame, as_frame
from tariff_models.multiplicative import marginal_totals
from tariff_models.subdivision import search
from tariff_models.subdivision.candidates import Candidates
from tariff_models.subdivision.classes import class_members
from tariff_models.subdivision.criteria import Experience
from tariff_models.subdivision.significance import p_value_of_differences
from tariff_models.targets import MEASURES, Target
from tariff_models.tariff import RateTable

# For each factor, the lists of levels that are merged. Levels that it does not name stay apart.
Grouping = Mapping[str, Sequence[Sequence[Any]]]

PSEUDO_PERIODS = 5
MOST_ENTRIES = 5_000_000
MOST_FACTORS = 8


@dataclass(frozen=True, eq=False)
class Subdivision:
    """The ranked groupings of some factors' levels into classes, as `rank_subdivisions` returns them.

    Attributes
    ----------
    ranking : pandas.DataFrame
        A row for each candidate, by falling T: the `grouping` as text, its number of `classes`, `W`, `V` and `T`,
        whether it is `shortlisted` and `recommended`, its `stability`, and the `search`.
    recommended : dict of str to list of list of str, or None
        For each factor, the levels of each recommended class. None if no class has volume in two periods.
    search : {"exhaustive", "dynamic programming", "heuristic", "listed"}
        Where the candidates came from. The first two are sure to hold the best of all groupings.
    stability : float
        The share of resamples that recommend the same grouping; NaN without resamples or a recommendation.
    agreement : float
        The mean chance that two risks which share a class in either the recommendation or a resample's share one in
        both. It stays near 1 where resamples only move a small level.
    notes : tuple of str
        What the reader should know, such as that the split may be noise.
    p_value : float
        The chance of differences as large, were all levels alike.

    Examples
    --------
    Two zones of equal volume have rates of 1 and 3, so each lies 1 from the mean, and W is 1.

    >>> import pandas as pd
    >>> import tariff_models as tm
    >>> rows = pd.DataFrame({
    ...     "zone": ["a", "a", "b", "b"],
    ...     "year": [2023, 2024, 2023, 2024],
    ...     "exposure": 100,
    ...     "claim_amount": [90, 110, 310, 290],
    ... })
    >>> subdivision = tm.rank_subdivisions(rows, ["zone"], period="year")
    >>> subdivision.ranking[["grouping", "W", "recommended"]]
          grouping    W  recommended
    0  zone: a | b  1.0         True
    1  zone: a + b  0.0        False
    >>> subdivision.search, subdivision.stability
    ('exhaustive', 1.0)
    """

    ranking: pd.DataFrame
    recommended: dict[str, list[list[str]]] | None
    search: str
    stability: float
    agreement: float
    notes: tuple[str, ...]
    p_value: float = np.nan

    def __repr__(self) -> str:
        heading = f"{len(self.ranking):,} groupings, {self.search} search; stability {self.stability:.0%}"
        return "\n".join([heading, self.ranking.head(10).to_string(), *self.notes])


def rank_subdivisions(
    frame: Frame,
    factors: Sequence[str | Factor],
    target: Target = "pure_premium",
    *,
    period: str | None = None,
    standardise_by: Sequence[str | Factor] = (),
    candidates: Sequence[Grouping] = (),
    min_volume: float = 0.0,
    shortlist: float = 0.85,
    resamples: int = 100,
    seed: int = 0,
    **columns: str,
) -> Subdivision:
    """Rank the ways to merge factors' levels into tariff classes, and recommend one (Schmitter and Straub).

    For N classes with volumes P_r of total P and rates X_r about the mean X, each seen in n periods h::

        W = sum_r P_r/P (X_r - X)^2 / (N - 1)
        V = 1/N sum_r 1/(n - 1) sum_h P_hr/P (X_hr - X_r)^2
        T = (N - 1) (W - V)

    W is how much the classes differ, V how much of that their changes over time explain, and T the real difference
    that is left. Groupings with nearly the highest T are shortlisted, and the one with the highest W among them is
    recommended. If no T is positive, a single class is.

    Parameters
    ----------
    frame : DataFrame
        Rows of policies or cells, with the factors, the period and the target's two measures.
    factors : sequence of str or Factor
        The factors to group jointly. An `ordered` one merges only neighbouring levels.
    target : {"pure_premium", "frequency", "severity", "loss_ratio"}, default "pure_premium"
        The rate. Its denominator is the volume.
    period : str, optional
        The column of years. For one year of policy rows, add one with `pseudo_periods`. Without it there is only
        W, and no recommendation.
    standardise_by : sequence of str or Factor, optional
        Other factors, whose relativities multiply the volume, so that `factors` get no credit for their effects.
    candidates : sequence of mapping, optional
        Groupings such as ``{"zone": [["a", "b"]]}``, each with the lists of levels that it merges. Only they and
        the single class are then ranked. By default the groupings are searched for.
    min_volume : float, default 0
        The least volume of a class. Groupings with a smaller one are left out.
    shortlist : float, default 0.85
        The share of the highest T that a grouping needs for the shortlist.
    resamples : int, default 100
        How many resamples measure the stability; 0 for none. A search that is not exhaustive takes a fifth of them.
    seed : int, default 0
        The seed of the resamples.
    **columns : str
        The names of the measures' columns, as in `Cells.from_frame`, such as ``exposure="years"``.

    Returns
    -------
    Subdivision
        The ranking, the recommended classes, and how far they can be trusted.

    Raises
    ------
    ModelError
        If a column is missing or not numeric, `shortlist` is not above 0 and at most 1, a candidate names an unknown
        factor or level or one level twice, or the factors have too many combinations.
    NotConvergedError
        If the relativities for `standardise_by` cannot be fitted.

    Examples
    --------
    Zones a and c have a rate of about 1, and b has about 3.

    >>> import pandas as pd
    >>> import tariff_models as tm
    >>> rows = pd.DataFrame({
    ...     "zone": ["a", "a", "b", "b", "c", "c"],
    ...     "year": [2023, 2024] * 3,
    ...     "exposure": 100,
    ...     "claim_amount": [90, 110, 310, 290, 105, 95],
    ... })
    >>> tm.rank_subdivisions(rows, ["zone"], period="year").recommended
    {'zone': [['a', 'c'], ['b']]}
    """
    if not 0 < shortlist <= 1:
        raise ModelError("`shortlist` is a share of the highest T, such as 0.85.")
    factors = [factors] if isinstance(factors, str) else factors
    frame = as_frame(frame)
    notes: list[str] = []
    if standardise_by:
        frame = _standardised(frame, factors, standardise_by, target, columns)
        notes.append("The volume is standardised by the other factors' relativities.")
    cells = Cells.from_frame(frame, [*factors, period] if period else factors, target, **columns)
    grouped_factors = cells.factors[: len(factors)]
    experience = _experience(cells, len(grouped_factors), min_volume)
    if candidates:
        single_class = {f.name: [f.levels] for f in grouped_factors}
        partitions = [_partitions_of(grouped_factors, grouping) for grouping in [single_class, *candidates]]
        groupings = Candidates.listed(grouped_factors, partitions)
    else:
        groupings = Candidates.searched(grouped_factors, experience, shortlist)

    criteria = groupings.criteria(experience)
    best = criteria.recommendation(shortlist)
    table = pd.DataFrame({"grouping": groupings.descriptions()})
    table = table.assign(classes=criteria.classes.astype(int), W=criteria.W, V=criteria.V, T=criteria.T)
    table = table.assign(shortlisted=criteria.shortlist(shortlist), recommended=table.index == best, stability=np.nan)
    recommended = None
    stability = agreement = p_value = np.nan
    if best is None:
        notes.append("No class has volume in two periods, so V and T cannot be had, and nothing is recommended.")
    else:
        chosen = groupings[best]
        recommended = {f.name: class_members(f, p) for f, p in zip(grouped_factors, chosen, strict=True)}
        clearest = groupings[int(criteria.W.argmax())]
        p_value = p_value_of_differences(experience, clearest, ordered=[f.ordered for f in grouped_factors])
        if p_value > 0.05 and criteria.classes[best] > 1:
            notes.append(f"The split may be noise: chance alone gives such differences (p = {p_value:.2f}).")
        if resamples:
            winners, shares = groupings.resampled_recommendations(experience, shortlist, resamples, seed)
            share_by_description = dict(zip(winners.descriptions(), shares, strict=True))
            table["stability"] = table["grouping"].map(share_by_description).astype(float).fillna(0.0)
            stability = float(table["stability"].iloc[best])
            agreement = float(sum(share * _agreement(experience, chosen, winners[i]) for i, share in enumerate(shares)))
    table = table[criteria.admissible].drop_duplicates("grouping").assign(search=groupings.search_name)
    return Subdivision(
        ranking=table.sort_values(["T", "W"], ascending=False, kind="stable", ignore_index=True),
        recommended=recommended,
        search=groupings.search_name,
        stability=stability,
        agreement=agreement,
        notes=(*notes, *cells.notes),
        p_value=p_value,
    )


def pseudo_periods(rows: Frame) -> "pd.Series[int]":
    """Split one year's policy rows at random into five periods, for `rank_subdivisions`.

    A row's period is a hash of its contents, modulo 5, so the split needs no seed and does not depend on the order
    of the rows. Identical rows count as different policies, and are spread over the periods.

    Parameters
    ----------
    rows : DataFrame
        One row for each policy. Every column enters the hash.

    Returns
    -------
    pandas.Series
        Each row's period, from 1 to 5. It has the index of `rows`, and the name "period".

    Raises
    ------
    TypeError
        If a column holds values that cannot be hashed, such as lists.

    Examples
    --------
    Each period gets about a fifth of the rows, and a row keeps its period when the order changes.

    >>> import pandas as pd
    >>> import tariff_models as tm
    >>> rows = pd.DataFrame({"policy": range(10_000), "exposure": 1.0})
    >>> periods = tm.pseudo_periods(rows)
    >>> periods.value_counts(normalize=True).sort_index().round(1).to_dict()
    {1: 0.2, 2: 0.2, 3: 0.2, 4: 0.2, 5: 0.2}
    >>> tm.pseudo_periods(rows.sample(frac=1)).sort_index().equals(periods)
    True
    """
    rows = as_frame(rows)
    content = pd.util.hash_pandas_object(rows, index=False).to_numpy()
    # Identical rows are different policies, so each repeat is drawn anew.
    repeat = pd.Series(content).groupby(content).cumcount().to_numpy()
    drawn = pd.util.hash_array(content + pd.util.hash_array(repeat)) % PSEUDO_PERIODS
    return pd.Series(drawn.astype(int) + 1, rows.index, name="period")


def _standardised(
    frame: pd.DataFrame,
    factors: Sequence[str | Factor],
    others: Sequence[str | Factor],
    target: Target,
    columns: dict[str, str],
) -> pd.DataFrame:
    """Multiply the frame's volume by the relativities of the `others`, fitted beside `factors`, and keep its total."""
    tariff = marginal_totals(Cells.from_frame(frame, [*factors, *others], target, **columns)).require_converged().tariff
    other_names = set(tariff.names[len(factors) :])
    tables = [RateTable.constant("base", 1), *(table for table in tariff.tables if other_names & set(table.factors))]
    relativity = replace(tariff, tables=tuple(tables)).predict(frame, unseen="base")
    _, volume_measure = MEASURES[target]
    volume_column = columns.get(volume_measure, volume_measure)
    volume = pd.to_numeric(column_of(frame, volume_column)).astype(float)
    return frame.assign(**{volume_column: volume * relativity * (volume.sum() / (volume * relativity).sum())})


def _experience(cells: Cells, factors: int, min_volume: float) -> Experience:
    """Lay the cells out in a full table, with an axis for each of the first `factors` and one for the period."""
    shape = [len(f.levels) for f in cells.factors]
    if math.prod(shape) > MOST_ENTRIES or factors > MOST_FACTORS:
        raise ModelError(f"{listed(cells.names)} have too many combinations to group jointly. Take fewer at a time.")
    volume, losses = np.zeros(shape), np.zeros(shape)
    volume[cells.codes], losses[cells.codes] = cells.weight, cells.claims
    by_period = (*shape[:factors], -1)
    return Experience(volume.reshape(by_period), losses.reshape(by_period), min_volume)


def _partitions_of(factors: Sequence[Factor], grouping: Grouping) -> list[Codes]:
    """Check a user's grouping, and return each factor's partition."""
    if unknown := set(grouping) - {f.name for f in factors}:
        raise ModelError(
            f"A candidate groups {listed(sorted(unknown))}, which is not among this subdivision's factors."
        )
    partitions = []
    for factor in factors:
        partition = np.arange(len(factor.levels))
        merged = [[factor.code(level) for level in levels] for levels in grouping.get(factor.name, [])]
        if len({code for codes in merged for code in codes}) < sum(map(len, merged)):
            raise ModelError(f"A candidate puts a level of {factor.name!r} in two classes. Name each level once.")
        for codes in filter(None, merged):
            partition[codes] = codes[0]
        partitions.append(search.renumbered_classes(partition))
    return partitions


def _agreement(experience: Experience, first: list[Codes], second: list[Codes]) -> float:
    """Return the Jaccard index of two groupings, over pairs of risks."""
    volume = experience.volume.sum(axis=-1)

    def pairs_together(partitions: list[Codes]) -> float:
        label = np.ravel_multi_index(np.ix_(*partitions), [p.max() + 1 for p in partitions])
        return float((np.bincount(label.ravel(), volume.ravel()) ** 2).sum())

    intersection = [search.renumbered_classes(a * len(b) + b) for a, b in zip(first, second, strict=True)]
    both = pairs_together(intersection)
    return both / (pairs_together(first) + pairs_together(second) - both)
