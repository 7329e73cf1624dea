"""The keys of one peril, and how they combine with the review's."""

from typing import Annotated, Self, TypeVar

from pydantic import Field, model_validator

from tariff_pipeline.review.adjustments import Adjustments, SideFile
from tariff_pipeline.review.analysis import ModelSpec, SelectionSpec
from tariff_pipeline.review.data import Sql
from tariff_pipeline.review.section import KeyProblem, Name, Positive, Section

COLUMN_KEYS = ("premium", "claim_count", "claim_amount")  # Those that name a column of the policies.
AnySection = TypeVar("AnySection", bound=Section)


class PerilPublish(Section):
    """What a peril publishes."""

    model: str | None = None
    """A model's name, or `best`; by default, the review's choice."""


class Peril(Section):
    """A peril, which is reviewed as if it stood alone."""

    where: Sql | None = None
    """With a claims table, the SQL condition that picks the peril's claims."""
    covered: Sql | None = None
    """The SQL condition that picks the policies with this cover; by default, all have it."""
    premium: str | None = None
    """The policies' column with the peril's premium."""
    claim_count: str | None = None
    """Without a claims table, the policies' column with the peril's number of claims."""
    claim_amount: str | None = None
    """Without a claims table, the policies' column with the peril's claim amount."""
    cap: Positive | None = None
    """The most that one claim counts for, in place of the review's cap."""
    spread_excess: bool | None = None
    """Whether the excess over the cap is spread, in place of the review's choice."""
    adjustments: Adjustments = Field(default_factory=Adjustments)
    """Adjustments that replace the review's, key by key."""
    models: Annotated[dict[Name, ModelSpec], Field(min_length=1)] | None = None
    """Models that replace the review's."""
    selection: SelectionSpec = Field(default_factory=SelectionSpec)
    """Rules of selection that replace the review's, key by key, but no `choices`, and none for the whole policy."""
    publish: PerilPublish = Field(default_factory=PerilPublish)
    """Which of its models the peril publishes."""

    @model_validator(mode="after")
    def _no_keys_of_the_whole_review(self) -> Self:
        if self.selection.loadings.fixed_expense:
            problem = "A fixed expense is charged once, on the total. Give it in the review's own `selection`."
            raise KeyProblem(problem, "selection", "loadings", "fixed_expense")
        for key in ("rate_change", "policy_change", "minimum_rate"):
            if key in self.selection.model_fields_set:
                problem = "This is for the whole policy. Give it in the review's own `selection`."
                raise KeyProblem(problem, "selection", key)
        if "choices" in self.selection.model_fields_set:
            problem = "One file holds the choices of all perils. Give it in the review's own `selection`."
            raise KeyProblem(problem, "selection", "choices")
        return self

    def reading(self, table: str) -> dict[str, str]:
        """Return the keys that take something from the rows of `policies` or `claims`."""
        keys = {"where"} if table == "claims" else {"covered", *COLUMN_KEYS}
        return self.model_dump(include=keys, exclude_none=True)


def overlaid(inherited: AnySection, replacements: AnySection) -> AnySection:
    """Replace the keys that a peril sets, at every depth: one that sets its profit keeps the review's expenses."""
    update = {}
    for key in replacements.model_fields_set:
        old, new = getattr(inherited, key), getattr(replacements, key)
        # A file is replaced whole: its options are not those of another file.
        are_sections = isinstance(old, Section) and isinstance(new, Section) and not isinstance(new, SideFile)
        update[key] = overlaid(old, new) if are_sections else new
    return inherited.model_copy(update=update)


def both_conditions(first: str | None, second: str | None) -> str | None:
    """Join two SQL conditions, either of which may be absent. The line breaks end any comments."""
    return f"({first}\n) AND ({second}\n)" if first and second else first or second
