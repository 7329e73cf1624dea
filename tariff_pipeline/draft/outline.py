"""What a draft has settled so far, and what it must ask."""

from dataclasses import dataclass, field
from typing import Any

from tariff_models.arrays import Floats, Mask
from tariff_pipeline.database import name as quoted
from tariff_pipeline.draft.sample import Sample, SampleColumn


@dataclass
class PerilOutline:
    """`amounts` and `counts` are those of its rows, and `rows` marks them among the claims."""

    keys: dict[str, tuple[Any, str]]
    amounts: Floats | None
    counts: Floats | None = None
    rows: Mask | None = None
    claim_type: str = ""
    premiums: list[SampleColumn] = field(default_factory=list)


@dataclass
class Section:
    """`keys` has each key's value and the reason for it. `left_out` says why a column is no factor."""

    sample: Sample
    keys: dict[str, tuple[Any, str]] = field(default_factory=dict)
    derive: dict[str, tuple[str, str]] = field(default_factory=dict)
    used: dict[SampleColumn, str] = field(default_factory=dict)
    left_out: dict[SampleColumn, str] = field(default_factory=dict)
    questions: list[str] = field(default_factory=list)
    perils: dict[str, PerilOutline] = field(default_factory=dict)

    @property
    def free(self) -> list[SampleColumn]:
        return [c for c in self.sample.columns if c not in self.used and c not in self.left_out]

    def take(self, key: str, columns: SampleColumn | list[SampleColumn], why: str) -> None:
        several = columns if isinstance(columns, list) else [columns]
        self.keys[key] = [c.name for c in several] if len(several) > 1 else several[0].name, why
        self.used |= dict.fromkeys(several, key)

    def take_derived(self, key: str, columns: list[SampleColumn], expression: str, why: str) -> None:
        self.keys[key] = self.derived(key, expression, why), ""
        self.used |= dict.fromkeys(columns, key)

    def derived(self, name: str, expression: str, why: str) -> str:
        while name in {c.name.lower() for c in self.sample.columns}:
            name = f"derived_{name}"
        self.derive[name] = expression, why
        return name

    def summed(self, name: str, columns: list[SampleColumn], why: str) -> str:
        """The one column's name, or that of a derived sum of several."""
        expression = " + ".join(f"coalesce({quoted(c.name)}, 0)" for c in columns)
        return self.derived(name, expression, why) if columns[1:] else columns[0].name

    def column(self, key: str) -> SampleColumn | None:
        return next((column for column, own in self.used.items() if own == key), None)
