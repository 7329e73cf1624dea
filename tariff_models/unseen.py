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
    """The factor that this one is nested in, if the tariff has it."""
    parent = tariff.factor(name).within
    return parent if parent in tariff.names else None


def with_average_levels(tariff: Tariff, names: Iterable[str], portfolio: Coded, weight: Floats) -> Tariff:
    """Give some factors more levels: first the portfolio's mean, and then the mean within each level of the parent."""
    extended = tariff
    for name in names:
        factor = tariff.factor(name)
        means = _mean_shares(tariff, name, portfolio, weight)
        shares = sparse.vstack([sparse.eye_array(len(factor.levels)), *means], format="csr")
        added = [f"(average {i})" for i in range(shares.shape[0] - len(factor.levels))]
        extended = algebra.blended(extended, replace(factor, levels=(*factor.levels, *added), fixed=None), shares)
    return extended


def _mean_shares(tariff: Tariff, name: str, portfolio: Coded, weight: Floats) -> list[Any]:
    """Sparse rows of the levels' shares of the weight: one over the portfolio, then one for each parent level."""
    factor = tariff.factor(name)
    codes = portfolio[name]
    known = codes >= 0
    level_weight = totals(codes[known], weight[known], len(factor.levels))
    if not level_weight.any():
        level_weight[factor.base_code] = 1
    overall = sparse.csr_array(level_weight[None] / level_weight.sum())
    parent = parent_of(tariff, name)
    if not parent:
        return [overall]

    known &= portfolio[parent] >= 0
    shape = len(tariff.factor(parent).levels), len(factor.levels)
    weight_by_parent = sparse.csr_array((weight[known], (portfolio[parent][known], codes[known])), shape)
    parent_weight: Floats = weight_by_parent.sum(axis=1)
    within_parent = sparse.diags_array(1 / np.where(parent_weight > 0, parent_weight, 1)) @ weight_by_parent
    # A parent level without weight takes the overall mean.
    is_empty = sparse.csr_array((parent_weight == 0)[:, None].astype(float))
    return [overall, within_parent + is_empty @ overall]


def average_rates(tariff: Tariff, rows: Coded, portfolio: Coded, weight: Floats) -> Floats:
    """The rates of some rows, with the portfolio's means for their unknown levels."""
    codes = dict(rows)
    with_unknown_levels = [name for name in tariff.names if (rows[name] < 0).any()]
    for name in with_unknown_levels:
        overall_mean = len(tariff.factor(name).levels)
        parent = parent_of(tariff, name)
        # The parents' means follow the overall one, so an unknown parent's code of -1 leads back to it.
        mean = overall_mean + 1 + rows[parent] if parent else overall_mean
        codes[name] = np.where(rows[name] < 0, mean, rows[name])
    row_count = len(next(iter(rows.values())))
    return with_average_levels(tariff, with_unknown_levels, portfolio, weight).evaluate(codes, row_count)
