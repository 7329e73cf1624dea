"""Policies with a row for each cover, which must pay the fixed expense once.

The rows of one policy share its key and its period. The expense goes on those that have the policy's first peril.
"""

from typing import NamedTuple

from tariff_models.errors import listed
from tariff_pipeline.published.manifest import ManifestBody


class PolicyColumns(NamedTuple):
    """The columns that tell which rows are one policy. Quotes may lack the `period`, which is a year or a start."""

    key: list[str]
    period: list[str]


def policy_columns(manifest: ManifestBody) -> PolicyColumns | None:
    """Name the review's columns for that. None where every row pays the expense, or no cover sets rows apart."""
    if not _has_shared_expense(manifest) or not all(peril["cover"] for peril in manifest["perils"].values()):
        return None
    policies, claims = manifest["review"]["policies"], manifest["review"]["claims"]
    key = policies["key"] or (claims["key"] if claims else [])
    return PolicyColumns(key, [policies[role] for role in ("year", "start") if policies[role]]) if key else None


def expense_warnings(manifest: ManifestBody) -> list[str]:
    """List what a caller must know before adding up the rates of rows that do not name their policy."""
    if not _has_shared_expense(manifest):
        return []
    columns = policy_columns(manifest)
    remedy = f"give them the column {listed(columns.key)}" if columns else "add up the perils' rates"
    return [
        f"Each row's rate has the fixed expense of {manifest['fixed_expense']:,.6g}, and the review's policies had a "
        f"row for each cover. If these do too, {remedy}, to charge the expense once."
    ]


def _has_shared_expense(manifest: ManifestBody) -> bool:
    return bool(manifest.get("fixed_expense") and manifest.get("rows_by_cover"))
