"""Say whose costs the rates are: those of the period ahead, or past ones, and how immature these look."""

from typing import NamedTuple

import pandas as pd

from tariff_models.errors import listed
from tariff_models.targets import MEASURES
from tariff_pipeline.formatting import percent
from tariff_pipeline.steps.context import Context
from tariff_pipeline.steps.projection.green_years import VISIBLE_SHORTFALL, factors_to_the_line


class Immaturity(NamedTuple):
    text: str
    share: float  # What development would add to all the claims.

    @property
    def advice(self) -> str:
        return f"{self.text} To develop the claims, set `adjustments.development`."


def cost_level_in_words(context: Context) -> str:
    """The sentences that go with the indicated change."""
    projections = {name: peril.cells_result.projection for name, peril in context.by_peril.items()}
    untrended = [name for name, projection in projections.items() if not projection.cost_date]
    undeveloped = [name for name, projection in projections.items() if not projection.is_developed]

    def claims_of(perils: list[str]) -> str:
        return "the claims" if len(perils) == len(projections) else f"the claims of {listed(perils)}"

    if untrended:
        lacks = "neither developed nor trended" if undeveloped == untrended else "not trended"
        sentences = [f"The figures are at past cost levels, because {claims_of(untrended)} are {lacks}."]
    else:
        dates = sorted({str(projection.cost_date) for projection in projections.values()})
        effective = context.review.effective
        sentences = [f"The new rates take effect on {effective.start_in(context.graph.year)}."] if effective else []
        sentences.append(f"Claims are trended to {' and '.join(dates)}, the average date of loss under the new rates.")
    if undeveloped and undeveloped != untrended:
        sentences.append(f"No development to ultimate is applied to {claims_of(undeveloped)}.")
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
        evidence = (
            "The triangle shows that the claims of {year} are still about {shortfall} below their ultimate {what}"
        )
    else:
        factors = factors_to_the_line(_trend_years(context))
        evidence = "The claims of {year} look immature: they are about {shortfall} below the trend of the earlier years"
    factors = factors.reindex(years).fillna(1.0)
    if factors.iloc[-1] < 1 / (1 - VISIBLE_SHORTFALL) or not reported.sum() > 0:
        return None
    share = float(reported[years] @ factors / reported.sum() - 1)
    what = "number" if claims == "claim_count" else "cost"
    text = evidence.format(year=years[-1], shortfall=percent(1 - 1 / factors.iloc[-1], 0), what=what)
    return Immaturity(f"{text}. Development would add {percent(share, 0 if share > 0.05 else 1)} to the rates.", share)


def _trend_years(context: Context) -> pd.DataFrame:
    if not context.has("rate_level/trend_years"):
        return pd.DataFrame()
    table, target = context.read("rate_level/trend_years"), context.proposal.target
    return table[table["measure"] == target] if target in ("frequency", "severity") else table
