"""Fit the papers' methods on classes that are thick enough for them, and rate the original levels.

Bailey-Simon overcharges by about cells / (2 * claims), so it is the cells that must be few. For amounts, claims
count only for the information that they carry.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from tariff_models import algebra
from tariff_models.arrays import Codes, combinations
from tariff_models.cells import Cells
from tariff_models.errors import ModelError, listed
from tariff_models.fit import Fit
from tariff_models.graduation.model import gam
from tariff_models.subdivision.classes import best_cuts, class_factor, class_means
from tariff_models.targets import VARIANCE_POWER

CLAIMS_FOR_A_CELL = 40
CLAIMS_FOR_A_CLASS = 100
MOST_CLASSES = 10
MOST_LEVELS_UNGROUPED = 5_000

# For each factor that is grouped, the class of each of its levels.
Classes = Mapping[str, Mapping[str, int]]


def thick_classes(cells: Cells, keep: Sequence[str] = ()) -> Classes:
    """The finest classes that are thick enough; none where the levels are. The factors in `keep` stay as they are."""
    return class_ladder(cells, keep)[0]


def class_ladder(cells: Cells, keep: Sequence[str] = ()) -> list[Classes]:
    """Thick classes, and then ever coarser ones.

    Start from one class for each factor, and keep making the cut that gains most for the cells that it adds.

    The cuts follow the relativities of a `gam` without pairs, so each factor is seen net of the others and of noise.
    """
    try:
        smooth = gam(cells, pairs=[]).require_converged()
    except ModelError:
        if sum(len(f.levels) for f in cells.factors) > MOST_LEVELS_UNGROUPED:
            raise
        return [{}]  # Nothing shows how thick they are, so the method is left to judge the levels.
    cells = smooth.cells
    information = cells.weight * smooth.fitted ** (2 - VARIANCE_POWER[cells.target]) / smooth.statistics["dispersion"]
    most_cells, free = information.sum() / CLAIMS_FOR_A_CELL, [f for f in cells.free if f.name not in keep]
    volumes = {f.name: cells.by_level(f.name, information) for f in free}
    if len(cells) <= most_cells and all(own[own > 0].min() >= CLAIMS_FOR_A_CLASS for own in volumes.values()):
        return [{}]
    # A small book would otherwise have no cut at all.
    least = float(np.clip(information.sum() / 5, CLAIMS_FOR_A_CELL, CLAIMS_FOR_A_CLASS))
    cuts, gains = {}, {}
    for f in free:
        volume, relativity = volumes[f.name], algebra.relativities(smooth.tariff, f.name)
        cuts[f.name] = best_cuts(f, volume, relativity, MOST_CLASSES, least)
        # As in T, a class must explain more than one unit of noise.
        gains[f.name] = [volume @ class_means(cut, volume, np.log(relativity)) ** 2 - cut.max() for cut in cuts[f.name]]

    def occupied(chosen: Mapping[str, int]) -> int:
        codes = [
            cuts[n][chosen[n]][own] if n in chosen else own for n, own in zip(cells.names, cells.codes, strict=True)
        ]
        return len(combinations(codes, [int(own.max()) + 1 for own in codes], len(cells))[1])

    chosen = dict.fromkeys(cuts, 0)
    rungs, limits = [dict(chosen)], {name: len(own) for name, own in cuts.items()}
    while moves := {
        (name, to): (gains[name][to] - gains[name][now]) / np.log((to + 1) / (now + 1))
        for name, now in chosen.items()
        for to in range(now + 1, limits[name])
        if gains[name][to] > gains[name][now]
    }:
        name, to = max(moves, key=lambda move: moves[move])
        if occupied(chosen | {name: to}) <= most_cells:
            chosen[name] = to
            rungs.insert(0, dict(chosen))
        else:
            limits[name] = to
    return [
        {f.name: dict(zip(f.levels, cuts[f.name][own[f.name]].tolist(), strict=True)) for f in free} for own in rungs
    ]


def suited_classes(cells: Cells, method: Callable[[Cells], Fit], ladder: Sequence[Classes]) -> Classes:
    """The finest on which the method converges to positive rates: an additive one needs coarser classes."""
    for classes in ladder[:-1]:
        with suppress(ModelError):
            tariff = method(in_classes(cells, classes)).require_converged().tariff
            if algebra.lowest_rate(tariff) > 0:
                return classes
    return ladder[-1]


def in_classes(cells: Cells, classes: Classes) -> Cells:
    """The cells summed to classes."""
    cells = cells.with_all_levels() if classes else cells
    factors, codes = list(cells.factors), list(cells.codes)
    for i, factor in enumerate(cells.factors):
        if factor.name in classes:
            own = _classes_of(cells, factor.name, classes)
            factors[i], codes[i] = class_factor(factor, own), own[codes[i]]
    return replace(cells, factors=tuple(factors), codes=tuple(codes), all_levels={}).merged(cells.names)


def on_classes(cells: Cells, method: Callable[[Cells], Fit], classes: Classes | None = None) -> Fit:
    """Fit a method on `classes`, by default thick ones. Each level is rated as its class; see `tables["classes"]`."""
    classes = suited_classes(cells, method, class_ladder(cells)) if classes is None else classes
    if not classes:
        return method(cells)
    cells = cells.with_all_levels()
    fit, members = method(in_classes(cells, classes)), []
    tariff = fit.tariff
    for factor in (f for f in cells.factors if f.name in classes):
        own, grouped = _classes_of(cells, factor.name, classes), fit.tariff.factor(factor.name)
        if own[factor.code(factor.base)] != (base := grouped.code(grouped.base)):
            factor = replace(factor, base=factor.levels[int(np.argmax(own == base))])
        tariff = algebra.relevelled(tariff, factor, own)
        members.append(
            pd.DataFrame({"factor": factor.name, "level": factor.levels, "class": np.array(grouped.levels)[own]})
        )
    table = pd.concat(members, ignore_index=True)
    parameters = fit.parameters.rename(columns={"level": "class"}).merge(table, "left", ["factor", "class"])
    parameters["level"] = parameters["level"].fillna(parameters["class"])
    counts = {f.name: len(f.levels) for f in fit.cells.factors if f.name in classes}
    note = f"Fitted on {len(fit.cells):,} cells of thick classes."
    if cut := ", ".join(f"{name} {count}" for name, count in counts.items() if count > 1):
        note = f"{note[:-1]}: {cut}."
    if whole := [name for name, count in counts.items() if count == 1]:
        note += f" There is one class of {listed(whole)}."
    return replace(
        fit,
        cells=cells.over(tariff.factors),
        tariff=tariff,
        parameters=parameters[[*fit.parameters.columns, "class"]],
        refit=partial(on_classes, method=fit.refit, classes=classes),
        statistics={**fit.statistics, "cells_of_classes": len(fit.cells)},
        tables={**fit.tables, "classes": table},
        notes=(*fit.notes, note),
        sparse=True,
    )


def _classes_of(cells: Cells, name: str, classes: Classes) -> Codes:
    """A level or a class that these cells know nothing of goes with the base level."""
    factor, given = cells.factor(name), classes[name]
    base = given.get(str(factor.base), 0)
    own = np.array([given.get(level, base) for level in factor.levels])
    own[np.bincount(own, cells.level_weights[name])[own] == 0] = base
    return np.unique(own, return_inverse=True)[1]
