"""Rates for levels that a tariff lacks: the mean over the portfolio, or over the level's parent."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from tariff_models import algebra
from tariff_models.arrays import Codes, Floats, totals
from tariff_models.tariff import Tariff

Coded = Mapping[str, Codes]  # Each row's position among each factor's levels; -1 where it is not among them.


def parent_of(tariff: Tariff, name: str) -> str | None:
    parent = tariff.factor(name).within
    return parent if parent in tariff.names else None


def with_average_levels(tariff: Tariff, names: Iterable[str], portfolio: Coded, weight: Floats) -> Tariff:
    """Some factors get more levels: the portfolio's mean, and then the mean within each level of the parent."""
    extended = tariff
    for name in names:
        factor, parent = tariff.factor(name), parent_of(tariff, name)
        codes, levels = portfolio[name], len(factor.levels)
        known = codes >= 0
        overall = totals(codes[known], weight[known], levels)
        overall[factor.code(factor.base)] += not overall.any()
        means: list[Any] = [sparse.csr_array(overall[None] / overall.sum())]
        if parent:
            known &= portfolio[parent] >= 0
            shape = len(tariff.factor(parent).levels), levels
            within = sparse.csr_array((weight[known], (portfolio[parent][known], codes[known])), shape)
            size: Floats = within.sum(axis=1)
            without = sparse.csr_array((size == 0)[:, None].astype(float))
            means.append(sparse.diags_array(1 / np.where(size > 0, size, 1)) @ within + without @ means[0])
        shares = sparse.vstack([sparse.eye_array(levels), *means], format="csr")
        added = (f"(average {n})" for n in range(shares.shape[0] - levels))
        extended = algebra.blended(extended, replace(factor, levels=(*factor.levels, *added), fixed=None), shares)
    return extended


def average_rates(tariff: Tariff, rows: Coded, portfolio: Coded, weight: Floats) -> Floats:
    """The rates of some rows, with means for their unknown levels."""
    codes, lacking = dict(rows), [name for name in tariff.names if (rows[name] < 0).any()]
    for name in lacking:
        within = rows[parent] if (parent := parent_of(tariff, name)) else -1
        codes[name] = np.where(rows[name] < 0, len(tariff.factor(name).levels) + 1 + within, rows[name])
    return with_average_levels(tariff, lacking, portfolio, weight).evaluate(codes, len(next(iter(rows.values()))))
