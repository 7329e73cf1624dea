"""Fit an unsmoothed method, such as Bailey-Simon, on classes that are thick enough, and rate the original levels.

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
from tariff_models.arrays import Codes, Floats, combinations
from tariff_models.cells import Cells
from tariff_models.errors import ModelError, listed
from tariff_models.fit import Fit
from tariff_models.graduation.model import gam
from tariff_models.subdivision.classes import best_cuts, class_factor, class_means
from tariff_models.targets import VARIANCE_POWER

# What "thick" means: so many claims in the average cell, and in every class.
CLAIMS_FOR_A_CELL = 40
CLAIMS_FOR_A_CLASS = 100
MOST_CLASSES = 10
# With more levels than this, a method is not tried on the levels themselves when no classes can be found.
MOST_LEVELS_UNGROUPED = 5_000

# For each factor that is grouped, the class of each of its levels.
Classes = Mapping[str, Mapping[str, int]]


def thick_classes(cells: Cells, keep: Sequence[str] = ()) -> Classes:
    """Find the finest classes of levels that leave enough claims in each cell for the papers' methods.

    That is about 40 claims in the average cell, and 100 in each class. Levels are grouped by their relativities
    in a `gam`, and those of an ordered factor only with their neighbours.

    Parameters
    ----------
    cells : Cells
        The experience, of any target.
    keep : sequence of str, optional
        Factors whose levels stay as they are.

    Returns
    -------
    mapping of factor to mapping of level to int
        The class of each level. It is empty if the levels are thick enough, or if the `gam` cannot be fitted.

    Raises
    ------
    ModelError
        If the `gam` cannot be fitted and there are more than 5,000 levels.
    """
    return class_ladder(cells, keep)[0]


def class_ladder(cells: Cells, keep: Sequence[str] = ()) -> list[Classes]:
    """Thick classes, and then ever coarser ones.

    The cuts follow the relativities of a `gam` without pairs, so each factor is seen net of the others and of noise.
    """
    try:
        smooth = gam(cells, pairs=[]).require_converged()
    except ModelError:
        if sum(len(f.levels) for f in cells.factors) > MOST_LEVELS_UNGROUPED:
            raise
        return [{}]  # Nothing shows how thick they are, so the method is left to judge the levels.
    cells = smooth.cells
    # Each cell's information, as a number of Poisson claims.
    information = cells.weight * smooth.fitted ** (2 - VARIANCE_POWER[cells.target]) / smooth.statistics["dispersion"]
    most_cells = information.sum() / CLAIMS_FOR_A_CELL
    factors = [f for f in cells.free if f.name not in keep]
    volumes = {f.name: cells.by_level(f.name, information) for f in factors}
    if len(cells) <= most_cells and all(volume[volume > 0].min() >= CLAIMS_FOR_A_CLASS for volume in volumes.values()):
        return [{}]

    # A class may be as small as a fifth of a small book, which would otherwise have no cut at all.
    least_volume = float(np.clip(information.sum() / 5, CLAIMS_FOR_A_CELL, CLAIMS_FOR_A_CLASS))
    cuts, gains = {}, {}
    for factor in factors:
        volume = volumes[factor.name]
        relativity = algebra.relativities(smooth.tariff, factor.name)
        cuts[factor.name] = best_cuts(factor, volume, relativity, MOST_CLASSES, least_volume)
        gains[factor.name] = [_gain(cut, volume, relativity) for cut in cuts[factor.name]]

    ladder: list[Classes] = []
    for chosen in reversed(_refinements(cells, cuts, gains, most_cells)):
        rung = {}
        for factor in factors:
            cut = cuts[factor.name][chosen[factor.name]]
            rung[factor.name] = dict(zip(factor.levels, cut.tolist(), strict=True))
        ladder.append(rung)
    return ladder


def _gain(cut: Codes, volume: Floats, relativity: Floats) -> float:
    """Schmitter and Straub's T: the sum of squares that classes explain, less one unit of noise for each added."""
    return float(volume @ class_means(cut, volume, np.log(relativity)) ** 2 - cut.max())


def _refinements(
    cells: Cells, cuts: Mapping[str, list[Codes]], gains: Mapping[str, list[float]], most_cells: float
) -> list[dict[str, int]]:
    """Start from one class for each factor, and keep making the cut that gains most for the cells that it adds.

    Each factor's `cuts` go from coarse to fine. Returns each stage, as the position of every factor's cut.
    """
    stages = [dict.fromkeys(cuts, 0)]
    first_too_fine = {name: len(cuts[name]) for name in cuts}
    while True:
        chosen = stages[-1]
        merits = {}
        for name, current in chosen.items():
            for finer in range(current + 1, first_too_fine[name]):
                if gains[name][finer] > gains[name][current]:
                    log_growth_in_cells = np.log((finer + 1) / (current + 1))
                    merits[name, finer] = (gains[name][finer] - gains[name][current]) / log_growth_in_cells
        if not merits:
            return stages
        best_name, best_cut = max(merits, key=lambda move: merits[move])
        trial = chosen | {best_name: best_cut}
        if _occupied_cells(cells, {name: cuts[name][position] for name, position in trial.items()}) <= most_cells:
            stages.append(trial)
        else:
            first_too_fine[best_name] = best_cut


def _occupied_cells(cells: Cells, class_of_level: Mapping[str, Codes]) -> int:
    """How many cells are left once some factors are grouped to classes."""
    columns = [
        class_of_level[name][codes] if name in class_of_level else codes
        for name, codes in zip(cells.names, cells.codes, strict=True)
    ]
    _, examples = combinations(columns, [int(codes.max()) + 1 for codes in columns], len(cells))
    return len(examples)


def suited_classes(cells: Cells, method: Callable[[Cells], Fit], ladder: Sequence[Classes]) -> Classes:
    """The finest classes on which a method converges to positive rates. An additive method needs coarser ones."""
    for classes in ladder[:-1]:
        with suppress(ModelError):
            tariff = method(in_classes(cells, classes)).require_converged().tariff
            if algebra.lowest_rate(tariff) > 0:
                return classes
    return ladder[-1]


def in_classes(cells: Cells, classes: Classes) -> Cells:
    """Sum cells to classes of levels.

    Parameters
    ----------
    cells : Cells
        The experience.
    classes : mapping of factor to mapping of level to int
        The class of each level, as from `thick_classes`. A level that is left out joins the class with most weight.

    Returns
    -------
    Cells
        The grouped factors have a level for each class, named after its members.

    Examples
    --------
    >>> import pandas as pd
    >>> import tariff_models as tm
    >>> rows = pd.DataFrame({"zone": ["A", "B", "C"], "exposure": 1, "claim_amount": [100, 200, 600]})
    >>> cells = tm.in_classes(tm.Cells.from_frame(rows, ["zone"]), {"zone": {"A": 0, "B": 0, "C": 1}})
    >>> cells.factor("zone").levels, cells.observed.tolist()
    (('A + B', 'C'), [150.0, 600.0])
    """
    cells = cells.with_all_levels() if classes else cells
    factors, codes = list(cells.factors), list(cells.codes)
    for i, factor in enumerate(cells.factors):
        if factor.name in classes:
            class_of_level = _class_codes(cells, factor.name, classes)
            factors[i] = class_factor(factor, class_of_level)
            codes[i] = class_of_level[codes[i]]
    return replace(cells, factors=tuple(factors), codes=tuple(codes), all_levels={}).merged(cells.names)


def on_classes(cells: Cells, method: Callable[[Cells], Fit], classes: Classes | None = None) -> Fit:
    """Fit a method on classes of levels, and rate each original level as its class.

    Parameters
    ----------
    cells : Cells
        The experience, which may be too thin for the method.
    method : callable
        Takes `Cells` and returns a `Fit`, as `bailey_simon` does.
    classes : mapping of factor to mapping of level to int, optional
        The class of each level. By default, the finest thick classes on which the method gives positive rates.

    Returns
    -------
    Fit
        Its tariff is over the original levels, and ``tables["classes"]`` has the class of each. If there is nothing
        to group, it is the method's plain fit.

    Raises
    ------
    ModelError
        If the method refuses the classes, or as `thick_classes` does.

    Examples
    --------
    >>> import pandas as pd
    >>> import tariff_models as tm
    >>> rows = pd.DataFrame({"zone": ["A", "B", "C"], "exposure": 1, "claim_amount": [100, 200, 600]})
    >>> classes = {"zone": {"A": 0, "B": 0, "C": 1}}
    >>> tm.on_classes(tm.Cells.from_frame(rows, ["zone"]), tm.bailey_simon, classes).predict(rows).round(2).tolist()
    [150.0, 150.0, 600.0]
    """
    if classes is None:
        classes = suited_classes(cells, method, class_ladder(cells))
    if not classes:
        return method(cells)
    cells = cells.with_all_levels()
    fit = method(in_classes(cells, classes))

    tariff = fit.tariff
    memberships = []
    for factor in cells.factors:
        if factor.name not in classes:
            continue
        class_of_level = _class_codes(cells, factor.name, classes)
        grouped = fit.tariff.factor(factor.name)
        in_base_class = class_of_level == grouped.base_code
        if not in_base_class[factor.base_code]:
            factor = replace(factor, base=factor.levels[int(np.argmax(in_base_class))])
        tariff = algebra.relevelled(tariff, factor, class_of_level)
        class_names = np.array(grouped.levels)[class_of_level]
        memberships.append(pd.DataFrame({"factor": factor.name, "level": factor.levels, "class": class_names}))
    membership = pd.concat(memberships, ignore_index=True)

    # Each class's row of parameters is repeated for its levels.
    parameters = fit.parameters.rename(columns={"level": "class"}).merge(membership, how="left", on=["factor", "class"])
    parameters["level"] = parameters["level"].fillna(parameters["class"])
    return replace(
        fit,
        cells=cells.over(tariff.factors),
        tariff=tariff,
        parameters=parameters[[*fit.parameters.columns, "class"]],
        refit=partial(on_classes, method=fit.refit, classes=classes),
        statistics={**fit.statistics, "cells_of_classes": len(fit.cells)},
        tables={**fit.tables, "classes": membership},
        notes=(*fit.notes, _note_on_classes(fit.cells, classes)),
        sparse=True,
    )


def _note_on_classes(grouped: Cells, classes: Classes) -> str:
    """Say how many cells were fitted, and how many classes each factor has."""
    counts = {f.name: len(f.levels) for f in grouped.factors if f.name in classes}
    divided = ", ".join(f"{name} {count}" for name, count in counts.items() if count > 1)
    undivided = [name for name, count in counts.items() if count == 1]
    note = f"Fitted on {len(grouped):,} cells of thick classes"
    note += f": {divided}." if divided else "."
    if undivided:
        note += f" There is one class of {listed(undivided)}."
    return note


def _class_codes(cells: Cells, name: str, classes: Classes) -> Codes:
    """Number each level's class from 0. A level without a class, or a class without weight, joins the largest."""
    class_of_level = np.array([classes[name].get(level, -1) for level in cells.factor(name).levels]) + 1
    class_weight = np.bincount(class_of_level, cells.level_weights[name] * (class_of_level > 0))
    class_of_level[class_weight[class_of_level] == 0] = class_weight.argmax()
    return np.unique(class_of_level, return_inverse=True)[1]
