"""What `prior: previous` stands for: the part of the previous tariff that this review's claims have not shaped.

A fitted tariff has seen most of next year's claims. So each version keeps what was known before its own claims, and
hands that on. Every claim then counts once, and a held-out year or fold is unknown to the prior.
"""

from typing import NamedTuple

import numpy as np

from tariff_models.graduation.prior import log_tables
from tariff_models.tariff import RateTable, Tariff
from tariff_pipeline.published.manifest import Manifest, PriorSource
from tariff_pipeline.published.tariff import require_intact
from tariff_pipeline.steps.context import Context
from tariff_pipeline.steps.data.experience import Experience
from tariff_pipeline.steps.in_force import previous_on_levels, previous_part, restated
from tariff_pipeline.storage.parquet import read_table


class Prior(NamedTuple):
    """A tariff on this review's levels, and where it came from."""

    tariff: Tariff
    source: PriorSource


def prior_of(context: Context) -> Prior | str:
    """The prior of a review or a peril, or the reason why it has none."""
    if "in_force" not in context.inputs:
        return "`prior` can be turned on only in the review file"
    if not (previous := previous_part(context)):
        has_others = context.graph.previous()
        return "The previous tariff is a sum of other perils" if has_others else "There is no previous tariff"
    manifest = previous.manifest
    if manifest["target"] == "loss_ratio":
        return f"The previous tariff, {previous.label}, only corrects premiums"
    if not (tariff := previous_on_levels(context)):
        return f"The previous tariff, {previous.label}, cannot rate this year's policies"
    if not _may_share_claims(context, manifest):
        years = manifest["experience_years"]
        return Prior(tariff, PriorSource(label=previous.label, target=manifest["target"], experience_years=years))
    if "prior" not in manifest or not _are_earlier(manifest["prior"]["experience_years"], context):
        return (
            f"The previous tariff, {previous.label}, may have been fitted to some of the same claims, which would "
            "count twice, and it keeps no earlier prior"
        )
    require_intact(previous.folder, "prior.parquet")
    kept = Tariff.from_terms(read_table(previous.folder / "prior.parquet")[0], previous.tariff.factors)
    return Prior(restated(context, kept), manifest["prior"])


def prior_to_keep(context: Context, tariff: Tariff) -> Prior | None:
    """The prior over exactly the factors and levels of a tariff that is being published, whichever model that is."""
    if isinstance(prior := prior_of(context), str):
        return None
    cells = Experience(context).cells(context.proposal.target, tariff.names).over(tariff.factors)
    tables = [
        RateTable("multiplier", key, np.exp(logs).reshape([len(tariff.factor(name).levels) for name in key]))
        for key, logs in log_tables(prior.tariff, cells, list(tariff.names)).items()
    ]
    return Prior(Tariff(tariff.factors, (RateTable.constant("base", 1), *tables)), prior.source)


def _may_share_claims(context: Context, previous: Manifest) -> bool:
    """Rows without years are given the review's, so then the files must be other ones too."""
    if not previous["experience_years"]:  # A manual has none, unless it is a review's own workbook.
        return False
    policies = previous["review"]["policies"]
    both_have_years = context.review.policies.has_years and (policies.get("year") or policies.get("start"))
    shares_a_file = "manual" in previous or any(
        old["path"] == new["path"] or old["sha256"] == new["sha256"]
        for old in previous["inputs"]
        for new in context.source_files
    )
    return not _are_earlier(previous["experience_years"], context) or (shares_a_file and not both_have_years)


def _are_earlier(years: list[int], context: Context) -> bool:
    """Whether some years all come before the review's own. A later tariff may rest on those through its prior."""
    return max(years, default=0) < min(context.cells_result.years)
