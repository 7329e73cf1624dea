"""Rank the groupings of a factor, and write the recommended one as text for the review file."""

from typing import Any

import pandas as pd
import yaml

from tariff_models.errors import ModelError
from tariff_models.factors import MISSING, Factor, as_number
from tariff_models.subdivision.classes import class_name
from tariff_models.subdivision.ranking import Subdivision, rank_subdivisions
from tariff_pipeline.engine.findings import Finding
from tariff_pipeline.reading.values.levels import band_names
from tariff_pipeline.review.data import FactorSpec
from tariff_pipeline.steps.context import Context
from tariff_pipeline.steps.models.experience import Experience
from tariff_pipeline.steps.results import Recommendation

COLUMNS: dict[str, Any] = {
    "grouping": "str",
    "classes": int,
    "W": float,
    "V": float,
    "T": float,
    "shortlisted": bool,
    "recommended": bool,
}


def subdivision(context: Context) -> None:
    record, experience = context.record, Experience(context)
    try:
        result = _rank(context, experience)
    except ModelError as error:
        context.write(context.step, pd.DataFrame({name: pd.Series(dtype=kind) for name, kind in COLUMNS.items()}))
        record.findings = [Finding("ranked", False, f"The subdivision {context.subject!r} cannot be ranked. {error}")]
        return
    ranking, text = result.ranking, None
    record.notes += result.notes
    record.figures = {"search": result.search, "candidates": len(ranking)}
    if result.recommended is not None:
        members = context.loaded("policies").members
        entries = {
            name: _entry(context.banded.factors[name], experience.factors[name], members[name], classes)
            for name, classes in result.recommended.items()
        }
        text = yaml.safe_dump(
            {"factors": entries}, sort_keys=False, allow_unicode=True, default_flow_style=None, width=100
        )
        context.draft(f"{context.step}.yaml").write_text(text, encoding="utf-8")
        best = ranking[ranking["recommended"]].iloc[0]
        record.figures |= {
            "classes": best["classes"],
            "stability": result.stability,
            "agreement": result.agreement,
            "p_value": result.p_value,
        }
        Recommendation(grouping=best["grouping"], review_text=text).store(record)
    context.write(
        context.step,
        ranking.assign(
            p_value=result.p_value, review_text=pd.Series(text, ranking.index, "str").where(ranking["recommended"])
        ),
    )
    context.preview = ranking[list(COLUMNS)]
    record.findings = [Finding("ranked", True, f"{len(ranking):,} groupings were ranked.")]


def _rank(context: Context, experience: Experience) -> Subdivision:
    spec, frame, period = context.review.subdivisions[context.subject], experience.frame, "year"
    if len(experience.years) == 1 and (frame["rows"] > 1).any():
        frame, period = experience.rows, "fold"
        context.record.notes.append("There is one year, so its policies were split into five pseudo-periods.")
    elif len(experience.years) == 1:
        context.record.notes.append("The data is one year of cells, which cannot be split into periods.")
    place = ("subdivisions", context.subject, "candidates")
    candidates = [
        {
            name: [[experience.level(name, level, *place) for level in levels] for levels in merged]
            for name, merged in c.items()
        }
        for c in spec.candidates
    ]
    others = [factor for name, factor in experience.factors.items() if name not in spec.factors]
    return rank_subdivisions(
        frame,
        [experience.factors[name] for name in spec.factors],
        context.review.target,
        period=period,
        standardise_by=others if spec.standardise else (),
        candidates=candidates,
        min_volume=spec.min_volume,
        shortlist=spec.shortlist,
        resamples=spec.resamples,
    )


def _entry(spec: FactorSpec, factor: Factor, members: dict[str, list[str]], classes: list[list[str]]) -> dict[str, Any]:
    """The factor's entry with these classes: as bands where they are ranges of a number, else as groups."""
    entry = spec.model_dump(include={"column", "case_sensitive", "ordered", "bands", "within"}, exclude_defaults=True)
    ungrouped = [[member for level in levels for member in members[level]] for levels in classes]
    lower_bounds = dict(zip(band_names(spec.bounds)[1:], spec.bounds, strict=False)) if spec.bands else {}
    numbers = [as_number(level) for levels in ungrouped for level in levels if level != MISSING]
    is_range = spec.bands or (None not in numbers and numbers == sorted(set(numbers)))  # type: ignore[type-var]
    ranges = [levels for levels in ungrouped if levels != [MISSING]]
    plain = not (spec.groups or spec.levels or any(MISSING in levels for levels in ranges))
    if factor.ordered and is_range and plain and len(ranges) > 1 and len(classes) < sum(map(len, classes)):
        entry["bands"] = [lower_bounds[levels[0]] if spec.bands else float(levels[0]) for levels in ranges[1:]]
    else:
        names = [class_name(factor, levels) for levels in classes]
        names = [
            name if len(name) <= 40 or len(c) == 1 else f"group {i}"
            for i, (name, c) in enumerate(zip(names, classes, strict=True), 1)
        ]
        entry["groups"] = {name: levels for name, levels in zip(names, ungrouped, strict=True) if levels != [name]}
        entry["levels"] = names if spec.levels else []
    entry["bands"] = [int(bound) if bound.is_integer() else bound for bound in entry.get("bands", [])]
    return {key: value for key, value in entry.items() if value}
