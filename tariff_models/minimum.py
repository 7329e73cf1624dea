"""A tariff whose rates are never below a minimum."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from tariff_models.arrays import Codes, Floats
from tariff_models.errors import ModelError
from tariff_models.tariff import Tariff


@dataclass(frozen=True, eq=False)
class TariffWithMinimum(Tariff):
    """Every rate that it gives is the larger of the formula's and `minimum_rate`. Its `tables` are the formula's."""

    minimum_rate: float

    def evaluate(self, codes: Mapping[str, Codes], rows: int) -> Floats:
        return at_least(super().evaluate(codes, rows), self.minimum_rate)

    def grid(self) -> Floats:
        return at_least(super().grid(), self.minimum_rate)

    def terms(self) -> pd.DataFrame:
        raise ModelError(
            f"Terms cannot hold the minimum rate of {self.minimum_rate:,.6g}. Use `rates()`, or take the terms of the "
            "published tariff's `before_minimum` and apply the minimum."
        )


def with_minimum(tariff: Tariff, minimum_rate: float) -> Tariff:
    """A minimum of 0 is none."""
    return TariffWithMinimum(tariff.factors, tariff.tables, minimum_rate) if minimum_rate else tariff


def at_least(rates: Floats, minimum_rate: float) -> Floats:
    """Raise the rates to a minimum, unless that is 0. An unknown rate stays unknown."""
    return np.maximum(rates, minimum_rate) if minimum_rate else rates
