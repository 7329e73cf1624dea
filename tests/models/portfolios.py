"""Simulated cells with a known truth."""

import numpy as np
import pandas as pd

from tariff_models import Cells, Factor, Indicator, Value


def grid(**sizes):
    levels = [[f"{name}{i}" for i in range(size)] for name, size in sizes.items()]
    return pd.MultiIndex.from_product(levels, names=list(sizes)).to_frame(index=False)


def portfolio(seed, exposure=300.0, **sizes):
    """Multiplicative frequencies, Poisson counts and gamma claims, in cells of unequal size."""
    random = np.random.default_rng(seed)
    sizes = sizes or {"a": 3, "b": 4, "c": 2}
    frame = grid(**sizes)
    frame["truth"] = 0.1
    for name, size in sizes.items():
        frame["truth"] *= random.lognormal(0, 0.3, size)[pd.factorize(frame[name])[0]]
    frame["exposure"] = exposure * random.lognormal(0, 0.7, len(frame))
    frame["claim_count"] = random.poisson(frame["exposure"] * frame["truth"])
    frame["claim_amount"] = random.gamma(frame["claim_count"] * 2.0, 500)
    return frame


def cells_of(frame, target="frequency"):
    return Cells.from_frame(frame, [name for name in "abcd" if name in frame], target)


BONUS_MALUS = {"0": 0.5, "1": 0.7, "2": 1.0, "3": 1.4}
YOUNG_MEN = Indicator("young_men", {"age": "young", "sex": "M"})
POWER = [Value("kw"), Value("kw", 2)]
AUSTRIAN_TRUTH = {"value(kw)": 60.0, "value(kw)^2": 4.0, "young": 1.9, "middle": 1.35, "F": 0.75, "young_men": 1.5}


def austrian_motor(seed):
    """The shape of Fels's tariff: power in the base, three surcharges, and a fixed bonus-malus scale."""
    random = np.random.default_rng(seed)
    levels = {"kw": range(2, 10), "age": ["young", "middle", "old"], "sex": ["M", "F"], "bm": list(BONUS_MALUS)}
    frame = pd.MultiIndex.from_product(list(levels.values()), names=list(levels)).to_frame(index=False)
    t = AUSTRIAN_TRUTH
    mean = 100 + t["value(kw)"] * frame["kw"] + t["value(kw)^2"] * frame["kw"] ** 2
    mean *= frame["age"].map(t).fillna(1) * frame["sex"].map(t).fillna(1) * frame["bm"].map(BONUS_MALUS)
    mean *= np.where((frame["age"] == "young") & (frame["sex"] == "M"), t["young_men"], 1)
    frame["exposure"] = random.lognormal(7, 0.5, len(frame))
    frame["claim_amount"] = random.gamma(frame["exposure"] / 1.5, mean * 1.5)
    factors = [
        Factor("kw", base="2"),
        Factor("age", base="old"),
        Factor("sex", base="M"),
        Factor("bm", fixed=BONUS_MALUS),
    ]
    return Cells.from_frame(frame, factors)
