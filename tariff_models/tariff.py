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
from tariff_models.errors import ModelError, listed
from tariff_models.factors import Factor, column_of, encode, level_text, natural_order, positions
from tariff_models.frames import Frame, as_frame

Kind = Literal["base", "multiplier", "interaction"]
Unseen = Literal["error", "null", "base", "average"]

MOST_COMBINATIONS = 5_000_000


@dataclass(frozen=True, eq=False)
class RateTable:
    """Terms of one kind. `values` has an axis for each of `factors`; with none, it is a constant."""

    kind: Kind
    factors: tuple[str, ...]
    values: Floats

    def __post_init__(self) -> None:
        values = np.array(self.values, dtype=float, order="C")
        values.flags.writeable = False
        object.__setattr__(self, "values", values)

    @classmethod
    def constant(cls, kind: Kind, value: float) -> "RateTable":
        return cls(kind, (), np.array(value))

    def over(self, names: Sequence[str]) -> Floats:
        """The values with an axis for each of `names`, of length 1 where the table does not vary."""
        order = [self.factors.index(name) for name in names if name in self.factors]
        absent = [axis for axis, name in enumerate(names) if name not in self.factors]
        return np.expand_dims(self.values.transpose(order), absent)


@dataclass(frozen=True, eq=False)
class Tariff:
    """Rate tables over the levels of some factors."""

    factors: tuple[Factor, ...]
    tables: tuple[RateTable, ...]

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(f.name for f in self.factors)

    @property
    def combinations(self) -> int:
        return math.prod(len(f.levels) for f in self.factors)

    def factor(self, name: str) -> Factor:
        return self.factors[self.names.index(name)]

    def of_kind(self, kind: Kind) -> list[RateTable]:
        return [table for table in self.tables if table.kind == kind]

    def predict(self, frame: Frame, unseen: Unseen = "error") -> "pd.Series[float]":
        """The rate of each row. An unseen level is an error, or gives NaN, or is rated as the base level."""
        if unseen == "average":
            raise ModelError("A tariff alone has no weights to average by. Use the fit's `predict`, or `rate_frame`.")
        frame = as_frame(frame)
        codes, unknown = self.codes_of(frame), np.zeros(len(frame), dtype=bool)
        for factor in self.factors:
            if (lacking := codes[factor.name] < 0).any() and unseen not in ("null", "base"):
                levels = dict.fromkeys(map(level_text, frame[factor.name][lacking].unique()))
                raise ModelError(
                    f"{np.count_nonzero(lacking):,} rows have levels of {factor.name!r} that the tariff "
                    f"lacks: {listed(natural_order(levels))}. "
                    "Map them to known levels, or pass unseen='null', 'base' or, to a fit, 'average'."
                )
            codes[factor.name] = np.where(lacking, factor.code(factor.base), codes[factor.name])
            unknown |= lacking
        rates = self.evaluate(codes, len(frame))
        return pd.Series(np.where(unknown & (unseen == "null"), np.nan, rates), frame.index, name="rate")

    def codes_of(self, rows: Frame | Cells) -> dict[str, Codes]:
        """Each row's position among each factor's levels; -1 where the tariff lacks its level."""
        codes, rows = {}, rows if isinstance(rows, Cells) else as_frame(rows)
        for f in self.factors:
            if isinstance(rows, Cells):
                own, texts = rows.codes_of(f.name), list(rows.factor(f.name).levels)
            else:
                own, texts = encode(column_of(rows, f.name))
            codes[f.name] = positions(texts, f.levels)[own]
        return codes

    def rates_of(self, cells: Cells) -> Floats:
        """The rate of each cell; the cells' own offset is not applied."""
        if all(f.levels == cells.factor(f.name).levels for f in self.factors):
            return self.evaluate({name: cells.codes_of(name) for name in self.names}, len(cells))
        return self.predict(cells.over([*map(cells.factor, self.names)]).levels_frame()).to_numpy()

    def evaluate(self, codes: Mapping[str, Codes], rows: int) -> Floats:
        """The formula, at the given level codes."""
        looked_up = ((t.kind, t.values[tuple(codes[name] for name in t.factors)]) for t in self.tables)
        return _formula(looked_up, (rows,))

    def grid(self) -> Floats:
        """The rate of every combination of levels, with an axis for each factor."""
        if self.combinations > MOST_COMBINATIONS:
            raise ModelError(
                f"The tariff has {self.combinations:,} combinations of levels, too many to list. "
                "Group levels, or use models without an interaction term."
            )
        shape = tuple(len(f.levels) for f in self.factors)
        return _formula(((t.kind, t.over(self.names)) for t in self.tables), shape)

    def rates(self) -> pd.DataFrame:
        """One row for each combination of levels, seen or not."""
        grid = self.grid()
        axes: tuple[Any, ...] = np.indices(grid.shape, np.int32, sparse=True)
        columns = {
            f.name: pd.Categorical.from_codes(
                np.broadcast_to(axis, grid.shape).ravel(), pd.Index(f.levels, dtype="str")
            )
            for f, axis in zip(self.factors, axes, strict=True)
        }
        return pd.DataFrame({**columns, "rate": grid.ravel()})

    def terms(self) -> pd.DataFrame:
        """One row for each term: `kind`, the levels that it applies to (null: any), and `value`."""
        texts: dict[str, list[str | None]] = {name: [] for name in ("kind", *self.names)}
        values: list[float] = []
        for table in self.merged().tables:
            # A table over several factors lists only the combinations that change the rate.
            neutral = {"base": 0.0, "multiplier": 1.0}.get(table.kind) if len(table.factors) > 1 else None
            shown = np.flatnonzero(table.values.ravel() != neutral)
            axes = np.unravel_index(shown, table.values.shape) if table.factors else ()
            own = {"kind": [table.kind] * len(shown)} | {
                name: np.array(self.factor(name).levels, dtype=object)[axis].tolist()
                for name, axis in zip(table.factors, axes, strict=True)
            }
            for name, column in texts.items():
                column += own.get(name, [None] * len(shown))
            values += table.values.ravel()[shown].tolist()
        return pd.DataFrame({name: pd.array(column, "str") for name, column in texts.items()} | {"value": values})

    @classmethod
    def from_terms(cls, terms: Frame, factors: Sequence[Factor]) -> "Tariff":
        """The tariff whose `terms()` are given."""
        tables, terms = [], as_frame(terms)
        kinds, numbers = terms["kind"].tolist(), terms["value"].to_numpy()
        levels = {f.name: terms[f.name].to_numpy(object) for f in factors}
        given = [pd.notna(own) for own in levels.values()]
        rows_of: dict[tuple[Any, ...], list[int]] = {}
        for row, key in enumerate(zip(kinds, *(own.tolist() for own in given), strict=True)):
            rows_of.setdefault(key, []).append(row)
        for (kind, *named), rows in rows_of.items():
            used = [*compress(factors, named)]
            values = np.full([len(f.levels) for f in used], 0.0 if kind == "base" else 1.0)
            values[tuple(positions(levels[f.name][rows], f.levels) for f in used)] = numbers[rows if used else rows[0]]
            tables.append(RateTable(kind, tuple(f.name for f in used), values))
        return cls(tuple(factors), tuple(tables))

    def merged(self) -> "Tariff":
        """The same tariff with one table for each kind and set of factors."""
        merged: dict[tuple[Kind, tuple[str, ...]], Floats] = {}
        for table in self.tables:
            names = tuple(name for name in self.names if name in table.factors)
            values = table.over(names)
            if (earlier := merged.get((table.kind, names))) is not None:
                values = earlier + values if table.kind == "base" else earlier * values
            merged[table.kind, names] = values
        order = sorted(merged, key=lambda key: (("base", "multiplier", "interaction").index(key[0]), len(key[1])))
        return replace(self, tables=tuple(RateTable(*key, merged[key]) for key in order))


def fixed_tables(factors: Iterable[Factor], kind: Kind = "multiplier") -> list[RateTable]:
    """A table for each fixed scale."""
    return [RateTable(kind, (f.name,), f.fixed_scale()) for f in factors if f.fixed is not None]


def _formula(terms: Iterable[tuple[Kind, Floats]], shape: tuple[int, ...]) -> Floats:
    base, multiplier = np.zeros(shape), np.ones(shape)
    interaction: Floats | None = None
    for kind, values in terms:
        if kind == "base":
            base += values
        elif kind == "multiplier":
            multiplier *= values
        else:
            interaction = values if interaction is None else interaction * values
    return np.asarray(base * multiplier + (0.0 if interaction is None else interaction))
