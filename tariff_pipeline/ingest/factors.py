"""Find each factor's levels in the staged policies, with its bands and its places."""

from collections import Counter
from collections.abc import Container, Mapping
from dataclasses import dataclass, field

import pandas as pd

from tariff_models.bands import auto_bands, with_steps
from tariff_models.errors import listed
from tariff_models.factors import MISSING
from tariff_pipeline.database import Database
from tariff_pipeline.errors import InputError
from tariff_pipeline.ingest.loaded import Loaded
from tariff_pipeline.reading.formats.table import header_key
from tariff_pipeline.reading.values.column_formats import FactorSource
from tariff_pipeline.reading.values.fields import Coding, Lookup, StagedFile, count_values, lookup
from tariff_pipeline.reading.values.levels import Levels, levels_of, most_values
from tariff_pipeline.review import Review

MOST_LEVELS = 50_000
MOST_NUMBERS = 20_000  # Distinct values from which bands are drawn.
CROWDED_END = 0.1  # The share of the rows beyond the previous tariff's bands that earns a note.
MICRODEGREES = 1e6  # Coordinates are summed as whole numbers, which is exact.

# By factor, the previous tariff's bounds, which are kept; or a manual's `steps`, which are only included.
Bands = Mapping[str, list[float] | dict[str, list[float]]]


@dataclass(frozen=True)
class FactorReader:
    """Reads the factors from the staged files. Rows that the filters leave out have no say in bands or places."""

    database: Database
    review: Review
    files: list[StagedFile]
    filters: Mapping[str, Lookup]
    notes: list[str] = field(default_factory=list)

    def code(
        self, loaded: Loaded, previous_bands: Bands | None, only: Container[str] | None = None
    ) -> dict[str, Coding]:
        """Record in `loaded` the levels of the factors, or `only` of some, and return how SQL codes each."""
        codings = {}
        for name, factor in self.review.factors.items():
            if only is not None and name not in only:
                continue
            if factor.bands == "auto":
                loaded.bands[name] = self._bounds(name, (previous_bands or {}).get(name))
            levels = self._levels(name, loaded.bands.get(name))
            loaded.levels[name] = levels.levels
            loaded.members[name] = levels.members
            if factor.location:
                loaded.places[name] = self._places(name, levels)
            code_of_level = {level: code for code, level in enumerate(levels.levels)}
            code_of_value = {value: code_of_level[level] for value, level in levels.level_of.items()}
            bounds = loaded.bands.get(name, factor.bounds)
            codings[self.key_of(name)] = Coding(bounds, lookup(self.database, code_of_value))
        loaded.sources = self._sources()
        policies, claims = self.review.policies, self.review.claims
        loaded.headers = self.files[-1].table.columns
        headers = {header_key(header): header for header in loaded.headers}
        for column in filter(None, [*(policies.key or (claims.key if claims else [])), policies.year, policies.start]):
            loaded.policy_headers[column] = headers.get(header_key(column), column)
        for column, written in loaded.expression_inputs.items():
            written["header"] = self._header(column)
            written["decimal"] = "," if column in self.files[-1].commas else "."
        loaded.notes += self.notes
        return codings

    def key_of(self, factor: str, prefix: str = "f") -> str:
        """Return the key of a factor's field or, with the prefix `x` or `y`, of one of its coordinates."""
        return f"{prefix}{list(self.review.factors).index(factor)}"

    def _bounds(self, name: str, previous: list[float] | dict[str, list[float]] | None) -> list[float]:
        """Return the bounds for `bands: auto`: the previous tariff's if there are any, or else drawn from the data."""
        weight = {"weight": "exposure"} if "exposure" in self.files[0].columns else {}
        distribution = self._query("read/factors.distribution", value=self.key_of(name), **weight)
        values, rows = distribution["value"], distribution["rows"]
        if not previous or isinstance(previous, dict):
            lowest = values.tolist()[0] if len(values) else 0.0
            drawn = auto_bands(values, distribution["weight"], rows)
            steps = previous["steps"] if isinstance(previous, dict) else []
            return with_steps(drawn, steps, values.to_numpy()) or [lowest]
        for beyond in (rows[values < previous[0]], rows[values >= previous[-1]]):
            # One common value beyond the end, such as zero, is no reason for new bands.
            if len(beyond) > 2 and beyond.sum() - beyond.max() > CROWDED_END * rows.sum():
                self.notes.append(
                    f"{name!r} keeps the previous tariff's bands, but {beyond.sum() / rows.sum():.0%} of "
                    "the rows now lie beyond their end. List new `bands`, or rename the factor to have them drawn anew."
                )
        return previous

    def _levels(self, name: str, bounds: list[float] | None) -> Levels:
        factor = self.review.with_bands({name: bounds} if bounds else {}).factors[name]
        counts: Counter[str] | None = Counter()
        if not factor.bands:
            counts = count_values(self.database, self.files, self.key_of(name), most_values(factor))
        levels = None if counts is None else levels_of(name, factor, counts)
        if levels is None or len(set(levels.levels) - {MISSING}) > MOST_LEVELS:
            raise InputError(
                f"{self.review.place('factors', name)}: The column {self.review.column_of(name)!r} has more than "
                f"{MOST_LEVELS:,} levels. Give the factor `bands` or `groups`."
            )
        self.notes.extend(levels.notes)
        return levels

    def _places(self, name: str, levels: Levels) -> dict[str, list[float]]:
        """Return each level's longitude and latitude, as the mean over its rows."""
        by_value = self._query(
            "read/factors.places", value=self.key_of(name), x=self.key_of(name, "x"), y=self.key_of(name, "y")
        )
        if by_value.empty or by_value["off"].any():
            problem = "are empty"
            if not by_value.empty:
                problem = f"are no place on earth for {listed(by_value['value'][by_value['off']], 3)}"
            raise InputError(
                f"{self.review.place('factors', name, 'location')}: {listed(self.review.factors[name].location)} "
                f"{problem}. Give the longitude and then the latitude, in degrees."
            )
        sums = by_value.groupby(by_value["value"].map(levels.level_of))[["rows", "x", "y"]].sum()
        sums = sums.drop(MISSING, errors="ignore")
        means = (sums[["x", "y"]].div(sums["rows"], axis=0) / MICRODEGREES).round(6)
        return dict(zip(means.index, means.to_numpy().tolist(), strict=True))

    def _sources(self) -> dict[str, FactorSource]:
        """Return how each factor's column is written in the last file."""
        banded = [self.key_of(name) for name, factor in self.review.factors.items() if factor.bands]
        ranges = self._query("read/factors.ranges", **{key: key for key in banded}).iloc[0] if banded else pd.Series()
        sources = {}
        for name in self.review.factors:
            key = self.key_of(name)
            column = self.files[-1].columns[key]
            source = FactorSource(header=None if column.is_derived else self._header(self.review.column_of(name)))
            if key in banded:
                low, high = float(ranges[f"low_{key}"]), float(ranges[f"high_{key}"])
                source["decimal"] = column.convention or "."
                source["range"] = [low, high] if low <= high else None
            sources[name] = source
        return sources

    def _header(self, column: str) -> str:
        """Return a column's name as the last file spells it."""
        table = self.files[-1].table
        return table.columns[table.position(column, "")]

    def _query(self, statement: str, **keys: str) -> pd.DataFrame:
        """Run a statement on the rows that pass the filters. `keys` has the field for each column that it reads."""
        return self.database.run(statement, files=self.files, filters=self.filters, wanted=keys, most=MOST_NUMBERS).df()
