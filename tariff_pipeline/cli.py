"""The `tariff` command. Each command imports what it needs, so that help and mistakes are answered at once."""

import atexit
import gc
import io
import os
import sys
from datetime import datetime
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from tariff_pipeline import __version__
from tariff_pipeline.errors import CheckError, TariffError

app = typer.Typer(
    help="From policy and claim records to a published tariff.\n\n"
    "Try `tariff demo` first. For your own data, `tariff init` drafts a review file and `tariff run` runs it.\n\n"
    "The exit status is 0 on success, 2 for a mistake in the review file or the data, 3 if a check stopped the run, "
    "and 1 for anything else.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
)

ReviewFile = Annotated[
    Path, typer.Argument(help="The review file (YAML), as `tariff init` drafts it.", show_default=False)
]
TariffFolder = Annotated[
    str,
    typer.Argument(
        help="A published tariff: a version such as output/motor/2025/tariff/v0001, its tariff or year folder for the "
        "latest version, or the URL of a copy.",
        show_default=False,
    ),
]
Year = Annotated[int | None, typer.Option(help="The last year of experience. Default: the latest in the data.")]
Out = Annotated[Path | None, typer.Option(help="The output folder. Default: output, beside the review file.")]
Verbose = Annotated[bool, typer.Option("--verbose", "-v", help="Print a line for each step, with its time.")]
WORKERS_HELP = "How many steps may run at once, each in a process of its own."
FileOption = Annotated[
    str | None,
    typer.Option(
        help="Like the review file's key of this name. Default: detected.", rich_help_panel="Reading the file"
    ),
]


class Unseen(StrEnum):
    error = "error"
    null = "null"
    base = "base"
    average = "average"


def _print_version(is_asked_for: bool) -> None:
    if is_asked_for:
        print(f"tariff {__version__}")
        raise typer.Exit


@app.callback()
def options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    pass


@app.command()
def demo(
    folder: Annotated[Path, typer.Argument(help="The folder to write the demo in.")] = Path("demo"),
    two_years: Annotated[
        bool,
        typer.Option("--two-years", help="Review the year before too, to compare one year's tariff with the next."),
    ] = False,
    verbose: Verbose = False,
) -> None:
    """Write a synthetic motor portfolio and its review file, and run the review."""
    from tariff_pipeline.demo import YEARS, ensure_demo

    review = ensure_demo(folder)
    years = YEARS[-2:] if two_years else YEARS[-1:]
    for year in years:
        _run(review, year, out=None, verbose=verbose)


@app.command()
def init(
    data: Annotated[Path, typer.Argument(help="A file of policies.", show_default=False)],
    claims: Annotated[Path | None, typer.Option(help="A file with one row for each claim.")] = None,
    manual: Annotated[Path | None, typer.Option(help="The rate manual in force.")] = None,
    encoding: FileOption = None,
    delimiter: FileOption = None,
    sheet: FileOption = None,
    table: FileOption = None,
) -> None:
    """Draft a review file from your data, and print it.

    Where the data does not show what a column means, it asks you.
    Without a terminal, the questions are left in the draft for you to answer.
    """
    from tariff_pipeline.draft.drafting import Interview
    from tariff_pipeline.draft.extracts import Extracts

    options = _options_given(encoding=encoding, delimiter=delimiter, sheet=sheet, table=table)
    interview = Interview(Extracts(data, claims, manual, **options))
    if sys.stdin and sys.stdin.isatty():
        interview.ask(sys.stdin, sys.stderr)
        if not sys.stdout.isatty():
            print("", *interview.totals_lines(), sep="\n", file=sys.stderr)
    folder = next(filter(_holds_stdout, [Path.cwd(), data.absolute().parent]), None)
    sys.stdout.buffer.write(interview.review(folder).encode("utf-8"))


def _holds_stdout(folder: Path) -> bool:
    """Whether the output is redirected to a file in this folder."""
    try:
        output = os.fstat(sys.stdout.fileno())
        return bool(output.st_ino) and any(os.path.samestat(output, file.lstat()) for file in folder.iterdir())
    except OSError:
        return False


@app.command("import")
def import_(
    manual: Annotated[Path, typer.Argument(help="A workbook, CSV or Parquet file of rate tables.", show_default=False)],
    output: Annotated[Path, typer.Option(help="The folder to write. `rate`, `compare` and `verify` accept it.")],
    decimal: FileOption = None,
    encoding: FileOption = None,
    delimiter: FileOption = None,
    sheet: Annotated[str | None, typer.Option(help="Read only this sheet.", rich_help_panel="Reading the file")] = None,
) -> None:
    """Import an existing rate manual as a tariff, and show what was read."""
    from tariff_pipeline.console import print_manual
    from tariff_pipeline.manual.version import import_manual

    options = _options_given(decimal=decimal, encoding=encoding, delimiter=delimiter, sheet=sheet)
    print_manual(import_manual(manual, output, **options))


@app.command()
def run(
    review: ReviewFile,
    year: Year = None,
    out: Out = None,
    select: Annotated[
        list[str] | None,
        typer.Option(help="Run only this step and what it needs, such as `cells`. `cells+` adds all the later steps."),
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Rerun the steps even if they are up to date.")] = False,
    workers: Annotated[int, typer.Option(min=1, help=WORKERS_HELP)] = 1,
    verbose: Verbose = False,
) -> None:
    """Run a review: check the data, fit the models, and publish the tariff with its report.

    A step is skipped if its inputs, settings and code have not changed.
    """
    _run(review, year, out, select=select or (), force=force, workers=workers, verbose=verbose)


@app.command()
def approve(
    review: ReviewFile,
    by: Annotated[str, typer.Option(help="The name of the approver, which is recorded with the tariff.")],
    year: Year = None,
    out: Out = None,
    verbose: Verbose = False,
) -> None:
    """Approve and publish the tariff that the last run proposed."""
    _run(review, year, out, approved_by=by, verbose=verbose)


@app.command()
def monitor(
    review: ReviewFile,
    as_of: Annotated[
        datetime | None,
        typer.Option(
            formats=["%Y-%m-%d"],
            help="Count exposure and claims up to this day. Default: the review file's fixed valuation date, "
            "or else the end of the last complete period.",
        ),
    ] = None,
    out: Out = None,
) -> None:
    """Compare actual with expected claims since the last review, and advise whether to keep, rebalance or refit."""
    from tariff_pipeline.console import print_look
    from tariff_pipeline.monitor.look import look_at_tariff
    from tariff_pipeline.monitor.output import write_look
    from tariff_pipeline.review import load_review

    settings = load_review(review)
    look = look_at_tariff(settings, settings.output_folder(out), as_of.date() if as_of else None)
    write_look(look)
    print_look(look)


@app.command()
def ui(
    reviews: Annotated[list[Path] | None, typer.Argument(help="Review files. Default: the demo.")] = None,
    out: Out = None,
    port: Annotated[int, typer.Option(min=1, max=65535, help="The port on 127.0.0.1.")] = 3000,
    workers: Annotated[int, typer.Option(min=1, help=WORKERS_HELP)] = 1,
) -> None:
    """Start Dagster's UI and scheduler."""
    from tariff_pipeline.demo import DEFAULT_FOLDER, ensure_demo
    from tariff_pipeline.orchestration.ui import serve
    from tariff_pipeline.review import load_review

    files = reviews or [ensure_demo(DEFAULT_FOLDER)]
    mistakes = []
    for file in files:
        try:
            load_review(file)
        except TariffError as error:
            mistakes.append(error)
    if len(mistakes) == len(files):
        raise mistakes[0]
    for mistake in mistakes:
        print(f"Warning: {mistake}", file=sys.stderr)
    serve(
        files,
        out,
        port=port,
        workers=workers,
        on_ready=lambda url: print(f"Dagster is at {url}. Ctrl+C stops it.", flush=True),
    )


@app.command()
def rate(
    tariff_dir: TariffFolder,
    policies: Annotated[
        Path,
        typer.Argument(
            help="A file of policies, with the same rating columns as the review's data.", show_default=False
        ),
    ],
    output: Annotated[Path, typer.Option(help="A .csv, .csv.gz, .tsv or .parquet file to write.")],
    unseen: Annotated[
        Unseen,
        typer.Option(
            help="What to do with a level that the tariff lacks: stop with an error, leave the rate empty, or rate it "
            "as the base level or as the average."
        ),
    ] = Unseen.error,
    column: Annotated[str, typer.Option(help="The name of the new column.")] = "rate",
    notes: Annotated[
        bool, typer.Option("--notes", help="Mark the rows that are unseen, unreadable, filtered or out of range.")
    ] = False,
    decimal: FileOption = None,
    date_format: FileOption = None,
    encoding: FileOption = None,
    delimiter: FileOption = None,
    sheet: FileOption = None,
    table: FileOption = None,
) -> None:
    """Rate a file of policies: write its rows in the same order, with a column for the rate."""
    from tariff_pipeline.published.rating import describe_unseen, rate_file

    options = _options_given(
        decimal=decimal, date_format=date_format, encoding=encoding, delimiter=delimiter, sheet=sheet, table=table
    )
    rated = rate_file(tariff_dir, policies, output, unseen=unseen.value, column=column, notes=notes, **options)
    if rated.unseen:
        treatments = {Unseen.null: "have no rate", Unseen.base: "were rated at the base level"}
        treatment = treatments.get(unseen, "were rated as the average")
        print(f"Warning: these levels {treatment}: {describe_unseen(rated.unseen)}.", file=sys.stderr)
    for note, rows in rated.doubts.items():
        outcome = "have no rate" if note.startswith("unreadable") else "were rated all the same"
        print(f"Warning: {rows:,} rows {outcome}: {note}.{'' if notes else ' --notes marks them.'}", file=sys.stderr)
    for warning in rated.warnings:
        print(f"Warning: {warning}", file=sys.stderr)
    print(f"{rated.rows:,} policies written to {output}.")


@app.command()
def compare(old_dir: TariffFolder, new_dir: TariffFolder) -> None:
    """Show what changed between two published tariffs, and why."""
    from tariff_pipeline.console import print_changes
    from tariff_pipeline.published.changes import compare_tariffs

    print_changes(compare_tariffs(old_dir, new_dir))


@app.command()
def verify(tariff_dir: TariffFolder) -> None:
    """Check a published version against its checksums, and show where it came from."""
    from tariff_pipeline.console import print_lineage
    from tariff_pipeline.published.layout import checksum_faults, read_manifest, version_folder

    version = version_folder(tariff_dir)
    if faults := checksum_faults(version):
        raise CheckError(f"{tariff_dir} is not as it was published: {'; '.join(faults)}. Restore it from a copy.")
    print_lineage(read_manifest(version))


def _run(review: Path, year: int | None, out: Path | None, *, verbose: bool, **options: Any) -> None:
    from tariff_pipeline.console import Progress, print_outcome
    from tariff_pipeline.running import run_review

    with Progress(verbose=verbose) as progress:
        outcome = run_review(review, year, out, on_step=progress, raise_on_error=False, **options)
    progress.print_summary(outcome)
    print_outcome(outcome)
    if outcome.error:
        raise outcome.error


def _options_given(**options: str | None) -> dict[str, str]:
    return {name: value for name, value in options.items() if value is not None}


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # A level's name must not crash a console with a narrow code page.
            stream.reconfigure(errors="backslashreplace")
    # Importing Dagster and pandas makes a million lasting objects, which the collector need not keep visiting.
    gc.set_threshold(100_000, 20, 100)
    atexit.register(gc.freeze)
    try:
        app(prog_name="tariff")
    except (TariffError, OSError) as error:
        label = "Stopped" if isinstance(error, CheckError) else "Error"
        print(f"{label}: {error}", file=sys.stderr)
        sys.exit(getattr(error, "exit_status", 1))
