"""Simulated books with known tables, for the smoothed and shrunk tariff."""

import numpy as np
import pandas as pd

from tariff_models import Cells, Factor

AGES = np.arange(18, 78)
FACTORS = [Factor("age", ordered=True), Factor("power", ordered=True), "zone", "fuel"]


def book(seed, rows=30_000, signal=1.0, pair=0.0, frequency=0.15):
    """Policies, and the true log relativities of each factor's levels."""
    random = np.random.default_rng(seed)
    truth = {
        "age": pd.Series(0.9 * np.exp(-(AGES - 18) / 7) + 0.1 * np.sin(AGES / 9), AGES),
        "power": pd.Series(np.cumsum(random.normal(0.03, 0.07, 12))),
        "zone": pd.Series(random.normal(0, 0.25, 30)),
        "fuel": pd.Series([0.0, 0.25]),
    }
    truth = {name: signal * effects for name, effects in truth.items()}
    sizes = 1 / np.arange(1, 31)
    frame = pd.DataFrame(
        {
            "age": (18 + 60 * random.beta(2, 2.5, rows)).astype(int),
            "power": random.binomial(11, 0.45, rows),
            "zone": random.choice(30, rows, p=sizes / sizes.sum()),
            "fuel": random.integers(2, size=rows),
            "exposure": random.uniform(0.1, 1, rows),
        }
    )
    logs = sum(frame[name].map(effects) for name, effects in truth.items())
    logs += pair * (frame["age"] - 45) / 13 * (frame["power"] - 5) / 1.7
    frame["rate"] = frequency * np.exp(logs)
    frame["claim_count"] = random.poisson(frame["rate"] * frame["exposure"])
    frame["claim_amount"] = random.gamma(2.0 * frame["claim_count"], 500 * np.exp(0.3 * signal * frame["fuel"]))
    frame["premium"] = 200 * frame["exposure"]
    return frame, truth


def cells_of(frame, target="frequency", factors=FACTORS):
    return Cells.from_frame(frame, factors, target)


def covered(fit, truth):
    """For each factor, whether each level's interval holds the truth. The base level has none to speak of."""
    holds_truth = {}
    for name, logs in truth.items():
        estimates, base = fit.parameters[fit.parameters["term"] == name], fit.tariff.factor(name).base
        estimates = estimates[estimates["level"] != base]
        true = np.exp(logs[estimates["level"].astype(int)].to_numpy() - logs[int(base)])
        holds_truth[name] = ((estimates["lower"] <= true) & (true <= estimates["upper"])).to_numpy()
    return holds_truth


def pairs_of(fit):
    return {frozenset(table.factors) for table in fit.tariff.tables if len(table.factors) == 2}
