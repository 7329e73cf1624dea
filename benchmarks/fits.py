"""Fits of cells that are already in memory. Each side starts from the same DataFrame."""

import time
from collections.abc import Callable
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.parquet as pq

from benchmarks.peers import FACTORS, glum_fit
from benchmarks.portfolio import cells_of, many_level_cells
from tariff_models import Cells, bailey_simon, fit_grm, marginal_totals, ml_special


def fit_times(path: str, repeats: int) -> dict[str, float]:
    """Median seconds. The fits take turns, so that a busy moment falls on all alike."""
    cells, wide = cells_of(pd.read_parquet(path, read_dictionary=FACTORS)), many_level_cells()
    wide_factors, base = list(wide.select_dtypes("category")), ["power", "zone"]

    def ours(target: Any) -> Cells:
        return Cells.from_frame(cells, FACTORS, target)

    work: dict[str, Callable[[], Any]] = {
        "glum": lambda: glum_fit(cells, FACTORS),
        "marginal_totals": lambda: marginal_totals(ours("frequency")),
        "bailey_simon": lambda: bailey_simon(ours("frequency")),
        "ml_special": lambda: ml_special(ours("frequency")),
        "gamma": lambda: fit_grm(ours("severity"), "gamma", base),
        "modified_poisson": lambda: fit_grm(ours("pure_premium"), "modified_poisson", base),
        "glum_wide": lambda: glum_fit(wide, wide_factors),
        "marginal_totals_wide": lambda: marginal_totals(Cells.from_frame(wide, wide_factors, "frequency")),
    }
    fits = {name: fit() for name, fit in work.items()}
    assert all(fit.converged for name, fit in fits.items() if "glum" not in name)
    for suffix, frame in (("", cells[FACTORS]), ("_wide", wide[wide_factors])):
        require_agreement(fits[f"marginal_totals{suffix}"].predict(frame), fits[f"glum{suffix}"].predict(frame))
    times: dict[str, list[float]] = {name: [] for name in work}
    for _ in range(repeats):
        for name, fit in work.items():
            time.sleep(0.2)  # The threads of the last fit spin for a while.
            start = time.perf_counter()
            fit()
            times[name].append(time.perf_counter() - start)
    return {name: median(seconds) for name, seconds in times.items()} | {"cells": len(cells), "wide_cells": len(wide)}


def require_agreement(ours: Any, theirs: Any) -> None:
    """glum stops early by default, so its rates in thin levels are only close."""
    gaps = np.abs(np.asarray(ours) / np.asarray(theirs) - 1)
    assert np.median(gaps) < 1e-3 and gaps.max() < 0.05, f"The rates differ by up to {gaps.max():.2%}."


def require_same_rates(rated: Path, results: list[Path]) -> None:
    ours = next(pq.ParquetFile(rated).iter_batches(1000, columns=["rate"])).column("rate").to_numpy()
    for result in results:
        require_agreement(ours, np.loadtxt(result))
