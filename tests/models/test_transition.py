"""The nearest tariff inside each policy's limits, against a general optimiser, a known truth and every rule."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy import optimize, sparse

import tariff_models as tm
from benchmarks.limits import gaps_closed
from tariff_models import Cover, Rules, select, transition
from tests.models.test_rule_properties import METHODS, RULES, against, book, fitted, last_years

GRID = pd.DataFrame([(zone, use) for zone in range(4) for use in range(3)], columns=["zone", "use"])


def selection_of(rows, rates, rules=None):
    rows = rows.assign(exposure=1.0, claim_amount=rates)
    return select(tm.marginal_totals(tm.Cells.from_frame(rows, list(rows.columns[:-2]))), rules or Rules())


@pytest.mark.parametrize("perils", [1, 2])
@pytest.mark.parametrize("seed", range(3))
def test_it_finds_the_optimum_that_a_general_optimiser_finds(seed, perils, monkeypatch):
    if seed == 0:  # As for a factor with thousands of levels.
        monkeypatch.setattr("tariff_models.pacing.quadratic.MOST_DENSE_UNKNOWNS", 0)
    random = np.random.default_rng(seed)
    design = pd.get_dummies(GRID.astype(str)).to_numpy(float)
    indicated = 100 * np.exp(random.normal(0, 0.25, (perils, 7)) @ design.T)
    held = np.vstack([np.ones(12), random.random(12) < 0.7])[:perils]
    weight, old = random.uniform(1, 9, 12), 20 + 100 * held.sum(axis=0) * random.uniform(0.97, 1.03, 12)
    covers = [Cover(selection_of(GRID, rates), GRID, has) for rates, has in zip(indicated, held, strict=True)]
    moved = transition(covers, weight, old, rate_change=0.1, policy_change=(-0.05, 0.25), fixed_expense=20)

    total = 1.1 * weight @ old
    target = held * indicated * (total - 20 * weight.sum()) / (held * indicated @ weight).sum()

    def rates(x):
        return (target * np.exp(x.reshape(perils, 7) @ design.T)).sum(axis=0) + 20

    optimum = optimize.minimize(
        lambda x: (target * (x.reshape(perils, 7) @ design.T) ** 2 @ weight).sum() / total,
        np.zeros(7 * perils),
        method="SLSQP",
        constraints=[
            optimize.NonlinearConstraint(lambda x: rates(x) / old, 0.95, 1.25),
            {"type": "eq", "fun": lambda x: weight @ rates(x) / total - 1},
        ],
        tol=1e-13,
    )
    assert optimum.success and moved.rates == approx(rates(optimum.x), rel=2e-4)


def test_the_minimum_is_paid_for_by_the_others():
    rows = pd.DataFrame({"zone": ["A", "B", "C"]})
    moved = transition(Cover(selection_of(rows, [50, 100, 250]), rows), [1, 1, 1], minimum_rate=95)
    # B falls under the minimum only once it has shared the cost of A's.
    assert moved.rates == approx([95, 95, 210])
    with pytest.raises(tm.ModelError, match=r"alone collect 105\.0%"):
        transition(Cover(selection_of(rows, [50, 100, 250]), rows), [1, 1, 1], minimum_rate=140)


def test_a_policy_with_several_rows_is_limited_as_a_whole_and_an_unknown_one_not_at_all():
    rows = pd.DataFrame({"zone": ["A", "B", "C", "D"]})
    selection = selection_of(rows[:3], [50, 150, 400])
    held = sparse.csr_array([[1, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]])
    moved = transition(Cover(selection, rows, held), [1, 1, 1], [200, np.nan, 100], policy_change=(-0.01, 0.01))
    assert moved.rates == approx([200, 400, np.nan], nan_ok=True)


def test_the_nearest_limits_are_those_that_a_factor_which_the_tariff_lacks_leaves():
    rows = pd.DataFrame({"zone": ["A", "A", "B"]})
    cover = Cover(selection_of(rows, [100, 100, 100]), rows)
    with pytest.raises(tm.LimitsError) as stop:
        transition(cover, [1, 1, 10], [80, 120, 100], rate_change=0, policy_change=(-0.1, 0.1))
    low, high = stop.value.nearest
    assert (1 + high) / (1 + low) == approx(120 / 80, abs=0.003)


@pytest.mark.slow
def test_it_closes_far_more_of_the_gap_to_the_truth_than_moving_everything_part_of_the_way():
    closed = gaps_closed(seed=2, policies_a_year=20_000)
    assert closed["nearest"] > max(0.5, closed["part of the way"] + 0.16)


@pytest.mark.slow
@settings(max_examples=15, phases=[Phase.generate])
@given(st.sampled_from(list(METHODS)), st.integers(0, 2), RULES, st.sampled_from([None, 3]), st.floats(0.05, 0.4))
def test_every_other_rule_still_holds_for_every_risk(method, seed, rules, decimals, room):
    rules = replace(rules, relativity_decimals=None if method == "additive" else decimals)
    previous, rows = last_years(method, seed, rules), book(seed)
    selection, old = select(fitted(method, seed), rules, previous), previous.predict(rows)
    cover, limits = Cover(selection, rows), (0.1 - room, 0.1 + room)
    try:
        moved = transition(cover, rows["exposure"], old, rate_change=0.1, policy_change=limits)
    except tm.LimitsError as error:
        # The previous tariff keeps the rules, so it is a solution unless the new one cannot take its form.
        assert method == "additive" or rules.classes
        limits = error.nearest
        moved = transition(cover, rows["exposure"], old, rate_change=0.1, policy_change=limits)
    tariff = moved.tariffs[0]
    new = tariff.predict(rows)
    assert rows["exposure"] @ new == approx(1.1 * rows["exposure"] @ old)
    assert (new / old - 1).between(limits[0] - 1e-7, limits[1] + 1e-7).all()
    assert len(selection.charging(tariff).breaches) <= len(selection.breaches)
    for name in set(tariff.names) - set(rules.controls):
        relativity = against(tariff, name, 0)
        for level, value in rules.overrides.get(name, {}).items():
            assert relativity[int(level)] == approx(value)
        if name in rules.monotone and not selection.breaches:
            assert (np.diff(relativity, axis=0) * (1 if name == "power" else -1)).min() > -1e-9


def test_a_minimum_that_is_just_at_a_limit_leaves_the_tables_free():
    rows = pd.DataFrame({"zone": list("ABC")})
    cover = Cover(selection_of(rows, [10, 100, 200]), rows)
    kept = transition(cover, [1, 1, 1], [100, 200, 200], rate_change=0.1, policy_change=(0, 0.5), minimum_rate=100)
    assert kept.rates == approx([100, 200, 250]) and kept.added_by_minimum[0] > 50

    rows = pd.DataFrame({"zone": list("ABCD")})
    cover = Cover(selection_of(rows, [10, 100, 130, 400], Rules(relativity_decimals=2)), rows)
    for rate in np.linspace(0.1, 0.15, 6):
        raised = transition(
            cover, np.ones(4), [80, 200, 200, 200], rate_change=rate, policy_change=(-0.5, 0.25), minimum_rate=100
        )
        assert raised.highest_change == approx(0.25) and raised.overall_change == approx(rate)
