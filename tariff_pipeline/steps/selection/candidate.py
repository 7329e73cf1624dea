"""The chosen model under the actuary's rules, before any transition from today's prices."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from tariff_models import algebra
from tariff_models.errors import ModelError, listed
from tariff_models.fit import Fit
from tariff_models.selection import Rules, Selection, select
from tariff_models.selection.controls import AVERAGE
from tariff_models.tariff import Tariff
from tariff_pipeline.errors import CheckError
from tariff_pipeline.published.layout import is_in_premium
from tariff_pipeline.published.tariff import PublishedPerils, load_tariff
from tariff_pipeline.steps.context import Context
from tariff_pipeline.steps.data.experience import Experience, Sample
from tariff_pipeline.steps.in_force import previous_on_levels
from tariff_pipeline.steps.models.fitting import stored_fit
from tariff_pipeline.steps.selection.choice import choose_model
from tariff_pipeline.steps.selection.choices import ChosenRelativity, at_chosen_bases, chosen_relativities, with_choices


class _Previous(NamedTuple):
    label: str | None = None
    rates: Tariff | None = None  # What `max_change` is measured from.


@dataclass(frozen=True)
class Candidate:
    context: Context
    experience: Experience
    model: str
    reason: str
    """Why that model was chosen."""
    fit: Fit
    rules: Rules
    """The choices are among its overrides."""
    choices: list[ChosenRelativity]
    previous: _Previous
    selection: Selection
    _refits: dict[Sample, Fit] = field(default_factory=dict)

    def without(self, sample: Sample, rules: Rules | None = None) -> Selection:
        """The same selection, or one by other `rules`, from the model's refit without a sample.

        A control for the year is treated as in the model's own validation, so that the two gains can be compared.
        """
        rules = rules or self.rules
        controls = dict(rules.controls)
        if "year" in controls and sample.column == "year":
            controls["year"] = str(self.experience.years[-2])
        else:
            controls.pop("year", None)
        return select(self.refit_without(sample), replace(rules, controls=controls), self.previous.rates)

    def refit_without(self, sample: Sample) -> Fit:
        if sample not in self._refits:
            fit = stored_fit(self.context, self.experience, self.model, sample.rest)
            self._refits[sample] = at_chosen_bases(fit, self.choices)
        return self._refits[sample]


def candidate_of(context: Context) -> Candidate:
    experience = Experience(context)
    model, reason = choose_model(context)
    fit = stored_fit(context, experience, model)
    rules = _rules(experience)
    _check_reference_levels(experience, fit.tariff, rules)
    previous = _previous(context, experience, fit)
    if rules.max_change is not None and previous.rates:
        fit = _with_previous_bases(context, fit, previous.rates)
    choices = chosen_relativities(context, fit, rules)
    fit, rules = at_chosen_bases(fit, choices), with_choices(rules, choices)
    try:
        selection = select(fit, rules, previous.rates)
    except ModelError as error:
        if choices and "override" in str(error):
            error.args = (f"{error} Those in `selection.choices` are overrides too.",)
        raise
    refuse_breaches(selection)
    return Candidate(context, experience, model, reason, fit, rules, choices, previous, selection)


def refuse_breaches(selection: Selection) -> None:
    for breach in selection.breaches:
        if breach.stops:
            raise CheckError(breach.message)


def _previous(context: Context, experience: Experience, fit: Fit) -> _Previous:
    """The previous tariff, as far as this one can be compared with it."""
    notes, target = context.record.notes, fit.cells.target
    folder = context.graph.previous(context.peril)
    previous = load_tariff(folder) if folder else None
    if isinstance(previous, PublishedPerils):
        notes.append("The previous tariff is a sum of perils, so only whole premiums are compared with it.")
        return _Previous(previous.label if previous.target == target else None)
    if previous and previous.target != target:
        notes.append(f"The previous tariff is one of {previous.target}, so it is not compared with this one.")
        previous = None
    if previous and is_in_premium(previous.manifest, context.graph.year):
        if len(experience.years) > 1:
            notes.append(
                "Earlier years' premiums do not hold the last loss-ratio tariff, so part of it is charged again. "
                "Restate them at today's rates, or set `experience_years: 1`."
            )
        return _Previous(
            previous.label, algebra.rebased(algebra.flat(fit.tariff.factors), _bases(previous.before_expense))
        )
    scaled = [factor.name for factor in fit.tariff.factors if factor.fixed and np.ptp(factor.fixed_scale())]
    if target == "loss_ratio" and scaled:
        notes.append(
            f"The fixed scale of {listed(scaled)} multiplies the premium. If that already holds it, give ones."
        )
    if not previous:
        return _Previous()
    on_levels = previous_on_levels(context) if "in_force" in context.inputs else None
    return _Previous(previous.label, on_levels or previous.before_expense)


def _bases(tariff: Tariff) -> dict[str, str | None]:
    return {factor.name: factor.base for factor in tariff.factors}


def _with_previous_bases(context: Context, fit: Fit, previous: Tariff) -> Fit:
    """Keep last year's base levels where the review names none, so that the cap shows in the printed relativities."""
    if fit.has_indicators or not algebra.is_product(fit.tariff) or algebra.lowest_rate(fit.tariff) <= 0:
        return fit
    unnamed = {name for name, spec in context.review.factors.items() if spec.base is None}
    bases = {name: base for name, base in _bases(previous).items() if name in unnamed}
    return replace(fit, tariff=algebra.rebased(fit.tariff, bases))


def _rules(experience: Experience) -> Rules:
    """The review file's `selection` as the library's rules."""
    spec = experience.review.selection
    # An automatic choice of model must not change the total.
    is_automatic = experience.review.published_model == "best" and "balance_to" not in spec.model_fields_set
    return Rules(
        overrides={
            name: experience.by_level(name, relativities, "selection", "overrides", name)
            for name, relativities in spec.overrides.items()
        },
        credibility=spec.credibility,
        monotone=spec.monotone,
        max_change=spec.max_change,
        controls=experience.controls,
        balance_to="observed" if is_automatic else spec.balance_to,
        fixed_expense=spec.loadings.fixed_expense,
        expenses=spec.loadings.expenses,
        profit=spec.loadings.profit,
        relativity_decimals=spec.rounding.relativities,
        base_decimals=spec.rounding.base,
        classes=spec.classes,
    )


def _check_reference_levels(experience: Experience, fitted: Tariff, rules: Rules) -> None:
    """Refuse a control or an override whose base level has no claims: the fit has moved that base elsewhere."""
    held_at_a_level = [name for name, level in rules.controls.items() if level != AVERAGE]
    for name in (*held_at_a_level, *rules.overrides):
        base = experience.factors[name].base
        if fitted.factor(name).base != base:
            key = f"controls.{name}" if name in rules.controls else f"factors.{name}.base"
            raise CheckError(f"{base!r} of {name!r} has no claims, so no rate can rest on it. Change `{key}`.")
