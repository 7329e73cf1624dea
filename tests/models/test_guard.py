"""Random rules on random models: each promise holds for every risk, or the selection says that it does not."""

from functools import cache, partial

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from pytest import approx

import tariff_models as tm
from tariff_models import Cells, Factor, Rules, select
from tariff_models.selection.guard import audit
from tests.models.portfolios import portfolio

FACTORS = [Factor(name, base=f"{name}0", ordered=True) for name in "abc"]
INDICATOR = tm.Indicator("both", {"a": "a0", "b": "b1"})
METHODS = {
    "marginal_totals": tm.marginal_totals,
    "bailey_simon": tm.bailey_simon,
    "anova": partial(tm.anova, test=False),
    "additive": partial(tm.fit_grm, family="modified_poisson", base=["a", "b", "c"]),
    "mixed": partial(tm.fit_grm, family="gamma", base=["a", "c"]),
    "indicator": partial(tm.fit_grm, family="gamma", multipliers=["a", "b", "c", INDICATOR]),
    "gam": partial(tm.gam, pairs=[["a", "b"], ["b", "c"]]),
}


@cache
def fitted(method, target, seed):
    frame = portfolio(seed).assign(premium=lambda t: t["exposure"] * 100)
    twist = 1 + 0.4 * (frame["a"] > "a1") * (frame["b"] > "b0") + 0.3 * (frame["c"] > "c0") * (frame["b"] > "b1")
    frame = frame.assign(claim_count=frame["claim_count"] * twist, claim_amount=frame["claim_amount"] * twist**2)
    return METHODS[method](Cells.from_frame(frame, FACTORS, target))


RULES = st.builds(
    Rules,
    overrides=st.sampled_from([{}, {"a": {"a2": 1.234}}, {"b": {"b2": 1.5}}]),
    credibility=st.sampled_from([(), ("a",)]),
    monotone=st.dictionaries(st.sampled_from("ab"), st.sampled_from(["increasing", "decreasing"])),
    max_change=st.sampled_from([None, 0.05, 0.3]),
    controls=st.sampled_from([{}, {"c": "c1"}, {"c": "average"}]),
    balance_to=st.sampled_from(["fitted", "observed"]),
    fixed_expense=st.sampled_from([0.0, 7.0]),
    expenses=st.sampled_from([0.0, 0.2]),
    relativity_decimals=st.sampled_from([None, 2]),
    base_decimals=st.sampled_from([None, None, 3]),
    classes=st.sampled_from([{}, {}, {"a": 2}]),
)
TARGETS = st.sampled_from(["frequency", "severity", "pure_premium", "loss_ratio"])


@pytest.mark.long
@settings(max_examples=120)
@given(st.sampled_from(list(METHODS)), st.sampled_from(list(METHODS)), TARGETS, RULES)
def test_a_promise_is_broken_exactly_where_the_selection_says(method, earlier, target, rules):
    fit, old = fitted(method, target, 0), fitted(earlier, target, 1)
    assume(fit.converged and old.converged and old.tariff.grid().min() > 0)
    previous = select(old, Rules(controls=rules.controls)).tariff
    try:
        chosen = select(fit, rules, previous)
    except tm.ModelError:
        assume(False)
    share, said = 1 - rules.expenses, " ".join(breach.message for breach in chosen.breaches)
    expense = chosen.steps["fixed_expense"].iloc[-1]
    assert expense == approx(rules.fixed_expense / share, abs=5e-4)
    grid, cells = chosen.tariff.grid() - expense, fit.cells
    assert any(breach.stops for breach in chosen.breaches) == (grid.min() <= 0)
    balance = share * cells.weight @ (chosen.tariff.rates_of(cells) - expense) / cells.claims.sum()
    assert chosen.balance == approx(balance) and ("collects" in said) == (abs(balance - 1) > 0.005)
    if rules.balance_to == "observed" and rules.controls != {"c": "c1"} and rules.base_decimals is None:
        assert balance == approx(1)
    assume(grid.min() > 0)

    exempt = np.zeros(grid.shape, dtype=bool)
    for name, levels in rules.overrides.items():
        np.moveaxis(exempt, "ab".index(name), 0)[2] = True
        rates_by_level = np.moveaxis(grid, "ab".index(name), 0)
        assert (f"{name!r} misses" in said) == (
            not np.allclose(rates_by_level[2] / rates_by_level[0], *levels.values(), rtol=1e-8)
        )
    for name, direction in rules.monotone.items():
        steps = np.diff(np.log(grid), axis="ab".index(name)) * (1 if direction == "increasing" else -1)
        assert (f"{name!r} is not {direction}" in said) == (steps.min() < -1e-8)
    for axis, name in enumerate(chosen.tariff.names if rules.max_change else ()):
        change = grid / previous.grid()
        change = (change / change.take([0], axis) - 1)[~exempt]
        assert (f"{name!r} passes" in said) == (np.abs(change).max() > rules.max_change + 1e-8)
    if (
        method in ("marginal_totals", "bailey_simon")
        and earlier in ("marginal_totals", "gam")
        and not rules.relativity_decimals
    ):
        assert "is not" not in said and "misses" not in said


def test_rules_apply_at_the_level_that_a_control_is_held_at():
    rules = Rules({"a": {"a2": 1.7}}, monotone={"b": "decreasing"}, controls={"c": "c1"}, relativity_decimals=2)
    tariff = select(fitted("additive", "pure_premium", 0), rules).tariff
    a, b = (tm.relativities(tariff, name) for name in "ab")
    assert a[2] == approx(1.7) and np.diff(b).max() < 1e-9 and b == approx(b.round(2)) and a == approx(a.round(2))


@pytest.mark.parametrize("cap", [0.033, 0.1])
def test_rounding_stays_within_the_cap(cap):
    fit, previous = (fitted("marginal_totals", "frequency", seed) for seed in (0, 1))
    assert not select(fit, Rules(max_change=cap, relativity_decimals=2), previous.tariff).breaches


def test_the_guard_reads_the_tariff_and_not_the_steps():
    fit = fitted("marginal_totals", "frequency", 0)
    (breach,) = audit(fit.tariff, fit.cells, Rules({"a": {"a1": 9.0}})).breaches
    assert "'a' misses its override at 'a1'" in breach.message
