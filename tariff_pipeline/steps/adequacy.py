"""Are there enough claims?"""

import math

import pandas as pd

from tariff_models.adequacy import Adequacy, sample_adequacy
from tariff_models.errors import ModelError
from tariff_models.thick import in_classes
from tariff_pipeline.findings import Finding
from tariff_pipeline.review.analysis import AdequacySpec
from tariff_pipeline.steps.context import Context
from tariff_pipeline.steps.experience import Experience

NUMBERS = ("claims", "variance_bound", "scale_factor", "claims_needed", "exact_variance")


def adequacy(context: Context) -> None:
    review, record, spec = context.review, context.record, context.review.adequacy
    experience = Experience(context)
    names = list(experience.factors)  # A mistake in a level's name shows here, once, before any model.
    try:
        if not {"exposure", "claim_count"} <= set(review.measures):
            raise ModelError("It needs exposure and claim counts.")
        names = [name for name in names if name in (spec.factors or names)]
        cells = experience.cells("frequency", names)
        if classes := experience.class_ladder("frequency", names, spec.classes)[0]:
            cells = in_classes(cells, classes)
        result = sample_adequacy(cells, spec.tolerance, spec.confidence, spec.thin_share)
    except ModelError as error:
        passed, message = False, f"Adequacy cannot be judged. {error}"
        unknown = {name: pd.array([None], "boolean") for name in ("bound_holds", "adequate")}
        context.write(
            "adequacy/summary",
            pd.DataFrame(dict.fromkeys(NUMBERS, math.nan) | unknown | {"verdict": message}),
        )
    else:
        passed, message = result.adequate, _verdict(result, spec)
        if classes:
            message = f"In {len(cells):,} cells of thick classes, {message}"
        record.figures = result.summary()
        context.write("adequacy/summary", pd.DataFrame([result.summary() | {"verdict": message}]))
        context.write("adequacy/cells", result.cells)
        context.write("adequacy/levels", result.levels)
        context.preview = result.levels.sort_values("contribution", ascending=False)
    stops = spec.on_failure == "stop"
    if stops and not passed:
        message += " The models were not fitted: group levels, add years, or set `adequacy.on_failure: warn`."
    record.findings = [Finding("adequacy", passed, message, stops=stops)]


def _verdict(result: Adequacy, spec: AdequacySpec) -> str:
    aim = f"to rate every cell's frequency within {spec.tolerance * 100:g}% with {spec.confidence * 100:g}% confidence"
    held = f"{result.claims:,.0f} claims are"
    if math.isinf(result.claims_needed):
        return f"{held} not enough {aim}: {result.costliest_level} has none."
    needed = f"Schmitter's bound asks for {result.claims_needed:,.0f}"
    if math.isfinite(result.claims_needed_exact):
        needed += f", the exact variance for {result.claims_needed_exact:,.0f}"
    if result.adequate:
        return f"{held} enough {aim}. {needed}."
    share = min(result.precise_exposure_share, 0.999)  # Never rounded up to all of it.
    return (
        f"{held} not enough {aim}. {needed}. Cells with {share:.1%} of the exposure reach "
        f"that precision; {result.costliest_level} costs most."
    )
