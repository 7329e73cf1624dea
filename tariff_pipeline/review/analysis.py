"""The keys that say what is fitted, and what is published when."""

from datetime import date
from typing import Annotated, Any, Literal, Self
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from pydantic import BeforeValidator, Discriminator, Field, Tag, field_validator, model_validator

from tariff_models.targets import Target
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
Inside = Annotated[float, Field(gt=0, lt=1)]
PAIRS = "lists of two factors, as in [[age, power]]"
ClassesKey = Literal["auto", "levels"]
Pairs = Annotated[list[list[str]] | Literal["auto"], auto_or(list[list[str]], PAIRS)]


class AdequacySpec(Section):
    tolerance: Inside = 0.1
    confidence: Inside = 0.95
    thin_share: Share = 0.05
    on_failure: Literal["warn", "stop"] = "warn"
    factors: Annotated[Texts, Field(min_length=1)] | None = None
    classes: ClassesKey | None = None


class SubdivisionSpec(Section):
    factors: Annotated[Texts, Field(min_length=1)]
    candidates: list[dict[str, list[Texts]]] = Field(default_factory=list)
    min_volume: Annotated[float, Field(ge=0)] = 0.0
    shortlist: Annotated[float, Field(gt=0, le=1)] = 0.85
    standardise: bool = False
    resamples: Annotated[int, Field(ge=0, le=10_000)] = 100


class ValueTerm(Section):
    value: str
    exponent: float = 1.0


class IndicatorTerm(Section):
    name: str
    where: Annotated[dict[str, Texts], Field(min_length=1)]


def _kind_of_term(given: Any) -> str:
    if isinstance(given, dict):
        return "<value>" if "value" in given else "<indicator>"
    if isinstance(given, ValueTerm):
        return "<value>"
    return "<indicator>" if isinstance(given, IndicatorTerm) else "<factor>"


TermSpec = Annotated[
    Annotated[str, Tag("<factor>")]
    | Annotated[ValueTerm, Tag("<value>")]
    | Annotated[IndicatorTerm, Tag("<indicator>")],
    Discriminator(_kind_of_term),
]
Terms = Annotated[list[TermSpec], BeforeValidator(one_or_more)]


def factors_in(term: TermSpec) -> list[str]:
    if isinstance(term, IndicatorTerm):
        return list(term.where)
    return [term.value if isinstance(term, ValueTerm) else term]


KEYS_OF_METHOD = {
    "grm": ("family", "power", "base", "multipliers", "terms", "covariance"),
    "gam": ("pairs", "max_pairs"),
    "frequency_severity": ("frequency", "severity"),
}


class ModelSpec(Section):
    method: Method
    target: Target | None = None
    family: FamilyName | None = None
    power: Annotated[float | Literal["estimate"], Field(union_mode="left_to_right")] | None = None
    base: Terms | None = None
    multipliers: Terms | None = None
    terms: Terms | None = None
    covariance: Literal["information", "outer_product", "sandwich"] | None = None
    frequency: str | None = None
    severity: str | None = None
    factors: Annotated[Texts, Field(min_length=1)] | None = None
    classes: ClassesKey | None = None
    pairs: Pairs | None = None
    max_pairs: Annotated[int, Field(ge=0, le=40)] | None = None

    @model_validator(mode="after")
    def _keys_fit_the_method(self) -> Self:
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
            raise KeyProblem(f"Give `auto`, or {PAIRS}.", "pairs")
        if self.max_pairs is not None and isinstance(self.pairs, list) and len(self.pairs) > self.max_pairs:
            raise KeyProblem("More pairs are listed than this allows. It limits the search; remove it.", "max_pairs")
        if self.power is not None and self.family not in (None, "tweedie", "lognormal"):
            raise KeyProblem("Only tweedie and lognormal have a power. Remove it.", "power")
        if self.family == "tweedie" and isinstance(self.power, float) and not 1 < self.power < 2:
            raise KeyProblem("Tweedie's power lies between 1 and 2, as in 1.5.", "power")
        return self

    @property
    def needs_thick_cells(self) -> bool:
        return self.method not in ("gam", "frequency_severity")

    @property
    def declared_pairs(self) -> list[list[str]]:
        return self.pairs if isinstance(self.pairs, list) else []

    @property
    def terms_by_key(self) -> dict[tuple[str, int], TermSpec]:
        parts = ("base", "multipliers", "terms")
        return {(part, number): term for part in parts for number, term in enumerate(getattr(self, part) or [])}

    @property
    def parts(self) -> list[str]:
        """The models that this one is made of."""
        return [name for name in (self.frequency, self.severity) if name]


class Loadings(Section):
    fixed_expense: Annotated[float, Field(ge=0)] = 0.0
    expenses: Annotated[float, Field(ge=0, lt=1)] = 0.0
    profit: Annotated[float, Field(gt=-1, lt=1)] = 0.0

    @property
    def any(self) -> bool:
        return bool(self.fixed_expense or self.expenses or self.profit)

    @model_validator(mode="after")
    def _leave_a_premium(self) -> Self:
        if self.expenses + self.profit >= 1:
            raise KeyProblem("`expenses` and `profit` are shares of the premium, and must sum to less than 1.")
        return self


class Rounding(Section):
    relativities: Annotated[int, Field(ge=0)] | None = None
    base: int | None = None


class SelectionSpec(Section):
    overrides: dict[str, dict[str, Positive]] = Field(default_factory=dict)
    credibility: Texts = Field(default_factory=list)
    monotone: dict[str, Literal["increasing", "decreasing"]] = Field(default_factory=dict)
    classes: dict[str, Annotated[int, Field(ge=1, le=100)]] = Field(default_factory=dict)
    max_change: Inside | None = None
    balance_to: Literal["fitted", "observed"] = "fitted"
    loadings: Loadings = Field(default_factory=Loadings)
    rounding: Rounding = Field(default_factory=Rounding)


class Publish(Section):
    model: str | None = None
    approval: bool = False
    previous: str | None = None
    copy_to: Place | None = None

    @field_validator("previous")
    @classmethod
    def _on_disk(cls, path: str) -> str:
        if is_url(path):
            raise ValueError("This cannot be a URL. Download the version, and give its folder.")
        return path


class Schedule(Section):
    month: Annotated[int, Field(ge=1, le=12)] = 3
    day: Annotated[int, Field(ge=1, le=31)] = 1
    hour: Annotated[int, Field(ge=0, le=23)] = 6
    time_zone: str = "UTC"
    enabled: bool = True
    sensor: bool = False
    quiet_seconds: Annotated[int, Field(ge=1)] = 300

    @field_validator("time_zone")
    @classmethod
    def _known_zone(cls, name: str) -> str:
        try:
            ZoneInfo(name)
        except (ZoneInfoNotFoundError, ValueError, OSError):
            raise ValueError(f"There is no time zone {name!r}. Use a name such as Europe/Zurich.") from None
        return name

    @model_validator(mode="after")
    def _every_year(self) -> Self:
        try:
            date(2001, self.month, self.day)
        except ValueError:
            raise KeyProblem("Choose a day that every year has.", "day") from None
        return self
