"""Load the policies, or the claims, into a DuckDB file of typed rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path
from typing import Any

from tariff_models.errors import listed, suggestion
from tariff_pipeline.database import Database, connect
from tariff_pipeline.errors import InputError
from tariff_pipeline.ingest.factors import FactorReader, factor_fields
from tariff_pipeline.ingest.ledgers import CANCELLATION, CLAIM_NUMBER, merge_claims, named_like, return_premium
from tariff_pipeline.ingest.status import Status
from tariff_pipeline.ingest.totals import mark_totals
from tariff_pipeline.reading.derived import WHERE, Derivation, passing_where, stage_derived
from tariff_pipeline.reading.fields import (
    Coding,
    Field,
    Lookup,
    Staged,
    count_values,
    lookup,
    passing,
    settle_conventions,
)
from tariff_pipeline.reading.files import shown_path
from tariff_pipeline.reading.formats import open_table, readable
from tariff_pipeline.reading.levels import MOST_VALUES
from tariff_pipeline.reading.table import Role, header_key
from tariff_pipeline.review import Review
from tariff_pipeline.review.data import TableSource
from tariff_pipeline.review.section import spelling_key


@dataclass
class Loaded:
    """What the rows in the DuckDB file need beside them: `file` and the factors are stored as positions here."""

    files: list[str]
    rows: int = 0
    columns: dict[str, str] = field(default_factory=dict)
    numbers: list[str] = field(default_factory=list)
    levels: dict[str, list[str]] = field(default_factory=dict)
    members: dict[str, dict[str, list[str]]] = field(default_factory=dict)
    end_inclusive: bool = True
    notes: list[str] = field(default_factory=list)
    bands: dict[str, list[float]] = field(default_factory=dict)  # Of `bands: auto`.
    places: dict[str, dict[str, list[float]]] = field(default_factory=dict)
    sources: dict[str, dict[str, Any]] = field(default_factory=dict)  # How each factor's column was written.
    kinds: dict[str, str] = field(default_factory=dict)  # What the columns in expressions hold.
    headers: dict[str, str] = field(default_factory=dict)  # And how the file spells their names.
    returned_premium: float = 0.0
    unnamed: str | None = None  # A column of claim numbers, or of cancellations, that the review does not name.


def load_table(
    review: Review, table: str, paths: Sequence[Path], into: Path, bands: Mapping[str, list[float]] | None = None
) -> Loaded:
    """`table` is `policies` or `claims`; `into` must not exist yet. `bands` are kept for `bands: auto`."""
    fields = _fields(review, table)
    loaded = Loaded([shown_path(review, path) for path in paths], bands=dict(bands or {}))
    amounts = [key for key in fields if key.startswith("claim_amount")]
    loaded.numbers = [key for key, wanted in fields.items() if wanted.role == "number" and key not in amounts[1:]]
    with connect(into.parent) as database, readable(paths):
        database.attach(into, "stored", read_only=False)
        files, values = _prepare(database, review, table, paths, fields, loaded)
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
        if table == "claims" and review.claims:
            loaded.notes += merge_claims(database, review.claims, amounts)
        if "cancelled" in fields and "premium" in fields:
            loaded.returned_premium, notes = return_premium(database, loaded.end_inclusive)
            loaded.notes += notes
    return loaded


def latest_year(review: Review, paths: Sequence[Path]) -> int:
    """The last year that the policies reach, from their year or date columns alone."""
    policies = review.policies
    fields = {
        key: wanted
        for key, wanted in _fields(review, "policies").items()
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


def _fields(review: Review, table: str) -> dict[str, Field]:
    source = getattr(review, table)
    roles: dict[str, tuple[str, Role]] = {"year": ("year", "year")}
    if table == "claims":
        roles |= {"claim_day": ("date", "date")}
    else:
        measures = ["exposure", "premium", *([] if review.claims else ["claim_count", "claim_amount"])]
        roles |= {"first_day": ("start", "date"), "last_day": ("end", "date"), "cancelled": ("cancelled", "date")}
        roles |= {measure: (measure, "number") for measure in measures}
    fields = {
        key: Field(column, role, review.place(table, setting))
        for key, (setting, role) in roles.items()
        if isinstance(column := getattr(source, setting), str)
    }
    if table == "claims":
        for i, column in enumerate(source.amounts):
            fields[f"claim_amount{i or ''}"] = Field(column, "number", review.place(table, "amount"))
        fields |= {f"id{i}": Field(column, "text", review.place(table, "id")) for i, column in enumerate(source.id)}
    if source.where:
        fields["passes"] = Field(WHERE, "text", review.place(table, "where"))
    # The policies may call their key by other names.
    keys = source.key or (review.claims.key if review.claims else [])
    if review.claims and len(keys) != len(review.claims.key):
        raise InputError(f"{review.place('policies', 'key')}: Give as many columns as `claims.key` has.")
    for setting, columns in (("key", keys), ("filter", source.filter), ("exclude", source.exclude)):
        place = review.place(table if getattr(source, setting) else "claims", setting)
        fields |= {f"{setting}{i}": Field(column, "text", place) for i, column in enumerate(columns)}
    return fields | (factor_fields(review) if table == "policies" else {})


def _prepare(
    database: Database,
    review: Review,
    table: str,
    paths: Sequence[Path],
    fields: dict[str, Field],
    loaded: Loaded,
) -> tuple[list[Staged], dict[str, Any]]:
    """Stage the files and find their levels. Returns them, with the values for `sql/load/rows.sql`."""
    source: TableSource = getattr(review, table)
    files = _stage(database, review, table, paths, fields, loaded)
    loaded.notes += [note for file in files for note in file.table.notes]
    filters, factors = _filters(database, files, source, fields, loaded), {}
    reader = FactorReader(database, review, files, filters, loaded.notes)
    for i, (name, spec) in enumerate(review.factors.items()):
        if f"f{i}" in fields:
            if spec.bands == "auto":
                loaded.bands[name] = reader.bands(name, loaded.bands.get(name))
            levels = reader.levels(name, loaded.bands.get(name))
            loaded.levels[name], loaded.members[name] = levels.levels, levels.members
            if spec.location:
                loaded.places[name] = reader.places(name, levels)
            code = {level: n for n, level in enumerate(levels.levels)}
            codes = {value: code[level] for value, level in levels.level_of.items()}
            factors[f"f{i}"] = Coding(loaded.bands.get(name, spec.bounds), lookup(database, codes))
    if "f0" in fields:
        loaded.sources = reader.sources()
        loaded.headers = {key: reader.header(key) for key in loaded.kinds}
    lists = {"keys": "key", "ids": "id", "whole_row": "column"}
    values: dict[str, Any] = {
        name: [key for key in files[0].columns if key.startswith(own)] for name, own in lists.items()
    }
    return files, values | {"source": source, "filters": filters, "factors": factors, "Status": Status}


def _stage(
    database: Database, review: Review, table: str, paths: Sequence[Path], fields: dict[str, Field], loaded: Loaded
) -> list[Staged]:
    source: TableSource = getattr(review, table)
    places = {name: review.place(table, "derive", name) for name in source.derive} | {
        WHERE: review.place(table, "where")
    }
    derivation = Derivation(source.derive | ({WHERE: source.where} if source.where else {}), places, loaded.kinds)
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
