"""The latest year's cells, by every coding and cover that a tariff uses, so that other tariffs can rate them."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from tariff_models.arrays import Floats, ratio, totals
from tariff_models.minimum import at_least
from tariff_pipeline.formatting import change
from tariff_pipeline.published.manifest import Cover, FactorCoding
from tariff_pipeline.published.tariff import Published, PublishedTariff, require_intact
from tariff_pipeline.storage.parquet import read_table

TOTAL = ""  # Among the rates of the perils, the key of their sum.
POLICY_KIND = "(policy)"  # The column whose number is shared by the cells that hold the covers of the same policies.


@dataclass(frozen=True)
class Portfolio:
    """Cells with their weights, which a tariff can rate if they have a column for each of its codings and covers.

    `columns` has the coding of each column of levels, and the cover of each column of true and false.
    """

    columns: dict[str, FactorCoding | Cover]
    cells: pd.DataFrame = field(default_factory=pd.DataFrame)

    @classmethod
    def of(cls, published: Published) -> "Portfolio":
        """Read the portfolio that was published with a tariff."""
        factor_columns: dict[str, FactorCoding | Cover] = dict(published.codings)
        columns = published.manifest.get("portfolio_columns", factor_columns)  # Only a sum of perils has the key.
        require_intact(published.folder, "portfolio.parquet")
        level_columns = tuple(name for name, definition in columns.items() if "column" in definition)
        return cls(columns, read_table(published.folder / "portfolio.parquet", level_columns)[0])

    @property
    def weight(self) -> Floats:
        return self.cells["weight"].to_numpy()

    def column_of(self, definition: FactorCoding | Cover | None) -> str | None:
        """Find the column that has this coding or cover."""
        return next((name for name, candidate in self.columns.items() if candidate == definition), None)

    def missing_columns(self, published: Published) -> list[str]:
        """List the factors and covers of a tariff that these cells do not show."""
        missing = []
        for part in published.parts.values():
            missing += [name for name, coding in part.codings.items() if not self.column_of(coding)]
        for peril in published.parts:
            cover = published.cover(peril)
            if cover and not self.column_of(cover):
                missing.append(f"the cover of {peril}")
        lacks_policies = share_column(TOTAL) in self.cells and self.is_by_cover and POLICY_KIND not in self.cells
        if published.minimum_rate and lacks_policies:  # An earlier release did not record them.
            missing.append("the rows that share a minimum")
        return list(dict.fromkeys(missing))

    def levels(self, codings: dict[str, FactorCoding]) -> pd.DataFrame:
        """Return each cell's level of the factors that have these codings."""
        columns = {name: self.cells[self.column_of(coding)] for name, coding in codings.items()}
        return pd.DataFrame(columns, self.cells.index)

    def with_cover(self, rates: Floats, cover: Cover | None) -> Floats:
        """Make the rates zero for cells without the cover, and NaN where it is unknown."""
        if not cover:
            return rates
        is_covered = self.cells[self.column_of(cover)].to_numpy(float, na_value=np.nan)
        return np.where(is_covered == 0, 0.0, is_covered * rates)

    def shares(self, scope: str) -> Floats:
        """Return what each cell's weight counts for in one peril or, as years of whole policies, in the `TOTAL`.

        It is 1 unless rows are single covers of their policy, or refunds of some.
        """
        name = share_column(scope)
        return self.cells[name].to_numpy(float) if name in self.cells else np.ones(len(self.cells))

    @property
    def is_by_cover(self) -> bool:
        """Whether some policies have a row for each cover."""
        return bool(((self.shares(TOTAL) == 0) & (self.weight > 0)).any())

    def notes_on_previous(self, previous: Published, old: Floats, new: Floats) -> list[str]:
        """Give a note where rows are single covers, and the previous tariff, without perils, may price a whole policy.

        `old` and `new` are the totals of `charged`.
        """
        if not (isinstance(previous, PublishedTariff) and self.is_by_cover):
            return []
        weight = np.where(np.isfinite(old + new), self.weight, 0)
        before = weight @ np.nan_to_num(old * self.shares(TOTAL))
        after = weight @ np.nan_to_num(new)
        if before <= 0:
            return []
        return [
            f"{previous.label} has no perils, and was charged on each of a policy's rows, one for each cover. "
            f"If it is the price of a whole policy, the overall change from it is {change(after / before - 1)}."
        ]

    def charged(self, rates: dict[str, Floats], expense: float, minimum: float) -> dict[str, Floats]:
        """Turn the rates of `with_total` into what is charged for a unit of each cell's weight.

        A policy with several rows then pays the expense once, and the minimum on the sum of its covers.
        """
        perils = {name: peril_rates for name, peril_rates in rates.items() if name != TOTAL}
        if not perils or all((self.shares(name) == 1).all() for name in rates):
            return rates
        shares = self.shares(TOTAL)
        charged = with_total({name: perils[name] * self.shares(name) for name in perils}, expense * shares, minimum=0)
        if minimum:
            policy_rates = self._policy_rates(charged[TOTAL])
            charged[TOTAL] = charged[TOTAL] + shares * (at_least(policy_rates, minimum) - policy_rates)
        return charged

    def _policy_rates(self, charged: Floats) -> Floats:
        """Return, for each cell that counts its policies' years, what they pay for a year on all their rows."""
        shares = self.shares(TOTAL)
        kind = (
            self.cells[POLICY_KIND].to_numpy(np.intp) if POLICY_KIND in self.cells else np.zeros(len(shares), np.intp)
        )
        paid, years = (totals(kind, self.weight * values, kind.max() + 1)[kind] for values in (charged, shares))
        return np.where((kind > 0) & (shares != 0) & (years != 0), ratio(paid, years), charged * shares)

    def charged_by(self, published: Published) -> Floats:
        """Return what a tariff charges in all for a unit of each cell's weight."""
        return self.charged(self.rates(published), published.added_to_parts, published.minimum_rate)[TOTAL]

    def rates(self, published: Published) -> dict[str, Floats]:
        """Rate the cells with a tariff: for each peril, and in `TOTAL`."""
        rates = {}
        for peril, part in published.parts.items():
            if_covered = part.rates_of_levels(self.levels(part.codings))
            rates[peril] = self.with_cover(if_covered, published.cover(peril))
        return with_total(rates, published.added_to_parts, published.minimum_rate)


def with_total(rates: dict[str, Floats], expense: float | Floats, minimum: float) -> dict[str, Floats]:
    """Add the `TOTAL` to the perils' rates. A tariff without perils has its only rates under that key."""
    total = at_least(np.sum([*rates.values()], axis=0) + expense, minimum)
    return {TOTAL: total} | {name: peril_rates for name, peril_rates in rates.items() if name != TOTAL}


def share_column(scope: str) -> str:
    """Name the column that has the `Portfolio.shares` of a peril, or of the `TOTAL`."""
    return f"(share) {scope}".strip()


class RatedCells(NamedTuple):
    """Cells with their old and new rates, in the order that `rate_impact` takes them."""

    levels: pd.DataFrame
    weight: Floats
    old: Floats
    new: Floats


def netted(levels: pd.DataFrame, shares: Floats, weight: Floats, old: Floats, new: Floats) -> RatedCells:
    """Sum the cells that have the same levels, since a policy's single covers and refunds fall in different ones."""
    if (shares == 1).all() and (weight >= 0).all():
        return RatedCells(levels, weight, old, new)
    is_rated = np.isfinite(old + new)
    keys = [*(levels[name] for name in levels), pd.Series(is_rated, levels.index)]
    group = np.asarray(levels.groupby(keys, observed=True, dropna=False).ngroup(), np.intp)
    _, first_cells = np.unique(group, return_index=True)

    def weighted_sum(values: Floats) -> Floats:
        return totals(group, np.nan_to_num(weight * values), len(first_cells))

    policy_years = weighted_sum(shares)
    return RatedCells(
        levels=levels.iloc[first_cells],
        weight=policy_years,
        old=ratio(weighted_sum(old), policy_years) * np.where(is_rated[first_cells], 1, np.nan),
        new=ratio(weighted_sum(new), policy_years),
    )
