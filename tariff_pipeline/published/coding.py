"""How a published factor's level comes from a policy's columns."""

from typing import Any

from tariff_pipeline.errors import InputError
from tariff_pipeline.reading.formats.table import header_key
from tariff_pipeline.reading.values.derived import WHERE, Derivation, condition_of
from tariff_pipeline.review import Review
from tariff_pipeline.review.data import FactorSpec
from tariff_pipeline.review.expressions import needed, parsed


def coding_of(review: Review, name: str) -> dict[str, Any]:
    """A release that cannot derive refuses the key `derive`, and so does not rate the raw column by mistake."""
    column = review.column_of(name)
    coding = {"column": column} | review.factors[name].model_dump(include={"bands", "groups", "case_sensitive"})
    return coding | ({"derive": derive} if (derive := needed(review.policies.derive, [column], header_key)) else {})


def cover_of(review: Review, peril: str) -> dict[str, Any] | None:
    """Which policies have a peril's cover; None where all have."""
    if not (covered := review.perils[peril].covered):
        return None
    columns = [own.column for own in parsed(covered).references]
    return {"covered": covered, "derive": needed(review.policies.derive, columns, header_key)}


def spec_of(coding: dict[str, Any]) -> FactorSpec:
    return FactorSpec.model_validate({key: value for key, value in coding.items() if key != "derive"})


def derivation_of(manifest: dict[str, Any]) -> Derivation:
    policies = manifest["review"]["policies"]
    expressions = policies.get("derive", {}) | ({WHERE: policies["where"]} if policies.get("where") else {})
    places = {name: f"The tariff's expression for {name}" for name in expressions}
    for peril, own in manifest.get("perils", {}).items():
        if own["cover"]:
            name = condition_of(peril)
            expressions[name], places[name] = own["cover"]["covered"], f"The tariff's cover of {peril}"
    for name, text in expressions.items():
        try:
            parsed(text)
        except ValueError as error:
            raise InputError(f"{places[name]} is refused. {error}") from None
    return Derivation(expressions, places, dict(manifest.get("expression_inputs", {})))
