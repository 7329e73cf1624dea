"""Fit one model, and score it on what it has not seen."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import pandas as pd

from tariff_models import algebra, validation
from tariff_models.cells import Cells
from tariff_models.errors import ModelError
from tariff_models.fit import Fit
from tariff_models.tariff import MOST_COMBINATIONS, Tariff
from tariff_pipeline.errors import TariffError
from tariff_pipeline.findings import Finding
from tariff_pipeline.review import Review
from tariff_pipeline.review.loading import changed
from tariff_pipeline.steps.context import Context
from tariff_pipeline.steps.experience import Experience
from tariff_pipeline.steps.fitting import Fitter, store_tariff, stored_specs
from tariff_pipeline.steps.results import Modelled
from tariff_pipeline.storage.files import plain

USUAL_IMBALANCE = 0.02
MEASURE_NAMES = ("chi_square", "balance", "variance_reduction", "average_error", "squared_error", "chi_square_relative")


def model(context: Context) -> None:
    """A model that cannot be fitted says why in its summary, and leaves the decision to later steps."""
    name, record = context.subject, context.record
    review = _with_override(context.review, name, record.override)
    spec = review.models[name]
    factors: list[dict[str, Any]] = []
    summary: dict[str, Any] = {"model": name, "method": spec.method, "target": review.target_of(name)}
    try:
        for part in spec.parts:
            if not (own := context.model(part)).converged:
                raise ModelError(f"Its model {part!r} has no fit. {own.problem}")
        fitter = Fitter(Experience(context), stored_specs(context) | {name: spec})
        fit = fitter.settle(name)
        summary |= _describe(context, fitter, name, fit)
        if fit.converged:
            spec, factors = fitter.specs[name], store_tariff(context, fit.tariff)
    except (OSError, TariffError):
        raise
    except Exception as error:
        refused = isinstance(error, ModelError)
        if not refused and _may_be_published(review, name):
            raise
        record.retry, record.notes = (
            not refused,
            [str(error) if refused else f"The program failed: {error!r}"],
        )
        for draft in context.draft(f"{record.step}/summary.parquet").parent.iterdir():
            draft.unlink()
        summary |= {"status": "refused" if refused else "error", "converged": False}
        summary |= dict.fromkeys(MEASURE_NAMES, float("nan"))

    record.figures = summary
    texts = {"notes": " ".join(record.notes), "override": str(plain(record.override) or "")}
    context.write(f"{record.step}/summary", pd.DataFrame([summary | texts]))
    problem = "" if summary["converged"] else texts["notes"]
    Modelled(target=summary["target"], factors=factors, spec=spec, status=summary["status"], problem=problem).store(
        record
    )
    balance = summary["balance"] if summary["converged"] else 1.0
    record.findings = [
        Finding("convergence", summary["converged"], problem or "The fit converged."),
        Finding(
            "balance",
            bool(abs(balance - 1) <= USUAL_IMBALANCE),
            f"Fitted claims are {summary['balance']:.1%} of the observed."
            if summary["converged"]
            else "There is no fit to balance.",
        ),
    ]


def _with_override(review: Review, name: str, override: dict[str, Any]) -> Review:
    if not override:
        return review
    if {"frequency", "severity"} & set(override) or (review.models[name].parts and "method" in override):
        raise ModelError("Which models a model is made of can be changed only in the review file.")
    specs = review.model_dump()["models"]
    return changed(review, models=specs | {name: specs[name] | override})


def _may_be_published(review: Review, name: str) -> bool:
    chosen = review.published_model
    names = [m for m in review.models if review.target_of(m) == review.target] if chosen == "best" else [chosen]
    return any(name == m or name in review.models[m].parts for m in names)


def _describe(context: Context, fitter: Fitter, name: str, fit: Fit) -> dict[str, Any]:
    record, step = context.record, context.record.step
    record.notes = [*fit.cells.notes, *fit.notes]
    summary = {"status": fit.status, "converged": fit.converged, "cells": len(fit.cells), **fit.statistics}
    if not fit.converged:
        # Its rates are not written: nothing would tell a reader of that table that they are no good.
        for table in {"ranking", "pairs", "pair_residuals", "additive"} & set(fit.tables):
            context.write(f"{step}/{table}", fit.tables[table])
        return summary | dict.fromkeys(MEASURE_NAMES, float("nan"))

    marginals = fit.marginals
    context.preview = fit.parameters[["kind", "term", "level", "estimate", "lower", "upper"]]
    for table, frame in {
        "parameters": fit.parameters,
        "fitted": fit.to_frame(),
        "marginals": marginals,
        **fit.tables,
    }.items():
        context.write(f"{step}/{table}", frame)
    lowest = fit.tariff.grid().min() if fit.tariff.combinations <= MOST_COMBINATIONS else fit.fitted.min()
    return (
        summary
        | fit.measures
        | {
            "base_rate": algebra.base_rate(fit.tariff),
            "lowest_rate": lowest,
            "lowest_level_balance": marginals["balance"].min(),
            "highest_level_balance": marginals["balance"].max(),
            "lowest_level_variance_reduction": marginals["variance_reduction"].min(),
            "levels_below_size_requirement": int((~marginals["meets_size_requirement"]).sum()),
            **_validate(context, fitter, name, fit),
        }
    )


def _validate(context: Context, fitter: Fitter, name: str, fit: Fit) -> dict[str, Any]:
    step, years = context.record.step, fitter.experience.years
    scores: dict[str, Any] = {"validation": f"held-out {years[-1]}" if len(years) > 1 else "five folds"}
    try:
        result = validation.validate(_trials(fitter, name, fit))
    except ModelError as error:
        context.record.notes.append(f"The model could not be validated on {scores['validation']}. {error}")
        return {}
    context.write(f"{step}/lift", result.lift)
    context.write(f"{step}/actual_against_expected", result.actual_against_expected)
    yearly, frame = {}, fitter.experience.frame
    for year in years if len(years) > 1 else []:
        with suppress(ModelError):  # A single year may be too thin to fit; the table then lacks it.
            yearly[year] = fitter.fit(name, frame[frame["year"] == year]).require_converged().tariff
    if len(yearly) > 1:
        table, scores["relativity_drift"] = validation.relativities_by_year(fit.tariff, fit.cells, yearly)
        context.write(f"{step}/relativities_by_year", table[table["factor"] != "year"])
    return scores | result.scores


def _trials(fitter: Fitter, name: str, fit: Fit) -> Iterator[tuple[Tariff, Cells, Cells]]:
    experience = fitter.experience
    if (frame := experience.folds) is None:
        frame, parts = experience.frame, [experience.frame["year"] == experience.years[-1]]
    else:
        parts = [frame["fold"] == fold for fold in sorted(frame["fold"].unique())]
    for held_out in parts:
        refit = fitter.fit(name, frame[~held_out]).require_converged()
        tariff = refit.tariff
        if "year" in tariff.names:  # The held-out year is rated at the level of the one before.
            tariff = algebra.at_levels(tariff, {"year": tariff.factor("year").levels[-1]})
        yield tariff, refit.cells, experience.cells(fit.cells.target, frame[held_out], tariff.names)
