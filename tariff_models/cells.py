"""The experience that a model is fitted to: level codes, a weight and an observed rate for each cell."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from tariff_models.arrays import Codes, Floats, Mask, combinations, ratio, totals
from tariff_models.errors import ModelError, listed, suggestion
from tariff_models.factors import Factor, column_of, encode, positions
from tariff_models.frames import Frame, as_frame, finite_numbers
from tariff_models.scatter import Scatter
from tariff_models.targets import COUNT_FACTOR, MEASURES, Target


@dataclass(frozen=True, eq=False, repr=False)
class Cells:
    """Experience summed to one cell for each combination of levels. Make it with `Cells.from_frame`.

    Attributes
    ----------
    factors : tuple of Factor
        The rating factors, each with its levels and a base level.
    codes : tuple of numpy.ndarray
        ``codes[i]`` holds each cell's position in ``factors[i].levels``.
    weight : numpy.ndarray
        Each cell's exposure, claim count or premium, as the target has it. It is positive.
    observed : numpy.ndarray
        Each cell's claims per unit of weight.
    target : {"frequency", "severity", "pure_premium", "loss_ratio"}
        What `observed` is.
    offset : numpy.ndarray, optional
        A known multiplier of each cell's rate, beyond the factors' fixed scales.
    notes : tuple of str
        Remarks on data that could not be used.
    counts : numpy.ndarray, optional
        The claim counts beside a pure premium or loss ratio, where the frame has them.
    scatter : Scatter, optional
        How the rows vary within each cell. None where each cell is one row.
    all_levels : mapping of factor to tuple of str
        Each factor's levels, with those that have no weight.
    count_factor : numpy.ndarray, optional
        What development and trend have multiplied each cell's claim count by. Divide by it for the observed count.
    """

    factors: tuple[Factor, ...]
    codes: tuple[Codes, ...]
    weight: Floats
    observed: Floats
    target: Target
    offset: Floats | None = None
    notes: tuple[str, ...] = ()
    counts: Floats | None = None
    scatter: Scatter | None = None
    all_levels: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    count_factor: Floats | None = None

    def __post_init__(self) -> None:
        for array in (*self.codes, self.weight, self.observed):
            array.flags.writeable = False

    @classmethod
    def from_frame(
        cls,
        frame: Frame,
        factors: Sequence[str | Factor],
        target: Target = "pure_premium",
        *,
        exposure: str = "exposure",
        claim_count: str = "claim_count",
        claim_amount: str = "claim_amount",
        premium: str = "premium",
    ) -> "Cells":
        """Sum rows, of policies or of finer cells, to one cell for each combination of levels.

        Parameters
        ----------
        frame : pandas.DataFrame, Polars DataFrame or Arrow table
            A column for each factor, and the two that the target needs.
        factors : sequence of str or Factor
            The rating factors. Each distinct value is a level, so band a number first.
        target : {"pure_premium", "frequency", "severity", "loss_ratio"}, default "pure_premium"
            The rate to model: claim amount over exposure, claim count over exposure, claim amount over claim count,
            or claim amount over premium. The denominator is the cells' weight.
        exposure, claim_count, claim_amount, premium : str
            The names of the frame's columns.

        Returns
        -------
        Cells
            The cells with positive weight. Their `notes` say if the others held claims.

        Raises
        ------
        ModelError
            If a column is missing or holds anything but finite numbers, a cell has negative weight, no row has
            weight, a factor is named twice, a base level has no data, or a fixed scale lacks a level.

        Examples
        --------
        Zone A has (100 + 200) / (1 + 2) = 100, and zone B has 500 / 2 = 250.

        >>> import pandas as pd
        >>> import tariff_models as tm
        >>> rows = pd.DataFrame({"zone": ["A", "A", "B"], "years": [1, 2, 2], "claim_amount": [100, 200, 500]})
        >>> cells = tm.Cells.from_frame(rows, ["zone"], exposure="years")
        >>> cells
        <2 cells of pure_premium: zone (2)>
        >>> cells.weight.tolist(), cells.observed.tolist()
        ([3.0, 2.0], [100.0, 250.0])
        """
        if target not in MEASURES:
            raise ModelError(f"There is no target {target!r}. {suggestion(target, MEASURES)}")
        frame = as_frame(frame)
        columns = {"exposure": exposure, "claim_count": claim_count, "claim_amount": claim_amount, "premium": premium}
        claims_name, weight_name = (columns[measure] for measure in MEASURES[target])
        encoded = [_EncodedFactor(f, *encode(column_of(frame, f.name))) for f in _as_factors(factors)]
        cell_of_row, example_row = combinations(
            [column.codes for column in encoded], [len(column.levels) for column in encoded], len(frame)
        )
        size = len(example_row)
        row_claims = finite_numbers(frame, claims_name)
        row_weight = finite_numbers(frame, weight_name)
        claims = totals(cell_of_row, row_claims, size)
        weight = totals(cell_of_row, row_weight, size)

        if (weight < 0).any():
            row = frame.iloc[example_row[np.argmin(weight)]]
            place = ", ".join(f"{column.factor.name} = {row[column.factor.name]}" for column in encoded)
            raise ModelError(f"The cell {place} has negative {weight_name}. Correct or remove its rows.")
        kept = weight > 0
        if not kept.any():
            raise ModelError(f"No row has any {weight_name}, so there is nothing to fit. Check the column.")
        notes = []
        if lost_cells := np.count_nonzero(claims[~kept]):
            notes.append(
                f"{lost_cells:,} cells have no {weight_name} and cannot be fitted; "
                f"they hold {claims_name} of {claims[~kept].sum():,.10g}."
            )

        scatter = counts = count_factor = None
        if len(frame) > size:
            scatter = Scatter.of(cell_of_row, row_claims, row_weight, ratio(claims, weight, otherwise=0.0)).where(kept)
        if target in ("pure_premium", "loss_ratio") and claim_count in frame.columns:
            with suppress(ModelError):  # The counts are optional here; a method that needs them says so.
                counts = totals(cell_of_row, finite_numbers(frame, claim_count), size)[kept]
        if target == "frequency" and COUNT_FACTOR in frame.columns:
            weighted_factor = totals(cell_of_row, row_weight * finite_numbers(frame, COUNT_FACTOR), size)
            count_factor = ratio(weighted_factor, weight)[kept]
        if not kept.all():
            example_row, claims, weight = example_row[kept], claims[kept], weight[kept]

        resolved = [_resolve(column, example_row, weight) for column in encoded]
        cells = cls(
            factors=tuple(column.factor for column in resolved),
            codes=tuple(column.codes for column in resolved),
            weight=weight,
            observed=claims / weight,
            target=target,
            notes=tuple(notes),
            counts=counts,
            scatter=scatter,
            all_levels={column.factor.name: column.all_levels for column in encoded},
            count_factor=count_factor,
        )
        # Fills the cached property, which saves summing the weights again.
        vars(cells)["level_weights"] = {column.factor.name: column.level_weights for column in resolved}
        return cells

    def __len__(self) -> int:
        return len(self.weight)

    def __repr__(self) -> str:
        shape = " x ".join(f"{f.name} ({len(f.levels)})" for f in self.factors)
        return f"<{len(self):,} cells of {self.target}: {shape}>"

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the factors."""
        return tuple(f.name for f in self.factors)

    @property
    def free(self) -> tuple[Factor, ...]:
        """The factors that have relativities to estimate: no fixed scale, and more than one level."""
        return tuple(f for f in self.factors if f.fixed is None and len(f.levels) > 1)

    @cached_property
    def claims(self) -> Floats:
        """The claim count or amount of each cell."""
        return self.weight * self.observed

    @cached_property
    def level_weights(self) -> dict[str, Floats]:
        """For each factor, the weight of each level."""
        return {name: self.by_level(name, self.weight) for name in self.names}

    @cached_property
    def level_claims(self) -> dict[str, Floats]:
        """For each factor, the claim count or amount of each level."""
        return {name: self.by_level(name, self.claims) for name in self.names}

    @cached_property
    def scale(self) -> Floats:
        """The known multiplier of each cell: its fixed scales and its offset."""
        scale = np.ones(len(self)) if self.offset is None else self.offset
        for factor, codes in zip(self.factors, self.codes, strict=True):
            if factor.fixed is not None:
                scale = scale * factor.fixed_scale()[codes]
        return scale

    @cached_property
    def rows(self) -> Floats:
        """How many rows with weight each cell sums."""
        return np.ones(len(self)) if self.scatter is None else self.scatter.rows

    @property
    def inflation(self) -> Floats:
        """The variance of each cell's claim count over its mean, if the claims observed are Poisson."""
        return np.ones(len(self)) if self.count_factor is None else self.count_factor

    def factor(self, name: str) -> Factor:
        """Return a factor by its name.

        Parameters
        ----------
        name : str
            One of `names`.

        Returns
        -------
        Factor
            With its levels and base level.

        Raises
        ------
        ModelError
            If there is no such factor.
        """
        return self.factors[self._position(name)]

    def codes_of(self, name: str) -> Codes:
        """Return each cell's position among the levels of a factor.

        Parameters
        ----------
        name : str
            One of `names`; any other raises `ModelError`.

        Returns
        -------
        numpy.ndarray
            An integer for each cell.
        """
        return self.codes[self._position(name)]

    def by_level(self, name: str, values: Floats) -> Floats:
        """Sum a value over the cells of each level of a factor.

        Parameters
        ----------
        name : str
            One of `names`; any other raises `ModelError`.
        values : numpy.ndarray
            A number for each cell.

        Returns
        -------
        numpy.ndarray
            A sum for each level.
        """
        return totals(self.codes_of(name), values, len(self.factor(name).levels))

    def where(self, kept: Mask) -> "Cells":
        """Keep some of the cells.

        Parameters
        ----------
        kept : numpy.ndarray of bool
            For each cell, whether to keep it.

        Returns
        -------
        Cells
            Their factors keep all their levels, so a level may be left without weight.
        """
        return replace(
            self,
            codes=tuple(codes[kept] for codes in self.codes),
            weight=self.weight[kept],
            observed=self.observed[kept],
            offset=None if self.offset is None else self.offset[kept],
            counts=None if self.counts is None else self.counts[kept],
            scatter=None if self.scatter is None else self.scatter.where(kept),
            count_factor=None if self.count_factor is None else self.count_factor[kept],
        )

    def over(self, factors: Sequence[Factor]) -> "Cells":
        """Code the same cells by some of their factors, perhaps with other lists of levels.

        Parameters
        ----------
        factors : sequence of Factor
            Each has the name of a factor of the cells, and at least its levels.

        Returns
        -------
        Cells
            As many as before; `merged` sums those that now have the same levels.
        """
        recoded = []
        for factor in factors:
            codes, levels = self.codes_of(factor.name), self.factor(factor.name).levels
            recoded.append(codes if levels == factor.levels else positions(levels, factor.levels).take(codes))
        return replace(self, factors=tuple(factors), codes=tuple(recoded))

    def merged(self, names: Sequence[str]) -> "Cells":
        """Sum to one cell for each combination of some of the factors.

        Parameters
        ----------
        names : sequence of str
            The factors to keep.

        Returns
        -------
        Cells
            Cells with different offsets stay apart.
        """
        factors = tuple(self.factor(name) for name in names)
        keys = [self.codes_of(name) for name in names]
        sizes = [len(f.levels) for f in factors]
        if self.offset is not None:
            offsets, offset_codes = np.unique(self.offset, return_inverse=True)
            keys.append(offset_codes)
            sizes.append(len(offsets))
        new_cell, example = combinations(keys, sizes, len(self))
        if len(example) == len(self):
            return self.over(factors)

        def summed(values: Floats) -> Floats:
            return totals(new_cell, values, len(example))

        weight = summed(self.weight)
        observed = summed(self.claims) / weight
        # The scatter is restated about the merged cell's rate before it is summed.
        shift = self.observed - observed[new_cell]
        before = self.scatter or Scatter(self.rows, squares=0 * shift, products=0 * shift, weights=self.weight**2)
        scatter = Scatter(
            rows=summed(before.rows),
            squares=summed(self.squares_about(self.observed - shift)),
            products=summed(before.products + shift * before.weights),
            weights=summed(before.weights),
        )
        return replace(
            self,
            factors=factors,
            codes=tuple(self.codes_of(name)[example] for name in names),
            weight=weight,
            observed=observed,
            offset=None if self.offset is None else self.offset[example],
            counts=None if self.counts is None else summed(self.counts),
            scatter=scatter,
            count_factor=None if self.count_factor is None else summed(self.weight * self.count_factor) / weight,
        )

    def with_all_levels(self) -> "Cells":
        """Add the levels that were named or seen but have no weight, for a method that can rate them.

        Returns
        -------
        Cells
            The same cells, with longer lists of levels. A factor with a fixed scale stays as it is.
        """
        extended = {
            f.name: replace(f, levels=self.all_levels[f.name])
            for f in self.factors
            if f.fixed is None and set(f.levels) < set(self.all_levels.get(f.name, ()))
        }
        return self.over([extended.get(f.name, f) for f in self.factors]) if extended else self

    def squares_about(self, rates: Floats) -> Floats:
        """Sum (claims - weight * rate)^2 over the rows of each cell.

        Parameters
        ----------
        rates : numpy.ndarray
            A rate for each cell.

        Returns
        -------
        numpy.ndarray
            A sum of squares for each cell.
        """
        residual = self.observed - rates
        if self.scatter is None:
            return (self.weight * residual) ** 2
        return self.scatter.squares + residual * (2 * self.scatter.products + residual * self.scatter.weights)

    def levels_frame(self) -> pd.DataFrame:
        """List the levels of each cell.

        Returns
        -------
        pandas.DataFrame
            A row for each cell, and a categorical column for each factor.
        """
        columns = {
            f.name: pd.Categorical.from_codes(codes, pd.Index(f.levels))
            for f, codes in zip(self.factors, self.codes, strict=True)
        }
        return pd.DataFrame(columns, index=pd.RangeIndex(len(self)))

    def describe(self, chosen: Mask, most: int = 3) -> str:
        """Name some cells by their levels, for a message.

        Parameters
        ----------
        chosen : numpy.ndarray of bool
            For each cell, whether to name it.
        most : int, default 3
            How many to name; the rest are counted.

        Returns
        -------
        str
            Such as ``(zone = A, age = 18); (zone = B, age = 18) and 5 more``.
        """
        cells = np.flatnonzero(chosen)
        shown = [
            ", ".join(f"{f.name} = {f.levels[codes[cell]]}" for f, codes in zip(self.factors, self.codes, strict=True))
            for cell in cells[:most]
        ]
        rest = f" and {len(cells) - most:,} more" if len(cells) > most else ""
        return "; ".join(f"({levels})" for levels in shown) + rest

    def _position(self, name: str) -> int:
        if name not in self.names:
            raise ModelError(f"There is no factor {name!r}. {suggestion(name, self.names)}")
        return self.names.index(name)


class _EncodedFactor(NamedTuple):
    """A factor as the user gave it, with each row's code among the levels that the frame holds."""

    factor: Factor
    codes: Codes
    levels: list[str]

    @property
    def all_levels(self) -> tuple[str, ...]:
        """The levels that the user named, and then the frame's others."""
        return tuple(dict.fromkeys([*self.factor.levels, *self.levels]))


class _ResolvedFactor(NamedTuple):
    """A factor with its final levels and base level, and each cell's code among them."""

    factor: Factor
    codes: Codes
    level_weights: Floats


def _as_factors(factors: Sequence[str | Factor]) -> list[Factor]:
    """Turn names into factors, and refuse a name that comes twice. One name may be given without a list."""
    if isinstance(factors, str):
        factors = [factors]
    result = [f if isinstance(f, Factor) else Factor(f) for f in factors]
    if len({f.name for f in result}) < len(result):
        raise ModelError(f"A factor is named twice among {listed(f.name for f in result)}. Remove one.")
    return result


def _resolve(column: _EncodedFactor, example_row: Codes, weight: Floats) -> _ResolvedFactor:
    """Give a factor the levels that have weight, and a base level. Each cell has an `example_row` and a `weight`."""
    factor = column.factor
    codes = column.codes.take(example_row).astype(np.intp)
    weights = dict(zip(column.levels, totals(codes, weight, len(column.levels)), strict=True))
    levels = [level for level in column.all_levels if weights.get(level, 0) > 0]
    base = factor.base or max(levels, key=lambda level: weights[level])
    if base not in levels:
        raise ModelError(f"The base level {base!r} of {factor.name!r} has no data. {suggestion(base, levels)}")
    factor = replace(factor, levels=tuple(levels), base=base)
    factor.fixed_scale()  # Refuses an incomplete scale now, not in the middle of a fit.
    if levels != column.levels:
        codes = positions(column.levels, levels)[codes]
    return _ResolvedFactor(factor, codes, np.array([weights[level] for level in levels]))
