"""Show that what was read equals what is in the cells, plus what was taken out, less what adjustments added."""

import math
from decimal import Decimal, localcontext
from typing import Any

import pandas as pd

from tariff_pipeline.ingest.remedies import remedy_for
from tariff_pipeline.ingest.status import Status

TABLES = ("policies", "claims")  # In the order of an entry's `source`.
MEASURES = ["exposure", "claim_count", "claim_amount", "premium"]
FIGURES = ["rows", *MEASURES]
COLUMNS = ["step", "table", "effect", *FIGURES]
# The step under which the rows of each status are taken out, in the order of the reconciliation.
REMOVALS = {
    Status.TOTALS_ROW: "totals rows",
    Status.OTHER_PERIL: "of other perils",
    Status.FILTERED: "filtered",
    Status.UNCOVERED: "without the cover",
    Status.BOOKED_LATER: "booked after the valuation date",
    Status.SUPERSEDED: "earlier positions of a claim",
    Status.REPEATED: "repeated in another file",
    Status.SAME_CLAIM: "further rows of a claim",
    Status.SAME_POLICY: "policies repeated for a claim",
    Status.OUTSIDE: "outside the years",
    Status.UNEARNED: "after the valuation date",
    Status.NIL_CLAIM: "nil claims",
    Status.SET_ASIDE: "set aside",
}

Totals = dict[str, Any]  # A row of sums from SQL: `rows`, and whichever measures the review has.


def reconcile(
    read: list[Totals],
    by_status: list[Totals],
    cells: pd.DataFrame,
    measures: list[str],
    returned_premium: float,
) -> tuple[pd.DataFrame, bool]:
    """Return the steps from the files to the cells, and whether they add up.

    `read` has the sums of each table. `returned_premium` is for the days after cancellation, and the loaded rows no
    longer have it.
    """
    steps = [_step("read", table, "start", totals) for table, totals in zip(TABLES, read, strict=False)]
    if returned_premium:
        steps[0]["premium"] = float(steps[0]["premium"]) + returned_premium
        steps.append(_step("returned on cancellation", "policies", "less", {"premium": returned_premium}))
    for status, name in REMOVALS.items():
        steps += [_step(name, TABLES[totals["source"]], "less", totals) for totals in _with_status(by_status, status)]
    kept = _with_status(by_status, Status.KEPT)
    in_cells = {measure: math.fsum(cells[measure].to_numpy(float).data) for measure in measures}
    steps.append(_step("in cells", "cells", "result", {"rows": _exact_sum(kept, "rows"), **in_cells}))

    balanced = all(_exact_sum(read, key) == _exact_sum(by_status, key) for key in ("rows", *measures))
    balanced &= all(_adds_up(cells[measure], float(_exact_sum(kept, measure))) for measure in measures)
    return _table(steps, measures), balanced


def with_adjustments(
    reported: pd.DataFrame, added: dict[str, dict[str, float]], cells: pd.DataFrame, measures: list[str]
) -> tuple[pd.DataFrame, bool]:
    """Put what each adjustment `added` into a reconciliation, and say whether that gives the adjusted cells."""
    *steps, result = ({str(key): value for key, value in step.items()} for step in reported.to_dict("records"))
    steps += [_step(name, "cells", "plus", amounts) for name, amounts in added.items()]
    steps.append(result | {measure: math.fsum(cells[measure].to_numpy(float).data) for measure in measures})
    balanced = all(
        _adds_up(cells[measure], result[measure] + sum(amounts.get(measure, 0) for amounts in added.values()))
        for measure in measures
    )
    return _table(steps, measures), balanced


def _adds_up(values: "pd.Series[float]", total: float) -> bool:
    return bool(abs(values.to_numpy().sum() - total) <= 1e-11 * values.abs().sum())


def _table(steps: list[Totals], measures: list[str]) -> pd.DataFrame:
    table = pd.DataFrame(steps).reindex(columns=COLUMNS).astype(dict.fromkeys(FIGURES, float))
    return table.fillna(dict.fromkeys(["rows", *measures], 0)).astype({"rows": "int64"})


def too_much_set_aside(
    by_status: list[Totals], rejected: pd.DataFrame, max_rejected: float, other_times: list[str]
) -> str | None:
    """Return a message if the share of the rows or of the claims that was set aside is over the limit."""
    shares = _shares_set_aside(by_status, rejected)
    if max(shares.values(), default=0) <= max_rejected:
        return None
    by_reason = rejected.groupby(rejected["reason"].str.partition(":")[0], sort=False)
    commonest = sorted((rows for _, rows in by_reason), key=len, reverse=True)[:3]
    amounts = " and ".join(f"{what} ({share:.1%})" for what, share in shares.items())
    lines = [f"Too much was set aside: {amounts}."]
    for rows in commonest:
        first = rows.iloc[0]
        lines.append(f"  {len(rows):,} like {first['file']}, line {first['line']}: {first['reason']}")
    lines.append(f"All are in rejected.parquet. {remedy_for(commonest[0], max_rejected, other_times)}")
    return "\n".join(lines)


def _shares_set_aside(by_status: list[Totals], rejected: pd.DataFrame) -> dict[str, float]:
    """Return what was set aside, in words, with its share. Rows outside the review do not dilute the shares."""
    in_review = _with_status(by_status, Status.KEPT, Status.SET_ASIDE)
    shares = {}
    for source, table in enumerate(TABLES):
        if count := int((rejected["table"] == table).sum()):
            rows = _exact_sum([totals for totals in in_review if totals["source"] == source], "rows")
            shares[f"{count:,} of {rows:,} rows of the {table}"] = count / float(rows)
    if "claim_amount" in rejected and (amount := rejected["claim_amount"].abs().sum()):
        kept = _exact_sum(_with_status(by_status, Status.KEPT), "claim_amount")
        shares[f"claims of {amount:,.0f}"] = amount / (amount + abs(float(kept)))
    return shares


def _step(name: str, table: str, effect: str, figures: Totals) -> Totals:
    return {**figures, "step": name, "table": table, "effect": effect}


def _with_status(by_status: list[Totals], *statuses: Status) -> list[Totals]:
    return [totals for totals in by_status if totals["status"] in statuses]


def _exact_sum(rows: list[Totals], key: str) -> Decimal:
    with localcontext(prec=60):
        return sum((Decimal(totals.get(key, 0)) for totals in rows), Decimal(0))
