"""What is known about a table once it is loaded."""

from dataclasses import dataclass, field, replace
from typing import Any

from tariff_pipeline.storage.files import digest


def owner_of(peril: str) -> str:
    """Begins the names of a peril's stored columns. It does not depend on the other perils."""
    return f"p{digest(peril)[:10]}_" if peril else ""


@dataclass
class Loaded:
    """What the rows in the DuckDB file need beside them: `file` and the factors are stored as positions here."""

    files: list[str]
    rows: int = 0
    columns: dict[str, str] = field(default_factory=dict)
    numbers: list[str] = field(default_factory=list)
    levels: dict[str, list[str]] = field(default_factory=dict)
    members: dict[str, dict[str, list[str]]] = field(default_factory=dict)
    end_inclusive: bool = True
    notes: list[str] = field(default_factory=list)
    bands: dict[str, list[float]] = field(default_factory=dict)  # Of `bands: auto`.
    places: dict[str, dict[str, list[float]]] = field(default_factory=dict)
    sources: dict[str, dict[str, Any]] = field(default_factory=dict)  # How each factor's column was written.
    expression_inputs: dict[str, dict[str, Any]] = field(default_factory=dict)  # And each that an expression reads.
    returned_premium: float = 0.0
    unnamed: str | None = None  # A column of claim numbers, or of cancellations, that the review does not name.
    left_out: int = 0  # Rows of totals, and those that may be.
    perils: dict[str, dict[str, Any]] = field(default_factory=dict)  # The fields that differ for each.
    view: str = "rows"

    def of_peril(self, name: str) -> "Loaded":
        return replace(self, **self.perils[name], notes=[], perils={}, view=f"{owner_of(name)}rows") if name else self
