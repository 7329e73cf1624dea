"""The report: a part for the committee, and a part for the reviewing actuary."""

from pathlib import Path
from typing import NamedTuple

import jinja2

from tariff_pipeline import formatting
from tariff_pipeline.published.layout import read_manifest
from tariff_pipeline.report.scope import Scope
from tariff_pipeline.steps.context import Context
from tariff_pipeline.steps.publishing.publish import effective_period
from tariff_pipeline.steps.remarks import notes_of, warnings_of
from tariff_pipeline.steps.results import MOST_WORRIES, Decision
from tariff_pipeline.templates import compiled_templates
from tariff_pipeline.versions import code_version, package_versions

FILTERS = (
    formatting.change,
    formatting.counted,
    formatting.fixed,
    formatting.number,
    formatting.p_value,
    formatting.percent,
    formatting.rough,
    formatting.words,
)
MOST_REJECTED_ROWS = 10


class Section(NamedTuple):
    template: str
    title: str
    content: object  # The section is left out where this is false or empty.


class Part(NamedTuple):
    folder: str  # Of its sections' templates.
    title: str
    sections: list[Section]


def page_templates() -> jinja2.Environment:
    loader = jinja2.FileSystemLoader(Path(__file__).parent / "templates")
    templates = jinja2.Environment(
        loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True, extensions=["jinja2.ext.do"]
    )
    templates.bytecode_cache = compiled_templates()
    templates.filters |= {function.__name__: function for function in FILTERS}
    templates.tests["blank"] = formatting.is_blank
    return templates


def render_report(context: Context, stopped: str | None) -> str:
    """The report as one HTML page. `stopped` is the reason why the review published nothing."""
    records, book = context.inputs, Scope(context)
    perils = [Scope(peril) if name else book for name, peril in context.by_peril.items()]
    decision = Decision.of(records["impact"]) if "impact" in records else None
    warnings, notes = warnings_of(context.upstream), notes_of(context.upstream)
    has_remarks = bool(warnings or notes or (decision and decision.worries[MOST_WORRIES:]))
    parts = [
        Part("committee", "For the committee", _committee_sections(book, perils, decision)),
        Part("evidence", "For the reviewing actuary", _evidence_sections(book, perils, decision, has_remarks)),
    ]
    is_published = "tariff" in records and not stopped
    rejected = context.read("rejected").head(MOST_REJECTED_ROWS).to_dict("records") if context.has("rejected") else []
    return (
        page_templates()
        .get_template("report.html")
        .render(
            review=context.review,
            year=context.graph.year,
            records=records,
            stopped=stopped,
            period=effective_period(context),
            report_parts=parts,
            book=book,
            perils=perils,
            proposal=context.proposal if "selection" in records else None,
            decision=decision.model_dump() if decision else None,
            most_worries=MOST_WORRIES,
            manifest=read_manifest(context.published_version) if is_published else None,
            warnings=warnings,
            notes=notes,
            rejected=rejected,
            run_id=context.record.run_id,
            code_version=code_version(),
            packages=package_versions(),
        )
    )


def _committee_sections(book: Scope, perils: list[Scope], decision: Decision | None) -> list[Section]:
    has_verdict = any(impact["holdout_verdict"] != "unknown" for impact in book.impacts)
    has_rate_level = any(book.rows(f"rate_level/{table}") for table in ("years", "trends", "perils"))
    prices_amounts = "claim_amount" in book.review.measures and book.review.published_target != "frequency"
    sections = [
        Section("drivers", "What drives the price", decision),
        Section("factors", "Relativities by factor", any(peril.shown_model for peril in perils)),
        Section(
            "choices", "Relativities selected by the actuary", any(peril.rows("selection/choices") for peril in perils)
        ),
        Section("today", "Is it better than today's prices?", has_verdict),
        Section("impact", "Dislocation: who is affected", decision),
        Section("limits", "The limits on each policy's change", decision and book.rows("transition/widths")),
        Section("large", "Large claims", prices_amounts and decision),
    ]
    # At past costs the rate level says little of the period ahead, so it does not lead.
    place = 0 if any(peril.cost_date for peril in perils) else -1
    sections.insert(place, Section("level", "The rate level", has_rate_level))
    return [section for section in sections if section.content]


def _evidence_sections(book: Scope, perils: list[Scope], decision: Decision | None, has_remarks: bool) -> list[Section]:
    models = [record.figures for peril in perils for record in peril.models.values()]
    classical = [model for model in models if model["method"] not in ("gam", "frequency_severity")]
    sections = [
        Section("warnings", "Warnings and notes", has_remarks),
        Section("data", "Data and reconciliation", "cells" in book.records),
        Section("manual", "Does the manual reproduce the premiums?", book.rows("manual/summary")),
        Section(
            "projection", "Development, on-level premium and trend", any(s.projection_checks for s in [book, *perils])
        ),
        Section("perils", "Each peril", book.review.perils and decision),
        Section("adequacy", "Are there enough claims?", any("adequacy" in peril.records for peril in perils)),
        Section("tables", "Rate tables", any(peril.shown_model for peril in perils)),
        Section(
            "smoothed", "Smoothed models", any(model["method"] == "gam" and model["converged"] for model in models)
        ),
        Section("models", "Classical methods", classical),
        Section("subdivisions", "Levels that could be merged", any(peril.subdivisions for peril in perils)),
        Section("interaction", "Interaction", any("additive_squared_error" in model for model in models)),
        Section("grm", "Generalized rating models", any(model.get("family") for model in models)),
        Section("validation", "Out-of-sample validation", any(model.get("validation") for model in models)),
        Section("lineage", "Audit trail", "source" in book.records),
        Section("glossary", "Glossary", "cells" in book.records),
    ]
    return [section for section in sections if section.content]
