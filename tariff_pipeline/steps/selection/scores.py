"""What the selection's rules cost on held-out data, when they are applied to each of the model's refits."""

from dataclasses import replace

import numpy as np
import pandas as pd

from tariff_models.collapse import collapsed
from tariff_models.errors import ModelError, listed
from tariff_models.selection import Rules, select
from tariff_models.tariff import Tariff
from tariff_models.validation import gain_over_flat, held_out_rates
from tariff_pipeline.formatting import number
from tariff_pipeline.steps.context import Context
from tariff_pipeline.steps.models.experience import Experience
from tariff_pipeline.steps.models.fitting import stored_fit
from tariff_pipeline.steps.models.holdout import held_out_cells, trials
from tariff_pipeline.steps.models.stored import store_held_out_rates, stored_held_out_rates, stored_refits


def selected_gain(context: Context, experience: Experience, model: str, rules: Rules, previous: Tariff | None) -> float:
    """Before loadings. The year stays as the model's own validation has it, so that the two gains compare.

    The held-out rates are stored, for the comparison with today's prices.
    """
    rules = replace(rules, fixed_expense=0.0, expenses=0.0, profit=0.0, base_decimals=None)
    if rules == Rules():
        if (fitted := stored_held_out_rates(context, f"models/{model}")) is not None:
            store_held_out_rates(context, fitted[0])
        return float(context.read("comparison").set_index("model")["holdout_gain"][model])
    saved, weight, rates = 0.0, 0.0, []
    try:
        for sample in experience.held_out:
            fit, controls = stored_fit(context, experience, model, replace(sample, but=True)), dict(rules.controls)
            if "year" in controls and sample.column == "year":
                controls["year"] = str(experience.years[-2])
            else:
                controls.pop("year", None)
            held_out = held_out_cells(experience, fit.cells.target, sample)
            tariff = select(fit, replace(rules, controls=controls), previous).tariff
            rates.append(held_out_rates(tariff, fit.cells, held_out))
            saved += gain_over_flat(tariff, fit.cells, held_out)
            weight += held_out.weight.sum()
    except ModelError as error:
        if str(error):  # The model's own notes say why it has no refit.
            context.record.notes.append(f"The selected tariff could not be scored on held-out data. {error}")
        return np.nan
    store_held_out_rates(context, np.hstack(rates))
    return saved / weight


def write_classes(context: Context, experience: Experience, model: str, relativities: pd.DataFrame) -> None:
    """The short tables for a rating engine, and what each factor's classes cost on held-out data."""
    classes = relativities.groupby(["factor", "class"], sort=False, as_index=False).agg(
        first_level=("level", "first"),
        last_level=("level", "last"),
        levels=("level", "size"),
        weight=("weight", "sum"),
        selected=("selected", "first"),
    )
    context.write("selection/classes", classes)
    most, refits = context.review.selection.classes, stored_refits(context, model)
    choices = [{}, *({name: count} for name, count in most.items()), most]
    saved, weight = np.zeros(len(choices)), 0.0
    try:
        for tariff, seen, held_out in trials(experience, context.model(model).target, lambda s: refits.get(str(s), "")):
            own = seen.over(tariff.factors)
            saved += [
                gain_over_flat(collapsed(tariff, own, Rules(classes=choice))[0], seen, held_out) for choice in choices
            ]
            weight += held_out.weight.sum()
    except ModelError as error:
        context.record.notes.append(f"What the classes cost cannot be measured on held-out data. {error}")
        return
    whole, gains = saved[0] / weight, saved[1:] / weight
    counts = [int((classes["factor"] == name).sum()) for name in most]
    cost = {"factor": pd.array([*most, None], "str"), "classes": [*counts, sum(counts)], "holdout_gain": gains}
    context.write("selection/class_cost", pd.DataFrame(cost | {"holdout_gain_lost": whole - gains}))
    context.record.notes.append(
        f"With classes for {listed(most)}, the held-out gain is {number(gains[-1])}, against {number(whole)} as fitted."
    )
