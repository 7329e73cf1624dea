"""The keys that say what is fitted, and what is published when."""

from datetime import date
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Discriminator, Field, Tag, field_validator, model_validator

from tariff_models.targets import Target
from tariff_pipeline.review.adjustments import SideFile
from tariff_pipeline.review.dates import TimeZone
from tariff_pipeline.review.section import KeyProblem, Place, Positive, Section, Share, Texts, auto_or, one_or_more
from tariff_pipeline.urls import is_url

Method = Literal["bailey_simon", "marginal_totals", "ml_special", "anova", "grm", "gam", "frequency_severity"]
FamilyName = Literal[
    "normal",
    "modified_poisson",
    "gamma",
    "inverse_gaussian",
    "lognormal",
    "poisson",
    "negative_binomial",
    "lagrange_poisson",
    "tweedie",
]
Fraction = Annotated[float, Field(gt=0, lt=1)]  # Unlike a Share, never 0 or 1.
Change = Annotated[float, Field(gt=-1, lt=10)]
PAIRS_EXAMPLE = "lists of two factors, as in [[age, power]]"
ClassesKey = Literal["auto", "levels"]
Pairs = Annotated[list[list[str]] | Literal["auto"], auto_or(list[list[str]], PAIRS_EXAMPLE)]


class AdequacySpec(Section):
    """The test of whether the data is enough for a tariff."""

    tolerance: Fraction = 0.1
    """The relative error that a rate may have."""
    confidence: Fraction = 0.95
    """The probability with which a rate should lie within the tolerance."""
    thin_share: Share = 0.05
    """A level is thin if it has less than this share of its factor's exposure."""
    on_failure: Literal["warn", "stop"] = "warn"
    """Whether too little data gives a warning or stops the run."""
    factors: Annotated[Texts, Field(min_length=1)] | None = None
    """The factors that the test uses; by default, all."""
    classes: ClassesKey | None = None
    """Whether the test uses thick classes (`auto`) or the `levels`."""


class SubdivisionSpec(Section):
    """A search for the best way to group the levels of some factors."""

    factors: Annotated[Texts, Field(min_length=1)]
    """The factors that are grouped jointly."""
    candidates: list[dict[str, list[Texts]]] = Field(default_factory=list)
    """The only groupings to rank, each with the lists of levels that it merges; by default, a search."""
    min_volume: Annotated[float, Field(ge=0)] = 0.0
    """The least weight of a class."""
    shortlist: Annotated[float, Field(gt=0, le=1)] = 0.85
    """The share of the highest T that a grouping needs to reach the shortlist."""
    standardise: bool = False
    """Whether the volume is multiplied by the other factors' relativities."""
    resamples: Annotated[int, Field(ge=0, le=10_000)] = 100
    """The number of resamples that judge the stability of the recommendation."""


class ValueTerm(Section):
    """A numeric term of a GRM: a factor's value, to some power."""

    value: str
    """The factor whose levels give the number."""
    exponent: float = 1.0
    """The power to which the number is raised."""


class IndicatorTerm(Section):
    """A term of a GRM that is 1 for some levels, and 0 elsewhere."""

    name: str
    """The term's name in the results."""
    where: Annotated[dict[str, Texts], Field(min_length=1)]
    """For each factor, the levels at which the term is 1."""


def _kind_of_term(term: Any) -> str:
    """Choose the branch of `TermSpec`. The brackets let messages tell these tags from the file's keys."""
    if isinstance(term, dict):
        return "<value>" if "value" in term else "<indicator>"
    if isinstance(term, ValueTerm):
        return "<value>"
    return "<indicator>" if isinstance(term, IndicatorTerm) else "<factor>"


TermSpec = Annotated[
    Annotated[str, Tag("<factor>")]
    | Annotated[ValueTerm, Tag("<value>")]
    | Annotated[IndicatorTerm, Tag("<indicator>")],
    Discriminator(_kind_of_term),
]
Terms = Annotated[list[TermSpec], BeforeValidator(one_or_more)]


def factors_in(term: TermSpec) -> list[str]:
    """List the factors that a term reads."""
    if isinstance(term, IndicatorTerm):
        return list(term.where)
    return [term.value if isinstance(term, ValueTerm) else term]


KEYS_OF_METHOD = {
    "grm": ("family", "power", "base", "multipliers", "terms", "covariance"),
    "gam": ("pairs", "max_pairs", "prior"),
    "frequency_severity": ("frequency", "severity"),
}


class ModelSpec(Section):
    """A model to fit."""

    method: Method
    """The method of fitting."""
    target: Target | None = None
    """What the model estimates; by default, the review's target."""
    family: FamilyName | None = None
    """The distribution of a GRM; searched for where it is left out."""
    power: Annotated[float | Literal["estimate"], Field(union_mode="left_to_right")] | None = None
    """The power of a tweedie or lognormal GRM, or `estimate`."""
    base: Terms | None = None
    """The terms of a GRM that add up; `[]` makes it purely multiplicative."""
    multipliers: Terms | None = None
    """The terms of a GRM that multiply the sum of the base terms."""
    terms: Terms | None = None
    """More terms of a GRM, which the search places in the base or among the multipliers."""
    covariance: Literal["information", "outer_product", "sandwich"] | None = None
    """How a GRM's standard errors are estimated; by default, from the `information`."""
    frequency: str | None = None
    """The name of the frequency model of a `frequency_severity`."""
    severity: str | None = None
    """The name of the severity model of a `frequency_severity`."""
    factors: Annotated[Texts, Field(min_length=1)] | None = None
    """The factors that the model uses beside the controls; by default, all."""
    classes: ClassesKey | None = None
    """Whether one of the papers' methods is fitted on thick classes (`auto`) or on the `levels`."""
    pairs: Pairs | None = None
    """The interactions of a gam: `auto` to search, `[]` for none, or lists such as [[age, power]]."""
    max_pairs: Annotated[int, Field(ge=0, le=40)] | None = None
    """The most pairs that a gam's search keeps; by default, 12."""
    prior: Literal["previous"] | None = None
    """With `previous`, a gam is shrunk towards the previous tariff, and not towards a flat one."""

    @model_validator(mode="after")
    def _keys_fit_the_method(self) -> Self:
        if self.parts and self.prior:
            raise KeyProblem("A product has the prior of its two models. Give this key to each of them.", "prior")
        for method, keys in KEYS_OF_METHOD.items():
            for key in keys:
                if method != self.method and getattr(self, key) is not None:
                    raise KeyProblem(f"This key belongs to `method: {method}`. Remove it, or change the method.", key)
        if self.method == "frequency_severity" and not (self.frequency and self.severity):
            raise KeyProblem("Name the two models, in `frequency` and `severity`.", "method")
        if self.parts and self.factors:
            raise KeyProblem("A product has the factors of its two models. Give this key to them.", "factors")
        if self.classes and not self.needs_thick_cells:
            raise KeyProblem(
                "Only the papers' methods are fitted on classes. For a gam, use `selection.classes`.", "classes"
            )
        if any(len(pair) != 2 or pair[0] == pair[1] for pair in self.declared_pairs):
            raise KeyProblem(f"Give `auto`, or {PAIRS_EXAMPLE}.", "pairs")
        if self.max_pairs is not None and isinstance(self.pairs, list) and len(self.pairs) > self.max_pairs:
            raise KeyProblem("More pairs are listed than this allows. It limits the search; remove it.", "max_pairs")
        if self.power is not None and self.family not in (None, "tweedie", "lognormal"):
            raise KeyProblem("Only tweedie and lognormal have a power. Remove it.", "power")
        if self.family == "tweedie" and isinstance(self.power, float) and not 1 < self.power < 2:
            raise KeyProblem("Tweedie's power lies between 1 and 2, as in 1.5.", "power")
        return self

    @property
    def needs_thick_cells(self) -> bool:
        """Whether it is one of the papers' methods, which do not smooth thin levels."""
        return self.method not in ("gam", "frequency_severity")

    @property
    def declared_pairs(self) -> list[list[str]]:
        return self.pairs if isinstance(self.pairs, list) else []

    @property
    def terms_by_key(self) -> dict[tuple[str, int], TermSpec]:
        """Each term of a GRM, by the key that lists it and its position there."""
        lists = {"base": self.base, "multipliers": self.multipliers, "terms": self.terms}
        return {(key, number): term for key, terms in lists.items() for number, term in enumerate(terms or [])}

    @property
    def parts(self) -> list[str]:
        """The models that this one is made of."""
        return [name for name in (self.frequency, self.severity) if name]


class Loadings(Section):
    """What turns a rate into (rate + fixed_expense) / (1 - expenses - profit)."""

    fixed_expense: Annotated[float, Field(ge=0)] = 0.0
    """An amount of money that is added to every rate."""
    expenses: Annotated[float, Field(ge=0, lt=1)] = 0.0
    """The share of the premium that goes to expenses."""
    profit: Annotated[float, Field(gt=-1, lt=1)] = 0.0
    """The share of the premium that is profit."""

    @property
    def any(self) -> bool:
        return bool(self.fixed_expense or self.expenses or self.profit)

    @model_validator(mode="after")
    def _leave_a_premium(self) -> Self:
        if self.expenses + self.profit >= 1:
            raise KeyProblem("`expenses` and `profit` are shares of the premium, and must sum to less than 1.")
        return self


class Rounding(Section):
    """The decimals that the published numbers keep."""

    relativities: Annotated[int, Field(ge=0)] | None = None
    """The decimals of the relativities."""
    base: int | None = None
    """The decimals of the base rate and of the loaded fixed expense."""


class SelectionSpec(Section):
    """The actuary's rules that turn a fit into the tariff."""

    overrides: dict[str, dict[str, Positive]] = Field(default_factory=dict)
    """For each factor, the levels whose relativities are given; the rest is refitted."""
    choices: SideFile | None = None
    """An edited copy of the workbook, or another table of selected relativities, each with its reason."""
    credibility: Texts = Field(default_factory=list)
    """The factors whose levels get Bühlmann-Straub weights."""
    monotone: dict[str, Literal["increasing", "decreasing"]] = Field(default_factory=dict)
    """The ordered factors whose relativities must only rise, or only fall."""
    classes: dict[str, Annotated[int, Field(ge=1, le=100)]] = Field(default_factory=dict)
    """For each factor, the most classes that it keeps."""
    max_change: Fraction | None = None
    """The largest change of a relativity from the previous tariff, such as 0.1."""
    balance_to: Literal["fitted", "observed"] = "fitted"
    """Whether the tariff is rebalanced to the model's `fitted` claims or to the `observed` ones."""
    loadings: Loadings = Field(default_factory=Loadings)
    """Expenses and profit."""
    rate_change: Annotated[float, Field(gt=-1, lt=1)] | None = None
    """The overall change to take in place of the indicated one, such as 0.05 for a rise of 5%."""
    policy_change: tuple[Change, Change] | None = None
    """The least and the most that a policy may change from the previous tariff, such as [-0.05, 0.3]."""
    minimum_rate: Positive | None = None
    """The least that a whole policy pays for a year, loadings included."""
    rounding: Rounding = Field(default_factory=Rounding)
    """The decimals that the published numbers keep."""

    @field_validator("policy_change", mode="before")
    @classmethod
    def _two_limits(cls, limits: Any) -> Any:
        if limits is not None and not (isinstance(limits, list | tuple) and len(limits) == 2):
            raise ValueError("Give the least and the most change, as in [-0.05, 0.3].")
        return limits

    @model_validator(mode="after")
    def _limits_in_order(self) -> Self:
        if self.policy_change and self.policy_change[0] > self.policy_change[1]:
            raise KeyProblem("Give the least change first, as in [-0.05, 0.3].", "policy_change")
        return self

    @property
    def has_transition(self) -> bool:
        """Whether the tariff that is charged depends on the policies in force, and on all perils together."""
        return bool(self.rate_change is not None or self.policy_change or self.minimum_rate)


class Publish(Section):
    """Which model becomes the tariff, and where it goes."""

    model: str | None = None
    """A model's name, or `best`; by default `marginal_totals`, or else the first."""
    approval: bool = False
    """Whether publishing waits for a person's approval."""
    previous: str | None = None
    """The version folder that changes are measured from; by default, the latest of an earlier year."""
    copy_to: Place | None = None
    """A folder or URL that receives each version."""

    @field_validator("previous")
    @classmethod
    def _on_disk(cls, path: str) -> str:
        if is_url(path):
            raise ValueError("This cannot be a URL. Download the version, and give its folder.")
        return path


class Monitor(Section):
    """How often Dagster sets the new claims against the published tariff."""

    every: Literal["quarter", "month"] = "quarter"
    """The length of a period."""

    @property
    def months(self) -> int:
        return 3 if self.every == "quarter" else 1


class Schedule(Section):
    """When Dagster reviews the year before."""

    month: Annotated[int, Field(ge=1, le=12)] = 3
    """The month of the yearly run."""
    day: Annotated[int, Field(ge=1, le=31)] = 1
    """Its day of the month."""
    hour: Annotated[int, Field(ge=0, le=23)] = 6
    """Its hour."""
    time_zone: TimeZone = "UTC"
    """The time zone of that hour, such as Europe/Zurich."""
    enabled: bool = True
    """Whether the schedule starts switched on."""
    sensor: bool = False
    """Whether a review also starts when the source files change."""
    quiet_seconds: Annotated[int, Field(ge=1)] = 300
    """How long the changed files must then stay as they are."""

    @model_validator(mode="after")
    def _every_year(self) -> Self:
        try:
            date(2001, self.month, self.day)  # Not a leap year.
        except ValueError:
            raise KeyProblem("Choose a day that every year has.", "day") from None
        return self
