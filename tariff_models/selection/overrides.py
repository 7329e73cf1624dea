"""Give some levels the relativities that the actuary names.

The factor's other levels keep theirs, so what an override costs is spread evenly when the total is rebalanced.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from tariff_models import algebra
from tariff_models.errors import ModelError, listed
from tariff_models.fit import Fit
from tariff_models.product import times_severity
from tariff_models.selection.rules import Overrides, override_values
from tariff_models.tariff import Tariff


def with_overrides(fit: Fit, overrides: Overrides) -> Tariff:
    """The fitted tariff with the overrides. In a plain product of unshrunk tables, the other factors are refitted.

    A `gam` is not: among its many fine factors and pairs, some would find the overridden risks and charge them again.
    """
    for name, values in overrides.items():
        _refuse_impossible(fit, name, values)
    is_plain = algebra.is_product(fit.tariff) and not any(map(_has_terms_without_levels, (fit, *fit.parts)))
    if not overrides or fit.is_shrunk or not is_plain:
        return _pinned(fit.tariff, overrides)
    return _pinned(_refit_product(fit, overrides) if fit.parts else _refit_other_factors(fit, overrides), overrides)


def _has_terms_without_levels(fit: Fit) -> bool:
    """Whether the model has an indicator or a numeric term."""
    return bool((fit.parameters["term"].notna() & fit.parameters["level"].isna()).any())


def _pinned(tariff: Tariff, overrides: Overrides) -> Tariff:
    """Rate each overridden level as the base level, in every table, times its override."""
    for name in overrides:
        factor = tariff.factor(name)
        values = override_values(factor, overrides)
        rated_as = np.where(np.isnan(values), np.arange(len(values)), factor.base_code)
        tariff = algebra.relevelled(tariff, factor, rated_as)
        tariff = algebra.scaled_by_level(tariff, name, np.nan_to_num(values, nan=1.0))
    return tariff


def _refit_other_factors(fit: Fit, overrides: Overrides) -> Tariff:
    """Refit with the overridden factors, and those nested in them, as an offset."""
    cells, pinned = fit.cells, _pinned(fit.tariff, overrides)
    codes = dict(zip(cells.names, cells.codes, strict=True))
    offset = np.ones(len(cells))
    held = {}
    for name in _with_nested(pinned, set(overrides)):
        relativity = algebra.relativities(pinned, name)
        # An offset cannot be zero, so a level without claims is fitted again.
        rated_as = np.where(relativity > 0, pinned.factor(name).base_code, np.arange(len(relativity)))
        multiplier = np.where(relativity > 0, relativity, 1.0)
        held[name] = rated_as, multiplier
        offset *= multiplier[codes[name]]
        codes[name] = rated_as[codes[name]]
    recoded = replace(cells, factors=pinned.factors, codes=tuple(codes.values()), offset=offset)
    tariff = fit.refit(recoded).require_converged().tariff
    for name, (rated_as, multiplier) in held.items():
        tariff = algebra.scaled_by_level(algebra.relevelled(tariff, pinned.factor(name), rated_as), name, multiplier)
    return tariff


def _with_nested(tariff: Tariff, names: set[str]) -> list[str]:
    """Some factors and those within them, at any depth. Refitted models of a car would undo the override of a make."""
    nested = {f.name for f in tariff.factors if f.within in names and not f.fixed} - names
    return _with_nested(tariff, names | nested) if nested else [name for name in tariff.names if name in names]


def _refit_product(fit: Fit, overrides: Overrides) -> Tariff:
    """Refit frequency times severity: the frequency takes the override, and the severity stays as fitted."""
    frequency, severity = fit.parts
    severities = times_severity(algebra.flat(frequency.tariff.factors), severity)
    of_frequency = {}
    for name in set(overrides) & set(frequency.tariff.names):
        factor, of_severity = severities.factor(name), algebra.relativities(severities, name)
        of_frequency[name] = {
            level: value / of_severity[factor.code(level)] for level, value in overrides[name].items()
        }
    return times_severity(with_overrides(frequency, of_frequency), severity)


def _refuse_impossible(fit: Fit, name: str, values: Mapping[str, float]) -> None:
    factor = fit.tariff.factor(name)
    if factor.fixed is not None:
        raise ModelError(f"{name!r} has a fixed scale. Change that scale instead of overriding it.")
    for level, value in values.items():
        if not 0 < value < np.inf:
            raise ModelError(f"The override of {level!r} in {name!r} must be a positive relativity.")
        if factor.code(level) == factor.base_code and value != 1:
            raise ModelError(
                f"{level!r} is the base level of {name!r}, so its relativity is 1. "
                "Choose another `base` to override it."
            )
    # An indicator is the user's choice, which the override would undo. A smoothed pair may give way.
    for table in fit.tariff.tables if fit.has_indicators else ():
        if name in table.factors and len(table.factors) > 1:
            by_level = np.moveaxis(table.values, table.factors.index(name), 0)
            if any((by_level[factor.code(level)] != by_level[factor.base_code]).any() for level in values):
                raise ModelError(
                    f"An indicator over {listed(table.factors)} gives an overridden level of {name!r} no single "
                    "relativity. Remove the override or the indicator."
                )
