"""From a model's entry in the review file to a fit."""

from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd

import tariff_models as models
from tariff_models.estimation.results import interval, parameter_table
from tariff_models.terms import Term
from tariff_pipeline.review.analysis import IndicatorTerm, ModelSpec, TermSpec, ValueTerm
from tariff_pipeline.steps.context import Context
from tariff_pipeline.steps.experience import Experience


class Fitter:
    """`specs` holds the model, and those that it is made of."""

    def __init__(self, experience: Experience, specs: Mapping[str, ModelSpec]) -> None:
        self.experience, self.specs = experience, dict(specs)

    def fit(self, name: str, frame: pd.DataFrame | None = None, tests: bool = False) -> models.Fit:
        """Searches and tests are slow, so refits leave them out and need a `settled` spec."""
        spec, experience = self.specs[name], self.experience
        cells = experience.cells("pure_premium" if spec.parts else spec.target or experience.review.target, frame)
        if experience.review.is_severity_part(name):
            # In a product, the frequency carries the fixed scales; they must not apply twice.
            ones = [replace(f, fixed=f.fixed and dict.fromkeys(f.levels, 1.0)) for f in cells.factors]
            cells = replace(cells, factors=tuple(ones))
        if spec.parts:
            return _product(cells, *(self.fit(part, frame).require_converged() for part in spec.parts))
        if spec.method == "anova":
            return models.anova(cells, test=tests)
        if spec.method != "grm":
            fit: models.Fit = getattr(models, spec.method)(cells)
            return fit
        base, multipliers, terms = (self._terms(name, part) for part in ("base", "multipliers", "terms"))
        if not tests and spec.family:
            return models.fit_grm(
                cells,
                spec.family,
                base,
                multipliers,
                power=spec.power,
                covariance=spec.covariance or "information",
            )
        return models.search_grm(
            cells,
            spec.family,
            base,
            multipliers,
            terms=terms or (),
            power=spec.power,
            covariance=spec.covariance or "information",
        )

    def settled(self, name: str, fit: models.Fit) -> ModelSpec:
        """The spec with all that a search has chosen filled in."""
        spec = self.specs[name].model_copy(update={"target": fit.cells.target})
        if spec.method != "grm":
            return spec
        given = [*(spec.base or []), *(spec.multipliers or []), *(spec.terms or [])]
        by_label = {str(self._term(name, "terms", term)): term for term in given}
        placed = fit.parameters.dropna(subset="term").drop_duplicates("term").groupby("kind")["term"].agg(list)
        base, multipliers = (
            [by_label.get(label, label) for label in placed.get(kind, [])] for kind in ("base", "multiplier")
        )
        power = float(fit.statistics["power"])
        chosen = {"family": fit.statistics["family"], "power": None if np.isnan(power) else power}
        return spec.model_copy(update=chosen | {"base": base, "multipliers": multipliers, "terms": None})

    def _terms(self, name: str, part: str) -> list[Term] | None:
        given = getattr(self.specs[name], part)
        return None if given is None else [self._term(name, part, term) for term in given]

    def _term(self, name: str, part: str, term: TermSpec) -> Term:
        if isinstance(term, IndicatorTerm):
            where = {
                factor: [self.experience.level(factor, level, "models", name, part) for level in levels]
                for factor, levels in term.where.items()
            }
            return models.Indicator(term.name, where)
        return models.Value(term.value, term.exponent) if isinstance(term, ValueTerm) else term


def stored_specs(context: Context) -> dict[str, ModelSpec]:
    """The settled specs of the models that have been fitted."""
    records = {name.removeprefix("models/"): r for name, r in context.inputs.items() if name.startswith("models/")}
    return {name: ModelSpec.model_validate(record.data["spec"]) for name, record in records.items()}


def store_tariff(context: Context, tariff: models.Tariff) -> None:
    context.write(f"{context.record.step}/terms", tariff.terms())
    context.record.data["factors"] = [asdict(factor) for factor in tariff.factors]


def stored_tariff(context: Context, step: str) -> models.Tariff:
    factors = [models.Factor(**factor) for factor in context.inputs[step].data["factors"]]
    return models.Tariff.from_terms(context.read(f"{step}/terms"), factors)


def _product(cells: models.Cells, frequency: models.Fit, severity: models.Fit) -> models.Fit:
    """The two estimates are taken as independent, so the variances of their logs add up."""
    tariff = models.frequency_times_severity(frequency.tariff, severity.tariff)
    rows: list[dict[str, Any]] = [{"kind": "base", "estimate": [models.base_rate(tariff)]}]
    for factor in tariff.factors:
        variance = np.zeros(len(factor.levels))
        for fit in (frequency, severity):
            own = fit.parameters[(fit.parameters["term"] == factor.name) & (fit.parameters["kind"] == "multiplier")]
            errors = own.set_index("level")["log_std_error"].reindex(factor.levels).to_numpy()
            variance += errors**2 if fit.tariff.factor(factor.name).base == factor.base else np.nan
        with np.errstate(divide="ignore", invalid="ignore"):
            logs = np.log(models.relativities(tariff, factor.name))
        place = {"kind": "multiplier", "term": factor.name, "factor": factor.name, "level": factor.levels}
        rows.append(place | interval(logs, np.sqrt(variance), logs=True))
    notes = [
        f"{len(lacking)} levels of {f.name!r} have no claims, and take the base level's severity."
        for f in tariff.factors
        if (lacking := set(f.levels) - set(severity.tariff.factor(f.name).levels))
    ]
    statistics = {"interval_method": "Wald, from the two models"}
    return replace(
        frequency,
        method="frequency_severity",
        cells=cells,
        tariff=tariff,
        parameters=parameter_table(rows),
        statistics=statistics,
        tables={},
        notes=tuple(notes),
        refit=_no_refit,
    )


def _no_refit(cells: models.Cells) -> models.Fit:
    raise models.ModelError("Frequency times severity is refitted through its two models.")
