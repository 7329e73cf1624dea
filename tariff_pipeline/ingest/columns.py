"""Which columns a review reads from each table, and which it derives.

Each field has a key, by which the SQL knows it. Most keys are plain names, such as `first_day` or `premium`. Lists are
numbered: `key0`, `id0`, `filter0` and so on, and `f0` for the first factor, whose coordinates are `x0` and `y0`.
`passes` is the outcome of a `where`. The keys of a peril's fields begin with its prefix.
"""

from tariff_pipeline.errors import InputError
from tariff_pipeline.ingest.loaded import Loaded, column_prefix
from tariff_pipeline.reading.formats.table import Role
from tariff_pipeline.reading.values.derived import WHERE, Derivation, condition_of
from tariff_pipeline.reading.values.fields import Field
from tariff_pipeline.review import Review


def table_fields(review: Review, table: str) -> dict[str, Field]:
    """Return the fields that the review reads from the `policies` or the `claims`, by key."""
    fields = _date_and_measure_fields(review, table) | _key_and_filter_fields(review, table)
    if table == "policies":
        fields |= _factor_fields(review)
    return fields | _peril_fields(review, table)


def table_derivation(review: Review, table: str, loaded: Loaded) -> Derivation:
    """Return the expressions of a table: its derived columns, its `where`, and each peril's condition.

    Staging them records in `loaded` how their inputs are written.
    """
    source = getattr(review, table)
    expressions, places = {}, {}

    def add(name: str, expression: str | None, *setting: str) -> None:
        if expression:
            expressions[name] = expression
            places[name] = review.place(*setting)

    for name, expression in source.derive.items():
        add(name, expression, table, "derive", name)
    add(WHERE, source.where, table, "where")
    condition = "where" if table == "claims" else "covered"
    for name, peril in review.perils.items():
        add(condition_of(name), getattr(peril, condition), "perils", name, condition)
    return Derivation(expressions, places, loaded.expression_inputs)


def _date_and_measure_fields(review: Review, table: str) -> dict[str, Field]:
    source, fields = getattr(review, table), {}

    def add(key: str, setting: str, role: Role) -> None:
        column = getattr(source, setting)
        if isinstance(column, str):  # It may also be absent or, for exposure, a constant.
            fields[key] = Field(column, role, review.place(table, setting))

    add("year", "year", "year")
    if table == "claims":
        add("claim_day", "date", "date")
        add("reported_day", "reported", "date")
        add("booked_day", "booked", "date")
        for i, column in enumerate(source.amounts):
            fields[f"claim_amount{i or ''}"] = Field(column, "number", review.place(table, "amount"))
        return fields
    add("first_day", "start", "date")
    add("last_day", "end", "date")
    add("cancelled", "cancelled", "date")
    measures = ["exposure", "premium"] if review.claims else ["exposure", "premium", "claim_count", "claim_amount"]
    for measure in measures:
        add(measure, measure, "number")
    return fields


def _key_and_filter_fields(review: Review, table: str) -> dict[str, Field]:
    source, fields = getattr(review, table), {}
    claim_number = "id" if table == "claims" else "claim_id"
    for i, column in enumerate(getattr(source, claim_number)):
        fields[f"id{i}"] = Field(column, "text", review.place(table, claim_number))
    for setting in ("risk", "cancellations") if table == "policies" else ():
        for i, column in enumerate(getattr(source, setting)):
            fields[f"{setting}{i}"] = Field(column, "text", review.place(table, setting))
    if source.where:
        fields["passes"] = Field(WHERE, "text", review.place(table, "where"))
    # The policies' key has the same names as the claims', unless they give their own.
    keys = source.key or (review.claims.key if review.claims else [])
    if review.claims and len(keys) != len(review.claims.key):
        raise InputError(f"{review.place('policies', 'key')}: Give as many columns as `claims.key` has.")
    for setting, columns in (("key", keys), ("filter", source.filter), ("exclude", source.exclude)):
        place = review.place(table if getattr(source, setting) else "claims", setting)
        for i, column in enumerate(columns):
            fields[f"{setting}{i}"] = Field(column, "text", place)
    return fields


def _factor_fields(review: Review) -> dict[str, Field]:
    fields = {}
    for i, (name, factor) in enumerate(review.factors.items()):
        role: Role = "banded" if factor.bands else "text"
        fields[f"f{i}"] = Field(review.column_of(name), role, review.place("factors", name))
        for axis, column in zip("xy", factor.location, strict=False):
            fields[f"{axis}{i}"] = Field(column, "banded", review.place("factors", name, "location"))
    return fields


def _peril_fields(review: Review, table: str) -> dict[str, Field]:
    fields = {}
    for name, peril in review.perils.items():
        prefix = column_prefix(name)
        for setting, column in peril.reading(table).items():
            place = review.place("perils", name, setting)
            if setting in ("where", "covered"):
                fields[f"{prefix}passes"] = Field(condition_of(name), "text", place, prefix)
            else:
                fields[prefix + setting] = Field(column, "number", place, prefix)
    return fields
