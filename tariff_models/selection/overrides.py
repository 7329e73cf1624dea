"""Refit a model with some relativities given.

An overridden level's cells join the base level, with the override as an offset. That works for any method, and
the override holds for every risk.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tariff_models import algebra
from tariff_models.arrays import Codes, Floats
from tariff_models.errors import ModelError, listed
from tariff_models.factors import Factor
from tariff_models.fit import Fit
from tariff_models.selection.rules import Overrides
from tariff_models.tariff import Tariff


class _Recoding(NamedTuple):
    """For each level of a factor: the level that it is fitted as, and the known multiplier on that level's rate."""

    rated_as: Codes
    multiplier: Floats


def refit_with_overrides(fit: Fit, overrides: Overrides) -> Tariff:
    """The tariff that has the overrides, and its other relativities fitted again around them."""
    recodings = {name: _recode_overridden(fit.tariff.factor(name), values) for name, values in overrides.items()}
    if fit.parts:
        frequency, severity = fit.parts
        tariff = _refit_product(frequency, severity, overrides)
    else:
        recodings |= _recode_nested(fit.tariff, overrides)
        tariff = _refit_recoded(fit, recodings)
    for name, recoding in recodings.items():
        tariff = algebra.relevelled(tariff, fit.tariff.factor(name), recoding.rated_as)
        tariff = algebra.scaled_by_level(tariff, name, recoding.multiplier)
    return tariff


def _refit_recoded(fit: Fit, recodings: Mapping[str, _Recoding]) -> Tariff:
    """Refit on the cells with their levels recoded, and the known multipliers as an offset."""
    cells = fit.cells
    codes = dict(zip(cells.names, cells.codes, strict=True))
    offset = np.ones(len(cells))
    for name, recoding in recodings.items():
        _refuse_indicators(fit, name, recoding.rated_as)
        offset *= recoding.multiplier[codes[name]]
        codes[name] = recoding.rated_as[codes[name]]
    recoded = replace(cells, factors=fit.tariff.factors, codes=tuple(codes.values()), offset=offset)
    return fit.refit(recoded).require_converged().tariff


def _refit_product(frequency: Fit, severity: Fit, overrides: Overrides) -> Tariff:
    """Refit frequency times severity: the frequency takes the override, and the severity stays as fitted."""
    severity_tariff = algebra.over_levels(severity.tariff, frequency.tariff.factors)
    frequency_overrides = {}
    for name, values in overrides.items():
        if name in frequency.tariff.names:
            factor = severity_tariff.factor(name)
            severity_relativity = algebra.relativities(severity_tariff, name)
            frequency_overrides[name] = {
                level: value / severity_relativity[factor.code(level)] for level, value in values.items()
            }
    return algebra.frequency_times_severity(refit_with_overrides(frequency, frequency_overrides), severity.tariff)


def _recode_overridden(factor: Factor, values: Mapping[str, float]) -> _Recoding:
    """Rate each overridden level as the base level, times its override."""
    if factor.fixed is not None:
        raise ModelError(f"{factor.name!r} has a fixed scale. Change that scale instead of overriding it.")
    rated_as = np.arange(len(factor.levels))
    multiplier = np.ones(len(factor.levels))
    for level, value in values.items():
        if not 0 < value < np.inf:
            raise ModelError(f"The override of {level!r} in {factor.name!r} must be a positive relativity.")
        code = factor.code(level)
        if code == factor.base_code and value != 1:
            raise ModelError(
                f"{level!r} is the base level of {factor.name!r}, so its relativity is 1. "
                "Choose another `base` to override it."
            )
        rated_as[code] = factor.base_code
        multiplier[code] = value
    return _Recoding(rated_as, multiplier)


def _recode_nested(tariff: Tariff, overrides: Overrides) -> dict[str, _Recoding]:
    """Keep the fitted relativities of the factors nested in an overridden one, at any depth.

    If they were refitted, the models of a make of car would undo the override of the make.
    """
    recodings: dict[str, _Recoding] = {}
    while True:
        parents = {*overrides, *recodings}
        nested = [f for f in tariff.factors if f.within in parents and f.name not in recodings and not f.fixed]
        if not nested:
            return recodings
        for factor in nested:
            relativity = algebra.relativities(tariff, factor.name)
            for level, value in overrides.get(factor.name, {}).items():
                relativity[factor.code(level)] = value
            recodings[factor.name] = _Recoding(np.full(len(relativity), factor.base_code), relativity)


def _refuse_indicators(fit: Fit, name: str, rated_as: Codes) -> None:
    """Refuse an override that would undo an indicator, which is the user's choice. A smoothed pair may give way."""
    for table in fit.tariff.tables:
        if name in table.factors and len(table.factors) > 1 and fit.has_indicators:
            recoded = table.values.take(rated_as, table.factors.index(name))
            if (recoded != table.values).any():
                raise ModelError(
                    f"An indicator over {listed(table.factors)} gives an overridden level of {name!r} no single "
                    "relativity. Remove the override or the indicator."
                )
