"""The smoothed and shrunk tariff, against dense fits, mgcv and simulation."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

import tariff_models as tm
from tariff_models import Factor, gam, relativities
from tariff_models.graduation import factors as factor_tables
from tariff_models.graduation import joint as joint_fit
from tariff_models.graduation.effects import Effect
from tariff_models.graduation.likelihood import WorkingLikelihood
from tariff_models.graduation.pairs import PairSearch
from tariff_models.graduation.results import Results
from tariff_models.targets import VARIANCE_POWER
from tests.models.books import FACTORS, book, cells_of, covered, pairs_of


def dense_fit(design, cells, power, dispersion):
    """Penalised scoring on the whole design. All coefficients but the first are standard normal."""
    penalty, beta = np.diag(np.arange(design.shape[1]) > 0), np.zeros(design.shape[1])
    beta[0] = np.log(cells.claims.sum() / cells.weight.sum())
    for _ in range(40):
        rate = np.exp(design @ beta)
        weight = cells.weight * rate ** (2 - power) / dispersion
        precision = design.T @ (weight[:, None] * design) + penalty
        beta += np.linalg.solve(precision, design.T @ (weight * (cells.observed / rate - 1)) - penalty @ beta)
    # The covariance is from the observed curvature, as in mgcv, but with at least a quarter of the expected.
    weight = weight * np.maximum(2 - power + (power - 1) * cells.observed / rate, 0.25)
    return beta, np.linalg.inv(design.T @ (weight[:, None] * design) + penalty)


def prior_root(table):
    if not isinstance(table, Effect):
        return np.sqrt(table.variance) * np.eye(table.classes)
    roots = [np.sqrt(v) * shape for v, shape in zip(table.variances, table.shapes.values(), strict=True)]
    return table.basis @ np.hstack(roots) if table.key else table.basis


@pytest.mark.first_case_in_ci
@pytest.mark.parametrize("target", ["frequency", "severity", "pure_premium"])
@pytest.mark.parametrize("long", [False, True])
def test_with_the_variances_held_it_is_the_dense_penalised_fit(target, long):
    cells, power = cells_of(book(1, rows=2000, pair=0.4, frequency=0.6)[0], target), VARIANCE_POWER[target]
    tables, joint = factor_tables.FactorTables(cells), joint_fit.JointFit(WorkingLikelihood(cells, power, 2.0))
    for name in cells.names:
        joint.add(tables.tables(name, 20 if long and name == "zone" else 300), 0)
    search = PairSearch(joint, tables)
    for key in [("age", "power"), ("age", "fuel"), ("zone", "fuel")]:
        joint.add([search.effect(key)], 0)
    for effect in joint.effects:
        effect.variances[:] = 0.02
    for table in joint.long_effects:
        table.variance = 0.05
    assert joint.fit_values() and len(joint.long_effects) == long

    def design(codes):
        classes = [np.ravel_multi_index([codes[n] for n in t.key], t.sizes) for t in joint.tables[1:]]
        return np.hstack(
            [prior_root(t)[rows] for t, rows in zip(joint.tables, [0 * classes[0], *classes], strict=True)]
        )

    whole = design(dict(zip(cells.names, cells.codes, strict=True)))
    beta, covariance = dense_fit(whole, cells, power, dispersion=2.0)
    rates, results = np.exp(whole @ beta), Results(joint, tables, variances_known=True)
    assert results.tariff().rates_of(cells) == approx(rates * cells.claims.sum() / (cells.weight @ rates), rel=1e-6)
    parameters = results.parameters()
    for factor in cells.factors:
        at_base = {f.name: np.full(len(factor.levels), f.code(f.base)) for f in cells.factors}
        rows = design(at_base | {factor.name: np.arange(len(factor.levels))}) - design(at_base)
        table = parameters[parameters["term"] == factor.name]
        errors = np.sqrt(np.diag(rows @ covariance @ rows.T))
        assert table["estimate"].to_numpy() == approx(np.exp(rows @ beta), rel=1e-6)
        assert table["log_std_error"].to_numpy() == approx(errors, rel=1e-5, abs=1e-7)

    # Fuel's average effect, from every combination of the factors that it is paired with.
    shares = {name: weight / weight.sum() for name, weight in cells.level_weights.items()}
    grid = np.indices([len(shares[name]) for name in ("fuel", "age", "zone")]).reshape(3, -1)
    rows = design(dict.fromkeys(cells.names, 0 * grid[0]) | dict(zip(("fuel", "age", "zone"), grid, strict=True)))
    rows = np.outer(shares["age"], shares["zone"]).ravel() @ rows.reshape(len(shares["fuel"]), -1, len(beta))
    rows -= shares["fuel"] @ rows
    table = parameters[parameters["term"] == "fuel"]
    assert table["average_effect"].to_numpy() == approx(np.exp(rows @ beta), rel=1e-6)
    reach = 1.959964 * np.sqrt(np.diag(rows @ covariance @ rows.T))
    assert table["average_upper"].to_numpy() == approx(np.exp(rows @ beta + reach), rel=1e-5)


@pytest.mark.parametrize("most_dense", [300, 5])
def test_one_unordered_factor_agrees_with_mgcv(monkeypatch, most_dense):
    # mgcv 1.8-41, with each row split in two:
    # m <- gam(n ~ s(zone, bs = "re"), offset = log(e), family = poisson, method = "REML")
    # 1 / m$sp; sum(m$edf); exp(predict(m))
    monkeypatch.setattr(factor_tables, "MOST_DENSE_LEVELS", most_dense)
    exposure = [4000, 2500, 1800, 1200, 900, 700, 500, 300, 200, 120, 60, 30]
    claims = [410, 198, 221, 101, 130, 52, 61, 19, 31, 7, 11, 0]
    frame = pd.DataFrame({"zone": range(12), "exposure": exposure, "claim_count": claims})
    fit = gam(cells_of(frame, factors=["zone"]))
    assert fit.tables["factors"]["variance"][0] == approx(0.08311, rel=0.02)
    assert fit.statistics["parameters"] == approx(8.8633, rel=0.005)
    expected = [0.102417, 0.080241, 0.121453, 0.085678, 0.139904, 0.078402, 0.117937, 0.074816, 0.136188, 0.080143]
    assert fit.fitted == approx([*expected, 0.129980, 0.081332], rel=0.003)


@pytest.mark.long
def test_intervals_cover_the_truth_at_their_nominal_rate():
    books = (book(seed, 12_000) for seed in range(100))
    hits = [hit for frame, truth in books for hit in covered(gam(cells_of(frame), pairs=[]), truth).values()]
    assert 0.93 <= np.concatenate(hits).mean() <= 0.97


@pytest.mark.long
def test_intervals_cover_a_lognormal_severity_at_their_nominal_rate():
    hits = []
    for seed in range(200, 300):
        frame, truth = book(seed, 4000)
        sizes = frame["rate"] * np.random.default_rng(-seed % 1000).lognormal(0, 1.4, 4000)
        hits += covered(gam(cells_of(frame.assign(claim_count=1, claim_amount=sizes), "severity")), truth).values()
    assert 0.93 <= np.concatenate(hits).mean() <= 0.97


def test_on_noise_the_rates_are_flat_and_pairs_are_rare():
    fits = [gam(cells_of(book(seed, 8000, signal=0)[0])) for seed in range(40)]
    assert np.mean([bool(pairs_of(fit)) for fit in fits]) <= 0.1
    assert np.mean([not fit.statistics["factors_kept"] for fit in fits]) >= 0.9
    flat = next(fit for fit in fits if not fit.statistics["factors_kept"])
    assert np.count_nonzero(flat.parameters["lower"] == flat.parameters["upper"]) == len(FACTORS)  # The base levels.


def test_a_planted_pair_is_found_and_a_useless_factor_shrunk():
    frame = book(2, pair=0.2)[0].assign(colour=np.random.default_rng(9).integers(8, size=30_000))
    cells = cells_of(frame, factors=[*FACTORS, "colour"])
    fit, plain = gam(cells), gam(cells, pairs=[])
    assert pairs_of(fit) == {frozenset(["age", "power"])} and not pairs_of(gam(cells, max_pairs=0))
    added = np.log(fit.predict(frame) / plain.predict(frame))
    assert np.corrcoef(added, (frame["age"] - 45) * (frame["power"] - 5))[0, 1] > 0.8
    contributions = fit.tables["factors"]
    assert {"age", "power", "zone", "fuel"} <= set(contributions.query("share_kept == 1")["factor"])
    assert np.log(relativities(fit.tariff, "colour")).std() < (cells.claims.sum() / 8) ** -0.5  # The noise of a level.
    table = fit.tables["pair_relativities"]
    assert ((table["lower"] <= table["estimate"]) & (table["estimate"] <= table["upper"])).all()
    assert fit.refit(cells).fitted == approx(fit.fitted, rel=0.01) and pairs_of(fit.refit(cells)) == pairs_of(fit)


def test_a_smooth_pair_is_on_coarse_bands_that_lose_next_to_nothing():
    rows = pd.DataFrame(np.indices((64, 40)).reshape(2, -1).T, columns=["age", "power"]).assign(exposure=1000.0)
    pair = 0.3 * (np.exp(-rows["age"] / 8) - 0.13) * (rows["power"] - 19.5) / 12
    rows["claim_count"] = 100 * np.exp(pair + rows["age"] / 100 + rows["power"] / 100)
    fit = gam(cells_of(rows, factors=FACTORS[:2]))
    table = fit.tariff.tables[-1].values
    assert len(np.unique(table, axis=0)) <= 16 and len(np.unique(table.T, axis=0)) <= 16
    assert np.log(fit.fitted / fit.cells.observed).var() < 0.025 * pair.var()


def test_a_spatial_pattern_is_found():
    random = np.random.default_rng(0)
    places = random.uniform([3, 50], [6, 52], (500, 2))
    truth = 0.7 * np.exp(-((places - [4, 51]) ** 2).sum(axis=1) / 0.3)
    frame = pd.DataFrame({"postcode": range(500), "exposure": 40.0, "claim_count": random.poisson(4 * np.exp(truth))})
    errors = [
        np.std(np.log(gam(cells_of(frame, factors=[Factor("postcode", location=location)])).fitted) - truth)
        for location in (dict(enumerate(places)), None)
    ]
    assert errors[0] < 0.55 * errors[1]


@pytest.mark.parametrize("models", [280, 2000])
def test_a_thin_model_is_rated_by_its_make(models):
    random = np.random.default_rng(0)
    make, model_effect = random.normal(0, 0.4, 20), random.normal(0, 0.3, models)
    frame = pd.DataFrame({"model": range(models), "make": np.arange(models) % 20, "exposure": 300.0})
    frame.loc[:19, "exposure"] = 0.01
    frame["claim_count"] = random.poisson(frame["exposure"] * 0.1 * np.exp(make[frame["make"]] + model_effect))
    fit = gam(cells_of(frame, factors=["make", Factor("model", within="make")]))
    assert np.corrcoef(np.log(fit.predict(frame[:20])), make)[0, 1] > 0.9
    assert fit.tables["factors"].set_index("factor")["variance"]["model"] == approx(model_effect.var(), rel=0.25)
    new = fit.predict(pd.DataFrame({"make": [3, 99], "model": "new"}), unseen="average")
    rows = frame[frame["make"] == 3]
    assert new[0] == approx(np.average(fit.predict(rows), weights=rows["exposure"])) and new[1] > 0


@pytest.mark.parametrize("target", ["frequency", "severity", "pure_premium", "loss_ratio"])
def test_awkward_levels_get_sensible_rates(target):
    frame = book(3, 8000)[0].assign(twin=lambda t: t["zone"], bonus=lambda t: t.index % 2, one="x")
    frame.loc[frame["zone"] >= 28, ["claim_count", "claim_amount"]] = 0
    frame.loc[frame.index[frame["zone"] == 28][0], ["claim_count", "claim_amount"]] = 1, -3000
    frame["age"] = frame["age"].where(frame.index % 50 > 0)
    cells = cells_of(frame, target, [*FACTORS, "twin", "one", Factor("bonus", fixed={0: 1, 1: 0.8})])
    fit, again = gam(cells), gam(cells)
    assert fit.converged and fit.measures["balance"] == approx(1, abs=1e-9) and (fit.fitted == again.fitted).all()
    rates = fit.predict(frame) / (cells.claims.sum() / cells.weight.sum())
    assert rates.min() > 0.2 and rates.max() < 5
    assert relativities(fit.tariff, "bonus")[1] / relativities(fit.tariff, "bonus")[0] == approx(0.8)
    assert np.isfinite(fit.parameters.query("kind != 'fixed'")[["lower", "upper"]]).all(axis=None)


@pytest.mark.parametrize("hidden", [1, 3])
def test_overdispersion_is_measured_from_the_rows(hidden):
    frame = book(4)[0]
    frame["claim_count"] = hidden * np.random.default_rng(0).poisson(frame["rate"] * frame["exposure"] / hidden)
    assert gam(cells_of(frame), pairs=[]).statistics["dispersion"] == approx(hidden, rel=0.06)


@pytest.mark.slow
def test_a_wide_file_keeps_its_real_factors_and_several_long_ones():
    random, rows = np.random.default_rng(0), 40_000
    sizes = {f"x{i}": 60 for i in range(30)} | {"postcode": 900, "model": 700, "agent": 800}
    frame = pd.DataFrame({name: random.integers(size, size=rows) for name, size in sizes.items()}).assign(exposure=1.0)
    logs = 0.01 * frame["x0"] + 0.3 * np.sin(frame["x1"] / 8)
    logs += random.normal(0, 0.3, 900)[frame["postcode"]] + random.normal(0, 0.2, 700)[frame["model"]]
    frame["claim_count"] = random.poisson(0.3 * np.exp(logs))
    fit = gam(cells_of(frame, factors=[Factor(name, ordered=name[0] == "x") for name in sizes]))
    contributions = fit.tables["factors"].query("kept").set_index("factor")
    assert fit.converged and {"x0", "x1", "postcode", "model"} == set(
        contributions.index[contributions["spread"] > 0.05]
    )
    assert list(contributions.loc[["postcode", "model"], "variance"]) == approx([0.09, 0.04], rel=0.2)


def test_a_fit_that_has_not_settled_gives_no_rates(monkeypatch):
    monkeypatch.setattr(joint_fit, "MOST_ROUNDS", 1)
    frame = book(0, 3000)[0]
    with pytest.raises(tm.NotConvergedError, match="did not settle"):
        gam(cells_of(frame)).predict(frame)


@pytest.mark.slow
@given(st.integers(0, 10_000), st.integers(3, 60), st.sampled_from(list(VARIANCE_POWER)))
def test_any_small_book_is_refused_or_balanced_and_positive(seed, rows, target):
    frame = book(seed, rows, signal=3, frequency=0.5)[0]
    try:
        fit = gam(cells_of(frame, target))
    except tm.ModelError as error:
        assert "one row for each level" in str(error) or not frame["claim_count"].any()
    else:
        assert fit.converged and fit.fitted.min() > 0 and fit.measures["balance"] == approx(1)


@pytest.mark.parametrize(
    ("pairs", "message"),
    [(["age", "power"], "lists of two"), ([["age", "age"]], "lists of two"), ([["age", "powr"]], "mean 'power'")],
)
def test_mistaken_pairs_are_named(pairs, message):
    with pytest.raises(tm.ModelError, match=message):
        gam(cells_of(book(0, 500)[0]), pairs)


def test_pairs_of_two_level_factors_may_be_declared_before_others():
    frame = book(2, 4000, pair=0.4, frequency=0.6)[0].assign(sex=lambda t: t.index % 2)
    fit = gam(cells_of(frame, factors=[*FACTORS, "sex"]), [["fuel", "sex"], ["age", "power"]])
    assert frozenset(["age", "power"]) in pairs_of(fit)


@pytest.mark.parametrize("key", ["unpaired", "controls"])
def test_a_misspelt_factor_is_refused(key):
    with pytest.raises(tm.ModelError, match="mean 'power'"):
        gam(cells_of(book(0, 500)[0]), **{key: ["powr"]})


@pytest.mark.parametrize("most_dense", [300, 5])
def test_a_control_is_kept_and_barely_shrunk_without_any_evidence(monkeypatch, most_dense):
    monkeypatch.setattr(factor_tables, "MOST_DENSE_LEVELS", most_dense)
    monkeypatch.setattr(factor_tables, "UNSCREENED_WIDTH", most_dense)
    rows = pd.DataFrame({"year": range(6), "exposure": 4000, "claim_count": [390, 395, 400, 400, 405, 425]})
    cells = cells_of(rows, factors=[Factor("year", ordered=True)])
    assert np.ptp(gam(cells).fitted) == 0
    assert gam(cells, controls=["year"]).refit(cells).fitted == approx(cells.observed, rel=0.003)


@pytest.mark.parametrize("ordered", [True, False])
@pytest.mark.parametrize("blank_claims", [0, 3])
def test_ten_blanks_are_rated_near_the_average_alone_and_in_a_pair(ordered, blank_claims):
    random = np.random.default_rng(0)
    rows = pd.DataFrame({"age": random.integers(6, size=30_000), "zone": random.integers(6, size=30_000)})
    rate = 0.12 * np.where(rows["age"] == 0, np.where(rows["zone"] < 2, 4, 1.3), 1)
    rows = rows.assign(exposure=1.0, claim_count=random.poisson(rate), age=rows["age"].where(rows.index >= 10))
    rows.loc[:9, "claim_count"] = [1] * blank_claims + [0] * (10 - blank_claims)
    fit = gam(cells_of(rows, factors=[Factor("age", ordered=ordered), "zone"]))
    blanks = fit.predict(pd.DataFrame({"age": np.nan, "zone": range(6)}))
    assert pairs_of(fit) and blanks.to_numpy() == approx(rows.groupby("zone")["claim_count"].mean(), rel=0.2)


def test_a_level_with_next_to_no_data_is_rated_as_the_portfolio_and_not_as_the_average_level():
    rows = pd.DataFrame({"use": list("abcd"), "exposure": [9000, 500, 500, 1], "claim_count": [900, 150, 160, 0]})
    assert gam(cells_of(rows, factors=["use"])).fitted[3] == approx(0.121, rel=0.05)


@pytest.mark.first_case_in_ci
@pytest.mark.slow
@pytest.mark.parametrize("kind", ["factor", "twins", "spike", "pair"])
def test_a_growing_effect_fades_in_without_a_jump(kind):
    rows = pd.DataFrame(np.indices((12, 4)).reshape(2, -1).T, columns=["age", "zone"]).assign(exposure=1000.0)
    rows["twin"] = rows["zone"]
    pattern = {
        "spike": 3 * (rows["age"] == 6),
        "pair": (rows["age"] - 5.5) / 3.5 * (rows["zone"] - 1.5),
    }.get(kind, 0.8 * (rows["zone"] - 1.5))
    known = 0.05 * rows["age"] + (0.2 * rows["zone"] if kind == "pair" else 0)
    factors = [Factor("age", ordered=True), "zone", *(["twin"] if kind == "twins" else [])]
    sizes = np.linspace(0, 0.1, 26)
    fits = (gam(cells_of(rows.assign(claim_count=100 * np.exp(known + s * pattern)), factors=factors)) for s in sizes)
    fitted_sizes = np.array([np.polyfit(pattern, np.log(fit.fitted) - known, 1)[0] for fit in fits])
    assert abs(fitted_sizes[0]) < 0.005 and fitted_sizes[-1] > 0.08
    assert np.abs(np.diff(fitted_sizes)).max() < 4 * sizes[1]


def test_a_factor_too_small_to_matter_is_left_out_however_clear():
    rows = pd.DataFrame({"colour": ["red", "blue"], "exposure": 1e9, "claim_count": [1e8, 1.003e8]})
    assert not gam(cells_of(rows, factors=["colour"])).statistics["factors_kept"]


def test_a_factor_is_not_paired_with_one_that_it_determines():
    frame = book(0, 6000)[0].assign(density=lambda t: t["zone"] // 3)
    tried = gam(cells_of(frame, factors=["zone", "density", "fuel"])).tables["factors"].dropna()
    assert set(tried["with"]) == {"fuel"}


@pytest.mark.parametrize("factors", [FACTORS, ["zone", "fuel"]])
def test_a_few_huge_claims_neither_flatten_a_severity_nor_buy_a_cell(factors):
    frame = book(0, 3000)[0].assign(claim_count=1)
    frame["claim_amount"] = frame["rate"] * np.random.default_rng(0).gamma(1, 1, 3000)
    clean = gam(cells_of(frame, "severity", factors))
    frame.loc[:2, "claim_amount"] *= 2000
    fit = gam(cells_of(frame, "severity", factors))
    assert (
        fit.measures["balance"] == approx(1)
        and np.log(fit.fitted / clean.fitted).std() < np.log(clean.fitted).std() / 4
    )
    assert fit.statistics["share_capped"] == approx(frame["claim_amount"][:3].sum() / fit.cells.claims.sum(), abs=0.03)
    # Three claims hold much of the total, so that is barely known.
    assert fit.parameters["log_std_error"][0] > 0.2


def test_the_interactions_of_rows_that_are_cells_are_not_taken_for_overdispersion():
    random = np.random.default_rng(0)
    rows = pd.DataFrame(np.indices((6, 6, 6, 6)).reshape(4, -1).T, columns=list("abcd"))
    planted = [("a", "b"), ("a", "c"), ("b", "d"), ("c", "d")]
    logs = sum(random.normal(0, 0.1, (6, 6))[rows[x], rows[y]] + 0.1 * (rows[x] - rows[y]) for x, y in planted)
    rows["exposure"] = random.lognormal(4, 2, len(rows))
    rows["claim_count"] = random.poisson(0.1 * rows["exposure"] * np.exp(logs))
    fit = gam(cells_of(rows, factors=list("abcd")))
    assert pairs_of(fit) >= set(map(frozenset, planted)) and fit.statistics["dispersion"] == approx(1, abs=0.1)


def test_frequency_times_severity_is_a_fit_that_refits_itself():
    frame = book(5, pair=0.2)[0]
    cells = cells_of(frame, "pure_premium")
    fit = tm.frequency_severity(cells, gam, lambda sizes: gam(sizes.merged(["fuel", "zone"])))
    frequency, severity = fit.parts
    assert fit.predict(frame).to_numpy() == approx((frequency.predict(frame) * severity.predict(frame)).to_numpy())
    assert fit.refit(cells).fitted == approx(fit.fitted, rel=0.01)
    in_product, alone = (
        part.parameters.query("term == 'age'")["log_std_error"].to_numpy() for part in (fit, frequency)
    )
    assert in_product == approx(alone)


@given(st.lists(st.floats(-1e12, 1e12, allow_subnormal=False), min_size=1, max_size=400))
def test_auto_bands_rise_and_are_all_occupied(numbers):
    bounds, distinct = tm.auto_bands([*numbers, np.nan]), len(set(numbers))
    assert bounds == sorted(set(bounds)) and len(set(np.digitize(numbers, bounds))) == len(bounds) + 1
    assert len(bounds) + 1 == distinct if distinct <= 100 else len(bounds) < 100


def test_auto_bands_are_finer_in_the_tails_and_spend_one_band_on_a_common_value():
    numbers = np.append(np.random.default_rng(0).lognormal(8, 1, 50_000), np.zeros(50_000))
    bounds = tm.auto_bands(numbers)
    rows = np.bincount(np.digitize(numbers, bounds))
    assert len(bounds) > 90 and rows[0] < 51_000 and rows[-1] < rows[40] / 4
    assert all(float(f"{bound:.4g}") == bound for bound in bounds)


@pytest.mark.parametrize("target", ["severity", "pure_premium"])
@pytest.mark.parametrize("recovery", [-5000, -10_000, -300_000])
def test_one_recovery_neither_stops_the_fit_nor_moves_the_relativities(target, recovery):
    frame = book(0, 12_000, frequency=0.5)[0].assign(zip=np.arange(12_000) % 400)
    frame["claim_amount"] *= np.random.default_rng(0).lognormal(0, 0.3, 400)[frame["zip"]]
    clean = gam(cells_of(frame, target, [*FACTORS, "zip"]), [])
    frame.loc[frame.index[frame["claim_count"] == 1][0], "claim_amount"] = recovery
    fit = gam(cells_of(frame, target, [*FACTORS, "zip"]), [])
    assert fit.converged and fit.measures["balance"] == approx(1)
    assert np.log(fit.fitted / clean.fitted).std() < 0.03


def test_an_override_of_a_make_is_not_undone_by_its_models():
    frame = book(0)[0].assign(make=lambda t: t["zone"] % 3)
    fit = gam(cells_of(frame, factors=[Factor("make", base=0), Factor("zone", within="make"), "fuel"]), [])
    low, high = (tm.select(fit, tm.Rules({"make": {"1": given}})).tariff.predict(frame) for given in (1, 3))
    change = (high / low).groupby(frame["make"]).mean()
    assert change[1] / change[0] == approx(3, rel=0.01)


@pytest.mark.parametrize("size", [8, 11, 14, 20])
def test_one_large_claim_alone_in_its_level_neither_stops_the_fit_nor_is_believed(size):
    random = np.random.default_rng(0)
    rows = pd.DataFrame({"status": [*"abcde" * 60, "f"], "claim_count": 1, "claim_amount": random.gamma(0.9, 1.1, 301)})
    rows.loc[300, "claim_amount"] = size
    fit = gam(tm.Cells.from_frame(rows, ["status"], "severity"))
    assert fit.converged and fit.fitted.max() < size / 2


def test_a_curve_gets_no_spikes_from_noise_and_keeps_a_real_one():
    def bends(seed, spike):
        random = np.random.default_rng(seed)
        rate = 0.1 * np.exp(np.linspace(0.5, -0.5, 60)) * np.where(np.arange(60) == 30, spike, 1)
        rows = pd.DataFrame({"age": range(60), "exposure": 1000, "claim_count": random.poisson(1000 * rate)})
        fit = gam(tm.Cells.from_frame(rows, [Factor("age", ordered=True)], "frequency"))
        return np.abs(np.diff(np.log(fit.fitted), 2))

    assert np.mean([bends(seed, 1).max() < 0.1 for seed in range(30)]) > 0.9
    assert bends(0, 2.5)[29] > 1


@pytest.mark.parametrize(("others", "amount"), [(9, 0), (9, 0.01), (300, 0), (300, -50)])
def test_a_level_with_two_nil_claims_keeps_a_sensible_severity(others, amount):
    for seed in range(10):
        sizes = np.random.default_rng(seed).gamma(0.7, 2000, others)
        rows = pd.DataFrame(
            {"channel": ["a"] * others + ["b"] * 2, "claim_count": 1, "claim_amount": [*sizes, amount, amount]}
        )
        fit = gam(tm.Cells.from_frame(rows, ["channel"], "severity"))
        assert fit.converged and fit.fitted.min() > 0.05 * sizes.mean()


def test_fine_bands_do_not_widen_the_intervals_of_a_factor_without_effect():
    random = np.random.default_rng(0)
    for _ in range(5):
        rows = pd.DataFrame({"age": random.integers(100, size=800), "claim_count": 1})
        rows["claim_amount"] = random.lognormal(7, 1, len(rows))
        table = gam(cells_of(rows, "severity", [Factor("age", ordered=True)])).parameters
        # Even a fifth of the claims, by themselves, would be known to 1.96 * sqrt((e - 1) / 160) = 20%.
        assert np.log(table["average_upper"] / table["average_effect"]).median() < 0.15
