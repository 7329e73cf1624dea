"""Load the policies, or the claims, into a DuckDB file of typed rows."""

from collections.abc import Mapping, Sequence
from datetime import date
from pathlib import Path

from tariff_models.errors import listed
from tariff_pipeline.database import Database, connect, writable
from tariff_pipeline.errors import InputError
from tariff_pipeline.ingest.columns import table_fields
from tariff_pipeline.ingest.factors import Bands, FactorReader
from tariff_pipeline.ingest.ledgers import merge_claims, prepare_history
from tariff_pipeline.ingest.loaded import Loaded
from tariff_pipeline.ingest.peril_rows import read_perils, store_perils
from tariff_pipeline.ingest.policy_ledger import PolicyLedger, return_premium
from tariff_pipeline.ingest.row_layout import RowLayout
from tariff_pipeline.ingest.staging import stage_files
from tariff_pipeline.ingest.status import Status
from tariff_pipeline.ingest.totals import mark_totals
from tariff_pipeline.reading.formats.opening import reporting_damage
from tariff_pipeline.reading.sources import shown_path
from tariff_pipeline.reading.values.fields import StagedFile
from tariff_pipeline.review import Review
from tariff_pipeline.review.data import TableSource


def load_table(
    review: Review, table: str, paths: Sequence[Path], into: Path, year: int, bands: Mapping[str, Bands] | None = None
) -> Loaded:
    """Read the files of a `table`, `policies` or `claims`, into the new DuckDB file `into`, and describe the result.

    `year` is the review's. `bands` are the previous tariff's, which `bands: auto` keeps: the whole book's under no
    name, and each peril's.
    """
    bands = bands or {}
    fields = table_fields(review, table)
    amounts = [key for key in fields if key.startswith("claim_amount")]  # They are added into the first.
    loaded = Loaded(files=[shown_path(review, path) for path in paths])
    loaded.numbers = [
        key for key, field in fields.items() if field.role == "number" and not field.prefix and key not in amounts[1:]
    ]
    with writable(into) as written, connect(into.parent) as database, reporting_damage(paths):
        database.attach(written, "stored", read_only=False)
        files, layout = stage_files(database, review, table, paths, fields, loaded)
        layout.booked_until = review.valuation_date(year)
        if table == "policies":
            layout.factors = FactorReader(database, review, files, layout.filters).code(loaded, bands.get(""))
        layout.perils = read_perils(database, review, table, files, layout.filters, loaded, bands)

        if "year" in fields:
            _read_kind_of_years(database, review, table, files[0], loaded)
        _store_files(database, files, layout, loaded, getattr(review, table))
        if not loaded.rows:
            raise InputError(
                f"{review.place(table, 'path')}: {listed(paths)} has a header but no rows. Export it again."
            )
        database.run("load/store.view_unpacked", layout=layout)
        described = database.run("databases.describe", view="stored.unpacked_rows").fetchall()
        loaded.columns = {name: column_type for name, column_type, *_ in described}

        if "last_day" in fields:
            loaded.end_inclusive, notes = _end_is_inclusive(database, review, "stored.rows")
            loaded.notes += notes
        if len(amounts) > 1:
            database.run("load/store.add_amounts", amounts=amounts)
        if "cancelled" in fields and "premium" in fields:
            loaded.returned_premium, notes = return_premium(database, review.policies, "premium", loaded.end_inclusive)
            loaded.notes += notes
        ledger = PolicyLedger(database, review.policies, layout, loaded)
        if table == "claims" and review.claims:
            prepare_history(database, review.claims, [f"{peril.prefix}passes" for peril in layout.perils], loaded)
        else:
            ledger.prepare()
        if layout.perils:
            store_perils(database, review, table, layout.perils, loaded)
        if table == "claims" and review.claims:
            loaded.notes += merge_claims(database, review.claims, "rows")
        else:
            loaded.notes += ledger.net_by_day()
        database.run("load/store.finish")
    return loaded


def latest_year(review: Review, paths: Sequence[Path]) -> int:
    """Return the last year that the policies reach, reading only their years, dates and filtered columns.

    Where the valuation date follows the review year, it is the last year in which policies start and that date is past.
    """
    fields = {
        key: field
        for key, field in table_fields(review, "policies").items()
        if field.role in ("year", "date") or key.startswith(("filter", "exclude", "passes"))
    }
    dated = bool(review.policies.start)
    with connect() as database, reporting_damage(paths):
        files, layout = stage_files(database, review, "policies", paths, fields, Loaded(files=[]))
        database.run("load/dates.view_all_files", files=files, layout=layout, Status=Status)
        end_inclusive = dated and _end_is_inclusive(database, review, "all_rows")[0]
        years = database.row("load/dates.latest_year", dated=dated, end_inclusive=end_inclusive)
    valuation, today = review.policies.valuation_date, date.today()
    if isinstance(valuation, date):
        return int(min(years["with_cover"] or valuation.year, valuation.year))
    # With no readable year at all, the run itself says what is wrong with the rows.
    year = int(years["with_new_cover" if valuation else "with_cover"] or today.year - 1)
    while valuation and review.valuation_date(year) > today:
        year -= 1
    return year


def _store_files(
    database: Database, files: list[StagedFile], layout: RowLayout, loaded: Loaded, source: TableSource
) -> None:
    """Fill `stored.rows` file by file, and mark the rows that hold totals."""
    for number, file in enumerate(files):
        database.run("load/store.add_file", file=file, number=number, layout=layout, Status=Status)
        stored = database.row("load/store.count_rows", number=number)
        loaded.rows += stored["rows"]
        if not stored["rows"]:
            loaded.notes.append(f"{file.table.path.name} has no rows.")
        loaded.notes += mark_totals(database, file, number, stored["rows"], stored["last_lines"] or [], source)


def _read_kind_of_years(database: Database, review: Review, table: str, file: StagedFile, loaded: Loaded) -> None:
    """Note what the column of years holds. Fiscal years that dates must be sorted into need their first month."""
    column, place = file.columns["year"], review.place(table, "year")
    years = database.row("load/dates.kind_of_years", view=file.view, column=column)
    loaded.has_parts_of_years = bool(years["are_parts"])
    if (years["are_dates"] or years["are_parts"]) and review.policies.months_late:
        raise InputError(f"{place}: {column.name!r} holds dates or parts of years. Make the fiscal year in `derive`.")
    if years["are_fiscal"] and table == "policies" and not review.policies.year_starts:
        remedy = "Give the month in which they begin as `policies.year_starts`."
        if review.claims and review.claims.date:
            raise InputError(f"{place}: {column.name!r} holds fiscal years, and the claims have dates. {remedy}")
        loaded.notes.append(f"{column.name!r} holds fiscal years. Each is taken as the first that it names. {remedy}")


def _end_is_inclusive(database: Database, review: Review, rows: str) -> tuple[bool, list[str]]:
    """Return whether a policy's end date is a day of cover, with a note if that was inferred from the table `rows`."""
    if review.policies.end_inclusive is not None:
        return review.policies.end_inclusive, []
    whole_months = database.row("load/dates.count_whole_months", rows=rows)
    inclusive = bool(whole_months["if_inclusive"] >= whole_months["if_exclusive"])
    note = (
        f"The end date was taken as {'the last day of' if inclusive else 'the first day without'} cover, "
        "judging by the policies' terms. To say which it is, set `policies.end_inclusive`."
    )
    return inclusive, [note]
