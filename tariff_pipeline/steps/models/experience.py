"""The stored cells as the models need them, with the review's level names resolved."""

from bisect import bisect_right
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache

import numpy as np
import pandas as pd

from tariff_models.arrays import totals
from tariff_models.cells import Cells
from tariff_models.controls import AVERAGE
from tariff_models.errors import NotApplicableError, listed, suggestion
from tariff_models.factors import MISSING, Factor, as_number
from tariff_models.targets import COUNT_FACTOR, MEASURES, Target
from tariff_models.thick import Classes, class_ladder
from tariff_pipeline.errors import InputError
from tariff_pipeline.review.analysis import ClassesKey
from tariff_pipeline.review.data import FactorSpec
from tariff_pipeline.steps.context import Context
from tariff_pipeline.storage.files import digest

MOST_SHARED_NUMBERS = 30_000_000

# Beyond these, the papers' methods are fitted on classes.
MOST_PLAIN_FACTORS, MOST_PLAIN_LEVELS = 31, 5_000


@dataclass(frozen=True)
class Sample:
    """One year or fold of the experience, or all `but` that."""

    column: str
    value: int
    but: bool = False

    def __str__(self) -> str:
        return f"{'all but ' * self.but}{self.column} {self.value}"


@dataclass
class _Shared:
    """What the steps in one process have made of the same stored cells."""

    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    factors: dict[str, dict[str, Factor]] = field(default_factory=dict)
    cells: dict[object, Cells] = field(default_factory=dict)


@lru_cache(maxsize=1)
def _shared(_fingerprint: str) -> _Shared:
    return _Shared()


@lru_cache(maxsize=64)
def _shared_classes(_fingerprint: str) -> dict[object, list[Classes]]:
    """These are small and slow to find, so they outlast the other perils' turns."""
    return {}


class Experience:
    def __init__(self, context: Context) -> None:
        self._context, self.review = context, context.review
        summed = context.summed
        self.years, self.levels = summed.years, summed.levels | {"year": [str(year) for year in summed.years]}
        self._loaded = context.loaded("policies")
        # An empty band is a level too, for the models that can rate it.
        for name in self.review.auto_banded:
            self.levels[name] = [b for b in self._loaded.levels[name] if b != MISSING or b in summed.levels[name]]
        self._shared = _shared(context.inputs["cells"].fingerprint)

    @cached_property
    def frame(self) -> pd.DataFrame:
        """A row for each cell and year."""
        return self._read("cells")

    @cached_property
    def folds(self) -> pd.DataFrame | None:
        """A row for each cell, year and fifth of the policies, where a year cannot be held out."""
        return self._read("folds") if self._context.has("folds") else None

    @property
    def rows(self) -> pd.DataFrame:
        """The finest that is stored. Folds, like years, show how much a cell varies by chance."""
        return self.frame if self.folds is None else self.folds

    @property
    def latest(self) -> pd.DataFrame:
        return self.frame[self.frame["year"] == self.years[-1]]

    @cached_property
    def controls(self) -> dict[str, str]:
        """The level at which each control factor is held, or `average`."""
        held = {}
        for name, level in self.review.controls.items():
            if (name, level) == ("year", "latest"):
                held[name] = str(self.years[-1])
            elif level == AVERAGE and AVERAGE not in self._spellings(name):
                held[name] = AVERAGE
            else:
                held[name] = self.level(name, level, "controls", name)
        return held

    def _held_at(self, name: str) -> str | None:
        return level if (level := self.controls.get(name)) in self.levels[name] else None

    @cached_property
    def factors(self) -> dict[str, Factor]:
        """All models share the base levels, so that their relativities can be compared."""
        if self._settings not in self._shared.factors:
            self._shared.factors[self._settings] = {name: self._factor(name) for name in self.review.model_factors}
        return self._shared.factors[self._settings]

    @cached_property
    def held_out(self) -> list[Sample]:
        """The last year, or else each fold in turn."""
        if self.folds is None:
            return [Sample("year", self.years[-1])]
        return [Sample("fold", fold) for fold in sorted(self.folds["fold"].unique().tolist())]

    def cells(self, target: Target, names: Iterable[str], sample: Sample | None = None) -> Cells:
        known, key = self._shared.cells, (self._settings, target, names := tuple(names), sample)
        if key not in known:
            # Each model asks for the same samples in turn, so the first that fit are kept, and the latest.
            if sum(len(own) * (len(own.names) + 8) for own in known.values()) > MOST_SHARED_NUMBERS:
                known.popitem()
            known[key] = self._cells(target, names, sample)
        return known[key]

    @cached_property
    def _settings(self) -> str:
        return digest([self.review.factors, self.review.controls, self.review.target, self._scales_in_premium])

    @property
    def _scales_in_premium(self) -> dict[str, dict[str, float]]:
        return self._context.inputs.get("adequacy", self._context.record).content or {}

    def class_ladder(
        self,
        target: Target,
        names: Sequence[str],
        asked: ClassesKey | None,
        keep: Sequence[str] = (),
        sample: Sample | None = None,
    ) -> list[Classes]:
        """Ever coarser classes for the papers' methods: where they are asked for, and by default on a wide file."""
        long = [name for name in names if len(self.levels[name]) > MOST_PLAIN_LEVELS]
        wide = long or len(names) > MOST_PLAIN_FACTORS or set(names) & set(self.review.auto_banded)
        if long and (asked == "levels" or set(long) & set(keep)):
            raise NotApplicableError(
                f"{listed(long)} has more than {MOST_PLAIN_LEVELS:,} levels, too many for this method. "
                "Use `classes: auto` or `groups`, or leave it out of `factors`."
            )
        if asked == "levels" or not (asked or wide):
            return [{}]
        keep = (*keep, *self.controls)
        known = _shared_classes(self._context.inputs["cells"].fingerprint)
        key = self._settings, target, tuple(names), keep, sample
        if key not in known:
            known[key] = class_ladder(self.cells(target, names, sample), keep)
        return known[key]

    def _cells(self, target: Target, names: Sequence[str], sample: Sample | None) -> Cells:
        frame = self.rows
        if sample:
            frame = frame[(frame[sample.column] == sample.value) != sample.but]
        # A reversal may have fallen into another sample than its policy.
        if sample and self.review.policies.transactions:
            weight = frame.groupby(list(names), observed=True)[MEASURES[target][1]].transform("sum")
            frame = frame[weight >= 0]
        if self.folds is not None and len(self.years) > 1 and "year" not in names:
            frame = self._summed_over_years(frame, names)
        factors = [self._net_of_premium(name) if target == "loss_ratio" else self.factors[name] for name in names]
        # A base level may have no weight in a part of the experience, or for another target.
        cells = Cells.from_frame(frame, [replace(f, base=None) for f in factors], target)
        based = [
            replace(own, base=f.base) if f.base in own.levels else own
            for f, own in zip(factors, cells.factors, strict=True)
        ]
        return replace(cells, factors=tuple(based))

    def _summed_over_years(self, frame: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
        """The pieces of one claim are not independent rows."""
        sums = frame[[*names, "fold", *self.review.measures]]
        if COUNT_FACTOR in frame:
            sums = sums.assign(**{COUNT_FACTOR: frame[COUNT_FACTOR] * frame["claim_count"]})
        sums = sums.groupby([*names, "fold"], observed=True, as_index=False).sum()
        if COUNT_FACTOR in frame:
            sums[COUNT_FACTOR] = (sums[COUNT_FACTOR] / sums["claim_count"]).fillna(frame[COUNT_FACTOR].mean())
        return sums

    def _net_of_premium(self, name: str) -> Factor:
        """Premiums already hold the fixed scale of last year's loss-ratio tariff, so only its change applies."""
        factor = self.factors[name]
        held = self._respelled(name, self._scales_in_premium.get(name))
        if not (held and factor.fixed):
            return factor
        return replace(factor, fixed={level: own / held.get(level, own) for level, own in factor.fixed.items()})

    def level(self, name: str, text: str, *keys: str | int) -> str:
        """The level that the review file means, however it spells it. With `bands: auto`, a number means its band."""
        if name in self._loaded.bands and (number := as_number(text)) is not None:
            return self._loaded.levels[name][bisect_right(self._loaded.bands[name], number)]
        if (level := self._spellings(name).get(self._spec(name).key(text))) is None:
            hint = suggestion(text, self.levels[name])
            raise InputError(f"{self.review.place(*keys)}: {name!r} has no level {text!r} in these years. {hint}")
        return level

    def by_level(self, name: str, given: Mapping[str, float], *keys: str) -> dict[str, float]:
        meant: dict[str, str] = {}
        for text in given:
            if (first := meant.setdefault(level := self.level(name, text, *keys, text), text)) != text:
                raise InputError(
                    f"{self.review.place(*keys, text)}: {first!r} and {text!r} both mean the level {level!r}. Keep one."
                )
        return {level: given[text] for level, text in meant.items()}

    def _factor(self, name: str) -> Factor:
        spec, levels, weight = self._spec(name), self.levels[name], self.frame[MEASURES[self.review.target][1]]
        if name == "year":
            return Factor(name, tuple(levels), ordered=True, base=self._held_at(name) or levels[-1])
        weights = totals(np.asarray(self.frame[name].cat.codes, np.intp), weight.to_numpy(), len(levels))
        base = (
            levels[int(weights.argmax())] if spec.base is None else self.level(name, spec.base, "factors", name, "base")
        )
        fixed, values = (self._respelled(name, given) for given in (spec.fixed, spec.values))
        if fixed is not None and (
            lacking := [level for level, w in zip(levels, weights, strict=True) if w and level not in fixed]
        ):
            raise InputError(
                f"{self.review.place('factors', name, 'fixed')}: Give a multiplier for {listed(lacking)} too."
            )
        base, places = self._held_at(name) or base, self._loaded.places.get(name)
        return Factor(name, tuple(levels), spec.is_ordered, base, fixed, values, spec.within, places)

    def _respelled(self, name: str, given: Mapping[str, float] | None) -> dict[str, float] | None:
        spellings, key = self._spellings(name), self._spec(name).key
        return None if given is None else {spellings.get(key(level), level): value for level, value in given.items()}

    def _spellings(self, name: str) -> dict[str, str]:
        return self._spec(name).spellings(self.levels[name])

    def _spec(self, name: str) -> FactorSpec:
        return self.review.factors.get(name) or FactorSpec()

    def _read(self, table: str) -> pd.DataFrame:
        if table not in self._shared.tables:
            frame = self._context.read(table, tuple(self.review.factors))
            for name in self.review.factors:
                frame[name] = frame[name].cat.set_categories(self.levels[name])
            self._shared.tables[table] = frame
        return self._shared.tables[table].copy(deep=False)
