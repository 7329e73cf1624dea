"""Whom a new tariff hits: its rates against earlier ones, over the same risks."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

from tariff_models.arrays import Floats, ratio, totals
from tariff_models.errors import ModelError
from tariff_models.factors import encode

# The bands of change in which the distribution is shown.
EDGES = (-0.3, -0.2, -0.1, -0.05, -0.02, 0.02, 0.05, 0.1, 0.2, 0.3)
BANDS = (
    f"below {EDGES[0]:+.0%}",
    *(f"{low:+.0%} to {high:+.0%}" for low, high in pairwise(EDGES)),
    f"above {EDGES[-1]:+.0%}",
)


@dataclass(frozen=True, eq=False)
class Impact:
    """How new rates differ from old ones, over the same risks. Changes are shares: 0.1 is a rise of 10%.

    Attributes
    ----------
    overall_change : float
        The change in total premium.
    uncompared_share : float
        The share of the weight that lacks an old or a new rate.
    distribution : pandas.DataFrame
        For each band of `change`, its `share` of the weight; and `share_net`, with the overall change taken out.
    segments : pandas.DataFrame
        For each `factor` and `level`: `weight`, `old_rate`, `new_rate`, `change`, and `net_change` against the
        overall change. The largest net changes come first.
    """

    overall_change: float
    uncompared_share: float
    distribution: pd.DataFrame
    segments: pd.DataFrame


def rate_impact(levels: pd.DataFrame, weight: Floats, old: Floats, new: Floats) -> Impact:
    """Compare new rates with old ones, overall and for each level of each factor.

    Parameters
    ----------
    levels : pandas.DataFrame
        A row for each risk, and a column of levels for each factor.
    weight : numpy.ndarray
        The exposure of each risk.
    old, new : numpy.ndarray
        Its rates per unit of weight. A risk is not compared if either is not finite, or if its old rate or its
        weight is not positive.

    Returns
    -------
    Impact
        The overall change, its distribution, and the change of each level.

    Raises
    ------
    ModelError
        If no risk can be compared.

    Examples
    --------
    The premium goes from 3 * 100 + 100 = 400 to 3 * 100 + 140 = 440.

    >>> import numpy as np
    >>> import pandas as pd
    >>> import tariff_models as tm
    >>> levels = pd.DataFrame({"zone": ["A", "B"]})
    >>> impact = tm.rate_impact(levels, np.array([3, 1]), old=np.array([100, 100]), new=np.array([100, 140]))
    >>> round(impact.overall_change, 6)
    0.1
    >>> impact.segments[["level", "change"]]
      level  change
    0     B     0.4
    1     A     0.0
    """
    compared = (old > 0) & np.isfinite(old) & np.isfinite(new) & (weight > 0)
    if not compared.any():
        raise ModelError("No risk has both an old and a new rate, so there is nothing to compare.")
    uncompared_share = float(weight[~compared].sum() / weight.sum())
    levels, weight, old, new = levels[compared], weight[compared], old[compared], new[compared]
    overall_ratio = float(weight @ new / (weight @ old))
    distribution = {
        "change": BANDS,
        "share": _shares_by_band(new / old - 1, weight),
        "share_net": _shares_by_band(new / old / overall_ratio - 1, weight),
    }

    parts = []
    for name in levels.columns:
        codes, level_names = encode(levels[name])
        level_weight = totals(codes, weight, len(level_names))
        old_premium = totals(codes, weight * old, len(level_names))
        new_premium = totals(codes, weight * new, len(level_names))
        level_ratio = ratio(new_premium, old_premium)
        columns = {
            "factor": name,
            "level": level_names,
            "weight": level_weight,
            "old_rate": ratio(old_premium, level_weight),
            "new_rate": ratio(new_premium, level_weight),
            "change": level_ratio - 1,
            "net_change": level_ratio / overall_ratio - 1,
        }
        parts.append(pd.DataFrame(columns)[level_weight > 0])
    segments = pd.concat(parts).sort_values("net_change", key=abs, ascending=False, kind="stable", ignore_index=True)
    return Impact(
        overall_change=overall_ratio - 1,
        uncompared_share=uncompared_share,
        distribution=pd.DataFrame(distribution),
        segments=segments,
    )


def _shares_by_band(change: Floats, weight: Floats) -> Floats:
    """The share of the weight in each of `BANDS`."""
    band = np.digitize(change.round(12), EDGES)  # Rounded, so that a change of exactly 10% is always in one band.
    return np.asarray(totals(band, weight, len(BANDS)) / weight.sum())
