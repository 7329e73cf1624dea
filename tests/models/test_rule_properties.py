"""What must hold for any book and any set of rules, judged from the premiums of every possible risk."""

from dataclasses import replace
from functools import cache, partial

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

import tariff_models as tm
from tariff_models import Cells, Factor, Rules, algebra, select

SIZES = {"age": 9, "power": 5, "town": 6, "make": 2, "model": 4}
METHODS = {
    "gam": partial(tm.gam, pairs=[["age", "power"], ["age", "town"], ["power", "make"]]),
    "product of gams": partial(
        tm.frequency_severity, frequency=partial(tm.gam, pairs=[["age", "power"]]), severity=partial(tm.gam, pairs=[])
    ),
    "marginal_totals": tm.marginal_totals,
    "additive": partial(tm.fit_grm, family="modified_poisson", base=["age", "power"]),
}


@cache
def book(seed):
    random = np.random.default_rng(seed)
    rows = pd.DataFrame({name: random.integers(size, size=4000) for name, size in SIZES.items()})
    rows["make"] = rows["model"] // 2
    logs = sum(random.normal(0, 0.2, size)[rows[name]] for name, size in SIZES.items()) - 0.08 * rows["age"]
    for first, second in (("age", "power"), ("age", "town"), ("power", "make")):
        logs += random.normal(0, 0.15, (SIZES[first], SIZES[second]))[rows[first], rows[second]]
    rows["exposure"] = random.uniform(5, 50, len(rows))
    rows["claim_count"] = random.poisson(0.2 * rows["exposure"] * np.exp(logs))
    return rows.assign(claim_amount=random.gamma(2.0 * rows["claim_count"], 50 + 10 * rows["power"]))


@cache
def fitted(method, seed, base=0):
    places = {town: (town % 3, town // 3) for town in range(6)}
    factors = [Factor("age", ordered=True), Factor("power", ordered=True), Factor("town", location=places)]
    if "gam" in method:
        factors += [Factor("make"), Factor("model", within="make")]
    factors = [replace(factor, base=base % SIZES[factor.name]) for factor in factors]
    target = "pure_premium" if method == "product of gams" else "frequency"
    return METHODS[method](Cells.from_frame(book(seed), factors, target))


def restated(fit, bases):
    """The same fit from other base levels, with its factors in reverse order."""
    tariff = algebra.rebased(fit.tariff, bases)
    tariff = replace(tariff, factors=tariff.factors[::-1]).merged()
    return replace(fit, tariff=tariff, cells=fit.cells.over(tariff.factors))


def premiums(tariff, names):
    return tariff.grid().transpose([tariff.names.index(name) for name in names if name in tariff.names])


def against(tariff, name, level):
    """Each level's premium over that of one level, along the first axis, for every risk."""
    grid = np.moveaxis(tariff.grid(), tariff.names.index(name), 0)
    return grid / grid[tariff.factor(name).code(level)]


RULES = st.builds(
    Rules,
    overrides=st.sampled_from([{}, {}, {"town": {"2": 1.3}}, {"age": {"8": 0.5}, "town": {"4": 0.9}}]),
    credibility=st.sampled_from([(), ("town",), ("town", "age")]),
    monotone=st.sampled_from([{}, {"age": "decreasing"}, {"age": "decreasing", "power": "increasing"}]),
    classes=st.sampled_from([{}, {}, {"town": 3}, {"age": 4, "power": 3}]),
    max_change=st.sampled_from([None, None, 0.05, 0.2]),
    controls=st.sampled_from([{}, {}, {"power": "average"}, {"power": "1"}]),
)
CASES = given(st.sampled_from(list(METHODS)), st.integers(0, 2), RULES, st.integers(1, 8))


def last_years(method, seed, rules):
    return select(fitted(method, (seed + 1) % 3), replace(rules, max_change=None)).tariff


@pytest.mark.slow
@settings(max_examples=60)
@CASES
def test_no_premium_depends_on_the_base_levels_or_the_order_of_the_factors(method, seed, rules, shift):
    fit, previous = fitted(method, seed), last_years(method, seed, rules)
    bases = {name: str(shift % size) for name, size in SIZES.items() if name not in rules.overrides}
    first, second = (select(f, rules, previous) for f in (fit, restated(fit, bases)))
    assert premiums(second.tariff, SIZES) == approx(premiums(first.tariff, SIZES), rel=1e-6)
    assert sorted(second.breaches) == sorted(first.breaches)
    effects = (
        s.relativities.set_index(["factor", "level"]).filter(like="effect").sort_index() for s in (first, second)
    )
    pd.testing.assert_frame_equal(*effects, rtol=1e-6)


@pytest.mark.slow
@settings(max_examples=60)
@CASES
def test_every_promise_holds_for_every_risk_after_rounding(method, seed, rules, shift):
    method = "gam" if method == "additive" else method
    rules = replace(rules, relativity_decimals=2 + shift % 2)
    fit, previous = fitted(method, seed), last_years(method, seed, rules)
    if shift > 4:
        fit = restated(fit, {name: str(shift % size) for name, size in SIZES.items() if name not in rules.overrides})
    selection = select(fit, rules, previous)
    tariff = selection.tariff
    assert not [breach for breach in selection.breaches if "collects" not in breach.message]
    multipliers = tariff.terms().query("kind == 'multiplier'")["value"]
    assert multipliers.equals(multipliers.round(rules.relativity_decimals))
    previous = replace(previous, factors=tuple(map(previous.factor, tariff.names))).merged()
    for name in tariff.names:
        relativity = against(tariff, name, 0)
        for level, value in rules.overrides.get(name, {}).items():
            assert relativity[int(level)] == approx(value)
        if name in rules.monotone:
            assert (np.diff(relativity, axis=0) * (1 if name == "power" else -1)).min() > -1e-9
        if name in rules.classes:
            ways = np.unique(relativity.reshape(len(relativity), -1).round(9), axis=0)
            assert len(ways) <= rules.classes[name] + len(rules.overrides.get(name, ()))
        if rules.max_change:
            assert np.abs(relativity / against(previous, name, 0) - 1).max() <= rules.max_change + 1e-9


@pytest.mark.parametrize("method", ["gam", "product of gams", "additive"])
def test_all_other_customers_share_the_cost_of_an_override_evenly(method):
    fit = fitted(method, 0, base=4)
    tariff = select(fit, Rules({"age": {"0": 0.7, "1": 0.8}})).tariff
    assert against(tariff, "age", 4)[0] == approx(0.7) and against(tariff, "age", 4)[1] == approx(0.8)
    change = (tariff.grid() / fit.tariff.grid())[2:]
    assert change.min() > 1.01 and change == approx(change.mean())
    assert fit.cells.weight @ tariff.rates_of(fit.cells) == approx(fit.cells.weight @ fit.fitted)


def test_an_override_of_a_product_of_plain_fits_leaves_the_factors_other_levels_in_their_ratios():
    cells = Cells.from_frame(book(0), ["age", Factor("power", base=1)])
    fit = tm.frequency_severity(cells, tm.marginal_totals, tm.marginal_totals)
    wanted = np.where(np.arange(5) == 3, 2.0, tm.relativities(fit.tariff, "power"))
    assert tm.relativities(select(fit, Rules({"power": {"3": 2.0}})).tariff, "power") == approx(wanted)


@pytest.mark.parametrize("method", ["gam", "product of gams"])
def test_a_gam_is_not_shrunk_twice(method):
    fit = fitted(method, 0)
    selection = select(fit, Rules(credibility=["town", "model"]))
    assert selection.tariff.grid() == approx(fit.tariff.grid()) and "already" in selection.notes[-1]


def test_the_average_effect_is_the_mean_of_the_log_rates_over_the_other_factors():
    fit = fitted("gam", 0)
    logs = np.log(fit.tariff.grid())
    for name in fit.tariff.names[:0:-1]:
        logs = np.average(logs, axis=-1, weights=fit.cells.level_weights[name])
    effect = select(fit, Rules()).relativities.query("factor == 'age'")["fitted_effect"]
    assert np.log(effect).tolist() == approx(logs - np.average(logs, weights=fit.cells.level_weights["age"]))
