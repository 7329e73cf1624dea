"""The rate that is taken, the minimum and the limits on each policy, judged by rating with both tariffs."""

import re

import pandas as pd
import pytest
from pytest import approx

from tariff_pipeline import load_review, load_tariff, rate_frame
from tariff_pipeline.errors import CheckError, InputError
from tests.pipeline import perils
from tests.pipeline.helpers import motor, policies, records_of, run_steps
from tests.pipeline.test_peril_ledgers import TWO, by_cover, two_perils

LOADINGS = {"expenses": 0.2, "fixed_expense": 15}


@pytest.fixture(scope="module")
def old(tmp_path_factory):
    """A tariff by other bands, which knows neither the zone nor the cover."""
    factors = {"age": {"bands": [40]}}
    return run_steps(
        motor(tmp_path_factory.mktemp("old"), policies(1), factors=factors, selection={"loadings": LOADINGS})
    )


def changes(old, new, book):
    latest = book[book["year"] == 2024]
    before, after = rate_frame(old, latest), rate_frame(new, latest)
    return after / before - 1, latest["exposure"] @ after / (latest["exposure"] @ before) - 1


def renewed(folder, old, book=None, **selection):
    return motor(folder, book, publish={"previous": str(old)}, selection={"loadings": LOADINGS} | selection)


def test_the_chosen_rate_is_taken_within_the_limits_and_the_rest_is_shown(tmp_path, old):
    indicated = run_steps(renewed(tmp_path / "indicated", old))
    review = renewed(tmp_path, old, rate_change=0.05, policy_change=[-0.2, 0.35], monotone={"cover": "increasing"})
    folder = run_steps(review, until="report")
    each, overall = changes(old, folder, policies())
    assert overall == approx(0.05) and (each.min(), each.max()) == approx((-0.2, 0.35), abs=1e-6)
    assert each.min() >= -0.2 and each.max() <= 0.35
    summary = pd.read_parquet(folder / "transition/summary.parquet").iloc[0]
    assert summary["change_left"] == approx((1 + changes(old, indicated, policies())[1]) / 1.05 - 1, abs=1e-3)
    widths = pd.read_parquet(folder / "transition/widths.parquet")
    assert (
        len(widths) >= 3 and widths["gain_kept"].is_monotonic_increasing and widths["subsidy"].is_monotonic_decreasing
    )
    table = pd.read_parquet(folder / "selection/relativities.parquet")
    assert load_tariff(folder).manifest["relativities"]["zone"] == approx(
        list(table.query("factor == 'zone'")["selected"])
    )
    gains = [pd.read_parquet(f / "selection/summary.parquet")["holdout_gain"][0] for f in (folder, indicated)]
    assert 0 < gains[0] < gains[1]
    assert records_of(review)["impact"].findings[-1].passed
    report = (folder / "report.html").read_text(encoding="utf-8")
    assert "The selected rate change is +5.0%" in report and "Who still subsidises whom" in report


def test_limits_that_cannot_be_met_stop_the_run_with_the_nearest_that_can(tmp_path, old):
    keys = {"rate_change": 0.1, "rounding": {"relativities": 2, "base": 0}}
    with pytest.raises(CheckError, match=r"policy_change.*The nearest") as stop:
        run_steps(renewed(tmp_path, old, policy_change=[0, 0.05], **keys))
    assert not (tmp_path / "output/motor/2024/tariff").exists()
    low, high = map(float, re.search(r"\[(.*), (.*)\]", str(stop.value)).groups())
    each, _ = changes(old, run_steps(renewed(tmp_path, old, policy_change=[low, high], **keys)), policies())
    assert low <= each.min() and each.max() <= high < 0.3


def test_without_a_previous_tariff_the_rate_is_taken_on_current_premium_and_limits_are_refused(tmp_path):
    folder = run_steps(motor(tmp_path, selection={"rate_change": 0.07, "minimum_rate": 330}))
    latest = policies().query("year == 2024")
    rates = rate_frame(folder, latest)
    assert latest["exposure"] @ rates == approx(1.07 * latest["premium"].sum()) and rates.min() == 330
    assert load_tariff(folder).gives_premiums
    with pytest.raises(InputError, match="There is no previous tariff"):
        run_steps(motor(tmp_path, selection={"policy_change": [-0.1, 0.1]}))


def test_costs_are_not_limited_against_premiums(tmp_path, old):
    with pytest.raises(InputError, match="Give `loadings` or `rate_change`"):
        run_steps(renewed(tmp_path, old, policy_change=[-0.5, 0.5], loadings={}))


@pytest.mark.slow
def test_the_limits_and_the_minimum_are_on_the_sum_of_the_perils(tmp_path):
    old = run_steps(perils.with_perils(tmp_path / "old", perils.portfolio(1), factors={"zone": {}}))
    selection = {"loadings": perils.LOADINGS, "rate_change": 0.1, "policy_change": [-0.1, 0.3], "minimum_rate": 400}
    folder = run_steps(
        perils.with_perils(tmp_path, selection=selection, publish={"previous": str(old)}), until="report"
    )
    book, _ = perils.portfolio()
    each, overall = changes(old, folder, book)
    assert overall == approx(0.1) and each.min() >= -0.1 and each.max() == approx(0.3, abs=1e-6)
    assert rate_frame(folder, book).min() == 400
    by_peril = pd.read_parquet(folder / "perils/glass/impact/summary.parquet").set_index("against")
    assert by_peril["highest_change"]["previous tariff"] > 0.3


@pytest.mark.parametrize(
    ("selection", "message"),
    [
        ({"policy_change": 0.1}, "as in"),
        ({"policy_change": [0.3, -0.05]}, "least change first"),
        ({"policy_change": [-5, 30]}, "policy_change"),
        ({"rate_change": 12}, "rate_change"),
    ],
)
def test_mistaken_keys_are_refused(tmp_path, selection, message):
    with pytest.raises(InputError, match=message):
        load_review(motor(tmp_path, policies(rows=5), selection=selection))


@pytest.mark.slow
def test_a_row_for_each_cover_gives_the_tariff_that_a_row_for_each_policy_does(tmp_path):
    book, claims = two_perils()
    covers = {name: peril | {"covered": f"{peril['premium']} > 0"} for name, peril in TWO.items()}
    old = run_steps(perils.with_perils(tmp_path / "old", (book, claims), perils=covers, factors={"zone": {}}))
    selection = {"loadings": perils.LOADINGS, "rate_change": 0.05, "policy_change": [-0.05, 0.2], "minimum_rate": 380}
    keys = {"perils": covers, "selection": selection, "publish": {"previous": str(old)}}
    wide = run_steps(perils.with_perils(tmp_path / "wide", (book, claims), **keys))
    long = run_steps(perils.with_perils(tmp_path / "long", (by_cover(book), claims), **keys))
    assert list(rate_frame(long, book)) == approx(list(rate_frame(wide, book)), rel=1e-3)
    assert changes(old, long, book)[0].max() == approx(0.2, abs=1e-6)
