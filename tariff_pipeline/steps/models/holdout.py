"""Refit a model to samples of the experience, and score it on what it has not seen."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from tariff_models import algebra, validation
from tariff_models.arrays import Floats
from tariff_models.average_effects import level_shares
from tariff_models.cells import Cells
from tariff_models.errors import ModelError
from tariff_models.fit import Fit
from tariff_models.targets import Target
from tariff_models.tariff import Tariff
from tariff_pipeline.progress import counting
from tariff_pipeline.steps.context import Context
from tariff_pipeline.steps.data.experience import Experience, Sample
from tariff_pipeline.steps.models.fitting import Fitter
from tariff_pipeline.steps.models.stored import refit_to, store_held_out_rates, store_refits, stored_refits


class Trial(NamedTuple):
    """A refitted tariff, the cells that it was fitted to, and those that it is scored on."""

    tariff: Tariff
    seen: Cells
    held_out: Cells


class _Refitter:
    """Refits one model to samples, and keeps each tariff, or the reason why there is none."""

    def __init__(self, context: Context, fitter: Fitter) -> None:
        self._fitter = fitter
        self._parts = [stored_refits(context, f"models/{part}") for part in fitter.spec.parts]
        self.refits: dict[str, Tariff | str] = {}

    def tariff_for(self, sample: Sample) -> Tariff:
        if str(sample) not in self.refits:
            try:
                self.refits[str(sample)] = self._fit(sample)
            except ModelError as error:
                self.refits[str(sample)] = str(error)
        return refit_to(self.refits, sample)

    def _fit(self, sample: Sample) -> Tariff:
        if self._parts:
            frequency, severity = (refit_to(part, sample) for part in self._parts)
            claims = self._fitter.experience.cells("severity", severity.names, sample)
            return algebra.frequency_times_severity(frequency, severity, level_shares(severity, claims))
        if sample.inverted:
            return self._fitter.fit_afresh(sample).require_converged().tariff
        # A single year's fit is only compared with the whole, so it keeps the choices.
        return self._fitter.refit(self._fitter.cells(sample), sample).require_converged().tariff


def validate(context: Context, fitter: Fitter, fit: Fit) -> dict[str, str | float]:
    """Write the model's validation tables, and return its scores."""
    step, experience = context.step_name, fitter.experience
    scored_on = f"held-out {experience.years[-1]}" if experience.folds is None else "five folds"
    scores: dict[str, str | float] = {"validation": scored_on}
    refitter = _Refitter(context, fitter)
    held_out_rates: list[Floats] = []
    problem = ""

    def recorded_trials() -> Iterator[Trial]:
        # One at a time, so that the cells of only one trial are in memory.
        all_trials = trials(experience, fitter.target, refitter.tariff_for)
        for trial, sample in zip(all_trials, experience.held_out, strict=True):
            fitted_claims = trial.seen.weight @ refitter.tariff_for(sample.rest).rates_of(trial.seen)
            to_balance = trial.seen.claims.sum() / fitted_claims
            held_out_rates.append(np.outer([1, to_balance], validation.held_out_rates(*trial)))
            yield trial

    try:
        result = validation.validate(recorded_trials())
    except ModelError as error:
        problem = f"The model could not be validated on {scored_on}. {error}"
    else:
        scores |= result.scores
        if not np.isfinite(result.scores["holdout_gain"]):
            problem = (
                f"The model has no out-of-sample gain: it gives some risks in {scored_on} a rate of zero or less, for "
                "which there is no deviance."
            )
        store_held_out_rates(context, np.hstack(held_out_rates))
        context.write(f"{step}/lift", result.lift)
        context.write(f"{step}/actual_against_expected", result.actual_against_expected)
        yearly = _fits_by_year(refitter, experience.years)
        if len(yearly) > 1:
            table, scores["relativity_drift"] = validation.relativities_by_year(fit.tariff, fit.cells, yearly)
            context.write(f"{step}/relativities_by_year", table[table["factor"] != "year"])
    store_refits(context, refitter.refits)
    if problem:
        context.record.notes.append(problem)
        scores["holdout_problem"] = problem
    return scores


def _fits_by_year(refitter: _Refitter, years: list[int]) -> dict[int, Tariff]:
    """A tariff from each single year that is not too thin to fit."""
    tariffs = {}
    if len(years) > 1:
        for year in counting(years, "year"):
            try:
                tariffs[year] = refitter.tariff_for(Sample("year", year))
            except ModelError:
                continue
    return tariffs


def trials(experience: Experience, target: Target, tariff_for: Callable[[Sample], Tariff]) -> Iterator[Trial]:
    """A trial for each held-out sample. `tariff_for` gives the tariff that is fitted to the rest."""
    for sample in counting(experience.held_out, "refit"):
        tariff = tariff_for(sample.rest)
        seen = experience.cells(target, [name for name in experience.factors if name in tariff.names], sample.rest)
        if "year" in tariff.names and sample.column == "year":  # It is rated at the level of the year before.
            tariff = algebra.at_levels(tariff, {"year": seen.factor("year").levels[-1]})
        yield Trial(tariff, seen, held_out_cells(experience, target, sample))


def held_out_cells(experience: Experience, target: Target, sample: Sample) -> Cells:
    """A sample's cells by all the factors, so that they are the same for every model."""
    return experience.cells(target, experience.factors, sample)
