"""How a model's entry in the review file becomes a call to the library. A new method needs a line in `METHODS`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

import tariff_models as models
from tariff_models.product import product_of
from tariff_models.terms import Term
from tariff_pipeline.review.analysis import IndicatorTerm, ModelSpec, TermSpec, ValueTerm
from tariff_pipeline.steps.data.experience import Experience
from tariff_pipeline.steps.models.prior import Prior


@dataclass(frozen=True)
class FitRequest:
    model: str
    spec: ModelSpec
    experience: Experience
    cells: models.Cells
    parts: list[models.Fit]
    """The fits that the model is made of."""
    with_tests: bool
    """Significance tests are slow, so refits go without them."""
    prior: Prior | None = None
    frequency: models.Fit | None = None
    """The fit that a severity shares its prior with."""


@dataclass(frozen=True)
class Method:
    fit: Callable[[FitRequest], models.Fit]
    choices: Callable[[FitRequest, models.Fit], Mapping[str, object]] = lambda request, fit: {}
    """What the method's search has chosen, as keys of the model's entry. Refits keep these."""


def _fit_grm(request: FitRequest) -> models.Fit:
    spec = request.spec
    return models.search_grm(
        request.cells,
        family=spec.family,
        base=_terms(request, "base"),
        multipliers=_terms(request, "multipliers"),
        terms=_terms(request, "terms") or (),
        power=spec.power,
        covariance=spec.covariance or "information",
        tests=request.with_tests,
        only_rivals=not request.with_tests,
    )


def _grm_choices(request: FitRequest, fit: models.Fit) -> Mapping[str, object]:
    spec = request.spec
    offered = [*(spec.base or []), *(spec.multipliers or []), *(spec.terms or [])]
    by_label = {str(_term(request, "terms", term)): term for term in offered}
    labels_by_kind = fit.parameters.dropna(subset="term").drop_duplicates("term").groupby("kind")["term"].agg(list)
    power = float(fit.statistics["power"])
    return {
        "family": fit.statistics["family"],
        "power": None if np.isnan(power) else power,
        "base": [by_label.get(label, label) for label in labels_by_kind.get("base", [])],
        "multipliers": [by_label.get(label, label) for label in labels_by_kind.get("multiplier", [])],
        "terms": None,
    }


def _terms(request: FitRequest, key: str) -> list[Term] | None:
    """The terms under one key of the model's entry; None where the key is left out."""
    specs = getattr(request.spec, key)
    return None if specs is None else [_term(request, key, spec) for spec in specs]


def _term(request: FitRequest, key: str, spec: TermSpec) -> Term:
    if isinstance(spec, IndicatorTerm):
        where = {
            factor: [request.experience.level(factor, level, "models", request.model, key) for level in levels]
            for factor, levels in spec.where.items()
        }
        return models.Indicator(spec.name, where)
    return models.Value(spec.value, spec.exponent) if isinstance(spec, ValueTerm) else spec


def _fit_gam(request: FitRequest) -> models.Fit:
    options = request.spec.model_dump(include={"pairs", "max_pairs"}, exclude_none=True)
    # A control is in no pair: the tariff would keep the pattern of the one level at which it is held.
    controls = [name for name in request.experience.controls if name in request.cells.names]
    if prior := request.prior:
        options |= {"prior": prior.tariff, "prior_target": prior.source["target"], "frequency": request.frequency}
    return models.gam(request.cells, **options, controls=controls)


def _gam_choices(request: FitRequest, fit: models.Fit) -> Mapping[str, object]:
    # A pair that comes only from the prior was not chosen.
    found = fit.tables["factors"].dropna(subset="with").query("share_kept > 0")[["factor", "with"]].to_numpy().tolist()
    return {"pairs": [list(table.factors) for table in fit.tariff.tables if list(table.factors) in found]}


METHODS = {
    "bailey_simon": Method(lambda request: models.bailey_simon(request.cells)),
    "marginal_totals": Method(lambda request: models.marginal_totals(request.cells)),
    "ml_special": Method(lambda request: models.ml_special(request.cells)),
    "anova": Method(lambda request: models.anova(request.cells, test=request.with_tests)),
    "grm": Method(_fit_grm, _grm_choices),
    "gam": Method(_fit_gam, _gam_choices),
    "frequency_severity": Method(lambda request: product_of(request.cells, *request.parts)),
}
