"""Give each peril its view of the rows, which are read only once."""

from collections.abc import Mapping
from copy import deepcopy

from tariff_pipeline.database import Database
from tariff_pipeline.errors import InputError
from tariff_pipeline.ingest.factors import Bands, FactorReader
from tariff_pipeline.ingest.ledgers import merge_claims
from tariff_pipeline.ingest.loaded import Loaded, PerilDifferences, column_prefix
from tariff_pipeline.ingest.policy_ledger import return_premium
from tariff_pipeline.ingest.row_layout import PerilColumns
from tariff_pipeline.ingest.status import Status
from tariff_pipeline.reading.values.derived import condition_lookup
from tariff_pipeline.reading.values.fields import Coding, Lookup, StagedFile, count_values
from tariff_pipeline.review import Review
from tariff_pipeline.review.perils import COLUMN_KEYS


def read_perils(
    database: Database,
    review: Review,
    table: str,
    files: list[StagedFile],
    filters: Mapping[str, Lookup],
    loaded: Loaded,
    previous_bands: Mapping[str, Bands],
) -> list[PerilColumns]:
    """Work out which columns each peril needs, and record in `loaded` how it differs from the whole book."""
    perils = []
    for name, settings in review.perils.items():
        peril = PerilColumns(name, column_prefix(name), [key for key in COLUMN_KEYS if key in settings.reading(table)])
        perils.append(peril)
        loaded.perils[name] = {}

        peril_filters, condition = dict(filters), f"{peril.prefix}passes"
        if condition in files[0].columns:
            place = review.place("perils", name, "where" if table == "claims" else "covered")
            peril_filters[condition] = condition_lookup(database, files, place, condition)
            outcomes = count_values(database, files, condition, 3)  # True, false and unknown.
            if not outcomes or "true" not in outcomes:
                raise InputError(f"{place}: No row of the {table} meets this. Check its spelling, and its case.")

        book_bands = previous_bands.get("")
        peril_bands = previous_bands.get(name, book_bands)
        if table == "policies" and (settings.covered or peril_bands != book_bands):
            reader = FactorReader(database, review, files, peril_filters)
            peril.factors = _code_factors_anew(reader, name, loaded, peril_bands)
    return perils


def store_perils(database: Database, review: Review, table: str, perils: list[PerilColumns], loaded: Loaded) -> None:
    """Store each peril's rows, and the rows whose claims the perils do not take exactly once.

    This must come before the claims of the whole book are merged: one claim may have payments under several perils.
    """
    loaded.left_out = database.row("load/perils.count_left_out", Status=Status)["rows"]
    if table == "policies":
        _store_policies(database, review, perils, loaded)
    elif review.claims:
        for peril in perils:
            database.run("load/perils.copy_claims", peril=peril, Status=Status)
            merge_claims(database, review.claims, f"{peril.prefix}rows")
    if table == table_with_claims(review):
        database.run("load/perils.store_gaps", table=table, perils=perils, measures=claim_measures(review))


def table_with_claims(review: Review) -> str:
    return "claims" if review.claims else "policies"


def claim_measures(review: Review) -> list[str]:
    """Return those of `claim_count` and `claim_amount` that every peril has."""
    return [
        measure
        for measure in review.measures
        if measure.startswith("claim") and all(measure in review.of_peril(name).measures for name in review.perils)
    ]


def _code_factors_anew(
    reader: FactorReader, peril: str, loaded: Loaded, previous_bands: Bands | None
) -> dict[str, Coding]:
    """Draw a peril's bands and places from the policies with its cover, as a review of it alone would.

    Returns the codings of the factors whose bands then differ from the whole book's.
    """
    factors = reader.review.factors
    drawn_from_data = [name for name, factor in factors.items() if factor.bands == "auto" or factor.location]
    of_peril = deepcopy(loaded)
    codings = reader.code(of_peril, previous_bands, only=drawn_from_data)
    loaded.perils[peril] = PerilDifferences(
        bands=of_peril.bands,
        levels=of_peril.levels,
        members=of_peril.members,
        places=of_peril.places,
        sources=of_peril.sources,
    )
    loaded.notes += [f"{peril}: {note}" for note in of_peril.notes if note not in loaded.notes]
    differing = [reader.key_of(name) for name in drawn_from_data if of_peril.bands.get(name) != loaded.bands.get(name)]
    return {key: codings[key] for key in differing}


def _store_policies(database: Database, review: Review, perils: list[PerilColumns], loaded: Loaded) -> None:
    shared_numbers = [key for key in loaded.numbers if key not in COLUMN_KEYS]
    for peril in perils:
        returned = 0.0
        if review.policies.cancelled and "premium" in peril.numbers:
            returned, notes = return_premium(database, review.policies, f"{peril.prefix}premium", loaded.end_inclusive)
            loaded.notes += [f"{peril.name}: {note}" for note in notes]
        if "premium" in review.summed_over_perils:
            loaded.returned_premium += returned
        loaded.perils[peril.name]["numbers"] = shared_numbers + peril.numbers
        loaded.perils[peril.name]["returned_premium"] = returned
    if review.summed_over_perils:
        database.run("load/perils.add_book_measures", measures=review.summed_over_perils, perils=perils)
        loaded.numbers += review.summed_over_perils
    cover = ["cover"] if review.policies.is_dated_ledger else []
    book_measures = [key for key in loaded.numbers if key in COLUMN_KEYS]
    for peril in perils:
        database.run("load/perils.view_policies", peril=peril, book_measures=book_measures, cover=cover, Status=Status)
