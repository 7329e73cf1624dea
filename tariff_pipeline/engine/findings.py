"""The result of a check, as it is stored, shown in Dagster and printed in the report."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Finding:
    """A finding that has not passed warns, and with `stops` it also stops all that depends on it.

    `share` is roughly how much of the claims' cost is in question, where that can be told.
    """

    name: str
    passed: bool
    message: str
    examples: list[str] = field(default_factory=list)
    stops: bool = False
    share: float | None = None
