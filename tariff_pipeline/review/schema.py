"""The whole review, and the rules that tie its sections together."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import Field, PrivateAttr, model_validator

from tariff_models.errors import suggestion
from tariff_models.targets import MEASURES, Target
from tariff_pipeline.review.analysis import (
    AdequacySpec,
    IndicatorTerm,
    ModelSpec,
    Publish,
    Schedule,
    SelectionSpec,
    SubdivisionSpec,
    ValueTerm,
)
from tariff_pipeline.review.data import Adjustments, Claims, FactorSpec, Policies
from tariff_pipeline.review.section import KeyProblem, Name, Section, Share

Keys = tuple[str | int, ...]

MOST_FACTORS = 30
DEFAULT_METHODS = ("bailey_simon", "marginal_totals", "ml_special", "anova", "grm")
OUTPUT_COLUMNS = (
    "year",
    "fold",
    "rows",
    "exposure",
    "claim_count",
    "claim_amount",
    "premium",
    "weight",
    "observed",
    "fitted",
    "rate",
    "kind",
    "value",
    "variance_bound",
    "exact_variance",
    "claims_needed",
    "precise",
)


class Review(Section):
    name: Name
    policies: Policies
    claims: Claims | None = None
    max_rejected: Share = 0.01
    target: Target = "pure_premium"
    factors: Annotated[dict[str, FactorSpec], Field(min_length=1)]
    controls: dict[str, str] = Field(default_factory=dict)
    experience_years: Annotated[int, Field(ge=1, le=100)] = 5
    adjustments: Adjustments = Field(default_factory=Adjustments)
    adequacy: AdequacySpec = Field(default_factory=AdequacySpec)
    subdivisions: dict[str, SubdivisionSpec]
    models: Annotated[dict[Name, ModelSpec], Field(min_length=1)]
    selection: SelectionSpec = Field(default_factory=SelectionSpec)
    publish: Publish = Field(default_factory=Publish)
    schedule: Schedule = Field(default_factory=Schedule)

    _file: Path = PrivateAttr(default=Path("review.yaml"))
    _lines: dict[Keys, int] = PrivateAttr(default_factory=dict)

    @property
    def file(self) -> Path:
        return self._file

    def place(self, *keys: str | int) -> str:
        """The file, line and key, to begin a message with."""
        return place_of(self._file, self._lines, keys)

    def output_folder(self, given: str | os.PathLike[str] | None) -> Path:
        """The folder that is given, or else `output` beside the review file."""
        return Path(given).absolute() if given else self.file.parent / "output"

    def column_of(self, factor: str) -> str:
        return self.factors[factor].column or factor

    def target_of(self, model: str) -> Target:
        spec = self.models[model]
        return "pure_premium" if spec.parts else spec.target or self.target

    def is_severity_part(self, model: str) -> bool:
        return any(spec.severity == model for spec in self.models.values())

    @property
    def published_model(self) -> str:
        """A model's name, or `best`."""
        return self.publish.model or (
            "marginal_totals" if "marginal_totals" in self.models else next(iter(self.models))
        )

    @property
    def measures(self) -> list[str]:
        """The sums that the cells have."""
        p, claims = self.policies, self.claims
        given = {
            "exposure": p.exposure or p.start,
            "claim_count": claims or p.claim_count,
            "claim_amount": claims.amount if claims else p.claim_amount,
            "premium": p.premium,
        }
        return [measure for measure, source in given.items() if source]

    @property
    def model_factors(self) -> list[str]:
        """The factors that are fitted: the year is one where it is a control."""
        return [*self.factors, *(["year"] if "year" in self.controls else [])]

    @model_validator(mode="before")
    @classmethod
    def _defaults(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        given = dict(given)
        if isinstance(factors := given.get("factors"), list) and all(isinstance(f, str) for f in factors):
            given["factors"] = factors = {name: {} for name in factors}
        if given.get("models") is None:
            given["models"] = {method: {"method": method} for method in DEFAULT_METHODS}
        if given.get("subdivisions") is None:
            given["subdivisions"] = {name: {"factors": [name]} for name in factors} if isinstance(factors, dict) else {}
        return given

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        self._check_names()
        self._check_measures()
        for name, model in self.models.items():
            self._check_model(name, model)
        for name, subdivision in self.subdivisions.items():
            _check_known(subdivision.factors, self.factors, "factor", "subdivisions", name, "factors")
            for number, candidate in enumerate(subdivision.candidates):
                _check_known(candidate, subdivision.factors, "factor", "subdivisions", name, "candidates", number)
        _check_known([self.published_model], [*self.models, "best"], "model", "publish", "model")
        if self.published_model == "best" and self.target not in map(self.target_of, self.models):
            raise KeyProblem(
                f"`best` chooses among the models of {self.target}, and there is none.", "publish", "model"
            )
        _check_known(self.controls, [*self.factors, "year"], "factor", "controls")
        if "year" in self.controls and not self.policies.has_years:
            raise KeyProblem("The policies have no years. Give `policies.year`, or dates.", "controls", "year")
        if not set(self.factors) - set(self.controls):
            raise KeyProblem("Every factor is a control. Leave at least one in the tariff.", "controls")
        self._check_selection()
        return self

    def _check_names(self) -> None:
        if len(self.factors) > MOST_FACTORS:
            raise KeyProblem(
                f"There are {len(self.factors)} factors, and at most {MOST_FACTORS} are allowed. Keep the strongest, "
                "with bands or groups.",
                "factors",
            )
        for name in self.factors:
            if name.lower() in OUTPUT_COLUMNS or not name.strip():
                hint = ", or fit the year with `controls: {year: latest}`" if name.lower() == "year" else ""
                raise KeyProblem(
                    f"The output has a column of this name. Rename the factor, as in "
                    f"`{name}_level: {{column: {name}}}`{hint}.",
                    "factors",
                    name,
                )
        for key in ("factors", "models", "subdivisions"):
            folded = [name.lower() for name in getattr(self, key)]
            for name in getattr(self, key):
                if folded.count(name.lower()) > 1:
                    raise KeyProblem("Two names differ only in case. Rename one.", key, name)
        if "best" in self.models:
            raise KeyProblem("`best` means the best of the models. Give this one another name.", "models", "best")

    def _check_measures(self) -> None:
        def require(measure: str, purpose: str, *keys: str) -> None:
            if measure not in self.measures:
                key = "claims.amount" if self.claims and measure == "claim_amount" else f"policies.{measure}"
                raise KeyProblem(f"{purpose} needs `{key}`. Add it, or change this key.", *keys)

        for keys, target in [
            (("target",), self.target),
            *((("models", m), self.target_of(m)) for m in self.models),
        ]:
            for measure in MEASURES[target]:
                require(measure, f"The target {target}", *keys)
        for measure in ("claim_count", "claim_amount"):
            for kind in ("development", "trend"):
                if getattr(getattr(self.adjustments, kind), measure):
                    require(measure, "This adjustment", "adjustments", kind, measure)
        if self.adjustments.on_level:
            require("premium", "This adjustment", "adjustments", "on_level")
        if self.claims and self.policies.cap:
            raise KeyProblem("With a claims table, give the cap under `claims`.", "policies", "cap")
        if (self.claims or self.policies).cap:
            require("claim_amount", "A cap", "claims" if self.claims else "policies", "cap")
        if self.adequacy.on_failure == "stop":
            for measure in MEASURES["frequency"]:
                require(measure, "Judging adequacy", "adequacy", "on_failure")

    def _check_model(self, name: str, model: ModelSpec) -> None:
        for part in ("base", "multipliers", "terms"):
            for number, term in enumerate(getattr(model, part) or []):
                used = (
                    term.where
                    if isinstance(term, IndicatorTerm)
                    else [term.value if isinstance(term, ValueTerm) else term]
                )
                _check_known(used, self.model_factors, "factor", "models", name, part, number)
        for target, other in zip(("frequency", "severity"), model.parts, strict=False):
            _check_known([other], self.models, "model", "models", name, target)
            if self.target_of(other) != target:
                raise KeyProblem(
                    f"The model {other!r} is not one of {target}. Give it `target: {target}`.",
                    "models",
                    name,
                    target,
                )
        if model.parts and model.target not in (None, "pure_premium"):
            raise KeyProblem("Frequency times severity is a pure premium. Remove this key.", "models", name, "target")

    def _check_selection(self) -> None:
        rated = [name for name, spec in self.factors.items() if name not in self.controls and spec.fixed is None]
        for key in ("overrides", "credibility", "monotone"):
            _check_known(getattr(self.selection, key), rated, "estimated factor", "selection", key)
        for name in self.selection.overrides:
            if self.factors[name].base is None:
                problem = f"An override is relative to the base level, which could move. Give {name!r} a `base`."
                raise KeyProblem(problem, "selection", "overrides", name)
        for name in self.selection.monotone:
            if not self.factors[name].is_ordered:
                raise KeyProblem(
                    f"{name!r} has no order. Give the factor `ordered: true`.", "selection", "monotone", name
                )
        target = self.target if self.published_model == "best" else self.target_of(self.published_model)
        if self.selection.loadings.fixed_expense and target != "pure_premium":
            raise KeyProblem(
                "Money can be added only to a pure premium. Remove it.",
                "selection",
                "loadings",
                "fixed_expense",
            )


def place_of(file: Path, lines: dict[Keys, int], keys: Keys) -> str:
    line = next((lines[keys[:n]] for n in range(len(keys), 0, -1) if keys[:n] in lines), None)
    path = ".".join(str(key) for key in keys if isinstance(key, str))
    return ", ".join(filter(None, [str(file), f"line {line}" if line else "", path and f"key `{path}`"]))


def _check_known(names: Iterable[str], known: Iterable[str], what: str, *keys: str | int) -> None:
    for name in names:
        if name not in known:
            raise KeyProblem(f"There is no {what} {name!r}. {suggestion(name, known)}", *keys)
