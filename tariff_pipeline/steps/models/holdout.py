"""Refit a model to samples of the experience, and score it on what it has not seen."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from tariff_models import algebra, validation
from tariff_models.arrays import Floats
from tariff_models.cells import Cells
from tariff_models.errors import ModelError
from tariff_models.fit import Fit
from tariff_models.targets import Target
from tariff_models.tariff import Tariff
from tariff_pipeline.progress import counting
from tariff_pipeline.steps.context import Context
from tariff_pipeline.steps.models.experience import Experience, Sample
from tariff_pipeline.steps.models.fitting import Fitter
from tariff_pipeline.steps.models.stored import required, store_held_out_rates, store_refits, stored_refits

Trial = tuple[Tariff, Cells, Cells]


def validate(context: Context, fitter: Fitter, fit: Fit) -> dict[str, Any]:
    """Write the model's validation tables, and return its scores."""
    step, experience, years = context.step, fitter.experience, fitter.experience.years
    scores: dict[str, Any] = {"validation": f"held-out {years[-1]}" if experience.folds is None else "five folds"}
    parts, refits = [stored_refits(context, part) for part in fitter.spec.parts], dict[str, Tariff | str]()
    rates: list[Floats] = []

    def refit(sample: Sample) -> Tariff | str:
        try:
            if parts:
                own = algebra.frequency_times_severity(*(required(part.get(str(sample), "")) for part in parts))
            else:  # A single year's fit is only compared with the whole, so it keeps the choices.
                again = fitter.search(sample) if sample.but else fitter.refit(fitter.cells(sample))
                own = again.require_converged().tariff
            refits[str(sample)] = own
        except ModelError as error:
            refits[str(sample)] = str(error)
        return refits[str(sample)]

    def noted() -> Iterator[Trial]:
        for (tariff, seen, held_out), sample in zip(
            trials(experience, fitter.target, refit), experience.held_out, strict=True
        ):
            fitted = seen.weight @ required(refits[str(replace(sample, but=True))]).rates_of(seen)
            rates.append(np.outer([1, seen.claims.sum() / fitted], validation.held_out_rates(tariff, seen, held_out)))
            yield tariff, seen, held_out

    try:
        result = validation.validate(noted())
    except ModelError as error:
        context.record.notes.append(f"The model could not be validated on {scores['validation']}. {error}")
    else:
        scores |= result.scores
        store_held_out_rates(context, np.hstack(rates))
        context.write(f"{step}/lift", result.lift)
        context.write(f"{step}/actual_against_expected", result.actual_against_expected)
        # A single year may be too thin to fit; the table then lacks it.
        alone = {year: refit(Sample("year", year)) for year in counting(years, "year") if len(years) > 1}
        if len(yearly := {year: own for year, own in alone.items() if isinstance(own, Tariff)}) > 1:
            table, scores["relativity_drift"] = validation.relativities_by_year(fit.tariff, fit.cells, yearly)
            context.write(f"{step}/relativities_by_year", table[table["factor"] != "year"])
    store_refits(context, refits)
    return scores


def trials(experience: Experience, target: Target, refit: Callable[[Sample], Tariff | str]) -> Iterator[Trial]:
    """Each refit, with the cells that it saw and those held out."""
    for held_out in counting(experience.held_out, "refit"):
        rest = replace(held_out, but=True)
        tariff = required(refit(rest))
        seen = experience.cells(target, [name for name in experience.factors if name in tariff.names], rest)
        if "year" in tariff.names and held_out.column == "year":  # It is rated at the level of the year before.
            tariff = algebra.at_levels(tariff, {"year": seen.factor("year").levels[-1]})
        yield tariff, seen, held_out_cells(experience, target, held_out)


def held_out_cells(experience: Experience, target: Target, sample: Sample) -> Cells:
    """By all the factors, so that they are the same for every model."""
    return experience.cells(target, experience.factors, sample)
