"""Check the relativities in `selection.choices` against the fit, and make overrides of them."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tariff_models import algebra
from tariff_models.errors import listed, suggestion
from tariff_models.factors import Factor
from tariff_models.fit import Fit
from tariff_models.selection import Rules
from tariff_pipeline.errors import InputError
from tariff_pipeline.ingest.choices_file import ChoiceRow, read_choices
from tariff_pipeline.published.layout import read_manifest
from tariff_pipeline.reading.sources import side_file_path
from tariff_pipeline.review.section import spelling_key
from tariff_pipeline.steps.context import Context


class ChosenRelativity(NamedTuple):
    factor: str
    level: str
    base: str  # The level that it is relative to.
    selected: float
    reason: str


def chosen_relativities(context: Context, fit: Fit, rules: Rules) -> list[ChosenRelativity]:
    """Read the choices for this review or peril, in the order of the tariff's factors and levels."""
    review = context.review
    if not (file := review.selection.choices):
        return []
    try:
        rows = read_choices(side_file_path(review, file, context.graph.year), file)
        if not rows:
            context.record.notes.append(f"{file.path} holds no choices: no row is edited, and none has a reason.")
        rows_by_factor: dict[str, list[ChoiceRow]] = {}
        for row in rows:
            if _peril_of(row, list(context.graph.review.perils)) == context.peril:
                rows_by_factor.setdefault(_factor_of(row, fit, rules), []).append(row)
        return [
            choice
            for factor in fit.tariff.factors
            if factor.name in rows_by_factor
            for choice in _choices_of_factor(context, fit, rules, factor, rows_by_factor[factor.name])
        ]
    except InputError as error:
        raise InputError(f"{review.place('selection', 'choices')}: {error}") from None


def with_choices(rules: Rules, choices: Sequence[ChosenRelativity]) -> Rules:
    overrides = {name: dict(relativities) for name, relativities in rules.overrides.items()}
    for choice in choices:
        overrides.setdefault(choice.factor, {})[choice.level] = choice.selected
    return replace(rules, overrides=overrides)


def without_choice(rules: Rules, choice: ChosenRelativity) -> Rules:
    overrides = {name: dict(relativities) for name, relativities in rules.overrides.items()}
    del overrides[choice.factor][choice.level]
    return replace(rules, overrides={name: relativities for name, relativities in overrides.items() if relativities})


def at_chosen_bases(fit: Fit, choices: Sequence[ChosenRelativity]) -> Fit:
    """State the fit from the base levels that the choices are relative to. The largest level may since be another."""
    bases = {choice.factor: choice.base for choice in choices if choice.factor in fit.tariff.names}
    has_moved = any(fit.tariff.factor(name).base != base for name, base in bases.items())
    parts = tuple(at_chosen_bases(part, choices) for part in fit.parts)
    return replace(fit, tariff=algebra.rebased(fit.tariff, bases) if has_moved else fit.tariff, parts=parts)


def _named(text: str, names: Sequence[str]) -> str | None:
    return text if text in names else next((name for name in names if spelling_key(name) == spelling_key(text)), None)


def _peril_of(row: ChoiceRow, perils: list[str]) -> str:
    text = row.text("peril")
    if (peril := _named(text, perils or [""])) is None:
        problem = f"The review has no peril {text!r}." if text else "The choice needs a peril, in a column `peril`."
        raise row.error("peril", f"{problem} {suggestion(text, perils)}")
    return peril


def _factor_of(row: ChoiceRow, fit: Fit, rules: Rules) -> str:
    text, rated = row.text("factor"), [name for name in fit.tariff.names if name not in rules.controls]
    if not (name := _named(text, rated)):
        raise row.error("factor", f"The tariff has no factor {text!r}. {suggestion(text, rated)} Or delete the row.")
    if fit.tariff.factor(name).fixed is not None:
        raise row.error("factor", f"{name!r} has a fixed scale. Change that in the review file, and delete the row.")
    return name


def _choices_of_factor(
    context: Context, fit: Fit, rules: Rules, factor: Factor, rows: list[ChoiceRow]
) -> list[ChosenRelativity]:
    row_by_level: dict[str, ChoiceRow] = {}
    for row in rows:
        level = _level_of(context, factor, row, "level")
        if (first := row_by_level.setdefault(level, row)) is not row:
            problem = f"{level!r} of {factor.name!r} is also chosen in {first.address('level')}."
            raise row.error("level", f"{problem} Keep one.")
    base = _base_of(context, fit, factor, row_by_level)
    choices = []
    for level in filter(row_by_level.__contains__, factor.levels):
        row = row_by_level[level]
        choice = ChosenRelativity(factor.name, level, base, row.number("selected"), row.text("reason"))
        if (level, choice.selected, choice.reason) != (base, 1, ""):  # A table made by hand may list the base level.
            _check(choice, row, rules)
            choices.append(choice)
    pairs = [table.factors for table in fit.tariff.tables if factor.name in table.factors and np.ptp(table.values)]
    if choices and (partners := sorted({name for pair in pairs for name in pair} - {factor.name})):
        context.record.notes.append(
            f"A choice holds for every risk, so the chosen levels of {factor.name!r} lose their pairs with "
            f"{listed(partners)}. That moves prices even where the indicated relativity is chosen."
        )
    return choices


def _level_of(context: Context, factor: Factor, row: ChoiceRow, column: str) -> str:
    spec, text = context.review.factors[factor.name], row.text(column)
    if (level := spec.spellings(factor.levels).get(spec.key(text))) is None:
        hint = suggestion(text, factor.levels)
        raise row.error(column, f"{factor.name!r} has no level {text!r} in this review. {hint} Or delete the row.")
    return level


def _base_of(context: Context, fit: Fit, factor: Factor, rows: dict[str, ChoiceRow]) -> str:
    """The level that a factor's choices are relative to. It becomes the base level, unless the review names another."""
    is_named = context.review.factors[factor.name].base is not None
    stated = {_level_of(context, factor, row, "base level"): row for row in rows.values() if row.text("base level")}
    if len(stated) > 1:
        first, second, *_ = stated
        raise stated[second].error("base level", f"Other choices are relative to {first!r}. Give all the same base.")
    if not stated and not is_named:
        stated = _previous_base(context, factor, rows)
        context.record.notes.append(
            f"The choices for {factor.name!r} name no base level, and are taken as relative to "
            f"{next(iter(stated), factor.base)!r}. Give the factor a `base`, so that it cannot move."
        )
    base = next(iter(stated), str(factor.base))
    if base != factor.base:
        is_plain = algebra.is_product(fit.tariff) and not any(part.has_indicators for part in (fit, *fit.parts))
        has_claims = base in factor.levels and algebra.relativities(fit.tariff, factor.name)[factor.code(base)] > 0
        if is_named or not is_plain or not has_claims:
            raise stated[base].error(
                "base level",
                f"The choice is relative to {base!r}, but the base level of {factor.name!r} is now {factor.base!r}. "
                "Restate the choice and its base level, or give the factor its old `base`.",
            )
    return base


def _previous_base(context: Context, factor: Factor, rows: dict[str, ChoiceRow]) -> dict[str, ChoiceRow]:
    """The base level that the previous tariff took for one of these very choices, with that choice's row."""
    previous = context.graph.previous(context.peril)
    for old in read_manifest(previous).get("choices", []) if previous else []:
        row = rows.get(old["level"])
        if row and (old["factor"], old["selected"]) == (factor.name, row.number("selected")):
            return {old["base"]: row}
    return {}


def _check(choice: ChosenRelativity, row: ChoiceRow, rules: Rules) -> None:
    subject, decimals = f"{choice.level!r} of {choice.factor!r}", rules.relativity_decimals
    if choice.level == choice.base:
        raise row.error(
            "selected" if choice.selected != 1 else "reason",
            f"{subject} is the base level, so its relativity is 1. Delete the row, and choose for the other levels.",
        )
    if not 0 < choice.selected < math.inf:
        problem = f"{row.text('selected')!r} is no positive number" if row.text("selected") else "Nothing is selected"
        raise row.error("selected", f"{problem} for {subject}. Give a relativity such as 1.15, or delete the row.")
    if not choice.reason:
        raise row.error(
            "reason", f"The choice of {choice.selected:g} for {subject} has no reason. Give one, or delete the row."
        )
    if decimals is not None and abs(round(choice.selected, decimals) - choice.selected) > 1e-12:
        raise row.error("selected", f"`selection.rounding` keeps {decimals} decimals. Round {choice.selected:.15g}.")
    override = rules.overrides.get(choice.factor, {}).get(choice.level, choice.selected)
    if not math.isclose(override, choice.selected):
        raise row.error("selected", f"`selection.overrides` gives {subject} {override:g}. Remove one of the two.")
