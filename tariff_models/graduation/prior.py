"""A prior tariff as log tables over a fit's levels, and the evidence for any multiple of such a table."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from tariff_models import algebra
from tariff_models.arrays import Floats, ratio, totals
from tariff_models.average_effects import averaged_over, level_shares
from tariff_models.cells import Cells
from tariff_models.factors import MISSING, Factor, positions
from tariff_models.graduation.effects import Key, Table, joint_codes
from tariff_models.graduation.factors import MOST_COARSE_LEVELS, FactorTables, independent_components
from tariff_models.graduation.likelihood import WorkingLikelihood
from tariff_models.graduation.pairs import MOST_DECLARED_ENTRIES
from tariff_models.graduation.shapes import positions_of
from tariff_models.tariff import Tariff

SPREADS = np.geomspace(0.004, 1, 9)  # Those that a departure from a table may have.


def log_tables(tariff: Tariff, cells: Cells, names: list[str]) -> dict[Key, Floats]:
    """Return a tariff's flattened log relativities in some factors of the cells, and in its pairs of those.

    Its other factors are averaged over, and a fixed expense is left out. Each factor's table has a mean of zero.
    """
    tariff, _ = algebra.split_fixed_expense(tariff)
    shares = level_shares(tariff, cells)
    names = [name for name in names if name in tariff.names]
    tariff = averaged_over(tariff, shares, [name for name in tariff.names if name not in names])

    def logs_over(key: Key) -> Floats:
        """NaN where the tariff lacks a level, or has no positive rate."""
        rates = averaged_over(tariff, shares, [name for name in names if name not in key])
        grid = rates.grid().transpose([rates.names.index(name) for name in key])
        logs = np.pad(np.log(np.where(grid > 0, grid, np.nan)), (0, 1), constant_values=np.nan)
        return logs[np.ix_(*(positions(cells.factor(name).levels, tariff.factor(name).levels) for name in key))]

    alone = {name: logs_over((name,)) for name in names}
    tables: dict[Key, Floats] = {(name,): _filled(cells, cells.factor(name), logs) for name, logs in alone.items()}
    for key in combinations(names, 2):
        first, second = (alone[name] for name in key)
        if any(set(key) <= set(t.factors) for t in tariff.tables) and first.size * second.size <= MOST_DECLARED_ENTRIES:
            mean_rate = averaged_over(tariff, shares, names).grid()
            tables[key] = np.nan_to_num(logs_over(key) - first[:, None] - second + np.log(mean_rate)).ravel()
    return tables


def _filled(cells: Cells, factor: Factor, logs: Floats) -> Floats:
    """Centre a table. An unknown level lies between its neighbours, or else at the mean of its parent or of all."""
    known, place = np.isfinite(logs), np.arange(len(logs))
    weight = cells.level_weights[factor.name] * known
    if not weight.any():
        return np.zeros(len(logs))
    logs = np.where(known, logs - weight @ np.nan_to_num(logs) / weight.sum(), 0)
    placed = np.array(factor.levels) != MISSING
    if factor.ordered and (known & placed).any():
        return np.where(placed, np.interp(place, place[known & placed], logs[known & placed]), logs)
    if factor.within in cells.names:
        codes, parents = cells.codes_of(factor.name), cells.codes_of(factor.within)
        sums, weights = (cells.by_level(factor.within, cells.weight * part[codes]) for part in (logs, known))
        of_parent = cells.by_level(factor.name, cells.weight * ratio(sums, weights, otherwise=0.0)[parents])
        return np.where(known, logs, ratio(of_parent, cells.level_weights[factor.name], otherwise=0.0))
    return logs


@dataclass(eq=False)
class PriorTable(Table):
    """One table of the prior. `parts` has two columns that add up to it: a smooth one, and its steps and spikes."""

    parts: Floats

    @classmethod
    def of(cls, cells: Cells, key: Key, logs: Floats) -> "PriorTable":
        factors = [cells.factor(name) for name in key]
        smooth = logs.copy()
        if len(key) == 1 and factors[0].ordered and len(logs) > MOST_COARSE_LEVELS:
            placed = np.array(factors[0].levels) != MISSING
            smooth[placed] = _without_steps(logs[placed], cells.level_weights[key[0]][placed])
        sizes = tuple(len(factor.levels) for factor in factors)
        return cls(key, sizes, joint_codes(cells, key), np.column_stack([smooth, logs - smooth]))

    @property
    def logs(self) -> Floats:
        return np.asarray(self.parts.sum(axis=1))


def _without_steps(logs: Floats, weight: Floats) -> Floats:
    """Join the middles of the runs of equal values by straight lines, and even out single levels that stand out."""
    weight = weight + 1e-9 * (weight.sum() + 1)
    place, run = positions_of(weight), np.cumsum(np.abs(np.diff(logs, prepend=logs[0])) > 1e-9, dtype=np.intp)
    middles, heights = (totals(run, weight * x, run[-1] + 1) / totals(run, weight, run[-1] + 1) for x in (place, logs))
    joined = np.pad(np.interp(place, middles, heights), 3, "reflect", reflect_type="odd")
    return np.convolve(joined, np.array([1, 2, 3, 4, 3, 2, 1]) / 16, "valid")


class TableLikelihood:
    """The likelihood of one table, with the rest of the tariff fixed. `current` is its part of today's rates."""

    def __init__(self, table: Table, likelihood: WorkingLikelihood, current: Floats, factors: FactorTables) -> None:
        self.weight = weight = table.sums(likelihood.information) / likelihood.dispersion
        score = table.sums(likelihood.score) / likelihood.dispersion + weight * current
        self.score = score - weight * score.sum() / weight.sum()  # The intercept takes the mean.
        shapes = factors.shapes[table.key[0]].values() if len(table.key) == 1 else ()
        self._components = [independent_components(shape, weight) for shape in shapes]

    def _centred(self, columns: Floats) -> Floats:
        return np.asarray(columns - self.weight @ columns / self.weight.sum())

    def information_along(self, columns: Floats) -> Floats:
        """Return the information about the multiples of some columns."""
        centred = self._centred(columns)
        return np.asarray((centred.T * self.weight) @ centred)

    def evidence(self, columns: Floats, multiples: Floats, usual_spread: float) -> Floats:
        """Return the evidence of `columns @ multiple` with any departure from it, for each of a grid of multiples."""
        columns = self._centred(columns)
        # With this score, the evidence is a quadratic form in (1, multiple).
        scores = np.column_stack([self.score, -self.weight[:, None] * columns])
        direct = np.zeros((scores.shape[1],) * 2)
        direct[1:] = columns.T @ scores
        direct[0] = direct[:, 0]
        forms = []
        by_shape = [(information, vectors.T @ (shape.T @ scores)) for shape, vectors, information in self._components]
        for information, projected in [*by_shape, (self.weight, scores)]:
            for variance in SPREADS**2:
                form = direct + (projected.T * variance / (1 + variance * information)) @ projected
                form[0, 0] -= np.log1p(variance * information).sum()
                forms.append(form.ravel() / 2)
        points = np.insert(multiples.reshape(-1, columns.shape[1]), 0, 1, axis=1)
        evidence = np.array(forms) @ (points[:, :, None] * points[:, None]).reshape(len(points), -1).T
        # Heavy-tailed chances of each spread, and as much again for next to no departure.
        chances = SPREADS / (1 + (SPREADS / usual_spread) ** 2) ** 2
        chances[0] += chances.sum()
        chances = np.tile(chances, len(by_shape) + 1)
        most = evidence.max(axis=0)
        mean = most + np.log(chances @ np.exp(evidence - most) / chances.sum())
        return np.asarray(mean).reshape(multiples.shape[:-1])
