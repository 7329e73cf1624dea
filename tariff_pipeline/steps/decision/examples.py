"""A few real customers of the latest year, with their price built up step by step."""

import numpy as np
import pandas as pd

from tariff_models.algebra import apart_from_expense
from tariff_models.arrays import Codes, Floats
from tariff_models.explanation import build_up
from tariff_pipeline.published.coding import coding_of, cover_of
from tariff_pipeline.published.portfolio import TOTAL, Portfolio
from tariff_pipeline.steps.context import Context
from tariff_pipeline.steps.models.stored import stored_tariff

BY_PRICE = {"low price": 0.1, "typical": 0.5, "high price": 0.9}
BY_CHANGE = {"pays less": 0.05, "pays more": 0.95}
MOST_PARTS = 0.05  # With more rows for single covers, a row is no customer.


def write_examples(context: Context, portfolio: Portfolio, new: Floats, before: dict[str, Floats]) -> None:
    """`before` has today's rates of the cells. The first of them picks the customers who move."""
    whole = np.all([portfolio.shares(scope) == 1 for scope in (TOTAL, *context.parts)], axis=0)
    weight = portfolio.weight.clip(0)
    if weight[~whole].sum() > MOST_PARTS * weight.sum():
        return
    chosen = _at(BY_PRICE, new, weight * whole)
    for old in [*before.values()][:1]:
        chosen |= _at(BY_CHANGE, new / np.where(old > 0, old, np.nan), weight * whole)
    if not chosen:
        return
    rows = np.array([*chosen.values()])
    customers, parts = Portfolio(portfolio.columns, portfolio.cells.iloc[rows]), []

    def add(step: str, rate: Floats | float, **columns: object) -> None:
        parts.append(pd.DataFrame({"customer": [*chosen], "step": step, "rate": rate} | columns))

    for name, part in context.parts.items():
        tariff = apart_from_expense(stored_tariff(part, "selection"), part.proposal.fixed_expense)[0]
        worth = part.read("selection/importance").query("`with`.isna()")
        ranked, idle = worth["factor"], set(worth["factor"][worth["spread"] == 0])
        levels = customers.levels({factor: coding_of(part.banded, factor) for factor in ranked})
        found, last = tariff.codes_of(levels), np.full(len(rows), np.nan)
        codes: dict[str, Codes] = {factor: found[factor] for factor in ranked}
        for factors, rates in build_up(tariff, codes, len(rows)):
            rates = customers.with_cover(rates, cover_of(context.review, name) if name else None)
            level = levels[factors[0]].to_numpy(object) if len(factors) == 1 else None
            by = rates / np.where(last > 0, last, np.nan)
            step, last = ("base rate", "factor", "pair")[min(len(factors), 2)], rates
            if not (step == "factor" and factors[0] in idle):
                add(step, rates, peril=name or None, factor=" x ".join(factors) or None, level=level, multiplier=by)
    if expense := context.proposal.fixed_expense:
        add("fixed expense", expense)
    add("proposed", new[rows])
    for against, old in before.items():
        add(against, old[rows])
    table = pd.concat(parts, ignore_index=True)[["customer", "peril", "step", "factor", "level", "multiplier", "rate"]]
    context.write("impact/examples", table.astype(dict.fromkeys(["peril", "factor", "level"], "str")))


def _at(quantiles: dict[str, float], values: Floats, weight: Floats) -> dict[str, int]:
    known = np.flatnonzero(np.isfinite(values) & (weight > 0))
    order = known[np.argsort(values[known], kind="stable")]
    reached = weight[order].cumsum()
    return {name: int(order[np.searchsorted(reached, q * reached[-1])]) for name, q in quantiles.items() if len(order)}
