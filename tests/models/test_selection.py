from functools import partial

import numpy as np
import pytest
import statsmodels.api as sm
from pytest import approx

from tariff_models import (
    Cells,
    Factor,
    ModelError,
    Rules,
    Tariff,
    anova,
    bailey_simon,
    base_rate,
    fit_grm,
    frequency_times_severity,
    marginal_totals,
    rate_impact,
    relativities,
    select,
)
from tests.models.portfolios import cells_of, grid, portfolio

ADDITIVE = partial(fit_grm, family="modified_poisson", base=["a", "b"])
each_form = pytest.mark.parametrize("method", [marginal_totals, bailey_simon, anova, ADDITIVE])


def one_way(rates, exposure=100.0):
    frame = grid(a=len(rates)).assign(exposure=exposure, claim_count=np.multiply(rates, exposure))
    return marginal_totals(Cells.from_frame(frame, [Factor("a", base="a0", ordered=True)], "frequency"))


def based(frame, target="frequency"):
    return Cells.from_frame(frame, [Factor(name, base=f"{name}0") for name in "abc"], target)


@each_form
def test_without_rules_the_fit_is_the_tariff(method):
    fit = method(based(portfolio(0)))
    selection = select(fit, Rules())
    np.testing.assert_allclose(selection.tariff.rates_of(fit.cells), fit.fitted, rtol=1e-13)
    assert not selection.relativities["reason"].any()


@each_form
def test_overrides_hold_in_every_cell_and_the_total_is_kept(method):
    fit = method(based(portfolio(1)))
    selection = select(fit, Rules(overrides={"b": {"b2": 1.75}}))
    rates = selection.tariff.grid()
    assert rates[:, 2] / rates[:, 0] == approx(1.75)
    assert fit.cells.weight @ selection.tariff.rates_of(fit.cells) == approx(fit.cells.weight @ fit.fitted)
    reasons = selection.relativities.set_index("level")["reason"]
    assert (reasons["b2"], reasons["a1"]) == (
        "override",
        "refitted" if method in (marginal_totals, bailey_simon) else "",
    )


def test_the_refit_agrees_with_an_offset_in_statsmodels():
    frame = portfolio(2)
    poisson = partial(sm.GLM.from_formula, data=frame, family=sm.families.Poisson())
    free = poisson("claim_count ~ a + b + c", exposure=frame["exposure"]).fit()
    held = frame["b"].map(lambda b: 1.75 if b == "b2" else np.exp(free.params.get(f"b[T.{b}]", 0)))
    peer = poisson("claim_count ~ a + c", exposure=frame["exposure"] * held).fit()
    tariff = select(marginal_totals(based(frame)), Rules(overrides={"b": {"b2": 1.75}})).tariff
    np.testing.assert_allclose(tariff.predict(frame) * frame["exposure"], peer.fittedvalues, rtol=1e-7)


def test_buhlmann_straub_against_the_textbook_estimators():
    frame = portfolio(3, a=6, b=5)
    fit = marginal_totals(Cells.from_frame(frame, ["a", Factor("b", fixed=dict.fromkeys(frame["b"], 1))]))
    w, x = (
        frame["exposure"].to_numpy().reshape(6, 5),
        (frame["claim_amount"] / frame["exposure"]).to_numpy().reshape(6, 5),
    )
    volume, means = w.sum(axis=1), np.average(x, weights=w, axis=1)
    within = (w * (x - means[:, None]) ** 2).sum() / (6 * 4)
    between = (volume @ (means - np.average(x, weights=w)) ** 2 - 5 * within) / (w.sum() - volume @ volume / w.sum())
    z = volume / (volume + within / between)
    selection = select(fit, Rules(credibility=["a"]))
    assert list(selection.relativities["credibility"][:6]) == approx(z)
    assert selection.tariff.grid()[:, 0] == approx(z * means + (1 - z) * np.average(means, weights=z))


def test_credibility_lowers_the_error_on_thin_data_and_rates_claim_free_levels():
    gains, claim_free = [], 0
    for seed in range(20):
        frame = portfolio(seed, exposure=5, a=60, b=4, c=2)
        fit = marginal_totals(cells_of(frame))
        tempered = select(fit, Rules(credibility=["a"])).tariff
        errors = [np.mean((t.predict(frame) - frame["truth"]) ** 2) for t in (tempered, fit.tariff)]
        gains.append(errors[0] / errors[1])
        claim_free += (fit.fitted == 0).any()
        assert tempered.grid().min() > 0
    assert claim_free > 5 and max(gains) < 1 and np.mean(gains) < 0.6


def test_monotone_order_pools_neighbours_by_volume():
    selection = select(one_way([0.1, 0.4, 0.2, 0.5], [100, 100, 300, 100]), Rules(monotone={"a": "increasing"}))
    assert selection.tariff.grid() == approx([0.1, 0.25, 0.25, 0.5])
    assert list(selection.relativities["reason"]) == ["", "monotone order", "monotone order", ""]


def test_the_cap_is_measured_from_the_previous_relativities():
    fit, previous = one_way([0.1, 0.3, 0.105, 0.05, 0.2]), one_way([0.2, 0.4, 0.2, 0.2]).tariff
    selection = select(fit, Rules(max_change=0.1), previous)
    assert relativities(selection.tariff, "a") == approx([1, 2.2, 1.05, 0.9, 2])
    assert selection.tariff.grid().sum() == approx(0.755)
    assert "'a4' of 'a' cannot be compared" in selection.notes[0]
    with pytest.raises(ModelError, match="cannot be increasing"):
        select(fit, Rules(max_change=0.1, monotone={"a": "increasing"}), previous)


@each_form
def test_loadings_and_controls(method):
    fit = method(based(portfolio(4), "pure_premium"))
    rules = Rules(controls={"c": "c1"}, fixed_expense=20, expenses=0.15, profit=0.05)
    tariff = select(fit, rules).tariff
    assert tariff.grid() == approx((fit.tariff.grid()[..., 1] + 20) / 0.8)
    assert Tariff.from_terms(tariff.terms(), tariff.factors).grid() == approx(tariff.grid())


def test_rounding():
    selection = select(one_way([0.3, 0.4, 0.5]), Rules(relativity_decimals=1, base_decimals=2))
    assert relativities(selection.tariff, "a") == approx([1, 1.3, 1.7])
    assert base_rate(selection.tariff) == 0.3


def test_bailey_simon_can_be_balanced_to_the_observed_claims():
    fit = bailey_simon(based(portfolio(5, exposure=30)))
    tariff = select(fit, Rules(balance_to="observed")).tariff
    assert fit.cells.weight @ tariff.rates_of(fit.cells) == approx(fit.cells.claims.sum())


@each_form
@pytest.mark.parametrize("other", [marginal_totals, anova, ADDITIVE])
def test_frequency_times_severity(method, other):
    frame = portfolio(6)
    frequency, severity = method(based(frame)), other(cells_of(frame, "severity"))
    tariff = frequency_times_severity(frequency.tariff, severity.tariff)
    tariff = Tariff.from_terms(tariff.terms(), tariff.factors)
    np.testing.assert_allclose(tariff.predict(frame), frequency.predict(frame) * severity.predict(frame), rtol=1e-12)


def test_impact_worked_by_hand():
    impact = rate_impact(grid(a=3), np.array([1.0, 3, 4]), np.array([100.0, 100, np.nan]), np.array([140.0, 100, 50]))
    assert (impact.overall_change, impact.uncompared_share) == approx((0.1, 0.5))
    shares = impact.distribution.set_index("change")["share"]
    assert shares[shares > 0].to_dict() == {"-2% to +2%": 0.75, "above +30%": 0.25}
    assert list(impact.segments["level"]) == ["a0", "a1"]
    assert list(impact.segments["change"]) == approx([0.4, 0])


def test_a_thin_level_without_claims_gets_no_class_of_its_own():
    frame = grid(a=5).assign(exposure=[1000, 1000, 1000, 1000, 8], claim_count=[100, 149, 67, 124, 0])
    fit = marginal_totals(Cells.from_frame(frame, ["a"], "frequency"))
    assert select(fit, Rules(classes={"a": 2})).relativities.groupby("class")["weight"].sum().min() > 1000


def test_credibility_moves_a_level_towards_the_collective_in_each_of_its_cells():
    fit = anova(based(portfolio(1)))
    selection = select(fit, Rules(credibility=["a"]))
    z, fitted = selection.relativities.query("factor == 'a'")["credibility"].to_numpy(), fit.tariff.grid()
    wanted = z[:, None, None] * fitted + (1 - z[:, None, None]) * np.average(fitted, axis=0, weights=z)
    rebalancing = selection.tariff.grid() / wanted
    assert rebalancing == approx(rebalancing.mean())
