"""How this review's levels lie in those of the previous tariff, which may band and group in another way."""

from bisect import bisect_right
from collections.abc import Mapping

import numpy as np
import pandas as pd

from tariff_models.arrays import Codes, Floats
from tariff_models.factors import as_number
from tariff_pipeline.published.coding import coding_of
from tariff_pipeline.published.level_codes import UNSEEN, level_codes
from tariff_pipeline.published.portfolio import Portfolio
from tariff_pipeline.published.tariff import PublishedTariff
from tariff_pipeline.reading.formats.table import header_key
from tariff_pipeline.reading.values.levels import band_names
from tariff_pipeline.review import Review


def level_overlaps(
    review: Review, portfolio: Portfolio, previous: PublishedTariff, previous_codes: Mapping[str, Codes]
) -> pd.DataFrame:
    """The `share` of each `factor` and `level` that lies in a `previous_factor` and `previous_level`.

    The shares are those of the portfolio, whose cells have the `previous_codes`. Where the review lacks a previous
    factor, `factor` is null and the shares are of all the cells.
    """
    tables = []
    for old in previous.tariff.factors:
        shares = pd.DataFrame()
        if name := _counterpart(review, previous, old.name):
            levels = portfolio.levels({name: coding_of(review, name)})[name].cat
            by_name = [
                _code_by_name(level, review.factors[name].bounds, previous, old.name) for level in levels.categories
            ]
            shares = _shares(np.asarray(levels.codes, np.intp), previous_codes[old.name], portfolio.weight, by_name)
            shares = shares.assign(factor=name, level=levels.categories[shares["level"]])
        if shares.empty:
            codes = previous_codes[old.name]
            shares = _shares(np.zeros_like(codes), codes, portfolio.weight * (codes != UNSEEN), [old.base_code])
            shares = shares.assign(factor=None, level=None)
        tables.append(shares.assign(previous_factor=old.name, previous_level=np.take(old.levels, shares["code"])))
    table = pd.concat(tables, ignore_index=True).astype({"factor": "str", "level": "str"})
    return table[["factor", "level", "previous_factor", "previous_level", "share"]]


def _counterpart(review: Review, previous: PublishedTariff, old: str) -> str | None:
    """The factor of this review that stands for a previous one: it reads the same column, or else has the same name."""
    column = header_key(previous.codings[old]["column"])
    alike = [name for name in review.factors if header_key(review.column_of(name)) == column]
    return old if old in (alike or review.factors) else next(iter(alike), None)


def _shares(levels: Codes, old_codes: Codes, weight: Floats, otherwise: list[int]) -> pd.DataFrame:
    """The `share` of each `level` at each old `code`. A level without policies has its code in `otherwise`."""
    cells = pd.DataFrame({"level": levels, "code": old_codes, "share": weight}).query("share > 0")
    empty_levels = pd.DataFrame({"level": range(len(otherwise)), "code": otherwise, "share": 1.0})
    cells = pd.concat([cells, empty_levels[~empty_levels["level"].isin(cells["level"])]])
    sums = cells[cells["code"] != UNSEEN].groupby(["level", "code"], as_index=False).sum()
    return sums.assign(share=sums["share"] / sums.groupby("level")["share"].transform("sum"))


def _code_by_name(level: str, bounds: list[float], previous: PublishedTariff, old: str) -> int:
    """The previous code of a level, from its name alone. A band goes by the value at one of its ends."""
    factor, spec = previous.tariff.factor(old), previous.spec(old)
    if old in previous.idle:
        return factor.base_code
    number = as_number(level)
    if bounds:
        number = dict(zip(band_names(bounds), [np.nextafter(bounds[0], -np.inf), *bounds], strict=False)).get(level)
    if spec.bands and number is not None:
        level = band_names(spec.bounds)[bisect_right(spec.bounds, number)]
    return level_codes(factor, spec, {level: 1}).get(level, (level, UNSEEN))[1]
