"""The policies of the latest year, open in DuckDB, to be priced one by one."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tariff_models.arrays import Floats, ratio, totals
from tariff_models.impact import BANDS, EDGES
from tariff_pipeline.database import Database
from tariff_pipeline.ingest.aggregate import attach_rows, make_entries
from tariff_pipeline.ingest.loaded import Loaded, owner_of
from tariff_pipeline.published.coding import coding_of, cover_of
from tariff_pipeline.published.portfolio import TOTAL, Portfolio, share_of
from tariff_pipeline.published.quotes import Quotes
from tariff_pipeline.published.tariff import Published
from tariff_pipeline.reading.formats.opening import readable
from tariff_pipeline.review import Review


class LatestYear:
    """`portfolio` has its cells, once they are `summed`."""

    def __init__(self, database: Database, review: Review, stored: dict[str, tuple[Path, Loaded]], weight: str) -> None:
        self.database, self.review, self.stored, self.weight = database, review, stored, weight
        loaded = stored["policies"][1]
        # For each stored column: its name in the portfolio, and its levels.
        self._columns: dict[str, tuple[str, list[str] | None]] = {}
        self._old: dict[str, str] = {}
        definitions: dict[str, dict[str, Any]] = {}
        for peril in ("", *review.perils):
            own, owner = loaded.of_peril(peril), owner_of(peril)
            banded = review.with_bands(own.bands)
            for i, name in enumerate(review.factors):
                if not peril or own.bands.get(name) != loaded.bands.get(name):
                    self._columns[f"{owner}f{i}"] = (title := f"{peril}: {name}" if peril else name), own.levels[name]
                    definitions[title] = coding_of(banded, name)
            if peril and (cover := cover_of(review, peril)):
                self._columns[f"{owner}passes"] = f"{peril} covered", None
                definitions[f"{peril} covered"] = cover
        self.portfolio = Portfolio(definitions)

    def rate_lines(self, previous: Published, paths: Sequence[Path]) -> None:
        """For a tariff that codes the policies in another way, from the source files."""
        with readable(paths):
            for number, path in enumerate(paths):
                values = Quotes(self.database, previous, path, self.review.policies).plan("null")
                self.database.run("impact/previous_rates", number=number, **values)
        self._old = {TOTAL: "old"} | {name: f"old{n}" for n, name in enumerate(previous.parts) if name}

    def sum(self, year: int, latest: int) -> None:
        database, review = self.database, self.review.whole_book
        # Only a tariff of severity is weighted by what the claims hold.
        stored = {
            table: own for table, own in self.stored.items() if table == "policies" or self.weight == "claim_count"
        }
        values = attach_rows(database, review, year, stored, ["previous_rates"] if self._old else [])
        columns = {name: f"{owner_of(name)}premium" for name, own in review.perils.items() if own.premium}
        values["policy_values"] |= {key: key for key in columns.values()}
        values["types"] |= dict.fromkeys(columns.values(), "DECIMAL(38, 10)")
        columns |= {TOTAL: "premium"} if "premium" in review.measures else {}
        self._premiums = self._on_level(columns, latest)
        values |= {"factors": [*self._columns, *self._old.values()], "folds": 0}
        make_entries(database, values)
        figures = list(dict.fromkeys([self.weight, *columns.values()]))
        if values["splits_policies"]:
            database.run("cells/cover_shares", **values)
            values["factors"] += [f"{owner}share" for owner in ("", *values["owners"])]
        self._cells = cells = database.run("impact/latest", latest=latest, figures=figures, **values).df()
        self.files = values["files"]
        frame: dict[str, Any] = {
            name: pd.Categorical.from_codes(cells[key], pd.Index(levels, dtype="str"))
            if levels
            else cells[key].astype("boolean")
            for key, (name, levels) in self._columns.items()
        }
        for scope in (TOTAL, *self.review.perils):
            if (key := f"{owner_of(scope)}share") in cells and (cells[key] != 1).any():
                frame[share_of(scope)] = cells[key]
        self.portfolio = Portfolio(self.portfolio.columns, pd.DataFrame(frame | {"weight": cells[self.weight]}))

    def _on_level(self, columns: dict[str, str], year: int) -> dict[str, dict[str, float]]:
        """For each peril and the total, what each column of premium counts at today's rates."""
        if self.weight == "premium":  # A loss-ratio tariff multiplies whatever the premium is.
            return {TOTAL: {"premium": 1.0}}
        factors = {name: self.review.of_peril(name).adjustments.on_level.get(year, 1.0) for name in columns}
        premiums = {name: {key: factors[name]} for name, key in columns.items()}
        for name in (name for name in columns if TOTAL in columns and factors[name] != factors[TOTAL]):
            premiums[TOTAL][columns[name]] = factors[name] - factors[TOTAL]
        return premiums

    def paying(self, scope: str) -> tuple[Floats, Floats] | None:
        """Each cell's weight and premium rate, of the policies that have a premium."""
        if scope not in self._premiums:
            return None
        sums = self.database.run("impact/paying", weight=self.weight, premium=self._premiums[scope]).df()
        weight, premium = (
            totals(sums["cell"].to_numpy(), sums[k].to_numpy(), len(self._cells)) for k in ("weight", "paid")
        )
        return weight, ratio(premium, weight)

    def previous_rates(self, previous: Published) -> dict[str, Floats]:
        if not self._old:
            return self.portfolio.rates(previous)
        return {name: self._cells[key].to_numpy(float, na_value=np.nan) for name, key in self._old.items()}

    def price(self, scope: str, in_scope: np.ndarray, old: Floats | None, new: Floats) -> None:
        """Make the table `policy_changes`, of one peril or of the `TOTAL`."""
        rates = {
            "cell": np.arange(len(new)),
            "in_scope": in_scope,
            "share": self.portfolio.shares(scope),
            "new": new,
            "old": np.nan * new if old is None else old,
        }
        self.database.connection.register("cell_rates", pd.DataFrame(rates))  # NaN arrives as null.
        self.database.run("impact/policies", weight=self.weight, premium=self._premiums.get(scope))

    def distribution(self, old: str, overall_change: float) -> tuple[pd.DataFrame, dict[str, float]]:
        """The priced policies by the size of their change from a column, and a few figures."""
        found = self.database.run("impact/distribution", old=old, edges=EDGES, overall=1 + overall_change).df()
        known = found.dropna(subset="band")

        def by(band: str, measure: str) -> Floats:
            return totals(known[band].to_numpy(np.intp), known[measure].to_numpy(float), len(BANDS))

        weight = known["weight"].sum() or np.nan
        table = {
            "change": BANDS,
            "share": by("band", "weight") / weight,
            "share_net": by("net_band", "weight") / weight,
        }
        table |= {
            "policies": by("band", "policies").astype(int),
            "policies_net": by("net_band", "policies").astype(int),
        }
        figures = {
            "policies": known["policies"].sum(),
            "policies_uncompared": found["policies"].sum() - known["policies"].sum(),
        }
        return pd.DataFrame(table), figures | {
            "lowest_change": known["lowest"].min(),
            "highest_change": known["highest"].max(),
        }
