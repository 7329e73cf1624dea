"""The indication that a committee votes on: loss ratios by year against the permissible one, and the trends."""

import math

import numpy as np
import pandas as pd

from tariff_models.estimation.results import Z_95
from tariff_pipeline.review.analysis import Loadings
from tariff_pipeline.steps.context import Context
from tariff_pipeline.steps.selection.trends import write_total_trends, write_trends

# The adjustments in their order, and what the claims are called after each.
STAGES = {
    "reported": "reported",
    "large claims capped": "capped",
    "development": "developed",
    "trend": "trended",
    "excess spread": "with_excess",
}


def write_rate_level(context: Context) -> None:
    write_trends(context)
    if {"premium", "claim_amount"} <= set(context.review.measures):
        years = _with_premium(_claims(context), context.read("by_year"))
        _indicate(context, years, context.review.selection.loadings, relative_variance(context))


def write_total_rate_level(context: Context) -> None:
    """Each peril's claims are loaded by its own expenses and profit."""
    parts, loadings = context.parts.values(), context.review.selection.loadings
    write_total_trends(context)
    if not ("premium" in context.review.measures and all("claim_amount" in part.review.measures for part in parts)):
        _list_perils(context, None)
        return
    claims = [_claims(part) for part in parts]
    years = _with_premium(pd.concat(claims).groupby("year").sum(), context.read("by_year"))
    # A peril may have its own factors for its part of the premium.
    for part in (part for part in parts if "premium" in part.review.measures):
        own_years = part.read("by_year").groupby("year")["premium"]
        by_book = own_years.first().mul(pd.Series(context.review.adjustments.on_level, dtype=float), fill_value=1)
        years["premium_on_level"] += years["year"].map(own_years.last() - by_book).fillna(0.0)
    amounts = np.array([own.iloc[:, -1].sum() for own in claims])
    loaded = amounts / [_permissible(part.review.selection.loadings) for part in parts]
    variance = float(loaded**2 @ [*map(relative_variance, parts)] / loaded.sum() ** 2)
    is_loaded = loadings.any or all(part.review.selection.loadings.any for part in parts)
    summary = _indicate(context, years, loadings, variance, amounts.sum() / loaded.sum() if is_loaded else None)
    _list_perils(context, summary)
    own = [part.read("by_year").query("step == 'reported'").filter(["premium"]).to_numpy().sum() for part in parts]
    if all(own) and abs(share := sum(own) / years["premium"].sum() - 1) > 0.01:
        context.record.notes.append(
            f"The perils' premiums are {1 + share:.0%} of `policies.premium`. The total is set against all of that."
        )


def _claims(context: Context) -> pd.DataFrame:
    """A column for each stage. One that does not apply repeats the one before."""
    amounts = context.read("by_year").pivot(index="year", columns="step", values="claim_amount")
    return amounts.reindex(columns=[*STAGES]).ffill(axis=1).rename(columns=STAGES).add_prefix("claims_")


def _with_premium(claims: pd.DataFrame, by_year: pd.DataFrame) -> pd.DataFrame:
    first, last = by_year.groupby("year").first(), by_year.groupby("year").last()
    book = first.reindex(columns=["exposure", "premium"]).assign(premium_on_level=last["premium"])
    years = book.join(claims).fillna(dict.fromkeys(claims, 0.0)).rename_axis(columns=None)
    return years.reset_index()


def relative_variance(context: Context) -> float:
    """Of the total claims, over their square. More varied counts add their share."""
    if (variance := context.summed.relative_variance) is None:
        return math.nan
    counts = context.read("by_year").query("step == 'reported'")["claim_count"].sum()
    return float(variance + ((context.inputs["adequacy"].figures.get("dispersion") or 1) - 1) / counts)


def _permissible(loadings: Loadings) -> float:
    return 1 - loadings.expenses - loadings.profit


def _indicate(
    context: Context, years: pd.DataFrame, loadings: Loadings, variance: float, permissible: float | None = None
) -> dict[str, float]:
    """Without loadings there is no permissible loss ratio, and so no indicated change."""
    for stage in STAGES.values():
        years[f"loss_ratio_{stage}"] = years[f"claims_{stage}"] / years["premium"].where(years["premium"] > 0)
    years["loss_ratio"] = years["claims_with_excess"] / years["premium_on_level"].where(years["premium_on_level"] > 0)
    context.write("rate_level/years", years)

    premium, claims = years["premium_on_level"].sum() or math.nan, years["claims_with_excess"].sum()
    permissible = permissible or (_permissible(loadings) if loadings.any else math.nan)
    fixed = loadings.fixed_expense * years["exposure"].sum() / premium if loadings.fixed_expense else 0.0
    # A total of claims is skewed, so its interval is symmetric in the log.
    ratios = claims / premium * np.exp(np.array([0, -1, 1]) * Z_95 * math.sqrt(variance))
    ratios[0] = claims / premium
    changes = ratios / permissible + fixed / _permissible(loadings) - 1
    summary = {"premium": premium, "claims": claims}
    summary |= dict(zip(("loss_ratio", "loss_ratio_lower", "loss_ratio_upper"), ratios, strict=True))
    summary |= {"fixed_expense_ratio": fixed, "permissible_loss_ratio": permissible}
    summary |= dict(zip(("indicated_change", "indicated_change_lower", "indicated_change_upper"), changes, strict=True))
    context.record.figures |= summary
    context.write("rate_level/summary", pd.DataFrame([summary]))
    return summary


def _list_perils(context: Context, summary: dict[str, float] | None) -> None:
    rows = [
        part.read("rate_level/summary").assign(peril=name)
        for name, part in context.parts.items()
        if part.has("rate_level/summary")
    ]
    if rows := rows + ([pd.DataFrame([summary])] if summary else []):
        table = pd.concat(rows, ignore_index=True)
        table = table.reindex(columns=list(dict.fromkeys(["peril", *table]))).astype({"peril": "str"})
        context.write("rate_level/perils", table)
