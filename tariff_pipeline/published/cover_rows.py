"""Policies with a row for each cover, which must pay the fixed expense once, and together at least the minimum.

The rows of one policy share its key and its period. The expense, and what the policy lacks of the minimum rate, go on
those that have the policy's first peril.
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
    if not _rows_share_charges(manifest) or not all(peril["cover"] for peril in manifest["perils"].values()):
        return None
    policies, claims = manifest["review"]["policies"], manifest["review"]["claims"]
    key = policies["key"] or (claims["key"] if claims else [])
    return PolicyColumns(key, [policies[role] for role in ("year", "start") if policies[role]]) if key else None


def expense_warnings(manifest: ManifestBody) -> list[str]:
    """List what a caller must know before adding up the rates of rows that do not name their policy."""
    if not _rows_share_charges(manifest):
        return []
    columns = policy_columns(manifest)
    remedy = f"give them the column {listed(columns.key)}" if columns else "add up the perils' rates"
    charges = " and ".join(f"the {name} of {amount:,.6g}" for name, amount in policy_charges(manifest).items())
    return [
        f"Each row's rate has {charges}, and the review's policies had a row for each cover. "
        f"If these do too, {remedy}, so that a policy is charged only once."
    ]


def policy_charges(manifest: ManifestBody) -> dict[str, float]:
    """Name the amounts that are for a whole policy."""
    amounts = {"fixed expense": manifest.get("fixed_expense"), "minimum rate": manifest.get("minimum_rate")}
    return {name: amount for name, amount in amounts.items() if amount}


def _rows_share_charges(manifest: ManifestBody) -> bool:
    return bool(policy_charges(manifest) and manifest.get("rows_by_cover"))
