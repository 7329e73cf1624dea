"""How much of the book is rated precisely?"""

import math
from contextlib import suppress

import pandas as pd

from tariff_models.adequacy import Adequacy, precise_share, sample_adequacy
from tariff_models.cells import Cells
from tariff_models.errors import ModelError
from tariff_models.multiplicative import marginal_totals
from tariff_models.targets import Target
from tariff_models.thick import Classes, in_classes
from tariff_pipeline.engine.findings import Finding
from tariff_pipeline.formatting import words
from tariff_pipeline.review import Review
from tariff_pipeline.steps.context import Context
from tariff_pipeline.steps.models.experience import Experience
from tariff_pipeline.steps.results import Precision

NUMBERS = ("claims", "variance_bound", "scale_factor", "claims_needed", "exact_variance")
ENOUGH = 0.95


def adequacy(context: Context) -> None:
    review, record, spec = context.review, context.record, context.review.adequacy
    record.content = context.inherited()
    experience = Experience(context)
    # A mistake in a level's name shows here, once, before any model.
    names = [name for name in experience.factors if name in (spec.factors or experience.factors)]
    counted = {"exposure", "claim_count"} <= set(review.measures)
    classes: Classes = {}
    result, share = None, math.nan

    def cells(target: Target) -> Cells:
        return in_classes(experience.cells(target, names), classes)

    try:
        classes = experience.class_ladder("frequency" if counted else review.target, names, spec.classes)[0]
        if counted:
            variation = math.nan if review.target == "frequency" else _size_variation(context, cells("severity"))
            result = sample_adequacy(
                cells("frequency"),
                spec.tolerance,
                spec.confidence,
                spec.thin_share,
                target=review.target,
                size_variation=variation,
            )
        share = (
            result.target_precise_exposure_share
            if result
            else precise_share(cells(review.target), spec.tolerance, spec.confidence)
        )
        message = _verdict(review, share, result, bool(classes))
    except ModelError as error:
        message = f"Adequacy cannot be judged. {error}"

    if result:
        record.figures = result.summary()
        context.write("adequacy/summary", pd.DataFrame([result.summary() | {"verdict": message}]))
        context.write("adequacy/cells", result.cells)
        context.write("adequacy/levels", result.levels)
        context.preview = result.levels.sort_values("contribution", ascending=False)
    else:
        unknown = {name: pd.array([None], "boolean") for name in ("bound_holds", "adequate")}
        known = {"target_precise_exposure_share": share, "verdict": message}
        context.write("adequacy/summary", pd.DataFrame(dict.fromkeys(NUMBERS, math.nan) | unknown | known))
    Precision(enough=None if math.isnan(share) else share >= ENOUGH).store(record)
    stops = spec.on_failure == "stop"
    passed = bool(result and result.adequate) if stops else share >= ENOUGH
    if stops and not passed:
        message += " The models were not fitted: group levels, add years, or set `adequacy.on_failure: warn`."
    record.findings = [Finding("adequacy", passed, message, stops=stops)]


def _size_variation(context: Context, sizes: Cells) -> float:
    """From the claims where there are rows for them, and else from how the cells' averages scatter."""
    if (variation := context.summed.size_variation) is not None:
        return variation
    with suppress(ModelError):
        fit = marginal_totals(sizes).require_converged()
        live = fit.fitted > 0
        squares = sizes.squares_about(fit.fitted)[live] / fit.fitted[live] ** 2 * (sizes.rows / sizes.weight)[live]
        if (freedom := sizes.rows[live].sum() - fit.statistics["parameters"]) > 0:
            return float(squares.sum() / freedom)
    return math.nan


def _verdict(review: Review, share: float, result: Adequacy | None, in_classes: bool) -> str:
    spec, target = review.adequacy, words(review.target)
    aim = f"within {spec.tolerance * 100:g}% with {spec.confidence * 100:g}% confidence"
    if math.isnan(share):
        verdict = f"The precision of the {target} cannot be judged: the rows do not show how much the claims vary."
    else:
        if spec.factors and set(review.factors) - set(spec.factors):
            aim += f", by {len(spec.factors)} of the factors"
        verdict = f"{_share(share)} of the exposure has its {target} rated {aim}{', in thick classes' * in_classes}."
    if not result:
        return verdict
    if review.target != "frequency":
        verdict += f" For frequency alone it is {_share(result.precise_exposure_share)}."
    if result.dispersion > 1:
        verdict += f" The counts vary {result.dispersion:.3g} times as much as Poisson counts."
    if math.isinf(result.claims_needed):
        return f"{verdict} {result.costliest_level} has no claims."
    verdict += (
        f" For every cell's frequency, {result.claims:,.0f} claims are {'enough' if result.adequate else 'too few'}: "
    )
    verdict += f"Schmitter's bound asks for {result.claims_needed:,.0f}"
    if math.isfinite(result.claims_needed_exact):
        verdict += f", the exact variance for {result.claims_needed_exact:,.0f}"
    return verdict + ("." if result.adequate else f"; {result.costliest_level} costs most.")


def _share(share: float) -> str:
    """Never rounded up to all of it."""
    return "100%" if share > 1 - 1e-12 else f"{min(share, 0.999):.1%}"
