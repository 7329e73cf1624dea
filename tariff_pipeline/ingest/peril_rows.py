"""Each peril's view of rows that are read once."""

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass, field

from tariff_pipeline.database import Database
from tariff_pipeline.errors import InputError
from tariff_pipeline.ingest.factors import Bands, FactorReader
from tariff_pipeline.ingest.ledgers import merge_claims, return_premium
from tariff_pipeline.ingest.loaded import Loaded, owner_of
from tariff_pipeline.ingest.status import Status
from tariff_pipeline.reading.values.derived import passing_where
from tariff_pipeline.reading.values.fields import Coding, Lookup, Staged, count_values
from tariff_pipeline.review import Review
from tariff_pipeline.review.perils import COLUMN_KEYS


@dataclass
class PerilRows:
    """`numbers` and `factors` are the stored columns of which the peril has its own."""

    name: str
    owner: str
    numbers: list[str]
    factors: dict[str, Coding] = field(default_factory=dict)


def read_perils(
    database: Database,
    review: Review,
    table: str,
    files: list[Staged],
    filters: Mapping[str, Lookup],
    loaded: Loaded,
    bands: Mapping[str, Bands],
) -> list[PerilRows]:
    """As in a review of one peril, only the policies with its cover decide its bands and places."""
    perils, drawn = [], [name for name, spec in review.factors.items() if spec.bands == "auto" or spec.location]
    for name, spec in review.perils.items():
        owner, own = owner_of(name), dict(filters)
        perils.append(rows := PerilRows(name, owner, [key for key in COLUMN_KEYS if key in spec.reading(table)]))
        loaded.perils[name] = {}
        if (key := f"{owner}passes") in files[0].columns:
            place = review.place("perils", name, "where" if table == "claims" else "covered")
            own[key] = passing_where(database, files, place, key)
            if "true" not in (count_values(database, files, key, 3) or ()):
                raise InputError(f"{place}: No row of the {table} meets this. Check its spelling, and its case.")
        if table == "policies" and (spec.covered or bands.get(name, bands.get("")) != bands.get("")):
            alone = deepcopy(loaded)
            codings = FactorReader(database, review, files, own).code(alone, bands.get(name, bands.get("")), drawn)
            rows.factors = {
                key: coding
                for key, coding in codings.items()
                if alone.bands.get(factor := [*review.factors][int(key[1:])]) != loaded.bands.get(factor)
            }
            loaded.perils[name] = {k: getattr(alone, k) for k in ("bands", "levels", "members", "places", "sources")}
            loaded.notes += [f"{name}: {note}" for note in alone.notes if note not in loaded.notes]
    return perils


def store_perils(database: Database, review: Review, table: str, perils: list[PerilRows], loaded: Loaded) -> None:
    """Before the claims of the whole book are merged: one claim may have payments under several perils."""
    loaded.left_out = database.row("load/count_left_out", Status=Status)["rows"]
    if table == "policies":
        for peril in perils:
            returned = 0.0
            if review.policies.cancelled and "premium" in peril.numbers:
                returned, notes = return_premium(database, loaded.end_inclusive, f"{peril.owner}premium")
                loaded.notes += [f"{peril.name}: {note}" for note in notes]
            loaded.returned_premium += returned * ("premium" in review.summed_over_perils)
            numbers = [key for key in loaded.numbers if key not in COLUMN_KEYS] + peril.numbers
            loaded.perils[peril.name] |= {"numbers": numbers, "returned_premium": returned}
        if summed := review.summed_over_perils:
            database.run("load/sum_perils", keys=summed, perils=perils)
            loaded.numbers += summed
    replaced = [key for key in loaded.numbers if key in COLUMN_KEYS and table == "policies"]
    for peril in perils:
        database.run("load/peril_rows", table=table, peril=peril, numbers=replaced, Status=Status)
        if table == "claims" and review.claims:
            merge_claims(database, review.claims, f"{peril.owner}rows")
    if (table == "claims") == bool(review.claims):
        database.run("load/peril_gaps", table=table, perils=perils, measures=claim_measures(review))


def claim_measures(review: Review) -> list[str]:
    """Those that every peril has."""
    shared = [m for m in review.measures if all(m in review.of_peril(name).measures for name in review.perils)]
    return [measure for measure in shared if measure.startswith("claim")]
