"""Rank the groupings of a factor, and write the recommended one as text for the review file."""

from collections.abc import Mapping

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
from tariff_pipeline.steps.data.experience import Experience
from tariff_pipeline.steps.results import Recommendation

Grouping = list[list[str]]  # The levels of each class.

COLUMN_TYPES = {
    "grouping": "str",
    "classes": "int64",
    "W": "float64",
    "V": "float64",
    "T": "float64",
    "shortlisted": "bool",
    "recommended": "bool",
}
LONGEST_CLASS_NAME = 40


def rank_groupings(context: Context) -> None:
    record, experience = context.record, Experience(context)
    try:
        result = _rank(context, experience)
    except ModelError as error:
        context.write(context.step_name, pd.DataFrame(columns=list(COLUMN_TYPES)).astype(COLUMN_TYPES))
        message = f"The subdivision {context.subject!r} cannot be ranked. {error}"
        record.findings = [Finding("ranked", passed=False, message=message)]
        return
    ranking = result.ranking
    record.notes += result.notes
    record.figures = {"search": result.search, "candidates": len(ranking)}
    review_text = None
    if result.recommended is not None:
        review_text = _review_text(context, experience, result.recommended)
        context.output_path(f"{context.step_name}.yaml").write_text(review_text, encoding="utf-8")
        best = ranking[ranking["recommended"]].iloc[0]
        record.figures |= {
            "classes": best["classes"],
            "stability": result.stability,
            "agreement": result.agreement,
            "p_value": result.p_value,
        }
        Recommendation(grouping=best["grouping"], review_text=review_text).store(record)
    texts = pd.Series(review_text, ranking.index, "str").where(ranking["recommended"])
    context.write(context.step_name, ranking.assign(p_value=result.p_value, review_text=texts))
    context.preview = ranking[list(COLUMN_TYPES)]
    record.findings = [Finding("ranked", passed=True, message=f"{len(ranking):,} groupings were ranked.")]


def _rank(context: Context, experience: Experience) -> Subdivision:
    spec = context.review.subdivisions[context.subject]
    frame, period = experience.frame, "year"
    if len(experience.years) == 1 and (frame["rows"] > 1).any():
        frame, period = experience.finest_frame, "fold"
        context.record.notes.append("There is one year, so its policies were split into five pseudo-periods.")
    elif len(experience.years) == 1:
        context.record.notes.append("The data is one year of cells, which cannot be split into periods.")

    def as_in_the_data(factor: str, grouping: Grouping) -> Grouping:
        keys = ("subdivisions", context.subject, "candidates")
        return [[experience.level(factor, level, *keys) for level in levels] for levels in grouping]

    candidates = [
        {factor: as_in_the_data(factor, grouping) for factor, grouping in candidate.items()}
        for candidate in spec.candidates
    ]
    other_factors = [factor for name, factor in experience.factors.items() if name not in spec.factors]
    return rank_subdivisions(
        frame,
        [experience.factors[name] for name in spec.factors],
        context.review.target,
        period=period,
        standardise_by=other_factors if spec.standardise else (),
        candidates=candidates,
        min_volume=spec.min_volume,
        shortlist=spec.shortlist,
        resamples=spec.resamples,
    )


def _review_text(context: Context, experience: Experience, recommended: Mapping[str, Grouping]) -> str:
    specs, members = context.review_with_bands.factors, context.loaded("policies").members
    entries = {
        name: _factor_entry(specs[name], experience.factors[name], members[name], grouping)
        for name, grouping in recommended.items()
    }
    return yaml.safe_dump({"factors": entries}, sort_keys=False, allow_unicode=True, default_flow_style=None, width=100)


def _factor_entry(
    spec: FactorSpec, factor: Factor, members: Mapping[str, list[str]], grouping: Grouping
) -> dict[str, object]:
    """The factor's entry with this grouping: as bands where the classes are ranges of a number, else as groups.

    `members` has the values of the column that make up each of today's levels.
    """
    entry = spec.model_dump(include={"column", "case_sensitive", "ordered", "bands", "within"}, exclude_defaults=True)
    values_by_class = [[value for level in levels for value in members[level]] for levels in grouping]
    ranges = [values for values in values_by_class if values != [MISSING]]
    merges_levels = any(len(levels) > 1 for levels in grouping)
    if factor.ordered and merges_levels and _can_be_bands(spec, ranges):
        lowest_values = [values[0] for values in ranges[1:]]
        if spec.bands:
            lower_bounds = dict(zip(band_names(spec.bounds)[1:], spec.bounds, strict=False))
            entry["bands"] = [lower_bounds[band] for band in lowest_values]
        else:
            entry["bands"] = [float(value) for value in lowest_values]
    else:
        names = [_group_name(factor, levels, number) for number, levels in enumerate(grouping, 1)]
        entry["groups"] = {
            name: values for name, values in zip(names, values_by_class, strict=True) if values != [name]
        }
        entry["levels"] = names if spec.levels else []
    entry["bands"] = [int(bound) if bound.is_integer() else bound for bound in entry.get("bands", [])]
    return {key: value for key, value in entry.items() if value}


def _can_be_bands(spec: FactorSpec, ranges: Grouping) -> bool:
    """Whether the classes are runs of bands or of rising numbers, with no blank among them."""
    values = [value for values in ranges for value in values]
    if spec.groups or spec.levels or MISSING in values or len(ranges) < 2:
        return False
    numbers = [number for number in map(as_number, values) if number is not None]
    return bool(spec.bands) or (len(numbers) == len(values) and numbers == sorted(set(numbers)))


def _group_name(factor: Factor, levels: list[str], number: int) -> str:
    name = class_name(factor, levels)
    return name if len(name) <= LONGEST_CLASS_NAME or len(levels) == 1 else f"group {number}"
