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
from tariff_models.estimation.chi_square import ReferenceChiSquares, reference_chi_squares
from tariff_models.estimation.solver import Status
from tariff_models.frames import Frame, as_frame
from tariff_models.tariff import Tariff, Unseen
from tariff_models.unseen import average_rates


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A fitted tariff, the cells that it was fitted to, and the evidence. Every method returns one.

    Attributes
    ----------
    method : str
        The name of the method.
    cells : Cells
        The experience that was fitted.
    tariff : Tariff
        The fitted rates.
    parameters : pandas.DataFrame
        A row for the base rate and each level or term, with `kind`, `factor`, `level`, `estimate`, `std_error`, and
        the 95% interval from `lower` to `upper`. A factor's multipliers also have their `average_effect` over the
        portfolio, from `average_lower` to `average_upper`, which no base level moves.
    refit : callable
        Takes other `Cells` and returns the `Fit` of the same model, without its searches and tests.
    status : {"converged", "boundary", "failed"}
        How the search for the solution ended. If it did not converge, `notes` say why.
    statistics : mapping of str to object
        Figures that are particular to the method.
    tables : mapping of str to pandas.DataFrame
        Tables that are particular to the method.
    notes : tuple of str
        What a reader of the fit should know.
    parts : tuple of Fit
        The frequency and severity fits, if this one is their product.
    sparse : bool
        Whether the cells are too thin for Bailey-Simon and ML-special to serve as yardsticks in `measures` and
        `marginals`.
    given_frequency : callable, optional
        Of a severity that shares a prior with the frequency. Takes the frequency's `Fit`, and returns the severity's
        to go with it.

    Examples
    --------
    With one factor, each level gets its observed rate. An unseen level can get the mean, 5000 / 40.

    >>> import pandas as pd
    >>> import tariff_models as tm
    >>> rows = pd.DataFrame({"zone": ["A", "B"], "exposure": [30, 10], "claim_amount": [3000, 2000]})
    >>> fit = tm.marginal_totals(tm.Cells.from_frame(rows, ["zone"]))
    >>> fit.converged, round(fit.measures["balance"], 6)
    (True, 1.0)
    >>> fit.predict(pd.DataFrame({"zone": ["A", "B", "C"]}), unseen="average").round(2).tolist()
    [100.0, 200.0, 125.0]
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
    given_frequency: Callable[["Fit"], "Fit"] | None = None

    @property
    def converged(self) -> bool:
        """Whether the method found its solution. `predict` and `select` refuse a fit that did not."""
        return self.status == "converged"

    @property
    def has_indicators(self) -> bool:
        """Whether the model has an `Indicator`: a term that belongs to no single factor."""
        return bool((self.parameters["term"].notna() & self.parameters["factor"].isna()).any())

    @property
    def is_shrunk(self) -> bool:
        """Whether the model, or a part of it, has already weighed its levels by their credibility."""
        return any(fit.method == "gam" for fit in (self, *self.parts))

    @cached_property
    def fitted(self) -> Floats:
        """The fitted rate of each cell, with its offset."""
        rates = self.tariff.rates_of(self.cells)
        fitted = rates if self.cells.offset is None else rates * self.cells.offset
        fitted.flags.writeable = False
        return fitted

    @property
    def measures(self) -> dict[str, float]:
        """Chi-square, also relative to Bailey-Simon's; balance, variance reduction, average and squared error."""
        measures = diagnostics.measures(self.cells, self.fitted)
        least = self._references.bailey_simon
        # If Bailey-Simon fits exactly, its chi-square is rounding error, and no yardstick.
        has_yardstick = least > 1e-12 * self.cells.claims.sum()
        return measures | {"chi_square_relative": measures["chi_square"] / least if has_yardstick else math.nan}

    @property
    def marginals(self) -> pd.DataFrame:
        """Balance, variance reduction and the size requirement, for each level."""
        return diagnostics.marginals(self.cells, self.fitted, self._references.size_requirement)

    @cached_property
    def _references(self) -> ReferenceChiSquares:
        if self.sparse:
            return ReferenceChiSquares(math.nan, diagnostics.chi_square(self.cells, self.fitted))
        return reference_chi_squares(self.cells)

    def to_frame(self) -> pd.DataFrame:
        """List the cells with their fitted rates.

        Returns
        -------
        pandas.DataFrame
            Each cell's levels, `weight`, `observed` and `fitted`.
        """
        cells = self.cells
        return cells.levels_frame().assign(weight=cells.weight, observed=cells.observed, fitted=self.fitted)

    def require_converged(self) -> "Fit":
        """Refuse a fit that did not converge.

        Returns
        -------
        Fit
            This fit.

        Raises
        ------
        NotConvergedError
            If it did not converge. The message has its notes.
        """
        if not self.converged:
            raise NotConvergedError(" ".join([f"The {self.method} fit did not converge.", *self.notes]))
        return self

    def predict(self, frame: Frame, unseen: Unseen = "error") -> "pd.Series[float]":
        """Rate each row of a table.

        Parameters
        ----------
        frame : pandas.DataFrame, Polars DataFrame or Arrow table
            A column of levels for each factor.
        unseen : {"error", "null", "base", "average"}, default "error"
            Whether a level that the tariff lacks is refused, gives NaN, is rated as the base level, or gets the risk's
            mean rate over the cells' levels, by their weight; for a nested factor, over those within its parent level.

        Returns
        -------
        pandas.Series
            The rate per unit of weight, with the frame's index.

        Raises
        ------
        NotConvergedError
            If the fit did not converge.
        ModelError
            If a column is missing, or an unseen level is refused.
        """
        tariff = self.require_converged().tariff
        frame = as_frame(frame)
        if unseen != "average":
            return tariff.predict(frame, unseen)
        rates = average_rates(tariff, tariff.codes_of(frame), tariff.codes_of(self.cells), self.cells.weight)
        return pd.Series(rates, frame.index, name="rate")

    def summary(self) -> str:
        """Describe the fit, as printing it does.

        Returns
        -------
        str
            The measures, statistics, parameters and notes.
        """
        figures = {**self.measures, **self.statistics}
        columns = ["kind", "factor", "level", "estimate", "std_error", "lower", "upper"]
        return "\n".join(
            [
                f"{self.method}: {self.cells.target} of {len(self.cells):,} cells, {self.status}",
                *(f"  {name}: {_formatted(value)}" for name, value in figures.items() if not pd.isna(value)),
                "",
                self.parameters[columns].to_string(index=False, na_rep="", float_format="{:.6g}".format),
                *(f"Note: {note}" for note in (*self.cells.notes, *self.notes)),
            ]
        )

    def __repr__(self) -> str:
        return self.summary()


def _formatted(value: object) -> str:
    return f"{value:.8g}" if isinstance(value, float) else str(value)
