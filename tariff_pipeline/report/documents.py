"""The two steps that write the report and the workbook."""

from tariff_pipeline.published.tariff import load_tariff
from tariff_pipeline.report.page import render_report
from tariff_pipeline.report.projection import projection_sheets
from tariff_pipeline.report.workbook import write_workbook
from tariff_pipeline.steps.context import Context


def write_report(context: Context, stopped: str | None = None) -> None:
    """`stopped` is the reason why the review published nothing."""
    context.output_path("report.html").write_text(render_report(context, stopped), encoding="utf-8")
    context.record.figures = {"path": str(context.graph.folder.path / "report.html")}


def write_tariff_workbook(context: Context) -> None:
    diagnostics = {}
    for name, peril in context.by_peril.items():
        suffix = f" of {name}" if name else ""
        diagnostics[f"Models{suffix}"] = peril.read("comparison")
        diagnostics[f"Rate level{suffix}"] = peril.read("selection/steps")
    diagnostics["Reconciliation"] = context.read("reconciliation")
    relativities = {name: peril.read("selection/relativities") for name, peril in context.by_peril.items()}
    sheets = projection_sheets(context)
    for name, peril in context.by_peril.items():
        sheets |= projection_sheets(peril) if name else {}
    published = load_tariff(context.published_version)
    write_workbook(context.output_path("tariff.xlsx"), published, relativities, sheets, diagnostics)
    context.record.figures = {"path": str(context.graph.folder.path / "tariff.xlsx")}
