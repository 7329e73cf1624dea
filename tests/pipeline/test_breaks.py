"""A break in the data is named by its month, and what moves smoothly is no break."""

from dataclasses import replace

import numpy as np
import pytest

from tariff_models.change_point import find_step
from tariff_pipeline.demo.insurer import simulate
from tests.pipeline.helpers import finding, summed, write_review
from tests.pipeline.renewals import renewal
from tests.shared import shared

FACTORS = {"region": {}, "driver_age": {"bands": [25, 30, 40, 60]}, "bonus_class": {}, "power_kw": {"bands": [60, 90]}}


@pytest.mark.parametrize("noise", ["chance", "overdispersed", "waves", "storms"])
def test_a_series_without_a_step_is_seldom_taken_for_one(noise):
    random, months = np.random.default_rng(0), np.arange(60)
    alarms = 0
    for _ in range(300):
        errors = random.normal(size=60)
        if noise == "waves":
            errors += np.convolve(random.normal(size=63), np.ones(4), "valid")
        elif noise != "chance":
            errors *= 3 if noise == "overdispersed" else np.where(random.random(60) < 0.03, 20, 1)
        alarms += find_step(errors + months, np.ones(60), np.column_stack([np.ones(60), months])).p_value < 0.01
    # Three are expected, and more than seven come one time in a hundred. Strong waves are only partly allowed for.
    assert alarms <= (15 if noise == "waves" else 7)


def check(folder, insurer):
    keys = {"factors": FACTORS, "effective": None, "adjustments": {}, "max_rejected": 0.5}
    return finding(summed(renewal(folder, insurer, claims={"booked": None}, **keys), 2025), "break_in_time")


@pytest.mark.long
def test_seasons_growth_and_late_claims_are_no_break_but_lost_and_misplaced_claims_are(tmp_path):
    insurer, random = (
        simulate(policies=12_000, first_year=2021, growth=0.15, frequency_trend=0.05),
        np.random.default_rng(0),
    )
    ledger = insurer.ledger.drop_duplicates("claim")
    ledger = ledger[random.random(len(ledger)) < np.where(ledger["loss_date"].dt.month.isin([12, 1, 2]), 1, 0.7)]
    assert check(tmp_path, replace(insurer, ledger=ledger)).passed

    is_missing = (ledger["loss_date"] >= "2023-05-01") & (random.random(len(ledger)) < 0.5)
    assert "in May 2023: their number" in check(tmp_path, replace(insurer, ledger=ledger[~is_missing])).message
    renumbered = ledger.assign(policy=ledger["policy"].mask(is_missing, "unknown"))
    message = check(tmp_path, replace(insurer, ledger=renumbered)).message
    assert "in May 2023: " in message and "the share without a policy goes from 0.0% to " in message


@pytest.mark.slow
def test_the_french_claims_leave_their_policies_in_july_2004(tmp_path):
    policies = {"path": str(shared("data/french_motor_policies.csv.gz")), "exposure": 1, "year": "Year"}
    claims = {"path": str(shared("data/french_motor_claims.csv.gz")), "key": "IDpol", "date": "OccurDate"}
    perils = {
        name: {"where": f"Guarantee = '{name}'", "covered": f"{premium} > 0"}
        for name, premium in {"Damage": "PremDamAll", "Theft": "PremTheft"}.items()
    }
    keys = {"claims": claims | {"amount": "Payment"}, "perils": perils, "factors": ["VehGas"], "max_rejected": 0.4}
    examples = finding(summed(write_review(tmp_path, policies=policies, **keys), 2004), "break_in_time").examples
    assert sorted(example.partition(":")[0] for example in examples) == ["in January 2004", "in July 2004"]
