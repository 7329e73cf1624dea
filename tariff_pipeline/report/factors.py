"""Each factor and pair of one tariff, as the report shows them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from tariff_models.algebra import pair_tables, relativities, two_way_multipliers
from tariff_models.average_effects import Shares, average_effects, centred
from tariff_models.factors import Factor
from tariff_models.targets import MEASURES
from tariff_models.tariff import Tariff
from tariff_pipeline.engine.context import Row
from tariff_pipeline.formatting import is_blank, words
from tariff_pipeline.progress import counting
from tariff_pipeline.report import factor_charts
from tariff_pipeline.steps.context import Context
from tariff_pipeline.steps.data.experience import Experience
from tariff_pipeline.steps.models.stored import stored_tariff

# The most levels of one factor.
MOST_LISTED = 200
MOST_DRAWN = 24
MOST_IN_A_GRID = 150

KEYS = ["factor", "level"]
# In the pictures, `fitted`, `selected` and `previous` are effects against the average.
SELECTION_COLUMNS = {
    "fitted": "relativity_of_selection",
    "selected": "selected_relativity",
    "previous": "previous_relativity",
    "selected_effect": "selected",
    "previous_effect": "previous",
}


@dataclass(frozen=True)
class FactorView:
    factor: Factor
    base: str | None
    listed_levels: list[Row]
    filled_columns: set[str]
    chart: str
    levels_drawn: int
    map: str | None


class PairView(NamedTuple):
    name: str
    chart: str


def factor_views(context: Context, model: str) -> list[FactorView]:
    """A view of each factor that changes a rate, the strongest first."""
    tariff = stored_tariff(context, f"models/{model}")
    printed = _printed_tariff(context, model)
    _, weight = MEASURES[context.model(model).target]
    all_levels = _with_evidence(context, model, _effects(context, model))
    components = _frequency_and_severity(context, model)
    strongest_first = [row["factor"] for row in context.rows_of("selection/importance") if is_blank(row["with"])]
    used = _used_factors(context, model)
    names = [name for name in dict.fromkeys([*strongest_first, *tariff.names]) if name in used]
    views = []
    for name in counting(names, "factor"):
        factor, levels = tariff.factor(name), all_levels[all_levels["factor"] == name]
        filled_columns = set(levels.replace("", np.nan).dropna(axis=1, how="all").columns)
        if levels["claim_count"].isna().any():  # Adequacy was judged on classes, so it lacks some levels' counts.
            filled_columns.discard("claim_count")
        drawn = levels if factor.ordered else _notable(levels, MOST_DRAWN).sort_values("fitted", kind="stable")
        side_charts = {
            title: drawn[KEYS].merge(component, how="left")
            for title, component in components.items()
            if (component["factor"] == name).any()
        }
        view = FactorView(
            factor=factor,
            base=printed.factor(name).base if name in printed.names else factor.base,
            listed_levels=_notable(levels, MOST_LISTED).to_dict("records"),
            filled_columns=filled_columns,
            chart=factor_charts.factor(drawn, side_charts, words(weight), factor.ordered),
            levels_drawn=len(drawn),
            map=_map(context, name, levels),
        )
        views.append(view)
    return views


def pair_views(context: Context, model: str) -> list[PairView]:
    """A heat map of what each pair adds to its factors' average effects, the strongest first."""
    tariff = _printed_tariff(context, model)
    spreads: dict[tuple[str, ...], float] = {
        (row["factor"], row["with"]): row["spread"] for row in context.rows_of("selection/importance")
    }
    views = []
    pairs = pair_tables(tariff)
    centred_pairs = two_way_multipliers(centred(tariff, _shares(context, model, tariff), pairs))
    for names in sorted(pairs, key=lambda names: -spreads.get(names, 0)):
        values = centred_pairs[names]
        down, across = map(tariff.factor, names)
        grid = pd.DataFrame(values, pd.Index(down.levels, name=down.name), pd.Index(across.levels, name=across.name))
        # Of a long factor, only evenly spaced levels are drawn.
        row_step, column_step = (length // MOST_IN_A_GRID + 1 for length in grid.shape)
        chart = factor_charts.pair(grid.iloc[::row_step, ::column_step], [down.ordered, across.ordered])
        views.append(PairView(" x ".join(names), chart))
    return views


def _printed_tariff(context: Context, model: str) -> Tariff:
    return stored_tariff(context, "selection" if "selection" in context.inputs else f"models/{model}")


def _shares(context: Context, model: str, tariff: Tariff) -> Shares:
    weights = context.read(f"models/{model}/marginals").set_index(KEYS)["weight"]
    by_level = {f.name: weights[f.name].reindex(f.levels).fillna(0).to_numpy() for f in tariff.factors}
    return {name: weight / weight.sum() for name, weight in by_level.items()}


def _effects(context: Context, model: str) -> pd.DataFrame:
    """Each level's `fitted` average effect with its interval, and the `observed` one that would balance the level."""
    step = f"models/{model}"
    tariff = stored_tariff(context, step)
    effects = average_effects(tariff, _shares(context, model, tariff))
    fitted = pd.concat(
        pd.DataFrame({"factor": name, "level": tariff.factor(name).levels, "fitted": effect}).assign(
            relativity=relativities(tariff, name)
        )
        for name, effect in effects.items()
    )
    rates = context.read(f"{step}/marginals")[[*KEYS, "weight", "observed", "fitted"]]
    rates = rates.rename(columns={"observed": "rate", "fitted": "fitted_rate"})
    intervals = context.read(f"{step}/parameters").query("kind == 'multiplier'").dropna(subset="level")
    intervals = intervals[KEYS].assign(lower=intervals["average_lower"], upper=intervals["average_upper"])
    levels = fitted.merge(rates, how="left").merge(intervals, how="left")
    # A factor may have a multiplier and other terms too; the interval is then not that of its effect.
    is_inside = levels["fitted"].between(levels["lower"] * (1 - 1e-9), levels["upper"] * (1 + 1e-9))
    levels.loc[~is_inside, ["lower", "upper"]] = np.nan
    return levels.assign(observed=levels["fitted"] * levels["rate"] / levels["fitted_rate"].replace(0, np.nan))


def _with_evidence(context: Context, model: str, levels: pd.DataFrame) -> pd.DataFrame:
    """Add what the selection, adequacy and validation say about each level."""
    step = f"models/{model}"
    columns_by_table = {"adequacy/levels": ["claim_count"]}
    if not context.has("folds"):  # Over all folds, a fitted factor balances by construction.
        columns_by_table[f"{step}/actual_against_expected"] = ["actual_to_expected"]
    for name, columns in columns_by_table.items():
        table = context.read(name) if context.has(name) else levels.head(0)
        levels = levels.merge(table.reindex(columns=[*KEYS, *columns]), how="left", on=KEYS)
    if context.has(f"{step}/relativities_by_year"):
        yearly = context.read(f"{step}/relativities_by_year").groupby(KEYS, as_index=False)["relativity"]
        levels = levels.merge(pd.DataFrame(yearly.agg(lowest_year="min", highest_year="max")), how="left", on=KEYS)
    if not context.has("selection/relativities"):
        return levels.assign(selected=np.nan)
    columns = ["fitted", "selected", "previous", "selected_effect", "previous_effect", "credibility", "reason"]
    selection = context.read("selection/relativities")[[*KEYS, *columns]].rename(columns=SELECTION_COLUMNS)
    levels = levels.merge(selection, how="left", on=KEYS)
    # The selection may be stated from last year's base levels, and a control is not in it.
    rebasing = (levels.pop("relativity_of_selection") / levels["relativity"]).fillna(1)
    for column in {"relativity", "lowest_year", "highest_year"} & set(levels.columns):
        levels[column] *= rebasing
    return levels


def _frequency_and_severity(context: Context, model: str) -> dict[str, pd.DataFrame]:
    """The effects on frequency and on severity: those of the model's two parts, or else one-way averages."""
    result = context.model(model)
    if result.spec.parts:
        return {context.model(part).target: _effects(context, part) for part in result.spec.parts}
    measures = ["exposure", "claim_count", "claim_amount"]
    if result.target != "pure_premium" or not set(measures) <= set(context.review.measures):
        return {}
    cells = Experience(context).frame
    sums = {
        name: cells.groupby(name, observed=True)[measures].sum().rename(index=str) for name in context.review.factors
    }
    levels = pd.concat(sums, names=KEYS).reset_index()
    averages = {}
    for target in ("frequency", "severity"):
        claims, weight = MEASURES[target]
        observed = levels[claims] / levels[weight].replace(0, np.nan) / (cells[claims].sum() / cells[weight].sum())
        averages[f"one-way {target}"] = levels[KEYS].assign(weight=levels[weight], observed=observed)
    return averages


def _notable(levels: pd.DataFrame, most: int) -> pd.DataFrame:
    """At most so many levels: a quarter with the highest effects, a quarter with the lowest, and the largest."""
    if len(levels) <= most:
        return levels
    extremes = levels["fitted"].nlargest(most // 4).index.union(levels["fitted"].nsmallest(most // 4).index)
    largest = levels["weight"].drop(extremes).nlargest(most - len(extremes)).index
    return levels.loc[extremes.union(largest)]


def _used_factors(context: Context, model: str) -> set[str]:
    """The factors to show: all, or for a model that may drop some, those that change a fitted or selected rate."""
    fitted = stored_tariff(context, f"models/{model}")
    if not context.model(model).sparse:
        return set(fitted.names)
    tables = list(fitted.tables)
    if "selection" in context.inputs:
        tables += stored_tariff(context, "selection").tables
    return {name for table in tables if np.ptp(table.values) > 0 for name in table.factors}


def _map(context: Context, name: str, levels: pd.DataFrame) -> str | None:
    coordinates = context.loaded("policies").places.get(name)
    if not coordinates:
        return None
    places = pd.DataFrame.from_dict(coordinates, orient="index", columns=["longitude", "latitude"])
    rated = levels.assign(relativity=levels["selected"].fillna(levels["fitted"])).query("relativity > 0 and weight > 0")
    rated = rated.join(places, on="level", how="inner")
    return factor_charts.location(rated) if len(rated) else None
