"""A small portfolio of three perils, with its claims in a table and on its rows."""

import numpy as np
import pandas as pd

from tests.pipeline.helpers import FACTORS, write_review

PERILS = {
    "liability": {"where": "kind = 'TPL'", "premium": "premium_tpl", "cap": 4000},
    "own damage": {"where": "kind = 'Damage'", "covered": "premium_damage > 0", "premium": "premium_damage"},
    "glass": {"where": "kind = 'Glass'"},
}
LOADINGS = {"fixed_expense": 12, "expenses": 0.2, "profit": 0.05}


def portfolio(seed=0, rows=5000):
    """Only some policies have own damage: none in the East, and none of the young."""
    random = np.random.default_rng(seed)
    book = pd.DataFrame(
        {
            "policy": [f"P{n}" for n in range(rows)],
            "year": random.integers(2022, 2025, rows),
            "zone": random.choice(["North", "South", "East"], rows),
            "age": random.integers(18, 80, rows),
            "cover": random.choice([1, 2, 3], rows),
            "exposure": random.uniform(0.2, 1, rows).round(3),
        }
    )
    has = (random.random(rows) < 0.7) & (book["zone"] != "East") & (book["age"] > 22)
    book["premium_tpl"] = (book["exposure"] * random.uniform(300, 500, rows)).round(2)
    book["premium_damage"] = (book["exposure"] * 250 * has).round(2)
    book["premium"] = book["premium_tpl"] + book["premium_damage"] + 50
    kinds = {
        "TPL": (0.2 + 0.2 * (book["age"] < 30), 1200),
        "Damage": (0.25 * has, 700),
        "Glass": (0.15 * book["cover"], 150),
    }
    claims = []
    for kind, (frequency, size) in kinds.items():
        claimants = book.loc[book.index.repeat(random.poisson(frequency * book["exposure"])), ["policy", "year"]]
        claims.append(claimants.assign(kind=kind, amount=random.gamma(1.0, size, len(claimants)).round(2) + 1))
        sums = claims[-1].groupby(level=0)["amount"].agg(["size", "sum"]).reindex(book.index, fill_value=0)
        book[[f"n_{kind}", f"amount_{kind}"]] = sums.round(2)
    return book, pd.concat(claims, ignore_index=True)


def sections(folder, tables=None):
    folder.mkdir(parents=True, exist_ok=True)
    for name, table in zip(("policies", "claims"), tables or portfolio(), strict=True):
        table.to_csv(folder / f"{name}.csv", index=False)
    return {
        "policies": {"path": "policies.csv", "exposure": "exposure", "year": "year", "premium": "premium"},
        "claims": {"path": "claims.csv", "key": "policy", "year": "year", "amount": "amount"},
        "factors": FACTORS,
    }


def with_perils(folder, tables=None, **keys):
    return write_review(
        folder, **sections(folder, tables) | {"perils": PERILS, "selection": {"loadings": LOADINGS}} | keys
    )


def renewal_keys(folder):
    """Keys that add every output of a renewal. The manual charges a flat 1,000, and the new tariff 5% more in all."""
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "manual.csv").write_text(
        "factor,level,relativity\nbase rate,,1000\nage,<30,1\nage,30+,1\n", encoding="utf-8"
    )
    (folder / "choices.csv").write_text(
        "peril,factor,level,selected,reason\nglass,zone,South,1.01,Hail\n", encoding="utf-8"
    )
    limits = {"rate_change": 0.05, "policy_change": [-0.3, 0.4], "minimum_rate": 750, "choices": "choices.csv"}
    return {
        "manual": "manual.csv",
        "factors": FACTORS | {"zone": {"base": "North"}},
        "models": {"gam": {"method": "gam", "prior": "previous"}},
        "selection": {"loadings": LOADINGS} | limits,
    }
