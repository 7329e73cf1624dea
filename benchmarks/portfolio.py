"""The synthetic portfolio: five years, eight correlated factors, and Poisson claims of lognormal size."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq

from benchmarks.peers import FACTORS

LEVELS = {"cover": 3, "age": 9, "sex": 2, "power": 9, "zone": 7, "mileage": 5, "fuel": 2, "bonus": 20}

CHUNK = 1_000_000


def rows(number: int, size: int, levels: dict[str, int]) -> pa.Table:
    random, truth = np.random.default_rng([1, number]), np.random.default_rng(0)
    shared, frequency, columns = random.standard_normal(size), np.full(size, 0.08), {}
    for name, count in levels.items():
        # A few levels hold most policies, so that about 200,000 of the 680,400 cells are occupied.
        spread = np.abs(0.5 * shared + random.standard_normal(size)) * 0.208 if count < 100 else random.random(size)
        codes = np.minimum(spread * (count + 1 if count < 100 else count), count - 1).astype(np.int32)
        columns[name] = pa.array([f"{name[0].upper()}{i:02d}" for i in range(count)]).take(codes)
        frequency *= truth.lognormal(0, 0.2, count)[codes]
    exposure = np.where(random.random(size) < 0.6, 1, random.uniform(0.01, 1, size).round(4))
    claims = random.poisson(exposure * frequency)
    amount = (claims * random.lognormal(7, 1, size)).round(2)
    numbers = {"exposure": exposure, "claim_count": claims, "claim_amount": amount}
    return pa.table({"year": random.integers(2021, 2026, size), **columns, **numbers})


def write_portfolio(path: Path, size: int, levels: dict[str, int] = LEVELS) -> None:
    draft, schema = path.with_suffix(".draft"), rows(0, 1, levels).schema
    plain = pyarrow.csv.WriteOptions(quoting_style="none")
    with (
        pq.ParquetWriter(draft, schema)
        if path.suffix == ".parquet"
        else pyarrow.csv.CSVWriter(draft, schema, write_options=plain) as writer
    ):
        for number, start in enumerate(range(0, size, CHUNK)):
            writer.write_table(rows(number, min(CHUNK, size - start), levels))
    draft.replace(path)


def cells_of(frame: pd.DataFrame) -> pd.DataFrame:
    """Summed over the years, with categorical factors."""
    factors = list(frame.select_dtypes(exclude="number"))
    sums = frame.groupby(factors, observed=True, as_index=False)[["exposure", "claim_count", "claim_amount"]].sum()
    return sums.astype(dict.fromkeys(factors, "category"))


def many_level_cells() -> pd.DataFrame:
    """A factor of 2,000 levels beside five others."""
    levels = {"postcode": 2000} | {name: LEVELS[name] for name in FACTORS[:5]}
    return cells_of(rows(0, CHUNK, levels).to_pandas())
