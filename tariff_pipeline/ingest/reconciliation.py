"""What was read equals what is in the cells, plus what was taken out, less what adjustments added."""

import math
from decimal import Decimal, localcontext
from typing import Any

import pandas as pd

from tariff_pipeline.ingest.status import Status

TABLES = ("policies", "claims")
COLUMNS = ["step", "table", "effect", "rows", "exposure", "claim_count", "claim_amount", "premium"]
REMOVALS = {
    Status.TOTALS_ROW: "totals rows",
    Status.OTHER_PERIL: "of other perils",
    Status.FILTERED: "filtered",
    Status.UNCOVERED: "without the cover",
    Status.REPEATED: "repeated in another file",
    Status.SAME_CLAIM: "further rows of a claim",
    Status.OUTSIDE: "outside the years",
    Status.UNEARNED: "after the valuation date",
    Status.NIL_CLAIM: "nil claims",
    Status.SET_ASIDE: "set aside",
}

Totals = dict[str, Any]


def reconciliation(
    read: list[Totals],
    by_status: list[Totals],
    added: list[tuple[str, Totals]],
    cells: pd.DataFrame,
    measures: list[str],
    returned: float = 0.0,
) -> tuple[pd.DataFrame, bool]:
    """The steps from the files to the cells, and whether they add up: exactly, up to the adjustments.

    `returned` is the premium for days after cancellation, which the loaded rows no longer have.
    """
    steps = [
        {**own, "step": "read", "table": table, "effect": "start"} for table, own in zip(TABLES, read, strict=False)
    ]
    if returned:
        steps[0]["premium"] = float(steps[0]["premium"]) + returned
        steps.append({"step": "returned on cancellation", "table": "policies", "effect": "less", "premium": returned})
    steps += [
        {**own, "step": step, "table": TABLES[own["source"]], "effect": "less"}
        for status, step in REMOVALS.items()
        for own in by_status
        if own["status"] == status
    ]
    steps += [{**own, "step": step, "table": "cells", "effect": "plus"} for step, own in added]
    kept = [own for own in by_status if own["status"] == Status.KEPT]
    final: Totals = {
        "rows": _sum(kept, "rows"),
        **{measure: math.fsum(cells[measure].to_numpy()) for measure in measures},
    }
    steps.append({**final, "step": "in cells", "table": "cells", "effect": "result"})

    balanced = all(_sum(read, key) == _sum(by_status, key) for key in ("rows", *measures))
    for measure in measures:
        expected = float(_sum(kept, measure)) + sum(own.get(measure, 0) for _, own in added)
        balanced &= bool(abs(final[measure] - expected) <= 1e-11 * cells[measure].abs().sum())
    table = pd.DataFrame(steps).reindex(columns=COLUMNS).astype(dict.fromkeys(COLUMNS[3:], float))
    return table.fillna(dict.fromkeys(["rows", *measures], 0)).astype({"rows": "int64"}), balanced


def excess_rejected(by_status: list[Totals], rejected: pd.DataFrame, most: float) -> str | None:
    """What is over the limit, if anything is. Rows outside the review do not dilute the shares."""
    in_scope = [own for own in by_status if own["status"] in (Status.KEPT, Status.SET_ASIDE)]
    shares = {}
    for source, table in enumerate(TABLES):
        if count := int((rejected["table"] == table).sum()):
            rows = _sum([own for own in in_scope if own["source"] == source], "rows")
            shares[f"{count:,} of {rows:,} rows of the {table}"] = count / float(rows)
    if "claim_amount" in rejected and (amount := rejected["claim_amount"].abs().sum()):
        kept = _sum([own for own in in_scope if own["status"] == Status.KEPT], "claim_amount")
        shares[f"claims of {amount:,.0f}"] = amount / (amount + abs(float(kept)))
    if max(shares.values(), default=0) <= most:
        return None
    reasons = rejected.groupby(rejected["reason"].str.partition(":")[0], sort=False)
    commonest = sorted((rows for _, rows in reasons), key=len, reverse=True)[:3]
    examples = [
        f"  {len(r):,} like {r['file'].iloc[0]}, line {r['line'].iloc[0]}: {r['reason'].iloc[0]}" for r in commonest
    ]
    excess = " and ".join(f"{what} ({share:.1%})" for what, share in shares.items())
    remedy = f"Correct the data, or raise `max_rejected` from {most:g}."
    words = commonest[0]["reason"].str.extract(r"is not a number: ([^\d,]{1,12})$")[0].dropna()
    if len(words) > len(commonest[0]) / 2:
        word = words.mode().iloc[0]
        setting = f"`{commonest[0]['table'].iloc[0]}.empty_values: [{word}]`"
        otherwise = "" if word.lower() in ("na", "n/a", "null", "none") else f" Otherwise: {remedy}"
        remedy = f"If {word} means that the field is empty, give {setting}.{otherwise}"
    elif "is negative" in commonest[0]["reason"].iloc[0]:
        remedy = f"If such rows reverse others, set `policies.transactions: true`. {remedy}"
    return "\n".join([f"Too much was set aside: {excess}.", *examples, f"All are in rejected.parquet. {remedy}"])


def _sum(totals: list[Totals], key: str) -> Decimal:
    with localcontext(prec=60):
        return sum((Decimal(own.get(key, 0)) for own in totals), Decimal(0))
