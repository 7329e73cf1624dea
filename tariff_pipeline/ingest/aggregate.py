"""Sum the loaded rows to cells, and account for every one of them."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tariff_models.targets import COUNT_FACTOR
from tariff_pipeline.database import Database, connect
from tariff_pipeline.engine.findings import Finding
from tariff_pipeline.errors import InputError
from tariff_pipeline.ingest import adjustments
from tariff_pipeline.ingest.across_perils import find_exceptions
from tariff_pipeline.ingest.check_names import data_checks
from tariff_pipeline.ingest.checks import check_data, check_review_year
from tariff_pipeline.ingest.keys import respelled_keys
from tariff_pipeline.ingest.loaded import Loaded
from tariff_pipeline.ingest.plan import plan
from tariff_pipeline.ingest.reconciliation import excess_rejected, reconciliation
from tariff_pipeline.ingest.sizes import LargeLosses, claim_sizes, large_losses
from tariff_pipeline.ingest.status import Status
from tariff_pipeline.ingest.suspicions import suspicions
from tariff_pipeline.review import Review

FOLDS = 5
MOST_CELLS = 10_000_000


@dataclass(frozen=True)
class Aggregate:
    """`folds` holds the cells split into reproducible fifths, where a year cannot be held out.

    `by_year` has each year's sums after each adjustment. `exceptions` are the claims that go astray between perils.
    """

    cells: pd.DataFrame
    folds: pd.DataFrame | None
    rejected: pd.DataFrame
    reconciliation: pd.DataFrame
    findings: list[Finding]
    notes: list[str]
    size_variation: float | None
    by_year: pd.DataFrame
    large_losses: LargeLosses | None
    exceptions: pd.DataFrame | None


def aggregate(review: Review, year: int, stored: dict[str, tuple[Path, Loaded]], scratch: Path) -> Aggregate:
    """`stored` has the DuckDB file of the policies and, if there is one, of the claims."""
    loaded = {table: own for table, (_, own) in stored.items()}
    with connect(scratch) as database:
        values = attach_rows(database, review, year, stored)
        _group(database, review, values)
        by_status = database.rows("cells/by_status", **values)
        cells = _named(database.run("cells/cells", **values).df(), loaded["policies"])
        read = [
            database.row("cells/totals_read", table=table, values=values[key], **values)
            for table, key in zip(loaded, ("policy_values", "claim_values"), strict=False)
        ]
        rejected = _rejected(database, values, any(own["status"] == Status.SET_ASIDE for own in by_status))
        too_much = excess_rejected(by_status, rejected, review.max_rejected)
        if cells.empty:
            raise InputError(too_much or _why_empty(database, review, values))
        checks = check_data(database, values, review, cells, sum(own["bare_rows"] for own in by_status))
        variation = None
        if "large_claims" in data_checks(review):
            variation, tail = claim_sizes(database, values, review)
            checks.append(tail)
        notes = _notes_on_empties(read) + _notes_on_claim_years(database, review, values)
        checks += suspicions(database, values, review, cells, loaded)
        notes += [] if review.peril else values.get("respelled", [])
        large = (
            large_losses(database, values, review) if "claim_amount" in review.measures and not review.perils else None
        )
        exceptions = find_exceptions(database, values, review)
        notes += _notes_on_unknown_amounts(rejected, review)
        surplus = database.run("cells/cover_shares", **values).df() if values["splits_policies"] else None

    added, by_year = [], {"reported": cells.groupby("year")[review.measures].sum()}
    for step, amounts in adjustments.adjust(cells, review, year):
        added.append((step, amounts))
        by_year[step] = cells.groupby("year")[review.measures].sum()
    if surplus is not None and surplus["surplus"].any():
        for own in by_year.values():
            own["exposure"] -= surplus.set_index("year")["surplus"].reindex(own.index, fill_value=0)
        years = by_year["reported"]["exposure"].sum()
        notes.append(
            f"Some rows hold only a part of their policy's cover. The fixed expense is on {years:,.0f} policy years."
        )
    steps, balanced = reconciliation(
        read, by_status, added, cells, review.measures, loaded["policies"].returned_premium
    )
    folds = cells if values["folds"] else None
    keys = [*review.factors, "year"]
    cells = cells.drop(columns="fold")
    if folds is not None:
        sums = {name: "first" if name == COUNT_FACTOR else "sum" for name in cells if name not in keys}
        cells = cells.groupby(keys, observed=True, as_index=False).agg(sums)
    unbalanced = "The cells do not add up to what was read. This is a fault of the program; see reconciliation.parquet."
    findings = [
        Finding("reconciliation", balanced, "Every row read is accounted for." if balanced else unbalanced, stops=True),
        Finding("rejected_rows", not too_much, too_much or f"{len(rejected):,} rows were set aside.", stops=True),
        *([check_review_year(cells, review, year)] if review.policies.has_years else []),
        *checks,
    ]
    return Aggregate(
        cells,
        folds,
        rejected,
        steps,
        findings,
        notes + adjustments.notes_on(review, set(cells["year"].unique())),
        variation,
        pd.concat(by_year, names=["step"]).reset_index(),
        large,
        exceptions,
    )


def attach_rows(
    database: Database, review: Review, year: int, stored: dict[str, tuple[Path, Loaded]], beside: Sequence[str] = ()
) -> dict[str, Any]:
    """Returns the values of the statements. `beside` are tables of further columns for each line of the policies."""
    for table, (path, own) in stored.items():
        database.run(
            "cells/attach_rows", path=path, table=table, view=own.view, beside=beside if table == "policies" else ()
        )
    return plan(database, review, year, {table: own for table, (_, own) in stored.items()})


def make_entries(database: Database, values: dict[str, Any]) -> None:
    """The view `entries`: the policies, and the claims with their policies' levels."""
    _enter_policies(database, values)
    _join_claims(database, values)


def _enter_policies(database: Database, values: dict[str, Any]) -> None:
    database.run("cells/drawn_policies", **values | {"folds": 0})  # They are drawn once the years are known.
    database.run("cells/dated_policy_entries" if values["dated"] else "cells/policy_entries", **values)


def _join_claims(database: Database, values: dict[str, Any]) -> None:
    if values["claim_values"]:
        values["respelled"] = respelled_keys(database, values)
        database.run("cells/claim_entries", **values)
    database.run("cells/drawn_policies", **values)
    database.run("cells/entries", **values)


def _group(database: Database, review: Review, values: dict[str, Any]) -> None:
    _enter_policies(database, values)
    years = database.row("cells/years", **values)
    if values["dated"] and not values["valuation_date"] and (years["last"] or 0) >= date.today().year:
        raise InputError(
            f"{review.place('policies', 'end')}: Policies run into {years['last']}, which is not over, so exposure "
            "would be counted for days whose claims are not known. Give `valuation_date`, or run an earlier --year."
        )
    values["folds"] = FOLDS if years["first"] == years["last"] or values["claims_span_years"] else 0
    _join_claims(database, values)
    if (
        values["combinations"] > MOST_CELLS < values["rows"]
        and database.row("cells/count_cells", **values)["cells"] > MOST_CELLS
    ):
        raise InputError(
            f"{review.place('factors')}: The factors make more than {MOST_CELLS:,} cells. "
            "Use fewer of them, or coarser `bands` and `groups`."
        )
    database.run("cells/groups", **values)
    database.run("cells/weightless_cells", **values)


def _named(cells: pd.DataFrame, policies: Loaded) -> pd.DataFrame:
    levels = {}
    for i, (name, own) in enumerate(policies.levels.items()):
        codes = cells.pop(f"f{i}").to_numpy()
        used = np.bincount(codes, minlength=len(own)) > 0
        levels[name] = pd.Categorical.from_codes((used.cumsum() - 1)[codes], pd.Index(own, dtype="str")[used])
    return pd.concat([pd.DataFrame(levels), cells.astype({"year": "int64"})], axis=1)


def _rejected(database: Database, values: dict[str, Any], any_set_aside: bool) -> pd.DataFrame:
    rows = database.run("cells/rejected", any_set_aside=any_set_aside, **values).df()
    return rows.astype({"table": "str", "file": "str", "reason": "str"})


def _why_empty(database: Database, review: Review, values: dict[str, Any]) -> str:
    if not values["has_years"]:
        return f"{review.place('policies')}: No policy passes the filters. Check them."
    found = [year for (year,) in database.run("cells/years_found", table="policies", **values).fetchall()]
    return (
        f"No policy counts in the years {values['first_year']} to {values['last_year']}. The data has "
        f"{', '.join(map(str, found)) or 'no years'}. Choose another --year, or check the filters."
    )


def _notes_on_empties(read: list[dict[str, Any]]) -> list[str]:
    return [
        f"{count:,} rows have an empty {key.removeprefix('empty_')}, which counts as zero."
        for totals in read
        for key, count in totals.items()
        if key.startswith("empty_") and count
    ]


def _notes_on_claim_years(database: Database, review: Review, values: dict[str, Any]) -> list[str]:
    if not review.claims or values["timed"]:
        return []
    if not (review.claims.date or review.claims.year):
        spread = "The claims have no `date` or `year`, so each is shared over all the rows of its policy, in any year."
        return [spread] if review.policies.has_years or review.policies.filter else []
    found = [year for (year,) in database.run("cells/years_found", table="claims", **values).fetchall()]
    if len(found) < 2:
        return []
    return [f"The policies have no years, so all claims from {found[0]} to {found[-1]} count against their exposure."]


def _notes_on_unknown_amounts(rejected: pd.DataFrame, review: Review) -> list[str]:
    """They count as zero towards `max_rejected`, though a broken amount is often a large one."""
    table, source = ("claims", review.claims.amounts) if review.claims else ("policies", [review.policies.claim_amount])
    reasons = rejected.loc[rejected["table"] == table, "reason"]
    if any(source) and (unknown := reasons.str.startswith(("the row has ", *(f"'{own}' " for own in source))).sum()):
        return [
            f"The claim amount of {unknown:,} rows that were set aside is unknown. Look at them in rejected.parquet."
        ]
    return []
