"""Watching a published tariff, on books whose claims are known exactly."""

import shutil
from datetime import UTC, date, datetime

import dagster as dg
import numpy as np
import pandas as pd
import pytest
import yaml
from pytest import approx

from tariff_models import Factor
from tariff_models.monitoring import Outcomes, departures, ratios
from tariff_pipeline import CheckError, InputError, build_definitions, load_review
from tariff_pipeline.monitor.look import look_at_tariff
from tests.pipeline.helpers import run_steps, tariff, write_review
from tests.shared import ROOT

CLAIMS_A_MONTH = {"A": 40, "B": 80, "C": 40}  # Of 1,000 each, on 100 policies in each zone.
DEVELOPMENT = {"claim_count": "auto", "claim_amount": "auto", "tail": {"claim_count": 1, "claim_amount": 1}}
YEAR_END = date(2025, 12, 31)


def write_book(folder, more=(), last_month="2025-12", new_zone=False):
    """Policies by calendar year. A quarter of each month's claims is booked three months late."""
    zones = [*CLAIMS_A_MONTH, *["D"] * new_zone]
    policies = [
        (f"{zone}{number}", f"{year}-01-01", f"{year}-12-31", zone, 150 * CLAIMS_A_MONTH.get(zone, 1))
        for year in range(2020, 2026)
        for zone in zones
        for number in range(100 * (zone != "D" or year == 2025))
    ]
    pd.DataFrame(policies, columns=["policy", "start", "end", "zone", "premium"]).to_csv(folder / "p.csv", index=False)
    claims = []
    for month in pd.date_range("2020-01", last_month, freq="MS") + pd.Timedelta(days=19):
        for zone, usual in CLAIMS_A_MONTH.items():
            for number in range(round(usual * (dict(more).get(zone, 1) if month.year == 2025 else 1))):
                booked = month + pd.DateOffset(months=3) if number % 4 == 0 else month
                claims.append((f"{zone}{number % 100}", month, booked, 1000, "fire" if number % 8 < 4 else "theft"))
    claims = pd.DataFrame(claims, columns=["policy", "date", "booked", "amount", "cause"])
    claims[claims["booked"] <= f"{last_month}-28"].to_csv(folder / "c.csv", index_label="claim")


def publish(folder, **keys):
    write_book(folder)
    path = write_review(
        folder,
        policies={
            "path": "p.csv",
            "start": "start",
            "end": "end",
            "premium": "premium",
            "valuation_date": "2024-12-31",
        },
        claims={
            "path": "c.csv",
            "key": "policy",
            "id": "claim",
            "date": "date",
            "booked": "booked",
            "amount": "amount",
        },
        factors={"zone": {"base": "A"}},
        **{"adjustments": {"development": DEVELOPMENT}, "selection": {"loadings": {"expenses": 0.2}}, "monitor": {}}
        | keys,
    )
    run_steps(path)
    return path


@pytest.fixture(scope="module")
def published(tmp_path_factory):
    return publish(tmp_path_factory.mktemp("monitor"))


def look(path, as_of=YEAR_END, **book):
    write_book(path.parent, **book)
    return look_at_tariff(load_review(path), path.parent / "output", as_of)


@pytest.mark.slow
def test_a_right_tariff_is_kept_and_late_claims_are_allowed_for(published):
    found = look(published)
    assert found.verdict.verdict == "keep"
    assert (found.summary["actual"], found.summary["expected"]) == approx((1_800_000, 1_800_000), rel=2e-3)
    counts = found.tables["periods"].query("measure == 'claim_count'")
    assert counts["known_share"].tolist() == approx([1, 1, 1, 0.75])
    assert found.tables["premiums"][["rows", "rows_as_rated"]].iloc[0].tolist() == [300, 300]


@pytest.mark.first_case_in_ci
@pytest.mark.slow
@pytest.mark.parametrize(
    ("more", "verdict", "said"),
    [(dict.fromkeys("ABC", 1.2), "rebalance", "% above what was expected"), ({"C": 1.5}, "refit", "In 'C' of zone")],
)
def test_a_change_everywhere_is_told_from_one_in_a_level(published, more, verdict, said):
    found = look(published, more=more)
    assert found.verdict.verdict == verdict and said in found.verdict.reason
    assert found.tables["levels"].query("flagged")["level"].tolist() == ["C"] * (verdict == "refit")


@pytest.mark.slow
def test_nothing_new_and_a_stale_extract_are_said_plainly(published, tmp_path):
    assert "no new exposure" in look(published, date(2024, 12, 31)).verdict.reason
    stale = look(published, last_month="2025-06")
    assert stale.is_stale and stale.verdict.verdict == "too_early"
    assert stale.verdict.reason.startswith("The claims seem to end on 2025-06-20")
    with pytest.raises(InputError, match="no published tariff"):
        look_at_tariff(load_review(published), tmp_path)


@pytest.mark.slow
def test_the_command_and_the_asset_give_one_verdict_and_change_no_tariff(published):
    year = published.parent / "output/motor/2024"
    before = {path: path.read_bytes() for path in (year / "tariff").rglob("*") if path.is_file()}
    write_book(published.parent, new_zone=True)
    assert tariff("monitor", published, "--as-of", "2025-12-31").returncode == 0
    levels = pd.read_parquet(year / "monitor/2025-12-31/levels.parquet").set_index("level")
    assert levels.loc["D", ["is_new", "share", "share_before", "flagged"]].tolist() == [True, approx(0.25), 0, True]

    definitions = build_definitions([published])
    schedule = definitions.resolve_schedule_def("motor_monitor_quarterly")
    context = dg.build_schedule_context(
        scheduled_execution_time=datetime(2026, 1, 15, 6, tzinfo=UTC), repository_def=definitions.get_repository_def()
    )
    (request,) = schedule.evaluate_tick(context).run_requests
    result = definitions.resolve_job_def("motor_monitor").execute_in_process(partition_key=request.partition_key)
    (check,) = result.get_asset_check_evaluations()
    assert (request.partition_key, check.passed, check.metadata["verdict"].value) == ("2025-10-01", False, "refit")
    assert before == {path: path.read_bytes() for path in (year / "tariff").rglob("*") if path.is_file()}


@pytest.mark.long
def test_an_override_is_no_alarm_and_perils_are_watched_apart(tmp_path):
    perils = {name: {"where": f"cause = '{name}'"} for name in ("fire", "theft")}
    path = publish(tmp_path, perils=perils, selection={"overrides": {"zone": {"B": 1.2}}}, monitor={"every": "month"})
    found = look(path)
    assert found.verdict.verdict == "keep" and set(found.totals) == {"", "fire", "theft"}
    assert found.tables["levels"]["actual_to_expected"].tolist() == approx([1] * 6, rel=3e-3)
    assert len(found.tables["periods"]) == 2 * 2 * 12
    claims = pd.read_csv(tmp_path / "c.csv")
    claims.assign(policy=claims["policy"].where(claims.index % 9 > 0, "X")).to_csv(tmp_path / "c.csv", index=False)
    with pytest.raises(CheckError, match="more than `max_rejected`"):
        look_at_tariff(load_review(path), tmp_path / "output", YEAR_END)


@pytest.mark.parametrize("fixture", ["format_1", "format_2", "format_3/single", "format_3/perils"])
def test_a_tariff_of_an_earlier_release_is_watched_with_its_assumptions(tmp_path, fixture):
    old = ROOT / "tests/fixtures" / fixture
    keys = yaml.safe_load((old / "review.yaml").read_bytes())
    keys["policies"]["year"] = "year"
    (tmp_path / "review.yaml").write_text(yaml.safe_dump(keys, sort_keys=False), encoding="utf-8")
    review = load_review(tmp_path / "review.yaml")
    shutil.copytree(old / "tariff", tmp_path / "output" / review.name / "2024/tariff")
    rows = pd.read_csv(old / "policies.csv", dtype=str)
    rows.assign(year=2025).to_csv(tmp_path / "policies.csv", index=False)
    found = look_at_tariff(review, tmp_path / "output", YEAR_END)
    # These are the claims that the tariff was balanced to.
    assert found.summary["actual_to_expected"] == approx(1, abs=0.01)
    assert "without their loadings" in found.summary["notes"]
    assert ("records no cost level" in found.summary["notes"]) == (fixture in ("format_1", "format_2"))


def test_levels_are_flagged_by_chance_no_more_often_than_was_asked():
    random, factor = np.random.default_rng(0), Factor("zone", tuple("ABCDEFGH"))
    expected, codes = np.geomspace(15, 600, 8), {"zone": np.arange(8)}
    alarms = covered = 0
    for _ in range(1000):
        actual, fitted_on = random.poisson(expected).astype(float), random.poisson(3 * expected).astype(float)
        outcomes = Outcomes(actual, fitted_on / 3, actual)
        alarms += bool(departures(outcomes, [factor], codes, {"zone": fitted_on}, unit=1, false_alarms=0.05))
        found = ratios(outcomes, fitted_on, unit=1)
        covered += np.mean((found.lower < 1) & (found.upper > 1))
    assert 20 <= alarms <= 65 and covered / 1000 == approx(0.95, abs=0.01)


@pytest.mark.long
def test_the_tariffs_own_tail_and_cap_count(tmp_path):
    tails = {"claim_count": 1, "claim_amount": 1.2}
    path = publish(tmp_path, adjustments={"development": DEVELOPMENT | {"tail": tails}})
    path.write_text(path.read_text(encoding="utf-8").replace("claims:", "claims:\n  cap: 600"), encoding="utf-8")
    assert look(path).summary["actual_to_expected"] == approx(1, rel=2e-3)


@pytest.mark.slow
def test_claims_on_policy_rows_are_spread_to_the_end_of_the_extract(tmp_path):
    starts = pd.date_range("2023-01-01", "2025-12-31")
    rows = pd.DataFrame({"start": starts, "end": starts + pd.Timedelta(days=364), "zone": "A"}).merge(
        pd.DataFrame({"channel": ["web", "web", "agent"], "car": list("xyy"), "daily": [1, 2, 6]}), how="cross"
    )

    def extract(day):
        known = rows[rows["start"] <= day]
        days = (known["end"].clip(upper=pd.Timestamp(day)) - known["start"]).dt.days + 1
        known.assign(n=known["daily"] * days / 365).to_csv(tmp_path / "p.csv", index=False)

    extract("2024-12-31")
    section = {"path": "p.csv", "start": "start", "end": "end", "claim_count": "n", "end_inclusive": True}
    keys = {"factors": ["car", "channel"], "controls": {"channel": "average"}, "target": "frequency"}
    path = write_review(tmp_path, policies=section | {"valuation_date": "{year}-12-31"}, **keys)
    run_steps(path)
    extract("2025-12-31")
    found = look_at_tariff(load_review(path), tmp_path / "output", date(2025, 6, 30))
    assert found.summary["actual_to_expected"] == approx(1, abs=0.005)


@pytest.mark.slow
def test_a_rate_that_the_committee_chose_is_not_taken_for_a_change_in_the_claims(tmp_path):
    """Today's premiums are just the indicated ones, but for the fixed expense."""
    selection = {"loadings": {"expenses": 0.2, "fixed_expense": 1600}, "rate_change": -0.2, "minimum_rate": 5000}
    path = publish(tmp_path, selection=selection)
    look = look_at_tariff(load_review(path), tmp_path / "output", YEAR_END)
    assert look.verdict.verdict == "keep" and look.summary["actual"] == approx(look.summary["expected"], rel=2e-3)
    assert "-36.0% from its indicated level" in look.summary["notes"]  # From 10,000 to 6,400.
    shutil.rmtree(tmp_path / "output/motor/2024/selection")  # So that only the published rates are known.
    summary = look_at_tariff(load_review(path), tmp_path / "output", YEAR_END).summary
    assert summary["actual"] == approx(summary["expected"], rel=2e-3)
