"""Publish the proposed tariff, once it has any approval that the review asks for."""

from datetime import UTC, datetime
from typing import cast

import numpy as np
import pandas as pd

from tariff_models.factors import Factor
from tariff_models.targets import MEASURES
from tariff_models.tariff import Tariff
from tariff_pipeline.engine.records import PUBLISHED_FOLDER
from tariff_pipeline.errors import AwaitingApprovalError
from tariff_pipeline.published.coding import coding_of, cover_of
from tariff_pipeline.published.manifest import (
    Approval,
    CostLevel,
    EffectivePeriod,
    ManifestBody,
    PublishedChoice,
    PublishedFactor,
    PublishedPeril,
    RateTaken,
)
from tariff_pipeline.published.portfolio import Portfolio
from tariff_pipeline.published.writing import ProposedPerils, ProposedTariff, publish_version
from tariff_pipeline.reading.sources import SourceFile
from tariff_pipeline.steps.context import Context
from tariff_pipeline.steps.data.experience import Experience
from tariff_pipeline.steps.decision.worries import yearly_cost
from tariff_pipeline.steps.models.prior import prior_to_keep
from tariff_pipeline.steps.models.stored import stored_tariff
from tariff_pipeline.steps.results import Decision
from tariff_pipeline.storage.files import read_json, write_json
from tariff_pipeline.versions import code_version, package_versions


def publish_tariff(context: Context) -> None:
    review, record = context.review, context.record
    approval = _approval(context) if review.publish.approval else None
    by_peril = {name: _single_tariff(peril, approval) for name, peril in context.by_peril.items()}
    proposed = _sum_of_perils(context, by_peril, approval) if review.perils else by_peril[""]
    folder = context.graph.folder.path / PUBLISHED_FOLDER
    version, is_new = publish_version(folder, proposed, context.workspace)

    context.placed_files = (folder / "latest.json", *(path for path in version.rglob("*") if path.is_file()))
    context.preview = context.read("selection/perils") if review.perils else by_peril[""].tariff.terms()
    context.describe(context.preview)
    record.content = version.name
    record.notes = proposed.notes
    record.figures = {"version": version.name, "new_version": is_new, **context.proposal.figures}
    record.figures |= context.inputs["impact"].figures


def _single_tariff(context: Context, approval: Approval | None) -> ProposedTariff:
    """The tariff of a review without perils, or of one peril."""
    proposal, tariff = context.proposal, stored_tariff(context, "selection")
    models = [proposal.model, *context.review.models[proposal.model].parts]
    sources = context.loaded("policies").sources
    relativities = context.read("selection/relativities").groupby("factor", sort=False)["selected"]

    factors = [_published_factor(context, tariff, factor) for factor in tariff.factors]
    manifest = _common_manifest(context, factors, approval)
    manifest["model_settings"] = {name: context.model(name).spec.model_dump(mode="json") for name in models}
    manifest["controls"] = proposal.controls
    manifest["sources"] = {name: sources[name] for name in tariff.names}
    manifest["relativities"] = {str(name): list(selected) for name, selected in relativities}
    if context.peril:
        manifest["peril"] = context.peril
    if prior := prior_to_keep(context, tariff):
        manifest["prior"] = prior.source
    return ProposedTariff(tariff, _latest_portfolio(context, tariff), manifest, prior.tariff if prior else None)


def _published_factor(context: Context, tariff: Tariff, factor: Factor) -> PublishedFactor:
    assert factor.base is not None
    published = PublishedFactor(
        name=factor.name,
        coding=coding_of(context.review_with_bands, factor.name),
        levels=list(factor.levels),
        base=factor.base,
        ordered=factor.ordered,
    )
    if factor.within and factor.within in tariff.names:
        published["within"] = factor.within
    return published


def _latest_portfolio(context: Context, tariff: Tariff) -> pd.DataFrame:
    """The latest year's weight, by the tariff's factors."""
    _, weight = MEASURES[context.proposal.target]
    portfolio = Experience(context).latest[[*tariff.names, weight]].rename(columns={weight: "weight"})
    unused_factors = set(context.review.factors) - set(context.review.controls) - set(tariff.names)
    if unused_factors:
        return portfolio.groupby(list(tariff.names), observed=True, as_index=False).sum()
    return portfolio


def _sum_of_perils(context: Context, perils: dict[str, ProposedTariff], approval: Approval | None) -> ProposedPerils:
    review = context.review
    portfolio = Portfolio(Decision.of(context.inputs["impact"]).portfolio_columns, context.read("impact/portfolio"))
    used = {name for peril in perils.values() for name in peril.tariff.names}
    factors = [
        PublishedFactor(name=name, coding=coding_of(context.review_with_bands, name))
        for name in review.factors
        if name in used
    ]
    manifest = _common_manifest(context, factors, approval)
    manifest["fixed_expense"] = context.proposal.fixed_expense
    manifest["perils"] = {
        name: PublishedPeril(
            cover=cover_of(review, name),
            identity=peril.identity,
            model=peril.manifest["model"],
            auto_bands=peril.manifest["auto_bands"],
        )
        for name, peril in perils.items()
    }
    manifest["portfolio_columns"] = portfolio.columns
    manifest["rows_by_cover"] = portfolio.is_by_cover
    manifest["policy_headers"] = context.loaded("policies").policy_headers
    return ProposedPerils(perils, portfolio.cells, manifest)


def _common_manifest(context: Context, factors: list[PublishedFactor], approval: Approval | None) -> ManifestBody:
    review, proposal = context.review, context.proposal
    records = context.inputs if context.peril else context.upstream
    manifest = ManifestBody(
        name=review.name,
        year=context.graph.year,
        target=proposal.target,
        model=proposal.model,
        model_chosen_because=proposal.reason,
        overrides={step: record.override for step, record in records.items() if record.override},
        balance=proposal.balance,
        caveats=proposal.caveats,
        experience_years=context.cells_result.years,
        effective=effective_period(context),
        cost_level=_cost_level(context),
        previous=proposal.previous,
        factors=factors,
        expression_inputs=context.loaded("policies").expression_inputs,
        auto_bands={name: coding_of(context.review_with_bands, name) for name in review.auto_banded},
        inputs=context.source_files + _side_files(context),
        review=review.model_dump(mode="json"),
        approval=approval,
        packages=package_versions(),
        code_version=code_version(),
        run_id=context.record.run_id,
        step_runs={step: record.run_id for step, record in records.items()},
        published_at=_now(),
    )
    if transition := context.transition:
        manifest["transition"] = cast(RateTaken, transition.model_dump(include=set(RateTaken.__annotations__)))
    if context.minimum_rate:
        manifest["minimum_rate"] = context.minimum_rate
    if choices := _choices(context):
        manifest["choices"] = choices
    return manifest


def _choices(context: Context) -> list[PublishedChoice]:
    choices = []
    for name, peril in context.by_peril.items():
        for row in peril.rows_of("selection/choices"):
            of_peril = row | {"peril": name} if context.review.perils else row
            choices.append({key: of_peril[key] for key in PublishedChoice.__annotations__ if key in of_peril})
    return cast(list[PublishedChoice], choices)


def effective_period(context: Context) -> EffectivePeriod | None:
    """The first and the last day on which policies are written at the new rates."""
    if not (effective := context.review.effective):
        return None
    start = effective.start_in(context.graph.year)
    end = pd.Timestamp(start) + pd.DateOffset(months=effective.months) - pd.Timedelta(days=1)
    return EffectivePeriod(start=start.isoformat(), end=end.date().isoformat(), term=effective.term)


def _cost_level(context: Context) -> CostLevel:
    projections = [peril.cells_result.projection for peril in context.by_peril.values()]
    costs = [yearly_cost(peril) for peril in context.by_peril.values()]
    dates = {projection.cost_date for projection in projections}
    cost_date = dates.pop() if len(dates) == 1 else None
    return CostLevel(
        date=cost_date.isoformat() if cost_date else None,
        developed=all(projection.is_developed for projection in projections),
        frequency_trend=float(np.average([projection.frequency_trend for projection in projections], weights=costs)),
        severity_trend=float(np.average([projection.severity_trend for projection in projections], weights=costs)),
        valuation_date=context.review.valuation_date(context.graph.year).isoformat(),
    )


def _side_files(context: Context) -> list[SourceFile]:
    """The triangles and price indices that were read, each once."""
    files: dict[str, SourceFile] = {}
    for peril in context.by_peril.values():
        for step in ("development", "trend"):
            if step in peril.inputs:
                files |= {file["path"]: file for file in peril.inputs[step].content}
    return list(files.values())


def _approval(context: Context) -> Approval:
    """The approval of this very proposal. Other data or settings need a new one."""
    proposal = context.inputs["selection"]
    path = context.graph.folder.state / "approval.json"
    # Nobody can have read a proposal that this same run has made.
    if context.approved_by and proposal.run_id != context.record.run_id:
        write_json(path, Approval(by=context.approved_by, at=_now(), proposal=proposal.fingerprint), context.workspace)
    approval: Approval | None = read_json(path)
    if not approval or approval.get("proposal") != proposal.fingerprint:
        raise AwaitingApprovalError(
            "The tariff is waiting for approval. Read report.html, then run "
            f"`tariff approve {context.review.file.name} --year {context.graph.year} --by NAME`, or in Dagster "
            "materialise `tariff` and what follows it, with `approved_by` set."
        )
    return approval


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")
