"""The models that a search has tried, and their ranking."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NotRequired, Self, TypedDict, get_args

import numpy as np
import pandas as pd

from tariff_models.grm.families import LikelihoodKind
from tariff_models.grm.likelihood import Distribution, Maximum
from tariff_models.terms import Term, labels

Base = frozenset[int]  # The positions, in a search's list of terms, of those that add. The others multiply.

RANKING_COLUMNS = [
    "likelihood",
    "family",
    "power",
    "base",
    "multipliers",
    "equivalent_bases",
    "parameters",
    "log_likelihood",
    "bic",
    "chosen",
    "status",
    "reason",
]


class RankingRow(TypedDict):
    """A candidate that was refused has no figures, and one that did not converge has no likelihood."""

    family: str
    status: str
    reason: str | None
    power: NotRequired[float]
    likelihood: NotRequired[LikelihoodKind]
    parameters: NotRequired[int]
    log_likelihood: NotRequired[float]
    bic: NotRequired[float]


@dataclass
class Candidate:
    """A distribution and a structure. `maximum` holds arrays as long as the cells, so it is kept only for tests."""

    distribution: Distribution
    base: Base
    row: RankingRow
    equivalent_bases: list[Base] = field(default_factory=list)
    maximum: Maximum | None = None

    @classmethod
    def refused(cls, distribution: Distribution, base: Base, reason: str) -> Self:
        return cls(distribution, base, RankingRow(family=distribution.name, status="not applicable", reason=reason))

    @classmethod
    def fitted(cls, distribution: Distribution, base: Base, maximum: Maximum) -> Self:
        row = RankingRow(
            family=distribution.name,
            status=maximum.solution.status,
            reason=maximum.solution.reason or None,
            power=maximum.power,
            likelihood=maximum.likelihood_kind,
            parameters=maximum.parameters,
        )
        bic = maximum.bic
        if maximum.distribution != distribution:
            # A power that was borrowed from another candidate still counts as a parameter.
            row["parameters"] += 1
            bic -= np.log(len(maximum.structure.all_cells)) / 2
        if maximum.converged:
            row.update({"log_likelihood": maximum.log_likelihood, "bic": bic})
        return cls(distribution, base, row)

    @property
    def converged(self) -> bool:
        return self.row["status"] == "converged"

    @property
    def kind_rank(self) -> int:
        return kind_rank(self.row.get("likelihood", "none"))

    @property
    def bic(self) -> float:
        """Minus infinity where there is none."""
        return float(np.nan_to_num(self.row.get("bic", np.nan), nan=-np.inf))

    def sort_key(self) -> tuple[bool, int, float]:
        """Sort the best first: converged, then by the kind of likelihood, then by BIC."""
        return not self.converged, self.kind_rank, -self.bic


def kind_rank(kind: LikelihoodKind) -> int:
    """Return 0 for the kind of likelihood that is preferred, 1 for the next, and so on."""
    return get_args(LikelihoodKind).index(kind)


def split_terms(terms: Sequence[Term], base: Base) -> tuple[list[Term], list[Term]]:
    """Return the terms that add, and those that multiply."""
    return [terms[i] for i in sorted(base)], [term for i, term in enumerate(terms) if i not in base]


def structure_labels(terms: Sequence[Term], base: Base) -> dict[str, str]:
    """Return the columns `base` and `multipliers` that name a structure in a table."""
    adding, multiplying = split_terms(terms, base)
    return {"base": labels(adding), "multipliers": labels(multiplying)}


def ranking_table(ranked: Sequence[Candidate], winner: Candidate, terms: Sequence[Term]) -> pd.DataFrame:
    """Tabulate the candidates in their order, with each one's rank within its kind of likelihood."""
    rows = [
        {
            **candidate.row,
            **structure_labels(terms, candidate.base),
            "equivalent_bases": "; ".join(structure_labels(terms, base)["base"] for base in candidate.equivalent_bases),
            "chosen": candidate is winner and candidate.converged,
        }
        for candidate in ranked
    ]
    table = pd.DataFrame(rows).reindex(columns=RANKING_COLUMNS).astype({"likelihood": "str", "reason": "str"})
    table.insert(1, "rank", table.groupby("likelihood")["bic"].rank("first", ascending=False).astype("Int64"))
    return table
