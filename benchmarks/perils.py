"""One review of the French portfolio's six guarantees, against six reviews of one guarantee each."""

import argparse
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd
import yaml

from benchmarks.isolation import compile_source
from tariff_pipeline import load_tariff

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
PREMIUMS = {"TPL": "PremTPLM", "Windscreen": "PremWindscreen", "Damage": "PremDamAll", "Theft": "PremTheft"}
PREMIUMS |= {"Fire": "PremFire", "Other": None}
BOOK = {
    "policies": {"path": str(DATA / "french_motor_policies.csv.gz"), "exposure": 1, "year": "Year"},
    "claims": {
        "path": str(DATA / "french_motor_claims.csv.gz"),
        "key": "IDpol",
        "date": "OccurDate",
        "amount": "Payment",
    },
    "max_rejected": 0.4,
    "factors": {
        "DrivAge": {"bands": [25, 35, 50, 65]},
        "BonusMalus": {"bands": [51, 70, 90]},
        "VehAge": {"bands": [3, 8]},
        "VehGas": {},
        "MaritalStatus": {},
    },
}
GAMS = {
    "frequency": {"method": "gam", "target": "frequency"},
    "severity": {"method": "gam", "target": "severity"},
    "product": {"method": "frequency_severity", "frequency": "frequency", "severity": "severity"},
}
SETTINGS = {
    "Frequency gam times severity gam": {"models": GAMS, "subdivisions": {}, "publish": {"model": "product"}},
    "The five methods and five subdivisions": {"selection": {"credibility": [*BOOK["factors"]]}},
}


def cold_run(folder: Path, name: str, keys: dict) -> float:
    (folder / name).mkdir()
    review = folder / name / "review.yaml"
    review.write_text(yaml.safe_dump({"name": "french"} | keys, sort_keys=False), encoding="utf-8")
    start = time.perf_counter()
    command = [sys.executable, "-m", "tariff_pipeline", "run", review]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - start


def once(settings: dict) -> tuple[float, float]:
    """The seconds of the one review, and of the six. Their rates must be the same."""
    perils = {
        name: {"where": f"Guarantee = '{name}'", "premium": premium, "covered": premium and f"{premium} > 0"}
        for name, premium in PREMIUMS.items()
    }
    with tempfile.TemporaryDirectory() as scratch:
        folder, apart = Path(scratch), 0.0
        together = cold_run(folder, "all", BOOK | settings | {"perils": perils})
        for name, peril in perils.items():
            policies = BOOK["policies"] | {"premium": peril["premium"], "where": peril["covered"]}
            tables = {"policies": policies, "claims": BOOK["claims"] | {"where": peril["where"]}}
            apart += cold_run(folder, name, BOOK | settings | tables)
            whole, alone = (load_tariff(folder / review / "output/french/2004") for review in ("all", name))
            pd.testing.assert_frame_equal(
                whole.parts[name].tariff.terms(), alone.parts[""].tariff.terms(), check_exact=True
            )
    return together, apart


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3)
    repeats = parser.parse_args().repeats
    compile_source()
    print("| Review | With perils | Six reviews | Ratio |\n|---|---|---|---|")
    for title, settings in SETTINGS.items():
        together, apart = map(statistics.median, zip(*(once(settings) for _ in range(repeats)), strict=True))
        print(f"| {title} | {together:.1f} s | {apart:.1f} s | {together / apart:.2f} |", flush=True)


if __name__ == "__main__":
    main()
