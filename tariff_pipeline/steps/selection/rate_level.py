"""The indication that a committee votes on: loss ratios by year against the permissible one."""

import math

import numpy as np
import pandas as pd

from tariff_models.adequacy import variance_multiple
from tariff_models.estimation.results import Z_95
from tariff_pipeline.formatting import is_blank
from tariff_pipeline.review.analysis import Loadings
from tariff_pipeline.steps.context import Context
from tariff_pipeline.steps.projection.trend_tables import write_total_trends, write_unapplied_trends
from tariff_pipeline.steps.results import AdequacyResult, Indication

# The adjustments in their order, and what the claims are called after each.
STAGES = {
    "reported": "reported",
    "large claims capped": "capped",
    "development": "developed",
    "trend": "trended",
    "excess spread": "with_excess",
}
USUAL_PREMIUM_GAP = 0.01  # Between the sum of the perils' premiums and the policies' own.


def write_rate_level(context: Context) -> Indication | None:
    """Write the trends and, where there are premiums and claim amounts, the indication."""
    if "trend" not in context.inputs:
        write_unapplied_trends(context)
    if not {"premium", "claim_amount"} <= set(context.review.measures):
        return None
    loadings = context.review.selection.loadings
    years = _with_premium(_claims_by_stage(context), context.read("by_year"))
    permissible = _permissible_loss_ratio(loadings) if loadings.any else math.nan
    return _write_indication(context, years, relative_variance(context), permissible)


def write_total_rate_level(context: Context) -> Indication | None:
    """Write the same for the sum of the perils. Each peril's claims are loaded by its own expenses and profit."""
    write_total_trends(context)
    have_amounts = all("claim_amount" in peril.review.measures for peril in context.by_peril.values())
    indication = _write_total_indication(context) if have_amounts and "premium" in context.review.measures else None
    _write_indications_by_peril(context, indication)
    return indication


def relative_variance(context: Context) -> float:
    """The variance of the projected claims over their square: from chance, and from development and trend."""
    poisson_variance = context.cells_result.relative_variance
    if poisson_variance is None:
        return math.nan
    claims = context.read("by_year").query("step == 'reported'")["claim_count"].sum()
    dispersion = AdequacyResult.of(context.inputs["adequacy"]).dispersion or 1
    return float(poisson_variance + (dispersion - 1) / claims + context.cells_result.projection.variance)


def variance_of_a_claim(context: Context) -> float:
    """The relative variance that chance gives a rate, times its number of claims. NaN where the sizes are not known."""
    adequacy = AdequacyResult.of(context.inputs["adequacy"])
    sizes = math.nan if adequacy.size_variation is None else adequacy.size_variation
    return variance_multiple(context.proposal.target, adequacy.dispersion or 1, sizes)


def _write_total_indication(context: Context) -> Indication:
    perils = list(context.by_peril.values())
    claims = [_claims_by_stage(peril) for peril in perils]
    years = _with_premium(pd.concat(claims).groupby("year").sum(), context.read("by_year"))
    # A peril may have its own on-level factors, which replace the book's for its part of the premium.
    book_factors = pd.Series(context.cells_result.on_level, dtype=float)
    for peril in perils:
        if (
            "premium" in peril.review.measures
            and peril.review.adjustments.on_level != context.review.adjustments.on_level
        ):
            premium = peril.read("by_year").groupby("year")["premium"]
            correction = premium.last() - premium.first().mul(book_factors, fill_value=1)
            years["premium_on_level"] += years["year"].map(correction).fillna(0.0)

    amounts = np.array([of_peril["claims_with_excess"].sum() for of_peril in claims])
    loaded = amounts / [_permissible_loss_ratio(peril.review.selection.loadings) for peril in perils]
    variance = float(loaded**2 @ [relative_variance(peril) for peril in perils] / loaded.sum() ** 2)
    is_loaded = context.review.selection.loadings.any or all(peril.review.selection.loadings.any for peril in perils)
    indication = _write_indication(context, years, variance, amounts.sum() / loaded.sum() if is_loaded else math.nan)

    premiums = [_reported_premium(peril) for peril in perils]
    share = sum(premiums) / years["premium"].sum()
    if any(premiums) and abs(share - 1) > USUAL_PREMIUM_GAP:
        context.record.notes.append(
            f"The perils' premiums are {share:.0%} of `policies.premium`. The total is set against all of that."
        )
    return indication


def _reported_premium(context: Context) -> float:
    reported = context.read("by_year").query("step == 'reported'")
    return reported["premium"].sum() if "premium" in reported else 0.0


def _claims_by_stage(context: Context) -> pd.DataFrame:
    """A row for each year and a column for each stage. A stage that does not apply repeats the one before."""
    amounts = context.read("by_year").pivot(index="year", columns="step", values="claim_amount")
    return amounts.reindex(columns=[*STAGES]).ffill(axis=1).rename(columns=STAGES).add_prefix("claims_")


def _with_premium(claims: pd.DataFrame, by_year: pd.DataFrame) -> pd.DataFrame:
    reported, adjusted = by_year.groupby("year").first(), by_year.groupby("year").last()
    book = reported.reindex(columns=["exposure", "premium"]).assign(premium_on_level=adjusted["premium"])
    years = book.join(claims).fillna(dict.fromkeys(claims, 0.0)).rename_axis(columns=None)
    return years.reset_index()


def _permissible_loss_ratio(loadings: Loadings) -> float:
    return 1 - loadings.expenses - loadings.profit


def _write_indication(context: Context, years: pd.DataFrame, variance: float, permissible: float) -> Indication:
    """`variance` is relative. Without loadings `permissible` is NaN, and so is the indicated change."""
    for stage in STAGES.values():
        years[f"loss_ratio_{stage}"] = years[f"claims_{stage}"] / years["premium"].where(years["premium"] > 0)
    years["loss_ratio"] = years["claims_with_excess"] / years["premium_on_level"].where(years["premium_on_level"] > 0)
    context.write("rate_level/years", years)

    loadings = context.review.selection.loadings
    premium = years["premium_on_level"].sum() or math.nan
    claims = years["claims_with_excess"].sum()
    fixed_ratio = loadings.fixed_expense * years["exposure"].sum() / premium if loadings.fixed_expense else 0.0
    loss_ratio = claims / premium
    # A total of claims is skewed, so its interval is symmetric in the log.
    lower, upper = loss_ratio * np.exp(np.array([-1, 1]) * Z_95 * math.sqrt(variance))

    def change_for(ratio: float) -> float:
        return ratio / permissible + fixed_ratio / _permissible_loss_ratio(loadings) - 1

    indication = Indication(
        premium=premium,
        claims=claims,
        loss_ratio=loss_ratio,
        loss_ratio_lower=lower,
        loss_ratio_upper=upper,
        fixed_expense_ratio=fixed_ratio,
        permissible_loss_ratio=permissible,
        indicated_change=change_for(loss_ratio),
        indicated_change_lower=change_for(lower),
        indicated_change_upper=change_for(upper),
    )
    context.record.figures |= indication.model_dump()
    context.write("rate_level/summary", pd.DataFrame([indication.model_dump()]))
    _write_walk(context, years, indication)
    return indication


def _write_walk(context: Context, years: pd.DataFrame, indication: Indication) -> None:
    """Write the way from the reported loss ratio to the one that is set against the permissible."""
    totals = years.sum()
    premium = totals["premium"] or math.nan
    loss_ratios = {step: totals[f"claims_{stage}"] / premium for step, stage in STAGES.items()}
    loss_ratios["on-level"] = indication.loss_ratio
    if not is_blank(indication.indicated_change):
        assert indication.indicated_change is not None and indication.permissible_loss_ratio
        loss_ratios["fixed expense"] = (1 + indication.indicated_change) * indication.permissible_loss_ratio
    walk = pd.DataFrame({"step": list(loss_ratios), "loss_ratio": list(loss_ratios.values())})
    walk["change"] = walk["loss_ratio"].diff()
    context.write("rate_level/walk", walk[~(walk["change"].abs() < 1e-12)])


def _write_indications_by_peril(context: Context, total: Indication | None) -> None:
    """A row for each peril that has an indication, and one without a name for the total.

    A peril's own indication has no fixed expense. Here each bears the same share of its premium as the total does.
    """
    rows = [
        peril.read("rate_level/summary").assign(peril=name)
        for name, peril in context.by_peril.items()
        if peril.has("rate_level/summary")
    ]
    if total and total.fixed_expense_ratio:
        loaded_ratio = total.fixed_expense_ratio / _permissible_loss_ratio(context.review.selection.loadings)
        for row in rows:
            row["fixed_expense_ratio"] = total.fixed_expense_ratio
            # Where the fixed expense is the only loading, a peril has no permissible loss ratio of its own.
            row["permissible_loss_ratio"] = row["permissible_loss_ratio"].astype(float).fillna(1.0)
            for bound in ("", "_lower", "_upper"):
                needed = row[f"loss_ratio{bound}"] / row["permissible_loss_ratio"] + loaded_ratio
                row[f"indicated_change{bound}"] = needed - 1
    if total:
        rows.append(pd.DataFrame([total.model_dump()]))
    if rows:
        table = pd.concat(rows, ignore_index=True).reindex(columns=["peril", *Indication.model_fields])
        context.write("rate_level/perils", table.astype({"peril": "str"}))
