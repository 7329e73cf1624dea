"""What an actuary would run instead, each as a process: `python -m benchmarks.peers NAME FILE RESULT`.

A fit writes its rates for the first 1,000 policies. Peers keep their default tolerances.
"""

import sys
from pathlib import Path
from typing import Any

FACTORS = ["cover", "age", "sex", "power", "zone", "car_age", "fuel", "bonus"]
SUMS = f"""SELECT {", ".join(FACTORS)}, sum(exposure) AS exposure, sum(claim_count)::DOUBLE AS claim_count
    FROM read_parquet(?) GROUP BY ALL"""


def glum_fit(frame: Any, factors: list[str]) -> Any:
    from glum import GeneralizedLinearRegressor

    model = GeneralizedLinearRegressor(family="poisson", alpha=0, drop_first=True)
    return model.fit(frame[factors], frame["claim_count"] / frame["exposure"], sample_weight=frame["exposure"])


def first_policies(path: str) -> Any:
    import pyarrow.parquet as pq

    return next(pq.ParquetFile(path).iter_batches(1000, columns=FACTORS)).to_pandas()


def _fit_and_rate(frame: Any, path: str, result: Path) -> None:
    frame = frame.astype(dict.fromkeys(FACTORS, "category"))
    rates = glum_fit(frame, FACTORS).predict(first_policies(path).astype(frame[FACTORS].dtypes.to_dict()))
    result.write_text("\n".join(map(str, rates)), encoding="utf-8")


def _read(path: str) -> Any:
    import pyarrow.parquet as pq

    return pq.read_table(path, columns=[*FACTORS, "exposure", "claim_count"], read_dictionary=FACTORS).to_pandas()


def _duckdb(sql: str, *parameters: str, database: str = ":memory:") -> Any:
    import duckdb

    return duckdb.connect(database).execute("SET enable_progress_bar = false").execute(sql, parameters)


def main(name: str, path: str, result: Path) -> None:
    result.unlink(missing_ok=True)
    if name == "glum_on_rows":
        _fit_and_rate(_read(path), path, result)
    elif name == "pandas_then_glum":
        _fit_and_rate(_read(path).groupby(FACTORS, observed=True, as_index=False).sum(), path, result)
    elif name == "duckdb_then_glum":
        _fit_and_rate(_duckdb(SUMS, path).df(), path, result)
    elif name == "duckdb_group_by":
        _duckdb(SUMS, path).df()
    elif name == "duckdb_load":
        _duckdb("CREATE TABLE rows AS FROM read_parquet(?)", path, database=str(result)).close()
    elif name == "duckdb_copy":
        _duckdb("COPY (FROM read_parquet($1)) TO $2 (FORMAT parquet)", path, str(result))


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2], Path(sys.argv[3]))
