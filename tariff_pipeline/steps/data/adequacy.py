"""Judge whether there are enough claims: how much of the book is rated precisely."""

import math
from contextlib import suppress
from functools import partial

import pandas as pd

from tariff_models.adequacy import Adequacy, chance_squares, precise_share, sample_adequacy
from tariff_models.cells import Cells
from tariff_models.errors import ModelError
from tariff_models.multiplicative import marginal_totals
from tariff_models.targets import MEASURES, Target
from tariff_models.thick import Classes, in_classes
from tariff_pipeline.database import connect
from tariff_pipeline.engine.findings import Finding
from tariff_pipeline.formatting import words
from tariff_pipeline.ingest.aggregate import FOLDS
from tariff_pipeline.ingest.entries import Entries
from tariff_pipeline.review import Review
from tariff_pipeline.steps.context import Context
from tariff_pipeline.steps.data.experience import Experience
from tariff_pipeline.steps.results import AdequacyResult

# The summary has these columns even where there are no claim counts to fill them.
NUMBER_COLUMNS = ("claims", "variance_bound", "scale_factor", "claims_needed", "exact_variance")
ENOUGH_PRECISE_SHARE = 0.95


def judge_adequacy(context: Context) -> None:
    review, record, spec = context.review, context.record, context.review.adequacy
    record.content = context.graph.scales_in_premium(context.peril)
    experience = Experience(context)
    # A mistake in a level's name shows here, once, before any model.
    names = [name for name in experience.factors if not spec.factors or name in spec.factors]
    has_frequency = {"exposure", "claim_count"} <= set(review.measures)
    classes: Classes = {}
    adequacy: Adequacy | None = None
    share = variation = math.nan

    def cells(target: Target) -> Cells:
        return in_classes(experience.cells(target, names), classes)

    try:
        classes = experience.class_ladder("frequency" if has_frequency else review.target, names, spec.classes)[0]
        if has_frequency:
            variation = math.nan if review.target == "frequency" else _size_variation(context, cells("severity"))
            judge = partial(
                sample_adequacy,
                cells("frequency"),
                tolerance=spec.tolerance,
                confidence=spec.confidence,
                thin_share=spec.thin_share,
                target=review.target,
                size_variation=variation,
            )
            adequacy = judge(finest_cells=experience.cells("frequency", review.factors))
            has_recurring_policies = experience.folds is None and (review.claims or review.policies.key)
            if adequacy.dispersion < adequacy.dispersion_about_fit and has_recurring_policies:
                adequacy = judge(finest_cells=_cells_of_whole_policies(context))
            share = adequacy.target_precise_exposure_share
        else:
            share = precise_share(cells(review.target), spec.tolerance, spec.confidence)
        verdict = _verdict(review, share, adequacy, uses_classes=bool(classes))
        if adequacy and adequacy.dispersion > 1 and _rows_are_cells(experience.cells("frequency", review.factors)):
            verdict += " The data has only one row for each cell, so any interaction is counted as random variation."
    except ModelError as error:
        verdict = f"Adequacy cannot be judged. {error}"

    _write_tables(context, adequacy, share, verdict)
    enough = share >= ENOUGH_PRECISE_SHARE
    dispersion = adequacy.dispersion if adequacy else None
    sizes = context.cells_result.size_variation if math.isnan(variation) else variation
    AdequacyResult(enough=None if math.isnan(share) else enough, dispersion=dispersion, size_variation=sizes).store(
        record
    )
    stops = spec.on_failure == "stop"
    passed = bool(adequacy and adequacy.adequate) if stops else enough
    if stops and not passed:
        verdict += " The models were not fitted: group levels, add years, or set `adequacy.on_failure: warn`."
    record.findings = [Finding("adequacy", passed, verdict, stops=stops)]


def _rows_are_cells(cells: Cells) -> bool:
    return cells.scatter is None and cells.claims.sum() > len(cells)


def _cells_of_whole_policies(context: Context) -> Cells:
    """The frequencies, with folds of policies as rows. Years that hold the same policies hide how these differ."""
    with connect(context.workspace) as database:
        entries = Entries.attach(database, context.review, context.graph.year, context.stored_rows())
        entries.plan.folds = FOLDS
        entries.enter_policies()
        entries.join_claims()
        return Cells.from_frame(entries.run("cells/sums.counts_by_fold").df(), entries.plan.factors, "frequency")


def _write_tables(context: Context, adequacy: Adequacy | None, share: float, verdict: str) -> None:
    if adequacy is None:
        unknown_numbers = dict.fromkeys(NUMBER_COLUMNS, math.nan)
        unknown_flags = {name: pd.array([None], "boolean") for name in ("bound_holds", "adequate")}
        known = {"target_precise_exposure_share": share, "verdict": verdict}
        context.write("adequacy/summary", pd.DataFrame(unknown_numbers | unknown_flags | known))
        return
    context.record.figures = adequacy.summary()
    context.write("adequacy/summary", pd.DataFrame([adequacy.summary() | {"verdict": verdict}]))
    context.write("adequacy/cells", adequacy.cells)
    context.write("adequacy/levels", adequacy.levels)
    context.preview = adequacy.levels.sort_values("contribution", ascending=False)


def _size_variation(context: Context, sizes: Cells) -> float:
    """A claim's squared coefficient of variation: from the claims' rows, or else from the scatter of averages."""
    if (variation := context.cells_result.size_variation) is not None:
        return variation
    with suppress(ModelError):
        fit = marginal_totals(sizes).require_converged()
        rated = fit.fitted > 0
        rows_per_claim = (sizes.rows / sizes.weight)[rated]
        squares = chance_squares(sizes.where(rated), fit.fitted[rated], fit.statistics["parameters"])
        return float(squares / fit.fitted[rated] ** 2 @ rows_per_claim / sizes.rows[rated].sum())
    return math.nan


def _verdict(review: Review, share: float, adequacy: Adequacy | None, *, uses_classes: bool) -> str:
    spec, target = review.adequacy, words(review.target)
    if math.isnan(share):
        verdict = f"The precision of the {target} cannot be judged: the rows do not show how much the claims vary"
    else:
        aim = f"to within {spec.tolerance * 100:g}%, with {spec.confidence * 100:g}% confidence"
        weight = "exposure" if adequacy else words(MEASURES[review.target][1])
        if share > 0:
            verdict = f"For {_percent_short_of_all(share)} of the {weight}, there are enough claims to estimate the "
            verdict += f"{target} {aim}"
        else:
            verdict = f"There are too few claims to estimate the {target} of any rating cell {aim}"
        basis = ["with small levels grouped into classes"] if uses_classes else []
        if spec.factors and set(review.factors) - set(spec.factors):
            basis.insert(0, f"judged on only {len(spec.factors)} of the factors")
        verdict += f" ({', '.join(basis)})" if basis else ""
    return f"{verdict}.{_verdict_on_frequency(review, adequacy) if adequacy else ''}"


def _verdict_on_frequency(review: Review, adequacy: Adequacy) -> str:
    text = ""
    if review.target != "frequency":
        share = _percent_short_of_all(adequacy.precise_exposure_share)
        text += f" For the claim frequency alone, there are enough claims for {share} of the exposure."
    if adequacy.dispersion > 1:
        text += f" The claim counts vary {adequacy.dispersion:.3g} times as much as Poisson counts."
    if math.isinf(adequacy.claims_needed):
        return f"{text} {adequacy.costliest_level} has no claims."
    judgement = "enough" if adequacy.adequate else "too few"
    text += (
        f" To estimate the frequency of every cell that precisely, the {adequacy.claims:,.0f} claims are {judgement}"
    )
    text += f": it takes {adequacy.claims_needed:,.0f} by Schmitter's bound"
    if math.isfinite(adequacy.claims_needed_exact):
        text += f", and {adequacy.claims_needed_exact:,.0f} by the exact variance"
    return text + ("." if adequacy.adequate else f". The level most short of claims is {adequacy.costliest_level}.")


def _percent_short_of_all(share: float) -> str:
    """Format a share, without ever rounding it up to 100%."""
    return "100%" if share > 1 - 1e-12 else f"{min(share, 0.999):.1%}"
