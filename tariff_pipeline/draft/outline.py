"""What a draft has settled so far, and what it must ask."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pandas as pd

from tariff_models.arrays import Floats, Mask
from tariff_pipeline.database import name as quoted
from tariff_pipeline.draft.sample import Sample, SampleColumn


class Setting(NamedTuple):
    """The value of a key in the review file. One with a `reason` is marked as a guess."""

    value: Any
    reason: str = ""


@dataclass
class PerilOutline:
    """A peril's keys in the review file, with its claims.

    A peril from a pair of columns has `amounts` and `counts` for each row of the policies. One from a table of claims
    has `amounts` for each claim, its `claim_type`, and `claim_rows`, which marks its rows in that table.
    """

    settings: dict[str, Setting]
    amounts: Floats | None
    counts: Floats | None = None
    claim_rows: Mask | None = None
    claim_type: str = ""
    premiums: list[SampleColumn] = field(default_factory=list)


@dataclass
class Section:
    """The `policies` or `claims` of a review file, as far as they are settled.

    `roles` has the key that each column in use serves, and `left_out` says why a column is no factor. `years`
    has each row's year, where the policies have a column for it.
    """

    sample: Sample
    settings: dict[str, Setting] = field(default_factory=dict)
    derive: dict[str, Setting] = field(default_factory=dict)
    roles: dict[SampleColumn, str] = field(default_factory=dict)
    left_out: dict[SampleColumn, str] = field(default_factory=dict)
    questions: list[str] = field(default_factory=list)
    perils: dict[str, PerilOutline] = field(default_factory=dict)
    years: "pd.Series[float] | None" = None

    @property
    def unused(self) -> list[SampleColumn]:
        """The columns that have no role yet, and are not left out."""
        return [column for column in self.sample.columns if column not in self.roles and column not in self.left_out]

    def use(self, key: str, columns: SampleColumn | list[SampleColumn], reason: str) -> None:
        """Set a key to a column, or to a list of several."""
        if not isinstance(columns, list):
            columns = [columns]
        names = [column.name for column in columns]
        self.settings[key] = Setting(names if len(names) > 1 else names[0], reason)
        self.roles |= dict.fromkeys(columns, key)

    def use_derived(self, key: str, column: SampleColumn, expression: str, reason: str) -> None:
        """Set a key to an expression of a column."""
        self.settings[key] = Setting(self.add_derived(key, expression, reason))
        self.roles[column] = key

    def add_derived(self, name: str, expression: str, reason: str) -> str:
        """Add a derived column, and return its name, which is changed if the file has such a column."""
        while name in {column.name.lower() for column in self.sample.columns}:
            name = f"derived_{name}"
        self.derive[name] = Setting(expression, reason)
        return name

    def add_sum(self, name: str, columns: list[SampleColumn], reason: str) -> str:
        """Derive the sum of several columns, and return its name. A single column stands for itself."""
        if len(columns) == 1:
            return columns[0].name
        expression = " + ".join(f"coalesce({quoted(column.name)}, 0)" for column in columns)
        return self.add_derived(name, expression, reason)

    def columns_for(self, key: str) -> list[SampleColumn]:
        """List the columns that serve a key."""
        return [column for column, role in self.roles.items() if role == key]

    def column_for(self, key: str) -> SampleColumn | None:
        """Return the first column that serves a key, if any does."""
        return next(iter(self.columns_for(key)), None)
