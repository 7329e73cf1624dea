"""From a model's entry in the review file to a fit."""

from collections.abc import Callable
from dataclasses import replace

import pandas as pd

from tariff_models.cells import Cells
from tariff_models.fit import Fit
from tariff_models.product import without_fixed_scales
from tariff_models.thick import Classes, on_classes, suited_classes
from tariff_pipeline.review.analysis import ModelSpec, factors_in
from tariff_pipeline.steps.context import Context
from tariff_pipeline.steps.models.experience import Experience, Sample
from tariff_pipeline.steps.models.methods import METHODS, Request
from tariff_pipeline.steps.models.stored import required, stored_refits, stored_tariff


class Fitter:
    """Fits one model, to all of the experience or to a sample."""

    def __init__(self, context: Context, experience: Experience, name: str, spec: ModelSpec) -> None:
        self.context, self.experience, self.name, self.spec = context, experience, name, spec
        review = context.review.model_copy(update={"models": context.review.models | {name: spec}})
        self.target, self.names = review.target_of(name), review.factors_of(name)
        self.asked = spec
        self.classes: Classes = {}
        if spec.parts:  # One of them may have been run with other factors than the review file's.
            used = {factor["name"] for part in spec.parts for factor in context.model(part).factors}
            self.names = [name for name in review.model_factors if name in used]

    def cells(self, sample: Sample | None = None) -> Cells:
        cells = self.experience.cells(self.target, self.names, sample)
        return without_fixed_scales(cells) if self.context.review.is_severity_part(self.name) else cells

    def settle(self) -> Fit:
        """Fit with the searches and tests, and fill in the spec with all that they chose."""
        request = self._request(self.asked, self.cells(), tests=True)
        self.classes = self._suited_classes(request, None)
        fit = self._fit(request, self.classes)
        if fit.converged:
            chosen = METHODS[self.spec.method].chosen(request, fit)
            self.spec = self.spec.model_copy(update={"target": self.target} | chosen)
        return fit

    def search(self, sample: Sample) -> Fit:
        """Make every choice again, from a sample alone."""
        request = self._request(self.asked, self.cells(sample), tests=False)
        return self._fit(request, self._suited_classes(request, sample))

    def refit(self, cells: Cells) -> Fit:
        """With the choices that were settled."""
        return self._fit(self._request(self.spec, cells, tests=False), self.classes)

    def _request(self, spec: ModelSpec, cells: Cells, tests: bool) -> Request:
        parts = [stored_fit(self.context, self.experience, part) for part in spec.parts]
        return Request(self.name, spec, self.experience, cells, parts, tests)

    def _fit(self, request: Request, classes: Classes) -> Fit:
        return on_classes(request.cells, _method(request), classes)

    def _suited_classes(self, request: Request, sample: Sample | None) -> Classes:
        if not self.spec.needs_thick_cells:
            return {}
        # Numeric terms and indicators name levels, which must stay.
        terms = [term for term in self.asked.terms_by_key.values() if not isinstance(term, str)]
        named = sorted({name for term in terms for name in factors_in(term)})
        ladder = self.experience.class_ladder(self.target, self.names, self.spec.classes, named, sample)
        return suited_classes(request.cells, _method(replace(request, tests=False)), ladder)


def _method(request: Request) -> Callable[[Cells], Fit]:
    return lambda cells: METHODS[request.spec.method].fit(replace(request, cells=cells))


def stored_fit(context: Context, experience: Experience, name: str, sample: Sample | None = None) -> Fit:
    """A model as its own step fitted it, to all the experience or to a sample, without fitting it again."""
    result, step = context.model(name), f"models/{name}"
    fitter = Fitter(context, experience, name, result.spec)
    tariff = required(stored_refits(context, name).get(str(sample), "")) if sample else stored_tariff(context, step)
    cells = fitter.cells(sample)
    # A stored tariff has no locations, and a refit needs them.
    located = [replace(f, location=at) if (at := cells.factor(f.name).location) else f for f in tariff.factors]
    tariff = replace(tariff, factors=tuple(located))
    if context.has(f"{step}/classes"):
        by_factor = context.read(f"{step}/classes").groupby("factor")
        fitter.classes = {
            str(f): dict(zip(own["level"], pd.factorize(own["class"])[0], strict=True)) for f, own in by_factor
        }
    return Fit(
        result.spec.method,
        cells.over(tariff.factors),
        tariff,
        context.read(f"{step}/parameters"),
        fitter.refit,
        statistics={"parameters": result.parameters},
        parts=tuple(stored_fit(context, experience, part, sample) for part in result.spec.parts),
        sparse=result.sparse,
    )
