"""A large simulated insurer, to measure what the projection adds to a review."""

from pathlib import Path

import pandas as pd
import yaml

from tariff_pipeline.demo.insurer import simulate

MOVEMENTS_PER_POLICY = 0.3
BOOK = {
    "name": "benchmark",
    "policies": {"path": "insurer.parquet", "start": "start", "end": "end", "premium": "premium"}
    | {"valuation_date": "2025-12-31"},
    "claims": {"path": "ledger.parquet", "key": "policy", "id": "claim", "date": "loss_date"}
    | {"amount": ["paid", "reserve_change"], "cap": 50_000},
    "factors": {
        "driver_age": {"bands": [21, 25, 30, 40, 50, 60, 70]},
        "region": {},
        "power_kw": {"bands": [50, 60, 75, 90, 110, 130]},
        "bonus_class": {"ordered": True},
        "fuel": {},
        "mileage": {"bands": [5000, 10000, 15000, 25000]},
        "vehicle_age": {"bands": [2, 5, 10]},
        "payment": {},
    },
    "selection": {"loadings": {"expenses": 0.2, "profit": 0.05}},
}


def write_reviews(folder: Path, rows: int) -> tuple[Path, Path, Path]:
    """Write the extracts, the default review without and with the projection, and a review of one model."""
    insurer = simulate(policies=rows // 10)
    insurer.policies.to_parquet(folder / "insurer.parquet")
    # Some movements are booked in two halves, to give the ledger its size.
    ledger = insurer.ledger
    halved = ledger.index[: max(round(MOVEMENTS_PER_POLICY * rows) - len(ledger), 0)]
    ledger.loc[halved, ["paid", "reserve_change"]] /= 2
    pd.concat([ledger, ledger.loc[halved]]).to_parquet(folder / "ledger.parquet", index=False)
    projected = BOOK | {
        "claims": BOOK["claims"] | {"booked": "booked"},
        "effective": {"from": "2026-07-01"},
        "adjustments": {"development": "auto", "trend": "auto", "on_level": {"changes": insurer.rate_changes}},
    }
    one_model = projected | {"models": {"marginal_totals": {"method": "marginal_totals"}}, "subdivisions": {}}
    files = folder / "past.yaml", folder / "projected.yaml", folder / "one_model.yaml"
    for file, keys in zip(files, (BOOK, projected, one_model), strict=True):
        file.write_text(yaml.safe_dump(keys, sort_keys=False), encoding="utf-8")
    return files
