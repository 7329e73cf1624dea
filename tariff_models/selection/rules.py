"""The actuary's rules for turning a fitted tariff into the one that is charged."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from tariff_models.algebra import relativities
from tariff_models.arrays import Codes, Floats, Mask
from tariff_models.cells import Cells
from tariff_models.factors import MISSING, Factor
from tariff_models.tariff import Tariff

# For some factors, the relativities that some of their levels must have.
Overrides = Mapping[str, Mapping[str, float]]
Direction = Literal["increasing", "decreasing"]


@dataclass(frozen=True)
class Rules:
    """The rules that `select` applies to a fit. With the defaults, the tariff stays as fitted.

    The charged rate is ``(rate + fixed_expense) / (1 - expenses - profit)``.

    Attributes
    ----------
    overrides : mapping of factor to mapping of level to float
        Relativities that are given, as in ``{"region": {"City": 1.2}}``. Each holds against the base level for
        every risk. The factor's other levels keep their relativities, and all rates share the cost.
    credibility : sequence of str
        Factors whose relativities are shrunk towards their mean by Buhlmann-Straub credibility. A `gam` has
        done that already, and is left as it is.
    monotone : mapping of factor to {"increasing", "decreasing"}
        Factors whose relativities must follow the order of their levels. The missing level is exempt.
    max_change : float, optional
        The largest change of a relativity from the previous tariff, as a share: 0.1 allows 10% up or down. It is
        measured against the previous tariff's base level, or this tariff's where the factor has overrides.
    controls : mapping of factor to str
        Factors that are left out of the tariff, each held at the level named, or at its ``"average"``.
    balance_to : {"fitted", "observed"}, default "fitted"
        Whether the tariff collects, before loadings, the model's fitted total or the observed claims.
    fixed_expense : float, default 0
        An amount added to every rate.
    expenses, profit : float, default 0
        Shares of the charged premium. They must sum to less than 1.
    relativity_decimals, base_decimals : int, optional
        The decimals that the relativities and the base rate are rounded to.
    classes : mapping of factor to int
        The most classes that a factor may keep. The levels of a class share one relativity.

    Examples
    --------
    A fitted rate of 100 is charged as (100 + 20) / (1 - 0.15 - 0.05).

    >>> import pandas as pd
    >>> import tariff_models as tm
    >>> rows = pd.DataFrame({"zone": ["A", "B"], "exposure": [10, 5], "claim_amount": [1000, 1000]})
    >>> fit = tm.marginal_totals(tm.Cells.from_frame(rows, ["zone"]))
    >>> rules = tm.Rules(fixed_expense=20, expenses=0.15, profit=0.05)
    >>> tm.select(fit, rules).tariff.predict(rows).round(2).tolist()
    [150.0, 275.0]
    """

    overrides: Overrides = field(default_factory=dict)
    credibility: Sequence[str] = ()
    monotone: Mapping[str, Direction] = field(default_factory=dict)
    max_change: float | None = None
    controls: Mapping[str, str] = field(default_factory=dict)
    balance_to: Literal["fitted", "observed"] = "fitted"
    fixed_expense: float = 0.0
    expenses: float = 0.0
    profit: float = 0.0
    relativity_decimals: int | None = None
    base_decimals: int | None = None
    classes: Mapping[str, int] = field(default_factory=dict)


def net_share(rules: Rules) -> float:
    """The share of the premium that is left after expenses and profit."""
    return 1 - rules.expenses - rules.profit


def override_values(factor: Factor, overrides: Overrides) -> Floats:
    """Each level's override; NaN where it has none."""
    values = np.full(len(factor.levels), np.nan)
    for level, value in overrides.get(factor.name, {}).items():
        values[factor.code(level)] = value
    return values


def is_overridden(factor: Factor, overrides: Overrides) -> Mask:
    """For each level, whether the overrides name it."""
    return np.isin(factor.levels, list(overrides.get(factor.name, ())))


def is_outside_order(factor: Factor) -> Mask:
    """For each level, whether it is the missing level of an ordered factor, which has no neighbours."""
    return np.asarray((np.array(factor.levels) == MISSING) & factor.ordered)


def rising_levels(factor: Factor, rules: Rules) -> Codes:
    """The levels that must be in order, from the cheapest, without the missing one; none unless it is monotone."""
    direction = rules.monotone.get(factor.name)
    codes = np.flatnonzero((np.array(factor.levels) != MISSING) & (direction is not None))
    return codes if direction == "increasing" else np.flip(codes)


def reference_levels(tariff: Tariff, cells: Cells, rules: Rules, previous: Tariff | None) -> dict[str, str | None]:
    """For each factor, the level against which overrides and the cap on changes are measured.

    Overrides are stated against the base level. The cap is on the relativities as the previous tariff printed them, so
    that this year's base levels move no premium. Where neither applies, the largest level serves.
    """
    references = {}
    for factor in tariff.factors:
        name = factor.name
        old = previous.factor(name) if previous and name in previous.names else Factor(name)
        ranks = (
            cells.level_claims[name],  # The last of these counts first.
            cells.level_weights[name],
            np.isin(factor.levels, old.levels),
            np.array(factor.levels) == old.base,
            relativities(tariff, name) > 0,
        )
        references[name] = factor.base if name in rules.overrides else factor.levels[np.lexsort(ranks)[-1]]
    return references
