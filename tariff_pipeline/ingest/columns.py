"""Which columns a review reads from each table, and which it derives."""

from typing import Any

from tariff_pipeline.errors import InputError
from tariff_pipeline.ingest.loaded import owner_of
from tariff_pipeline.reading.formats.table import Role
from tariff_pipeline.reading.values.derived import WHERE, Derivation, condition_of
from tariff_pipeline.reading.values.fields import Field
from tariff_pipeline.review import Review


def table_fields(review: Review, table: str) -> dict[str, Field]:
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
    fields |= _factor_fields(review) if table == "policies" else {}
    for name, peril in review.perils.items():
        owner = owner_of(name)
        for key, text in peril.reading(table).items():
            place = review.place("perils", name, key)
            if key in ("where", "covered"):
                fields[f"{owner}passes"] = Field(condition_of(name), "text", place, owner)
            else:
                fields[owner + key] = Field(text, "number", place, owner)
    return fields


def table_derivation(review: Review, table: str, held: dict[str, dict[str, Any]]) -> Derivation:
    source = getattr(review, table)
    given = {name: (text, (table, "derive", name)) for name, text in source.derive.items()}
    conditions: dict[str, tuple[str | None, tuple[str, ...]]] = {WHERE: (source.where, (table, "where"))}
    key = "where" if table == "claims" else "covered"
    conditions |= {condition_of(n): (getattr(own, key), ("perils", n, key)) for n, own in review.perils.items()}
    used = [(name, text, keys) for name, (text, keys) in (*given.items(), *conditions.items()) if text]
    return Derivation({n: text for n, text, _ in used}, {n: review.place(*keys) for n, _, keys in used}, held)


def _factor_fields(review: Review) -> dict[str, Field]:
    fields = {}
    for i, (name, spec) in enumerate(review.factors.items()):
        fields[f"f{i}"] = Field(
            review.column_of(name), "banded" if spec.bands else "text", review.place("factors", name)
        )
        for axis, column in zip("xy", spec.location, strict=False):
            fields[f"{axis}{i}"] = Field(column, "banded", review.place("factors", name, "location"))
    return fields
