"""Open a table's files, stage the columns that the review reads, and work out its filters."""

from collections.abc import Sequence
from pathlib import Path

from tariff_models.errors import listed, suggestion
from tariff_pipeline.database import Database
from tariff_pipeline.errors import InputError
from tariff_pipeline.ingest.columns import table_derivation
from tariff_pipeline.ingest.ledgers import CANCELLATION, CLAIM_NUMBER, TIME, first_named_like
from tariff_pipeline.ingest.loaded import Loaded
from tariff_pipeline.ingest.row_layout import RowLayout, row_layout
from tariff_pipeline.reading.formats.opening import open_table
from tariff_pipeline.reading.formats.table import Table, header_key
from tariff_pipeline.reading.values.conventions import settle_conventions
from tariff_pipeline.reading.values.derived import condition_lookup, stage_derived
from tariff_pipeline.reading.values.fields import Field, Lookup, StagedFile, count_values, filter_lookup
from tariff_pipeline.reading.values.levels import MOST_VALUES
from tariff_pipeline.review import Review
from tariff_pipeline.review.data import TableSource
from tariff_pipeline.review.section import spelling_key


def stage_files(
    database: Database, review: Review, table: str, paths: Sequence[Path], fields: dict[str, Field], loaded: Loaded
) -> tuple[list[StagedFile], RowLayout]:
    """Stage the `fields` of each file, and return the files with the layout of their rows. Notes go to `loaded`."""
    source: TableSource = getattr(review, table)
    derivation = table_derivation(review, table, loaded)
    columns_read = derivation.raw_columns([field.column for field in fields.values()])
    opened = [open_table(database, path, source, columns_read) for path in paths]
    # Every header is checked before any file is read.
    for file in opened:
        for field in fields.values():
            if not derivation.expression_for(field.column):
                file.position(field.column, field.place)

    in_every_file = _columns_in_every_file(opened)
    keys_read = {header_key(name) for name in columns_read}
    unread = [name for name in in_every_file if header_key(name) not in keys_read]
    loaded.unnamed_claim_number = first_named_like(CLAIM_NUMBER, unread)
    if table == "claims":
        loaded.other_times = [name for name in unread if TIME.search(header_key(name))]
        # The whole row shows a repeat, and a claim number that the review does not name shows a ledger.
        fields = fields | {f"column{i}": Field(name, "text", "") for i, name in enumerate(in_every_file)}
        if "id0" not in fields and loaded.unnamed_claim_number:
            fields["id0"] = Field(loaded.unnamed_claim_number, "text", "")
    elif review.policies.start and not review.policies.cancelled:
        loaded.unnamed_cancellation = first_named_like(CANCELLATION, unread)

    files = [stage_derived(database, file, fields, source, derivation) for file in opened]
    settle_conventions(database, files, source)
    loaded.notes += [note for file in files for note in file.table.notes]
    filters = _filters(database, files, source, fields, loaded.notes)
    return files, row_layout(review, files[0].columns, filters)


def _columns_in_every_file(files: list[Table]) -> list[str]:
    """Return the named columns that each file has exactly once."""
    headers = [[header_key(name) for name in file.columns] for file in files]
    return [name for name in files[0].columns if name and all(keys.count(header_key(name)) == 1 for keys in headers)]


def _filters(
    database: Database, files: list[StagedFile], source: TableSource, fields: dict[str, Field], notes: list[str]
) -> dict[str, Lookup]:
    """Return a look-up for each column that picks rows: 1 for the values that it picks, and 0 for the rest."""
    lookups = {}
    if "passes" in fields:
        lookups["passes"] = condition_lookup(database, files, fields["passes"].place)
    for setting in ("filter", "exclude", "cancellations"):
        for i, (column, values) in enumerate(getattr(source, setting, {}).items()):
            key = f"{setting}{i}"
            if key not in fields:
                continue
            counts = count_values(database, files, key, MOST_VALUES)
            if counts is None:
                raise InputError(
                    f"{fields[key].place}: {column!r} has too many values to filter on. Filter the file itself."
                )
            present = {spelling_key(value) for value in counts}
            absent = [value for value in values if spelling_key(value) not in present]
            if counts and absent:
                problem = f"No row has {listed(absent)} in {column!r}. {suggestion(absent[0], counts)}"
                if setting == "filter" and len(absent) == len(values):
                    raise InputError(f"{fields[key].place}: {problem}")
                notes.append(problem)
            lookups[key] = filter_lookup(database, counts, values, setting)
    return lookups
