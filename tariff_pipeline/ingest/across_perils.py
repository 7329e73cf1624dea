"""Every claim is in one peril, or is reported: in none, in several, or without the cover."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from tariff_pipeline.database import Database
from tariff_pipeline.engine.findings import Finding
from tariff_pipeline.ingest.check_names import PERIL_CHECKS
from tariff_pipeline.ingest.peril_rows import claim_measures
from tariff_pipeline.ingest.reconciliation import COLUMNS, REMOVALS
from tariff_pipeline.ingest.status import Status
from tariff_pipeline.review import Review

IN_NONE, IN_SEVERAL, UNCOVERED = "in no peril", "in several perils", REMOVALS[Status.UNCOVERED]
ORDER = ["read", "returned on cancellation", IN_NONE, IN_SEVERAL, *REMOVALS.values()]


def find_exceptions(database: Database, plan: dict[str, Any], review: Review) -> pd.DataFrame | None:
    """For one peril, its claims without the cover. For the whole book, the rows that are not taken exactly once."""
    if review.peril:
        return database.run("cells/uncovered", **plan).df().astype({"file": "str"})
    if not review.perils:
        return None
    found = database.run("cells/peril_gaps", table=_claims_table(review), measures=claim_measures(review), **plan).df()
    return found.astype({"file": "str"})


def reconcile_perils(
    review: Review, whole: pd.DataFrame, gaps: pd.DataFrame, perils: Mapping[str, pd.DataFrame]
) -> tuple[pd.DataFrame, bool]:
    """One reconciliation from the files to the perils' cells, and whether its claims add up.

    Exposure and premium are those of the `whole` book, and count once. Claims follow the perils' own steps.
    """
    measures, table = claim_measures(review), _claims_table(review)
    summed = [*measures, *["rows"] * (table == "claims")]
    own = pd.concat(perils.values())
    own = own[own["table"].isin([table, "cells"]) & ~own["step"].isin(["read", REMOVALS[Status.OTHER_PERIL]])]
    own = own[["step", "table", "effect", *summed]]
    # What a peril takes of a row that counts for nothing is put right under that row's own step.
    more = _is_more(gaps, measures)
    steps = gaps["status"].map(REMOVALS).fillna(IN_NONE).mask(more & (gaps["status"] == Status.KEPT), IN_SEVERAL)
    added = steps == IN_SEVERAL
    mended = gaps[summed].mul(np.where(added, 1, -1), axis=0).assign(step=steps, table=table)
    mended["effect"] = np.where(added, "plus", "less")

    book = whole.copy()
    later = book["step"] != "read"
    book.loc[later, ["claim_count", "claim_amount"]] = 0.0
    if table == "claims":
        book = book[~later | (book["table"] != "claims")]
        own.loc[own["effect"] == "result", "rows"] = 0
    merged = pd.concat([book, mended, own]).groupby(["step", "table", "effect"], sort=False, as_index=False).sum()
    merged = merged[merged[COLUMNS[3:]].any(axis=1)]
    rank = merged["step"].map({step: n for n, step in enumerate(ORDER)}).fillna(len(ORDER))
    merged = merged.iloc[np.argsort(rank + (merged["effect"] == "result"), kind="stable")].reset_index(drop=True)
    absent = [m for m in COLUMNS[4:] if m not in (measures if m.startswith("claim") else review.measures)]
    merged[absent] = np.nan

    signs = merged["effect"].map({"start": 1, "less": -1, "plus": 1, "result": -1})
    balanced = all(abs(signs @ merged[m]) <= 1e-9 * merged[m].abs().sum() + 1e-6 * len(gaps) for m in measures)
    return merged[COLUMNS].astype({"rows": "int64"}), balanced


def list_exceptions(review: Review, gaps: pd.DataFrame, uncovered: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """A row for each claim of these years that is not charged exactly once."""
    measures, live = claim_measures(review), gaps[gaps["status"] == Status.KEPT]
    more = _is_more(live, measures)
    live = live.assign(
        reason=np.where(more, IN_SEVERAL, IN_NONE), **{m: live[m] * np.where(more, 1, -1) for m in measures}
    )
    parts = [live, *(own.assign(reason=UNCOVERED, peril=name) for name, own in uncovered.items())]
    table = pd.concat(parts, ignore_index=True)[["file", "line", "reason", "peril", *measures]]
    return table.astype({"file": "str", "reason": "str", "peril": "str"})


def check_exceptions(review: Review, exceptions: pd.DataFrame, charged: float) -> list[Finding]:
    """`charged` is what the perils have as reported, in the last measure. Charging twice may stop the review."""
    size, findings = claim_measures(review)[-1], []
    for reason, name in zip((IN_NONE, IN_SEVERAL, UNCOVERED), PERIL_CHECKS, strict=True):
        rows = exceptions[exceptions["reason"] == reason]
        share = rows[size].abs().sum() / (abs(charged) or 1)
        stops = bool(reason == IN_SEVERAL and share > review.max_rejected)
        counted = "claim_count" in rows and rows["claim_count"].sum() > 0
        what = f"{rows['claim_count'].sum():,.0f} claims" if counted else f"The claims of {len(rows):,} rows"
        what += f" of {rows[size].sum():,.0f}" * (size == "claim_amount") + f" ({share:.1%} of the perils' claims)"
        by_peril = rows.groupby("peril", sort=False)[size].sum()
        message = {
            IN_NONE: f"{what} are in no peril, so no rate pays for them. Add a peril, or filter them out.",
            IN_SEVERAL: f"{what} are in several perils, and would be charged twice. Make the perils disjoint.",
            UNCOVERED: f"{what} are on policies without the cover, so no rate pays for them: "
            f"{', '.join(f'{peril} {own:,.0f}' for peril, own in by_peril.items())}. Check `covered`.",
        }[reason]
        examples = [f"{file}, line {line}" for file, line in rows[["file", "line"]].head(10).to_numpy()]
        message = "None found." if rows.empty else f"{message} peril_exceptions.parquet lists them."
        findings.append(Finding(name, rows.empty, message, examples, stops))
    return findings


def _claims_table(review: Review) -> str:
    return "claims" if review.claims else "policies"


def _is_more(gaps: pd.DataFrame, measures: list[str]) -> "pd.Series[bool]":
    """Whether the perils take more than the row has. A recovery makes an amount negative, so counts decide first."""
    return gaps[measures[0]].where(gaps[measures[0]] != 0, gaps[measures[-1]]) > 0
