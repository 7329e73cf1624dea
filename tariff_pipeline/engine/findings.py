"""The result of a check, as it is stored, shown in Dagster and printed in the report."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Finding:
    """A check's result. One that has not passed is a warning; with `stops`, it also stops all later steps."""

    name: str
    passed: bool
    message: str
    examples: list[str] = field(default_factory=list)
    stops: bool = False
    share: float | None = None
    """Roughly how much of the result is in question, where that can be told."""
