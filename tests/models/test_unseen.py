"""The average for unknown levels, against rating the risk once with each cell's levels."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import tariff_models as tm
from tariff_models.algebra import rebased
from tariff_models.unseen import average_rates

SIZES = {"make": 3, "model": 6, "zone": 4, "age": 5}


def random_tariff(random, is_additive):
    factors = [
        tm.Factor(name, tuple(range(size)), base=0, within="make" if name == "model" else None)
        for name, size in SIZES.items()
    ]
    layout = [("base", ()), *(("multiplier", (name,)) for name in SIZES)]
    layout += [("multiplier", pair) for pair in (("zone", "age"), ("model", "zone"), ("make", "age"))]
    if is_additive:
        layout += [(kind, (name,)) for kind in ("base", "interaction") for name in ("model", "zone")]
    tables = [tm.RateTable(kind, names, random.uniform(0.5, 2, [SIZES[n] for n in names])) for kind, names in layout]
    return tm.Tariff(tuple(factors), tuple(tables))


@pytest.mark.parametrize("seed", range(4))
def test_an_unknown_level_gets_the_risks_mean_rate_over_the_portfolio(seed):
    random = np.random.default_rng(seed)
    tariff = random_tariff(random, is_additive=seed % 2)
    book = pd.DataFrame({name: random.integers(size, size=60) for name, size in SIZES.items()})
    book["make"] = book["model"] % 2  # The last make has no weight.
    weight = random.exponential(size=len(book))
    risks = pd.DataFrame({name: random.integers(-2, size, size=40).clip(-1) for name, size in SIZES.items()})
    expected = []
    for risk in risks.to_dict("records"):
        known = {name: code for name, code in risk.items() if code >= 0}
        siblings = (book["make"] == risk["make"]) & ("model" not in known)
        weights = weight * siblings if siblings.any() else weight
        expected.append(np.average(tariff.predict(book.assign(**known)), weights=weights))
    rows, portfolio = ({name: frame[name].to_numpy() for name in SIZES} for frame in (risks, book))
    for stated in (tariff, rebased(tariff, {"zone": "2", "age": "3", "model": "1"})):
        assert average_rates(stated, rows, portfolio, weight) == approx(expected, rel=1e-12)
