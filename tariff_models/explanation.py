"""What drives a tariff's rates: over a portfolio, and for one risk."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from tariff_models import algebra
from tariff_models.arrays import Codes, Floats, totals
from tariff_models.tariff import Tariff


def importance(tariff: Tariff, codes: Mapping[str, Codes], weight: Floats) -> pd.DataFrame:
    """A row for each factor and pair, the strongest first.

    `spread` is the standard deviation of its log effect over the portfolio. `low` and `high` bound the effect on
    nine tenths of the weight, against its mean. What a pair does to a factor on average counts for that factor.
    """
    shares = {f.name: totals(codes[f.name], weight, len(f.levels)) / weight.sum() for f in tariff.factors}
    logs: dict[tuple[str, ...], Floats] = {(n,): np.log(algebra.relativities(tariff, n)) for n in tariff.names}
    for table in tariff.merged().of_kind("multiplier"):
        if len(table.factors) == 2:
            (first, second), both = table.factors, np.log(table.values)
            down, across = both @ shares[second], shares[first] @ both
            logs[first,], logs[second,] = logs[first,] + down, logs[second,] + across
            logs[first, second] = both - down[:, None] - across
    rows = []
    for key, table_logs in logs.items():
        place = np.ravel_multi_index([codes[name] for name in key], table_logs.shape)
        share = totals(place, weight, table_logs.size) / weight.sum()
        share, own = share[share > 0], table_logs.ravel()[share > 0]
        own = own - share @ own / share.sum()
        ends = np.exp(np.quantile(own, [0.05, 0.95], weights=share, method="inverted_cdf"))
        rows.append((*(*key, None)[:2], round(float(np.sqrt(share @ own**2)), 12), *ends))
    found = pd.DataFrame(rows, columns=["factor", "with", "spread", "low", "high"]).astype({"with": "str"})
    return found.sort_values("spread", ascending=False, kind="stable", ignore_index=True)


def build_up(tariff: Tariff, codes: Mapping[str, Codes], rows: int) -> Iterator[tuple[tuple[str, ...], Floats]]:
    """Some risks' rates: at the base levels, then after each factor, and after each multiplier over several."""
    shared = [t for t in tariff.tables if t.kind == "multiplier" and len(t.factors) > 1]
    tariff = replace(tariff, tables=tuple(t for t in tariff.tables if t not in shared))
    reached = {f.name: np.full(rows, f.code(f.base)) for f in tariff.factors}
    yield (), tariff.evaluate(reached, rows)
    for name in (name for name in codes if name in reached):
        reached[name] = codes[name]
        yield (name,), tariff.evaluate(reached, rows)
    for table in shared:
        tariff = replace(tariff, tables=(*tariff.tables, table))
        yield table.factors, tariff.evaluate(reached, rows)
