"""The risks of a synthetic motor portfolio, and the true costs that their claims are drawn from."""

import numpy as np
import pandas as pd
from scipy.interpolate import PchipInterpolator

from tariff_models.arrays import Codes, Floats, Mask

BASE_FREQUENCY = 0.07
LAPSE_RATE = 0.2  # Of the policies, in a year.

# Ordinary claims are lognormal. Large ones follow Pareto's law, from the smallest upwards.
LOG_MEAN, LOG_DEVIATION = 7.1, 0.9
LARGE_SHARE, SMALLEST_LARGE, PARETO_SHAPE = 0.03, 8_000, 2.2
MEAN_ORDINARY = float(np.exp(LOG_MEAN + LOG_DEVIATION**2 / 2))
MEAN_LARGE = SMALLEST_LARGE * PARETO_SHAPE / (PARETO_SHAPE - 1)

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


def true_relativities() -> pd.DataFrame:
    truths = [*TRUTH.items(), *((name, {str(x): curve[x] for x in sorted(curve)}) for name, curve in CURVES.items())]
    rows = [(name, level, f, s, round(f * s, 6)) for name, truth in truths for level, (f, s) in truth.items()]
    return pd.DataFrame(rows, columns=["factor", "level", "frequency", "severity", "pure_premium"])


def draw_risks(random: np.random.Generator, holder: Codes, tenure: Codes) -> pd.DataFrame:
    """Draw the rating columns. The rows of one `holder` differ only by `tenure`, the years since the first term."""
    holders = holder.max() + 1
    first_age = 18 + random.gamma(2.6, 8.5, holders)
    age = np.minimum(first_age[holder] + tenure, 90).astype(int)
    region = random.choice(list(TRUTH["region"]), holders, p=[0.3, 0.22, 0.18, 0.15, 0.15])
    # The factors are correlated: the young have small cars and little bonus, and strong cars run on diesel.
    power = random.lognormal(4.3 + 0.12 * (first_age > 27) - 0.1 * (region == "City"), 0.33).round().astype(int)
    bonus = 1 + np.minimum(age - 18, 22) / 8 + random.normal(0, 0.9, holders)[holder]
    is_diesel = random.random(holders) < np.clip(power / 250, 0.1, 0.8)
    return pd.DataFrame(
        {
            "driver_age": age,
            "region": pd.Index(region)[holder],
            "power_kw": power[holder],
            "bonus_class": np.clip(bonus.round(), 1, 4).astype(int),
            "fuel": pd.Index(["petrol", "diesel"])[is_diesel.astype(int)[holder]],
            "mileage": np.clip(random.lognormal(9.3, 0.55, holders), 2_000, 35_000).round(-3).astype(int)[holder],
            "vehicle_age": np.minimum(random.exponential(3.6, holders)[holder] + tenure, 20).astype(int),
            "payment": pd.Index(["monthly", "yearly"])[random.integers(0, 2, holders)[holder]],
        }
    )


def draw_sizes(random: np.random.Generator, claims: int) -> tuple[Floats, Mask]:
    """Draw the sizes of claims at the base levels, and say which are large."""
    is_large = random.random(claims) < LARGE_SHARE
    large = SMALLEST_LARGE * (1 + random.pareto(PARETO_SHAPE, claims))
    return np.where(is_large, large, random.lognormal(LOG_MEAN, LOG_DEVIATION, claims)), is_large


def levels_of(risks: pd.DataFrame) -> pd.DataFrame:
    """Return each row's levels of the coarse factors."""
    levels = {
        "driver_age": _banded(risks["driver_age"], AGE_BANDS),
        "region": risks["region"],
        "power": _banded(risks["power_kw"], POWER_BANDS),
        "bonus_class": pd.Index(["1", "2", "3", "4"])[risks["bonus_class"].to_numpy() - 1],
        "fuel": risks["fuel"],
    }
    return pd.DataFrame(levels, index=risks.index)


def relativities_of(risks: pd.DataFrame, without: str | None = None) -> tuple[Floats, Floats]:
    """Return each row's true relativities of frequency and of claim size, perhaps `without` one of the curves."""
    effects = np.ones((len(risks), 2))
    for name, levels in levels_of(risks).items():
        codes, found = pd.factorize(levels)
        effects *= np.array([TRUTH[str(name)][level] for level in found])[codes]
    for name in CURVES:
        if name != without:
            effects *= _curve(name)(risks[name])
    return effects[:, 0], effects[:, 1]


def relativity_at(name: str, level: str) -> float:
    """Return the true relativity of the pure premium at one level, or at one point of a curve."""
    return float(np.prod(_curve(name)(float(level)) if name in CURVES else TRUTH[name][level]))


def _curve(name: str) -> PchipInterpolator:
    points = sorted(CURVES[name])
    return PchipInterpolator(points, [CURVES[name][point] for point in points])


def _banded(values: "pd.Series[int]", bands: dict[str, int]) -> "pd.Index[str]":
    return pd.Index(list(bands))[np.digitize(values, list(bands.values())) - 1]
