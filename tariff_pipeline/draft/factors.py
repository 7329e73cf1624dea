"""Which of the remaining columns are factors, and of what kind."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tariff_models.arrays import Floats, combinations
from tariff_pipeline.draft import names
from tariff_pipeline.draft.keys import is_identifier
from tariff_pipeline.draft.outline import Section
from tariff_pipeline.draft.sample import SampleColumn, distinct_rows
from tariff_pipeline.ingest.factors import MOST_LEVELS
from tariff_pipeline.ingest.ledgers import CANCELLATION
from tariff_pipeline.ingest.suspicions import gives_claims_away
from tariff_pipeline.reading.formats.table import header_key
from tariff_pipeline.review.consistency import MOST_FACTORS, OUTPUT_COLUMNS


@dataclass
class Proposal:
    column: SampleColumn
    keys: dict[str, Any] = field(default_factory=dict)

    @property
    def name(self) -> str:
        return self.column.name + "_level" * (self.column.name.lower() in OUTPUT_COLUMNS)

    @property
    def is_protected(self) -> bool:
        return self.column.is_called(names.PROTECTED) or {"male", "female"} <= set(self.column.values[:5].str.lower())


def propose_factors(policies: Section, weight: Floats, claims: Floats) -> list[Proposal]:
    """The other columns go to `left_out`, each with its reason."""
    for column in policies.free:
        if reason := _why_not(column, weight, claims):
            policies.left_out[column] = reason
    proposals = [Proposal(c, {"bands": "auto"} if _is_quantity(c) else {}) for c in policies.free]
    codes = [own for own in proposals if not own.keys]
    for own in codes:
        # The finest of the factors that this one determines.
        parents = [
            p for p in codes if 2 < 2 * p.column.distinct <= own.column.distinct and _determines(own.column, p.column)
        ]
        own.keys |= {"within": max(parents, key=lambda p: p.column.distinct).name} if parents else {}
    place = [
        next((own for own in proposals if own.column.is_called(pattern) and own.column.within(-most, most)), None)
        for pattern, most in ((names.LONGITUDE, 360), (names.LATITUDE, 90))
    ]
    if (longitude := place[0]) and (latitude := place[1]):
        located = [own for own in codes if _locates(own.column, [longitude.column, latitude.column])]
        if located:
            max(located, key=lambda own: own.column.distinct).keys["location"] = [
                longitude.column.name,
                latitude.column.name,
            ]
            proposals = [own for own in proposals if own not in place]
    policies.left_out |= {
        own.column: f"a review has at most {MOST_FACTORS} factors" for own in proposals[MOST_FACTORS:]
    }
    return proposals[:MOST_FACTORS]


def _why_not(column: SampleColumn, weight: Floats, claims: Floats) -> str | None:
    if column.distinct < 2:
        return "it has one value"
    if column.dates is not None and (column.numbers is None or column.is_called("date|datum")):
        return "it holds dates; `derive` can make an age of them"
    if _is_outcome(column, weight, claims):
        return "it seems to describe the claims"
    if is_identifier(column) or (
        column.is_called(r"(^|_)(name|address|street|e_?mail|phone)$") and column.distinct > 0.2 * len(claims)
    ):
        return "it seems to be an identifier"
    if column.is_called(names.PREMIUM):
        return "it seems to be a premium"
    if column.is_called(names.SPLIT) or (
        column.distinct < 6 and column.values.str.lower().isin(names.SPLIT_VALUES).sum() > 1
    ):
        return "it seems to split the rows for testing"
    if CANCELLATION.search(header_key(column.name)):
        return "it is not known when the policy is priced"
    if column.distinct > MOST_LEVELS and not _is_quantity(column):
        return f"it has {column.distinct:,} values, and needs `groups`"
    return None


def _is_outcome(column: SampleColumn, weight: Floats, claims: Floats) -> bool:
    claimed, codes = claims > 0, column.codes
    if _is_quantity(column) and column.distinct > 100:  # Single values are too thin to judge.
        codes = np.where(
            column.filled == 0, 0, 1 + np.digitize(column.filled, np.quantile(column.filled, np.arange(1, 10) / 10))
        )
    if gives_claims_away(np.bincount(codes, weight), np.bincount(codes, np.maximum(claims, 0))):
        return True
    # It says something only on rows with claims, more often than chance would have it.
    unusual = codes != np.bincount(codes[~claimed], minlength=1).argmax()
    if (
        unusual.any()
        and claimed[unusual].mean() > 0.98
        and claimed.mean() ** unusual.sum() < 1e-4
        and claimed.mean() < 0.7
    ):
        return True
    # A small count that does not agree with the claims is that of earlier years.
    counts = column.is_whole and column.within(0, 30) and column.is_called(names.COUNT)
    return column.is_called(names.CLAIM) and not (counts or column.is_called(names.EARLIER))


def _is_quantity(column: SampleColumn) -> bool:
    """Numbers that are codes have a name that says so, leading zeros, or letters in some."""
    if column.numbers is None or column.distinct - len(column.words) < 3:
        return False
    if not column.is_whole:
        return len(column.words) < 5
    lettered = len(column.words) > 4 or any(char.isdigit() for word in column.words for char in word)
    return not (lettered or column.is_called(f"{names.CODE}|_id$") or column.values.str.match(r"0\d").any())


def _determines(child: SampleColumn, parent: SampleColumn) -> bool:
    if child.distinct > 0.5 * len(child.codes):
        return False
    pair, example = combinations([child.codes, parent.codes], [child.distinct, parent.distinct], len(child.codes))
    commonest = np.zeros(child.distinct)
    np.maximum.at(commonest, child.codes[example], np.bincount(pair))
    stray, without = len(pair) - commonest.sum(), len(pair) - np.bincount(parent.codes).max()
    return bool(stray < 0.01 * without)


def _locates(code: SampleColumn, coordinates: list[SampleColumn]) -> bool:
    """Whether its levels are places: each has one point, or its rows lie close together."""
    if code.distinct < 10:
        return False
    if distinct_rows([code, *coordinates]) < 1.1 * code.distinct:
        return True
    rows = np.bincount(code.codes)
    means = (np.bincount(code.codes, own.filled) / rows for own in coordinates)
    return all(
        (own.filled - mean[code.codes]).var() < 0.1 * own.filled.var()
        for own, mean in zip(coordinates, means, strict=True)
    )
