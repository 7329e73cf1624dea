"""The whole review."""

import os
from collections.abc import Mapping
from datetime import date, timedelta
from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, PrivateAttr, model_validator

from tariff_models.targets import Target
from tariff_pipeline.review.adjustments import CLAIM_MEASURES, Adjustments, Effective, SideFile
from tariff_pipeline.review.analysis import (
    AdequacySpec,
    ModelSpec,
    Monitor,
    Publish,
    Schedule,
    SelectionSpec,
    SubdivisionSpec,
)
from tariff_pipeline.review.data import Accounts, Claims, FactorSpec, Policies
from tariff_pipeline.review.perils import COLUMN_KEYS, Peril, both_conditions, overlaid
from tariff_pipeline.review.section import KeyProblem, Name, Section, Share, one_or_more
from tariff_pipeline.urls import local_path

Keys = tuple[str | int, ...]  # The way to a value in the file, such as ("factors", "age", "bands", 0).


def split_asset_key(key: Any) -> Any:
    """Let a Dagster asset's key be written as `warehouse/policies`."""
    return key.split("/") if isinstance(key, str) else key


AssetKey = Annotated[list[str], BeforeValidator(split_asset_key)]

DEFAULT_METHODS = ("bailey_simon", "marginal_totals", "ml_special", "anova", "grm")


class Review(Section):
    """The settings of one portfolio's review: its data, factors, models and rules.

    `load_review` returns it, checked and with its defaults filled in. It cannot be changed. Its attributes are the
    keys of the review file, which docs/review-file.md explains.
    """

    name: Name
    """The review's name, which names its output folder and prefixes its assets."""
    policies: Policies
    """Where the policies are, and what their columns mean."""
    claims: Claims | None = None
    """Where the claims are, if they have a table apart from the policies."""
    accounts: Accounts | None = None
    """Totals by year from the insurer's books, which the data must match as it is read."""
    manual: SideFile | None = None
    """The insurer's rate manual. It is the previous tariff until the review has published one in an earlier year."""
    max_rejected: Share = 0.01
    """The largest share of a table's rows, or of the claim amount, that may be set aside."""
    target: Target = "pure_premium"
    """What the tariff estimates."""
    factors: Annotated[dict[str, FactorSpec], Field(min_length=1)]
    """The rating factors with their settings, or only a list of their names."""
    controls: dict[str, str] = Field(default_factory=dict)
    """Factors that are fitted and then left out of the tariff, each at a level, `latest` or `average`."""
    experience_years: Annotated[int, Field(ge=1, le=100)] = 5
    """How many years count, up to the review year."""
    effective: Effective | None = None
    """The period that the tariff is for; the trend runs to its average date of loss."""
    adjustments: Adjustments = Field(default_factory=Adjustments)
    """Development, trend and on-levelling."""
    adequacy: AdequacySpec = Field(default_factory=AdequacySpec)
    """The test of whether the data is enough for a tariff."""
    subdivisions: dict[str, SubdivisionSpec]
    """Groupings of levels to rank, by name; by default one for each factor, and `{}` for none."""
    models: Annotated[dict[Name, ModelSpec], Field(min_length=1)]
    """The models to fit, by name; by default, one for each of the papers' five methods."""
    selection: SelectionSpec = Field(default_factory=SelectionSpec)
    """The actuary's rules that turn a fit into the tariff."""
    publish: Publish = Field(default_factory=Publish)
    """Which model becomes the tariff, and where it goes."""
    schedule: Schedule = Field(default_factory=Schedule)
    """When Dagster reviews the year before."""
    monitor: Monitor | None = None
    """Whether, and how often, Dagster sets the new claims against the published tariff."""
    upstream: Annotated[list[AssetKey], BeforeValidator(one_or_more)] = Field(default_factory=list)
    """Keys of a host's Dagster assets that the sources depend on, such as warehouse/policies."""
    perils: dict[Name, Peril] = Field(default_factory=dict)
    """Perils whose tariffs add up, by name."""

    _peril: str = PrivateAttr(default="")
    _file: Path = PrivateAttr(default=Path("review.yaml"))
    _lines: dict[Keys, int] = PrivateAttr(default_factory=dict)

    @property
    def file(self) -> Path:
        """The review file, to which its paths are relative."""
        return self._file

    @property
    def tables(self) -> list[str]:
        """The tables that are read: the policies, and the claims where they have separate files."""
        return ["policies", "claims"] if self.claims else ["policies"]

    def place(self, *keys: str | int) -> str:
        """Name the file, line and key, to begin a message with."""
        return place_of(self._file, self._lines, self.keys_in_file(keys))

    def keys_in_file(self, keys: Keys) -> Keys:
        """Return where a setting is written: under `perils` if this review's peril sets it, and else at `keys`."""
        # A peril has its keys for the tables directly under its name.
        below_peril = keys[1:] if keys and keys[0] in ("policies", "claims") else keys
        if below_peril and ("perils", self._peril, *below_peril[:2]) in self._lines:
            return ("perils", self._peril, *below_peril)
        return keys

    @property
    def peril(self) -> str:
        """The name of the peril, in a review that `of_peril` gave."""
        return self._peril

    def of_peril(self, name: str) -> "Review":
        """Return the review of that peril alone, without fixed expense or minimum. No name means the review itself."""
        if not name:
            return self
        peril = self.perils[name]
        capping = peril.model_dump(include={"cap", "spread_excess"}, exclude_none=True)
        policy_keys = peril.model_dump(include=set(COLUMN_KEYS))
        policy_keys["where"] = both_conditions(self.policies.where, peril.covered)
        claims = self.claims
        if claims:
            claims = claims.model_copy(update={"where": both_conditions(claims.where, peril.where)} | capping)
        else:
            policy_keys |= capping
        loadings = self.selection.loadings.model_copy(update={"fixed_expense": 0.0})
        selection = self.selection.model_copy(update={"loadings": loadings, "minimum_rate": None})
        adjustments = self.adjustments if peril.premium else self.adjustments.model_copy(update={"on_level": {}})
        peril_review = self.model_copy(
            update={
                "perils": {},
                "accounts": None,
                "policies": self.policies.model_copy(update=policy_keys),
                "claims": claims,
                "adjustments": overlaid(adjustments, peril.adjustments),
                "models": peril.models or self.models,
                "selection": overlaid(selection, peril.selection),
                "publish": self.publish.model_copy(update={"model": peril.publish.model or self.publish.model}),
            }
        )
        peril_review._peril = name
        return peril_review

    @property
    def whole_book(self) -> "Review":
        """The review with the claims as they were reported, for the cells of all perils together."""
        return self.model_copy(
            update={
                "policies": self.policies.model_copy(update={"cap": None}),
                "claims": self.claims and self.claims.model_copy(update={"cap": None}),
                "adjustments": Adjustments(on_level=self.adjustments.on_level if "premium" in self.measures else {}),
            }
        )

    def valuation_date(self, year: int) -> date:
        """The day up to which claims are known: the one that is given, or else the last of the review year."""
        return self.policies.valuation_in(year) or date(year + 1, self.policies.months_late + 1, 1) - timedelta(days=1)

    @property
    def loss_delay(self) -> float:
        """By how many years the losses of one of the policies' years come after those of the calendar year."""
        half_term = (self.effective.term if self.effective else 12) / 2
        return (self.policies.months_late + half_term * (self.policies.year_basis == "underwriting")) / 12

    def rate_changes(self, year: int) -> dict[date, float]:
        """The changes of rate that lead to the level which the new tariff replaces."""
        start = self.effective.start_in(year) if self.effective else date.max
        return {day: change for day, change in self.adjustments.rate_changes.items() if day < start}

    @property
    def has_triangle(self) -> bool:
        """Whether the claims' rows show their development."""
        return bool(self.claims and self.claims.has_triangle)

    @property
    def estimates_development(self) -> bool:
        return self.has_triangle or any(map(self.adjustments.development.is_auto, CLAIM_MEASURES))

    @property
    def is_projected(self) -> bool:
        """Whether development, trend or the rate level is worked out from the data, or costs are carried forward."""
        if any(self.of_peril(name).is_projected for name in self.perils):
            return True
        adjustments = self.adjustments
        return self.estimates_development or adjustments.trend.any or not isinstance(adjustments.on_level, dict)

    @property
    def may_start_from_manual(self) -> bool:
        """Whether it names a manual, or a previous tariff that may be an imported one."""
        return bool(self.manual or self.publish.previous)

    @property
    def looks_at_tariff_in_force(self) -> bool:
        """Whether the models or the selection need today's price of each policy, or a tariff with other levels."""
        of_perils = [spec for peril in self.perils.values() for spec in (peril.models or {}).values()]
        has_prior = any(spec.prior for spec in [*self.models.values(), *of_perils])
        return bool(self.selection.has_transition or self.may_start_from_manual or has_prior)

    @property
    def summed_over_perils(self) -> list[str]:
        """The measures that the policies have only as a column for each peril."""
        if not self.perils:
            return []
        return [
            measure
            for measure in COLUMN_KEYS
            if not getattr(self.policies, measure) and all(getattr(peril, measure) for peril in self.perils.values())
        ]

    def output_folder(self, given: str | os.PathLike[str] | None) -> Path:
        """Return the folder that is given, or else `output` beside the review file."""
        return local_path(given, "The output folder").absolute() if given else self.file.parent / "output"

    def column_of(self, factor: str) -> str:
        """Return the column that a factor reads."""
        return self.factors[factor].column or factor

    def target_of(self, model: str) -> Target:
        """Return what a model estimates."""
        spec = self.models[model]
        if spec.parts:
            return "pure_premium"
        return spec.target or self.target

    def factors_of(self, model: str) -> list[str]:
        """List the factors that a model is fitted to. The controls are always among them."""
        used = set(self.controls)
        for part in self.models[model].parts or [model]:
            used.update(self.models[part].factors or self.factors)
        return [name for name in self.model_factors if name in used]

    @property
    def auto_banded(self) -> list[str]:
        """The factors with `bands: auto`."""
        return [name for name, spec in self.factors.items() if spec.bands == "auto"]

    def with_bands(self, bounds: Mapping[str, list[float]]) -> "Review":
        """Return the review with these bounds, by factor, in place of `bands: auto`."""
        banded = {name: self.factors[name].model_copy(update={"bands": bands}) for name, bands in bounds.items()}
        return self.model_copy(update={"factors": self.factors | banded})

    def is_severity_part(self, model: str) -> bool:
        """Say whether a model is the severity of some `frequency_severity`."""
        return any(spec.severity == model for spec in self.models.values())

    def shares_prior_with(self, model: str) -> str | None:
        """Name the one frequency that a severity with a prior is multiplied by. It takes what that leaves."""
        frequencies = {spec.frequency for spec in self.models.values() if spec.severity == model}
        return frequencies.pop() if self.models[model].prior and len(frequencies) == 1 else None

    @property
    def published_model(self) -> str:
        """The name of the model that is published, or `best`."""
        if self.publish.model:
            return self.publish.model
        return "marginal_totals" if "marginal_totals" in self.models else next(iter(self.models))

    @property
    def published_target(self) -> Target:
        """What the published tariff estimates."""
        if self.perils:
            return self.of_peril(next(iter(self.perils))).published_target
        return self.target if self.published_model == "best" else self.target_of(self.published_model)

    @property
    def publishable(self) -> list[str]:
        """The models that may be published: the one that is named, or those among which `best` chooses."""
        chosen = self.published_model
        return [name for name in self.models if self.target_of(name) == self.target] if chosen == "best" else [chosen]

    @property
    def measures(self) -> list[str]:
        """The sums that the cells have."""
        policies, claims = self.policies, self.claims
        sources = {
            "exposure": policies.exposure or policies.start,
            "claim_count": claims or policies.claim_count or (policies.claim_id and not self.peril),
            "claim_amount": claims.amount if claims else policies.claim_amount,
            "premium": policies.premium,
        }
        return [measure for measure, source in sources.items() if source or measure in self.summed_over_perils]

    @property
    def model_factors(self) -> list[str]:
        """The factors that are fitted: the year is one where it is a control."""
        return [*self.factors, *(["year"] if "year" in self.controls else [])]

    @model_validator(mode="before")
    @classmethod
    def _fill_in_shorthands(cls, written: Any) -> Any:
        if not isinstance(written, dict):
            return written
        keys = dict(written)
        # A draft's other keys may be incomplete for want of the answer, so this comes before them.
        if questions := keys.pop("questions", None):
            asked = " ".join(map(str, one_or_more(questions)))
            raise KeyProblem(f"{asked} Then delete `questions`, and run again.", "questions")
        factors = keys.get("factors")
        if isinstance(factors, list) and all(isinstance(name, str) for name in factors):
            keys["factors"] = factors = {name: {} for name in factors}
        if keys.get("models") is None:
            keys["models"] = {method: {"method": method} for method in DEFAULT_METHODS}
        if keys.get("subdivisions") is None:
            keys["subdivisions"] = {name: {"factors": [name]} for name in factors} if isinstance(factors, dict) else {}
        return keys


def place_of(file: Path, lines: dict[Keys, int], keys: Keys) -> str:
    """Name a file, line and key. For a key that is not written, the line is that of the nearest one above it."""
    place = str(file)
    for depth in range(len(keys), 0, -1):
        if keys[:depth] in lines:
            place += f", line {lines[keys[:depth]]}"
            break
    dotted = ".".join(key for key in keys if isinstance(key, str))
    return f"{place}, key `{dotted}`" if dotted else place
