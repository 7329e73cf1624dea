"""The report and the workbook."""

from tariff_pipeline.published.tariff import load_tariff
from tariff_pipeline.report.page import render_report
from tariff_pipeline.report.workbook import write_workbook
from tariff_pipeline.steps.context import Context


def report(context: Context, stopped: str | None = None) -> None:
    context.draft("report.html").write_text(render_report(context, stopped), encoding="utf-8")
    context.record.figures = {"path": str(context.graph.folder.path / "report.html")}


def workbook(context: Context) -> None:
    published = load_tariff(context.graph.folder.path / "tariff" / context.inputs["tariff"].content)
    diagnostics = {
        "Models": "comparison",
        "Rate level": "selection/steps",
        "Reconciliation": "reconciliation",
    }
    tables = {title: context.read(name) for title, name in diagnostics.items()}
    write_workbook(context.draft("tariff.xlsx"), published, context.read("selection/relativities"), tables)
    context.record.figures = {"path": str(context.graph.folder.path / "tariff.xlsx")}
