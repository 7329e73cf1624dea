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
    tables = {
        f"{title}{f' of {peril}' * bool(peril)}": part.read(name)
        for peril, part in context.parts.items()
        for title, name in (("Models", "comparison"), ("Rate level", "selection/steps"))
    }
    tables["Reconciliation"] = context.read("reconciliation")
    selected = {peril: part.read("selection/relativities") for peril, part in context.parts.items()}
    write_workbook(context.draft("tariff.xlsx"), published, selected, tables)
    context.record.figures = {"path": str(context.graph.folder.path / "tariff.xlsx")}
