"""What `sql/load/rows.sql` needs to know to turn a staged file into typed rows."""

from collections.abc import Collection
from dataclasses import dataclass, field
from datetime import date
from typing import NamedTuple

from tariff_pipeline.reading.values.fields import Coding, Lookup
from tariff_pipeline.review import Review

BITS_OF_COLUMN = 62


class PackedCode(NamedTuple):
    """Where a factor's code lies in a stored column that several factors share."""

    key: str
    column: str
    shift: int
    bits: int
    type: str


@dataclass
class PerilColumns:
    """The stored columns of which a peril has its own. Their names begin with `prefix`."""

    name: str
    prefix: str
    numbers: list[str]
    factors: dict[str, Coding] = field(default_factory=dict)


@dataclass
class RowLayout:
    """Columns are named by the keys of their fields, as `columns.py` gives them."""

    filters: dict[str, Lookup]  # 1 for each value that passes, and 0 for the rest.
    cancellations: dict[str, Lookup]  # 1 for each value that marks a cancellation.
    key_parts: list[str]
    risk_parts: list[str]
    claim_id_parts: list[str]
    whole_row: list[str]  # All the columns of the claims, to find rows that are repeated.
    allows_negatives: bool  # In exposure and claim counts, as among transactions.
    reason_without_end: str | None  # Why a policy without a real end date is set aside, if it is.
    months_late: int  # By how much the policies' years begin after the calendar's.
    booked_until: date | None = None  # The valuation date, after which a claim's rows do not count.
    factors: dict[str, Coding] = field(default_factory=dict)
    perils: list[PerilColumns] = field(default_factory=list)

    @property
    def packed_codes(self) -> list[PackedCode]:
        """DuckDB takes as long to store a narrow column as a wide one, so the factors' codes are packed into few."""
        codes, column, shift = [], 0, 0
        for key, coding in self.factors.items():
            bits = max(coding.lookup.numbers).bit_length()
            if shift + bits > BITS_OF_COLUMN:
                column, shift = column + 1, 0
            codes.append(PackedCode(key, f"levels{column}", shift, bits, coding.lookup.type))
            shift += bits
        return codes


def row_layout(review: Review, keys: Collection[str], filters: dict[str, Lookup]) -> RowLayout:
    """Describe the rows of a table whose staged columns have these `keys`. Factors and perils are added later."""
    reason_without_end = None
    if "last_day" in keys and any(key.endswith("premium") for key in keys):
        reason_without_end = "there is no real end date to earn the premium by"
    elif "last_day" in keys and not review.policies.valuation_date:
        reason_without_end = "there is no real end date and no valuation_date"
    return RowLayout(
        filters={key: lookup for key, lookup in filters.items() if not key.startswith("cancellations")},
        cancellations={key: lookup for key, lookup in filters.items() if key.startswith("cancellations")},
        risk_parts=[key for key in keys if key.startswith("risk")],
        key_parts=[key for key in keys if key.startswith("key")],
        claim_id_parts=[key for key in keys if key.startswith("id")],
        whole_row=[key for key in keys if key.startswith("column")],
        allows_negatives=review.policies.transactions,
        reason_without_end=reason_without_end,
        months_late=review.policies.months_late,
    )
