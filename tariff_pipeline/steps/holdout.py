"""Refit a model to samples of the experience, and score it on what it has not seen."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

from tariff_models import algebra, validation
from tariff_models.cells import Cells
from tariff_models.errors import ModelError
from tariff_models.fit import Fit
from tariff_models.targets import Target
from tariff_models.tariff import Tariff
from tariff_pipeline.steps.context import Context
from tariff_pipeline.steps.experience import Experience, Sample
from tariff_pipeline.steps.fitting import Fitter
from tariff_pipeline.steps.stored import store_refits, stored_refits


def validate(context: Context, fitter: Fitter, fit: Fit) -> dict[str, Any]:
    """Write the model's validation tables, and return its scores."""
    step, experience, years = context.record.step, fitter.experience, fitter.experience.years
    scores: dict[str, Any] = {"validation": f"held-out {years[-1]}" if len(years) > 1 else "five folds"}
    parts, refits = [stored_refits(context, part) for part in fitter.spec.parts], dict[str, Tariff | str]()

    def refit(sample: Sample) -> Tariff | str:
        try:
            if parts:
                own = algebra.frequency_times_severity(*(_required(part.get(str(sample), "")) for part in parts))
            else:
                own = fitter.refit(fitter.cells(sample)).require_converged().tariff
            refits[str(sample)] = own
        except ModelError as error:
            refits[str(sample)] = str(error)
        return refits[str(sample)]

    try:
        result = validation.validate(trials(experience, fitter.target, refit))
    except ModelError as error:
        context.record.notes.append(f"The model could not be validated on {scores['validation']}. {error}")
    else:
        scores |= result.scores
        context.write(f"{step}/lift", result.lift)
        context.write(f"{step}/actual_against_expected", result.actual_against_expected)
        # A single year may be too thin to fit; the table then lacks it.
        alone = {year: refit(Sample("year", year)) for year in years if len(years) > 1}
        if len(yearly := {year: own for year, own in alone.items() if isinstance(own, Tariff)}) > 1:
            table, scores["relativity_drift"] = validation.relativities_by_year(fit.tariff, fit.cells, yearly)
            context.write(f"{step}/relativities_by_year", table[table["factor"] != "year"])
    store_refits(context, refits)
    return scores


def trials(
    experience: Experience, target: Target, refit: Callable[[Sample], Tariff | str]
) -> Iterator[tuple[Tariff, Cells, Cells]]:
    """Each refit, with the cells that it saw and those held out. These have all the factors, for all models alike."""
    for held_out in experience.held_out:
        rest = replace(held_out, but=True)
        tariff = _required(refit(rest))
        seen = experience.cells(target, [name for name in experience.factors if name in tariff.names], rest)
        if "year" in tariff.names:  # The held-out year is rated at the level of the one before.
            tariff = algebra.at_levels(tariff, {"year": seen.factor("year").levels[-1]})
        yield tariff, seen, experience.cells(target, experience.review.factors, held_out)


def _required(refit: Tariff | str) -> Tariff:
    if isinstance(refit, str):
        raise ModelError(refit)
    return refit
