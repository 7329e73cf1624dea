"""Ways in which a sound estimate has become a wrong price."""

import numpy as np
import openpyxl
import pandas as pd
import pytest
from pytest import approx

from tariff_pipeline import CheckError, compare_tariffs, load_tariff, rate_frame, run_review
from tariff_pipeline.console import print_outcome
from tests.pipeline.helpers import COLUMNS, FACTORS, motor, policies, run_steps, summed


def table(folder, name):
    return pd.read_parquet(folder / f"{name}.parquet")


def rows(text):
    head, *lines = (line.split() for line in text.strip().splitlines())
    return pd.DataFrame(lines, columns=head).assign(**{name: 1000 for name in ["premium"] if name not in head})


def collected(folder, frame):
    return rate_frame(folder, frame) @ frame["exposure"] / frame["amount"].sum()


THIN = {"age": {"bands": list(range(21, 78, 3))}, "zone": {}, "cover": {}}


@pytest.mark.slow
def test_best_never_changes_the_total_and_a_chosen_imbalance_comes_first(tmp_path, capsys):
    frame, models = policies(rows=2500), {"bailey_simon": {"method": "bailey_simon"}}
    assert collected(
        run_steps(motor(tmp_path, frame, factors=THIN, models=models, publish={"model": "best"})), frame
    ) == approx(1)
    outcome = run_review(motor(tmp_path, frame, factors=THIN, models=models))
    print_outcome(outcome)
    share = collected(outcome.folder, frame)
    assert share > 1.05
    assert (
        capsys.readouterr().out.splitlines()[2].startswith(f"Caution: Before loadings, the tariff collects {share:.1%}")
    )


@pytest.mark.slow
def test_without_loadings_the_console_gives_a_loss_ratio(tmp_path, capsys):
    outcome, latest = run_review(motor(tmp_path)), policies().query("year == 2024")
    print_outcome(outcome)
    ratio, printed = (
        rate_frame(outcome.folder, latest) @ latest["exposure"] / latest["premium"].sum(),
        capsys.readouterr().out,
    )
    printed = " ".join(printed.split())
    assert f"come to {ratio:.1%} of current premiums" in printed and "change from current premiums" not in printed


@pytest.mark.parametrize(
    "adjustments", [{"development": {"claim_amount": {2024: 2}}}, {"trend": {"claim_amount": 0.2}}]
)
def test_a_cap_leaves_the_adjusted_total_as_it_is(tmp_path, adjustments):
    frame = rows(
        "year zone exposure claims amount \n 2023 A 9999 999 950000 \n 2023 B 1 1 550000 \n 2024 B 9999 600 750000"
    )
    section = {"path": "policies.csv", **COLUMNS, "year": "year", "cap": 50_000}
    cells = summed(motor(tmp_path, frame, policies=section, factors=["zone"], adjustments=adjustments)).cells
    assert cells["claim_amount"].sum() == approx(
        3_000_000 if "development" in adjustments else 1.5e6 * 1.44 + 7.5e5 * 1.2
    )


@pytest.mark.slow
def test_a_loss_ratio_tariff_does_not_charge_last_years_change_again(tmp_path):
    frame = rows(
        """year zone bonus exposure claims amount premium
        2023 A x 1 1 200 200 \n 2023 B x 1 1 140 100 \n 2023 A y 1 1 160 200 \n 2023 B y 1 1 112 100
        2024 A x 1 1 200 200 \n 2024 B x 1 1 140 140 \n 2024 A y 1 1 160 160 \n 2024 B y 1 1 112 112"""
    )
    factors = {"zone": {"base": "A"}, "bonus": {"fixed": {"x": 1, "y": 0.8}}}
    review = motor(
        tmp_path, frame, factors=factors, target="loss_ratio", experience_years=1, selection={"max_change": 0.1}
    )
    old, new = run_steps(review, 2023), run_steps(review, 2024)
    assert list(rate_frame(old, frame[:4])) == approx([1, 1.4, 0.8, 1.12]) and list(rate_frame(new, frame)) == approx(
        [1] * 8
    )
    assert list(table(new, "impact/summary")["overall_change"]) == approx([0, 0], abs=1e-9)
    changes = compare_tariffs(old, new)
    assert [changes.impact.overall_change, *changes.relativities["change"]] == approx([0] * 5, abs=1e-9)


@pytest.mark.slow
def test_a_held_control_shows_its_shortfall_and_an_averaged_one_keeps_the_total(tmp_path):
    frame = policies()
    held = run_steps(motor(tmp_path, controls={"zone": "North"}))
    summary = table(held, "selection/summary").iloc[0]
    assert summary["balance"] == approx(collected(held, frame)) and summary["balance"] < 0.97
    assert "'zone' is held at 'North'" in summary["caveats"]
    averaged = run_steps(motor(tmp_path, controls={"zone": "average"}))
    assert collected(averaged, frame) == approx(1) and not load_tariff(averaged).manifest["caveats"]
    named = frame.replace({"North": "Average"})
    assert collected(run_steps(motor(tmp_path, named, controls={"zone": "average"})), named) == approx(
        summary["balance"]
    )


@pytest.mark.parametrize("method", ["marginal_totals", "anova"])
def test_a_fixed_expense_leaves_one_relativity_and_one_base_rate(tmp_path, method):
    rules = {"overrides": {"zone": {"East": 1.5}}, "loadings": {"fixed_expense": 40, "expenses": 0.2}}
    keys = {"factors": FACTORS | {"zone": {"base": "North"}}, "selection": rules, "models": {"m": {"method": method}}}
    folder = run_steps(motor(tmp_path, **keys), until="workbook")
    bases = {f["name"]: f["base"] for f in load_tariff(folder).manifest["factors"]}
    rates = table(folder, "tariff/v0001/rates").set_index(["age", "cover", "zone"])["rate"].sort_index()
    rates = rates[bases["age"], bases["cover"]]
    assert (rates["East"] - 50) / (rates["North"] - 50) == approx(1.5)
    book, changes = openpyxl.load_workbook(folder / "tariff.xlsx"), compare_tariffs(folder, folder)
    base_rates = [
        book["Tariff"]["B3"].value,
        changes.base_rates[1],
        table(folder, "selection/steps")["base_rate"].iloc[-1],
    ]
    assert base_rates == approx([rates["North"] - 50] * 3) and book["Tariff"]["B4"].value == approx(50)
    shown = [
        book["zone"]["B4"].value,
        changes.relativities["new"][0],
        table(folder, "selection/relativities")["selected"][0],
    ]
    assert shown == approx([1.5] * 3)


def test_an_indicator_is_shown_as_itself(tmp_path):
    young = {"name": "young in the north", "where": {"age": "<30", "zone": "North"}}
    model = {"method": "grm", "family": "gamma", "base": [], "multipliers": [*FACTORS, young]}
    folder = run_steps(motor(tmp_path, models={"m": model}), until="report")
    estimates = table(folder, "models/m/parameters").fillna({"level": ""}).set_index(["term", "level"])["estimate"]
    selected = table(folder, "selection/relativities").set_index(["factor", "level"])["selected"]
    assert selected["age", "<30"] == approx(estimates["age", "<30"])
    assert f"{estimates[young['name'], '']:.3f}" in (folder / "report.html").read_text(encoding="utf-8")


def test_a_year_without_data_is_not_published(tmp_path):
    with pytest.raises(CheckError, match="review year 2025 has no exposure: the data ends in 2024"):
        run_steps(motor(tmp_path), 2025)
    frame = policies()
    frame.loc[frame["year"] == 2024, ["claims", "amount"]] = 0
    with pytest.raises(CheckError, match="2024 has policies but no claims"):
        run_steps(motor(tmp_path, frame))
    assert not list(tmp_path.rglob("latest.json"))


def test_the_selected_tariff_is_scored_on_the_held_out_year(tmp_path):
    frame = policies()
    rules = {"factors": {"zone": {"base": "North"}}, "selection": {"overrides": {"zone": {"East": 3, "South": 0.5}}}}
    folder = run_steps(motor(tmp_path, target="frequency", **rules))
    seen, held = frame.query("year < 2024"), frame.query("year == 2024")
    given = frame["zone"].map({"North": 1, "East": 3, "South": 0.5})
    rates = given[held.index] * seen["claims"].sum() / (given[seen.index] @ seen["exposure"])
    flat = seen["claims"].sum() / seen["exposure"].sum()
    gain = 2 * (held["claims"] @ np.log(rates / flat) - held["exposure"] @ (rates - flat)) / held["exposure"].sum()
    assert table(folder, "selection/summary")["holdout_gain"][0] == approx(gain)


@pytest.mark.slow
def test_the_cap_on_changes_is_the_same_whatever_this_years_base(tmp_path):
    frame, rates = policies(), []
    frame["claims"] *= 1 + (frame["zone"] == "East") * (frame["year"] == 2024)
    keys = {"target": "frequency", "experience_years": 1, "selection": {"max_change": 0.05}}
    run_steps(motor(tmp_path, frame, factors={"zone": {"base": "South"}}, **keys), 2023)
    for zone in ({"base": "East"}, {}):
        folder = run_steps(motor(tmp_path, frame, factors={"zone": zone}, **keys), until="selection")
        table = pd.read_parquet(folder / "selection/relativities.parquet").set_index("level")
        rates.append(table["selected_effect"].to_dict())
    assert rates[0] == approx(rates[1])
    # Where the review names no base, last year's is kept, though North is larger.
    assert (table["selected"] / table["previous"])[["South", "East"]].tolist() == approx([1, 1.05])
