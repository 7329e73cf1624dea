"""Fit one model, and score it on what it has not seen."""

import math
from collections.abc import Mapping
from typing import Any

import pandas as pd
from threadpoolctl import threadpool_limits

from tariff_models import algebra
from tariff_models.errors import ModelError
from tariff_models.fit import Fit
from tariff_pipeline.engine.findings import Finding
from tariff_pipeline.errors import TariffError
from tariff_pipeline.review import Review
from tariff_pipeline.review.loading import with_sections
from tariff_pipeline.steps.context import Context
from tariff_pipeline.steps.data.experience import Experience
from tariff_pipeline.steps.models.fitting import Fitter
from tariff_pipeline.steps.models.holdout import validate
from tariff_pipeline.steps.models.prior import Prior
from tariff_pipeline.steps.models.stored import store_tariff
from tariff_pipeline.steps.results import HoldoutScores, ModelResult, StoredFactor
from tariff_pipeline.storage.files import json_safe

Summary = dict[str, Any]  # The row of a model's summary table. Its columns depend on the method.

USUAL_IMBALANCE = 0.02
IMBALANCE_OF_THIN_CELLS = 0.1
NO_MEASURES = dict.fromkeys(
    ("chi_square", "balance", "variance_reduction", "average_error", "squared_error", "chi_square_relative"), math.nan
)
TABLES_WITHOUT_RATES = ("ranking", "pairs", "pair_residuals", "additive")


def fit_model(context: Context) -> None:
    """Fit and validate a model. One that cannot be fitted says why, and leaves the decision to later steps."""
    name, record = context.subject, context.record
    review = _with_override(context.review, name, record.override)
    spec = review.models[name]
    factors: list[StoredFactor] = []
    sparse = False
    summary: Summary = {"model": name, "method": spec.method, "target": review.target_of(name)}
    try:
        for part in spec.parts:
            if not context.model(part).converged:
                raise ModelError(f"Its model {part!r} has no fit. {context.model(part).problem}")
        fitter = Fitter(context, Experience(context), name, spec)
        with threadpool_limits(1, "blas"):  # The matrices are small, and idle threads spin.
            fit = fitter.fit_all()
            summary |= _write_fit(context, fitter, fit)
        if fit.converged:
            spec = fitter.spec
            factors = store_tariff(context, fit.tariff)
            sparse = fit.sparse
    except (OSError, TariffError):
        raise
    except Exception as error:
        # A fault of the program stops the review only if this model may be published.
        if not isinstance(error, ModelError) and _may_be_published(review, name):
            raise
        summary |= _record_failure(context, error)

    holdout_problem = summary.pop("holdout_problem", "")
    record.figures = summary
    notes = " ".join(record.notes)
    texts = {"notes": notes, "override": str(json_safe(record.override) or "")}
    context.write(f"{context.step_name}/summary", pd.DataFrame([summary | texts]))
    result = ModelResult(
        target=summary["target"],
        factors=factors,
        spec=spec,
        status=summary["status"],
        problem="" if summary["converged"] else notes,
        sparse=sparse,
        parameters=summary.get("parameters", 0),
        holdout=HoldoutScores(
            gain=summary.get("holdout_gain"),
            lift=summary.get("holdout_lift"),
            actual_to_expected=summary.get("holdout_actual_to_expected"),
            problem=holdout_problem,
        ),
    )
    result.store(record)
    record.findings = [
        Finding("convergence", summary["converged"], result.problem or "The fit converged."),
        _balance_finding(summary),
    ]


def _with_override(review: Review, name: str, override: Mapping[str, object]) -> Review:
    """The review, with the options that Dagster's UI gave for this run of the model."""
    if not override:
        return review
    if {"frequency", "severity"} & set(override) or (review.models[name].parts and "method" in override):
        raise ModelError("Which models a model is made of can be changed only in the review file.")
    specs = review.model_dump()["models"]
    return with_sections(review, models=specs | {name: {**specs[name], **override}})


def _may_be_published(review: Review, name: str) -> bool:
    return any(name == model or name in review.models[model].parts for model in review.publishable)


def _write_fit(context: Context, fitter: Fitter, fit: Fit) -> Summary:
    """Write the fit's tables, validate it, and return its summary."""
    record, step = context.record, context.step_name
    record.notes = [*fit.cells.notes, *fit.notes]
    summary = {"status": fit.status, "converged": fit.converged, "cells": len(fit.cells), **fit.statistics}
    if isinstance(fitter.prior, Prior):
        summary["prior"] = fitter.prior.source["label"]
        record.notes.insert(0, f"The prior is {summary['prior']}, which has seen none of this review's claims.")
    elif fitter.prior:
        summary["why_no_prior"] = f"{fitter.prior}. So the model is shrunk towards a flat tariff."
        record.notes.append(summary["why_no_prior"])
    if not fit.converged:
        # Its rates are not written: nothing would tell a reader of that table that they are no good.
        for name in TABLES_WITHOUT_RATES:
            if name in fit.tables:
                context.write(f"{step}/{name}", fit.tables[name])
        return summary | NO_MEASURES

    marginals = fit.marginals
    imbalance = abs(fit.measures["balance"] - 1)
    if fitter.spec.needs_thick_cells and not fit.sparse and imbalance > IMBALANCE_OF_THIN_CELLS:
        record.notes.append(
            "The cells are too thin for this method. Give the model `classes: auto`, or fewer `factors`."
        )
    context.preview = fit.parameters[["kind", "term", "level", "estimate", "lower", "upper"]]
    tables = {"parameters": fit.parameters, "fitted": fit.to_frame(), "marginals": marginals, **fit.tables}
    for name, table in tables.items():
        context.write(f"{step}/{name}", table)
    return {
        **summary,
        **fit.measures,
        "base_rate": algebra.base_rate(fit.tariff),
        "lowest_rate": algebra.lowest_rate(fit.tariff),
        "lowest_level_balance": marginals["balance"].min(),
        "highest_level_balance": marginals["balance"].max(),
        "lowest_level_variance_reduction": marginals["variance_reduction"].min(),
        "levels_below_size_requirement": int((~marginals["meets_size_requirement"]).sum()),
        **validate(context, fitter, fit),
    }


def _record_failure(context: Context, error: Exception) -> Summary:
    """Note why there is no fit, and discard the tables that were written so far."""
    was_refused = isinstance(error, ModelError)
    context.record.retry = not was_refused
    context.record.notes = [str(error) if was_refused else f"The program failed: {error!r}"]
    for table in context.output_path(f"{context.step_name}/summary.parquet").parent.iterdir():
        table.unlink()
    return {"status": "refused" if was_refused else "error", "converged": False, **NO_MEASURES}


def _balance_finding(summary: Summary) -> Finding:
    if not summary["converged"]:
        return Finding("balance", passed=True, message="There is no fit to balance.")
    is_balanced = bool(abs(summary["balance"] - 1) <= USUAL_IMBALANCE)
    return Finding("balance", is_balanced, f"Fitted claims are {summary['balance']:.1%} of the observed.")
