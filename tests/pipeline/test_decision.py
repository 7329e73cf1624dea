"""What the committee is told: the comparison with today, the examples, the worries, and the console."""

import os
import time

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from pytest import approx

from tariff_pipeline import console, load_review, progress, rate_frame
from tariff_pipeline.orchestration.metadata import metadata_of
from tariff_pipeline.running import Outcome
from tariff_pipeline.steps.graph import ReviewGraph
from tariff_pipeline.workflow.runner import run_step
from tests.pipeline import perils
from tests.pipeline.helpers import COLUMNS, FACTORS, motor, policies, records_of, run_steps, tariff


def impact(folder):
    return pd.read_parquet(folder / "impact/summary.parquet").set_index("against").loc["current premium"]


def worries_of(folder):
    return pd.read_parquet(folder / "worries.parquet")["text"]


@pytest.mark.slow
def test_the_gain_over_today_is_that_of_an_independent_refit(tmp_path):
    book = policies()
    book["premium"] *= np.random.default_rng(1).uniform(0.7, 1.3, len(book))
    summary = impact(run_steps(motor(tmp_path, book), until="impact"))

    levels = book[["zone", "cover"]].assign(age=pd.cut(book["age"], [0, 29, 54, 99])).astype(str)
    design, late = sm.add_constant(pd.get_dummies(levels, drop_first=True, dtype=float)), book["year"] == 2024
    rate, weight = book["amount"] / book["exposure"], book["exposure"]
    fit = sm.GLM(rate[~late], design[~late], sm.families.Poisson(), var_weights=weight[~late]).fit()
    y, w = rate[late], weight[late]
    new, old = (rate * (w @ y) / (w @ rate) for rate in (fit.predict(design[late]), (book["premium"] / weight)[late]))
    deviance = sm.families.Tweedie(var_power=1.5).deviance
    assert summary["holdout_gain"] == approx((deviance(y, old, w) - deviance(y, new, w)) / w.sum(), rel=0.005)


@pytest.mark.slow
def test_a_premium_that_knows_more_than_the_cells_wins(tmp_path):
    book, random = policies(), np.random.default_rng(2)
    hidden = random.choice([0.3, 2.0], len(book))
    book["claims"] = random.poisson(0.5 * hidden * book["exposure"])
    book = book.assign(amount=100.0 * book["claims"], premium=70 * hidden * book["exposure"])
    folder = run_steps(motor(tmp_path, book))
    assert impact(folder)["holdout_verdict"] == "worse"
    assert "worse than current premiums" in pd.read_parquet(folder / "worries.parquet")["text"][0]


@pytest.mark.slow
def test_a_tariff_that_only_beats_a_bad_premium_is_not_called_good(tmp_path):
    book, random = policies(), np.random.default_rng(2)
    book = book.assign(zone=random.integers(0, 30, len(book)), premium=random.choice([50, 500], len(book)))
    review = motor(tmp_path, book, factors=["zone"])
    run_steps(review, until="impact")
    answer = records_of(review)["impact"].data["answers"]["Against today"]
    assert answer.endswith("clearly better than current premiums, though no better than a flat rate.")


@pytest.mark.slow
def test_with_folds_no_policy_is_priced_by_its_own_claims(tmp_path):
    random = np.random.default_rng(3)
    book = policies().assign(year=2024, zone=random.integers(0, 150, 6000), premium=lambda rows: 100 * rows["exposure"])
    book["claims"] = random.poisson(0.5 * book["exposure"])
    book["amount"] = 100.0 * book["claims"]
    # The levels are noise, which would fit the claims that the model has seen.
    assert impact(run_steps(motor(tmp_path, book, factors={"zone": {}}), until="impact"))["holdout_verdict"] == "worse"


@pytest.mark.slow
def test_a_previous_tariff_is_not_judged_on_claims_that_it_has_seen(tmp_path):
    book = policies().assign(year=2024, zone=np.random.default_rng(3).integers(0, 150, 6000))
    first = run_steps(motor(tmp_path / "first", book, factors=["zone"], target="frequency")) / "tariff/v0001"
    review = motor(tmp_path, book, factors=["zone"], target="frequency", publish={"previous": str(first)})
    folder = run_steps(review, until="impact")
    assert pd.read_parquet(folder / "impact/summary.parquet")["holdout_verdict"].tolist() == ["unknown"]
    assert not worries_of(folder).str.contains("previous tariff").any()


def test_customers_who_move_far_are_a_worry_and_a_miss_by_chance_is_none(tmp_path):
    # Each year has 60 claims of 1,000 but the last, which has 72: +20%, with a standard error of 16%.
    book = pd.DataFrame({"year": np.repeat([2022, 2023, 2024], 600), "zone": "A", "exposure": 1.0, "premium": 130.0})
    book["claims"] = (book.index % 600 < np.where(book["year"] == 2024, 72, 60)).astype(int)
    book["amount"] = 1000 * book["claims"]
    book.loc[::4, "premium"] = 80.0
    review = motor(tmp_path, book, factors=["zone"], selection={"loadings": {"expenses": 0.2}})
    worries = " ".join(worries_of(run_steps(review, until="impact")))
    assert "would rise by over 30% for 25% of the customers" in worries and "predicted" not in worries


def test_an_assumed_trend_is_judged_by_what_capped_claims_would_show(tmp_path):
    # Sizes grow by 10%. Half of the capped cost is at the cap, so that grows by 5%.
    years = np.repeat([2022, 2023, 2024], 2000)
    book = pd.DataFrame({"year": years, "exposure": 1.0, "claims": 1, "premium": 1.0})
    book["amount"] = np.where(book.index % 4 == 0, 5000, 1000) * 1.1 ** (years - 2023.0)
    book["zone"] = book.index // 4 % 5
    section = {"path": "policies.csv", **COLUMNS, "year": "year", "cap": 3000}
    keys = {"policies": section, "factors": ["zone"], "adjustments": {"trend": {"frequency": 0, "severity": 0.1}}}
    trends = pd.read_parquet(run_steps(motor(tmp_path, book, **keys), until="trend") / "rate_level/trends.parquet")
    severity = trends.set_index("measure").loc["severity"]
    assert severity["upper"] < 0.1 and severity["assumed_is_plausible"]
    assert severity["assumed_under_cap"] == approx(1.1**0.5 - 1, abs=0.001)


def test_the_levels_of_the_folds_do_not_count_against_the_proposal(tmp_path):
    # A fold with many claims leaves few to its refit. Both prices are flat, so neither is better.
    book = policies(rows=1500).assign(year=2024, zone="A", premium=lambda rows: 100 * rows["exposure"])
    summary = impact(run_steps(motor(tmp_path, book, factors=["zone"]), until="impact"))
    assert summary["holdout_verdict"] == "alike" and abs(summary["holdout_gain"]) < 1e-3


@pytest.mark.slow
def test_the_perils_share_the_fixed_expense(tmp_path):
    book = pd.DataFrame({"zone": ["A", "B"] * 200, "exposure": 1.0, "premium": 150.0, "p1": 100.0, "p2": 50.0})
    book["n1"] = book["n2"] = (book.index % 20 < 2).astype(int)
    keys = {
        "policies": {"path": "policies.csv", "exposure": "exposure", "premium": "premium"},
        "perils": {f"peril{i}": {"claim_count": f"n{i}", "claim_amount": f"a{i}", "premium": f"p{i}"} for i in (1, 2)},
        "selection": {"loadings": {"fixed_expense": 24, "expenses": 0.2}},
    }
    review = motor(tmp_path, book.assign(a1=800 * book["n1"], a2=400 * book["n2"]), factors=["zone"], **keys)
    needed = (120 + 24) / 0.8 / 150 - 1
    table = pd.read_parquet(run_steps(review, until="impact") / "rate_level/perils.parquet")
    assert table["indicated_change"].tolist() == approx([needed] * 3)
    assert [peril["indicated_change"] for peril in records_of(review)["impact"].data["perils"]] == approx([needed] * 2)


@pytest.mark.long
def test_the_examples_multiply_out_to_published_rates(tmp_path):
    folder = run_steps(perils.with_perils(tmp_path))
    examples, charged = pd.read_parquet(folder / "impact/examples.parquet"), rate_frame(folder, perils.portfolio()[0])
    assert examples["customer"].nunique() == 5
    for _, price_steps in examples.groupby("customer"):
        total = price_steps.query("step == 'fixed expense'")["rate"].sum()
        for _, steps in price_steps.groupby("peril"):
            total += steps["rate"].iloc[0] * steps["multiplier"].prod()
        assert (
            total == approx(price_steps.query("step == 'proposed'")["rate"].item()) and np.isclose(charged, total).any()
        )


@pytest.mark.slow
def test_worries_are_ranked_by_money_and_leave_out_other_models(tmp_path):
    book = policies()
    book.loc[:299, "exposure"] = -1
    models = {"marginal_totals": {"method": "marginal_totals"}, "other": {"method": "grm", "family": "poisson"}}
    trend = {"trend": {"claim_amount": 0.3}}
    worries = pd.read_parquet(
        run_steps(motor(tmp_path, book, max_rejected=0.2, models=models, adjustments=trend)) / "worries.parquet"
    )
    assert worries["amount"].dropna().is_monotonic_decreasing and "assumes +30.0%" in worries["text"][0]
    assert not worries["text"].str.contains("other:").any()
    kept = book[300:]
    share = (book["amount"].sum() / (kept["exposure"].sum() - 300)) / (kept["amount"].sum() / kept["exposure"].sum())
    assert worries["text"].str.contains(f"300 rows with .* would change by \\+{share - 1:.1%}").any()


def test_an_excess_that_nobody_pays_is_a_worry_and_leaves_the_interval_alone(tmp_path):
    book = policies()
    book.loc[book["claims"].idxmax(), "amount"] = 1e7
    section = {"path": "policies.csv", **COLUMNS, "year": "year", "premium": "premium", "cap": 5000}
    folder = run_steps(motor(tmp_path, book, policies=section | {"spread_excess": False}))
    assert "no rate is loaded" in pd.read_parquet(folder / "worries.parquet")["text"][0]
    rate_level = pd.read_parquet(folder / "rate_level/summary.parquet").iloc[0]
    assert rate_level["loss_ratio_upper"] / rate_level["loss_ratio"] < 1.1


@pytest.mark.slow
def test_the_change_is_against_premium_on_level_of_the_policies_that_pay(tmp_path):
    book = policies()
    book.loc[::5, "premium"] = 0
    folder = run_steps(motor(tmp_path, book, adjustments={"on_level": {2024: 1.25}}))
    latest = book.query("year == 2024")
    paying, summary = latest.query("premium > 0"), impact(folder)
    charged = rate_frame(folder, paying) @ paying["exposure"]
    assert summary["overall_change"] == approx(charged / (1.25 * paying["premium"].sum()) - 1)
    assert summary["uncompared_share"] == approx(1 - paying["exposure"].sum() / latest["exposure"].sum())


@pytest.mark.slow
def test_a_perils_own_on_level_factors_reach_the_total(tmp_path):
    book, liability_keys = perils.portfolio()[0], {"adjustments": {"on_level": {2022: 1.3, 2024: 1.1}}}
    kinds = perils.PERILS | {"liability": perils.PERILS["liability"] | liability_keys}
    folder = run_steps(perils.with_perils(tmp_path, perils=kinds))
    today = book["premium"] + book["premium_tpl"] * book["year"].map({2022: 0.3, 2023: 0, 2024: 0.1})
    assert pd.read_parquet(folder / "rate_level/summary.parquet")["premium"].item() == approx(today.sum())
    paid = pd.read_parquet(folder / "impact/policies.parquet")["current_premium"]
    assert paid.sum() == approx(today[book["year"] == 2024].sum())


@pytest.mark.first_case_in_ci
@pytest.mark.slow
@pytest.mark.parametrize("with_perils", [False, True])
def test_every_column_in_dagster_is_described_and_the_headlines_are_numbers(tmp_path, with_perils):
    loadings = {"loadings": perils.LOADINGS}
    file = (
        perils.with_perils(tmp_path)
        if with_perils
        else motor(tmp_path, models=None, subdivisions=None, selection=loadings)
    )
    graph = ReviewGraph(load_review(file), tmp_path / "output", 2024)
    metadata = {name: metadata_of(run_step(graph, name, "test")) for name in graph.steps if name != "report"}
    schemas = [entries["dagster/column_schema"] for entries in metadata.values() if "dagster/column_schema" in entries]
    assert [column.name for schema in schemas for column in schema.columns if not column.description] == []
    assert {
        type(metadata["tariff"][key]) for key in ("indicated_change", "loss_ratio", "average_rate", "exposure")
    } == {float}


@pytest.mark.long
def test_the_console_wraps_no_name_and_says_what_comes_next(tmp_path):
    name = "marginal_totals_of_the_whole_motor_book_in_the_usual_way"
    models = {name: {"method": "marginal_totals"}, "counts": {"method": "marginal_totals", "target": "frequency"}}
    review = motor(tmp_path, models=models | {"other": {"method": "ml_special"}}, factors=FACTORS)
    summary = tariff("run", review, env=os.environ | {"COLUMNS": "60"}).stdout.partition("motor 2024")[2]
    assert summary.count(name) == 3 and "counts " not in summary and summary.splitlines()[-1].startswith("Next: ")


def test_the_console_says_why_a_model_has_no_held_out_gain(tmp_path, capsys):
    book = policies()
    # The cost is a steep product of three factors, which a sum follows only by going below zero.
    dear_levels = (book[["zone", "cover"]] == ["North", 1]).sum(axis=1) + (book["age"] < 30)
    book["amount"] = book["exposure"] * 10.0**dear_levels
    models = {"marginal_totals": {"method": "marginal_totals"}, "added": {"method": "anova"}}
    review = motor(tmp_path, book, models=models)
    folder = run_steps(review, until="comparison")
    console.print_outcome(Outcome(load_review(review), 2024, folder, [], None, records_of(review), None))
    assert "added: The model has no out-of-sample gain: it gives some risks" in capsys.readouterr().out


def test_a_long_step_shows_a_counter(monkeypatch, capsys):
    monkeypatch.setattr(console, "QUIET_SECONDS", 0.01)
    with console.Progress() as shown:
        shown("models/gam", "started")
        for _ in progress.counting([1], "refit"):
            assert any(time.sleep(0.02) or "refit 1 of 1" in capsys.readouterr().out for _ in range(500))
    assert progress.describe() == ""


@pytest.mark.parametrize("verbose", [False, True])
def test_a_log_names_the_stages_the_stops_and_what_ran_again(capsys, verbose):
    done = ["cells", *(f"perils/theft/models/m{number}" for number in range(9)), "perils/fire/comparison"]
    with console.Progress(verbose=verbose) as shown:
        for step, state in [*((step, "done") for step in done), ("selection", "stopped")]:
            shown(step, "started")
            shown(step, state)
    records = dict.fromkeys(["source", "policies", *done])
    shown.print_summary(Outcome(None, 2024, None, [*done, "selection"], None, records, None))
    *earlier, stop, summary = capsys.readouterr().out.splitlines()
    first_words = done if verbose else ["Summing", "Fitting", "Selecting"]
    assert [line.split()[0] for line in earlier] == first_words and stop.split()[:2] == ["selection", "stopped"]
    assert summary.startswith("Ran 11 steps") and "reused 2 from" in summary
    assert summary.endswith("cells, perils/theft (9 steps), perils/fire/comparison.")
