"""Say whose costs the rates are: those of the period ahead, or past ones, and how immature these look."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from tariff_models.errors import listed
from tariff_models.estimation.results import Z_95
from tariff_models.targets import MEASURES
from tariff_pipeline.formatting import percent
from tariff_pipeline.steps.context import Context

VISIBLE_SHORTFALL = 0.05  # Of the latest year's claims.
STANDARD_ERRORS_OF_CHANCE = 2.5
MOST_GREEN_YEARS = 2
FEWEST_YEARS_FOR_A_LINE = 3


class Immaturity(NamedTuple):
    text: str
    share: float  # What development would add to all the claims.

    @property
    def advice(self) -> str:
        return f"{self.text} Give `adjustments.development`."


def cost_level_in_words(context: Context) -> str:
    """The sentences that go before the indicated change."""
    projections = {name: peril.cells_result.projection for name, peril in context.by_peril.items()}
    untrended = [name for name, projection in projections.items() if not projection.cost_date]
    undeveloped = [name for name, projection in projections.items() if not projection.is_developed]

    def claims_of(perils: list[str]) -> str:
        return "the claims" if len(perils) == len(projections) else f"the claims of {listed(perils)}"

    if untrended:
        lacks = "neither developed nor trended" if undeveloped == untrended else "not trended"
        sentences = [f"This is at past costs: {claims_of(untrended)} are {lacks}."]
    else:
        dates = sorted({str(projection.cost_date) for projection in projections.values()})
        effective = context.review.effective
        period = f"for policies from {effective.start_in(context.graph.year)}, " if effective else ""
        sentences = [f"This is {period}at the costs of {' and '.join(dates)}."]
    if undeveloped and undeveloped != untrended:
        sentences.append(f"No development is applied to {claims_of(undeveloped)}.")
    immature = {name: found for name, peril in context.by_peril.items() if (found := immaturity_of(peril))}
    if immature:
        name = max(immature, key=lambda name: immature[name].share)
        sentences.append(f"In {name}: {immature[name].text}" if name else immature[name].text)
    return " ".join(sentences)


def immaturity_of(context: Context) -> Immaturity | None:
    """How far undeveloped claims fall short: by their triangle if they have one, and else by the earlier years."""
    claims, _ = MEASURES[context.proposal.target]
    development = context.review.adjustments.development
    if getattr(development, claims):
        return None
    years = context.cells_result.years
    reported = context.read("by_year").query("step == 'reported'").set_index("year")[claims]
    if context.has("development/factors"):
        factors = context.read("development/factors").query("measure == @claims").set_index("year")["estimated"]
        evidence = "By their triangle, the claims of {year} are about {shortfall} short of their final {what}"
    else:
        factors = _factors_to_the_line(context)
        evidence = "The claims of {year} look immature: they are about {shortfall} below the line of the earlier years"
    factors = factors.reindex(years).fillna(1.0)
    if factors.iloc[-1] < 1 / (1 - VISIBLE_SHORTFALL) or not reported.sum() > 0:
        return None
    share = float(reported[years] @ factors / reported.sum() - 1)
    what = "number" if claims == "claim_count" else "cost"
    text = evidence.format(year=years[-1], shortfall=percent(1 - 1 / factors.iloc[-1], 0), what=what)
    return Immaturity(f"{text}, which would add {percent(share, 0 if share > 0.05 else 1)} to the rates.", share)


def _factors_to_the_line(context: Context) -> "pd.Series[float]":
    """What would lift the last years to the line of the earlier ones; nothing where chance explains the gap."""
    target = context.proposal.target
    table = context.read("rate_level/trend_years") if context.has("rate_level/trend_years") else pd.DataFrame()
    if len(table) and target in ("frequency", "severity"):
        table = table[table["measure"] == target]
    if table.empty or table["year"].nunique() <= 2:
        return pd.Series(dtype=float)
    table = table.assign(log=np.log(table["index"]), variance=(np.log(table["upper"] / table["index"]) / Z_95) ** 2)
    by_year = table.groupby("year")[["log", "variance"]].sum()
    green = int(np.clip(len(by_year) - FEWEST_YEARS_FOR_A_LINE, 1, MOST_GREEN_YEARS))
    mature, young = by_year.iloc[:-green], by_year.iloc[-green:]

    # The line's value in each young year is a weighted sum of the mature years.
    weight = 1 / (mature["variance"].to_numpy() + 1e-12)
    design = np.column_stack([np.ones(len(by_year)), by_year.index - by_year.index[-1]])
    known, ahead = design[:-green], design[-green:]
    coefficients = np.linalg.solve(known.T * weight @ known, known.T * weight)
    residuals = mature["log"].to_numpy() - known @ coefficients @ mature["log"].to_numpy()
    scatter = max(weight @ residuals**2 / max(len(mature) - 2, 1), 1)
    gaps = ahead @ coefficients @ mature["log"].to_numpy() - young["log"].to_numpy()
    variance = scatter * ((ahead[-1] @ coefficients) ** 2 @ mature["variance"] + young["variance"].iloc[-1])
    if gaps[-1] < STANDARD_ERRORS_OF_CHANCE * np.sqrt(variance):
        return pd.Series(dtype=float)
    return pd.Series(np.exp(gaps.clip(0)), young.index)
