"""A few real customers of the latest year, with their price built up step by step."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from tariff_models.algebra import split_fixed_expense
from tariff_models.arrays import Floats
from tariff_models.explanation import build_up
from tariff_pipeline.published.coding import coding_of, cover_of
from tariff_pipeline.published.portfolio import TOTAL, Portfolio
from tariff_pipeline.steps.context import Context
from tariff_pipeline.steps.models.stored import stored_tariff

# The quantile at which each customer is picked.
BY_PRICE = {"low price": 0.1, "typical": 0.5, "high price": 0.9}
BY_CHANGE = {"pays less": 0.05, "pays more": 0.95}
MOST_SINGLE_COVERS = 0.05  # Where more of the weight is in rows for single covers, a row is no customer.
COLUMNS = ["customer", "peril", "step", "factor", "level", "multiplier", "rate"]


def write_examples(context: Context, portfolio: Portfolio, new_rates: Floats, old_rates: dict[str, Floats]) -> None:
    """`old_rates` has each kind of today's prices. The first kind picks the customers whose price moves most."""
    chosen = _choose_cells(context, portfolio, new_rates, old_rates)
    if not chosen:
        return
    cells = np.array(list(chosen.values()))
    customers = Portfolio(portfolio.columns, portfolio.cells.iloc[cells])
    by_peril = [list(_price_steps(peril, customers)) for peril in context.by_peril.values()]
    steps = [step for of_peril in by_peril for step in of_peril]
    if expense := context.proposal.fixed_expense:
        steps.append({"step": "fixed expense", "rate": expense})
    if context.minimum_rate:
        before_minimum = np.array([of_peril[-1]["rate"] for of_peril in by_peril]).sum(axis=0) + expense
        steps.append({"step": "up to the minimum", "rate": (context.minimum_rate - before_minimum).clip(min=0)})
    steps.append({"step": "proposed", "rate": new_rates[cells]})
    steps += [{"step": against, "rate": rates[cells]} for against, rates in old_rates.items()]
    table = pd.concat([pd.DataFrame({"customer": list(chosen), **step}) for step in steps], ignore_index=True)
    context.write("impact/examples", table[COLUMNS].astype({"peril": "str", "factor": "str", "level": "str"}))


def _choose_cells(
    context: Context, portfolio: Portfolio, new_rates: Floats, old_rates: dict[str, Floats]
) -> dict[str, int]:
    """The position of each example customer's cell."""
    is_whole_policy = np.all([portfolio.shares(scope) == 1 for scope in (TOTAL, *context.by_peril)], axis=0)
    weight = portfolio.weight.clip(0)
    if weight[~is_whole_policy].sum() > MOST_SINGLE_COVERS * weight.sum():
        return {}
    weight = np.where(is_whole_policy, weight, 0)
    chosen = _at_quantiles(BY_PRICE, new_rates, weight)
    if old_rates:
        old = next(iter(old_rates.values()))
        chosen |= _at_quantiles(BY_CHANGE, new_rates / np.where(old > 0, old, np.nan), weight)
    return chosen


def _at_quantiles(quantiles: dict[str, float], values: Floats, weight: Floats) -> dict[str, int]:
    """The position of the value at each weighted quantile."""
    known = np.flatnonzero(np.isfinite(values) & (weight > 0))
    if not len(known):
        return {}
    order = known[np.argsort(values[known], kind="stable")]
    cumulative = weight[order].cumsum()
    return {name: int(order[np.searchsorted(cumulative, share * cumulative[-1])]) for name, share in quantiles.items()}


def _price_steps(context: Context, customers: Portfolio) -> Iterator[dict[str, object]]:
    """The columns of each step of one peril's price: the base rate, then the factors by strength, then the pairs."""
    tariff, _ = split_fixed_expense(stored_tariff(context, "selection"), context.proposal.fixed_expense)
    importance = context.read("selection/importance").query("`with`.isna()")
    strongest_first = importance["factor"]
    without_effect = set(importance["factor"][importance["spread"] == 0])
    levels = customers.levels({name: coding_of(context.review_with_bands, name) for name in strongest_first})
    codes = tariff.codes_of(levels)
    cover = cover_of(context.graph.review, context.peril) if context.peril else None
    rates_before = np.full(len(levels), np.nan)
    for factors, rates in build_up(tariff, {name: codes[name] for name in strongest_first}, len(levels)):
        rates = customers.with_cover(rates, cover)
        multipliers = rates / np.where(rates_before > 0, rates_before, np.nan)
        rates_before = rates
        if len(factors) == 1 and factors[0] in without_effect:
            continue
        yield {
            "step": {0: "base rate", 1: "factor"}.get(len(factors), "pair"),
            "rate": rates,
            "peril": context.peril or None,
            "factor": " x ".join(factors) or None,
            "level": levels[factors[0]].to_numpy(object) if len(factors) == 1 else None,
            "multiplier": multipliers,
        }
