"""The whole review."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, PrivateAttr, model_validator

from tariff_models.targets import Target
from tariff_pipeline.review.analysis import AdequacySpec, ModelSpec, Publish, Schedule, SelectionSpec, SubdivisionSpec
from tariff_pipeline.review.data import Adjustments, Claims, FactorSpec, Policies
from tariff_pipeline.review.perils import COLUMN_KEYS, Peril, both, overlaid
from tariff_pipeline.review.section import KeyProblem, Name, Section, Share, one_or_more
from tariff_pipeline.urls import local_path

Keys = tuple[str | int, ...]


def split_asset_key(key: Any) -> Any:
    """Let a Dagster asset's key be written as `warehouse/policies`."""
    return key.split("/") if isinstance(key, str) else key


AssetKey = Annotated[list[str], BeforeValidator(split_asset_key)]

DEFAULT_METHODS = ("bailey_simon", "marginal_totals", "ml_special", "anova", "grm")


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
    upstream: Annotated[list[AssetKey], BeforeValidator(one_or_more)] = Field(default_factory=list)
    perils: dict[Name, Peril] = Field(default_factory=dict)

    _peril: str = PrivateAttr(default="")
    _file: Path = PrivateAttr(default=Path("review.yaml"))
    _lines: dict[Keys, int] = PrivateAttr(default_factory=dict)

    @property
    def file(self) -> Path:
        return self._file

    @property
    def tables(self) -> list[str]:
        """The tables that are read: the policies, and the claims where they have files of their own."""
        return ["policies", "claims"] if self.claims else ["policies"]

    def place(self, *keys: str | int) -> str:
        """The file, line and key, to begin a message with."""
        return place_of(self._file, self._lines, self.keys_in_file(keys))

    def keys_in_file(self, keys: Keys) -> Keys:
        """A peril's own key, where it has one."""
        own = ("perils", self._peril, *(keys[1:] if keys[:1] in (("policies",), ("claims",)) else keys))
        return own if len(own) > 2 and own[:4] in self._lines else keys

    @property
    def peril(self) -> str:
        """The name of the peril, in a review that `of_peril` gave."""
        return self._peril

    def of_peril(self, name: str) -> "Review":
        """The review of that peril alone, without the fixed expense. No name means the review itself."""
        if not name:
            return self
        own, claims = self.perils[name], self.claims
        capping = own.model_dump(include={"cap", "spread_excess"}, exclude_none=True)
        columns = own.model_dump(include=set(COLUMN_KEYS)) | {"where": both(self.policies.where, own.covered)}
        loadings = self.selection.loadings.model_copy(update={"fixed_expense": 0.0})
        adjustments = self.adjustments if own.premium else self.adjustments.model_copy(update={"on_level": {}})
        alone = self.model_copy(
            update={
                "perils": {},
                "policies": self.policies.model_copy(update=columns | ({} if claims else capping)),
                "claims": claims and claims.model_copy(update={"where": both(claims.where, own.where)} | capping),
                "adjustments": overlaid(adjustments, own.adjustments),
                "models": own.models or self.models,
                "selection": overlaid(self.selection.model_copy(update={"loadings": loadings}), own.selection),
                "publish": self.publish.model_copy(update={"model": own.publish.model or self.publish.model}),
            }
        )
        alone._peril = name
        return alone

    @property
    def whole_book(self) -> "Review":
        """With the claims as they were reported, for the cells of all perils together."""
        return self.model_copy(
            update={
                "policies": self.policies.model_copy(update={"cap": None}),
                "claims": self.claims and self.claims.model_copy(update={"cap": None}),
                "adjustments": Adjustments(on_level=self.adjustments.on_level if "premium" in self.measures else {}),
            }
        )

    @property
    def summed_over_perils(self) -> list[str]:
        """The measures that the policies have only as a column for each peril."""
        perils = self.perils.values()
        return [
            k for k in COLUMN_KEYS if perils and not getattr(self.policies, k) and all(getattr(p, k) for p in perils)
        ]

    def output_folder(self, given: str | os.PathLike[str] | None) -> Path:
        """The folder that is given, or else `output` beside the review file."""
        return local_path(given, "The output folder").absolute() if given else self.file.parent / "output"

    def column_of(self, factor: str) -> str:
        return self.factors[factor].column or factor

    def target_of(self, model: str) -> Target:
        spec = self.models[model]
        return "pure_premium" if spec.parts else spec.target or self.target

    def factors_of(self, model: str) -> list[str]:
        """The factors that a model is fitted to. The controls are always among them."""
        spec = self.models[model]
        used = (
            {name for part in spec.parts for name in self.models[part].factors or self.factors}
            or spec.factors
            or self.factors
        )
        return [name for name in self.model_factors if name in used or name in self.controls]

    @property
    def auto_banded(self) -> list[str]:
        return [name for name, spec in self.factors.items() if spec.bands == "auto"]

    def with_bands(self, bounds: Mapping[str, list[float]]) -> "Review":
        """With the bounds that were found for `bands: auto`."""
        found = {name: self.factors[name].model_copy(update={"bands": own}) for name, own in bounds.items()}
        return self.model_copy(update={"factors": self.factors | found})

    def is_severity_part(self, model: str) -> bool:
        return any(spec.severity == model for spec in self.models.values())

    @property
    def published_model(self) -> str:
        """A model's name, or `best`."""
        return self.publish.model or (
            "marginal_totals" if "marginal_totals" in self.models else next(iter(self.models))
        )

    @property
    def published_target(self) -> Target:
        if self.perils:
            return self.of_peril(next(iter(self.perils))).published_target
        return self.target if self.published_model == "best" else self.target_of(self.published_model)

    @property
    def publishable(self) -> list[str]:
        """The model that is named, or those among which `best` chooses."""
        chosen = self.published_model
        return [name for name in self.models if self.target_of(name) == self.target] if chosen == "best" else [chosen]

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
        return [measure for measure, source in given.items() if source or measure in self.summed_over_perils]

    @property
    def model_factors(self) -> list[str]:
        """The factors that are fitted: the year is one where it is a control."""
        return [*self.factors, *(["year"] if "year" in self.controls else [])]

    @model_validator(mode="before")
    @classmethod
    def _fill_in_shorthands(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        given = dict(given)
        # A draft's other keys may be incomplete for want of the answer, so this comes before them.
        if questions := given.pop("questions", None):
            asked = " ".join(map(str, one_or_more(questions)))
            raise KeyProblem(f"{asked} Then delete `questions`, and run again.", "questions")
        if isinstance(factors := given.get("factors"), list) and all(isinstance(f, str) for f in factors):
            given["factors"] = factors = {name: {} for name in factors}
        if given.get("models") is None:
            given["models"] = {method: {"method": method} for method in DEFAULT_METHODS}
        if given.get("subdivisions") is None:
            given["subdivisions"] = {name: {"factors": [name]} for name in factors} if isinstance(factors, dict) else {}
        return given


def place_of(file: Path, lines: dict[Keys, int], keys: Keys) -> str:
    line = next((lines[keys[:n]] for n in range(len(keys), 0, -1) if keys[:n] in lines), None)
    path = ".".join(str(key) for key in keys if isinstance(key, str))
    return ", ".join(filter(None, [str(file), f"line {line}" if line else "", path and f"key `{path}`"]))
