"""Worries about the prices of a factor's levels: that they are uncertain, or that some pay for others."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from tariff_models.estimation.results import Z_95
from tariff_pipeline.formatting import counted, number, percent
from tariff_pipeline.steps.context import Context
from tariff_pipeline.steps.decision.concern import Concern
from tariff_pipeline.steps.selection.rate_level import variance_of_a_claim

# Below these, a difference is no worry.
USUAL_SUBSIDY = 0.01
USUAL_INTERVAL = 0.2
LEAST_STAKE = 0.005  # Of the cost of claims.
# For the reasons in `selection/relativities`.
CAUSES = {
    "override": "the actuary's choices",
    "classes": "the grouping into classes",
    "credibility": "credibility weighting",
    "monotone order": "the required order of the levels",
    "cap on change": "the cap on each relativity's change",
    "limit on policies' changes": "the limits on each policy's change",
}


def about_the_levels(context: Context) -> Iterator[Concern]:
    step, keys = f"models/{context.proposal.model}", ["factor", "level"]
    intervals = context.read(f"{step}/parameters").query("kind == 'multiplier'")[
        [*keys, "average_lower", "average_upper"]
    ]
    marginals = context.read(f"{step}/marginals")
    levels = marginals[keys].assign(cost_share=marginals["weight"] * marginals["fitted"])
    levels = levels.merge(context.read("selection/relativities")).merge(intervals, how="left", on=keys)
    levels["cost_share"] /= levels.groupby("factor")["cost_share"].transform("sum")
    claims = context.read("by_year").query("step == 'reported'").get("claim_count", pd.Series()).sum()
    levels["own_log_margin"] = Z_95 * np.sqrt(variance_of_a_claim(context) / (claims * levels["cost_share"]))
    yield from _about_wide_intervals(levels, claims)
    yield from _about_subsidies(levels)


def _about_wide_intervals(levels: pd.DataFrame, claims: float) -> Iterator[Concern]:
    """Name the factor whose uncertain prices put the most at stake."""
    with np.errstate(divide="ignore", invalid="ignore"):
        log_margin = np.log(levels["average_upper"] / levels["average_lower"]) / 2
    # Factors that go together blur each other's effects, but a level's own claims still show what it costs.
    levels = levels.assign(log_margin=log_margin.clip(upper=levels["own_log_margin"]))
    is_charged = levels.groupby("factor")["selected_effect"].transform("nunique") > 1
    uncertain = levels[is_charged & (levels["log_margin"] > np.log1p(USUAL_INTERVAL))]
    # A level is mispriced by about one standard error.
    stakes = (uncertain["cost_share"] * uncertain["log_margin"].clip(upper=1) / Z_95).groupby(uncertain["factor"]).sum()
    if stakes.empty or stakes.max() < LEAST_STAKE:
        return
    uncertain = uncertain[uncertain["factor"] == stakes.idxmax()].sort_values("cost_share", ascending=False)
    largest = uncertain.iloc[0]
    cost_share = uncertain["cost_share"].sum()
    where = f"in {counted(len(uncertain), 'level')} with {percent(cost_share, 0)} of the cost of claims"
    if cost_share >= 0.995:
        where = "throughout"
        where += f", because {claims:,.0f} claims are few for {counted(len(uncertain), 'level')}" if claims else ""
    text = (
        f"The relativities of {largest['factor']} are uncertain by more than {USUAL_INTERVAL:.0%} {where}. "
        f"For example, the 95% interval for {largest['factor']} = {largest['level']} runs from "
        f"{number(largest['average_lower'], 2)} to {number(largest['average_upper'], 2)} times the average."
    )
    yield Concern(text, stakes.max())


def _about_subsidies(levels: pd.DataFrame) -> Iterator[Concern]:
    """Name the factor in which the selection moves the most money, if it moves any level beyond its interval."""
    is_plausible = levels["selected_effect"].between(levels["average_lower"], levels["average_upper"])
    levels = levels[~is_plausible.groupby(levels["factor"]).transform("all")]
    subsidies = {str(name): _subsidy(rows) for name, rows in levels.query("fitted_effect > 0").groupby("factor")}
    if subsidies and max(subsidies.values()) > USUAL_SUBSIDY:
        name = max(subsidies, key=lambda name: subsidies[name])
        reasons = " ".join(levels["reason"][levels["factor"] == name])
        causes = " and ".join(cause for reason, cause in CAUSES.items() if reason in reasons) or "the selection"
        text = (
            f"Because of {causes}, the selected relativities of {name} differ from the indicated ones, so some of its "
            "levels subsidise others."
        )
        yield Concern(text, subsidies[name])


def _subsidy(levels: pd.DataFrame) -> float:
    """The share of the cost that some levels of a factor pay for the others."""
    ratio = levels["selected_effect"] / levels["fitted_effect"]
    balanced_ratio = ratio / (levels["cost_share"] @ ratio)
    return float(levels["cost_share"] @ (balanced_ratio - 1).abs() / 2)
