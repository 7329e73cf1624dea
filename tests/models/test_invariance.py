"""Base levels, the order of the factors and the spelling of levels are only ways of writing a tariff."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import tariff_models as tm
from tariff_models.average_effects import average_effects, level_shares
from tariff_models.product import product_of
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


def written_as(frame, seed):
    """The book's rows and factors, with random spellings of the unordered levels, base levels and order of factors."""
    random = np.random.default_rng(seed)
    spelt = {name: random.permutation(frame[name].max() + 1) for name in ("zone", "make", "model", "postcode")}
    rows = frame.assign(**{name: spelling[frame[name]] for name, spelling in spelt.items()})
    places = {level: (4 + i % 15 / 10, 50 + i // 15 / 10) for i, level in enumerate(spelt["postcode"])}
    factors = [*FACTORS, "make", tm.Factor("model", within="make"), tm.Factor("postcode", location=places)]
    factors = [tm.Factor(f) if isinstance(f, str) else f for f in factors]
    return rows, [replace(factors[i], base=random.choice(rows[factors[i].name])) for i in random.permutation(7)]


@pytest.mark.first_case_in_ci
@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "method"),
    [
        (0, partial(tm.frequency_severity, frequency=tm.gam, severity=tm.gam)),
        (1, partial(tm.gam, pairs=[["model", "fuel"], ["postcode", "age"], ["age", "power"]])),
        (2, partial(tm.on_classes, method=tm.marginal_totals)),
    ],
)
def test_no_premium_depends_on_how_the_book_is_written(seed, method):
    frame = book(seed, 5400, pair=0.4, frequency=0.5)[0]
    # Equal exposures make ties, among levels and among the places of a regular grid.
    model = np.random.default_rng(seed).permutation(5400) % 60
    frame = frame.assign(exposure=1.0, postcode=frame.index % 180, model=model, make=model % 4)
    frame["claim_amount"] *= np.exp(frame["postcode"] / 200 + frame["make"] / 5 + frame["fuel"] * (model % 2))
    premiums = []
    for writing in range(2):
        rows, factors = written_as(frame, writing)
        premiums.append(method(cells_of(rows, "pure_premium", factors)).predict(rows).to_numpy())
    assert premiums[0] == approx(premiums[1], rel=1e-4)


@pytest.mark.parametrize("base", ["A", "B"])
@pytest.mark.parametrize("in_severity", [True, False])
def test_a_level_without_claims_has_an_average_severity(base, in_severity):
    rows = pd.DataFrame({"zone": list("ABC"), "exposure": [300, 100, 5], "claim_count": [30, 10, 0]})
    rows["claim_amount"] = [30_000, 12_000, 0]
    cells_by = partial(cells_of, rows, factors=[tm.Factor("zone", base=base)])
    if in_severity:
        fit = tm.frequency_severity(cells_by("pure_premium"), tm.gam, tm.marginal_totals)
    else:
        fit = product_of(cells_by("pure_premium"), tm.gam(cells_by()), tm.marginal_totals(cells_by("severity")))
    assert (fit.fitted / fit.parts[0].fitted)[2] == approx(42_000 / 40, rel=0.005)
