"""Load the policies, or the claims, into a DuckDB file of typed rows."""

from collections.abc import Mapping, Sequence
from datetime import date
from pathlib import Path
from typing import Any

from tariff_models.errors import listed, suggestion
from tariff_pipeline.database import Database, connect, writable
from tariff_pipeline.errors import InputError
from tariff_pipeline.ingest.columns import table_derivation, table_fields
from tariff_pipeline.ingest.factors import Bands, FactorReader
from tariff_pipeline.ingest.ledgers import CANCELLATION, CLAIM_NUMBER, merge_claims, named_like, return_premium
from tariff_pipeline.ingest.loaded import Loaded
from tariff_pipeline.ingest.peril_rows import read_perils, store_perils
from tariff_pipeline.ingest.status import Status
from tariff_pipeline.ingest.totals import mark_totals
from tariff_pipeline.reading.formats.opening import open_table, readable
from tariff_pipeline.reading.formats.table import header_key
from tariff_pipeline.reading.sources import shown_path
from tariff_pipeline.reading.values.conventions import settle_conventions
from tariff_pipeline.reading.values.derived import passing_where, stage_derived
from tariff_pipeline.reading.values.fields import Field, Lookup, Staged, count_values, passing
from tariff_pipeline.reading.values.levels import MOST_VALUES
from tariff_pipeline.review import Review
from tariff_pipeline.review.data import TableSource
from tariff_pipeline.review.section import spelling_key


def load_table(
    review: Review, table: str, paths: Sequence[Path], into: Path, bands: Mapping[str, Bands] | None = None
) -> Loaded:
    """`table` is `policies` or `claims`; `into` must not exist yet.

    `bands` are kept for `bands: auto`: those of the whole book under no name, and those of each peril.
    """
    fields = table_fields(review, table)
    loaded = Loaded([shown_path(review, path) for path in paths])
    amounts = [key for key in fields if key.startswith("claim_amount")]
    loaded.numbers = [k for k, own in fields.items() if own.role == "number" and not own.owner and k not in amounts[1:]]
    with writable(into) as written, connect(into.parent) as database, readable(paths):
        database.attach(written, "stored", read_only=False)
        files, values = _prepare(database, review, table, paths, fields, loaded)
        if table == "policies":
            values["factors"] = FactorReader(database, review, files, values["filters"]).code(
                loaded, (bands or {}).get("")
            )
        values["perils"] = perils = read_perils(database, review, table, files, values["filters"], loaded, bands or {})
        for number, file in enumerate(files):
            database.run("load/store_rows", file=file, number=number, **values)
            counted = database.row("load/count_rows", number=number)
            loaded.rows += counted["rows"]
            if not counted["rows"]:
                loaded.notes.append(f"{file.table.path.name} has no rows.")
            loaded.notes += mark_totals(database, file, number, counted["rows"], counted["last_lines"] or [])
        if not loaded.rows:
            raise InputError(
                f"{review.place(table, 'path')}: {listed(paths)} has a header but no rows. Export it again."
            )
        loaded.columns = {row[0]: row[1] for row in database.run("read/describe", view="stored.rows").fetchall()}
        if "last_day" in fields:
            loaded.end_inclusive = _end_is_inclusive(database, review, "stored.rows", loaded.notes)
        if len(amounts) > 1:
            database.run("load/add_amounts", amounts=amounts)
        if "cancelled" in fields and "premium" in fields:
            loaded.returned_premium, notes = return_premium(database, loaded.end_inclusive, "premium")
            loaded.notes += notes
        if perils:
            store_perils(database, review, table, perils, loaded)
        if table == "claims" and review.claims:
            loaded.notes += merge_claims(database, review.claims, "rows")
        database.run("load/finish")
    return loaded


def latest_year(review: Review, paths: Sequence[Path]) -> int:
    """The last year that the policies reach, from their year or date columns alone."""
    policies = review.policies
    fields = {
        key: wanted
        for key, wanted in table_fields(review, "policies").items()
        if wanted.role in ("year", "date") or key.startswith(("filter", "exclude", "passes"))
    }
    with connect() as database, readable(paths):
        files, values = _prepare(database, review, "policies", paths, fields, Loaded([]))
        database.run("load/view_rows", files=files, **values)
        inclusive = bool(policies.start) and _end_is_inclusive(database, review, "all_rows", [])
        year = database.row("load/latest_year", dated=bool(policies.start), inclusive=inclusive)["year"]
    if valuation := policies.valuation_date:
        return min(year or valuation.year, valuation.year)
    # With no readable year at all, the run itself says what is wrong with the rows.
    return int(year or date.today().year - 1)


def _prepare(
    database: Database, review: Review, table: str, paths: Sequence[Path], fields: dict[str, Field], loaded: Loaded
) -> tuple[list[Staged], dict[str, Any]]:
    """Stage the files. Returns them, with the values for `sql/load/rows.sql`."""
    source: TableSource = getattr(review, table)
    files = _stage(database, review, table, paths, fields, loaded)
    loaded.notes += [note for file in files for note in file.table.notes]
    filters = _filters(database, files, source, fields, loaded)
    lists = {"keys": "key", "ids": "id", "whole_row": "column"}
    values: dict[str, Any] = {
        name: [key for key in files[0].columns if key.startswith(own)] for name, own in lists.items()
    }
    values |= {"has_premium": any(key.endswith("premium") for key in fields), "factors": {}, "perils": []}
    return files, values | {"source": source, "filters": filters, "Status": Status}


def _stage(
    database: Database, review: Review, table: str, paths: Sequence[Path], fields: dict[str, Field], loaded: Loaded
) -> list[Staged]:
    source: TableSource = getattr(review, table)
    derivation = table_derivation(review, table, loaded.expression_inputs)
    wanted = derivation.raw_columns([own.column for own in fields.values()])
    tables = [open_table(database, path, source, wanted) for path in paths]
    # Every header is checked before any file is read.
    for own in tables:
        for field_ in (field_ for field_ in fields.values() if not derivation.gives(field_.column)):
            own.position(field_.column, field_.place)
    keys = [[header_key(name) for name in own.columns] for own in tables]
    shared = [name for name in tables[0].columns if name and all(own.count(header_key(name)) == 1 for own in keys)]
    unread = [name for name in shared if header_key(name) not in map(header_key, wanted)]
    if table == "claims":
        # The whole row shows a repeat, and a claim number that the review does not name shows a ledger.
        fields = fields | {f"column{i}": Field(name, "text", "") for i, name in enumerate(shared)}
        if "id0" not in fields and (name := named_like(CLAIM_NUMBER, unread)):
            fields["id0"], loaded.unnamed = Field(name, "text", ""), name
    elif review.policies.start and not review.policies.cancelled:
        loaded.unnamed = named_like(CANCELLATION, unread)
    files = [stage_derived(database, own, fields, source, derivation) for own in tables]
    settle_conventions(database, files, source)
    return files


def _filters(
    database: Database, files: list[Staged], source: TableSource, fields: dict[str, Field], loaded: Loaded
) -> dict[str, Lookup]:
    """For each filtered column, 1 for the values that pass and 0 for the rest."""
    lookups = {"passes": passing_where(database, files, fields["passes"].place)} if "passes" in fields else {}
    for setting in ("filter", "exclude"):
        for i, (column, values) in enumerate(getattr(source, setting).items()):
            key = f"{setting}{i}"
            if (counts := count_values(database, files, key, MOST_VALUES)) is None:
                raise InputError(
                    f"{fields[key].place}: {column!r} has too many values to filter on. Filter the file itself."
                )
            found = {spelling_key(value) for value in counts}
            if counts and (absent := [value for value in values if spelling_key(value) not in found]):
                problem = f"No row has {listed(absent)} in {column!r}. {suggestion(absent[0], counts)}"
                if setting == "filter" and len(absent) == len(values):
                    raise InputError(f"{fields[key].place}: {problem}")
                loaded.notes.append(problem)
            lookups[key] = passing(database, counts, values, setting)
    return lookups


def _end_is_inclusive(database: Database, review: Review, rows: str, notes: list[str]) -> bool:
    if (given := review.policies.end_inclusive) is not None:
        return given
    terms = database.row("load/end_dates", rows=rows)
    inclusive = bool(terms["inclusive"] >= terms["exclusive"])
    notes.append(
        f"The end date was taken as {'the last day of' if inclusive else 'the first day without'} cover, "
        "from the policies' terms. `end_inclusive` settles it."
    )
    return inclusive
