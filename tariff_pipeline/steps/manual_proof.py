"""Rerate the latest policies with the manual, to prove that it was read as the insurer charges it."""

import math
from collections.abc import Mapping
from datetime import date

import numpy as np
import pandas as pd

from tariff_pipeline.database import connect
from tariff_pipeline.engine.findings import Finding
from tariff_pipeline.errors import InputError
from tariff_pipeline.formatting import change, percent
from tariff_pipeline.published.portfolio import TOTAL
from tariff_pipeline.published.tariff import Published, load_tariff
from tariff_pipeline.reading.formats.table import header_key
from tariff_pipeline.steps.context import Context
from tariff_pipeline.steps.data.loading import unchanged_sources
from tariff_pipeline.steps.decision.latest_policies import LatestYear
from tariff_pipeline.steps.decision.today import name_of_policies

CHECK = "manual_reproduces_premiums"
TOLERANCE = 0.005  # Of a premium, beside its rounding and that of its exposure.
GOOD_SHARE = 0.95  # Of the policies.
FEWEST_POLICIES = 5  # That show a common level of rates, or that misses gather.
MOST_MISSES = 1000  # That are listed, of each outcome.
NO_RATE = "(no rate)"
OUTCOMES = ("reproduced", "other level", "whole year", "missed", "unrated")


def prove_manual(context: Context) -> None:
    record, folder = context.record, context.graph.previous()
    record.content = context.graph.previous_identity()
    manual = load_tariff(folder) if folder else None
    if not (manual and manual.is_manual):
        record.findings = [
            Finding(CHECK, passed=True, message="The previous tariff comes from a review, so no manual is checked.")
        ]
        return
    covered = {header_key(name) for name, peril in context.review.perils.items() if peril.covered}
    if for_all := [name for name in manual.parts if header_key(name) in covered and not manual.cover(name)]:
        raise InputError(
            f"{context.review.place('publish', 'previous')}: The imported manual charges {for_all[0]!r} to every "
            "policy. Name its file in `manual` instead, so that it takes the review's `covered`."
        )
    record.notes += manual.manifest["manual"]["notes"]
    if {"premium", "exposure"} <= set(context.review.measures):
        _judge_policies(context, manual)
    if context.has("manual/summary"):
        record.findings = [_finding(context, manual)]
    else:
        message = f"{manual.label} could not be checked, because the policies have no premiums to compare it with."
        record.findings = [Finding(CHECK, passed=True, message=message)]
        record.notes.append(message)


def _judge_policies(context: Context, manual: Published) -> None:
    review, year = context.review, context.cells_result.years[-1]
    with connect(context.workspace) as database:
        latest = LatestYear(database, review, context.stored_rows(), "exposure")
        if latest.portfolio.missing_columns(manual):
            with unchanged_sources(context, "policies") as paths:
                latest.rate_source_rows(manual, paths)
        # A year's factor would not do: it is an average, and under `rerate` it comes from the manual itself.
        latest.sum_to_cells(context.graph.year, year, on_level=dict.fromkeys([TOTAL, *review.perils], 1.0))
        portfolio = latest.portfolio
        rates = portfolio.charged(latest.previous_rates(manual), manual.added_to_parts, manual.minimum_rate)[TOTAL]
        cells = {"cell": np.arange(len(rates)), "rate": rates, "share": portfolio.shares(TOTAL)}
        database.connection.register("manual_rates", pd.DataFrame(cells))
        levels, is_dated = _rate_levels(context, year), bool(review.policies.start)
        database.run(
            "impact/manual_proof.judge_policies",
            levels=[1.0] if is_dated else levels,  # A dated premium has been brought on level already.
            tolerance=TOLERANCE,
            slack_of_fee=manual.fixed_expense * max(abs(level - 1) for level in levels),
            whole_fee=0.0 if is_dated else manual.fixed_expense,
            is_dated=is_dated,
            fewest=FEWEST_POLICIES,
        )
        by_cell = database.run("impact/manual_proof.by_cell").df()
        if by_cell.empty:
            return
        summary = by_cell.drop(columns="cell").groupby("outcome").sum().reindex(OUTCOMES, fill_value=0)
        summary["share"] = summary["policies"] / summary["policies"].sum()
        summary["premium_share"] = summary["premium"] / summary["premium"].sum()
        context.preview = summary.reset_index()
        context.write("manual/summary", context.preview)
        context.write("manual/levels", _by_level(by_cell, _levels_of_cells(context, latest, manual)))
        context.write("manual/periods", database.run("impact/manual_proof.by_period", tolerance=TOLERANCE).df())
        misses = database.run("impact/manual_proof.misses", files=latest.files[0], most=MOST_MISSES).df()
        context.write("manual/misses", misses)


def _rate_levels(context: Context, year: int) -> list[float]:
    """The factors that bring a premium to today's rates, for each level at which that year's may have been written."""
    changes, typed = context.review.rate_changes(context.graph.year), context.review.adjustments.on_level
    days = [day for day in (date(year - 1, 1, 1), *changes) if year - 1 <= day.year <= year]
    levels = {math.prod(1 + size for later, size in changes.items() if later > day) for day in days}
    return sorted(levels | {context.cells_result.on_level.get(year, 1.0)} if isinstance(typed, dict) else levels)


def _levels_of_cells(context: Context, latest: LatestYear, manual: Published) -> dict[str, np.ndarray]:
    """Each cell's level of the manual's factors, and of the review's other ones."""
    levels = {name: latest.portfolio.cells[name].to_numpy(object) for name in context.review.factors}
    for peril, part in manual.parts.items():
        for name, codes in latest.previous_levels(manual, peril).items():
            levels[name] = np.array([*part.tariff.factor(name).levels, NO_RATE], dtype=object)[codes]
    return levels


def _by_level(by_cell: pd.DataFrame, levels: Mapping[str, np.ndarray]) -> pd.DataFrame:
    """Count each level's misses. Those that have most beyond the other levels' share come first."""
    is_rated = by_cell["outcome"] != "unrated"
    counts = pd.DataFrame(
        {
            "policies": by_cell["policies"],
            "missed": by_cell["policies"] * by_cell["outcome"].isin(["missed", "unrated"]),
            "premium": by_cell["premium"] * is_rated,
            "manual": by_cell["manual"].fillna(0),
        }
    )
    sums = {name: counts.groupby(of_cells[by_cell["cell"]]).sum() for name, of_cells in levels.items()}
    table = pd.concat(sums, names=["factor", "level"]).reset_index()
    elsewhere = (counts["missed"].sum() - table["missed"]) / (counts["policies"].sum() - table["policies"])
    table["missed_share"] = table["missed"] / table["policies"]
    table["difference"] = table.pop("premium") / table.pop("manual") - 1
    excess = (table["missed"] - elsewhere * table["policies"]).fillna(0)
    has_enough = (table["missed"] >= FEWEST_POLICIES) & (excess > 4 * np.sqrt(table["missed"] - excess))
    table["stands_out"] = (has_enough & (table["missed_share"] > 2 * elsewhere)) | (
        (table["level"] == NO_RATE) & (table["missed"] > 0)
    )
    return table.iloc[np.lexsort((-excess, ~table["stands_out"]))].reset_index(drop=True)


def _finding(context: Context, manual: Published) -> Finding:
    summary = context.read("manual/summary").set_index("outcome")
    share, periods = summary["share"], context.read("manual/periods")
    gathered = context.read("manual/levels").query("stands_out")
    sentences = [
        f"Rerating {name_of_policies(context)} with {manual.label} reproduces {percent(share['reproduced'])} of their "
        f"{summary['policies'].sum():,} premiums."
    ]
    if share["other level"]:
        shift = summary["premium"]["other level"] / summary["manual"]["other level"] - 1
        sentences.append(
            f"Another {percent(share['other level'])} follow its relativities, but at a rate level that differs by "
            f"{change(shift)}."
        )
    if share["whole year"]:
        sentences.append(f"{percent(share['whole year'])} show a whole year's premium for only part of a year.")
    if share["missed"]:
        levels = gathered[gathered["level"] != NO_RATE].head(2).to_dict("records")
        places = " and ".join(f"{row['factor']} = {row['level']} ({change(row['difference'])})" for row in levels)
        sentences.append(f"{percent(share['missed'])} differ{f', most often at {places}' if places else ''}.")
    if share["unrated"]:
        factors = " or ".join(gathered["factor"][gathered["level"] == NO_RATE]) or "cover"
        sentences.append(f"The manual has no rate for the {factors} of {summary['policies']['unrated']:,} policies.")

    # Policies from before a change of rate say nothing against a manual that the newest ones follow.
    newest = periods[periods["policies"] >= FEWEST_POLICIES].tail(1)
    is_current = len(periods) > 1 and bool((newest["reproduced_share"] >= 0.5).any())
    passed = bool(share["reproduced"] + is_current * share["other level"] >= GOOD_SHARE)
    if not passed:
        sentences.append("Check that the manual is complete and up to date, because changes are measured from it.")
    context.record.figures = {"reproduced_share": share["reproduced"], "policies": summary["policies"].sum()}
    misses = context.read("manual/misses").groupby("outcome").head(3).to_dict("records")
    examples = [f"{row['file']}, line {row['line']}: {row['outcome']}" for row in misses]
    at_stake = summary["distance"].sum() / summary["premium"].sum()
    return Finding(CHECK, passed, " ".join(sentences), examples, share=min(at_stake, 1.0))
