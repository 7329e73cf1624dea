"""Draft a review file from the data, with the reason for each guess and a question for each doubt."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from tariff_models.arrays import Floats
from tariff_pipeline.draft import names
from tariff_pipeline.draft.exposure import settle_exposure, settle_valuation
from tariff_pipeline.draft.factors import Proposal, propose_factors
from tariff_pipeline.draft.keys import ask_about_orphans, settle_claims_table, settle_key, settle_year
from tariff_pipeline.draft.outcomes import settle_claims
from tariff_pipeline.draft.outline import PerilOutline, Section
from tariff_pipeline.draft.perils import settle_premiums
from tariff_pipeline.draft.sample import NOTHING, sample_of
from tariff_pipeline.ingest.sizes import is_heavy_tail, suggested_cap
from tariff_pipeline.reading.formats.opening import file_options
from tariff_pipeline.review.schema import DEFAULT_METHODS
from tariff_pipeline.storage.files import identifier
from tariff_pipeline.urls import local_path

YAML_WORDS = ("null", "true", "false", "yes", "no", "on", "off")


def draft_review(data: Path, claims: Path | None = None, **options: str) -> str:
    """`options` say how to read the policies, as in a review file."""
    for path in filter(None, (data, claims)):
        local_path(path, "A file to draft from")
    policies = Section(sample_of(data, file_options(options)))
    policies.keys = {"path": (data.absolute().as_posix(), "")} | {key: (value, "") for key, value in options.items()}
    sections = {"policies": policies}
    premiums = [c for c in policies.free if c.numbers is not None and c.is_called(names.PREMIUM) and c.distinct > 2]
    if premiums:
        policies.take("premium", max(premiums, key=lambda c: (c.is_called("earned"), c.filled.sum())), "its name")
    last_claim = None
    if claims:
        sections["claims"] = table = Section(
            sample_of(claims, file_options({})), {"path": (claims.absolute().as_posix(), "")}
        )
        counts, amounts = settle_claims_table(table, policies)
        last_claim = day.last_day if (day := table.column("date")) else None
        _settle_caps(table, policies, amounts, None)
    else:
        settle_key(policies)
        counts, amounts = settle_claims(policies)
        settle_premiums(policies, None)
        _settle_caps(policies, policies, amounts, counts)
    weight = settle_exposure(policies, counts)
    settle_valuation(policies, last_claim)
    years = settle_year(policies)
    if claims:
        ask_about_orphans(sections["claims"], policies)
    proposals = propose_factors(policies, weight, counts)
    for section in sections.values():
        _settle_empty_values(section, [own for own in proposals if section is policies])
    questions = [question for section in sections.values() for question in section.questions]
    questions += [] if proposals else ["Which columns are rating factors? None was found. List them in `factors`."]

    lines = ["# A draft. Check each line marked GUESS, then: tariff run THIS_FILE"]
    if questions:
        lines.append("questions:  # The run stops until these are answered and deleted.")
    lines += [f"  - {_yaml(question)}" for question in questions]
    stem = re.sub(r"[^A-Za-z0-9]+", "_", data.name.partition(".")[0]).strip("_")
    lines.append(f"name: {identifier(stem or 'review')}")
    for name, section in sections.items():
        lines += [f"{name}:", *_section_lines(section)]
    if policies.perils:
        lines.append("perils:  # Each gets a tariff of its own, and a policy pays for those that it has.")
    for name, peril in policies.perils.items():
        lines += [f"  {_yaml(name)}:", *(f"  {line}" for line in _key_lines(peril))]
    lines += [f"experience_years: {min(years, 100)}  # GUESS: all that the data has"] * (years > 5)
    lines.append("factors:  # Those that carry nothing drop out. Remove what may not be rated on.")
    lines += map(_factor_line, proposals)
    lines += [f"  # {_yaml(column.name)} is left out: {reason}." for column, reason in policies.left_out.items()]
    lines += _model_lines(
        counted=bool(claims or policies.perils) or "claim_count" in policies.keys, has_amounts=amounts is not None
    )
    return "\n".join(lines) + "\n"


def _settle_caps(section: Section, policies: Section, amounts: Floats | None, counts: Floats | None) -> None:
    for peril in policies.perils.values():
        _settle_cap(peril, peril.amounts, peril.counts)
    if not policies.perils:
        _settle_cap(section, amounts, counts)


def _settle_cap(section: Section | PerilOutline, amounts: Floats | None, counts: Floats | None) -> None:
    if amounts is None or not (paid := amounts > 0).any():
        return
    number = np.ones(np.count_nonzero(paid)) if counts is None else np.maximum(counts[paid], 1)
    sizes = amounts[paid] / number
    mean = float(np.average(sizes, weights=number))
    if is_heavy_tail(float(sizes.max()), mean, float(number @ sizes**2)):
        why = f"the largest claim is {sizes.max() / mean:,.0f} times the average; the excess is spread over all rates"
        section.keys["cap"] = suggested_cap(mean), why


def _settle_empty_values(section: Section, proposals: list[Proposal]) -> None:
    """A measure knows no word for nothing. A banded factor knows the usual ones."""
    measures = [c for c, key in section.used.items() if key not in ("key", "id")]
    words = {word for column in measures for word in column.words if word in NOTHING}
    words |= {word for own in proposals if "bands" in own.keys for word in own.column.words if word not in NOTHING}
    if words:
        section.keys["empty_values"] = sorted(words), "they stand among numbers"


def _key_lines(section: Section | PerilOutline) -> Iterator[str]:
    for key, (value, why) in section.keys.items():
        yield f"  {key}: {_yaml(value)}".rstrip() + f"  # GUESS: {why}" * bool(why)


def _section_lines(section: Section) -> Iterator[str]:
    yield from _key_lines(section)
    yield from ["  derive:"] * bool(section.derive)
    for name, (expression, why) in section.derive.items():
        yield f"    {name}: {_yaml(expression)}  # GUESS: {why}"


def _factor_line(proposal: Proposal) -> str:
    keys = ({} if proposal.name == proposal.column.name else {"column": proposal.column.name}) | proposal.keys
    remarks = [] if "bands" in keys else [f"{proposal.column.distinct:,} levels"]
    remarks += ["it is often unlawful to rate on this; `controls` can average it out"] * proposal.is_protected
    entries = ", ".join(f"{key}: {_yaml(value)}" for key, value in keys.items())
    return f"  {_yaml(proposal.name)}: {{{entries}}}" + f"  # {'; '.join(remarks)}" * bool(remarks)


def _model_lines(counted: bool, has_amounts: bool) -> Iterator[str]:
    yield f"target: {'pure_premium' if has_amounts else 'frequency'}"
    yield "models:"
    if product := counted and has_amounts:
        yield "  frequency: {method: gam, target: frequency}"
        yield "  severity: {method: gam, target: severity}"
        yield "  frequency_severity: {method: frequency_severity, frequency: frequency, severity: severity}"
    else:
        yield "  gam: {method: gam}"
    yield from (f"  {method}: {{method: {method}, classes: auto}}" for method in DEFAULT_METHODS)
    yield "adequacy: {classes: auto}"
    yield "selection: {balance_to: observed}  # To charge a premium, add loadings: {expenses: 0.25, profit: 0.05}"
    yield f"publish: {{model: {'frequency_severity' if product else 'gam'}}}"


def _yaml(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_yaml, value))}]"
    if not isinstance(value, str):
        return "" if value is None else f"{value:.15g}" if isinstance(value, float) else json.dumps(value)
    if re.fullmatch(r"[\w/][\w/.\-]*", value) and value.lower() not in YAML_WORDS:
        return value
    if '"' in value and value.isprintable():
        return "'" + value.replace("'", "''") + "'"
    return json.dumps(value, ensure_ascii=not value.isprintable())
