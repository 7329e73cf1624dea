"""Three renewals in a row, started by the schedule, from one review file that nobody edits."""

from dataclasses import replace
from datetime import UTC, date, datetime

import dagster as dg
import numpy as np
import pandas as pd
import pytest

from tariff_pipeline import build_definitions, load_tariff, rate_frame
from tariff_pipeline.demo import simulate
from tests.pipeline.helpers import instance_of
from tests.pipeline.renewals import LOADINGS, renewal

LIMITS = [-0.05, 0.25]
GAMS = {target: {"method": "gam", "target": target, "prior": "previous"} for target in ("frequency", "severity")}
KEYS = {
    "manual": "manual.xlsx",
    "effective": {"from": "{year+1}-07-01"},
    "adjustments": {"development": "auto", "trend": "auto", "on_level": "rerate"},
    "factors": {name: {} for name in ("region", "fuel", "payment")}
    | {name: {"bands": "auto"} for name in ("driver_age", "bonus_class", "mileage", "vehicle_age")}
    | {"power": {"column": "power_kw", "bands": "auto"}},
    "models": GAMS | {"premium": {"method": "frequency_severity", "frequency": "frequency", "severity": "severity"}},
    "selection": {"loadings": LOADINGS, "policy_change": LIMITS, "minimum_rate": 40, "rounding": {"relativities": 3}},
    "publish": {"model": "premium"},
}


def run_from_the_schedule(review, day):
    definitions = build_definitions([review])
    repository = definitions.get_repository_def()
    schedule = repository.get_schedule_def("motor_yearly")
    with instance_of(review) as instance:
        (request,) = schedule.evaluate_tick(
            dg.build_schedule_context(instance, day, repository_def=repository)
        ).run_requests
        assert repository.get_job(schedule.job_name).execute_in_process(instance=instance, tags=request.tags).success


def three_years(folder, seed, policies):
    """The error of the manual and of each year's tariff against the true premium of its period, level included."""
    insurer = simulate(seed, policies=policies, first_year=2019, valuation=date(2027, 12, 31))
    review = renewal(folder, insurer, {"cap": 50_000}, {"valuation_date": "{year}-12-31"}, **KEYS)
    insurer.write_manual(folder / "manual.xlsx")
    terms, rates, errors = insurer.policies.copy(), insurer.premium_today(insurer.policies), []

    def error(year):
        true = insurer.true_cost(terms, date(year + 2, 7, 1)) / (1 - sum(LOADINGS.values()))
        return float(np.sqrt(np.mean(np.log(rates / true) ** 2)))

    errors.append(error(2025))
    for year in (2025, 2026, 2027):
        end = pd.Timestamp(year, 12, 31)
        known = {"policies": terms[terms["start"] <= end], "ledger": insurer.ledger[insurer.ledger["booked"] <= end]}
        replace(insurer, **known).write(folder)
        run_from_the_schedule(review, datetime(year + 1, 3, 1, 6, tzinfo=UTC))
        published = load_tariff(folder / f"output/motor/{year}")
        assert published.manifest["previous"].startswith("manual" if year == 2025 else f"motor {year - 1}")
        before, rates = rates, rate_frame(published.folder, terms).to_numpy()
        changes = (rates / before - 1)[(terms["start"] <= end) & (terms["end"].dt.year >= year)]
        assert LIMITS[0] - 1e-4 < changes.min() and changes.max() < LIMITS[1] + 1e-4  # The manual has four decimals.
        is_renewed = terms["start"] >= pd.Timestamp(year + 1, 7, 1)
        terms.loc[is_renewed, "premium"] = rates[is_renewed].round(2)
        errors.append(error(year))
    return errors


@pytest.mark.long
def test_each_year_starts_from_the_last_and_comes_closer_to_the_truth(tmp_path):
    errors = three_years(tmp_path, seed=1, policies=40_000)
    assert errors == sorted(errors, reverse=True) and errors[-1] < errors[0] / 2
