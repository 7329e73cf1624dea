"""The keys of one peril, and the review of that peril alone."""

from typing import Annotated, Any, Self, TypeVar

from pydantic import Field, model_validator

from tariff_pipeline.review.analysis import ModelSpec, SelectionSpec
from tariff_pipeline.review.data import Adjustments, Sql
from tariff_pipeline.review.section import KeyProblem, Name, Positive, Section

COLUMN_KEYS = ("premium", "claim_count", "claim_amount")
Keys = TypeVar("Keys", bound=Section)


class PerilPublish(Section):
    model: str | None = None


class Peril(Section):
    where: Sql | None = None
    covered: Sql | None = None
    premium: str | None = None
    claim_count: str | None = None
    claim_amount: str | None = None
    cap: Positive | None = None
    spread_excess: bool | None = None
    adjustments: Adjustments = Field(default_factory=Adjustments)
    models: Annotated[dict[Name, ModelSpec], Field(min_length=1)] | None = None
    selection: SelectionSpec = Field(default_factory=SelectionSpec)
    publish: PerilPublish = Field(default_factory=PerilPublish)

    @model_validator(mode="after")
    def _no_expense_of_its_own(self) -> Self:
        if self.selection.loadings.fixed_expense:
            problem = "A fixed expense is charged once, on the total. Give it in the review's own `selection`."
            raise KeyProblem(problem, "selection", "loadings", "fixed_expense")
        return self

    def reading(self, table: str) -> dict[str, Any]:
        """The keys that take something from the rows of `policies` or `claims`."""
        keys = {"where"} if table == "claims" else {"covered", *COLUMN_KEYS}
        return self.model_dump(include=keys, exclude_none=True)


def overlaid(inherited: Keys, own: Keys) -> Keys:
    """Key by key at every depth, so that a peril with its own profit does not lose the review's expenses."""
    given = {key: getattr(own, key) for key in own.model_fields_set}
    nested = {key: overlaid(getattr(inherited, key), new) for key, new in given.items() if isinstance(new, Section)}
    return inherited.model_copy(update=given | nested)


def both(first: str | None, second: str | None) -> str | None:
    return f"({first}\n) AND ({second}\n)" if first and second else first or second
