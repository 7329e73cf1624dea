"""The result of a check, as it is stored, shown in Dagster and printed in the report."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from tariff_pipeline.review import Review

if TYPE_CHECKING:
    from tariff_pipeline.storage.year_folder import Record


@dataclass(frozen=True)
class Finding:
    """A finding that has not passed warns, and with `stops` it also stops all that depends on it."""

    name: str
    passed: bool
    message: str
    examples: list[str] = field(default_factory=list)
    stops: bool = False


def data_checks(review: Review) -> list[str]:
    """The checks that this review's columns allow."""
    policies, claims = review.policies, review.claims
    applies = {
        "repeated_keys": claims or policies.key,
        "claims_without_policy": claims,
        "claims_without_exposure": "exposure" in review.measures,
        "amounts_without_counts": not claims and policies.claim_count and policies.claim_amount,
        "levels_by_year": policies.has_years,
        "volume_by_year": policies.has_years,
    }
    return [name for name, condition in applies.items() if condition]


def warnings_of(records: "Mapping[str, Record]", without: str = "") -> list[str]:
    """The failed checks that stop nothing. A model's balance matters only if it is the one to be charged."""
    chosen = f"models/{records['selection'].figures['model']}" if "selection" in records else None
    return [
        f"{step.removeprefix('models/')}: {finding.message}" if step.startswith("models/") else finding.message
        for step, record in records.items()
        for finding in record.findings
        if not (
            finding.passed or finding.stops or finding.name == without or (finding.name == "balance" and step != chosen)
        )
    ]
