"""Make sure that every claim is in one peril, or is reported: as in none, in several, or without the cover.

A *gap* is what the perils together take of a row's claims beyond what the row has. It is negative if they take less.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from tariff_pipeline.engine.findings import Finding
from tariff_pipeline.ingest.check_names import PERIL_CHECKS
from tariff_pipeline.ingest.entries import Entries
from tariff_pipeline.ingest.peril_rows import claim_measures, table_with_claims
from tariff_pipeline.ingest.reconciliation import COLUMNS, FIGURES, MEASURES, REMOVALS
from tariff_pipeline.ingest.status import Status
from tariff_pipeline.review import Review

IN_NONE = "in no peril"
IN_SEVERAL = "in several perils"
UNCOVERED = REMOVALS[Status.UNCOVERED]
STEP_ORDER = ["read", "returned on cancellation", IN_NONE, IN_SEVERAL, *REMOVALS.values()]
SIGN_OF_EFFECT = {"start": 1, "less": -1, "plus": 1, "result": -1}
MOST_EXAMPLES = 10


def find_exceptions(entries: Entries, review: Review) -> pd.DataFrame | None:
    """Return one peril's claims without the cover, or the whole book's gaps. None for a review without perils."""
    if review.peril:
        rows = entries.run("cells/perils.uncovered_claims")
    elif review.perils:
        rows = entries.run("cells/perils.gaps", table=table_with_claims(review), measures=claim_measures(review))
    else:
        return None
    return rows.df().astype({"file": "str"})


def reconcile_perils(
    review: Review, whole: pd.DataFrame, gaps: pd.DataFrame, perils: Mapping[str, pd.DataFrame]
) -> tuple[pd.DataFrame, bool]:
    """Merge the reconciliations of the `whole` book and of its `perils`, and say whether the claims add up.

    Exposure and premium are those of the whole book, and count once. Claims follow the perils' own steps.
    """
    measures, table = claim_measures(review), table_with_claims(review)
    from_perils = [*measures, "rows"] if table == "claims" else measures
    parts = [
        _steps_of_book(whole, table),
        _steps_of_gaps(gaps, table, measures, from_perils),
        _steps_of_perils(perils, table, from_perils),
    ]
    steps = pd.concat(parts).groupby(["step", "table", "effect"], sort=False, as_index=False).sum()
    steps = _in_order(steps[steps[FIGURES].any(axis=1)])
    known = [*measures, *(measure for measure in review.measures if not measure.startswith("claim"))]
    steps[[measure for measure in MEASURES if measure not in known]] = np.nan

    signs = steps["effect"].map(SIGN_OF_EFFECT)
    rounding = 1e-6 * len(gaps)  # Each gap has six decimals.
    balanced = all(abs(signs @ steps[measure]) <= 1e-9 * steps[measure].abs().sum() + rounding for measure in measures)
    return steps[COLUMNS].astype({"rows": "int64"}), balanced


def list_exceptions(review: Review, gaps: pd.DataFrame, uncovered: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """Return a row for each claim of the review's years that is not charged exactly once."""
    measures = claim_measures(review)
    counted = gaps[gaps["status"] == Status.KEPT]
    in_several = _perils_take_more(counted, measures)
    sizes = {measure: counted[measure] * np.where(in_several, 1, -1) for measure in measures}
    parts = [counted.assign(reason=np.where(in_several, IN_SEVERAL, IN_NONE), **sizes)]
    parts += [claims.assign(reason=UNCOVERED, peril=peril) for peril, claims in uncovered.items()]
    table = pd.concat(parts, ignore_index=True)[["file", "line", "reason", "peril", *measures]]
    return table.astype({"file": "str", "reason": "str", "peril": "str"})


def check_exceptions(review: Review, exceptions: pd.DataFrame, charged: float) -> list[Finding]:
    """Return a finding for each kind of exception. Only claims that are charged twice can stop the review.

    `charged` is what the perils have as reported: the amount of their claims or, without amounts, the count.
    """
    measure, findings = claim_measures(review)[-1], []
    for reason, name in zip((IN_NONE, IN_SEVERAL, UNCOVERED), PERIL_CHECKS, strict=True):
        rows = exceptions[exceptions["reason"] == reason]
        share = rows[measure].abs().sum() / (abs(charged) or 1)
        first_rows = rows[["file", "line"]].head(MOST_EXAMPLES).to_numpy()
        finding = Finding(
            name,
            passed=rows.empty,
            message="None found." if rows.empty else _describe(rows, reason, measure, share),
            examples=[f"{file}, line {line}" for file, line in first_rows],
            stops=bool(reason == IN_SEVERAL and share > review.max_rejected),
        )
        findings.append(finding)
    return findings


def _describe(rows: pd.DataFrame, reason: str, measure: str, share: float) -> str:
    if "claim_count" in rows and rows["claim_count"].sum() > 0:
        claims = f"{rows['claim_count'].sum():,.0f} claims"
    else:
        claims = f"The claims of {len(rows):,} rows"
    if measure == "claim_amount":
        claims += f" costing {rows[measure].sum():,.0f}"
    if reason == IN_NONE:
        problem = "are in no peril, so no rate pays for them. Add a peril, or filter them out."
    elif reason == IN_SEVERAL:
        problem = "are in several perils, and would be charged twice. Make the perils disjoint."
    else:
        by_peril = rows.groupby("peril", sort=False)[measure].sum()
        sizes = ", ".join(f"{peril} {size:,.0f}" for peril, size in by_peril.items())
        problem = f"are on policies without the cover, so no rate pays for them: {sizes}. Check `covered`."
    return f"{claims} ({share:.1%} of the perils' claims) {problem} peril_exceptions.parquet lists them."


def _steps_of_book(whole: pd.DataFrame, table: str) -> pd.DataFrame:
    """Return the whole book's steps, with claims only in what was read."""
    steps = whole.copy()
    after_reading = steps["step"] != "read"
    steps.loc[after_reading, ["claim_count", "claim_amount"]] = 0.0
    return steps[~after_reading | (steps["table"] != "claims")] if table == "claims" else steps


def _steps_of_gaps(gaps: pd.DataFrame, table: str, measures: list[str], figures: list[str]) -> pd.DataFrame:
    """Return a step for each gap. That of a row which does not count is put right under the row's own removal."""
    in_several = _perils_take_more(gaps, measures) & (gaps["status"] == Status.KEPT)
    names = gaps["status"].map(REMOVALS).fillna(IN_NONE).mask(in_several, IN_SEVERAL)
    steps = gaps[figures].mul(np.where(in_several, 1, -1), axis=0)
    return steps.assign(step=names, table=table, effect=np.where(in_several, "plus", "less"))


def _steps_of_perils(perils: Mapping[str, pd.DataFrame], table: str, figures: list[str]) -> pd.DataFrame:
    """Return what became of each peril's claims, once those of the other perils were left out."""
    steps = pd.concat(perils.values())
    steps = steps[steps["table"].isin([table, "cells"]) & ~steps["step"].isin(["read", REMOVALS[Status.OTHER_PERIL]])]
    steps = steps[["step", "table", "effect", *figures]]
    if table == "claims":
        steps.loc[steps["effect"] == "result", "rows"] = 0  # The whole book has counted them.
    return steps


def _in_order(steps: pd.DataFrame) -> pd.DataFrame:
    """Sort the steps: reading and removals, then the adjustments as they came, and last the result."""
    rank = steps["step"].map({step: position for position, step in enumerate(STEP_ORDER)}).fillna(len(STEP_ORDER))
    rank = rank + (steps["effect"] == "result")
    return steps.iloc[np.argsort(rank, kind="stable")].reset_index(drop=True)


def _perils_take_more(gaps: pd.DataFrame, measures: list[str]) -> "pd.Series[bool]":
    """Whether the perils take more than each row has. A recovery makes an amount negative, so counts decide first."""
    first, last = gaps[measures[0]], gaps[measures[-1]]
    return first.where(first != 0, last) > 0
