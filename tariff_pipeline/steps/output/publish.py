"""Publish the proposed tariff, once it has any approval that the review asks for."""

from datetime import UTC, datetime
from typing import Any

from tariff_models.targets import MEASURES
from tariff_pipeline.errors import AwaitingApprovalError
from tariff_pipeline.published.coding import coding_of, cover_of
from tariff_pipeline.published.portfolio import Portfolio
from tariff_pipeline.published.writing import Perils, Single, publish_version
from tariff_pipeline.steps.context import Context
from tariff_pipeline.steps.models.experience import Experience
from tariff_pipeline.steps.models.stored import stored_tariff
from tariff_pipeline.storage.files import read_json, write_json
from tariff_pipeline.versions import code_version, package_versions


def publish(context: Context) -> None:
    review, record = context.review, context.record
    approval = _approval(context) if review.publish.approval else None
    singles = {name: _single(part, approval) for name, part in context.parts.items()}
    proposed = _perils(context, singles, approval) if review.perils else singles[""]
    folder = context.graph.folder.path / "tariff"
    version, is_new = publish_version(folder, proposed, context.workspace)
    context.placed = (folder / "latest.json", *(path for path in version.rglob("*") if path.is_file()))
    context.preview = context.read("selection/perils") if review.perils else singles[""].tariff.terms()
    context.describe(context.preview)
    record.content, record.notes = version.name, proposed.notes
    record.figures = {"version": version.name, "new_version": is_new, **context.proposal.figures}
    record.figures |= context.inputs["impact"].figures


def _single(context: Context, approval: dict[str, Any] | None) -> Single:
    review, chosen, tariff = context.review, context.proposal, stored_tariff(context, "selection")
    selected, sources = context.read("selection/relativities"), context.loaded("policies").sources
    manifest = _manifest(context, approval) | {
        "model_settings": {m: context.model(m).spec for m in (chosen.model, *review.models[chosen.model].parts)},
        "controls": chosen.controls,
        "factors": [
            {
                "name": f.name,
                "coding": coding_of(context.banded, f.name),
                "levels": f.levels,
                "base": f.base,
                "ordered": f.ordered,
            }
            | ({"within": f.within} if f.within in tariff.names else {})
            for f in tariff.factors
        ],
        "sources": {name: sources[name] for name in tariff.names},
        "relativities": {name: list(rows["selected"]) for name, rows in selected.groupby("factor", sort=False)},
    }
    weight = MEASURES[chosen.target][1]
    portfolio = Experience(context).latest[[*tariff.names, weight]].rename(columns={weight: "weight"})
    if not set(review.factors) - set(review.controls) <= set(tariff.names):
        portfolio = portfolio.groupby(list(tariff.names), observed=True, as_index=False).sum()
    return Single(tariff, portfolio, manifest | ({"peril": context.peril} if context.peril else {}))


def _perils(context: Context, singles: dict[str, Single], approval: dict[str, Any] | None) -> Perils:
    review, used = context.review, {name for own in singles.values() for name in own.tariff.names}
    portfolio = Portfolio(context.inputs["impact"].data["columns"], context.read("impact/portfolio"))
    manifest = _manifest(context, approval) | {
        "factors": [{"name": n, "coding": coding_of(context.banded, n)} for n in review.factors if n in used],
        "fixed_expense": context.proposal.fixed_expense,
        "perils": {
            name: {"cover": cover_of(review, name), "identity": own.identity}
            | {key: own.manifest[key] for key in ("model", "auto_bands")}
            for name, own in singles.items()
        },
        "portfolio_columns": portfolio.columns,
        "rows_by_cover": portfolio.is_by_cover,
    }
    return Perils(singles, portfolio.cells, manifest)


def _manifest(context: Context, approval: dict[str, Any] | None) -> dict[str, Any]:
    review, chosen, loaded = context.review, context.proposal, context.loaded("policies")
    steps = context.inputs if context.peril else context.upstream
    return {
        "name": review.name,
        "year": context.graph.year,
        "target": chosen.target,
        "model": chosen.model,
        "model_chosen_because": chosen.reason,
        "overrides": {step: own.override for step, own in steps.items() if own.override},
        "balance": chosen.balance,
        "caveats": chosen.caveats,
        "experience_years": context.summed.years,
        "previous": chosen.previous,
        "expression_inputs": loaded.expression_inputs,
        "auto_bands": {name: coding_of(context.banded, name) for name in review.auto_banded},
        "inputs": context.inputs["source"].content,
        "review": review,
        "approval": approval,
        "packages": package_versions(),
        "code_version": code_version(),
        "run_id": context.record.run_id,
        "step_runs": {step: own.run_id for step, own in steps.items()},
        "published_at": _now(),
    }


def _approval(context: Context) -> dict[str, Any]:
    """An approval holds for one proposal: other data or settings need a new one."""
    proposal, path = context.inputs["selection"], context.graph.folder.state / "approval.json"
    if context.approved_by and proposal.run_id != context.record.run_id:
        write_json(path, {"by": context.approved_by, "at": _now(), "proposal": proposal.fingerprint}, context.workspace)
    approval: dict[str, Any] = read_json(path) or {}
    if approval.get("proposal") != proposal.fingerprint:
        raise AwaitingApprovalError(
            "The tariff is waiting for approval. Read report.html, then run "
            f"`tariff approve {context.review.file.name} --year {context.graph.year} --by NAME`, or in Dagster "
            "materialise `tariff` and what follows it, with `approved_by` set."
        )
    return approval


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")
