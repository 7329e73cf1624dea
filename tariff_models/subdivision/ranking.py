"""Rank the groupings of one or more factors, recommend one, and say how stable that is."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise, product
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
from tariff_models.subdivision.classes import class_name
from tariff_models.subdivision.criteria import Criteria, Experience, Groupings
from tariff_models.subdivision.significance import chance
from tariff_models.targets import MEASURES, Target
from tariff_models.tariff import RateTable

# For each factor, the lists of levels that are merged. Levels that it does not name stay apart.
Grouping = Mapping[str, Sequence[Sequence[Any]]]

PSEUDO_PERIODS = 5
MOST_ENTRIES = 5_000_000


@dataclass(frozen=True, eq=False)
class Subdivision:
    """`ranking` has a row for each candidate, by falling T.

    `stability` is the share of resamples that recommend the same grouping. `agreement` is the mean chance
    that two risks which share a class in either the recommendation or a resample's share one in both.
    `p_value` is the chance of differences as large, were all levels alike.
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
    """Shortlist the groupings whose T is at least `shortlist` of the highest, and recommend the highest W.

    `period` names the column of years; for one year of policy rows, add one with `pseudo_periods`.
    `standardise_by` multiplies the volume by those factors' relativities. With `candidates`, only they and
    the single class are ranked. `columns` are as in `Cells.from_frame`.
    """
    if not 0 < shortlist <= 1:
        raise ModelError("`shortlist` is a share of the highest T, such as 0.85.")
    factors = [factors] if isinstance(factors, str) else factors
    frame = as_frame(frame)
    notes: list[str] = []
    if standardise_by:
        frame = _standardised(frame, factors, standardise_by, target, columns)
        notes.append("The volume is standardised by the other factors' relativities.")
    cells = Cells.from_frame(frame, [*factors, *filter(None, [period])], target, **columns)
    own = cells.factors[: len(factors)]
    experience = _experience(cells, len(own), min_volume)
    if candidates:
        pools, how = [_listed(own, c) for c in [{f.name: [f.levels] for f in own}, *candidates]], "listed"
    else:
        groupings, how = search.candidates(experience, [f.ordered for f in own], shortlist)
        pools = [groupings]

    criteria = _criteria(pools, experience)
    table = pd.DataFrame({"grouping": [text for pool in pools for text in _texts(own, pool)]})
    table = table.assign(classes=criteria.classes.astype(int), W=criteria.W, V=criteria.V, T=criteria.T)
    best = criteria.recommendation(shortlist)
    table = table.assign(shortlisted=criteria.shortlist(shortlist), recommended=table.index == best, stability=np.nan)
    recommended, stability, agreement, p_value = None, np.nan, np.nan, np.nan
    if best is None:
        notes.append("No class has volume in two periods, so V and T cannot be had, and nothing is recommended.")
    else:
        chosen = _grouping(pools, best)
        recommended = {f.name: _classes(f, p) for f, p in zip(own, chosen, strict=True)}
        p_value = chance(experience, _grouping(pools, int(criteria.W.argmax())), [f.ordered for f in own])
        if p_value > 0.05 and criteria.classes[best] > 1:
            notes.append(f"The split may be noise: chance alone gives such differences (p = {p_value:.2f}).")
        if resamples:
            again = _resampled(experience, pools, how, own, shortlist, resamples, seed)
            picks = {next(iter(_texts(own, Groupings([p[None] for p in g])))): share for g, share in again}
            table["stability"] = table["grouping"].map(picks).astype(float).fillna(0.0)
            stability = float(table["stability"].iloc[best])
            agreement = float(sum(share * _agreement(experience, chosen, g) for g, share in again))
    table = table[criteria.admissible].drop_duplicates("grouping").assign(search=how)
    table = table.sort_values(["T", "W"], ascending=False, kind="stable", ignore_index=True)
    return Subdivision(table, recommended, how, stability, agreement, (*notes, *cells.notes), p_value)


def pseudo_periods(rows: Frame) -> "pd.Series[int]":
    """Split policy rows into five periods, by their contents and not their order."""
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
    tariff = marginal_totals(Cells.from_frame(frame, [*factors, *others], target, **columns)).require_converged().tariff
    names = set(tariff.names[len(factors) :])
    tables = [RateTable.constant("base", 1), *(t for t in tariff.tables if names & set(t.factors))]
    relativity = replace(tariff, tables=tuple(tables)).predict(frame, unseen="base")
    name = columns.get(MEASURES[target][1], MEASURES[target][1])
    volume = pd.to_numeric(column_of(frame, name)).astype(float)
    return frame.assign(**{name: volume * relativity * (volume.sum() / (volume * relativity).sum())})


def _experience(cells: Cells, factors: int, min_volume: float) -> Experience:
    shape = [len(f.levels) for f in cells.factors]
    if math.prod(shape) > MOST_ENTRIES or factors > 8:
        raise ModelError(f"{listed(cells.names)} have too many combinations to group jointly. Take fewer at a time.")
    volume, losses = np.zeros(shape), np.zeros(shape)
    volume[cells.codes], losses[cells.codes] = cells.weight, cells.claims
    by_period = (*shape[:factors], -1)
    return Experience(volume.reshape(by_period), losses.reshape(by_period), min_volume)


def _listed(factors: Sequence[Factor], grouping: Grouping) -> Groupings:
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
        partitions.append(search.canonical(partition)[None])
    return Groupings(partitions)


def _criteria(pools: list[Groupings], experience: Experience) -> Criteria:
    return Criteria(*map(np.concatenate, zip(*(pool.criteria(experience) for pool in pools), strict=True)))


def _grouping(pools: list[Groupings], number: int) -> list[Codes]:
    """There is one pool of many groupings, or many pools of one."""
    return pools[0][number] if len(pools) == 1 else pools[number][0]


def _resampled(
    experience: Experience,
    pools: list[Groupings],
    how: str,
    factors: Sequence[Factor],
    shortlist: float,
    resamples: int,
    seed: int,
) -> list[tuple[list[Codes], float]]:
    """Each grouping that resamples recommend, with their share.

    A search that depends on the data is repeated, a fifth as often.
    """
    random, picks = np.random.default_rng(seed), Counter[tuple[tuple[int, ...], ...]]()
    repeated = how in (search.DYNAMIC, search.HEURISTIC)
    for _ in range(math.ceil(resamples / 5) if repeated else resamples):
        drawn = experience.resampled(random)
        if repeated:
            pools = [search.candidates(drawn, [f.ordered for f in factors], shortlist)[0]]
        pick = _grouping(pools, _criteria(pools, drawn).recommendation(shortlist) or 0)
        picks[tuple(tuple(partition.tolist()) for partition in pick)] += 1
    return [([*map(np.array, pick)], count / picks.total()) for pick, count in picks.items()]


def _agreement(experience: Experience, first: list[Codes], second: list[Codes]) -> float:
    """The Jaccard index of two groupings, over pairs of risks."""
    volume = experience.volume.sum(axis=-1)

    def pairs_together(partitions: list[Codes]) -> float:
        label = np.ravel_multi_index(np.ix_(*partitions), [p.max() + 1 for p in partitions])
        return float((np.bincount(label.ravel(), volume.ravel()) ** 2).sum())

    both = pairs_together([search.canonical(a * len(b) + b) for a, b in zip(first, second, strict=True)])
    return both / (pairs_together(first) + pairs_together(second) - both)


def _classes(factor: Factor, partition: Codes) -> list[list[str]]:
    return [[factor.levels[i] for i in np.flatnonzero(partition == c)] for c in range(partition.max() + 1)]


def _texts(factors: Sequence[Factor], groupings: Groupings) -> list[str]:
    """Each grouping as `age: 18 .. 24 | 25 + 26; power: low | high`."""
    by_factor = []
    for factor, classes, incidence in zip(factors, groupings.classes, groupings.incidence, strict=True):
        order = np.argsort(classes.argmax(axis=1), kind="stable")
        names = [class_name(factor, [factor.levels[i] for i in np.flatnonzero(row)]) for row in classes[order]]
        ordered = incidence[:, order].sorted_indices()
        members = [names[i] for i in ordered.indices.tolist()]
        by_factor.append([f"{factor.name}: " + " | ".join(members[a:b]) for a, b in pairwise(ordered.indptr.tolist())])
    return ["; ".join(parts) for parts in product(*by_factor)]
