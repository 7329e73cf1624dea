"""A triangle of claims from a file, as a spreadsheet saves it."""

from pathlib import Path

import numpy as np
import pandas as pd

from tariff_models.arrays import Floats, Mask, ratio
from tariff_pipeline.database import Database
from tariff_pipeline.ingest.small_table import SmallTable
from tariff_pipeline.ingest.triangle_layout import Figure, layout_of
from tariff_pipeline.review.data import FileOptions


def read_triangle(
    database: Database, path: Path, options: FileOptions, place: str, *, incremental: bool = False
) -> pd.DataFrame:
    """Return cumulative values by origin year and age in months from its 1 January; NaN where they are unknown.

    `place` begins each refusal.
    """
    table = SmallTable(database, path, options, place)
    figures, is_numbered = layout_of(table)
    grid = _Grid(table, figures)
    grid.clear_future(incremental)
    grid.check_diagonal(is_numbered)
    grid.fill_dashes(incremental)
    grid.check_kind(incremental)
    values = grid.values.cumsum(axis=1) if incremental else grid.values
    triangle = pd.DataFrame(values, pd.Index(grid.origins, name="origin"), pd.Index(grid.ages, name="age"))
    last_origin, last_age = np.argwhere(~np.isnan(values)).max(axis=0).tolist()
    return triangle.iloc[: last_origin + 1].loc[:, : grid.ages[last_age]]


class _Grid:
    """The figures by origin and age. `times` are their valuations in months, and `diagonal` is the latest of them."""

    def __init__(self, table: SmallTable, figures: list[Figure]) -> None:
        self._table = table
        cells: dict[tuple[int, int], tuple[float, Figure]] = {}
        for figure, number in zip(figures, table.numbers([figure.cell for figure in figures]), strict=True):
            origin, age, cell = figure
            if age <= 0:
                if np.nan_to_num(number):
                    raise table.error(
                        cell.line,
                        f"{cell.text!r} is valued before its origin {origin} began. "
                        "Put the origins down the side, and date each valuation by its last day.",
                    )
            elif (origin, age) in cells:
                raise table.error(
                    cell.line,
                    f"The origin {origin} at {age} months is also on line {cells[origin, age][1].cell.line}. "
                    "Keep one triangle in the file, with each cell once.",
                )
            else:
                cells[origin, age] = number, figure
        if not any(np.nan_to_num(number) for number, _ in cells.values()):
            raise table.error(None, "It has no figures but zeros. Export it again.")

        origins, ages = (np.unique(labels) for labels in zip(*cells, strict=True))
        step = np.gcd.reduce([*np.diff(ages), 12])
        self.origins, self.ages = np.arange(origins[0], origins[-1] + 1), np.arange(ages[0], ages[-1] + 1, step)
        self.times = 12 * self.origins[:, None] + self.ages
        self.values: Floats = np.full(self.times.shape, np.nan)
        self._lines = np.zeros(self.times.shape, dtype=int)
        self._dashes: Mask = np.zeros(self.times.shape, dtype=bool)
        for (origin, age), (number, figure) in cells.items():
            at = origin - origins[0], (age - ages[0]) // step
            self.values[at], self._lines[at], self._dashes[at] = number, figure.cell.line, figure.cell.text == "-"
        self.diagonal = int(self.times[np.nan_to_num(self.values) != 0].max())

    def clear_future(self, incremental: bool) -> None:
        """Take out the zeros that fill the cells below the diagonal."""
        if incremental and self.values[-1, -1] != 0:  # The future is not filled, so zeros are periods without movement.
            self.diagonal = int(self.times[~np.isnan(self.values)].max())
        elif incremental:
            self._refuse(
                self.times[:, :1] > self.diagonal,
                "is zero like the rest of its diagonal, which may be past or future. Empty the cells of the future.",
            )
        self.values[self.times > self.diagonal] = np.nan

    def check_diagonal(self, is_numbered: bool) -> None:
        """Every origin has a figure, and none has one from after the valuation of the latest."""
        known = ~np.isnan(self.values)
        is_empty = ~known.any(axis=1) & (self.times[:, 0] <= self.diagonal)
        for origin, lines in zip(self.origins[is_empty], self._lines[is_empty], strict=True):
            raise self._table.error(
                int(lines.max()) or None,
                f"The origin {origin} has no figures. Give its row, with 0 if it had no claims.",
            )
        last = np.where(known, self.times, 0).max(axis=1)[known.any(axis=1)]
        if last[-1] < self.times[len(last) - 1, -1]:  # Otherwise the latest origin has every age.
            remedy = "Give the ages in months, if they are not years" if is_numbered else "Check the ages"
            self._refuse(
                known & (self.times > last[-1]),
                f"is later than the last figure of {self.origins[len(last) - 1]}. {remedy}, and remove projections.",
            )

    def fill_dashes(self, incremental: bool) -> None:
        """Above the diagonal, a dash may be an accountant's zero or an unknown figure. Refuse where that matters."""
        is_past = self.times <= self.diagonal
        has_begun = np.nan_to_num(self.values).cumsum(axis=1) != 0
        self._refuse(self._dashes & is_past & ~has_begun, "is a dash. Write 0 for no claims, or empty it if unknown.")
        if incremental:
            self.values[self._dashes & is_past] = 0
            self._refuse(
                np.isnan(self.values) & is_past,
                "has no figure to add up. Write 0 if nothing moved, or give cumulative figures.",
            )

    def check_kind(self, incremental: bool) -> None:
        """Cumulative figures level off, increments die away, and link ratios fall towards 1."""
        moves = np.diff(self.values, axis=1)
        known = ~np.isnan(moves)
        before, after = (part.sum(axis=0, where=known) for part in (self.values[:, :-1], self.values[:, 1:]))
        level = np.append(1, ratio(after, before, otherwise=1)).cumprod()
        left = level[-1] / level.max()
        later = moves[:, level.argmax() :]
        mostly_fall = (later < 0).sum() > max((later > 0).sum(), min(known.sum() - 1, 1))
        line = int(self._lines[0].max())
        near_one = np.nanmin(self.values) > 0.5 and np.nanmax(self.values) < 20 and np.nanmedian(self.values) < 1.5
        if near_one and mostly_fall and level.argmax() == 0 and np.nansum(self.values % 1):
            raise self._table.error(line, "The figures look like link ratios. Give the claims themselves.")
        if not incremental and left < 0.6 and mostly_fall:
            raise self._table.error(
                line,
                f"The figures fall with age, to {max(left, 0):.0%} of their peak, as increments do. "
                "Give `incremental: true`, or cumulative figures.",
            )
        if incremental and left > 0.9 and known.any(axis=0).sum() > 1 and (after > 0)[known.any(axis=0)].all():
            raise self._table.error(
                line,
                "The figures do not fall with age, so they look cumulative. "
                "Remove `incremental: true`; if they are increments, add them up first.",
            )

    def _refuse(self, wrong: Mask, message: str) -> None:
        for row, column in np.argwhere(wrong)[:1]:
            line = int(self._lines[row, column]) or None
            raise self._table.error(line, f"The origin {self.origins[row]} at {self.ages[column]} months {message}")
