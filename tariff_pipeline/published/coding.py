"""How a published factor's level comes from a policy's columns: from the review to the manifest, and back."""

from tariff_models.factors import MISSING
from tariff_pipeline.errors import InputError
from tariff_pipeline.published.manifest import Cover, FactorCoding, ManifestBody
from tariff_pipeline.reading.formats.table import header_key
from tariff_pipeline.reading.values.derived import WHERE, Derivation, condition_of
from tariff_pipeline.review import Review
from tariff_pipeline.review.data import FactorSpec
from tariff_pipeline.review.expressions import derivations_for, parse_expression


class PublishedSpec(FactorSpec):
    """A published factor's settings. A manual's may have a level for all `others`."""

    others: str | None = None

    def unlisted(self, level: str) -> str:
        """Return the level that is rated for one that the tariff does not list."""
        return self.others if self.others and level != MISSING else level


def coding_of(review: Review, name: str) -> FactorCoding:
    """Describe a factor's coding for the manifest.

    `derive` is there only where it is needed. A release that cannot derive refuses the key, and so does not rate the
    raw column by mistake.
    """
    column = review.column_of(name)
    settings = review.factors[name].model_dump()
    coding = FactorCoding(
        column=column, bands=settings["bands"], groups=settings["groups"], case_sensitive=settings["case_sensitive"]
    )
    if derive := derivations_for(review.policies.derive, [column], header_key):
        coding["derive"] = derive
    return coding


def cover_of(review: Review, peril: str) -> Cover | None:
    """Describe which policies have a peril's cover; None where all have."""
    condition = review.perils[peril].covered
    if not condition:
        return None
    columns = [reference.column for reference in parse_expression(condition).references]
    return Cover(covered=condition, derive=derivations_for(review.policies.derive, columns, header_key))


def spec_of(coding: FactorCoding) -> PublishedSpec:
    """Turn a published coding back into the review's settings for a factor."""
    return PublishedSpec.model_validate({key: value for key, value in coding.items() if key != "derive"})


def derivation_of(manifest: ManifestBody) -> Derivation:
    """Gather a tariff's expressions: derived columns, `where` and covers. Refuse any that reads more than its row."""
    policies = manifest["review"]["policies"]
    expressions = dict(policies.get("derive", {}))
    if policies.get("where"):
        expressions[WHERE] = policies["where"]
    places = {name: f"The tariff's expression for {name}" for name in expressions}
    for peril_name, peril in manifest.get("perils", {}).items():
        if peril["cover"]:
            name = condition_of(peril_name)
            expressions[name] = peril["cover"]["covered"]
            places[name] = f"The tariff's cover of {peril_name}"
    for name, text in expressions.items():
        try:
            parse_expression(text)
        except ValueError as error:
            raise InputError(f"{places[name]} is refused. {error}") from None
    return Derivation(expressions, places, dict(manifest.get("expression_inputs", {})))
