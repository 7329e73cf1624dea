"""Publish the proposed tariff, once it has any approval that the review asks for."""

from datetime import UTC, datetime
from typing import Any

from tariff_models.targets import MEASURES
from tariff_pipeline.errors import AwaitingApprovalError
from tariff_pipeline.published.coding import coding_of
from tariff_pipeline.published.writing import publish_version
from tariff_pipeline.steps.context import Context
from tariff_pipeline.steps.experience import Experience
from tariff_pipeline.steps.stored import stored_tariff
from tariff_pipeline.storage.files import read_json, write_json
from tariff_pipeline.versions import code_version, package_versions


def publish(context: Context) -> None:
    review, record, chosen = context.review, context.record, context.proposal
    approval = _approval(context) if review.publish.approval else None
    tariff, experience = stored_tariff(context, "selection"), Experience(context)
    model, target = chosen.model, chosen.target
    selected = context.read("selection/relativities")
    loaded = context.loaded("policies")
    manifest = {
        "name": review.name,
        "year": context.graph.year,
        "target": target,
        "model": model,
        "model_chosen_because": chosen.reason,
        "model_settings": {m: context.model(m).spec for m in (model, *review.models[model].parts)},
        "overrides": {step: own.override for step, own in context.inputs.items() if own.override},
        "controls": chosen.controls,
        "balance": chosen.balance,
        "caveats": chosen.caveats,
        "experience_years": experience.years,
        "previous": chosen.previous,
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
        "sources": {name: loaded.sources[name] for name in tariff.names},
        "expression_inputs": {key: {"header": loaded.headers[key], "kind": kind} for key, kind in loaded.kinds.items()},
        "auto_bands": {name: coding_of(context.banded, name) for name in review.auto_banded},
        "relativities": {name: list(rows["selected"]) for name, rows in selected.groupby("factor", sort=False)},
        "inputs": context.inputs["source"].content,
        "review": review,
        "approval": approval,
        "packages": package_versions(),
        "code_version": code_version(),
        "run_id": record.run_id,
        "step_runs": {step: own.run_id for step, own in context.inputs.items()},
        "published_at": _now(),
    }
    weight = MEASURES[target][1]
    portfolio = experience.latest[[*tariff.names, weight]].rename(columns={weight: "weight"})
    if not set(review.factors) - set(review.controls) <= set(tariff.names):
        portfolio = portfolio.groupby(list(tariff.names), observed=True, as_index=False).sum()
    folder = context.graph.folder.path / "tariff"
    version, is_new, record.notes = publish_version(folder, tariff, portfolio, manifest, context.workspace)
    context.placed = (folder / "latest.json", *(path for path in version.rglob("*") if path.is_file()))
    context.preview = tariff.terms()
    context.describe(context.preview)
    record.content = version.name
    record.figures = {"version": version.name, "new_version": is_new, **chosen.figures}


def _approval(context: Context) -> dict[str, Any]:
    """An approval holds for one proposal: other data or settings need a new one."""
    proposal, path = context.inputs["selection"], context.graph.folder.state / "approval.json"
    if context.approved_by and proposal.run_id != context.record.run_id:
        write_json(
            path,
            {"by": context.approved_by, "at": _now(), "proposal": proposal.fingerprint},
            context.workspace,
        )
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
