"""Gather what the report shows, from whichever steps have current outputs."""

from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import pandas as pd

from tariff_models.algebra import pair_tables, relativities
from tariff_models.targets import MEASURES
from tariff_pipeline import formatting
from tariff_pipeline.published.layout import read_manifest
from tariff_pipeline.report import charts
from tariff_pipeline.report.worries import worries
from tariff_pipeline.steps.context import Context
from tariff_pipeline.steps.outline import subdivision_step
from tariff_pipeline.steps.stored import stored_tariff
from tariff_pipeline.versions import code_version, package_versions

MOST_LEVELS = 200


def render_report(context: Context, stopped: str | None) -> str:
    loader = jinja2.FileSystemLoader(Path(__file__).parent / "templates")
    templates = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True)
    templates.filters |= {
        name: getattr(formatting, name) for name in ("number", "fixed", "percent", "change", "p_value", "words")
    }
    templates.tests["blank"] = formatting.is_blank
    records, review = context.inputs, context.review

    def rows(name: str) -> list[dict[Any, Any]]:
        return context.read(name).to_dict("records") if context.has(name) else []

    models = {name: records[f"models/{name}"] for name in review.models if f"models/{name}" in records}
    shown = _shown_model(context)
    published = records.get("tariff") if not stopped else None
    rejected = context.read("rejected") if context.has("rejected") else pd.DataFrame()
    return templates.get_template("report.html").render(
        review=review,
        year=context.graph.year,
        records=records,
        stopped=stopped,
        rows=rows,
        manifest=published and read_manifest(context.graph.folder.path / "tariff" / published.content),
        worries=worries(context, shown),
        rejected=rejected.head(10).to_dict("records"),
        models=models,
        shown=shown,
        weight=shown and formatting.words(MEASURES[context.model(shown).target][1]),
        factors=_factors(context, shown) if shown else [],
        pairs=_pairs(context, shown) if shown else [],
        worth={name: rows(f"models/{name}/factors") for name in models if context.has(f"models/{name}/factors")},
        subdivisions=_subdivisions(context),
        heat_maps={name: _heat_map(context, name) for name in models if context.has(f"models/{name}/pairs")},
        lift=context.has(f"models/{shown}/lift") and charts.lift(context.read(f"models/{shown}/lift")),
        impacts=_impacts(context),
        run_id=context.record.run_id,
        code_version=code_version(),
        packages=package_versions(),
    )


def _shown_model(context: Context) -> str | None:
    """The chosen model or, where the review stopped before the choice, the likeliest one that has a fit."""
    records, review = context.inputs, context.review
    chosen = context.proposal.model if "selection" in records else review.published_model
    return next((name for name in (chosen, *review.models) if context.has(f"models/{name}/marginals")), None)


def _factors(context: Context, model: str) -> list[dict[str, Any]]:
    step = f"models/{model}"
    tariff, marginals, parameters = (
        stored_tariff(context, step),
        context.read(f"{step}/marginals"),
        context.read(f"{step}/parameters"),
    )
    beside = [
        parameters[parameters["kind"] == "multiplier"].dropna(subset="level")[["factor", "level", "lower", "upper"]]
    ]
    for name, columns in (
        ("selection/relativities", ["selected", "previous", "credibility", "reason"]),
        (f"{step}/actual_against_expected", ["actual_to_expected"]),
        ("adequacy/levels", ["claim_count"]),
    ):
        table = context.read(name) if context.has(name) else marginals.iloc[:0]
        beside.append(table.reindex(columns=["factor", "level", *columns]))
    if context.has(f"{step}/relativities_by_year"):
        yearly = context.read(f"{step}/relativities_by_year").groupby(["factor", "level"], as_index=False)["relativity"]
        beside.append(pd.DataFrame(yearly.agg(lowest_year="min", highest_year="max")))
    for table in beside:
        marginals = marginals.merge(table, "left", ["factor", "level"])
    weight = formatting.words(MEASURES[context.model(model).target][1])
    factors, used = [], _used_factors(context, model)
    for factor in (f for f in tariff.factors if f.name in used):
        levels = marginals[marginals["factor"] == factor.name].assign(relativity=relativities(tariff, factor.name))
        # A factor may have a multiplier and other terms too; the interval is then not that of its relativity.
        levels.loc[
            ~levels["relativity"].between(levels["lower"] * (1 - 1e-9), levels["upper"] * (1 + 1e-9)),
            ["lower", "upper"],
        ] = np.nan
        present = set(levels.replace("", np.nan).dropna(axis=1, how="all").columns)
        if levels["claim_count"].isna().any():  # Adequacy was judged on classes.
            present -= {"claim_count"}
        if len(levels) > MOST_LEVELS:
            levels = _notable(levels, MOST_LEVELS)
        chart = charts.one_way(levels, weight, factor.ordered)
        factors.append({"factor": factor, "levels": levels.to_dict("records"), "has": present, "chart": chart})
    return factors


def _notable(levels: pd.DataFrame, most: int) -> pd.DataFrame:
    """The largest levels, and those with the highest and lowest relativities."""
    extremes = levels["relativity"].nlargest(most // 4).index.union(levels["relativity"].nsmallest(most // 4).index)
    return levels.loc[extremes.union(levels["weight"].drop(extremes).nlargest(most - len(extremes)).index)]


def _used_factors(context: Context, model: str) -> set[str]:
    """Those that change a rate, as fitted or as selected. Only a model that may drop factors is asked."""
    steps = [f"models/{model}", *(["selection"] if "selection" in context.inputs else [])]
    tariffs = [stored_tariff(context, step) for step in steps]
    if not context.model(model).sparse:
        return set(tariffs[0].names)
    return {name for own in tariffs for t in own.tables if np.ptp(t.values) > 0 for name in t.factors}


def _pairs(context: Context, model: str) -> list[dict[str, Any]]:
    tariff = stored_tariff(context, "selection" if "selection" in context.inputs else f"models/{model}")
    shown = []
    for key, values in pair_tables(tariff).items():
        down, across = (pd.Index(tariff.factor(name).levels, name=name) for name in key)
        shown.append({"name": " x ".join(key), "chart": charts.pair(pd.DataFrame(values, down, across))})
    return shown


def _subdivisions(context: Context) -> list[dict[str, Any]]:
    shown = []
    for name in context.review.subdivisions:
        if (step := subdivision_step(name)) in context.inputs:
            ranking = context.read(step)
            top = ranking[(ranking.index < 5) | ranking["recommended"]]
            chart = ranking["T"].notna().sum() > 2 and charts.t_against_w(ranking)
            shown.append({"name": name, "record": context.inputs[step], "top": top.to_dict("records"), "chart": chart})
    return shown


def _heat_map(context: Context, model: str) -> str | None:
    """Of the pair of factors with the strongest interaction."""
    pair, seen = context.read(f"models/{model}/pairs").iloc[0], context.read(f"models/{model}/pair_residuals")
    first, second = pair["first_factor"], pair["second_factor"]
    seen = seen[(seen["first_factor"] == first) & (seen["second_factor"] == second)]
    if not (variance := context.inputs[f"models/{model}"].figures.get("residual_variance")):
        return None
    table = seen.assign(z=seen["residual"] * np.sqrt(seen["weight"] / variance)).pivot(
        index="first_level", columns="second_level", values="z"
    )
    order = context.summed.levels
    if context.has(name := f"models/{model}/classes"):
        order = order | {str(f): list(own.unique()) for f, own in context.read(name).groupby("factor")["class"]}
    rows, columns = (
        [level for level in order.get(name, axis) if level in axis]
        for name, axis in ((first, table.index), (second, table.columns))
    )
    return charts.heat_map(table.loc[rows, columns].rename_axis(index=first, columns=second))


def _impacts(context: Context) -> list[dict[Any, Any]]:
    if not context.has("impact/summary"):
        return []
    distribution, segments = (
        context.read(f"impact/{name}").groupby("against") for name in ("distribution", "segments")
    )
    return [
        row
        | {
            "chart": charts.changes(distribution.get_group(row["against"])),
            "segments": segments.get_group(row["against"]).head(8).to_dict("records"),
        }
        for row in context.read("impact/summary").to_dict("records")
    ]
