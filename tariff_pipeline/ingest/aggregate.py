"""Sum the loaded rows to cells, and account for every one of them."""

import math
from dataclasses import dataclass
from datetime import date

import numpy as np
import pandas as pd

from tariff_pipeline.database import Database
from tariff_pipeline.engine.findings import Finding
from tariff_pipeline.errors import InputError
from tariff_pipeline.ingest.accounts import check_accounts
from tariff_pipeline.ingest.across_perils import find_exceptions
from tariff_pipeline.ingest.check_names import data_checks
from tariff_pipeline.ingest.checks import check_data, check_review_year
from tariff_pipeline.ingest.entries import Entries, StoredTables
from tariff_pipeline.ingest.loaded import Loaded
from tariff_pipeline.ingest.plan import plan_projection
from tariff_pipeline.ingest.reconciliation import Totals, reconcile, too_much_set_aside
from tariff_pipeline.ingest.sizes import LargeLosses, claim_sizes, large_losses
from tariff_pipeline.ingest.status import Status
from tariff_pipeline.ingest.suspicions import check_settings
from tariff_pipeline.ingest.triangles import ClaimHistory, sum_claim_history
from tariff_pipeline.review import Review

FOLDS = 5
MOST_CELLS = 10_000_000
MOST_LOST_IN_EARLIER_YEAR = 0.02  # Of its claims.
UNBALANCED = "The cells do not add up to what was read. This is a fault of the program; see reconciliation.parquet."


@dataclass(frozen=True)
class Sums:
    """The cells of a review year as they were reported, with the account of how the rows became them."""

    cells: pd.DataFrame  # By levels, year and fold, with the further sums that the adjustments need.
    has_folds: bool
    rejected: pd.DataFrame
    reconciliation: pd.DataFrame
    findings: list[Finding]  # The first says whether the reconciliation adds up.
    notes: list[str]
    size_variation: float | None  # A claim's squared coefficient of variation.
    large_losses: LargeLosses | None
    exceptions: pd.DataFrame | None  # The claims that go astray between perils.
    surplus_exposure: dict[int, float]  # By how much each year's rows overstate its policy years.
    earlier_cells: pd.DataFrame | None  # Of the years before the experience, for development and trend.
    claim_history: ClaimHistory | None


def sum_rows(database: Database, review: Review, year: int, stored: StoredTables) -> Sums:
    """Earn, join and sum the stored rows, check them, and reconcile the cells with what was read.

    For `on_level: rerate`, the database must have the table `previous_rates`.
    """
    loaded = {table: description for table, (_, description) in stored.items()}
    beside = ["previous_rates"] if review.adjustments.on_level == "rerate" else []
    entries = Entries.attach(database, review, year, stored, beside)
    if review.is_projected:
        plan_projection(entries.plan, review)
    notes_on_keys = _sum_entries(entries, review, loaded["policies"])
    by_status = entries.rows("cells/sums.by_status")
    cells = _name_levels(entries.run("cells/sums.cells", of_history=False).df(), loaded["policies"])
    read = [entries.row("cells/stored.totals", table=table) for table in loaded]
    rejected = _rejected_rows(entries, by_status)
    too_much = too_much_set_aside(by_status, rejected, review.max_rejected, loaded[review.tables[-1]].other_times)
    if cells.empty:
        raise InputError(too_much or _why_empty(entries, review))

    steps, balanced = reconcile(read, by_status, cells, review.measures, loaded["policies"].returned_premium)
    findings = [
        Finding("reconciliation", balanced, "Every row read is accounted for." if balanced else UNBALANCED, stops=True),
        Finding("rejected_rows", not too_much, too_much or f"{len(rejected):,} rows were set aside.", stops=True),
    ]
    if review.policies.has_years:
        findings.append(check_review_year(cells, year))
    surplus_exposure = _surplus_exposure(entries)
    if review.accounts:
        findings.append(check_accounts(entries, review.accounts, surplus_exposure))
    any_lack_weight = any(totals["rows_lacking_weight"] for totals in by_status)
    findings += check_data(entries, review, cells, any_lack_weight=any_lack_weight)
    size_variation = None
    if "large_claims" in data_checks(review):
        size_variation, tail_check = claim_sizes(entries, review)
        findings.append(tail_check)
    findings += check_settings(entries, review, cells, loaded)

    notes = _notes_on_empty_values(read, review.measures) + _notes_on_claim_years(entries, review)
    if not review.peril:  # The whole book says it once for all its perils.
        notes += notes_on_keys
    notes += _notes_on_unknown_amounts(rejected, review)

    earlier_cells, claim_history = None, None
    if review.is_projected:
        earlier_cells = _earlier_cells(entries, loaded["policies"], notes)
    if review.claims and review.has_triangle and not review.perils:
        valuation = review.valuation_date(year)
        claim_history = sum_claim_history(entries, review.claims, valuation, is_peril=bool(review.peril))
    return Sums(
        cells=cells,
        has_folds=bool(entries.plan.folds),
        rejected=rejected,
        reconciliation=steps,
        findings=findings,
        notes=notes,
        size_variation=size_variation,
        large_losses=large_losses(entries, review) if "claim_amount" in review.measures and not review.perils else None,
        exceptions=find_exceptions(entries, review),
        surplus_exposure=surplus_exposure,
        earlier_cells=earlier_cells,
        claim_history=claim_history,
    )


def _sum_entries(entries: Entries, review: Review, policies: Loaded) -> list[str]:
    """Make the entries, and sum them into the table `groups`. Returns notes on the claims' keys."""
    plan = entries.plan
    entries.enter_policies()
    years = entries.row("cells/policies.year_range")
    if plan.dated and not plan.valuation_date and (years["last"] or 0) >= date.today().year:
        raise InputError(
            f"{review.place('policies', 'end')}: Policies run into {years['last']}, which is not over, so exposure "
            "would be counted for days whose claims are not known. Give `valuation_date`, or run an earlier --year."
        )
    if years["first"] == years["last"] or _claims_span_years(review):
        plan.folds = FOLDS
    notes = entries.join_claims()

    level_combinations = math.prod(len(levels) for levels in policies.levels.values())
    may_be_too_many = min(level_combinations, policies.rows) > MOST_CELLS
    if may_be_too_many and entries.row("cells/policies.count_cells")["cells"] > MOST_CELLS:
        raise InputError(
            f"{review.place('factors')}: The factors make more than {MOST_CELLS:,} cells. "
            "Use fewer of them, or coarser `bands` and `groups`."
        )
    entries.run("cells/sums.group_entries")
    entries.run("cells/sums.set_aside_weightless_cells")
    return notes


def _earlier_cells(entries: Entries, policies: Loaded, notes: list[str]) -> pd.DataFrame:
    """The cells before the experience, back to a year with lost claims, which `max_rejected` does not guard."""
    cells = entries.run("cells/sums.cells", of_history=True).df()
    if entries.plan.joins_by_time and len(cells):
        spoilt = entries.row("cells/sums.last_spoilt_year", share=MOST_LOST_IN_EARLIER_YEAR)["year"] or 0
        if spoilt >= cells["year"].min():
            cells = cells[cells["year"] > spoilt].reset_index(drop=True)
            notes.append(
                f"Over {MOST_LOST_IN_EARLIER_YEAR:.0%} of the claims of {spoilt} cannot be read or have no policy, "
                "so development and trend use only later years."
            )
    return _name_levels(cells, policies)


def _claims_span_years(review: Review) -> bool:
    """Whether a claim is shared over its policy's years, so that holding out a year would hold out only part of it."""
    if review.claims:
        return not (review.claims.date or review.claims.year)
    return bool(review.policies.start)


def _name_levels(cells: pd.DataFrame, policies: Loaded) -> pd.DataFrame:
    """Replace each factor's column of codes with one of categories, of only the levels that occur."""
    factors = {}
    for i, (name, levels) in enumerate(policies.levels.items()):
        codes = cells.pop(f"f{i}").to_numpy()
        occurs = np.bincount(codes, minlength=len(levels)) > 0
        new_code = occurs.cumsum() - 1
        factors[name] = pd.Categorical.from_codes(new_code[codes], pd.Index(levels, dtype="str")[occurs])
    return pd.concat([pd.DataFrame(factors), cells.astype({"year": "int64"})], axis=1)


def _rejected_rows(entries: Entries, by_status: list[Totals]) -> pd.DataFrame:
    if entries.plan.transactions:
        weightless_reason = f"the transactions of its cell leave no {entries.plan.weight}"
    else:
        weightless_reason = f"it has claims, but its whole cell has no {entries.plan.weight}"
    any_set_aside = any(totals["status"] == Status.SET_ASIDE for totals in by_status)
    rows = entries.run("cells/sums.rejected", any_set_aside=any_set_aside, weightless_reason=weightless_reason).df()
    return rows.astype({"table": "str", "file": "str", "reason": "str"})


def _surplus_exposure(entries: Entries) -> dict[int, float]:
    """Return by how much each year's rows overstate its policy years, where a policy may have a row for each cover."""
    if not entries.plan.splits_policies:
        return {}
    entries.run("cells/perils.cover_shares")
    return {year: surplus for year, surplus in entries.run("cells/perils.surplus_exposure").fetchall() if surplus}


def _why_empty(entries: Entries, review: Review) -> str:
    plan = entries.plan
    if not plan.has_years:
        return f"{review.place('policies')}: No policy passes the filters. Check them."
    years = ", ".join(map(str, entries.years_in("policies")))
    return (
        f"No policy counts in the years {plan.first_year} to {plan.last_year}. The data has "
        f"{years or 'no years'}. Choose another --year, or check the filters."
    )


def _notes_on_empty_values(read: list[Totals], measures: list[str]) -> list[str]:
    return [
        f"{count:,} rows have an empty {measure}, which counts as zero."
        for totals in read
        for measure in measures
        if (count := totals.get(f"empty_{measure}"))
    ]


def _notes_on_claim_years(entries: Entries, review: Review) -> list[str]:
    """Say so where only one of the policies and the claims has years."""
    if not review.claims or entries.plan.joins_by_time:
        return []
    if not (review.claims.date or review.claims.year):
        note = "The claims have no `date` or `year`, so each is shared over all the rows of its policy, in any year."
        return [note] if review.policies.has_years or review.policies.filter else []
    years = entries.years_in("claims")
    if len(years) < 2:
        return []
    return [f"The policies have no years, so all claims from {years[0]} to {years[-1]} count against their exposure."]


def _notes_on_unknown_amounts(rejected: pd.DataFrame, review: Review) -> list[str]:
    """Point to unreadable amounts. They count as zero towards `max_rejected`, though they are often large."""
    table = "claims" if review.claims else "policies"
    amount_columns = review.claims.amounts if review.claims else [review.policies.claim_amount]
    if not any(amount_columns):
        return []
    reasons = rejected.loc[rejected["table"] == table, "reason"]
    unknown = reasons.str.startswith(("the row has ", *(f"'{column}' " for column in amount_columns))).sum()
    if not unknown:
        return []
    return [f"The claim amount of {unknown:,} rows that were set aside is unknown. Look at them in rejected.parquet."]
