"""What is known about a table once it is loaded. It is stored as JSON, so its parts are plain dicts and lists."""

from dataclasses import dataclass, field, replace
from typing import TypedDict

from tariff_pipeline.reading.values.column_formats import ExpressionInput, FactorSource
from tariff_pipeline.storage.files import digest


def column_prefix(peril: str) -> str:
    """Return the prefix of a peril's stored columns, which does not depend on the other perils. The book has none."""
    return f"p{digest(peril)[:10]}_" if peril else ""


class PerilDifferences(TypedDict, total=False):
    """The fields of `Loaded` that may differ between one peril and the whole book."""

    numbers: list[str]
    levels: dict[str, list[str]]
    members: dict[str, dict[str, list[str]]]
    bands: dict[str, list[float]]
    places: dict[str, dict[str, list[float]]]
    sources: dict[str, FactorSource]
    returned_premium: float


@dataclass
class Loaded:
    """What is needed to read the rows of the DuckDB file, where a file or a level is only a position in a list here."""

    files: list[str]
    rows: int = 0
    columns: dict[str, str] = field(default_factory=dict)  # The type of each stored column.
    numbers: list[str] = field(default_factory=list)  # The stored columns that hold measures.
    levels: dict[str, list[str]] = field(default_factory=dict)  # By factor.
    members: dict[str, dict[str, list[str]]] = field(default_factory=dict)  # By factor and level, its raw values.
    end_inclusive: bool = True
    has_parts_of_years: bool = False  # Whether the column of years holds quarters, halves or months.
    notes: list[str] = field(default_factory=list)
    bands: dict[str, list[float]] = field(default_factory=dict)  # The bounds of each factor with `bands: auto`.
    places: dict[str, dict[str, list[float]]] = field(default_factory=dict)  # By factor and level, its coordinates.
    sources: dict[str, FactorSource] = field(default_factory=dict)
    headers: list[str] = field(default_factory=list)  # Of the last file of policies.
    policy_headers: dict[str, str] = field(default_factory=dict)  # How the key and the year or start are spelled.
    # How each column that an expression reads was written.
    expression_inputs: dict[str, ExpressionInput] = field(default_factory=dict)
    returned_premium: float = 0.0  # What was taken off for the days after cancellation.
    # Columns that the review does not read, but whose names suggest that it should.
    unnamed_claim_number: str | None = None
    unnamed_cancellation: str | None = None
    other_times: list[str] = field(default_factory=list)  # The claims' dates and years.
    successive_rows: dict[str, float] = field(default_factory=dict)  # How the rows of one claim follow each other.
    # The positions of claims that were overruled only by a later line of the same day: their number and amount.
    tied_positions: int = 0
    tied_amount: float = 0.0
    left_out: int = 0  # Rows of totals, and those that may be.
    perils: dict[str, PerilDifferences] = field(default_factory=dict)
    view: str = "unpacked_rows"  # The table or view of the DuckDB file that has the rows.

    def of_peril(self, name: str) -> "Loaded":
        """Return the table as one peril sees it; with no name, as the whole book does."""
        if not name:
            return self
        return replace(self, **self.perils[name], notes=[], perils={}, view=f"{column_prefix(name)}rows")
