"""A synthetic motor portfolio whose true relativities are known."""

import shutil
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from filelock import FileLock
from scipy.interpolate import PchipInterpolator

from tariff_pipeline.errors import InputError
from tariff_pipeline.urls import local_path

DEFAULT_FOLDER = Path("demo")
YEARS = (2021, 2022, 2023, 2024, 2025)
BASE_FREQUENCY = 0.07

# Each level's true relativity of frequency and of claim size. The first level of each factor is its base.
TRUTH: dict[str, dict[str, tuple[float, float]]] = {
    "driver_age": {"40-<60": (1, 1), "<25": (2.1, 1.15), "25-<30": (1.5, 1.05), "30-<40": (1.1, 1), "60+": (1.1, 0.95)},
    "region": {"Central": (1, 1), "City": (1.5, 1), "Coast": (1, 1), "North": (0.75, 1), "South": (0.75, 1)},
    "power": {"60-<90": (1, 1), "<60": (0.9, 0.85), "90-<130": (1.1, 1.2), "130+": (1.25, 1.5)},
    "bonus_class": {"4": (1, 1), "1": (1.8, 1), "2": (1.45, 1), "3": (1.2, 1)},
    "fuel": {"petrol": (1, 1), "diesel": (1.12, 1)},
}
AGE_BANDS = {"<25": 0, "25-<30": 25, "30-<40": 30, "40-<60": 40, "60+": 60}
POWER_BANDS = {"<60": 0, "60-<90": 60, "90-<130": 90, "130+": 130}

# The same for two continuous factors, as curves through these values. The way of payment has no effect.
CURVES: dict[str, dict[int, tuple[float, float]]] = {
    "mileage": {12_000: (1, 1), 2_000: (0.6, 1), 6_000: (0.78, 1), 20_000: (1.22, 1), 35_000: (1.4, 1)},
    "vehicle_age": {6: (1, 1), 0: (0.85, 1.6), 3: (0.95, 1.22), 11: (1, 0.8), 20: (0.7, 0.68)},
}

REVIEW = """\
# A synthetic motor portfolio. truth.csv has the relativities that it was drawn from.
name: demo
policies:
  path: policies.csv
  exposure: exposure
  year: year
  premium: premium
claims:
  path: claims.csv
  key: policy
  id: claim
  date: date
  amount: amount
  cap: 50000  # The excess is spread over the portfolio.
target: pure_premium
factors:
  driver_age: {bands: [25, 30, 40, 60], base: 40-<60}
  region: {base: Central}
  power: {column: power_kw, bands: [60, 90, 130], base: 60-<90}
  bonus_class: {ordered: true, base: 4}
  fuel: {base: petrol}
  mileage: {bands: auto, base: 12000}
  vehicle_age: {bands: auto, base: 6}
  payment: {}
models:
  frequency: {method: gam, target: frequency}
  severity: {method: gam, target: severity}
  frequency_severity: {method: frequency_severity, frequency: frequency, severity: severity}
  # The papers' methods need thick cells, so they get the five coarse factors.
  bailey_simon: {method: bailey_simon, factors: [driver_age, region, power, bonus_class, fuel]}
  marginal_totals: {method: marginal_totals, factors: [driver_age, region, power, bonus_class, fuel]}
  ml_special: {method: ml_special, factors: [driver_age, region, power, bonus_class, fuel]}
  anova: {method: anova, factors: [driver_age, region, power, bonus_class, fuel]}
  grm: {method: grm, factors: [driver_age, region, power, bonus_class, fuel]}
adequacy: {factors: [driver_age, region, power, bonus_class, fuel]}
selection:
  balance_to: observed
  loadings: {fixed_expense: 25, expenses: 0.2, profit: 0.05}
publish: {model: frequency_severity}
"""


def synthetic_portfolio(
    seed: int = 1, policies_a_year: int = 40_000
) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """The policies, the claims, and each policy's levels of the coarse factors."""
    random, n = np.random.default_rng(seed), policies_a_year * len(YEARS)
    age = np.clip(18 + random.gamma(3.2, 8.5, n), 18, 90).astype(int)
    region = random.choice(list(TRUTH["region"]), n, p=[0.3, 0.22, 0.18, 0.15, 0.15])
    # The factors are correlated: the young have small cars and little bonus, and strong cars run on diesel.
    power = np.round(random.lognormal(4.3 + 0.12 * (age > 30) - 0.1 * (region == "City"), 0.33)).astype(int)
    bonus = np.clip(np.round(1 + np.minimum(age - 18, 22) / 8 + random.normal(0, 0.9, n)), 1, 4).astype(int)
    fuel = np.where(random.random(n) < np.clip(power / 250, 0.1, 0.8), "diesel", "petrol")
    exposure = np.where(random.random(n) < 0.7, 1.0, random.uniform(0.05, 1, n).round(4))
    levels = pd.DataFrame(
        {
            "driver_age": _banded(age, AGE_BANDS),
            "region": region,
            "power": _banded(power, POWER_BANDS),
            "bonus_class": bonus.astype(str),
            "fuel": fuel,
        }
    )
    frequency, size = np.ones((2, n))
    for name, truth in TRUTH.items():
        frequency, size = (
            own * levels[name].map({k: v[i] for k, v in truth.items()}).to_numpy()
            for i, own in enumerate((frequency, size))
        )
    # Today's tariff is too flat, and knows only the coarse factors, so the new one has someone to hit.
    premium = (255 * exposure * (frequency * size) ** 0.7).round(2)
    numbers = {
        "mileage": np.clip(random.lognormal(9.3, 0.55, n), 2_000, 35_000).round(-3).astype(int),
        "vehicle_age": np.clip(random.gamma(2, 3.6, n), 0, 20).astype(int),
    }
    for name, curve in CURVES.items():
        points = sorted(curve)
        effects = PchipInterpolator(points, [curve[point] for point in points])(numbers[name])
        frequency, size = frequency * effects[:, 0], size * effects[:, 1]

    policies = pd.DataFrame(
        {
            "policy": [f"P{number:07d}" for number in range(1, n + 1)],
            "year": np.repeat(YEARS, policies_a_year),
            "driver_age": age,
            "region": region,
            "power_kw": power,
            "bonus_class": bonus,
            "fuel": fuel,
            "exposure": exposure,
            "premium": premium,
            **numbers,
            "payment": random.choice(["monthly", "yearly"], n),
        }
    )
    owner = np.repeat(np.arange(n), random.poisson(BASE_FREQUENCY * frequency * exposure))
    large = random.random(len(owner)) < 0.03
    amount = np.where(large, 8_000 * (1 + random.pareto(2.2, len(owner))), random.lognormal(7.1, 0.9, len(owner)))
    new_year = (policies["year"].to_numpy()[owner] - 1970).astype("datetime64[Y]").astype("datetime64[D]")
    claims = pd.DataFrame(
        {
            "policy": policies["policy"].to_numpy()[owner],
            "date": new_year + random.integers(0, 365, len(owner)),
            "amount": (amount * size[owner]).round(2),
            "claim": [f"C{number:06d}" for number in range(1, len(owner) + 1)],
        }
    )
    return policies, claims, levels


def true_relativities() -> pd.DataFrame:
    truths = [*TRUTH.items(), *((name, {str(x): curve[x] for x in sorted(curve)}) for name, curve in CURVES.items())]
    rows = [(name, level, f, s, round(f * s, 6)) for name, truth in truths for level, (f, s) in truth.items()]
    return pd.DataFrame(rows, columns=["factor", "level", "frequency", "severity", "pure_premium"])


def ensure_demo(folder: Path) -> Path:
    """Write the demo, unless it is there, and return its review file. No file is ever overwritten."""
    review, marker = local_path(folder, "The demo's folder") / "review.yaml", folder / ".demo"
    names = ("policies.csv", "claims.csv", "truth.csv", "review.yaml")
    if not marker.exists() and (taken := [name for name in names if (folder / name).exists()]):
        raise InputError(f"{folder} already has a {taken[0]} that is not the demo's. Give another folder.")
    folder.mkdir(parents=True, exist_ok=True)
    marker.touch()
    with FileLock(folder / ".demo.lock"):  # Dagster's webserver and daemon both come here.
        if missing := [name for name in names if not (folder / name).exists()]:
            drafts = Path(tempfile.mkdtemp(dir=folder))
            for name, table in zip(names, (*synthetic_portfolio()[:2], true_relativities()), strict=False):
                table.to_csv(drafts / name, index=False)
            (drafts / review.name).write_text(REVIEW, encoding="utf-8")
            for name in missing:
                (drafts / name).replace(folder / name)
            shutil.rmtree(drafts)
    return review


def _banded(values: np.ndarray, bands: dict[str, int]) -> np.ndarray:
    return np.array(list(bands))[np.digitize(values, list(bands.values())) - 1]
