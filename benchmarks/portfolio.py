"""Large portfolios of five years and eight factors: a synthetic one, and one resampled from the Belgian book."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq

from benchmarks.books import FOLDER
from benchmarks.peers import FACTORS

LEVELS = {"cover": 3, "age": 9, "sex": 2, "power": 9, "zone": 7, "car_age": 5, "fuel": 2, "bonus": 20}

CHUNK = 1_000_000

BELGIAN = FOLDER / "belgian_mtpl_1997.csv.gz"
# Narrow bands, so that there are nearly as many cells as policies. The postcode's first two digits give 80 zones.
BAND_WIDTHS = {"ageph": 5, "bm": 1, "power": 10, "agec": 2, "postcode": 100}


def rows(number: int, size: int, levels: dict[str, int]) -> pa.Table:
    """Synthetic rows, with correlated factors and Poisson claims of lognormal size."""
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


def write_belgian(path: Path, size: int) -> bool:
    """Draw policies with replacement, and give each a random year. Returns whether the book is there to draw from."""
    if not BELGIAN.exists():
        return False
    book, random = pd.read_csv(BELGIAN), np.random.default_rng(0)
    book = book.assign(ageph=book["ageph"].clip(upper=85), power=book["power"].clip(20, 150))
    book = book.assign(agec=book["agec"].clip(upper=20), bm=book["bm"].clip(upper=18))
    for column, width in BAND_WIDTHS.items():
        book[column] = (book[column] // width * width).map("from {:04}".format)
    columns = ["coverage", "ageph", "sex", "power", "postcode", "agec", "fuel", "bm", "expo", "nclaims", "amount"]
    policies = pa.table(book[columns]).rename_columns([*FACTORS, "exposure", "claim_count", "claim_amount"])
    drawn = policies.take(random.integers(len(book), size=size))
    pq.write_table(drawn.append_column("year", [random.integers(2021, 2026, size)]), path.with_suffix(".draft"))
    path.with_suffix(".draft").replace(path)
    return True


def cells_of(frame: pd.DataFrame) -> pd.DataFrame:
    """Summed over the years, with categorical factors."""
    factors = list(frame.select_dtypes(exclude="number"))
    sums = frame.groupby(factors, observed=True, as_index=False)[["exposure", "claim_count", "claim_amount"]].sum()
    return sums.astype(dict.fromkeys(factors, "category"))


def many_level_cells() -> pd.DataFrame:
    """A factor of 2,000 levels beside five others."""
    levels = {"postcode": 2000} | {name: LEVELS[name] for name in FACTORS[:5]}
    return cells_of(rows(0, CHUNK, levels).to_pandas())
