"""Whom the proposed tariff hits, among the policies of the latest year."""

import json

import numpy as np
import pandas as pd

from tariff_models.arrays import Floats
from tariff_models.errors import ModelError
from tariff_models.impact import rate_impact
from tariff_models.targets import MEASURES
from tariff_pipeline.database import connect
from tariff_pipeline.errors import InputError
from tariff_pipeline.formatting import of_peril
from tariff_pipeline.published.coding import coding_of, cover_of
from tariff_pipeline.published.layout import is_in_premium
from tariff_pipeline.published.portfolio import TOTAL, Portfolio, netted, with_total
from tariff_pipeline.published.tariff import Published, load_tariff
from tariff_pipeline.steps.context import Context
from tariff_pipeline.steps.data.cells import source_files
from tariff_pipeline.steps.decision.double_lift import against_today
from tariff_pipeline.steps.decision.examples import write_examples
from tariff_pipeline.steps.decision.latest_policies import LatestYear
from tariff_pipeline.steps.decision.summary import write_decision
from tariff_pipeline.steps.models.experience import Experience
from tariff_pipeline.steps.models.stored import stored_tariff
from tariff_pipeline.steps.results import PREMIUM, PREVIOUS
from tariff_pipeline.versions import FORMAT_VERSION


def impact(context: Context) -> None:
    _write_changes(context)
    write_decision(context)


def _write_changes(context: Context) -> None:
    review, chosen = context.review, context.proposal
    priced = chosen.target in ("pure_premium", "loss_ratio")
    previous = load_tariff(path) if chosen.previous and (path := context.graph.previous()) else None
    if not (previous or review.perils or (priced and "premium" in review.measures)):
        _only_examples(context)
        return
    with connect(context.workspace) as database:
        latest = LatestYear(database, review, context.stored_rows(), MEASURES[chosen.target][1])
        old = _sum_with_previous(context, latest, previous)
        portfolio, rates, old = latest.portfolio, {}, latest.portfolio.charged(old)
        for name, part in context.parts.items():
            tariff = stored_tariff(part, "selection")
            levels = portfolio.levels({factor: coding_of(part.banded, factor) for factor in tariff.names})
            own = tariff.predict(levels, unseen="null").to_numpy()
            rates[name] = portfolio.with_cover(own, cover_of(review, name) if name else None), levels
        new = with_total({n: own for n, (own, _) in rates.items()}, chosen.fixed_expense if review.perils else 0.0)
        for scope, own in portfolio.charged(new).items():
            levels = rates[scope][1] if scope in rates else portfolio.cells[[*review.factors]]
            before = {PREMIUM: paying} if priced and (paying := latest.paying(scope)) else {}
            before |= {PREVIOUS: (portfolio.weight, old[scope])} if scope in old else {}
            _compare(context.of_peril(scope), latest, levels, before, own)
            if scope == TOTAL:
                if previous and old:
                    context.record.notes += portfolio.doubts_about(previous, old[TOTAL], own)
                write_examples(context, portfolio, own, {against: rates for against, (_, rates) in before.items()})
        if review.perils:
            keys = [*portfolio.cells.columns.drop("weight")]
            cells = portfolio.cells[portfolio.weight != 0].groupby(keys, observed=True, dropna=False)
            context.write("impact/portfolio", cells["weight"].sum().reset_index())
            context.record.data = {"columns": portfolio.columns}
    if (change := context.record.figures.get("change_from_current_premium")) is not None and not context.has_loadings:
        context.record.figures["expected_loss_ratio"] = 1 + change


def _only_examples(context: Context) -> None:
    """With nothing to compare, the cells serve, and no policy is read."""
    tariff, latest = stored_tariff(context, "selection"), Experience(context).latest
    cells = latest[[*tariff.names]].assign(weight=latest[MEASURES[context.proposal.target][1]])
    portfolio = Portfolio({name: coding_of(context.banded, name) for name in tariff.names}, cells)
    write_examples(context, portfolio, tariff.predict(cells, unseen="null").to_numpy(), {})


def _sum_with_previous(context: Context, latest: LatestYear, previous: Published | None) -> dict[str, Floats]:
    """Sum the policies to cells, and return the previous tariff's rates for those."""
    in_premium = previous and is_in_premium(previous.manifest, context.graph.year)
    if previous and not in_premium and latest.portfolio.lacking(previous):
        try:
            with source_files(context, "policies") as paths:
                latest.rate_lines(previous, paths)
        except InputError as error:
            context.record.notes.append(f"This year's policies cannot be rated by the previous tariff. {error}")
            previous = None
    latest.sum(context.graph.year, context.summed.years[-1])
    if in_premium:
        return {TOTAL: np.ones(len(latest.portfolio.cells))}
    return latest.previous_rates(previous) if previous else {}


def _compare(
    context: Context, latest: LatestYear, levels: pd.DataFrame, before: dict[str, tuple[Floats, Floats]], new: Floats
) -> None:
    """Of one peril, over the policies that have it, or of the total. `before` has weights and rates of cells."""
    if not before:
        return
    in_scope, shares = (new != 0) | (not context.peril), latest.portfolio.shares(context.peril)
    latest.price(context.peril, in_scope, before[PREVIOUS][1] if PREVIOUS in before else None, new)
    summary, tables = [], {"distribution": dict[str, pd.DataFrame](), "segments": {}, "double_lift": {}}
    for against, (weight, old) in before.items():
        try:
            known = np.where(old != 0, old, np.nan) if context.peril else old  # It may not have had the cover.
            risks = netted(levels[in_scope], *(own[in_scope] for own in (shares, weight, known, new)))
            own = rate_impact(*risks)
        except ModelError as error:
            note = f"The tariff cannot be compared with {'the ' * (against == PREVIOUS)}{against}. {error}"
            context.record.notes.append(of_peril(context.peril, note))
            continue
        column = against.replace(" ", "_")
        tables["segments"][against] = own.segments
        tables["distribution"][against], figures = latest.distribution(column, own.overall_change)
        compared = (1 - own.uncompared_share) * risks[1].sum() / (latest.portfolio.weight * shares)[in_scope].sum()
        head = {"against": against, "overall_change": own.overall_change, "uncompared_share": round(1 - compared, 12)}
        scores: dict[str, object] = {"holdout_gain": np.nan, "holdout_std_error": np.nan, "holdout_verdict": "unknown"}
        if lift := against_today(context, latest.database, column):
            tables["double_lift"][against] = lift.bands
            scores = dict(zip(scores, (lift.gain, lift.std_error, lift.verdict), strict=True))
        summary.append(head | figures | scores)
        if not context.peril:
            context.record.figures[f"change_from_{column}"] = own.overall_change
    if not summary:
        return
    context.write("impact/summary", pd.DataFrame(summary))
    for name, by_comparison in tables.items():
        if by_comparison:
            context.write(f"impact/{name}", pd.concat(by_comparison, names=["against"]).reset_index(level="against"))
    if not context.peril:
        context.preview = pd.concat(tables["segments"], names=["against"]).reset_index(level="against")
        path, origin = context.draft("impact/policies.parquet"), json.dumps(context.origin)
        latest.database.run(
            "impact/store_policies", path=path, files=latest.files, format=FORMAT_VERSION, origin=origin
        )
