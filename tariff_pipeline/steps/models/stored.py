"""Tariffs and held-out rates, as one step stores them for the next."""

import json
from collections.abc import Iterable, Mapping

import numpy as np

from tariff_models.arrays import Floats
from tariff_models.errors import ModelError
from tariff_models.factors import Factor
from tariff_models.tariff import RateTable, Tariff
from tariff_pipeline.steps.context import Context
from tariff_pipeline.steps.data.experience import Sample
from tariff_pipeline.steps.results import StoredFactor, WithTariff

# By the name of a sample: the model's tariff when it is fitted to that, or the reason why there is none.
Refits = Mapping[str, Tariff | str]


def refit_to(refits: Refits, sample: Sample | str) -> Tariff:
    """The tariff that was fitted to a sample. Where there is none, raises the reason, which may be empty."""
    refit = refits.get(str(sample), "")
    if isinstance(refit, str):
        raise ModelError(refit)
    return refit


def store_tariff(context: Context, tariff: Tariff) -> list[StoredFactor]:
    """Write the tariff's terms, and return its factors for the step's result."""
    context.write(f"{context.step_name}/terms", tariff.terms())
    return _stored_factors(tariff)


def stored_tariff(context: Context, step: str) -> Tariff:
    factors = _factors(WithTariff.of(context.inputs[step]).factors)
    return Tariff.from_terms(context.read(f"{step}/terms"), factors)


def store_refits(context: Context, refits: Refits) -> None:
    stored: dict[str, object] = {}
    for sample, refit in refits.items():
        if isinstance(refit, str):
            stored[sample] = refit
        else:
            stored[sample] = {
                "factors": [factor.model_dump(mode="json") for factor in _stored_factors(refit)],
                "tables": [(table.kind, table.factors, table.values.tolist()) for table in refit.tables],
            }
    context.output_path(_refits_file(context.step_name)).write_text(json.dumps(stored), encoding="utf-8")


def stored_refits(context: Context, step: str) -> Refits:
    refits: dict[str, Tariff | str] = {}
    for sample, stored in json.loads((context.folder / _refits_file(step)).read_bytes()).items():
        if isinstance(stored, str):
            refits[sample] = stored
        else:
            factors = _factors(map(StoredFactor.model_validate, stored["factors"]))
            tables = (RateTable(kind, tuple(names), np.array(values)) for kind, names, values in stored["tables"])
            refits[sample] = Tariff(tuple(factors), tuple(tables))
    return refits


def store_held_out_rates(context: Context, rates: Floats) -> None:
    """Store a rate for each held-out cell of all trials. A model has two rows: as fitted, and balanced."""
    np.save(context.output_path(_rates_file(context.step_name)), rates)


def stored_held_out_rates(context: Context, step: str) -> Floats | None:
    return np.load(context.folder / _rates_file(step)) if context.has_file(_rates_file(step)) else None


def _refits_file(step: str) -> str:
    return f".state/{step}.refits"


def _rates_file(step: str) -> str:
    return f".state/{step}.npy"


def _stored_factors(tariff: Tariff) -> list[StoredFactor]:
    return [StoredFactor.model_validate(factor, from_attributes=True) for factor in tariff.factors]


def _factors(stored: Iterable[StoredFactor]) -> list[Factor]:
    return [Factor(**dict(factor)) for factor in stored]
