"""The policies of the latest year, open in DuckDB, to be priced one by one."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tariff_models.arrays import Codes, Floats, ratio, totals
from tariff_models.factors import positions
from tariff_models.impact import BANDS, EDGES
from tariff_pipeline.database import Database, literal, writable
from tariff_pipeline.ingest.entries import Entries, StoredTables
from tariff_pipeline.ingest.loaded import column_prefix
from tariff_pipeline.ingest.plan import on_level_by_start
from tariff_pipeline.published.coding import coding_of, cover_of
from tariff_pipeline.published.level_codes import UNSEEN
from tariff_pipeline.published.manifest import Cover, FactorCoding
from tariff_pipeline.published.portfolio import POLICY_KIND, TOTAL, Portfolio, share_column
from tariff_pipeline.published.quotes import level_column, rate_source_rows
from tariff_pipeline.published.tariff import Published, tariff_spellings
from tariff_pipeline.review import Review

PREMIUM_TYPE = "DECIMAL(38, 10)"


class PortfolioColumn(NamedTuple):
    name: str
    levels: list[str] | None  # None for a peril's cover, which is true or false.


class LatestYear:
    """The latest year's policies. `sum_to_cells` gives `portfolio` its cells, and most methods need that.

    `weight` is the measure that a rate is multiplied by. A `scope` is the name of a peril, or `TOTAL`.
    """

    def __init__(self, database: Database, review: Review, stored: StoredTables, weight: str) -> None:
        self.database = database
        self.review = review
        self.stored = stored
        self.weight = weight
        self._columns: dict[str, PortfolioColumn] = {}  # By the stored column.
        self._previous_rate_columns: dict[str, str] = {}  # By scope, once the lines have been rated.
        self._previous_level_columns: dict[tuple[str, str], str] = {}  # Likewise, by peril and factor.
        self.portfolio = Portfolio(self._define_columns())

    def rate_source_rows(self, previous: Published, paths: Sequence[Path]) -> None:
        """Rate each line of the source files with a previous tariff, which codes the policies in another way."""
        levels = list(_level_columns(previous).values())
        rate_source_rows(self.database, previous, paths, self.review.policies, levels)
        self._name_previous_columns(previous)

    @property
    def has_rated_lines(self) -> bool:
        return bool(self._previous_rate_columns)

    def store_rated_lines(self, path: Path) -> None:
        with writable(path) as written:
            self.database.attach(written, "rated_lines", read_only=False)
            self.database.run("impact/rated_lines.store")

    def use_rated_lines(self, previous: Published, path: Path) -> None:
        """Take the lines as an earlier step has rated them with this tariff, in place of `rate_source_rows`."""
        self.database.attach(path, "rated_lines")
        self.database.run("impact/rated_lines.use")
        self._name_previous_columns(previous)

    def sum_to_cells(self, year: int, latest: int, on_level: Mapping[str, float]) -> None:
        """Sum the policies to the portfolio's cells. `year` is the review's, and `latest` the last with data.

        `on_level` has the factor that brings that year's premium to today's rates, by scope.
        """
        review = self.review.whole_book
        # Only a tariff of severity is weighted by what the claims hold.
        stored = self.stored if self.weight == "claim_count" else {"policies": self.stored["policies"]}
        beside = ["previous_rates"] if self._previous_rate_columns else []
        entries = Entries.attach(self.database, review, year, stored, beside)
        plan = entries.plan
        self.files = plan.files

        premium_columns = {
            name: f"{column_prefix(name)}premium" for name, peril in review.perils.items() if peril.premium
        }
        if "premium" in review.measures:
            premium_columns[TOTAL] = "premium"
        self._premiums = {}
        for scope, premium in self._current_premiums(premium_columns, year, on_level).items():
            self._premiums[scope] = column = f"{column_prefix(scope)}current_premium"
            plan.policy_values[column] = premium
            plan.types[column] = PREMIUM_TYPE

        plan.factors = [*self._columns, *self._previous_rate_columns.values()]
        if self._previous_rate_columns:
            plan.factors += [f"old_{column}" for column in self._previous_level_columns.values()]
        entries.enter_policies()
        entries.join_claims()
        if plan.splits_policies:
            entries.run("cells/perils.cover_shares")
            plan.factors += [f"{prefix}share" for prefix in ("", *plan.peril_prefixes)]
            entries.run("impact/latest_year.number_policy_kinds", year=latest)
            plan.factors.append("policy_kind")
        measures = list(dict.fromkeys([self.weight, *self._premiums.values()]))
        self._cells = entries.run("impact/latest_year.sum_to_cells", year=latest, measures=measures).df()
        self.portfolio = Portfolio(self.portfolio.columns, self._portfolio_cells())

    def premium_by_cell(self, scope: str) -> tuple[Floats, Floats] | None:
        """Return each cell's weight and premium rate, of the policies with a premium. None if the scope has none."""
        if scope not in self._premiums:
            return None
        sums = self.database.run(
            "impact/latest_year.premium_by_cell", weight=self.weight, premium=self._premiums[scope]
        ).df()
        cell = sums["cell"].to_numpy()
        weight = totals(cell, sums["weight"].to_numpy(), len(self._cells))
        premium = totals(cell, sums["paid"].to_numpy(), len(self._cells))
        return weight, ratio(premium, weight)

    def previous_rates(self, previous: Published) -> dict[str, Floats]:
        """Return the previous tariff's rate for each cell, by scope."""
        if not self._previous_rate_columns:
            return self.portfolio.rates(previous)
        return {
            scope: self._cells[column].to_numpy(float, na_value=np.nan)
            for scope, column in self._previous_rate_columns.items()
        }

    def previous_levels(self, previous: Published, peril: str) -> dict[str, Codes]:
        """Return each cell's position among the levels of each factor of one previous peril; -1 where it has none."""
        part, codes = previous.parts[peril], {}
        for factor in part.tariff.factors:
            name = factor.name
            if name in part.idle:
                codes[name] = np.full(len(self._cells), factor.base_code)
            elif self._previous_rate_columns:
                column = f"old_{self._previous_level_columns[peril, name]}"
                codes[name] = self._cells[column].to_numpy(np.intp, na_value=UNSEEN)
            else:
                levels = self.portfolio.levels({name: part.codings[name]})[name].cat
                spellings = tariff_spellings(part, name, levels.categories)
                codes[name] = positions(spellings.values(), factor.levels)[levels.codes]
        return codes

    def price_policies(self, scope: str, in_scope: np.ndarray, old: Floats | None, new: Floats) -> None:
        """Make the table `policy_changes`, of what each policy pays. The arrays have a value for each cell."""
        rates = {
            "cell": np.arange(len(new)),
            "in_scope": in_scope,
            "share": self.portfolio.shares(scope),
            "new": new,
            "old": np.full(len(new), np.nan) if old is None else old,
        }
        self.database.connection.register("cell_rates", pd.DataFrame(rates))  # NaN arrives as null.
        self.database.run("impact/latest_year.price_policies", weight=self.weight, premium=self._premiums.get(scope))

    def distribution(self, old: str, overall_change: float) -> tuple[pd.DataFrame, dict[str, float]]:
        """Tabulate the priced policies by their change from the column `old`, and return that with a few figures."""
        counts = self.database.run(
            "impact/latest_year.count_by_change", old=old, edges=EDGES, overall_ratio=1 + overall_change
        ).df()
        compared = counts.dropna(subset="band")

        def sum_by(band: str, measure: str) -> Floats:
            return totals(compared[band].to_numpy(np.intp), compared[measure].to_numpy(float), len(BANDS))

        weight = compared["weight"].sum() or np.nan
        table = {
            "change": BANDS,
            "share": sum_by("band", "weight") / weight,
            "share_net": sum_by("net_band", "weight") / weight,
            "policies": sum_by("band", "policies").astype(int),
            "policies_net": sum_by("net_band", "policies").astype(int),
        }
        figures = {
            "policies": compared["policies"].sum(),
            "policies_uncompared": counts["policies"].sum() - compared["policies"].sum(),
            "lowest_change": compared["lowest"].min(),
            "highest_change": compared["highest"].max(),
        }
        return pd.DataFrame(table), figures

    def _name_previous_columns(self, previous: Published) -> None:
        of_perils = {name: f"old{position}" for position, name in enumerate(previous.parts) if name}
        self._previous_rate_columns = {TOTAL: "old"} | of_perils
        self._previous_level_columns = _level_columns(previous)

    def _define_columns(self) -> dict[str, FactorCoding | Cover]:
        """Choose the portfolio's columns, and return how each is coded.

        They are the factors, those that a peril bands in its own way, and each peril's cover.
        """
        review, (_, book) = self.review, self.stored["policies"]
        codings: dict[str, FactorCoding | Cover] = {}
        for peril in ("", *review.perils):
            loaded, prefix = book.of_peril(peril), column_prefix(peril)
            banded = review.with_bands(loaded.bands)
            for i, factor in enumerate(review.factors):
                if not peril or loaded.bands.get(factor) != book.bands.get(factor):
                    name = f"{peril}: {factor}" if peril else factor
                    self._columns[f"{prefix}f{i}"] = PortfolioColumn(name, loaded.levels[factor])
                    codings[name] = coding_of(banded, factor)
            if peril and (cover := cover_of(review, peril)):
                self._columns[f"{prefix}passes"] = PortfolioColumn(f"{peril} covered", levels=None)
                codings[f"{peril} covered"] = cover
        return codings

    def _portfolio_cells(self) -> pd.DataFrame:
        """Return the summed cells under the portfolio's names, with levels in place of codes."""
        cells = self._cells
        columns: dict[str, Any] = {}
        for key, (name, levels) in self._columns.items():
            if levels:
                columns[name] = pd.Categorical.from_codes(cells[key], pd.Index(levels, dtype="str"))
            else:
                columns[name] = cells[key].astype("boolean")
        for scope in (TOTAL, *self.review.perils):
            key = f"{column_prefix(scope)}share"
            if key in cells and (cells[key] != 1).any():
                columns[share_column(scope)] = cells[key]
        if "policy_kind" in cells and cells["policy_kind"].any():
            columns[POLICY_KIND] = cells["policy_kind"]
        columns["weight"] = cells[self.weight]
        return pd.DataFrame(columns)

    def _current_premiums(self, columns: dict[str, str], year: int, on_level: Mapping[str, float]) -> dict[str, str]:
        """Return the SQL of each scope's premium at today's rates."""
        if self.weight == "premium":  # A loss-ratio tariff multiplies whatever the premium is.
            return {TOTAL: "premium"}
        settings = {scope: self.review.of_peril(scope).adjustments for scope in columns}
        factors = {}
        for scope in columns:
            changes = self.review.of_peril(scope).rate_changes(year) if self.review.policies.start else {}
            factors[scope] = on_level_by_start(changes) if changes else literal(on_level[scope])
        premiums = {scope: f"coalesce({column}, 0) * {factors[scope]}" for scope, column in columns.items()}
        # A peril with factors of its own corrects the total by the difference.
        for scope, column in columns.items():
            if TOTAL in columns and settings[scope].on_level != settings[TOTAL].on_level:
                premiums[TOTAL] += f" + coalesce({column}, 0) * ({factors[scope]} - {factors[TOTAL]})"
        return premiums


def _level_columns(previous: Published) -> dict[tuple[str, str], str]:
    return {
        (peril, factor): level_column(number, part.tariff, factor)
        for number, (peril, part) in enumerate(previous.parts.items())
        for factor in part.tariff.names
        if factor not in part.idle
    }
