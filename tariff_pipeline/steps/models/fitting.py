"""From a model's entry in the review file to a fit."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import pandas as pd

from tariff_models.cells import Cells
from tariff_models.errors import ModelError
from tariff_models.fit import Fit
from tariff_models.product import without_fixed_scales
from tariff_models.thick import Classes, on_classes, suited_classes
from tariff_pipeline.review.analysis import ModelSpec, factors_in
from tariff_pipeline.steps.context import Context
from tariff_pipeline.steps.data.experience import Experience, Sample
from tariff_pipeline.steps.models.methods import METHODS, FitRequest
from tariff_pipeline.steps.models.prior import Prior, prior_of
from tariff_pipeline.steps.models.stored import refit_to, stored_refits, stored_tariff


class Fitter:
    """Fits one model, to all of the experience or to a sample."""

    def __init__(self, context: Context, experience: Experience, model: str, spec: ModelSpec) -> None:
        self.context = context
        self.experience = experience
        self.model = model
        self.asked_spec = spec
        # `fit_all` fills these two in with what it chooses.
        self.spec = spec
        self.classes: Classes = {}
        review = context.review.model_copy(update={"models": context.review.models | {model: spec}})
        self.target = review.target_of(model)
        self.factor_names = review.factors_of(model)
        if spec.parts:  # One of them may have been run with other factors than the review file's.
            used = {factor.name for part in spec.parts for factor in context.model(part).factors}
            self.factor_names = [name for name in review.model_factors if name in used]

    def cells(self, sample: Sample | None = None) -> Cells:
        cells = self.experience.cells(self.target, self.factor_names, sample)
        return without_fixed_scales(cells) if self.context.review.is_severity_part(self.model) else cells

    def fit_all(self) -> Fit:
        """Fit to all the experience, with searches and tests, and remember what the searches chose."""
        request = self._request(self.asked_spec, self.cells(), sample=None, with_tests=True)
        self.classes = self._suited_classes(request, sample=None)
        fit = on_classes(request.cells, _as_method(request), self.classes)
        if fit.converged:
            choices = METHODS[self.spec.method].choices(request, fit)
            self.spec = self.spec.model_copy(update={"target": self.target, **choices})
        return fit

    def fit_afresh(self, sample: Sample) -> Fit:
        """Fit to a sample, and make every choice again from that sample alone."""
        request = self._request(self.asked_spec, self.cells(sample), sample, with_tests=False)
        return on_classes(request.cells, _as_method(request), self._suited_classes(request, sample))

    def refit(self, cells: Cells, sample: Sample | None) -> Fit:
        """Fit to other cells, of a sample or of all the experience, with the choices that `fit_all` made."""
        return on_classes(cells, _as_method(self._request(self.spec, cells, sample, with_tests=False)), self.classes)

    @cached_property
    def prior(self) -> Prior | str:
        """What the model is shrunk towards, or the reason why it has no prior."""
        prior = prior_of(self.context) if self.spec.prior else ""
        if isinstance(prior, Prior) and (target := prior.source["target"]) not in (self.target, "pure_premium"):
            return f"{prior.source['label']} rates the {target}, and this model does not"
        return prior

    def _request(self, spec: ModelSpec, cells: Cells, sample: Sample | None, *, with_tests: bool) -> FitRequest:
        parts = [stored_fit(self.context, self.experience, part) for part in spec.parts]
        request = FitRequest(
            model=self.model, spec=spec, experience=self.experience, cells=cells, parts=parts, with_tests=with_tests
        )
        if isinstance(self.prior, str):
            return request
        return replace(request, prior=self.prior, frequency=self._frequency(sample))

    def _frequency(self, sample: Sample | None) -> Fit | None:
        """The frequency that this severity shares its prior with, as it was fitted to the same sample."""
        name = self.context.review.shares_prior_with(self.model)
        if not (name and self.context.model(name).converged):
            return None
        try:
            return stored_fit(self.context, self.experience, name, sample)
        except ModelError:  # The product then has no fit to this sample either.
            return None

    def _suited_classes(self, request: FitRequest, sample: Sample | None) -> Classes:
        if not self.spec.needs_thick_cells:
            return {}
        # Numeric terms and indicators name levels, which must stay.
        terms = [term for term in self.asked_spec.terms_by_key.values() if not isinstance(term, str)]
        in_terms = sorted({name for term in terms for name in factors_in(term)})
        ladder = self.experience.class_ladder(
            self.target, self.factor_names, self.spec.classes, keep=in_terms, sample=sample
        )
        return suited_classes(request.cells, _as_method(replace(request, with_tests=False)), ladder)


def _as_method(request: FitRequest) -> Callable[[Cells], Fit]:
    return lambda cells: METHODS[request.spec.method].fit(replace(request, cells=cells))


def stored_fit(context: Context, experience: Experience, model: str, sample: Sample | None = None) -> Fit:
    """Read back a model as its own step fitted it, to all the experience or to a sample."""
    result, step = context.model(model), f"models/{model}"
    fitter = Fitter(context, experience, model, result.spec)
    tariff = refit_to(stored_refits(context, step), sample) if sample else stored_tariff(context, step)
    cells = fitter.cells(sample)
    # A stored tariff has no locations, and a refit needs them.
    located = [replace(factor, location=cells.factor(factor.name).location or None) for factor in tariff.factors]
    tariff = replace(tariff, factors=tuple(located))
    if context.has(f"{step}/classes"):
        fitter.classes = {
            str(factor): dict(zip(levels["level"], pd.factorize(levels["class"])[0], strict=True))
            for factor, levels in context.read(f"{step}/classes").groupby("factor")
        }
    return Fit(
        method=result.spec.method,
        cells=cells.over(tariff.factors),
        tariff=tariff,
        parameters=context.read(f"{step}/parameters"),
        refit=partial(fitter.refit, sample=sample),
        statistics={"parameters": result.parameters},
        parts=tuple(stored_fit(context, experience, part, sample) for part in result.spec.parts),
        sparse=result.sparse,
    )
