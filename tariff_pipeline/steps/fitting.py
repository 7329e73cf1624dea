"""From a model's entry in the review file to a fit."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import pandas as pd

from tariff_models.factors import Factor
from tariff_models.fit import Fit
from tariff_models.product import without_fixed_scales
from tariff_models.tariff import Tariff
from tariff_pipeline.review.analysis import ModelSpec
from tariff_pipeline.steps.context import Context
from tariff_pipeline.steps.experience import Experience
from tariff_pipeline.steps.methods import METHODS, Request
from tariff_pipeline.steps.results import WithTariff


class Fitter:
    """`specs` holds the model, and those that it is made of."""

    def __init__(self, experience: Experience, specs: Mapping[str, ModelSpec]) -> None:
        self.experience, self.specs = experience, dict(specs)

    def fit(self, name: str, frame: pd.DataFrame | None = None) -> Fit:
        """Fit a model that is settled."""
        return METHODS[self.specs[name].method].fit(self._request(name, frame, tests=False))

    def settle(self, name: str) -> Fit:
        """Fit a model with its searches and tests, and fill in its spec with all that they chose."""
        request, method = self._request(name, None, tests=True), METHODS[self.specs[name].method]
        fit = method.fit(request)
        if fit.converged:
            self.specs[name] = request.spec.model_copy(
                update={"target": fit.cells.target} | method.chosen(request, fit)
            )
        return fit

    def _request(self, name: str, frame: pd.DataFrame | None, tests: bool) -> Request:
        spec, experience = self.specs[name], self.experience
        cells = experience.cells("pure_premium" if spec.parts else spec.target or experience.review.target, frame)
        if experience.review.is_severity_part(name):
            cells = without_fixed_scales(cells)
        return Request(name, spec, experience, cells, [self.fit(part, frame) for part in spec.parts], tests)


def stored_specs(context: Context) -> dict[str, ModelSpec]:
    """The settled specs of the models that have been fitted."""
    return {name: context.model(name).spec for name in context.review.models if f"models/{name}" in context.inputs}


def store_tariff(context: Context, tariff: Tariff) -> list[dict[str, Any]]:
    """Returns the `factors` for the step's result."""
    context.write(f"{context.record.step}/terms", tariff.terms())
    return [asdict(factor) for factor in tariff.factors]


def stored_tariff(context: Context, step: str) -> Tariff:
    factors = [Factor(**factor) for factor in WithTariff.of(context.inputs[step]).factors]
    return Tariff.from_terms(context.read(f"{step}/terms"), factors)
