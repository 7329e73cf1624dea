"""What the selection's rules cost on held-out data, when they are applied to each of the model's refits."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from tariff_models.algebra import two_way_multipliers
from tariff_models.arrays import Floats
from tariff_models.average_effects import centred, level_shares
from tariff_models.errors import ModelError, listed
from tariff_models.selection import Rules
from tariff_models.selection.classes import collapse_to_classes
from tariff_models.tariff import Tariff
from tariff_models.validation import gain_over_flat, held_out_rates
from tariff_pipeline.formatting import number
from tariff_pipeline.steps.data.experience import Sample
from tariff_pipeline.steps.models.holdout import held_out_cells, trials
from tariff_pipeline.steps.models.stored import refit_to, store_held_out_rates, stored_held_out_rates, stored_refits
from tariff_pipeline.steps.selection.candidate import Candidate
from tariff_pipeline.steps.selection.choices import without_choice


def holdout_gain_with_rules(candidate: Candidate) -> float:
    """Score the selected tariff, before loadings, and store its held-out rates to be set against today's prices."""
    context, model = candidate.context, candidate.model
    rules = _before_loadings(candidate.rules)
    within_limits = stored_refits(context, "transition") if context.review.selection.policy_change else None
    if rules == Rules() and not within_limits:
        if (model_rates := stored_held_out_rates(context, f"models/{model}")) is not None:
            as_fitted, _balanced = model_rates
            store_held_out_rates(context, as_fitted)
        return float(context.read("comparison").set_index("model")["holdout_gain"][model])

    def tariff_without(sample: Sample) -> Tariff:
        return refit_to(within_limits, sample.rest) if within_limits else candidate.without(sample, rules).tariff

    try:
        gain, rates = _gain_and_rates(candidate, tariff_without)
    except ModelError as error:
        if str(error):  # Otherwise the model's own notes say why it has no refit.
            context.record.notes.append(f"The selected tariff could not be scored on held-out data. {error}")
        return np.nan
    store_held_out_rates(context, rates)
    return gain


def _gain_and_rates(candidate: Candidate, tariff_without: Callable[[Sample], Tariff]) -> tuple[float, Floats]:
    """Score each held-out sample by the tariff that was made without it. Also return the rates of its cells."""
    saved, weight, rates = 0.0, 0.0, []
    for sample in candidate.experience.held_out:
        tariff, seen = tariff_without(sample), candidate.refit_without(sample).cells
        held_out = held_out_cells(candidate.experience, seen.target, sample)
        rates.append(held_out_rates(tariff, seen, held_out))
        saved += gain_over_flat(tariff, seen, held_out)
        weight += held_out.weight.sum()
    return (saved / weight, np.hstack(rates)) if weight else (np.nan, np.empty(0))


def _before_loadings(rules: Rules) -> Rules:
    return replace(rules, fixed_expense=0.0, expenses=0.0, profit=0.0, base_decimals=None)


def write_choices(candidate: Candidate, relativities: pd.DataFrame) -> None:
    """Write each choice, with the held-out gain that the selection would win back without it."""
    rules = _before_loadings(candidate.rules)
    fitted = relativities[["factor", "level", "fitted", "previous"]]
    gains_without = np.array([_gain(candidate, without_choice(rules, choice)) for choice in candidate.choices])
    table = pd.DataFrame(candidate.choices).merge(fitted, "left")
    candidate.context.write(
        "selection/choices", table.assign(holdout_gain_lost=gains_without - _gain(candidate, rules))
    )


def _gain(candidate: Candidate, rules: Rules) -> float:
    """The held-out gain under some rules, before any transition. NaN where a refit or the rules fail."""
    try:
        return _gain_and_rates(candidate, lambda sample: candidate.without(sample, rules).tariff)[0]
    except ModelError:
        return np.nan


def write_classes(candidate: Candidate, relativities: pd.DataFrame) -> None:
    """Write the short tables for a rating engine, and what each factor's classes cost on held-out data."""
    context = candidate.context
    classes = relativities.groupby(["factor", "class"], sort=False, as_index=False).agg(
        first_level=("level", "first"),
        last_level=("level", "last"),
        levels=("level", "size"),
        weight=("weight", "sum"),
        selected=("selected", "first"),
    )
    context.write("selection/classes", classes)
    most_classes = context.review.selection.classes
    one_factor_at_a_time = [{name: count} for name, count in most_classes.items()]
    try:
        as_fitted, *gains = _gains_in_classes(candidate, [{}, *one_factor_at_a_time, most_classes])
    except ModelError as error:
        context.record.notes.append(f"What the classes cost cannot be measured on held-out data. {error}")
        return
    counts = [int((classes["factor"] == name).sum()) for name in most_classes]
    cost = pd.DataFrame(
        {"factor": pd.array([*most_classes, None], "str"), "classes": [*counts, sum(counts)], "holdout_gain": gains}
    )
    context.write("selection/class_cost", cost.assign(holdout_gain_lost=as_fitted - cost["holdout_gain"]))
    context.record.notes.append(
        f"With classes for {listed(most_classes)}, the held-out gain is {number(gains[-1])}, "
        f"against {number(as_fitted)} as fitted."
    )


def _gains_in_classes(candidate: Candidate, choices: list[dict[str, int]]) -> list[float]:
    """The held-out gain under each choice of the most classes by factor. Those of the previous tariff may be kept."""
    context, experience, model = candidate.context, candidate.experience, candidate.model
    tariff_for = partial(refit_to, stored_refits(context, f"models/{model}"))
    saved, weight = np.zeros(len(choices)), 0.0
    for tariff, seen, held_out in trials(experience, context.model(model).target, tariff_for):
        cells = seen.over(tariff.factors)
        tariff = centred(tariff, level_shares(tariff, cells), two_way_multipliers(tariff))
        for i, choice in enumerate(choices):
            rules = Rules(classes=choice, max_change=candidate.rules.max_change)
            in_classes = collapse_to_classes(tariff, cells, rules, candidate.previous.rates)[0]
            saved[i] += gain_over_flat(in_classes, seen, held_out)
        weight += held_out.weight.sum()
    return list(saved / weight)
