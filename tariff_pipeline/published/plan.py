"""What the statements in `sql/rate/` need to know, to check and rate a staged file of quotes."""

from dataclasses import dataclass
from typing import TypedDict

from tariff_models.tariff import Kind
from tariff_pipeline.published.cover_rows import PolicyColumns
from tariff_pipeline.reading.values.fields import Coding, Lookup, StagedFile


@dataclass(frozen=True)
class Check:
    """A reason to give a row a note, judged on the field `key` in the rows that have the `cover`.

    A row fails if its value is outside the `fitted_range`, or has a 0 in `passes`, or, with neither, cannot be read.
    """

    note: str
    key: str
    fitted_range: list[float] | None = None
    passes: Lookup | None = None
    cover: str | None = None


@dataclass
class FactorPlan:
    """How the field `key` gives the level of one factor of one tariff."""

    key: str
    coding: Coding
    level_column: str  # For the level's code, which may be `UNSEEN`.
    code_column: str  # For the code that is rated.
    unseen_code: int | None = None  # What an unseen level is rated as; None where the file has none.

    @property
    def has_unseen(self) -> bool:
        return self.unseen_code is not None


@dataclass(frozen=True)
class TablePlan:
    """A table's terms, as a flat list in a variable of DuckDB, with the stride of each column of codes."""

    variable: str
    strides: dict[str, int]


@dataclass(frozen=True)
class PartPlan:
    """A peril, or the whole of a tariff without perils. `cover` is the field that says which rows have it."""

    name: str
    rate_column: str
    cover: str | None
    factors: dict[str, FactorPlan]
    tables: dict[Kind, list[TablePlan]]
    averages: str | None = None  # The table with the rate of each combination of codes that has an unseen one.


class RatingPlan(TypedDict):
    """The values for `sql/rate/rated.sql`."""

    file: StagedFile
    parts: list[PartPlan]
    notes: dict[str, list[Check]]
    expense: float
    minimum: float  # 0 where there is none.
    policy: PolicyColumns | None  # The keys of the fields that tell which rows are one policy.
