"""One gam on cells that are all distinct: `python -m benchmarks.many_cells CELLS RESULT` writes its seconds."""

import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd

import tariff_models as tm

ORDERED, UNORDERED = {"age": 70, "bonus": 60, "power": 30, "car_age": 25}, {"region": 22, "make": 40, "fuel": 2}


def cells_of(count: int, target: str = "frequency") -> tm.Cells:
    random, sizes = np.random.default_rng(0), ORDERED | UNORDERED
    drawn = np.unravel_index(random.choice(np.prod([*sizes.values()]), count, replace=False), [*sizes.values()])
    codes = {name: level_codes.astype(np.int8) for name, level_codes in zip(sizes, drawn, strict=True)}
    logs = -2.3 + 0.3 * (codes["age"] < 10) * (codes["power"] / 30)
    for name, size in sizes.items():
        logs += (0.3 * np.cos(np.linspace(0, 4, size)) if name in ORDERED else random.normal(0, 0.15, size))[
            codes[name]
        ]
    rows = pd.DataFrame(
        {name: pd.Categorical.from_codes(level_codes, range(sizes[name])) for name, level_codes in codes.items()}
    )
    rows["exposure"] = random.uniform(0.1, 1, count)
    rows["claim_count"] = random.poisson(rows["exposure"] * np.exp(logs))
    if target != "frequency":
        rows["claim_amount"] = random.gamma(rows["claim_count"], 1000 + 30.0 * codes["power"])
    return tm.Cells.from_frame(rows, [tm.Factor(name, ordered=name in ORDERED) for name in sizes], target)


if __name__ == "__main__":
    cells = cells_of(int(sys.argv[1]))
    start = time.perf_counter()
    tm.gam(cells).require_converged()
    Path(sys.argv[2]).write_text(str(time.perf_counter() - start), encoding="utf-8")
