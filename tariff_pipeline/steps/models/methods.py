"""How a model's entry in the review file becomes a call to the library. A new method needs a line in `METHODS`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

import tariff_models as models
from tariff_models.product import product_of
from tariff_models.terms import Term
from tariff_pipeline.review.analysis import IndicatorTerm, ModelSpec, TermSpec, ValueTerm
from tariff_pipeline.steps.models.experience import Experience


@dataclass(frozen=True)
class Request:
    """`parts` are the fits that the model is made of. Tests are slow, so refits go without them."""

    name: str
    spec: ModelSpec
    experience: Experience
    cells: models.Cells
    parts: list[models.Fit]
    tests: bool


@dataclass(frozen=True)
class Method:
    """`chosen` gives the keys that fix what a search has found."""

    fit: Callable[[Request], models.Fit]
    chosen: Callable[[Request, models.Fit], dict[str, Any]] = lambda request, fit: {}


def _grm(request: Request) -> models.Fit:
    spec = request.spec
    base, multipliers, terms = (_terms(request, part) for part in ("base", "multipliers", "terms"))
    options: dict[str, Any] = {"power": spec.power, "covariance": spec.covariance or "information"}
    options["only_rivals"] = not request.tests
    return models.search_grm(
        request.cells, spec.family, base, multipliers, terms=terms or (), tests=request.tests, **options
    )


def _grm_chosen(request: Request, fit: models.Fit) -> dict[str, Any]:
    spec = request.spec
    given = [*(spec.base or []), *(spec.multipliers or []), *(spec.terms or [])]
    by_label = {str(_term(request, "terms", term)): term for term in given}
    placed = fit.parameters.dropna(subset="term").drop_duplicates("term").groupby("kind")["term"].agg(list)
    base, multipliers = (
        [by_label.get(label, label) for label in placed.get(kind, [])] for kind in ("base", "multiplier")
    )
    power = float(fit.statistics["power"])
    chosen = {"family": fit.statistics["family"], "power": None if np.isnan(power) else power}
    return chosen | {"base": base, "multipliers": multipliers, "terms": None}


def _terms(request: Request, part: str) -> list[Term] | None:
    given = getattr(request.spec, part)
    return None if given is None else [_term(request, part, term) for term in given]


def _term(request: Request, part: str, term: TermSpec) -> Term:
    if isinstance(term, IndicatorTerm):
        where = {
            factor: [request.experience.level(factor, level, "models", request.name, part) for level in levels]
            for factor, levels in term.where.items()
        }
        return models.Indicator(term.name, where)
    return models.Value(term.value, term.exponent) if isinstance(term, ValueTerm) else term


def _gam(request: Request) -> models.Fit:
    keys = request.spec.model_dump(include={"pairs", "max_pairs"}, exclude_none=True)
    # The tariff would keep the pattern of the one level at which a control is held.
    return models.gam(request.cells, **keys, unpaired=list(request.experience.controls))


def _gam_chosen(request: Request, fit: models.Fit) -> dict[str, Any]:
    return {"pairs": [list(table.factors) for table in fit.tariff.tables if len(table.factors) == 2]}


METHODS = {
    "bailey_simon": Method(lambda request: models.bailey_simon(request.cells)),
    "marginal_totals": Method(lambda request: models.marginal_totals(request.cells)),
    "ml_special": Method(lambda request: models.ml_special(request.cells)),
    "anova": Method(lambda request: models.anova(request.cells, test=request.tests)),
    "grm": Method(_grm, _grm_chosen),
    "gam": Method(_gam, _gam_chosen),
    "frequency_severity": Method(lambda request: product_of(request.cells, *request.parts)),
}
