"""The report: a part for the committee, and a part for the reviewing actuary."""

from pathlib import Path

import jinja2

from tariff_pipeline import formatting
from tariff_pipeline.published.layout import read_manifest
from tariff_pipeline.report.scope import Scope
from tariff_pipeline.steps.context import Context
from tariff_pipeline.steps.results import MOST_WORRIES, notes_of, warnings_of
from tariff_pipeline.versions import code_version, package_versions

FILTERS = ("number", "fixed", "percent", "change", "p_value", "words", "counted", "rough")


def render_report(context: Context, stopped: str | None) -> str:
    loader = jinja2.FileSystemLoader(Path(__file__).parent / "templates")
    templates = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True)
    templates.filters |= {name: getattr(formatting, name) for name in FILTERS}
    templates.tests["blank"] = formatting.is_blank
    records, book = context.inputs, Scope(context)
    published = records.get("tariff") if not stopped else None
    return templates.get_template("report.html").render(
        review=context.review,
        year=context.graph.year,
        records=records,
        stopped=stopped,
        book=book,
        perils=[Scope(part) if name else book for name, part in context.parts.items()],
        decision=records["impact"].data if "impact" in records else None,
        most_worries=MOST_WORRIES,
        manifest=published and read_manifest(context.graph.folder.path / "tariff" / published.content),
        warnings=warnings_of(context.upstream, without="adequacy"),
        notes=notes_of(context.upstream),
        rejected=context.read("rejected").head(10).to_dict("records") if context.has("rejected") else [],
        run_id=context.record.run_id,
        code_version=code_version(),
        packages=package_versions(),
    )
