"""Selection on tariffs with pairs, and the papers' methods on thick classes."""

from dataclasses import replace
from functools import cache
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

import tariff_models as tm
from tariff_models import Factor, Rules, algebra, gam, select
from tariff_models.subdivision.classes import best_cuts, class_means
from tests.models.books import book, cells_of, pairs_of

FACTORS = [Factor("age", ordered=True, base=40), Factor("power", ordered=True, base=5), "zone", "fuel"]
NAMES = ["age", "power", "zone", "fuel"]


@cache
def fitted(seed, pair=0.25):
    frame = book(seed, 20_000, pair=pair)[0]
    frame = frame.assign(
        age=frame["age"].clip(20, 70) // 5 * 5, power=frame["power"].clip(2, 8), zone=frame["zone"] % 4
    )
    frame["claim_count"] *= 1 + (frame["fuel"] * frame["age"] > 50) * (frame.index % 2)
    return gam(cells_of(frame, factors=FACTORS), [["age", "power"], ["age", "fuel"], ["power", "zone"]])


def relative(tariff, name):
    """Each level's relativity for every risk, along the first axis."""
    grid, factor = np.moveaxis(tariff.grid(), tariff.names.index(name), 0), tariff.factor(name)
    return grid / grid[factor.code(factor.base)]


@pytest.mark.slow
@settings(max_examples=60)
@given(
    monotone=st.dictionaries(st.sampled_from(NAMES[:2]), st.sampled_from(["increasing", "decreasing"])),
    classes=st.dictionaries(st.sampled_from(NAMES[:3]), st.integers(1, 4)),
    override=st.booleans(),
    cap=st.sampled_from([None, 0.02, 0.15]),
    earlier_pair=st.sampled_from([0, -0.25, 0.25]),
)
def test_every_rule_holds_for_every_risk(monotone, classes, override, cap, earlier_pair):
    fit, given = fitted(0), {"zone": {"2": 1.3}} if override else {}
    previous = select(fitted(1, earlier_pair), Rules(monotone=monotone, classes=classes)).tariff
    try:
        chosen = select(fit, Rules(given, monotone=monotone, max_change=cap, classes=classes), previous)
    except tm.ModelError as error:
        assert cap and classes and "max_change" in str(error)
        return
    tariff = chosen.tariff
    assert fit.cells.weight @ tariff.rates_of(fit.cells) == approx(fit.cells.claims.sum())
    for name, direction in monotone.items():
        assert (np.diff(relative(tariff, name), axis=0) * (1 if direction == "increasing" else -1)).min() > -1e-9
    for name, most in classes.items():
        relativities = relative(tariff, name).round(9)
        assert len(np.unique(relativities.reshape(len(relativities), -1), axis=0)) <= most + (name in given)
    if override:
        assert relative(tariff, "zone")[2] == approx(1.3)
    if cap and not any("passes `max_change`" in note for note in chosen.notes):
        for name in NAMES:
            change = relative(tariff, name) / relative(previous, name) - 1
            assert (
                np.abs(
                    np.delete(change, 2, NAMES.index("zone") + (name == "fuel") if name != "zone" else 0)
                    if override
                    else change
                ).max()
                <= cap + 1e-9
            )
    else:
        assert not cap or monotone or classes


def test_rules_that_already_hold_change_nothing():
    fit = fitted(0)
    assert len(pairs_of(fit)) > 1
    assert select(fit, Rules(max_change=0.01), fit.tariff).tariff.grid() == approx(fit.tariff.grid())
    ordered = select(fit, Rules(monotone={"age": "decreasing"})).tariff
    assert pairs_of(tm.Fit("gam", fit.cells, ordered, fit.parameters, fit.refit)) == pairs_of(fit)


def test_an_override_of_a_product_holds_beside_the_pairs_of_both_parts():
    frame = book(0, 20_000, pair=0.25)[0]
    frame["claim_amount"] *= np.exp(0.1 * frame["fuel"] * frame["power"])
    fit = tm.frequency_severity(cells_of(frame, "pure_premium", FACTORS), gam, gam)
    assert all(pairs_of(part) for part in fit.parts)
    tariff = select(fit, Rules({"power": {"7": 1.5}})).tariff
    assert relative(tariff, "power")[tariff.factor("power").code(7)] == approx(1.5)


@given(st.lists(st.tuples(st.floats(0.1, 10), st.floats(0.5, 2)), min_size=3, max_size=8))
def test_classes_are_the_best_cuts_by_enumeration(levels):
    volume, relativity = np.array(levels).T

    def lost(classes):
        return volume @ (np.log(relativity) - class_means(classes, volume, np.log(relativity))) ** 2

    chosen_cuts = best_cuts(Factor("x", range(len(levels)), ordered=True), volume, relativity, 3)[-1]
    every = [np.digitize(range(len(levels)), cuts) for cuts in combinations(range(1, len(levels)), 2)]
    assert lost(chosen_cuts) == approx(min(map(lost, every)), abs=1e-9)


@pytest.mark.first_case_in_ci
@pytest.mark.parametrize("method", [tm.bailey_simon, tm.ml_special, tm.anova])
def test_thick_classes_make_the_papers_methods_sound_on_thin_cells(method):
    frame = book(0, 60_000)[0]
    cells = cells_of(frame)
    assert tm.bailey_simon(cells).measures["balance"] > 1.5
    fit = tm.on_classes(cells, method)
    assert fit.measures["balance"] == approx(1, abs=0.03) and fit.tariff.grid().min() > 0
    assert np.corrcoef(fit.predict(frame), frame["rate"])[0, 1] > 0.8
    classes = fit.tables["classes"].set_index(["factor", "level"])["class"]
    grouped = frame.assign(**{name: frame[name].astype(str).map(classes[name]) for name in NAMES})
    plain = method(cells_of(grouped, factors=NAMES))
    assert fit.predict(frame).to_numpy() == approx(plain.predict(grouped).to_numpy(), rel=1e-5)
    assert tm.relativities(select(fit, Rules({"zone": {"9": 2.0}})).tariff, "zone")[9] == approx(2)


def test_thick_levels_are_left_alone():
    rows = pd.DataFrame(
        {"zone": list("AABB"), "car": list("xyxy"), "exposure": 5000, "claim_count": [400, 610, 520, 750]}
    )
    assert tm.thick_classes(cells_of(rows, factors=["zone", "car"])) == {}


def test_the_held_out_gain_does_not_depend_on_the_cells():
    learn, test = (book(0, 40_000)[0].iloc[half::2] for half in (0, 1))
    fit = tm.marginal_totals(cells_of(learn, factors=["fuel"]))
    flat, rates = learn["claim_count"].sum() / learn["exposure"].sum(), fit.predict(test)
    gain = 2 * (test["claim_count"] * np.log(rates / flat) - test["exposure"] * (rates - flat)).sum()
    for factors in (["fuel"], NAMES):
        scores = tm.validate([(fit.tariff, fit.cells, cells_of(test, factors=factors))]).scores
        assert scores["holdout_gain"] == approx(gain / test["exposure"].sum())


@pytest.mark.parametrize("direction", ["increasing", "decreasing"])
@pytest.mark.parametrize("earlier_pair", [-0.25, 0.25])
def test_where_last_years_tariff_keeps_the_order_so_does_this_one_within_the_cap(direction, earlier_pair):
    rules = Rules(monotone={"age": direction, "power": "increasing"}, max_change=0.05)
    assert not select(fitted(0), rules, select(fitted(1, earlier_pair), rules).tariff).breaches


@pytest.mark.parametrize(
    "more", [{"overrides": {"age": {"30": 1.2}}}, {"monotone": {"age": "decreasing"}, "relativity_decimals": 1}]
)
def test_classes_go_on_under_a_cap(more):
    rules = Rules(classes={"age": 5, "zone": 2}, max_change=0.02, **more)
    previous = select(fitted(1), rules).tariff
    zone = previous.factor("zone")
    previous = algebra.relevelled(previous, replace(zone, levels=zone.levels[:-1]), np.arange(3))  # A level is new.
    chosen = select(fitted(0), rules, previous).relativities.groupby("factor")["selected"].nunique()
    assert chosen["age"] <= 5 + ("overrides" in more) and chosen["zone"] <= 2
