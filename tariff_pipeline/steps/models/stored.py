"""Tariffs as one step stores them for the next."""

import json
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from tariff_models.arrays import Floats
from tariff_models.errors import ModelError
from tariff_models.factors import Factor
from tariff_models.tariff import RateTable, Tariff
from tariff_pipeline.steps.context import Context
from tariff_pipeline.steps.results import WithTariff

# By sample: the model's tariff when it is fitted to that, or why there is none.
Refits = Mapping[str, Tariff | str]


def required(refit: Tariff | str) -> Tariff:
    if isinstance(refit, str):
        raise ModelError(refit)
    return refit


def store_tariff(context: Context, tariff: Tariff) -> list[dict[str, Any]]:
    """Returns the `factors` for the step's result."""
    context.write(f"{context.step}/terms", tariff.terms())
    return _factors(tariff)


def stored_tariff(context: Context, step: str) -> Tariff:
    factors = [Factor(**factor) for factor in WithTariff.of(context.inputs[step]).factors]
    return Tariff.from_terms(context.read(f"{step}/terms"), factors)


def store_refits(context: Context, refits: Refits) -> None:
    plain = {
        sample: own
        if isinstance(own, str)
        else {"factors": _factors(own), "tables": [(t.kind, t.factors, t.values.tolist()) for t in own.tables]}
        for sample, own in refits.items()
    }
    context.draft(_refits_file(context.step)).write_text(json.dumps(plain), encoding="utf-8")


def stored_refits(context: Context, model: str) -> Refits:
    plain = json.loads((context.folder / _refits_file(f"models/{model}")).read_bytes())
    return {
        sample: own
        if isinstance(own, str)
        else Tariff(
            tuple(Factor(**factor) for factor in own["factors"]),
            tuple(RateTable(kind, tuple(names), np.array(values)) for kind, names, values in own["tables"]),
        )
        for sample, own in plain.items()
    }


def store_held_out_rates(context: Context, rates: Floats) -> None:
    """Over the held-out cells of all trials. A model has two rows: as fitted, and balanced to the claims it saw."""
    np.save(context.draft(f".state/{context.step}.npy"), rates)


def stored_held_out_rates(context: Context, step: str) -> Floats | None:
    name = f".state/{step}.npy"
    return np.load(context.folder / name) if context.has_file(name) else None


def _refits_file(step: str) -> str:
    return f".state/{step}.refits"


def _factors(tariff: Tariff) -> list[dict[str, Any]]:
    return [vars(replace(factor, location=None)) for factor in tariff.factors]
