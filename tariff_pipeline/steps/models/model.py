"""Fit one model, and score it on what it has not seen."""

from typing import Any

import pandas as pd
from threadpoolctl import threadpool_limits

from tariff_models import algebra
from tariff_models.errors import ModelError
from tariff_models.fit import Fit
from tariff_pipeline.engine.findings import Finding
from tariff_pipeline.errors import TariffError
from tariff_pipeline.review import Review
from tariff_pipeline.review.loading import changed
from tariff_pipeline.steps.context import Context
from tariff_pipeline.steps.models.experience import Experience
from tariff_pipeline.steps.models.fitting import Fitter
from tariff_pipeline.steps.models.holdout import validate
from tariff_pipeline.steps.models.stored import store_tariff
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
    sparse = False
    summary: dict[str, Any] = {"model": name, "method": spec.method, "target": review.target_of(name)}
    try:
        for part in spec.parts:
            if not (own := context.model(part)).converged:
                raise ModelError(f"Its model {part!r} has no fit. {own.problem}")
        fitter = Fitter(context, Experience(context), name, spec)
        with threadpool_limits(1, "blas"):  # The matrices are small, and idle threads spin.
            fit = fitter.settle()
            summary |= _describe(context, fitter, fit)
        if fit.converged:
            spec, factors, sparse = fitter.spec, store_tariff(context, fit.tariff), fit.sparse
    except (OSError, TariffError):
        raise
    except Exception as error:
        refused = isinstance(error, ModelError)
        if not refused and _may_be_published(review, name):
            raise
        record.retry = not refused
        record.notes = [str(error) if refused else f"The program failed: {error!r}"]
        for draft in context.draft(f"{context.step}/summary.parquet").parent.iterdir():
            draft.unlink()
        summary |= {"status": "refused" if refused else "error", "converged": False}
        summary |= dict.fromkeys(MEASURE_NAMES, float("nan"))

    record.figures = summary
    texts = {"notes": " ".join(record.notes), "override": str(plain(record.override) or "")}
    context.write(f"{context.step}/summary", pd.DataFrame([summary | texts]))
    problem = "" if summary["converged"] else texts["notes"]
    Modelled(
        target=summary["target"],
        factors=factors,
        spec=spec,
        status=summary["status"],
        problem=problem,
        sparse=sparse,
        parameters=summary.get("parameters", 0),
    ).store(record)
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
    return any(name == m or name in review.models[m].parts for m in review.publishable)


def _describe(context: Context, fitter: Fitter, fit: Fit) -> dict[str, Any]:
    record, step = context.record, context.step
    record.notes = [*fit.cells.notes, *fit.notes]
    summary = {"status": fit.status, "converged": fit.converged, "cells": len(fit.cells), **fit.statistics}
    if not fit.converged:
        # Its rates are not written: nothing would tell a reader of that table that they are no good.
        for table in {"ranking", "pairs", "pair_residuals", "additive"} & set(fit.tables):
            context.write(f"{step}/{table}", fit.tables[table])
        return summary | dict.fromkeys(MEASURE_NAMES, float("nan"))

    marginals, balance = fit.marginals, fit.measures["balance"]
    if fitter.spec.needs_thick_cells and not fit.sparse and abs(balance - 1) > 5 * USUAL_IMBALANCE:
        record.notes.append(
            "The cells are too thin for this method. Give the model `classes: auto`, or fewer `factors`."
        )
    context.preview = fit.parameters[["kind", "term", "level", "estimate", "lower", "upper"]]
    for table, frame in {
        "parameters": fit.parameters,
        "fitted": fit.to_frame(),
        "marginals": marginals,
        **fit.tables,
    }.items():
        context.write(f"{step}/{table}", frame)
    lowest = algebra.lowest_rate(fit.tariff)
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
            **validate(context, fitter, fit),
        }
    )
