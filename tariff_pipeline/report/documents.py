"""The two steps that write the report and the workbook."""

import zipfile
from itertools import count

from tariff_pipeline.engine.records import YearFolder
from tariff_pipeline.errors import InputError
from tariff_pipeline.ingest.choices_file import read_choices
from tariff_pipeline.published.tariff import load_tariff
from tariff_pipeline.report.page import render_report
from tariff_pipeline.report.projection import projection_sheets
from tariff_pipeline.report.selection_sheet import selection_table, write_selection_workbook
from tariff_pipeline.report.workbook import write_workbook
from tariff_pipeline.review.data import FileOptions
from tariff_pipeline.steps.context import Context


def write_report(context: Context, stopped: str | None = None) -> None:
    """`stopped` is the reason why the review published nothing. A proposal then gets the sheet to select on."""
    context.output_path("report.html").write_text(render_report(context, stopped), encoding="utf-8")
    context.record.figures = {"path": str(context.graph.folder.path / "report.html")}
    if stopped and "selection" in context.inputs:
        name = _name_beside_edits(context, "selection")
        write_selection_workbook(context.output_path(name), selection_table(context))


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
    name = _name_beside_edits(context, "tariff")
    write_workbook(context.output_path(name), published, relativities, selection_table(context), sheets, diagnostics)
    context.record.figures = {"path": str(context.graph.folder.path / name)}


def _name_beside_edits(context: Context, stem: str) -> str:
    """Name a workbook, with a number if its usual name is taken by one that somebody has selected in."""
    folder, usual = context.graph.folder, f"{stem}.xlsx"
    if not _must_be_kept(folder, usual):
        return usual
    numbered = (f"{stem}.{number}.xlsx" for number in count(2))
    name = next(name for name in numbered if not _must_be_kept(folder, name))
    remedy = "" if folder.is_user_file(usual) else " Its choices count only once `selection.choices` names it."
    note = f"The new workbook is {name}. {usual} holds choices, so it was not overwritten, and still has its old rates."
    context.record.notes.append(note + remedy)
    return name


def _must_be_kept(folder: YearFolder, name: str) -> bool:
    path = folder.path / name
    if folder.is_user_file(name):
        return True
    if not path.is_file() or folder.is_as_written(name):
        return False
    try:
        return bool(read_choices(path, FileOptions()))
    except InputError:  # It is half edited, unless it is no workbook at all.
        return zipfile.is_zipfile(path)
