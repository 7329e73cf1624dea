"""What drives a tariff's rates: over a portfolio, and for one risk."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from tariff_models import algebra
from tariff_models.arrays import Codes, Floats, totals
from tariff_models.average_effects import average_effects, centred
from tariff_models.tariff import Tariff


def importance(tariff: Tariff, codes: Mapping[str, Codes], weight: Floats) -> pd.DataFrame:
    """Rank the factors and pairs by their effect on a portfolio, whose rows have these `codes` and `weight`.

    `spread` is the standard deviation of its log effect over the portfolio. `low` and `high` bound the effect on
    nine tenths of the weight, against its mean. The strongest comes first.
    """
    rows = []
    for names, log_table in _log_effects(tariff, codes, weight).items():
        entry_of_row = np.ravel_multi_index([codes[name] for name in names], log_table.shape)
        share = totals(entry_of_row, weight, log_table.size) / weight.sum()
        effect = log_table.ravel()[share > 0]
        share = share[share > 0]
        effect = effect - share @ effect / share.sum()
        low, high = np.exp(np.quantile(effect, [0.05, 0.95], weights=share, method="inverted_cdf"))
        spread = round(float(np.sqrt(share @ effect**2)), 12)  # Rounded, so that equal effects keep their order.
        partner = names[1] if len(names) > 1 else None
        rows.append({"factor": names[0], "with": partner, "spread": spread, "low": low, "high": high})
    table = pd.DataFrame(rows, columns=["factor", "with", "spread", "low", "high"]).astype({"with": "str"})
    return table.sort_values("spread", ascending=False, kind="stable", ignore_index=True)


def _log_effects(tariff: Tariff, codes: Mapping[str, Codes], weight: Floats) -> dict[tuple[str, ...], Floats]:
    """A table of logs for each factor and pair. What a pair does to a factor on average counts for that factor."""
    shares = {f.name: totals(codes[f.name], weight, len(f.levels)) / weight.sum() for f in tariff.factors}
    pairs = algebra.two_way_multipliers(centred(tariff, shares, algebra.two_way_multipliers(tariff)))
    factors: dict[tuple[str, ...], Floats] = {(name,): e for name, e in average_effects(tariff, shares).items()}
    return {names: np.log(table) for names, table in (factors | pairs).items()}


def build_up(tariff: Tariff, codes: Mapping[str, Codes], rows: int) -> Iterator[tuple[tuple[str, ...], Floats]]:
    """Build up some risks' rates, yielding the factors of each step and the rates after it.

    It starts at the base levels, applies each factor in the order of `codes`, and then each multiplier over several.
    """
    so_far = algebra.without_joint_multipliers(tariff)
    codes_so_far = {f.name: np.full(rows, f.base_code) for f in tariff.factors}
    yield (), so_far.evaluate(codes_so_far, rows)
    for name in codes:
        if name in tariff.names:
            codes_so_far[name] = codes[name]
            yield (name,), so_far.evaluate(codes_so_far, rows)
    for table in algebra.joint_multipliers(tariff):
        so_far = replace(so_far, tables=(*so_far.tables, table))
        yield table.factors, so_far.evaluate(codes_so_far, rows)
