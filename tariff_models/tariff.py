"""The one form of tariff that every model yields.

rate = sum(base terms) * product(multipliers) + product(interaction scores)

The last product is zero where there are no scores.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any, Literal

import numpy as np
import pandas as pd

from tariff_models.arrays import Codes, Floats
from tariff_models.cells import Cells
from tariff_models.errors import ModelError, listed, suggestion
from tariff_models.factors import Factor, column_of, encode, level_text, natural_order, positions
from tariff_models.frames import Frame, as_frame

Kind = Literal["base", "multiplier", "interaction"]
Unseen = Literal["error", "null", "base", "average"]

# The most combinations of levels whose rates are ever listed in full.
MOST_COMBINATIONS = 5_000_000

_KINDS_IN_ORDER = ("base", "multiplier", "interaction")
# The value with which a term leaves the rate as it is.
_NEUTRAL_VALUE = {"base": 0.0, "multiplier": 1.0}


@dataclass(frozen=True, eq=False)
class RateTable:
    """Terms of one kind, with a value for each combination of the levels of some factors.

    Attributes
    ----------
    kind : {"base", "multiplier", "interaction"}
        Where the terms enter the formula of `Tariff`.
    factors : tuple of str
        The names of the factors. With none, the table is a constant.
    values : numpy.ndarray
        An axis for each factor, in the order of its levels. It is copied, and read-only.
    """

    kind: Kind
    factors: tuple[str, ...]
    values: Floats

    def __post_init__(self) -> None:
        values = np.array(self.values, dtype=float, order="C")
        values.flags.writeable = False
        object.__setattr__(self, "values", values)

    @classmethod
    def constant(cls, kind: Kind, value: float) -> "RateTable":
        """Make a term that is the same for every risk.

        Parameters
        ----------
        kind : {"base", "multiplier", "interaction"}
            Where it enters the formula.
        value : float
            Its value.

        Returns
        -------
        RateTable
            A table over no factors.
        """
        return cls(kind, (), np.array(value))

    def over(self, names: Sequence[str]) -> Floats:
        """Shape the values to broadcast over more factors.

        Parameters
        ----------
        names : sequence of str
            The table's factors and perhaps others, in any order.

        Returns
        -------
        numpy.ndarray
            An axis for each of `names`, of length 1 where the table does not vary.
        """
        order = [self.factors.index(name) for name in names if name in self.factors]
        absent = [axis for axis, name in enumerate(names) if name not in self.factors]
        return np.expand_dims(self.values.transpose(order), absent)


@dataclass(frozen=True, eq=False)
class Tariff:
    """Rate tables over the levels of some factors, in the one form that every model yields.

    ``rate = sum(base terms) * product(multipliers) + product(interaction scores)``, where the last product is zero
    if there are no scores.

    Attributes
    ----------
    factors : tuple of Factor
        The rating factors, with their levels and base levels.
    tables : tuple of RateTable
        The terms of the formula.

    Examples
    --------
    >>> import pandas as pd
    >>> import tariff_models as tm
    >>> zone = tm.Factor("zone", levels=("A", "B"), base="A")
    >>> tables = tm.RateTable.constant("base", 100), tm.RateTable("multiplier", ("zone",), [1.0, 1.5])
    >>> tariff = tm.Tariff((zone,), tables)
    >>> tariff.predict(pd.DataFrame({"zone": ["B", "A", "C"]}), unseen="null").tolist()
    [150.0, 100.0, nan]
    >>> tariff.terms()
             kind zone  value
    0        base  NaN  100.0
    1  multiplier    A    1.0
    2  multiplier    B    1.5
    """

    factors: tuple[Factor, ...]
    tables: tuple[RateTable, ...]

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the factors."""
        return tuple(f.name for f in self.factors)

    @property
    def combinations(self) -> int:
        """How many combinations of levels there are."""
        return math.prod(len(f.levels) for f in self.factors)

    def factor(self, name: str) -> Factor:
        """Return a factor by its name.

        Parameters
        ----------
        name : str
            One of `names`; any other raises `ModelError`.

        Returns
        -------
        Factor
            With its levels and base level.
        """
        if name not in self.names:
            raise ModelError(f"The tariff has no factor {name!r}. {suggestion(name, self.names)}")
        return self.factors[self.names.index(name)]

    def of_kind(self, kind: Kind) -> list[RateTable]:
        """Return the tables of one kind.

        Parameters
        ----------
        kind : {"base", "multiplier", "interaction"}
            The part of the formula.

        Returns
        -------
        list of RateTable
            It may be empty.
        """
        return [table for table in self.tables if table.kind == kind]

    def predict(self, frame: Frame, unseen: Unseen = "error") -> "pd.Series[float]":
        """Rate each row of a table.

        Parameters
        ----------
        frame : pandas.DataFrame, Polars DataFrame or Arrow table
            A column of levels for each factor.
        unseen : {"error", "null", "base"}, default "error"
            Whether a level that the tariff lacks is refused, gives NaN, or is rated as the base level.

        Returns
        -------
        pandas.Series
            The rate per unit of weight, with the frame's index.

        Raises
        ------
        ModelError
            If a column is missing, if an unseen level is refused, or if `unseen` is "average", which needs the
            weights that `Fit.predict` has.
        """
        if unseen == "average":
            raise ModelError("A tariff alone has no weights to average by. Use the fit's `predict`, or `rate_frame`.")
        frame = as_frame(frame)
        codes = self.codes_of(frame)
        has_unseen_level = np.zeros(len(frame), dtype=bool)
        for factor in self.factors:
            lacking = codes[factor.name] < 0
            if lacking.any() and unseen not in ("null", "base"):
                levels = natural_order(level_text(value) for value in frame[factor.name][lacking].unique())
                raise ModelError(
                    f"{np.count_nonzero(lacking):,} rows have levels of {factor.name!r} that the tariff "
                    f"lacks: {listed(levels)}. "
                    "Map them to known levels, or pass unseen='null', 'base' or, to a fit, 'average'."
                )
            codes[factor.name] = np.where(lacking, factor.base_code, codes[factor.name])
            has_unseen_level |= lacking
        rates = self.evaluate(codes, len(frame))
        if unseen == "null":
            rates = np.where(has_unseen_level, np.nan, rates)
        return pd.Series(rates, frame.index, name="rate")

    def codes_of(self, rows: Frame | Cells) -> dict[str, Codes]:
        """Find each row's position among the tariff's levels.

        Parameters
        ----------
        rows : Cells, pandas.DataFrame, Polars DataFrame or Arrow table
            They must have every factor of the tariff, or `ModelError` is raised.

        Returns
        -------
        dict of str to numpy.ndarray
            For each factor, each row's position; -1 where the tariff lacks its level.
        """
        if not isinstance(rows, Cells):
            rows = as_frame(rows)
        codes = {}
        for factor in self.factors:
            if isinstance(rows, Cells):
                row_codes, row_levels = rows.codes_of(factor.name), list(rows.factor(factor.name).levels)
            else:
                row_codes, row_levels = encode(column_of(rows, factor.name))
            codes[factor.name] = positions(row_levels, factor.levels)[row_codes]
        return codes

    def rates_of(self, cells: Cells) -> Floats:
        """Rate each cell, without applying the cells' offset.

        Parameters
        ----------
        cells : Cells
            They must have every factor of the tariff and no level that it lacks, or `ModelError` is raised.

        Returns
        -------
        numpy.ndarray
            A rate for each cell.
        """
        if all(f.levels == cells.factor(f.name).levels for f in self.factors):
            return self.evaluate({name: cells.codes_of(name) for name in self.names}, len(cells))
        levels = cells.over([cells.factor(name) for name in self.names]).levels_frame()
        return self.predict(levels).to_numpy()

    def evaluate(self, codes: Mapping[str, Codes], rows: int) -> Floats:
        """Compute the formula at given positions of levels.

        Parameters
        ----------
        codes : mapping of str to numpy.ndarray
            For each factor, each row's position among its levels. They are not checked.
        rows : int
            How many rows there are.

        Returns
        -------
        numpy.ndarray
            A rate for each row.
        """
        looked_up = ((t.kind, t.values[tuple(codes[name] for name in t.factors)]) for t in self.tables)
        return _formula(looked_up, (rows,))

    def grid(self) -> Floats:
        """Compute the rate of every combination of levels, as an array.

        Returns
        -------
        numpy.ndarray
            An axis for each factor.

        Raises
        ------
        ModelError
            If there are more than 5 million combinations.
        """
        if self.combinations > MOST_COMBINATIONS:
            raise ModelError(
                f"The tariff has {self.combinations:,} combinations of levels, too many to list. "
                "Group levels, or use models without an interaction term."
            )
        shape = tuple(len(f.levels) for f in self.factors)
        return _formula(((t.kind, t.over(self.names)) for t in self.tables), shape)

    def rates(self) -> pd.DataFrame:
        """List the rate of every combination of levels, seen in the data or not.

        Returns
        -------
        pandas.DataFrame
            A categorical column for each factor, and `rate`.

        Raises
        ------
        ModelError
            If there are more than 5 million combinations.
        """
        grid = self.grid()
        codes_by_axis: tuple[Any, ...] = np.indices(grid.shape, np.int32, sparse=True)
        columns = {}
        for factor, axis_codes in zip(self.factors, codes_by_axis, strict=True):
            codes = np.broadcast_to(axis_codes, grid.shape).ravel()
            columns[factor.name] = pd.Categorical.from_codes(codes, pd.Index(factor.levels, dtype="str"))
        return pd.DataFrame({**columns, "rate": grid.ravel()})

    def terms(self) -> pd.DataFrame:
        """List the terms of the formula, in the form in which a tariff is stored.

        Returns
        -------
        pandas.DataFrame
            A row for each term: its `kind`, a column for each factor with the level that it applies to (null for
            any), and its `value`. A table over several factors lists only the combinations that change the rate.
        """
        texts: dict[str, list[str | None]] = {name: [] for name in ("kind", *self.names)}
        values: list[float] = []
        for table in self.merged().tables:
            entries = np.arange(table.values.size)
            if len(table.factors) > 1 and table.kind in _NEUTRAL_VALUE:
                entries = np.flatnonzero(table.values.ravel() != _NEUTRAL_VALUE[table.kind])
            table_texts = {"kind": [table.kind] * len(entries)}
            if table.factors:
                for name, codes in zip(table.factors, np.unravel_index(entries, table.values.shape), strict=True):
                    table_texts[name] = np.array(self.factor(name).levels, dtype=object)[codes].tolist()
            for name, column in texts.items():
                column += table_texts.get(name, [None] * len(entries))
            values += table.values.ravel()[entries].tolist()
        return pd.DataFrame({name: pd.array(column, "str") for name, column in texts.items()} | {"value": values})

    @classmethod
    def from_terms(cls, terms: Frame, factors: Sequence[Factor]) -> "Tariff":
        """Rebuild a tariff from its list of terms.

        Parameters
        ----------
        terms : pandas.DataFrame, Polars DataFrame or Arrow table
            As `terms` gives them.
        factors : sequence of Factor
            The tariff's factors, with their levels and base levels.

        Returns
        -------
        Tariff
            With a table for each kind and set of factors.
        """
        terms = as_frame(terms)
        kinds = terms["kind"].tolist()
        term_values = terms["value"].to_numpy()
        term_levels = {f.name: terms[f.name].to_numpy(object) for f in factors}
        has_level = [pd.notna(levels).tolist() for levels in term_levels.values()]
        # The terms of one table have the same kind, and name a level of the same factors.
        rows_by_table: dict[tuple[Any, ...], list[int]] = {}
        for row, key in enumerate(zip(kinds, *has_level, strict=True)):
            rows_by_table.setdefault(key, []).append(row)
        tables = []
        for (kind, *is_used), rows in rows_by_table.items():
            used = list(compress(factors, is_used))
            if used:
                values = np.full([len(f.levels) for f in used], _NEUTRAL_VALUE.get(kind, 1.0))
                values[tuple(positions(term_levels[f.name][rows], f.levels) for f in used)] = term_values[rows]
                tables.append(RateTable(kind, tuple(f.name for f in used), values))
            else:
                tables.append(RateTable.constant(kind, term_values[rows[0]]))
        return cls(tuple(factors), tuple(tables))

    def merged(self) -> "Tariff":
        """Combine the tables that have the same kind and factors.

        Returns
        -------
        Tariff
            The same rates, with the tables in order of kind and then of their number of factors.
        """
        merged: dict[tuple[Kind, tuple[str, ...]], Floats] = {}
        for table in self.tables:
            names = tuple(name for name in self.names if name in table.factors)
            values = table.over(names)
            earlier = merged.get((table.kind, names))
            if earlier is not None:
                values = earlier + values if table.kind == "base" else earlier * values
            merged[table.kind, names] = values
        tables = [RateTable(kind, names, values) for (kind, names), values in merged.items()]
        tables.sort(key=lambda table: (_KINDS_IN_ORDER.index(table.kind), len(table.factors)))
        return replace(self, tables=tuple(tables))


def fixed_tables(factors: Iterable[Factor], kind: Kind = "multiplier") -> list[RateTable]:
    """A table for each factor that has a fixed scale."""
    return [RateTable(kind, (f.name,), f.fixed_scale()) for f in factors if f.fixed is not None]


def _formula(terms: Iterable[tuple[Kind, Floats]], shape: tuple[int, ...]) -> Floats:
    """Combine terms, each of which broadcasts to `shape`, into rates."""
    base = np.zeros(shape)
    multiplier = np.ones(shape)
    interaction: Floats | None = None
    for kind, values in terms:
        if kind == "base":
            base += values
        elif kind == "multiplier":
            multiplier *= values
        else:
            interaction = values if interaction is None else interaction * values
    return np.asarray(base * multiplier + (0.0 if interaction is None else interaction))
