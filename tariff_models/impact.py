"""Whom a new tariff hits: its rates against earlier ones, over the same risks."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

from tariff_models.arrays import Floats, ratio, totals
from tariff_models.errors import ModelError
from tariff_models.factors import encode

EDGES = (-0.3, -0.2, -0.1, -0.05, -0.02, 0.02, 0.05, 0.1, 0.2, 0.3)
BANDS = (
    f"below {EDGES[0]:+.0%}",
    *(f"{low:+.0%} to {high:+.0%}" for low, high in pairwise(EDGES)),
    f"above {EDGES[-1]:+.0%}",
)


@dataclass(frozen=True, eq=False)
class Impact:
    """`segments` has a row for each level; those that move most against the overall change come first."""

    overall_change: float
    uncompared_share: float
    distribution: pd.DataFrame
    segments: pd.DataFrame


def rate_impact(levels: pd.DataFrame, weight: Floats, old: Floats, new: Floats) -> Impact:
    """`levels` has a column for each factor. Rows without a positive old rate, or a new one, are not compared."""
    both = (old > 0) & np.isfinite(old) & np.isfinite(new) & (weight > 0)
    if not both.any():
        raise ModelError("No risk has both an old and a new rate, so there is nothing to compare.")
    uncompared = float(weight[~both].sum() / weight.sum())
    levels, weight, old, new = levels[both], weight[both], old[both], new[both]
    overall = float(weight @ new / (weight @ old))

    def shares(change: Floats) -> Floats:
        return np.asarray(totals(np.digitize(change.round(12), EDGES), weight, len(BANDS)) / weight.sum())

    distribution = {"change": BANDS, "share": shares(new / old - 1), "share_net": shares(new / old / overall - 1)}
    parts = []
    for name in levels.columns:
        codes, texts = encode(levels[name])
        volume, before, after = (totals(codes, values, len(texts)) for values in (weight, weight * old, weight * new))
        part = {"factor": name, "level": texts, "weight": volume, "old_rate": ratio(before, volume)}
        change = ratio(after, before)
        part |= {"new_rate": ratio(after, volume), "change": change - 1, "net_change": change / overall - 1}
        parts.append(pd.DataFrame(part)[volume > 0])
    segments = pd.concat(parts).sort_values("net_change", key=abs, ascending=False, kind="stable", ignore_index=True)
    return Impact(overall - 1, uncompared, pd.DataFrame(distribution), segments)
