"""Base levels, the order of the factors and the spelling of levels are only ways of writing a tariff."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import tariff_models as tm
from tariff_models.average_effects import average_effects, level_shares
from tests.models.books import FACTORS, book, cells_of

AVERAGES = ["average_effect", "average_lower", "average_upper"]


def test_one_factor_has_the_average_intervals_of_independent_poisson_counts():
    rows = pd.DataFrame({"zone": list("ABCD"), "exposure": [600, 300, 100, 50], "claim_count": [60, 45, 5, 0]})
    table = tm.marginal_totals(cells_of(rows, factors=["zone"])).parameters[1:]
    shares, counts = np.array([0.6, 0.3, 0.1]), np.array([60, 45, 5])
    contrasts = np.eye(3) - shares
    logs, errors = contrasts @ np.log(counts / shares), np.sqrt(contrasts**2 @ (1 / counts))
    assert (
        approx(np.exp([logs, logs - 1.959964 * errors, logs + 1.959964 * errors])) == table[AVERAGES][:3].to_numpy().T
    )
    assert table[AVERAGES].iloc[3].tolist() == approx([0, np.nan, np.nan], nan_ok=True)


@pytest.mark.parametrize(
    "method",
    [
        tm.gam,
        tm.marginal_totals,
        partial(tm.on_classes, method=tm.bailey_simon),
        partial(tm.fit_grm, family="tweedie", power=1.5, base=["fuel"], multipliers=["power", "zone"]),
        partial(tm.frequency_severity, frequency=tm.gam, severity=tm.marginal_totals),
    ],
)
def test_average_effects_are_the_tariffs_and_no_base_level_moves_their_intervals(method):
    cells = cells_of(book(2, 6000, pair=0.4, frequency=0.8)[0], "pure_premium", FACTORS)
    rebased = replace(cells, factors=tuple(replace(f, base=f.levels[-1]) for f in cells.factors))
    fit, other = method(cells), method(rebased)
    table = fit.parameters.query("kind == 'multiplier'")
    assert table[AVERAGES].to_numpy() == approx(other.parameters.loc[table.index, AVERAGES].to_numpy(), rel=1e-5)
    effects = average_effects(fit.tariff, level_shares(fit.tariff, cells))
    for name, rows in table.groupby("factor"):
        in_order = rows.set_index("level").loc[list(fit.tariff.factor(name).levels), "average_effect"]
        assert in_order.to_numpy() == approx(effects[name])
