"""The result of fitting any model."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import pandas as pd

from tariff_models import diagnostics
from tariff_models.arrays import Floats
from tariff_models.cells import Cells
from tariff_models.errors import NotConvergedError
from tariff_models.estimation.chi_square import yardsticks
from tariff_models.estimation.solver import Status
from tariff_models.frames import Frame, as_frame
from tariff_models.tariff import Tariff, Unseen
from tariff_models.unseen import average_rates


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A tariff, the cells that it was fitted to, and the evidence.

    `parameters` has `kind`, `factor`, `level`, `estimate`, `std_error`, `lower` and `upper` (95%).
    `statistics` and `tables` hold what is particular to the method. `refit` fits the same model to other
    cells, without its searches and tests. `parts` are the fits that this one is the product of.
    `sparse` says that the cells are too thin for Bailey-Simon and ML-special to serve as yardsticks.
    """

    method: str
    cells: Cells
    tariff: Tariff
    parameters: pd.DataFrame
    refit: Callable[[Cells], "Fit"]
    status: Status = "converged"
    statistics: Mapping[str, Any] = field(default_factory=dict)
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    parts: tuple["Fit", ...] = ()
    sparse: bool = False

    @property
    def converged(self) -> bool:
        return self.status == "converged"

    @property
    def has_indicators(self) -> bool:
        return bool((self.parameters["term"].notna() & self.parameters["factor"].isna()).any())

    @cached_property
    def fitted(self) -> Floats:
        """The rate of each cell."""
        rates = self.tariff.rates_of(self.cells)
        fitted = rates if self.cells.offset is None else rates * self.cells.offset
        fitted.flags.writeable = False
        return fitted

    @property
    def measures(self) -> dict[str, float]:
        """Chi-square, also relative to Bailey-Simon's; balance, variance reduction, average and squared error."""
        measures, least = diagnostics.measures(self.cells, self.fitted), self._yardsticks[0]
        exact = not least > 1e-12 * self.cells.claims.sum()
        return measures | {"chi_square_relative": math.nan if exact else measures["chi_square"] / least}

    @property
    def marginals(self) -> pd.DataFrame:
        """Balance, variance reduction and the size requirement, for each level."""
        return diagnostics.marginals(self.cells, self.fitted, self._yardsticks[1])

    @cached_property
    def _yardsticks(self) -> tuple[float, float]:
        return (math.nan, diagnostics.chi_square(self.cells, self.fitted)) if self.sparse else yardsticks(self.cells)

    def to_frame(self) -> pd.DataFrame:
        """Each cell's levels, `weight`, `observed` and `fitted`."""
        cells = self.cells
        return cells.levels_frame().assign(weight=cells.weight, observed=cells.observed, fitted=self.fitted)

    def require_converged(self) -> "Fit":
        if not self.converged:
            raise NotConvergedError(" ".join([f"The {self.method} fit did not converge.", *self.notes]))
        return self

    def predict(self, frame: Frame, unseen: Unseen = "error") -> "pd.Series[float]":
        """The rate of each row of a table that has the factors' columns.

        With `average`, a level that the tariff lacks gets the mean relativity of its parent, or of all the cells.
        """
        tariff, frame = self.require_converged().tariff, as_frame(frame)
        if unseen != "average":
            return tariff.predict(frame, unseen)
        rates = average_rates(tariff, tariff.codes_of(frame), tariff.codes_of(self.cells), self.cells.weight)
        return pd.Series(rates, frame.index, name="rate")

    def summary(self) -> str:
        """The measures, parameters and notes, as text."""
        facts = {**self.measures, **self.statistics}
        shown = ["kind", "factor", "level", "estimate", "std_error", "lower", "upper"]
        return "\n".join(
            [
                f"{self.method}: {self.cells.target} of {len(self.cells):,} cells, {self.status}",
                *(f"  {name}: {_shown(value)}" for name, value in facts.items() if not pd.isna(value)),
                "",
                self.parameters[shown].to_string(index=False, na_rep="", float_format="{:.6g}".format),
                *(f"Note: {note}" for note in (*self.cells.notes, *self.notes)),
            ]
        )

    def __repr__(self) -> str:
        return self.summary()


def _shown(value: object) -> str:
    return f"{value:.8g}" if isinstance(value, float) else str(value)
