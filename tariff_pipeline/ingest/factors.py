"""Find each factor's levels in the staged policies, with its bands and its places."""

from collections import Counter
from collections.abc import Container, Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from tariff_models.bands import auto_bands
from tariff_models.errors import listed
from tariff_models.factors import MISSING
from tariff_pipeline.database import Database
from tariff_pipeline.errors import InputError
from tariff_pipeline.ingest.loaded import Loaded
from tariff_pipeline.reading.values.fields import Coding, Lookup, Staged, count_values, lookup
from tariff_pipeline.reading.values.levels import Levels, levels_of, most_values
from tariff_pipeline.review import Review

MOST_LEVELS = 50_000
MOST_NUMBERS = 20_000
CROWDED_END = 0.1

Bands = Mapping[str, list[float]]


@dataclass(frozen=True)
class FactorReader:
    """Rows that the filters leave out have no say in bands or places."""

    database: Database
    review: Review
    files: list[Staged]
    filters: Mapping[str, Lookup]
    notes: list[str] = field(default_factory=list)

    def code(self, loaded: Loaded, kept: Bands | None, only: Container[str] | None = None) -> dict[str, Coding]:
        """Fill in what `loaded` says of the factors, or of some. Returns how SQL codes each."""
        codings = {}
        for i, (name, spec) in enumerate(self.review.factors.items()):
            if only is None or name in only:
                if spec.bands == "auto":
                    loaded.bands[name] = self.bands(name, (kept or {}).get(name))
                levels = self.levels(name, loaded.bands.get(name))
                loaded.levels[name], loaded.members[name] = levels.levels, levels.members
                if spec.location:
                    loaded.places[name] = self.places(name, levels)
                code = {level: n for n, level in enumerate(levels.levels)}
                codes = {value: code[level] for value, level in levels.level_of.items()}
                codings[f"f{i}"] = Coding(loaded.bands.get(name, spec.bounds), lookup(self.database, codes))
        loaded.sources = self.sources()
        for key, held in loaded.expression_inputs.items():
            held |= {"header": self.header(key), "decimal": "," if key in self.files[-1].commas else "."}
        loaded.notes += self.notes
        return codings

    def bands(self, name: str, kept: list[float] | None) -> list[float]:
        """`kept` are the previous tariff's bounds."""
        weight = {"weight": "exposure"} if "exposure" in self.files[0].columns else {}
        found = self._passing("read/distribution", value=f"f{self._number(name)}", **weight)
        if not kept:
            return auto_bands(found["value"], found["weight"], found["rows"]) or [*found["value"].tolist(), 0.0][:1]
        for end in (found[found["value"] < kept[0]], found[found["value"] >= kept[-1]]):
            if len(end) > 2 and end["rows"].sum() - end["rows"].max() > CROWDED_END * found["rows"].sum():
                self.notes.append(
                    f"{name!r} keeps the previous tariff's bands, but {end['rows'].sum() / found['rows'].sum():.0%} of "
                    "the rows now lie beyond their end. List new `bands`, or rename the factor to have them drawn anew."
                )
        return kept

    def levels(self, name: str, bounds: list[float] | None) -> Levels:
        spec = self.review.with_bands({name: bounds} if bounds else {}).factors[name]
        key = f"f{self._number(name)}"
        counts = Counter[str]() if spec.bands else count_values(self.database, self.files, key, most_values(spec))
        levels = None if counts is None else levels_of(name, spec, counts)
        if levels is None or len(set(levels.levels) - {MISSING}) > MOST_LEVELS:
            raise InputError(
                f"{self.review.place('factors', name)}: The column {self.review.column_of(name)!r} has more than "
                f"{MOST_LEVELS:,} levels. Give the factor `bands` or `groups`."
            )
        self.notes.extend(levels.notes)
        return levels

    def places(self, name: str, levels: Levels) -> dict[str, list[float]]:
        """Each level lies at the mean of its rows' coordinates."""
        i, columns = self._number(name), self.review.factors[name].location
        found = self._passing("read/places", value=f"f{i}", x=f"x{i}", y=f"y{i}")
        if found.empty or found["off"].any():
            where = (
                "are empty" if found.empty else f"are no place on earth for {listed(found['value'][found['off']], 3)}"
            )
            raise InputError(
                f"{self.review.place('factors', name, 'location')}: {listed(columns)} {where}. "
                "Give the longitude and then the latitude, in degrees."
            )
        sums = (
            found.groupby(found["value"].map(levels.level_of))[["rows", "x", "y"]].sum().drop(MISSING, errors="ignore")
        )
        means = (sums[["x", "y"]].div(sums["rows"], axis=0) / 1e6).round(6)
        return dict(zip(means.index, means.to_numpy().tolist(), strict=True))

    def sources(self) -> dict[str, dict[str, Any]]:
        """Each factor's `header` in the last file and, for a banded one, its decimal mark and `range` of values."""
        last, keys = self.files[-1], {name: f"f{i}" for i, name in enumerate(self.review.factors)}
        banded = {key: key for name, key in keys.items() if self.review.factors[name].bands}
        ranges = self._passing("read/ranges", **banded).iloc[0] if banded else pd.Series()
        found: dict[str, dict[str, Any]] = {}
        for name, key in keys.items():
            found[name] = {"header": None if last.columns[key].is_derived else self.header(self.review.column_of(name))}
            if key in banded:
                ends = [float(ranges[f"{end}_{key}"]) for end in ("low", "high")]
                found[name] |= {
                    "decimal": last.columns[key].convention or ".",
                    "range": ends if ends[0] <= ends[1] else None,
                }
        return found

    def header(self, column: str) -> str:
        """As the last file spells it."""
        table = self.files[-1].table
        return table.columns[table.position(column, "")]

    def _number(self, name: str) -> int:
        return list(self.review.factors).index(name)

    def _passing(self, statement: str, **wanted: str) -> pd.DataFrame:
        return self.database.run(
            statement, files=self.files, filters=self.filters, wanted=wanted, most=MOST_NUMBERS
        ).df()
