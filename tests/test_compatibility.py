"""What users have stored, or written programs against, must keep working. Add to these lists; never take away."""

import inspect
import shutil

import pandas as pd
import pytest
import typer
from pytest import approx

import tariff_models
import tariff_pipeline
from tariff_pipeline import compare_tariffs, load_review, rate_frame, run_review
from tariff_pipeline.cli import app
from tariff_pipeline.published.layout import checksum_faults
from tests.pipeline.helpers import rates_by_sql, run_steps
from tests.shared import ROOT

FORMAT_1 = ROOT / "tests/fixtures/format_1"
FORMAT_2 = ROOT / "tests/fixtures/format_2"
FORMAT_3 = ROOT / "tests/fixtures/format_3"

MODELS = {
    "Adequacy": "claims variance_limit variance_bound scale_factor claims_needed "
    "claims_needed_without_thin_levels exact_variance claims_needed_exact bound_holds "
    "adequate precise_exposure_share worst_combination costliest_level cells levels",
    "AliasedError": "",
    "Cells": "factors codes weight observed target offset notes",
    "Cells.from_frame": "frame factors target exposure claim_count claim_amount premium",
    "Cover": "selection levels held",
    "Development": "table links tail reserve std_error covariance",
    "Factor": "name levels ordered base fixed values within location",
    "Fit": "method cells tariff parameters refit status statistics tables notes",
    "Fit.converged": "",
    "Fit.fitted": "",
    "Fit.marginals": "",
    "Fit.measures": "",
    "Fit.predict": "self frame unseen",
    "Fit.summary": "self",
    "Fit.to_frame": "self",
    "Impact": "overall_change uncompared_share distribution segments",
    "Indicator": "name where",
    "LimitsError": "",
    "ModelError": "",
    "NotApplicableError": "",
    "NotConvergedError": "",
    "RateTable": "kind factors values",
    "Rules": "overrides credibility monotone max_change controls balance_to fixed_expense expenses "
    "profit relativity_decimals base_decimals",
    "Selection": "tariff relativities steps notes",
    "Subdivision": "ranking recommended search stability agreement notes",
    "Tariff": "factors tables",
    "Tariff.from_terms": "terms factors",
    "Tariff.predict": "self frame unseen",
    "Tariff.rates": "self",
    "Tariff.terms": "self",
    "Transition": "tariffs rates indicated_rates indicated_change overall_change",
    "Validation": "scores lift actual_against_expected",
    "Value": "factor exponent",
    "anova": "cells test seed",
    "auto_bands": "numbers weight rows",
    "bailey_simon": "cells",
    "base_rate": "tariff",
    "chain_ladder": "triangle exposure tail selected benchmark",
    "claims_for_one_class": "tolerance confidence",
    "fit_grm": "cells family base multipliers power covariance likelihood_ratios",
    "frequency_severity": "cells frequency severity",
    "frequency_times_severity": "frequency severity",
    "gam": "cells pairs max_pairs unpaired dispersion",
    "gini": "y w f",
    "in_classes": "cells classes",
    "marginal_totals": "cells",
    "mean_deviance": "y w f power",
    "ml_special": "cells",
    "on_classes": "cells method classes",
    "pseudo_periods": "rows",
    "rank_subdivisions": "frame factors target period standardise_by candidates min_volume shortlist resamples "
    "seed columns",
    "rate_impact": "levels weight old new",
    "relativities": "tariff name",
    "sample_adequacy": "cells tolerance confidence thin_share",
    "search_grm": "cells family base multipliers terms power covariance",
    "select": "fit rules previous",
    "thick_classes": "cells keep",
    "transition": "covers weight previous_rates rate_change policy_change minimum_rate fixed_expense",
    "validate": "trials",
}
PIPELINE = {
    "AwaitingApprovalError": "",
    "CheckError": "",
    "InputError": "",
    "TariffError": "",
    "build_definitions": "reviews out workers",
    "compare_tariffs": "old_folder new_folder",
    "load_review": "path",
    "load_tariff": "folder",
    "rate_file": "tariff policies output unseen column reading",
    "import_manual": "manual output reading",
    "rate_frame": "tariff policies unseen",
    "run_review": "review year out select force workers approved_by on_step raise_on_error spare_cores",
}
COMMANDS = {
    "demo": "--two-years",
    "init": "--claims --manual --encoding --delimiter --sheet --table",
    "run": "--year --out --select --force --workers",
    "approve": "--by --year --out",
    "ui": "--out --port --workers",
    "rate": "--output --notes --unseen --column --decimal --encoding --delimiter --sheet --table",
    "import": "--output --decimal --encoding --delimiter --sheet",
    "compare": "",
    "verify": "",
}


@pytest.mark.parametrize(("package", "pinned"), [(tariff_models, MODELS), (tariff_pipeline, PIPELINE)])
def test_the_public_names_and_their_arguments(package, pinned):
    assert set(package.__all__) == {name for name in pinned if "." not in name}
    for name, arguments in pinned.items():
        owner, _, member = name.partition(".")
        exported = getattr(getattr(package, owner), member) if member else getattr(package, owner)
        if arguments:
            assert list(inspect.signature(exported).parameters)[: len(arguments.split())] == arguments.split(), name


def test_the_commands_and_their_flags():
    commands = typer.main.get_command(app).commands
    for name, flags in COMMANDS.items():
        assert set(flags.split()) <= {flag for parameter in commands[name].params for flag in parameter.opts}


def test_a_tariff_of_format_1_opens_and_rates():
    assert checksum_faults(FORMAT_1 / "tariff/v0001") == []
    rates = rate_frame(FORMAT_1 / "tariff", pd.read_csv(FORMAT_1 / "policies.csv"))
    assert list(rates) == approx([100, 200, 150, 150, 300])


@pytest.mark.slow
def test_a_review_of_format_1_runs_on_from_its_old_tariff(tmp_path):
    assert load_review(FORMAT_1 / "review.yaml").name == "fixture"
    shutil.copytree(FORMAT_1 / "tariff", tmp_path / "fixture/2024/tariff")
    outcome = run_review(FORMAT_1 / "review.yaml", 2025, tmp_path)
    assert outcome.records["impact"].figures["change_from_previous_tariff"] == approx(0, abs=1e-9)
    assert compare_tariffs(FORMAT_1 / "tariff", outcome.version).data == ["experience_years: [2024] -> [2025]"]


@pytest.mark.slow
def test_a_tariff_of_format_2_opens_rates_and_is_a_previous_tariff(tmp_path):
    assert checksum_faults(FORMAT_2 / "tariff/v0001") == []
    rates = rate_frame(FORMAT_2 / "tariff", pd.read_csv(FORMAT_2 / "policies.csv"))
    assert list(rates * 0.8 - 8) == approx([100 + 20, 100, 200 + 60, 200])
    shutil.copytree(FORMAT_2 / "tariff", tmp_path / "fixture/2024/tariff")
    outcome = run_review(FORMAT_2 / "review.yaml", 2025, tmp_path)
    assert outcome.records["impact"].figures["change_from_previous_tariff"] == approx(0, abs=1e-9)
    assert compare_tariffs(FORMAT_2 / "tariff", outcome.version).impact.overall_change == approx(0, abs=1e-9)


# The totals are 905 and 890. The rates above the minimum collect the rest, at 94% and 96% of their loaded costs.
WITH_A_MINIMUM = {
    "single": [180, 0.94 * 200 / 0.8 + 10, 0.94 * 400 / 0.8 + 10],
    "perils": [159, 159, 0.96 * 260 / 0.8 + 10, 0.96 * 200 / 0.8 + 10],
}


@pytest.mark.parametrize("kind", WITH_A_MINIMUM)
def test_a_tariff_of_format_3_opens_and_rates(kind):
    folder, policies = FORMAT_3 / kind / "tariff", pd.read_csv(FORMAT_3 / kind / "policies.csv")
    assert checksum_faults(folder / "v0001") == []
    assert list(rate_frame(folder, policies)) == approx(WITH_A_MINIMUM[kind])
    assert list(rates_by_sql(folder, policies)[0]) == approx(WITH_A_MINIMUM[kind])


@pytest.mark.parametrize("kind", ["single", pytest.param("perils", marks=pytest.mark.slow)])
def test_a_tariff_of_format_3_is_a_previous_tariff(tmp_path, kind):
    shutil.copytree(FORMAT_3 / kind, tmp_path, dirs_exist_ok=True)
    shutil.copytree(tmp_path / "tariff", tmp_path / "output/fixture/2024/tariff")
    folder = run_steps(tmp_path / "review.yaml", 2025)
    prices = pd.read_parquet(folder / "impact/policies.parquet")
    assert list(prices["previous_tariff"] / 100) == approx(WITH_A_MINIMUM[kind])
    assert list(prices["proposed"] / 100) == approx(WITH_A_MINIMUM[kind])
