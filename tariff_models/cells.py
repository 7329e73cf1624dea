"""The experience that a model is fitted to: level codes, a weight and an observed rate for each cell."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from tariff_models.arrays import Codes, Floats, Mask, combinations, ratio, totals
from tariff_models.errors import ModelError, listed, suggestion
from tariff_models.factors import Factor, column_of, encode, positions
from tariff_models.frames import Frame, as_frame
from tariff_models.scatter import Scatter
from tariff_models.targets import COUNT_FACTOR, MEASURES, Target


@dataclass(frozen=True, eq=False, repr=False)
class Cells:
    """Cells with positive weight. Make them with `Cells.from_frame`.

    `codes[i]` holds each cell's position in `factors[i].levels`, and every factor has a base level.
    `offset` is a known multiplier of each cell's rate, beyond the factors' fixed scales.
    `counts` has the claim counts beside a pure premium or loss ratio, where the frame has them. `scatter` is that of
    the rows within each cell, and `all_levels` also has the levels without weight. `count_factor` is what claim counts
    have been multiplied by, which leaves them fewer than they look.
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

        The keywords name the frame's columns; only the two that the target uses are required.
        """
        if target not in MEASURES:
            raise ModelError(f"There is no target {target!r}. {suggestion(target, MEASURES)}")
        frame = as_frame(frame)
        columns = {"exposure": exposure, "claim_count": claim_count, "claim_amount": claim_amount, "premium": premium}
        claims_name, weight_name = (columns[measure] for measure in MEASURES[target])
        given = [f if isinstance(f, Factor) else Factor(f) for f in _as_list(factors)]
        if len({f.name for f in given}) < len(given):
            raise ModelError(f"A factor is named twice among {listed(f.name for f in given)}. Remove one.")
        encoded = [encode(column_of(frame, f.name)) for f in given]
        cell, example = combinations([c for c, _ in encoded], [len(n) for _, n in encoded], len(frame))
        by_row = _numbers(frame, claims_name), _numbers(frame, weight_name)
        claims, weight = (totals(cell, values, len(example)) for values in by_row)

        if (weight < 0).any():
            row = frame.iloc[example[np.argmin(weight)]]
            place = ", ".join(f"{f.name} = {row[f.name]}" for f in given)
            raise ModelError(f"The cell {place} has negative {weight_name}. Correct or remove its rows.")
        kept = weight > 0
        if not kept.any():
            raise ModelError(f"No row has any {weight_name}, so there is nothing to fit. Check the column.")
        notes = []
        if lost := np.count_nonzero(claims[~kept]):
            notes.append(
                f"{lost:,} cells have no {weight_name} and cannot be fitted; "
                f"they hold {claims_name} of {claims[~kept].sum():,.10g}."
            )
        counts = None
        scatter = (
            Scatter.of(cell, *by_row, ratio(claims, weight, 0.0)).where(kept) if len(cell) > len(example) else None
        )
        if target in ("pure_premium", "loss_ratio") and claim_count in frame.columns:
            with suppress(ModelError):  # Whatever needs them says so.
                counts = totals(cell, _numbers(frame, claim_count), len(example))[kept]
        factor = None
        if target == "frequency" and COUNT_FACTOR in frame.columns:
            factor = ratio(totals(cell, by_row[1] * _numbers(frame, COUNT_FACTOR), len(example)), weight)[kept]
        if not kept.all():
            example, claims, weight = example[kept], claims[kept], weight[kept]
        resolved = [
            _resolve(f, c.take(example).astype(np.intp), n, weight) for f, (c, n) in zip(given, encoded, strict=True)
        ]
        own, codes, weights = zip(*resolved, strict=True) if resolved else ((), (), ())
        named = {f.name: tuple(dict.fromkeys([*f.levels, *seen])) for f, (_, seen) in zip(given, encoded, strict=True)}
        cells = cls(own, codes, weight, claims / weight, target, None, tuple(notes), counts, scatter, named, factor)
        vars(cells)["level_weights"] = dict(zip(cells.names, weights, strict=True))  # Saves summing them again.
        return cells

    def __len__(self) -> int:
        return len(self.weight)

    def __repr__(self) -> str:
        shape = " x ".join(f"{f.name} ({len(f.levels)})" for f in self.factors)
        return f"<{len(self):,} cells of {self.target}: {shape}>"

    @property
    def names(self) -> tuple[str, ...]:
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
        return {name: self.by_level(name, self.weight) for name in self.names}

    @cached_property
    def level_claims(self) -> dict[str, Floats]:
        return {name: self.by_level(name, self.claims) for name in self.names}

    @cached_property
    def scale(self) -> Floats:
        """The known multiplier of each cell: its fixed scales and its offset."""
        scale = np.ones(len(self)) if self.offset is None else self.offset
        for factor, codes in zip(self.factors, self.codes, strict=True):
            if factor.fixed is not None:
                scale = scale * factor.fixed_scale()[codes]
        return scale

    def factor(self, name: str) -> Factor:
        return self.factors[self._position(name)]

    def codes_of(self, name: str) -> Codes:
        return self.codes[self._position(name)]

    def by_level(self, name: str, values: Floats) -> Floats:
        """Sums of a value of each cell, for each level of a factor."""
        return totals(self.codes_of(name), values, len(self.factor(name).levels))

    def where(self, kept: Mask) -> "Cells":
        """Some of the cells. The factors keep all their levels, so a level may be left without weight."""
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
        """The same cells by some of their factors, with lists of levels that hold at least their own."""
        codes = [
            self.codes_of(f.name)
            if f.levels == (own := self.factor(f.name).levels)
            else positions(own, f.levels).take(self.codes_of(f.name))
            for f in factors
        ]
        return replace(self, factors=tuple(factors), codes=tuple(codes))

    def merged(self, names: Sequence[str]) -> "Cells":
        """With one cell for each combination of some of the factors, and of the offset."""
        factors = tuple(map(self.factor, names))
        codes, sizes = [*map(self.codes_of, names)], [len(f.levels) for f in factors]
        offsets = [] if self.offset is None else [np.unique(self.offset, return_inverse=True)[1]]
        cell, example = combinations(codes + offsets, sizes + [int(own.max()) + 1 for own in offsets], len(self))
        if len(example) == len(self):
            return self.over(factors)
        weight, claims = (totals(cell, values, len(example)) for values in (self.weight, self.claims))
        off = self.observed - (claims / weight)[cell]
        own = self.scatter or Scatter(self.rows, 0 * off, 0 * off, self.weight**2)
        moved = own.rows, self.squares_about(self.observed - off), own.products + off * own.weights, own.weights
        return replace(
            self,
            factors=factors,
            codes=tuple(own[example] for own in codes),
            weight=weight,
            observed=claims / weight,
            offset=None if self.offset is None else self.offset[example],
            counts=None if self.counts is None else totals(cell, self.counts, len(example)),
            scatter=Scatter(*(totals(cell, values, len(example)) for values in moved)),
            count_factor=None
            if self.count_factor is None
            else totals(cell, self.weight * self.count_factor, len(example)) / weight,
        )

    def with_all_levels(self) -> "Cells":
        """Also with the levels that were named or seen but have no weight, for a method that can rate them."""
        whole = {name: levels for name, levels in self.all_levels.items() if name in self.names}
        factors = [
            replace(f, levels=whole[f.name]) if f.fixed is None and set(f.levels) < set(whole.get(f.name, ())) else f
            for f in self.factors
        ]
        return self if all(a is b for a, b in zip(factors, self.factors, strict=True)) else self.over(factors)

    @cached_property
    def rows(self) -> Floats:
        """How many rows with weight each cell sums."""
        return np.ones(len(self)) if self.scatter is None else self.scatter.rows

    @property
    def inflation(self) -> Floats:
        """The variance of each cell's claim count over its mean, if the claims observed are Poisson."""
        return np.ones(len(self)) if self.count_factor is None else self.count_factor

    def squares_about(self, rates: Floats) -> Floats:
        """For each cell, the sum over its rows of (claims - weight * rate)^2."""
        off = self.observed - rates
        if self.scatter is None:
            return (self.weight * off) ** 2
        return self.scatter.squares + off * (2 * self.scatter.products + off * self.scatter.weights)

    def levels_frame(self) -> pd.DataFrame:
        """The levels of each cell, as categorical columns."""
        return pd.DataFrame(
            {
                f.name: pd.Categorical.from_codes(codes, pd.Index(f.levels))
                for f, codes in zip(self.factors, self.codes, strict=True)
            },
            index=pd.RangeIndex(len(self)),
        )

    def describe(self, chosen: Mask, most: int = 3) -> str:
        """Some cells by their levels, for a message."""
        rows = np.flatnonzero(chosen)
        shown = [
            ", ".join(f"{f.name} = {f.levels[c[row]]}" for f, c in zip(self.factors, self.codes, strict=True))
            for row in rows[:most]
        ]
        rest = f" and {len(rows) - most:,} more" if len(rows) > most else ""
        return "; ".join(f"({cell})" for cell in shown) + rest

    def _position(self, name: str) -> int:
        if name not in self.names:
            raise ModelError(f"There is no factor {name!r}. {suggestion(name, self.names)}")
        return self.names.index(name)


def _as_list(factors: Sequence[str | Factor]) -> list[str | Factor]:
    return [factors] if isinstance(factors, str) else list(factors)


def _numbers(frame: pd.DataFrame, name: str) -> Floats:
    column = column_of(frame, name)
    # pandas would turn these into counts of microseconds.
    if (kind := pd.api.types.infer_dtype(column.head(1000).dropna().astype(object))).startswith(
        ("time", "date", "period")
    ):
        remedy = "Give years, as in `(end - start).dt.days / 365.25`; add a day if the end date is covered."
        raise ModelError(f"Column {name!r} holds {'durations' if 'delta' in kind else 'dates'}, not numbers. {remedy}")
    numbers = pd.to_numeric(column, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    if not (finite := np.isfinite(numbers)).all():
        row = int(np.argmin(finite))
        raise ModelError(
            f"Column {name!r} holds {column.iloc[row]} in row {frame.index[row]}, which is not a finite "
            f"number (rows like it: {np.count_nonzero(~finite):,}). Correct them; use fillna(0) where "
            "empty means none."
        )
    return numbers


def _resolve(factor: Factor, codes: Codes, seen: list[str], weight: Floats) -> tuple[Factor, Codes, Floats]:
    """Give a factor the levels that have weight, in its own order, and a base level. Also returns those weights."""
    weights = dict(zip(seen, totals(codes, weight, len(seen)), strict=True))
    levels = [level for level in dict.fromkeys([*factor.levels, *seen]) if weights.get(level, 0) > 0]
    base = factor.base or max(levels, key=lambda level: weights[level])
    if base not in levels:
        raise ModelError(f"The base level {base!r} of {factor.name!r} has no data. {suggestion(base, levels)}")
    resolved = replace(factor, levels=tuple(levels), base=base)
    resolved.fixed_scale()  # Refuses an incomplete scale now, not in the middle of a fit.
    codes = codes if levels == seen else positions(seen, levels)[codes]
    return resolved, codes, np.array([weights[level] for level in levels])
