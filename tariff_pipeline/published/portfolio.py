"""The latest year's cells, by every coding and cover that a tariff uses, so that other tariffs can rate them."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from tariff_models.arrays import Floats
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

    def rates(self, published: Published) -> dict[str, Floats]:
        """Of each peril, and their `TOTAL`."""

        def of(part: PublishedTariff) -> Floats:
            return part.rates_of_levels(self.levels(part.codings))

        rates = {name: self.with_cover(of(part), published.cover(name)) for name, part in published.parts.items()}
        return with_total(rates, published.added_to_parts)


def with_total(rates: dict[str, Floats], expense: float) -> dict[str, Floats]:
    return {TOTAL: np.sum([*rates.values()], axis=0) + expense} | rates
