"""Choose the model and temper it into the tariff that is proposed."""

import numpy as np
import pandas as pd

from tariff_models import algebra
from tariff_models.collapse import collapsed
from tariff_models.errors import ModelError, listed
from tariff_models.overrides import refit_with_overrides
from tariff_models.selection import Rules, temper
from tariff_models.tariff import MOST_COMBINATIONS, Tariff
from tariff_models.validation import deviance_saved
from tariff_pipeline.errors import CheckError, InputError
from tariff_pipeline.formatting import number
from tariff_pipeline.published.tariff import load_tariff
from tariff_pipeline.steps.context import Context
from tariff_pipeline.steps.experience import Experience
from tariff_pipeline.steps.fitting import stored_fit
from tariff_pipeline.steps.holdout import trials
from tariff_pipeline.steps.results import Proposal
from tariff_pipeline.steps.stored import store_tariff, stored_refits, stored_tariff


def selection(context: Context) -> None:
    record, experience = context.record, Experience(context)
    record.content = context.graph.inherited("selection")
    name, reason = _choose(context)
    target = context.model(name).target
    fitted, rules = stored_tariff(context, f"models/{name}"), _rules(experience)
    _check_reference_levels(experience, fitted, rules)
    refitted = fitted
    if rules.overrides:
        refitted = refit_with_overrides(stored_fit(context, experience, name), rules.overrides)

    previous = load_tariff(path) if (path := context.graph.previous()) else None
    if previous and previous.target != target:
        record.notes.append(f"The previous tariff is one of {previous.target}, so it is not compared with this one.")
        previous = None
    cells = experience.cells(target, [name for name in experience.factors if name in fitted.names]).over(fitted.factors)
    result = temper(fitted, refitted, cells, rules, previous.before_loadings if previous else None)
    _refuse_rates_not_positive(result.tariff, result.relativities, name)

    context.write("selection/relativities", result.relativities)
    context.write("selection/steps", result.steps)
    context.preview = result.relativities[["factor", "level", "fitted", "selected", "reason"]]
    record.notes += result.notes
    if rules.classes:
        _write_classes(context, experience, name, result.relativities)
    proposal = Proposal(
        target=target,
        factors=store_tariff(context, result.tariff),
        model=name,
        reason=reason,
        controls=experience.controls,
        previous=previous.label if previous else None,
        base_rate=result.steps["base_rate"].iloc[-1],
        average_rate=result.steps["average_rate"].iloc[-1],
    )
    proposal.store(record)
    record.figures = proposal.figures


def _choose(context: Context) -> tuple[str, str]:
    review, table = context.review, context.read("comparison").set_index("model")
    if (name := review.published_model) != "best":
        own = context.model(name)
        if own.status == "refused":
            raise InputError(f"The model to publish, {name}, cannot be fitted. {own.problem}")
        if not own.converged:
            raise CheckError(f"The model to publish, {name}, did not converge. {own.problem}")
        return name, "the review file names it" if review.publish.model else "it is the default"

    rivals = table[(table["target"] == review.target) & np.isfinite(table["holdout_gain"])]
    # Credibility or an override can lift a rate of zero, but nothing mends a negative one.
    gain = rivals.loc[rivals["lowest_rate"] >= 0, "holdout_gain"].sort_values(ascending=False, kind="stable")
    if gain.empty:
        raise CheckError(
            f"No model of {review.target} has positive rates and a held-out deviance, so `best` cannot choose. "
            "See the models' notes, and name one in `publish.model`."
        )
    best = str(gain.index[0])
    reason = f"it has the lowest deviance on {table.loc[best, 'validation']!s}: a gain of {gain.iloc[0]:.6g}"
    return best, reason + (f", against {gain.iloc[1]:.6g} for {gain.index[1]}" if len(gain) > 1 else "")


def _rules(experience: Experience) -> Rules:
    spec = experience.review.selection
    overrides = {
        name: {
            experience.level(name, level, "selection", "overrides", name, level): value
            for level, value in given.items()
        }
        for name, given in spec.overrides.items()
    }
    return Rules(
        overrides,
        spec.credibility,
        spec.monotone,
        spec.max_change,
        experience.controls,
        spec.balance_to,
        **spec.loadings.model_dump(),
        relativity_decimals=spec.rounding.relativities,
        base_decimals=spec.rounding.base,
        classes=spec.classes,
    )


def _write_classes(context: Context, experience: Experience, model: str, relativities: pd.DataFrame) -> None:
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
            saved += [deviance_saved(collapsed(tariff, own, choice)[0], seen, held_out).sum() for choice in choices]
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


def _check_reference_levels(experience: Experience, fitted: Tariff, rules: Rules) -> None:
    """A fit moves a base level that has no claims, but controls and overrides mean that very level."""
    for name in (*rules.controls, *rules.overrides):
        if fitted.factor(name).base != (level := experience.factors[name].base):
            key = f"controls.{name}" if name in rules.controls else f"factors.{name}.base"
            raise CheckError(f"{level!r} of {name!r} has no claims, so no rate can rest on it. Change `{key}`.")


def _refuse_rates_not_positive(tariff: Tariff, relativities: pd.DataFrame, model: str) -> None:
    if len(zero := relativities[relativities["selected"] == 0]):
        levels = "; ".join(f"{listed(rows['level'])} of {name!r}" for name, rows in zero.groupby("factor", sort=False))
        raise CheckError(
            f"A rate of zero is never published, and the relativity is 0 for {levels}, as it is for a level without "
            "claims. Group the level with another (`groups`), override it (`selection.overrides`), or give the "
            "factor credibility (`selection.credibility`)."
        )
    if tariff.combinations <= MOST_COMBINATIONS:
        if (grid := tariff.grid()).min() > 0 and np.isfinite(grid).all():
            return
        bad = np.argwhere(~(grid > 0) | np.isinf(grid))
        cells = [
            ", ".join(f"{f.name} = {f.levels[i]}" for f, i in zip(tariff.factors, cell, strict=True))
            for cell in bad[:5]
        ]
        where = f"is not positive for {len(bad):,} combinations of levels: ({'); ('.join(cells)})"
    elif algebra.lowest_possible_rate(tariff) > 0:
        return
    else:
        where = "cannot be shown to be positive for every combination of levels"
    raise CheckError(f"The rate of {model} {where}. Publish a multiplicative model, or group thin levels.")
