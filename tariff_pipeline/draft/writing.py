"""Write a draft as YAML, with its reasons as comments."""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tariff_pipeline.draft.experience import Experience
from tariff_pipeline.draft.factors import ProposedFactor
from tariff_pipeline.draft.outline import Section, Setting
from tariff_pipeline.draft.projection import Projection
from tariff_pipeline.review.schema import DEFAULT_METHODS
from tariff_pipeline.schemas import schema_path

YAML_WORDS = ("null", "true", "false", "yes", "no", "on", "off")
USUAL_YEARS = 5  # More years of experience than this are asked for by a key.
MOST_YEARS = 100


@dataclass(frozen=True)
class Draft:
    """All that was settled. There is no `experience` where the policies have no years."""

    name: str
    policies: Section
    claims: Section | None
    factors: list[ProposedFactor]
    experience: Experience | None
    projection: Projection
    has_amounts: bool
    manual: Path | None = None

    @property
    def has_counts(self) -> bool:
        return bool(self.claims or self.policies.perils or {"claim_count", "claim_id"} & set(self.policies.settings))

    @property
    def questions(self) -> dict[str, list[str]]:
        """The open questions of both tables, with their choices."""
        return self.policies.questions


def as_yaml(draft: Draft, choices: dict[str, list[str]], folder: Path | None = None) -> str:
    """Return the text of the review file. `choices` has the lines of comment under each question.

    Paths within the `folder` of the review file are relative to it.
    """
    return "".join(f"{line}\n" for line in _lines(draft, choices, folder))


def one_line(text: str) -> str:
    """Replace what would end a comment, or steer a terminal. A column's name may hold anything."""
    return "".join(character if character.isprintable() else " " for character in text)


def _lines(draft: Draft, choices: dict[str, list[str]], folder: Path | None) -> Iterator[str]:
    yield f"# yaml-language-server: $schema={schema_path('review').as_uri()}"
    yield "# A draft. Check each line marked GUESS, then: tariff run THIS_FILE"
    if draft.questions:
        yield "questions:  # The run stops until you keep the lines of one choice for each, and delete this key."
    for question in draft.questions:
        yield f"  - {as_value(question)}"
        yield from (f"  # {one_line(line)}" for line in choices.get(question, []))
    yield f"name: {as_value(draft.name)}"
    yield from _section_lines("policies", draft.policies, folder)
    if draft.claims:
        yield from _section_lines("claims", draft.claims, folder)
        if draft.claims.max_rejected:
            yield f"max_rejected: {draft.claims.max_rejected:g}"
    if draft.manual:
        yield f"manual: {as_value(_path_from(folder, draft.manual))}  # Changes are measured from it."
    if draft.policies.perils:
        yield "perils:  # Each gets a tariff of its own, and a policy pays for those that it has."
    for name, peril in draft.policies.perils.items():
        yield f"  {as_value(name)}:"
        yield from _setting_lines(peril.settings, indent="    ")
    yield from _projection_lines(draft.experience, draft.projection)
    yield "factors:  # Those that carry nothing drop out. Remove what may not be rated on."
    yield from map(_factor_line, draft.factors)
    for column, reason in draft.policies.left_out.items():
        yield f"  # {as_value(column.name)} is left out: {reason}."
    yield from _model_lines(draft)


def _path_from(folder: Path | None, path: Path) -> str:
    path = path.absolute()
    return (path.relative_to(folder) if folder and path.is_relative_to(folder) else path).as_posix()


def _section_lines(name: str, section: Section, folder: Path | None) -> Iterator[str]:
    yield f"{name}:"
    path = Setting(_path_from(folder, section.settings["path"].value))
    yield from _setting_lines(section.settings | {"path": path}, indent="  ")
    if section.derive:
        yield "  derive:"
        yield from _setting_lines(section.derive, indent="    ")


def _projection_lines(experience: Experience | None, projection: Projection) -> Iterator[str]:
    if experience and experience.is_cut:
        reason = f"the cover before {experience.first_year} lacks its claims"
        yield f"experience_years: {min(experience.years, MOST_YEARS)}  # GUESS: {reason}"
    elif experience and experience.years > USUAL_YEARS:
        yield f"experience_years: {min(experience.years, MOST_YEARS)}  # GUESS: all that the data has"
    if projection.effective:
        yield from _setting_lines({"effective": projection.effective}, indent="")
    if projection.remark:
        yield f"# {projection.remark}"
    if projection.adjustments:
        yield "adjustments:"
        yield from _setting_lines(projection.adjustments, indent="  ")


def _setting_lines(settings: dict[str, Setting], indent: str) -> Iterator[str]:
    for key, setting in settings.items():
        line = f"{indent}{key}: {as_value(setting.value)}".rstrip()
        yield f"{line}  # GUESS: {setting.reason}" if setting.reason else line


def _factor_line(factor: ProposedFactor) -> str:
    keys = {
        "column": None if factor.name == factor.column.name else factor.column.name,
        "bands": "auto" if factor.is_banded else None,
        "base": factor.base,
        "within": factor.within,
        "location": factor.location,
    }
    entries = ", ".join(f"{key}: {as_value(value)}" for key, value in keys.items() if value is not None)
    remarks = [] if factor.is_banded else [f"{factor.column.distinct:,} levels"]
    if factor.is_protected:
        remarks.append("it is often unlawful to rate on this; `controls` can average it out")
    line = f"  {as_value(factor.name)}: {{{entries}}}"
    return f"{line}  # {'; '.join(remarks)}" if remarks else line


def _model_lines(draft: Draft) -> Iterator[str]:
    yield f"target: {'pure_premium' if draft.has_amounts else 'frequency'}"
    yield "models:"
    prior = ", prior: previous" if draft.manual else ""
    if draft.has_counts and draft.has_amounts:
        published = "frequency_severity"
        yield f"  frequency: {{method: gam, target: frequency{prior}}}"
        yield f"  severity: {{method: gam, target: severity{prior}}}"
        yield "  frequency_severity: {method: frequency_severity, frequency: frequency, severity: severity}"
    else:
        published = "gam"
        yield f"  gam: {{method: gam{prior}}}"
    for method in DEFAULT_METHODS:
        yield f"  {method}: {{method: {method}, classes: auto}}"
    yield "adequacy: {classes: auto}"
    yield "selection: {balance_to: observed}  # To charge a premium, add loadings: {expenses: 0.25, profit: 0.05}"
    yield f"publish: {{model: {published}}}"


def as_value(value: Any) -> str:
    """Write a value on one line of YAML, in quotes only where it needs them."""
    if value is None:
        return ""
    if isinstance(value, list):
        return f"[{', '.join(map(as_value, value))}]"
    if isinstance(value, dict):
        return "{" + ", ".join(f"{as_value(key)}: {as_value(entry)}" for key, entry in value.items()) + "}"
    if isinstance(value, float):
        return f"{value:.15g}"
    if not isinstance(value, str):
        return json.dumps(value)
    if re.fullmatch(r"[\w/][\w/.\-]*", value) and value.lower() not in YAML_WORDS:
        return value
    if '"' in value and value.isprintable():
        return "'" + value.replace("'", "''") + "'"
    return json.dumps(value, ensure_ascii=not value.isprintable())
