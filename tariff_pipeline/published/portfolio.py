"""The latest year's cells, by every coding and cover that a tariff uses, so that other tariffs can rate them."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from tariff_models.arrays import Floats, ratio, totals
from tariff_pipeline.formatting import change
from tariff_pipeline.published.tariff import Published, PublishedTariff, require_intact
from tariff_pipeline.storage.parquet import read_table

TOTAL = ""  # Among the rates of the perils, their sum.


@dataclass(frozen=True)
class Portfolio:
    """`columns` has the coding of each column of levels, and the cover of each column of true and false."""

    columns: dict[str, dict[str, Any]]
    cells: pd.DataFrame = field(default_factory=pd.DataFrame)

    @classmethod
    def of(cls, published: Published) -> "Portfolio":
        columns = published.manifest.get("portfolio_columns", published.codings)
        require_intact(published.folder, "portfolio.parquet")
        levels = tuple(name for name, own in columns.items() if "column" in own)
        return cls(columns, read_table(published.folder / "portfolio.parquet", levels)[0])

    @property
    def weight(self) -> Floats:
        return self.cells["weight"].to_numpy()

    def column_of(self, definition: dict[str, Any] | None) -> str | None:
        return next((name for name, own in self.columns.items() if own == definition), None)

    def lacking(self, published: Published) -> list[str]:
        """The factors and covers of a tariff that these cells do not show."""
        found = [n for p in published.parts.values() for n, own in p.codings.items() if not self.column_of(own)]
        found += [
            f"the cover of {p}" for p in published.parts if (own := published.cover(p)) and not self.column_of(own)
        ]
        return list(dict.fromkeys(found))

    def levels(self, codings: dict[str, dict[str, Any]]) -> pd.DataFrame:
        return pd.DataFrame({name: self.cells[self.column_of(own)] for name, own in codings.items()}, self.cells.index)

    def with_cover(self, rates: Floats, cover: dict[str, Any] | None) -> Floats:
        """Zero without the cover, and NaN where it is unknown."""
        if not cover:
            return rates
        has = self.cells[self.column_of(cover)].to_numpy(float, na_value=np.nan)
        return np.where(has == 0, 0.0, has * rates)

    def shares(self, scope: str) -> Floats:
        """What each cell's weight counts for in one peril or, as years of whole policies, in the `TOTAL`.

        It is 1 unless rows are single covers of their policy, or refunds of some.
        """
        name = share_of(scope)
        return self.cells[name].to_numpy(float) if name in self.cells else np.ones(len(self.cells))

    @property
    def is_by_cover(self) -> bool:
        """Whether some policies have a row for each cover."""
        return bool(((self.shares(TOTAL) == 0) & (self.weight > 0)).any())

    def doubts_about(self, previous: Published, old: Floats, new: Floats) -> list[str]:
        """A tariff without perils may have priced a cover or a policy. The rates are the `charged` totals."""
        if not (isinstance(previous, PublishedTariff) and self.is_by_cover):
            return []
        weight = np.where(np.isfinite(old + new), self.weight, 0)
        before, after = weight @ np.nan_to_num(old * self.shares(TOTAL)), weight @ np.nan_to_num(new)
        if before <= 0:
            return []
        return [
            f"{previous.label} has no perils, and was charged on each of a policy's rows, one for each cover. "
            f"If it is the price of a whole policy, the overall change from it is {change(after / before - 1)}."
        ]

    def charged(self, rates: dict[str, Floats]) -> dict[str, Floats]:
        """For each unit of the cells' weight, so that a policy pays the fixed expense once."""
        perils = {name: own for name, own in rates.items() if name != TOTAL}
        if not perils or all((self.shares(name) == 1).all() for name in rates):
            return rates
        expense = (rates[TOTAL] - np.sum([*perils.values()], axis=0)) * self.shares(TOTAL)
        return with_total({name: own * self.shares(name) for name, own in perils.items()}, expense)

    def rates(self, published: Published) -> dict[str, Floats]:
        """Of each peril, and their `TOTAL`."""

        def of(part: PublishedTariff) -> Floats:
            return part.rates_of_levels(self.levels(part.codings))

        rates = {name: self.with_cover(of(part), published.cover(name)) for name, part in published.parts.items()}
        return with_total(rates, published.added_to_parts)


def with_total(rates: dict[str, Floats], expense: float | Floats) -> dict[str, Floats]:
    return {TOTAL: np.sum([*rates.values()], axis=0) + expense} | rates


def share_of(scope: str) -> str:
    return f"(share) {scope}".strip()


def netted(
    levels: pd.DataFrame, shares: Floats, weight: Floats, old: Floats, new: Floats
) -> tuple[pd.DataFrame, Floats, Floats, Floats]:
    """A policy's rows for single covers, and its refunds, fall in other cells. Sum those that have the same levels."""
    if (shares == 1).all() and (weight >= 0).all():
        return levels, weight, old, new
    known = np.isfinite(old + new)
    keys = [*(levels[name] for name in levels), pd.Series(known, levels.index)]
    group = np.asarray(levels.groupby(keys, observed=True, dropna=False).ngroup(), np.intp)
    first = np.unique(group, return_index=True)[1]
    years, before, after = (totals(group, np.nan_to_num(weight * own), len(first)) for own in (shares, old, new))
    return levels.iloc[first], years, ratio(before, years) * np.where(known[first], 1, np.nan), ratio(after, years)
