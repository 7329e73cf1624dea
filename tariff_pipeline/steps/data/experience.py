"""The stored cells as the models need them, with the review's level names resolved."""

from bisect import bisect_right
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache

import numpy as np
import pandas as pd

from tariff_models.arrays import totals
from tariff_models.cells import Cells
from tariff_models.errors import NotApplicableError, listed, suggestion
from tariff_models.factors import MISSING, Factor, as_number
from tariff_models.selection.controls import AVERAGE
from tariff_models.targets import COUNT_FACTOR, MEASURES, Target
from tariff_models.thick import Classes, class_ladder
from tariff_pipeline.errors import InputError
from tariff_pipeline.review.analysis import ClassesKey
from tariff_pipeline.review.data import FactorSpec
from tariff_pipeline.steps.context import Context
from tariff_pipeline.steps.graph import Scales
from tariff_pipeline.storage.files import digest

MOST_CACHED_NUMBERS = 30_000_000
NUMBERS_BESIDE_LEVELS = 8  # Roughly how many sums a cell holds.

# Beyond these, the papers' methods are fitted on classes.
MOST_PLAIN_FACTORS = 31
MOST_PLAIN_LEVELS = 5_000


@dataclass(frozen=True)
class Sample:
    """One year or fold of the experience or, if `inverted`, all the others."""

    column: str
    value: int
    inverted: bool = False

    @property
    def rest(self) -> "Sample":
        return replace(self, inverted=not self.inverted)

    def __str__(self) -> str:
        return f"all but {self.column} {self.value}" if self.inverted else f"{self.column} {self.value}"


@dataclass
class _Cache:
    """What the steps in one process have made of the same stored cells."""

    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    factors: dict[str, dict[str, Factor]] = field(default_factory=dict)
    cells: dict[Hashable, Cells] = field(default_factory=dict)


@lru_cache(maxsize=1)
def _cache_for(_cells_fingerprint: str) -> _Cache:
    return _Cache()


@lru_cache(maxsize=64)
def _class_cache_for(_cells_fingerprint: str) -> dict[Hashable, list[Classes]]:
    """Classes are small and slow to find, so they are kept while other perils have their turn."""
    return {}


class Experience:
    """Gives the cells for any target, factors and sample."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._policies = context.loaded("policies")
        self._cache = _cache_for(context.inputs["cells"].fingerprint)
        self.review = context.review
        stored = context.cells_result
        self.years = stored.years
        self.levels = stored.levels | {"year": [str(year) for year in stored.years]}
        # An empty band is a level too, for the models that can rate it.
        for name in self.review.auto_banded:
            has_blanks = MISSING in stored.levels[name]
            self.levels[name] = [band for band in self._policies.levels[name] if band != MISSING or has_blanks]

    @cached_property
    def frame(self) -> pd.DataFrame:
        """A row for each cell and year."""
        return self._read("cells")

    @cached_property
    def folds(self) -> pd.DataFrame | None:
        """A row for each cell, year and fifth of the policies, where a year cannot be held out."""
        return self._read("folds") if self._context.has("folds") else None

    @property
    def finest_frame(self) -> pd.DataFrame:
        """The folds where there are any, else the years. Either shows how much a cell varies by chance."""
        return self.frame if self.folds is None else self.folds

    @property
    def latest(self) -> pd.DataFrame:
        """The cells of the latest year."""
        return self.frame[self.frame["year"] == self.years[-1]]

    @cached_property
    def held_out(self) -> list[Sample]:
        """The samples on which models are scored: the last year, or else each fold in turn."""
        if self.folds is None:
            return [Sample("year", self.years[-1])]
        return [Sample("fold", fold) for fold in sorted(self.folds["fold"].unique().tolist())]

    @cached_property
    def controls(self) -> dict[str, str]:
        """The level at which each control factor is held, or `average`."""
        levels = {}
        for name, level in self.review.controls.items():
            if (name, level) == ("year", "latest"):
                levels[name] = str(self.years[-1])
            elif level == AVERAGE and AVERAGE not in self._spellings(name):
                levels[name] = AVERAGE
            else:
                levels[name] = self.level(name, level, "controls", name)
        return levels

    @cached_property
    def factors(self) -> dict[str, Factor]:
        """The factors by name. All models share their base levels, so that relativities can be compared."""
        if self._settings_key not in self._cache.factors:
            self._cache.factors[self._settings_key] = {name: self._factor(name) for name in self.review.model_factors}
        return self._cache.factors[self._settings_key]

    def cells(self, target: Target, names: Iterable[str], sample: Sample | None = None) -> Cells:
        """The cells by the named factors, of a sample or of all the experience."""
        names = tuple(names)
        cached = self._cache.cells
        key = (self._settings_key, target, names, sample)
        if key not in cached:
            # Each model asks for the same samples in turn, so a full cache drops its newest entry, not its oldest.
            size = sum(len(cells) * (len(cells.names) + NUMBERS_BESIDE_LEVELS) for cells in cached.values())
            if size > MOST_CACHED_NUMBERS:
                cached.popitem()
            cached[key] = self._make_cells(target, names, sample)
        return cached[key]

    def class_ladder(
        self,
        target: Target,
        names: Sequence[str],
        asked: ClassesKey | None,
        keep: Sequence[str] = (),
        sample: Sample | None = None,
    ) -> list[Classes]:
        """Ever coarser classes for the papers' methods: where they are `asked` for, and by default on a wide file.

        The factors in `keep`, and the controls, keep all their levels.
        """
        too_long = [name for name in names if len(self.levels[name]) > MOST_PLAIN_LEVELS]
        if too_long and (asked == "levels" or set(too_long) & set(keep)):
            raise NotApplicableError(
                f"{listed(too_long)} has more than {MOST_PLAIN_LEVELS:,} levels, too many for this method. "
                "Use `classes: auto` or `groups`, or leave it out of `factors`."
            )
        is_wide = too_long or len(names) > MOST_PLAIN_FACTORS or set(names) & set(self.review.auto_banded)
        if asked == "levels" or not (asked or is_wide):
            return [{}]
        keep = (*keep, *self.controls)
        cached = _class_cache_for(self._context.inputs["cells"].fingerprint)
        key = (self._settings_key, target, tuple(names), keep, sample)
        if key not in cached:
            cached[key] = class_ladder(self.cells(target, names, sample), keep)
        return cached[key]

    def level(self, name: str, text: str, *keys: str | int) -> str:
        """The level that the review file means at `keys`, however it is spelled.

        With `bands: auto`, a number means its band.
        """
        number = as_number(text)
        if name in self._policies.bands and number is not None:
            return self._policies.levels[name][bisect_right(self._policies.bands[name], number)]
        level = self._spellings(name).get(self._spec(name).key(text))
        if level is None:
            hint = suggestion(text, self.levels[name])
            raise InputError(f"{self.review.place(*keys)}: {name!r} has no level {text!r} in these years. {hint}")
        return level

    def by_level(self, name: str, values: Mapping[str, float], *keys: str) -> dict[str, float]:
        """The review file's values at `keys`, by the levels that they mean. A level that is named twice is refused."""
        texts: dict[str, str] = {}
        for text in values:
            level = self.level(name, text, *keys, text)
            first = texts.setdefault(level, text)
            if first != text:
                raise InputError(
                    f"{self.review.place(*keys, text)}: {first!r} and {text!r} both mean the level {level!r}. Keep one."
                )
        return {level: values[text] for level, text in texts.items()}

    @cached_property
    def _settings_key(self) -> str:
        return digest([self.review.factors, self.review.controls, self.review.target, self._scales_in_premium])

    @property
    def _scales_in_premium(self) -> Scales:
        """As the adequacy step recorded them. That may be the running step."""
        return self._context.inputs.get("adequacy", self._context.record).content or {}

    def _make_cells(self, target: Target, names: Sequence[str], sample: Sample | None) -> Cells:
        frame = self.finest_frame
        if sample:
            is_chosen = frame[sample.column] == sample.value
            frame = frame[~is_chosen if sample.inverted else is_chosen]
        # A reversal may have fallen into another sample than its policy.
        if sample and self.review.policies.transactions:
            _, weight = MEASURES[target]
            frame = frame[frame.groupby(list(names), observed=True)[weight].transform("sum") >= 0]
        if self.folds is not None and len(self.years) > 1 and "year" not in names:
            frame = self._summed_over_years(frame, names)
        factors = [self._net_of_premium(name) if target == "loss_ratio" else self.factors[name] for name in names]
        # A base level may have no weight in a part of the experience, or for another target.
        cells = Cells.from_frame(frame, [replace(factor, base=None) for factor in factors], target)
        with_shared_bases = tuple(
            replace(in_cells, base=shared.base) if shared.base in in_cells.levels else in_cells
            for shared, in_cells in zip(factors, cells.factors, strict=True)
        )
        return replace(cells, factors=with_shared_bases)

    def _summed_over_years(self, frame: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
        """One row for each cell and fold. A claim that is shared among years must not pass for independent rows."""
        sums = frame[[*names, "fold", *self.review.measures]]
        if COUNT_FACTOR in frame:
            sums = sums.assign(**{COUNT_FACTOR: frame[COUNT_FACTOR] * frame["claim_count"]})
        sums = sums.groupby([*names, "fold"], observed=True, as_index=False).sum()
        if COUNT_FACTOR in frame:
            sums[COUNT_FACTOR] = (sums[COUNT_FACTOR] / sums["claim_count"]).fillna(frame[COUNT_FACTOR].mean())
        return sums

    def _net_of_premium(self, name: str) -> Factor:
        """The factor with only the change of its fixed scale: premiums hold that of last year's loss-ratio tariff."""
        factor = self.factors[name]
        old_scale = self._respelled(name, self._scales_in_premium.get(name))
        if not (old_scale and factor.fixed):
            return factor
        return replace(factor, fixed={level: new / old_scale.get(level, new) for level, new in factor.fixed.items()})

    def _factor(self, name: str) -> Factor:
        spec, levels = self._spec(name), self.levels[name]
        control_level = self.controls[name] if self.controls.get(name) in levels else None
        if name == "year":
            return Factor(name, tuple(levels), ordered=True, base=control_level or levels[-1])
        _, weight = MEASURES[self.review.target]
        weights = totals(np.asarray(self.frame[name].cat.codes, np.intp), self.frame[weight].to_numpy(), len(levels))
        if spec.base is None:
            base = levels[int(weights.argmax())]
        else:
            base = self.level(name, spec.base, "factors", name, "base")
        fixed = self._respelled(name, spec.fixed)
        if fixed is not None:
            lacking = [level for level, volume in zip(levels, weights, strict=True) if volume and level not in fixed]
            if lacking:
                place = self.review.place("factors", name, "fixed")
                raise InputError(f"{place}: Give a multiplier for {listed(lacking)} too.")
        return Factor(
            name,
            tuple(levels),
            ordered=spec.is_ordered,
            base=control_level or base,
            fixed=fixed,
            values=self._respelled(name, spec.values),
            within=spec.within,
            location=self._policies.places.get(name),
        )

    def _respelled(self, name: str, values: Mapping[str, float] | None) -> dict[str, float] | None:
        """The values by level, with each level spelled as in the data."""
        if values is None:
            return None
        spellings, spec = self._spellings(name), self._spec(name)
        return {spellings.get(spec.key(level), level): value for level, value in values.items()}

    def _spellings(self, name: str) -> dict[str, str]:
        return self._spec(name).spellings(self.levels[name])

    def _spec(self, name: str) -> FactorSpec:
        return self.review.factors.get(name) or FactorSpec()

    def _read(self, table: str) -> pd.DataFrame:
        if table not in self._cache.tables:
            frame = self._context.read(table, categorical=tuple(self.review.factors))
            for name in self.review.factors:
                frame[name] = frame[name].cat.set_categories(self.levels[name])
            self._cache.tables[table] = frame
        return self._cache.tables[table].copy(deep=False)
