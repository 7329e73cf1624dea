"""A gam that is shrunk towards an earlier tariff."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import tariff_models as tm
from tariff_models import Cells, Factor, RateTable, Tariff, algebra, gam, relativities
from tariff_models.graduation.prior import log_tables
from tests.models.books import AGES, FACTORS, book, cells_of, covered, pairs_of


def tariff_of(logs, steepness=1.0):
    factors = [Factor(name, tuple(values.index), base=values.index[0]) for name, values in logs.items()]
    tables = [RateTable("multiplier", (name,), np.exp(steepness * values)) for name, values in logs.items()]
    return Tariff(tuple(factors), (RateTable.constant("base", 300), *tables))


def premiums_of(truth):
    """In these books, one fuel also has larger claims."""
    return truth | {"fuel": truth["fuel"] + [0, 0.3]}


def distance(tariff, other, frame):
    return np.log(tariff.predict(frame) / other.predict(frame)).std()


def product(frame, prior, on=("frequency", "severity")):
    methods = [partial(gam, prior=prior if part in on else None) for part in ("frequency", "severity")]
    return tm.frequency_severity(cells_of(frame, "pure_premium"), *methods)


def test_with_few_claims_the_manual_is_returned_once_whatever_its_level_and_fee():
    frame, truth = book(1, rows=250)
    manual, cells = tariff_of(premiums_of(truth)), cells_of(frame, "pure_premium")
    spread = np.log(manual.predict(frame)).std()
    both = product(frame, manual)
    for fit in (both, both.refit(cells), product(frame, manual, on=["severity"]), gam(cells, prior=manual)):
        assert distance(fit.tariff, manual, frame) < 0.35 * spread  # Left out or applied twice, it would be 1.
    alone = [gam(cells_of(frame, target), prior=manual).predict(frame) for target in ("frequency", "severity")]
    assert np.log(alone[0] * alone[1] / manual.predict(frame)).std() < 0.5 * spread
    loaded = algebra.plus(algebra.scaled(manual, 7), 500)
    assert product(frame, loaded).fitted == approx(both.fitted, rel=1e-6)
    assert gam(cells, prior=manual).measures["balance"] == approx(1)


@pytest.mark.parametrize("steepness", [0.6, 1, 1.6])
def test_the_trust_undoes_a_wrong_steepness(steepness):
    frame, truth = book(2, rows=20_000)
    cells, true = cells_of(frame), tariff_of(truth)
    fit = gam(cells, prior=tariff_of(truth, steepness), prior_target="frequency")
    assert fit.statistics["prior_trust"] == approx(1 / steepness, rel=0.15) and "are trusted at" in fit.notes[-1]
    assert distance(fit.tariff, true, frame) < distance(gam(cells).tariff, true, frame) / 2
    assert fit.tables["factors"].query("`with`.isna()")["kept"].all()


def test_a_scrambled_table_is_found_out_alone_and_a_scrambled_manual_changes_little():
    frame, truth = book(3, rows=20_000)
    cells, random = cells_of(frame), np.random.default_rng(0)
    scrambled = {name: pd.Series(random.permutation(logs), logs.index) for name, logs in truth.items()}
    fit = gam(cells, prior=tariff_of(truth | {"zone": scrambled["zone"]}), prior_target="frequency")
    trust = fit.tables["prior"].set_index("factor")["trust"]
    assert trust["zone"] < 0.3 and trust[["age", "power"]].min() > 0.8 and "kept of 'zone'" in fit.notes[-1]
    useless = tariff_of(scrambled | {"fuel": -truth["fuel"]})
    assert distance(gam(cells, prior=useless).tariff, gam(cells).tariff, frame) < 0.01


def test_beside_a_trusted_prior_a_small_book_allows_a_pair_only_a_small_variance():
    frame, truth = book(2, rows=2000, pair=1.0)
    cells = cells_of(frame)
    plain, shrunk = (
        gam(cells, [["age", "power"]], prior=prior, prior_target="frequency") for prior in (None, tariff_of(truth))
    )
    most = 0.2**2 * cells.claims.sum() / 1000 / shrunk.statistics["prior_trust"]
    unlimited, limited = (fit.tables["factors"].dropna(subset="with")["variance"].item() for fit in (plain, shrunk))
    assert limited == approx(most) and unlimited > 2 * most


@pytest.mark.parametrize("truth_has_steps", [False, True])
def test_the_steps_of_a_manual_are_smoothed_only_if_the_claims_show_it(truth_has_steps):
    slope = pd.Series(0.03 * AGES, AGES)
    steps = slope.groupby((AGES - 18) // 15).transform("mean")
    claims = np.random.default_rng(0).poisson(100 * np.exp(steps if truth_has_steps else slope))
    cells = cells_of(pd.DataFrame({"age": AGES, "exposure": 5000, "claim_count": claims}), factors=FACTORS[:1])
    fit = gam(cells, prior=tariff_of({"age": steps}), prior_target="frequency")
    at_a_step = np.diff(np.log(relativities(fit.tariff, "age")))[29]
    assert at_a_step == approx(0.45 if truth_has_steps else 0.03, abs=0.03)
    assert fit.tables["prior"]["steps_kept"].item() == approx(float(truth_has_steps), abs=0.2)


def test_a_loss_ratio_starts_from_flat_and_corrects_a_manual_that_is_too_steep():
    frame, truth = book(4, rows=20_000)
    true = tariff_of(premiums_of(truth))
    for steepness in (1, 1.5):
        manual = tariff_of(premiums_of(truth), steepness)
        cells = cells_of(frame.assign(premium=manual.predict(frame) * frame["exposure"]), "loss_ratio")
        corrected = gam(cells, prior=manual).predict(frame) * manual.predict(frame)
        assert np.log(corrected / true.predict(frame)).std() < 0.05


def test_a_grid_is_kept_while_controls_and_fixed_scales_ignore_the_prior():
    frame, truth = book(5, rows=3000, pair=0.3)
    grid = np.exp(0.3 * np.outer((np.arange(12) - 5) / 1.7, (AGES - 45) / 13))
    manual = tariff_of(truth | {"zone": 5 * truth["zone"], "fuel": 5 * truth["fuel"], "absent": pd.Series([0, 1.0])})
    manual = replace(manual, tables=(*manual.tables, RateTable("base", ("power", "age"), 300 * grid - 300)))
    cells = cells_of(frame, factors=[*FACTORS[:3], Factor("fuel", fixed={0: 1, 1: 1.25})])
    fit = gam(cells, pairs=[], controls=["zone"], prior=manual, prior_target="frequency")
    assert fit.tables["prior"]["trust"].tolist() == approx([1, 1, 1], abs=0.3)
    assert pairs_of(fit) == {frozenset(["age", "power"])} == pairs_of(fit.refit(cells))
    assert np.divide(*relativities(fit.tariff, "fuel")) == approx(0.8)
    pair = fit.tables["pair_relativities"]
    assert ((pair["lower"] < pair["upper"]) | (pair["estimate"] == 1)).all()


def test_a_level_that_the_prior_lacks_lies_between_its_neighbours_or_at_its_parents_mean():
    rows = pd.DataFrame({"age": [1, 2, 3, 3], "make": [*"aabb"], "model": [*"wxyz"], "zone": [*"ppqr"]})
    factors = [Factor("age", ordered=True), "make", Factor("model", within="make"), "zone"]
    cells = Cells.from_frame(rows.assign(exposure=1, claim_count=1), factors, "frequency")
    known = {"age": {1: 0, 3: 0.6}, "model": {"w": 0.9, "y": 0, "z": 0}, "zone": {"p": 0, "q": 0.3, "r": -np.inf}}
    tables = log_tables(tariff_of({name: pd.Series(logs) for name, logs in known.items()}), cells, list(cells.names))
    assert tables["age",] == approx([-0.4, -0.1, 0.2])
    assert tables["model",] == approx([0.6, 0.6, -0.3, -0.3])
    assert tables["zone",] == approx([-0.1, 0.2, 0])


def test_a_prior_that_says_nothing_changes_nothing_and_one_of_another_target_is_refused():
    frame, truth = book(6, rows=2000)
    cells = cells_of(frame, "severity")
    fit = gam(cells, prior=tariff_of({"colour": pd.Series([0, 1.0]), "fuel": 0 * truth["fuel"]}))
    assert (fit.fitted == gam(cells).fitted).all() and "had no effect" in fit.notes[-1]
    with pytest.raises(tm.ModelError, match="A prior of frequency says nothing of severity"):
        gam(cells, prior=tariff_of(truth), prior_target="frequency")
    with pytest.raises(tm.ModelError, match="`frequency` is the fit of the frequency"):
        gam(cells, prior=tariff_of(truth), frequency=fit)


@pytest.mark.long
def test_the_intervals_cover_the_truth_when_the_manual_is_a_little_wrong():
    hits = []
    for seed in range(60):
        (frame, truth), random = book(seed, rows=8000), np.random.default_rng([1, seed])
        manual = {
            name: logs * random.normal(1, 0.3) + random.normal(0, 0.08, len(logs)) for name, logs in truth.items()
        }
        hits += covered(gam(cells_of(frame), prior=tariff_of(manual), prior_target="frequency"), truth).values()
    assert 0.93 <= np.concatenate(hits).mean() <= 0.99
