"""Select what each year's claims will come to, and write the triangles and the factors."""

import pandas as pd

from tariff_models.errors import ModelError
from tariff_pipeline.engine.findings import Finding
from tariff_pipeline.errors import InputError
from tariff_pipeline.formatting import joined, words
from tariff_pipeline.ingest.adjustments import ByYear, typed_factors
from tariff_pipeline.review.adjustments import CLAIM_MEASURES
from tariff_pipeline.steps.context import Context
from tariff_pipeline.steps.projection import triangles
from tariff_pipeline.steps.projection.history import STOPPED, History
from tariff_pipeline.steps.projection.ladders import Estimate, Estimator
from tariff_pipeline.steps.results import DevelopmentResult

FACTOR_COLUMNS = ["measure", "year", "age", "reported", "chain_ladder", "cape_cod", "estimated", "lower", "upper"]


def estimate_development(context: Context) -> None:
    """Estimate the factors. They are applied under `auto`, and otherwise only shown beside the review's own."""
    review, record = context.review, context.record
    record.content = context.graph.side_files(record.step)
    history = History(context)
    estimator = Estimator(context, history)
    measures = [measure for measure in CLAIM_MEASURES if measure in review.measures]
    estimates: dict[str, Estimate] = {}
    try:
        if history.is_stopped:
            estimator.warnings.append(STOPPED)
        else:
            estimates = estimator.estimate(measures)
    except ModelError as error:
        if any(map(review.adjustments.development.is_auto, measures)):
            raise InputError(f"{review.place('adjustments', 'development')}: {error}") from None
        estimator.warnings.append(f"The development of the claims cannot be estimated. {error}")

    factors = dict(typed_factors(review).development)
    for measure, estimate in estimates.items():
        if review.adjustments.development.is_auto(measure):
            factors[measure] = _selected_factors(history, measure, estimate, estimator.warnings)
    if estimates:
        _write_tables(context, history, estimates, factors)
    DevelopmentResult(
        factors=factors,
        estimated={measure: dict(estimate.factors["estimated"]) for measure, estimate in estimates.items()},
        large_claim_lag=estimator.large_claim_lag() if "claim_amount" in estimates else {},
        years=history.years,
        covariance={measure: estimates[measure].covariance.tolist() for measure in estimates if measure in factors},
    ).store(record)
    record.notes = history.notes + estimator.notes
    warning = " ".join(dict.fromkeys(estimator.warnings))
    record.findings = [Finding("triangles", not warning, warning or "The triangles are complete.")]


def _selected_factors(history: History, measure: str, estimate: Estimate, warnings: list[str]) -> ByYear:
    """The estimates, or the years' factors that the review selects instead."""
    factors = estimate.factors["estimated"].copy()
    chosen = {
        int(key): factor
        for key, factor in getattr(history.review.adjustments.development.selected, measure).items()
        if key.isdigit()
    }
    if unknown := sorted(year for year in chosen if year not in factors.index and year <= history.year):
        place = history.review.place("adjustments", "development", "selected")
        raise InputError(f"{place}: The claims have no year {joined(unknown)}. Remove its factor.")
    factors.update(pd.Series(chosen, dtype=float))

    # A factor can make nothing of a year without claims, so what that year is expected to have goes to the others.
    of_experience = estimate.factors.loc[history.experience_years]
    reported = history.capped(measure)[of_experience.index]
    empty = of_experience.index[(reported <= 0) & ~of_experience.index.isin(list(chosen))]
    to_come = (of_experience["ultimate"] - of_experience["reported"])[empty].clip(lower=0).sum()
    developed = (reported * factors[reported.index]).clip(lower=0)
    if to_come and developed.sum():
        factors[developed.index[developed > 0]] *= 1 + to_come / developed.sum()
    if to_come or (reported < 0).any():
        warnings.append(
            f"The {words(measure)} of {joined(reported.index[reported <= 0])} is nil or negative so far. "
            "What is still expected for it was spread over the other years."
        )
    return {int(year): float(factors[year]) for year in factors.index}


def _write_tables(
    context: Context, history: History, estimates: dict[str, Estimate], applied: dict[str, ByYear]
) -> None:
    ages = triangles.Ages(context.review.valuation_date(context.graph.year))
    factors, cells, links = [], [], []
    for measure, estimate in estimates.items():
        table = estimate.factors.rename_axis("year").reset_index().assign(measure=measure)
        table["age"] = table["year"].map(ages.today)
        table["reported"] = history.capped(measure).to_numpy()
        selected = table["year"].map(applied.get(measure, {})).astype(float).fillna(1.0)
        factors.append(table[FACTOR_COLUMNS].assign(selected=selected, ultimate=table["reported"] * selected))
        for basis, triangle, result in estimate.ladders:
            long = triangle.reset_index(names="year").melt("year", var_name="age").dropna().astype({"age": "int64"})
            long = long.sort_values(["year", "age"])
            cells.append(long.assign(measure=measure, basis=basis)[["measure", "basis", "year", "age", "value"]])
            links.append(result.links.assign(measure=measure, basis=basis)[["measure", "basis", *result.links]])
    context.preview = pd.concat(factors, ignore_index=True)
    context.write("development/factors", context.preview)
    context.write("development/triangles", pd.concat(cells, ignore_index=True))
    context.write("development/links", pd.concat(links, ignore_index=True))
    latest = context.preview[context.preview["year"] == history.years[-1]]
    context.record.figures = {f"latest_{row['measure']}_factor": row["selected"] for row in latest.to_dict("records")}
