"""What a draft has settled so far, and what it must ask."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import pandas as pd

from tariff_models.arrays import Floats, Mask
from tariff_pipeline.database import name as quoted
from tariff_pipeline.draft.sample import Sample, SampleColumn

Reading = TypeVar("Reading")
MOST_CHOICES = 6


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
    has each row's year, where the policies have a column for it. `questions` has the choices of each open question, and
    `answers` the choice that was made for others.
    """

    sample: Sample
    answers: Mapping[str, str]
    questions: dict[str, list[str]]
    settings: dict[str, Setting] = field(default_factory=dict)
    derive: dict[str, Setting] = field(default_factory=dict)
    roles: dict[SampleColumn, str] = field(default_factory=dict)
    left_out: dict[SampleColumn, str] = field(default_factory=dict)
    perils: dict[str, PerilOutline] = field(default_factory=dict)
    years: "pd.Series[float] | None" = None
    max_rejected: float | None = None

    @property
    def unused(self) -> list[SampleColumn]:
        """The columns that have no role yet, and are not left out."""
        return [column for column in self.sample.columns if column not in self.roles and column not in self.left_out]

    def choose(self, question: str, choices: Mapping[str, Reading], is_settled: bool = False) -> tuple[Reading, str]:
        """Return the reading that was answered, or else the first, with the reason to write beside it.

        The question is asked unless the first `is_settled`: its name and its values agree, and no rival fits.
        """
        if self.answers.get(question) in choices:
            return choices[self.answers[question]], ""
        if not is_settled:
            self.questions[question] = list(choices)[:MOST_CHOICES]
        return next(iter(choices.values())), "names and values agree" if is_settled else "see the question"

    def choose_column(
        self, key: str, question: str, columns: list[SampleColumn], is_settled: bool = False, otherwise: str = "none"
    ) -> SampleColumn | None:
        """Set a key to one of some columns, or leave it out where the answer is `otherwise`."""
        choices: dict[str, SampleColumn | None] = {repr(column.name): column for column in columns[: MOST_CHOICES - 1]}
        column, reason = self.choose(question, choices | {otherwise: None}, is_settled)
        if column:
            self.use(key, column, reason)
        return column

    def ask(self, question: str) -> None:
        """Ask what has no choices to offer."""
        self.questions[question] = []

    def use(self, key: str, columns: SampleColumn | list[SampleColumn], reason: str) -> None:
        """Set a key to a column, or to a list of several."""
        if not isinstance(columns, list):
            columns = [columns]
        names = [column.name for column in columns]
        self.settings[key] = Setting(names if len(names) > 1 else names[0], reason)
        self.roles |= dict.fromkeys(columns, key)

    def take_back(self, key: str) -> None:
        """Remove a key, and free its columns."""
        self.settings.pop(key, None)
        self.roles = {column: role for column, role in self.roles.items() if role != key}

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

    def columns_for(self, *keys: str) -> list[SampleColumn]:
        """List the columns that serve some keys."""
        return [column for key in keys for column, role in self.roles.items() if role == key]

    def column_for(self, *keys: str) -> SampleColumn | None:
        """Return the first column that serves one of some keys, if any does."""
        return next(iter(self.columns_for(*keys)), None)
