"""What a committee should know before it accepts the tariff, in plain words."""

from collections.abc import Iterator

from tariff_models.errors import listed
from tariff_pipeline.formatting import fixed, number, percent
from tariff_pipeline.steps.context import Context
from tariff_pipeline.steps.results import warnings_of


def worries(context: Context, model: str | None) -> list[str]:
    records = context.inputs
    found = warnings_of(records, without="adequacy")
    found += [
        f"{step} was run with other options than the review file's: {r.override}."
        for step, r in records.items()
        if r.override
    ]
    if model:
        found += _about_the_model(context, model)
    return found + [
        note for step in ("source", "cells", "selection", "impact") if step in records for note in records[step].notes
    ]


def _about_the_model(context: Context, model: str) -> Iterator[str]:
    figures, levels = context.inputs[f"models/{model}"].figures, context.read(f"models/{model}/marginals")
    # Where levels are shrunk or put in classes, no relativity rests on a thin level alone.
    if not context.model(model).sparse and len(thin := levels[~levels["meets_size_requirement"]]):
        yield (
            f"{len(thin):,} of {len(levels):,} levels have too few claims to carry a relativity of their own: "
            f"{listed(thin['factor'] + ' = ' + thin['level'], 4)}. Groups or credibility would steady them."
        )
    if abs((ratio := figures.get("holdout_actual_to_expected") or 1) - 1) > 0.05:
        yield (
            f"On {figures['validation']}, claims were {percent(ratio, 0)} of what the rest of the experience "
            "predicted. Check trend, development and large claims."
        )
    if (gini := figures.get("holdout_gini")) is not None and gini < 0.02:
        yield f"The tariff hardly separates good from bad risks on data that it has not seen (Gini {fixed(gini)})."
    if context.has("differences"):
        ahead = context.read("differences").query("against == @model and difference > 2 * std_error")
        if len(ahead):
            best = ahead.nlargest(1, "difference").iloc[0]
            yield (
                f"{best['model']} predicts held-out data better, by a gain of {number(best['difference'])} with a "
                f"standard error of {number(best['std_error'], 2)}."
            )
