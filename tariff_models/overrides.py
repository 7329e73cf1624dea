"""Refit a model with some relativities given.

An overridden level's cells join the base level, with the override as an offset. That works for any method, and
the override holds for every risk.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from tariff_models import algebra
from tariff_models.arrays import Floats
from tariff_models.errors import ModelError, listed
from tariff_models.factors import Factor
from tariff_models.fit import Fit
from tariff_models.tariff import Tariff

Overrides = Mapping[str, Mapping[str, float]]


def refit_with_overrides(fit: Fit, overrides: Overrides) -> Tariff:
    """In frequency times severity, the frequency takes the override and the severity stays as fitted."""
    moves = {name: _override_moves(fit.tariff.factor(name), given) for name, given in overrides.items()}
    if fit.parts:
        tariff = _refitted_product(fit.parts[0], fit.parts[1], overrides)
    else:
        cells = fit.cells
        codes, offset = dict(zip(cells.names, cells.codes, strict=True)), np.ones(len(cells))
        moves |= _nested_as_fitted(fit.tariff, overrides)
        for name, (rated_as, by) in moves.items():
            _refuse_indicators(fit, name, rated_as)
            offset *= by[codes[name]]
            codes[name] = rated_as[codes[name]]
        merged = replace(cells, factors=fit.tariff.factors, codes=tuple(codes.values()), offset=offset)
        tariff = fit.refit(merged).require_converged().tariff
    for name, (rated_as, by) in moves.items():
        tariff = algebra.scaled_by_level(algebra.relevelled(tariff, fit.tariff.factor(name), rated_as), name, by)
    return tariff


def _refitted_product(frequency: Fit, severity: Fit, overrides: Overrides) -> Tariff:
    sizes, net = algebra.over_levels(severity.tariff, frequency.tariff.factors), {}
    for name, given in overrides.items():
        if name in frequency.tariff.names:
            own, factor = algebra.relativities(sizes, name), sizes.factor(name)
            net[name] = {level: value / own[factor.code(level)] for level, value in given.items()}
    return algebra.frequency_times_severity(refit_with_overrides(frequency, net), severity.tariff)


def _nested_as_fitted(tariff: Tariff, overrides: Overrides) -> dict[str, tuple[np.ndarray, Floats]]:
    """Refitted, the models of a make would undo its override. So they keep their relativities."""
    moves: dict[str, tuple[np.ndarray, Floats]] = {}
    while nested := [
        f for f in tariff.factors if f.within in {*overrides, *moves} and f.name not in moves and not f.fixed
    ]:
        for factor in nested:
            by = algebra.relativities(tariff, factor.name)
            for level, value in overrides.get(factor.name, {}).items():
                by[factor.code(level)] = value
            moves[factor.name] = np.full(len(by), factor.code(factor.base)), by
    return moves


def _refuse_indicators(fit: Fit, name: str, rated_as: np.ndarray) -> None:
    """An indicator is a choice of the user's that the override would undo. A smoothed pair just makes room."""
    for table in (t for t in fit.tariff.tables if name in t.factors and len(t.factors) > 1):
        if fit.has_indicators and (table.values.take(rated_as, table.factors.index(name)) != table.values).any():
            raise ModelError(
                f"An indicator over {listed(table.factors)} gives an overridden level of {name!r} no single "
                "relativity. Remove the override or the indicator."
            )


def _override_moves(factor: Factor, given: Mapping[str, float]) -> tuple[np.ndarray, Floats]:
    """The level that each level is rated as, and its multiplier."""
    if factor.fixed is not None:
        raise ModelError(f"{factor.name!r} has a fixed scale. Change that scale instead of overriding it.")
    rated_as, by, base = np.arange(len(factor.levels)), np.ones(len(factor.levels)), factor.code(factor.base)
    for level, value in given.items():
        if not 0 < value < np.inf:
            raise ModelError(f"The override of {level!r} in {factor.name!r} must be a positive relativity.")
        if factor.code(level) == base and value != 1:
            raise ModelError(
                f"{level!r} is the base level of {factor.name!r}, so its relativity is 1. "
                "Choose another `base` to override it."
            )
        rated_as[factor.code(level)], by[factor.code(level)] = base, value
    return rated_as, by
