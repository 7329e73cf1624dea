"""Each factor and pair of one tariff, as the report shows them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tariff_models.algebra import pair_tables, relativities
from tariff_models.factors import Factor
from tariff_models.targets import MEASURES
from tariff_models.tariff import Tariff
from tariff_pipeline.formatting import is_blank, words
from tariff_pipeline.progress import counting
from tariff_pipeline.report import factor_charts
from tariff_pipeline.steps.context import Context
from tariff_pipeline.steps.models.experience import Experience
from tariff_pipeline.steps.models.stored import stored_tariff

MOST_LISTED, MOST_DRAWN, MOST_IN_A_GRID = 200, 24, 150
KEYS = ["factor", "level"]


@dataclass(frozen=True)
class FactorView:
    """`levels` are those that are listed, and `has` their columns that hold something."""

    factor: Factor
    levels: list[dict[Any, Any]]
    has: set[str]
    chart: str
    drawn: int
    map: str | None


def factor_views(context: Context, model: str) -> list[FactorView]:
    """Of the factors that change a rate, the strongest first."""
    fitted, target = stored_tariff(context, f"models/{model}"), context.model(model).target
    table, parts = _with_evidence(context, model, _levels(context, model)), _parts(context, model)
    ranked = [own["factor"] for own in context.rows_of("selection/importance") if is_blank(own["with"])]
    used, views = _used_factors(context, model), []
    for name in counting([name for name in dict.fromkeys([*ranked, *fitted.names]) if name in used], "factor"):
        factor, levels = fitted.factor(name), table[table["factor"] == name]
        has = set(levels.replace("", np.nan).dropna(axis=1, how="all").columns)
        has -= {"claim_count"} if levels["claim_count"].isna().any() else set()  # Adequacy was judged on classes.
        drawn = levels if factor.ordered else _notable(levels, MOST_DRAWN).sort_values("fitted", kind="stable")
        beside = {
            title: drawn[KEYS].merge(own, "left") for title, own in parts.items() if (own["factor"] == name).any()
        }
        chart = factor_charts.factor(drawn, beside, words(MEASURES[target][1]), factor.ordered)
        listed = _notable(levels, MOST_LISTED).to_dict("records")
        views.append(FactorView(factor, listed, has, chart, len(drawn), _map(context, name, levels)))
    return views


def pair_views(context: Context, model: str) -> list[dict[str, str]]:
    """The strongest first."""
    tariff = stored_tariff(context, "selection" if "selection" in context.inputs else f"models/{model}")
    spreads: dict[tuple[str, ...], float] = {
        (own["factor"], own["with"]): own["spread"] for own in context.rows_of("selection/importance")
    }
    views = []
    for key, values in sorted(pair_tables(tariff).items(), key=lambda item: -spreads.get(item[0], 0)):
        factors = [*map(tariff.factor, key)]
        down, across = (pd.Index(f.levels, name=f.name) for f in factors)
        table = pd.DataFrame(values, down, across)
        # Of a long factor, evenly spaced levels.
        table = table.iloc[:: len(table) // MOST_IN_A_GRID + 1, :: table.shape[1] // MOST_IN_A_GRID + 1]
        views.append({"name": " x ".join(key), "chart": factor_charts.pair(table, [f.ordered for f in factors])})
    return views


def _levels(context: Context, model: str) -> pd.DataFrame:
    """On the scale of relativities. `observed` is the one that would balance the level, given the other factors."""
    step = f"models/{model}"
    tariff, rates = stored_tariff(context, step), context.read(f"{step}/marginals")
    fitted = pd.concat(
        pd.DataFrame({"factor": f.name, "level": f.levels, "fitted": relativities(tariff, f.name)})
        for f in tariff.factors
    )
    rates = rates[[*KEYS, "weight", "observed", "fitted"]].rename(columns={"observed": "rate", "fitted": "fitted_rate"})
    intervals = context.read(f"{step}/parameters").query("kind == 'multiplier'").dropna(subset="level")
    levels = fitted.merge(rates, "left").merge(intervals[[*KEYS, "lower", "upper"]], "left")
    # A factor may have a multiplier and other terms too; the interval is then not that of its relativity.
    inside = levels["fitted"].between(levels["lower"] * (1 - 1e-9), levels["upper"] * (1 + 1e-9))
    levels.loc[~inside, ["lower", "upper"]] = np.nan
    return levels.assign(observed=levels["fitted"] * levels["rate"] / levels["fitted_rate"].replace(0, np.nan))


def _with_evidence(context: Context, model: str, levels: pd.DataFrame) -> pd.DataFrame:
    step = f"models/{model}"
    wanted = {"selection/relativities": ["selected", "previous", "credibility", "reason"]}
    wanted |= {"adequacy/levels": ["claim_count"]}
    if not context.has("folds"):  # Over all folds, a fitted factor balances by construction.
        wanted |= {f"{step}/actual_against_expected": ["actual_to_expected"]}
    for name, columns in wanted.items():
        table = context.read(name) if context.has(name) else levels.iloc[:0]
        levels = levels.merge(table.reindex(columns=[*KEYS, *columns]), "left", KEYS)
    if context.has(f"{step}/relativities_by_year"):
        yearly = context.read(f"{step}/relativities_by_year").groupby(KEYS, as_index=False)["relativity"]
        levels = levels.merge(pd.DataFrame(yearly.agg(lowest_year="min", highest_year="max")), "left", KEYS)
    return levels


def _parts(context: Context, model: str) -> dict[str, pd.DataFrame]:
    """Frequency and severity: as the two models have them or, for one model, as plain averages."""
    own = context.model(model)
    if own.spec.parts:
        return {context.model(part).target: _levels(context, part) for part in own.spec.parts}
    measures = ["exposure", "claim_count", "claim_amount"]
    if own.target != "pure_premium" or not set(measures) <= set(context.review.measures):
        return {}
    frame, parts = Experience(context).frame, {}
    sums = {
        name: frame.groupby(name, observed=True)[measures].sum().rename(index=str) for name in context.review.factors
    }
    table = pd.concat(sums, names=KEYS).reset_index()
    for target in ("frequency", "severity"):
        claims, weight = MEASURES[target]
        observed = table[claims] / table[weight].replace(0, np.nan) / (frame[claims].sum() / frame[weight].sum())
        parts[f"plain {target}"] = table[KEYS].assign(weight=table[weight], observed=observed)
    return parts


def _notable(levels: pd.DataFrame, most: int) -> pd.DataFrame:
    """The largest levels, and those with the highest and lowest relativities."""
    if len(levels) <= most:
        return levels
    extremes = levels["fitted"].nlargest(most // 4).index.union(levels["fitted"].nsmallest(most // 4).index)
    return levels.loc[extremes.union(levels["weight"].drop(extremes).nlargest(most - len(extremes)).index)]


def _used_factors(context: Context, model: str) -> set[str]:
    """Those that change a rate, as fitted or as selected. Only a model that may drop factors is asked."""
    steps = [f"models/{model}", *(["selection"] if "selection" in context.inputs else [])]
    tariffs: list[Tariff] = [stored_tariff(context, step) for step in steps]
    if not context.model(model).sparse:
        return set(tariffs[0].names)
    return {name for own in tariffs for t in own.tables if np.ptp(t.values) > 0 for name in t.factors}


def _map(context: Context, name: str, levels: pd.DataFrame) -> str | None:
    if not (known := context.loaded("policies").places.get(name)):
        return None
    places = pd.DataFrame.from_dict(known, "index", columns=["longitude", "latitude"])
    rated = levels.assign(relativity=levels["selected"].fillna(levels["fitted"])).query("relativity > 0 and weight > 0")
    rated = rated.join(places, on="level", how="inner")
    return factor_charts.location(rated) if len(rated) else None
