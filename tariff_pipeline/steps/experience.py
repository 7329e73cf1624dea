"""The stored cells as the models need them, with the review's level names resolved."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from tariff_models.arrays import totals
from tariff_models.cells import Cells
from tariff_models.errors import listed, suggestion
from tariff_models.factors import Factor
from tariff_models.targets import MEASURES, Target
from tariff_pipeline.errors import InputError
from tariff_pipeline.review.data import FactorSpec
from tariff_pipeline.steps.context import Context

# Steps that run in one process share the cells that the first of them read.
_LAST_READ: dict[tuple[str, str], pd.DataFrame] = {}


class Experience:
    def __init__(self, context: Context) -> None:
        self._context, self.review = context, context.review
        summed = context.summed
        self.years, self.levels = summed.years, summed.levels | {"year": [str(year) for year in summed.years]}

    @cached_property
    def frame(self) -> pd.DataFrame:
        """A row for each cell and year."""
        return self._read("cells")

    @cached_property
    def folds(self) -> pd.DataFrame | None:
        """A row for each cell and fifth of the policies, where there is only one year."""
        return self._read("folds") if self._context.has("folds") else None

    @property
    def latest(self) -> pd.DataFrame:
        return self.frame[self.frame["year"] == self.years[-1]]

    @cached_property
    def controls(self) -> dict[str, str]:
        """The level at which each control factor is held."""
        return {
            name: str(self.years[-1])
            if (name, level) == ("year", "latest")
            else self.level(name, level, "controls", name)
            for name, level in self.review.controls.items()
        }

    @cached_property
    def factors(self) -> dict[str, Factor]:
        """All models share the base levels, so that their relativities can be compared."""
        return {name: self._factor(name) for name in self.review.model_factors}

    def cells(self, target: Target, frame: pd.DataFrame | None = None, names: Iterable[str] | None = None) -> Cells:
        frame = self.frame if frame is None else frame
        factors = [self.factors[name] for name in names or self.factors]
        # A base level may have no weight in a part of the experience, or for another target.
        cells = Cells.from_frame(frame, [replace(f, base=None) for f in factors], target)
        based = [
            replace(own, base=f.base) if f.base in own.levels else own
            for f, own in zip(factors, cells.factors, strict=True)
        ]
        return replace(cells, factors=tuple(based))

    def level(self, name: str, text: str, *keys: str | int) -> str:
        """The level that the review file means, however it spells it."""
        if (level := self._spellings(name).get(self._spec(name).key(text))) is None:
            hint = suggestion(text, self.levels[name])
            raise InputError(f"{self.review.place(*keys)}: {name!r} has no level {text!r} in these years. {hint}")
        return level

    def _factor(self, name: str) -> Factor:
        spec, levels, weight = (
            self._spec(name),
            self.levels[name],
            self.frame[MEASURES[self.review.target][1]],
        )
        if name == "year":
            return Factor(name, tuple(levels), ordered=True, base=self.controls[name])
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
        return Factor(name, tuple(levels), spec.is_ordered, self.controls.get(name, base), fixed, values)

    def _respelled(self, name: str, given: Mapping[str, float] | None) -> dict[str, float] | None:
        spellings, key = self._spellings(name), self._spec(name).key
        return None if given is None else {spellings.get(key(level), level): value for level, value in given.items()}

    def _spellings(self, name: str) -> dict[str, str]:
        return self._spec(name).spellings(self.levels[name])

    def _spec(self, name: str) -> FactorSpec:
        return self.review.factors.get(name) or FactorSpec()

    def _read(self, table: str) -> pd.DataFrame:
        fingerprint = self._context.inputs["cells"].fingerprint
        if (frame := _LAST_READ.get((table, fingerprint))) is None:
            frame = self._context.read(table, tuple(self.review.factors))
            for name in self.review.factors:
                frame[name] = frame[name].cat.set_categories(self.levels[name])
            for stale in [key for key in _LAST_READ if key[1] != fingerprint]:
                del _LAST_READ[stale]
            _LAST_READ[table, fingerprint] = frame
        return frame.copy(deep=False)
