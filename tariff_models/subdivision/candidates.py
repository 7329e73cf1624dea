"""The groupings that are ranked, and how often resamples of the experience recommend each."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise, product
from typing import Self

import numpy as np

from tariff_models.arrays import Codes
from tariff_models.factors import Factor
from tariff_models.subdivision import search
from tariff_models.subdivision.classes import class_name
from tariff_models.subdivision.criteria import Criteria, Experience, Groupings

LISTED = "listed"


@dataclass(frozen=True)
class Candidates:
    """Numbered groupings of some factors, and the name of the search that gave them.

    A search gives one set of many groupings, and a user's list gives many sets of one.
    """

    factors: Sequence[Factor]
    sets: list[Groupings]
    search_name: str

    @classmethod
    def searched(cls, factors: Sequence[Factor], experience: Experience, shortlist: float) -> Self:
        groupings, search_name = search.candidates(experience, [f.ordered for f in factors], shortlist)
        return cls(factors, [groupings], search_name)

    @classmethod
    def listed(cls, factors: Sequence[Factor], groupings: Sequence[list[Codes]]) -> Self:
        return cls(factors, [Groupings([p[None] for p in grouping]) for grouping in groupings], LISTED)

    def __getitem__(self, number: int) -> list[Codes]:
        return self.sets[0][number] if len(self.sets) == 1 else self.sets[number][0]

    def criteria(self, experience: Experience) -> Criteria:
        by_set = [groupings.criteria(experience) for groupings in self.sets]
        return Criteria(*(np.concatenate(column) for column in zip(*by_set, strict=True)))

    def descriptions(self) -> list[str]:
        """Write each grouping as `age: 18 .. 24 | 25 + 26; power: low | high`."""
        return [text for groupings in self.sets for text in _descriptions(self.factors, groupings)]

    def resampled_recommendations(
        self, experience: Experience, shortlist: float, resamples: int, seed: int
    ) -> tuple["Candidates", list[float]]:
        """Return the groupings that resamples recommend, and the share of the resamples for each.

        A search that depends on the data is repeated for each resample, so there are then a fifth as many.
        """
        random = np.random.default_rng(seed)
        search_again = self.search_name in (search.DYNAMIC, search.HEURISTIC)
        votes = Counter[tuple[tuple[int, ...], ...]]()
        for _ in range(math.ceil(resamples / 5) if search_again else resamples):
            resample = experience.resampled(random)
            candidates = self.searched(self.factors, resample, shortlist) if search_again else self
            grouping = candidates[candidates.criteria(resample).recommendation(shortlist) or 0]
            votes[tuple(tuple(partition.tolist()) for partition in grouping)] += 1
        groupings = [[np.array(partition) for partition in grouping] for grouping in votes]
        return self.listed(self.factors, groupings), [count / votes.total() for count in votes.values()]


def _descriptions(factors: Sequence[Factor], groupings: Groupings) -> list[str]:
    """Name each distinct class once, and join the names for each partition, in the order of their first levels."""
    by_factor = []
    for factor, membership, incidence in zip(factors, groupings.memberships, groupings.incidences, strict=True):
        order = np.argsort(membership.argmax(axis=1), kind="stable")
        names = [class_name(factor, [factor.levels[i] for i in np.flatnonzero(row)]) for row in membership[order]]
        # The sparse rows list the classes of one partition after another.
        rows = incidence[:, order].sorted_indices()
        all_names = [names[i] for i in rows.indices.tolist()]
        bounds = pairwise(rows.indptr.tolist())
        by_factor.append([f"{factor.name}: " + " | ".join(all_names[start:stop]) for start, stop in bounds])
    return ["; ".join(parts) for parts in product(*by_factor)]
