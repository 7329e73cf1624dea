"""The tables of a look. Each has the columns of `ratio_columns`."""

from collections.abc import Mapping
from datetime import timedelta

import numpy as np
import pandas as pd

from tariff_models.arrays import Floats
from tariff_models.monitoring import Ratios
from tariff_pipeline.monitor.basis import COUNT
from tariff_pipeline.monitor.comparison import Comparison
from tariff_pipeline.monitor.verdict import Flag, Totals

RATIO_COLUMNS = ("actual", "expected", "actual_to_expected", "lower", "upper")


def ratio_columns(ratios: Ratios, suffix: str = "") -> dict[str, Floats]:
    return {name + suffix: values for name, values in zip(RATIO_COLUMNS, ratios, strict=False)}


def totals_table(totals: Mapping[str, Totals]) -> pd.DataFrame:
    """A row for each peril and measure. The whole book's peril is empty."""
    rows = [
        pd.DataFrame({"peril": peril, "measure": measure, **ratio_columns(total)})
        for peril, by_measure in totals.items()
        for measure, total in by_measure.items()
    ]
    return pd.concat(rows, ignore_index=True)


def periods_table(compared: Mapping[str, Comparison]) -> pd.DataFrame:
    """A row for each peril, measure and period."""
    rows = []
    for peril, comparison in compared.items():
        starts, stops = zip(*comparison.periods, strict=True)
        days = {"start": starts, "end": [stop - timedelta(days=1) for stop in stops]}
        for name, measure in comparison.measures.items():
            labels = {"peril": peril, "measure": name, **days, "known_share": measure.known_shares}
            rows.append(pd.DataFrame(labels | ratio_columns(comparison.by_period(name))))
    return pd.concat(rows, ignore_index=True)


def levels_table(compared: Mapping[str, Comparison], measure: str, flags: list[Flag]) -> pd.DataFrame:
    """A row for each peril and level: its part in the mix, the tariff's `measure`, and the counts."""
    rows = []
    for peril, comparison in compared.items():
        for factor in comparison.factors:
            of_factor = [
                flag.departure for flag in flags if (flag.peril, flag.departure.factor) == (peril, factor.name)
            ]
            columns = ratio_columns(comparison.by_level(measure, factor))
            if COUNT in comparison.measures:
                columns |= ratio_columns(comparison.by_level(COUNT, factor), suffix="_count")
            flagged = np.isin(factor.levels, [level for departure in of_factor for level in departure.levels])
            rows.append(comparison.mix(factor).assign(peril=peril, **columns, flagged=flagged))
    return pd.concat(rows, ignore_index=True)
