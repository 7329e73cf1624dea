"""The chain ladder, against the package chainladder, closed forms, simulations and real squares."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from benchmarks.development import measure, sample, squares, upper_left
from tariff_models import ModelError, chain_ladder
from tests.shared import shared

NAN = np.nan


def frame(rows, first_age=12):
    width = max(map(len, rows))
    cells = [[*row, *[NAN] * (width - len(row))] for row in rows]
    return pd.DataFrame(cells, range(2020, 2020 + len(rows)), range(first_age, first_age + 12 * width, 12))


def exact(links, sizes=None, first_age=12):
    """A triangle in which every origin has just these links."""
    pattern = np.cumprod([1, *links])
    return upper_left(frame(np.outer(np.full(len(pattern), 1000) if sizes is None else sizes, pattern), first_age))


def classic(name):
    rows = sample(name).eval("age = 12 * (development - origin + 1)")
    return rows.pivot(index="origin", columns="age", values="values")


def simulated(rng, claims, late=0.3, size=1000.0, inflation=0.0):
    """A square with an origin for each number of claims. Late claims take 0.6 years on average."""
    rows = []
    for year, expected in enumerate(claims):
        count = rng.poisson(expected)
        amounts = rng.gamma(2, size / 2, count) * (1 + inflation) ** year
        known = rng.random(count) + (rng.random(count) < late) * rng.exponential(0.6, count)
        rows.append([amounts[known < age + 1].sum() for age in range(len(claims))])
    return frame(rows)


SMALL = frame([[100, 150, 165], [200, 320], [120]])


@pytest.mark.parametrize(
    ("name", "reserve", "std_error"), [("genins", 18_680_855.61, 2_447_094.86), ("raa", 52_135.23, 26_909.01)]
)
def test_the_classic_triangles(name, reserve, std_error):
    result = chain_ladder(classic(name))
    assert (result.reserve, result.std_error) == approx((reserve, std_error), abs=0.005)
    table = result.table
    assert np.log(table["upper"] / table["ultimate"]).tolist() == approx(1.959964 * result.covariance.diagonal() ** 0.5)
    assert np.linalg.eigvalsh(result.covariance).min() > -1e-12


@pytest.mark.first_case_in_ci
@pytest.mark.slow
@pytest.mark.parametrize("name", ["genins", "raa", "ukmotor"])
def test_each_origin_and_link_against_chainladder(name):
    import chainladder

    theirs = chainladder.load_sample(name)
    result = chain_ladder(pd.DataFrame(theirs.values[0, 0]))
    mack = chainladder.MackChainladder().fit(chainladder.Development(sigma_interpolation="mack").fit_transform(theirs))
    assert result.table["ultimate"].tolist() == approx(mack.ultimate_.values.ravel())
    assert result.table["std_error"].tolist() == approx(np.nan_to_num(mack.mack_std_err_.values[0, 0, :, -1]))
    for column, settings in {"simple": {"average": "simple"}, "last_three": {"n_periods": 3}}.items():
        assert result.links[column].dropna().tolist() == approx(
            chainladder.Development(**settings).fit(theirs).ldf_.values.ravel()
        )


def test_zeros_count_and_gaps_do_not():
    result = chain_ladder(frame([[NAN, 20, 18], [0, 5, 5], [0, 0, 0], [10, 12], [0]]))
    assert result.links["selected"].tolist() == approx([17 / 10, 23 / 25, 1])
    latest = result.table.iloc[-1]
    assert (latest["ultimate"], latest["factor"]) == approx((0, 1.7 * 0.92))
    assert latest["lower"] == 0 < latest["upper"]


@pytest.mark.parametrize(
    "rows", [[[10, 15], [12]], [[10, 15]], [[10, 15, 15], [0, 0], [0]], [[10, 15, 9], [5, 8], [-3]]]
)
def test_tiny_triangles_have_finite_intervals(rows):
    triangle = frame(rows)
    for exposure in (None, pd.Series(1, triangle.index)):
        result = chain_ladder(triangle, exposure=exposure)
        assert np.isfinite(result.covariance).all()
        assert result.table.eval("lower <= ultimate <= upper").all()


def test_selected_links_and_a_tail():
    result = chain_ladder(SMALL, selected={12: 2}, tail=1.05)
    assert result.table["ultimate"].tolist() == approx([165 * 1.05, 320 * 1.1 * 1.05, 120 * 2 * 1.1 * 1.05])
    assert result.links["volume_weighted"][0] == approx(470 / 300)
    rescued = chain_ladder(frame([[0, 4, 5], [0, 3], [1]]), selected={12: 3})
    assert rescued.table["ultimate"].iloc[-1] == approx(3.75)
    assert np.isfinite(rescued.covariance).all()


@pytest.mark.parametrize(
    ("triangle", "settings", "message"),
    [
        (SMALL[[12]], {}, "one age only"),
        (frame([[NAN, 5, 6], [NAN, 4], [3]]), {}, "from age 12 to 24 .* no origin has a value at both"),
        (frame([[0, 5, 6], [0, 4], [3]]), {}, "from age 12 to 24 .* not both positive"),
        (frame([[4, 5, -6], [2, 4], [3]]), {}, "from age 24 to 36 .* not both positive"),
        (frame([[4, 5], [], [3]]), {}, "no value for origin '2021'"),
        (frame([[4, "five"], [3]]), {}, "'five' for origin 2020 at age 24"),
        (frame([[4, np.inf], [3]]), {}, "'inf' for origin 2020"),
        (SMALL.iloc[::-1], {}, "origins do not rise"),
        (SMALL[[24, 12, 36]], {}, "ages do not rise"),
        (SMALL.set_axis([2020, 2020, 2021]), {}, "repeats the origins '2020'"),
        (SMALL.set_axis([12, 24, 48], axis=1), {}, "not evenly spaced"),
        (SMALL, {"selected": {36: 1.1}}, "age 36, from which no link starts"),
        (SMALL, {"selected": {12: 0}}, "must be a positive factor"),
        (SMALL, {"tail": "long"}, "must be a positive factor"),
        (SMALL[[12, 24]], {"tail": "auto"}, "too short a history"),
        (exact([1.5, 1.2, 1.2, 1.2]), {"tail": "auto"}, "not dying out"),
        (SMALL, {"exposure": pd.Series({2020: 1, 2021: 1})}, "no value for origin '2022'"),
        (SMALL, {"exposure": pd.Series(-1, SMALL.index)}, "negative"),
        (SMALL, {"benchmark": SMALL[[12, 24]]}, "benchmark's ages"),
    ],
)
def test_refusals(triangle, settings, message):
    with pytest.raises(ModelError, match=message):
        chain_ladder(triangle, **settings)


@pytest.mark.parametrize("first", [0.4, -0.1])
def test_a_tail_sums_a_geometric_decay(first):
    triangle = exact(np.exp(first * 0.5 ** np.arange(4)))
    result = chain_ladder(triangle, tail="auto")
    assert result.tail == approx(np.exp(first / 8))
    assert (result.covariance > chain_ladder(triangle, tail=result.tail).covariance).all()


def test_the_growth_of_a_half_year_is_no_development():
    triangle = exact([2 * np.exp(0.2), np.exp(0.1)], first_age=6)
    assert chain_ladder(triangle, tail="auto").tail == approx(np.exp(0.1))


def test_noise_around_one_gives_no_tail():
    rng = np.random.default_rng(0)
    for _ in range(50):
        links = np.array([1000, 1.4, 1, 1, 1, 1, 1]) * rng.normal(1, 0.01, (7, 7))
        assert chain_ladder(upper_left(frame(links.cumprod(axis=1))), tail="auto").tail == 1
    assert chain_ladder(exact([1.4, 1]), tail="auto").tail == 1


def test_cape_cod_follows_inflation_and_growth():
    exposure = pd.Series([100, 150, 160, 300], range(2020, 2024))
    triangle = exact([2, 1.25, 1.1], sizes=exposure * 1.06 ** np.arange(4))
    table = chain_ladder(triangle, exposure=exposure.iloc[1:]).table
    assert table["cape_cod"].tolist() == approx([NAN, *table["chain_ladder"][1:]], nan_ok=True)
    assert table["ultimate"].iloc[-1] == approx(300 * 1.06**3 * 2.75)


@pytest.mark.slow
def test_exposure_steadies_a_green_year_without_bias():
    rng = np.random.default_rng(0)
    claims = 100 * 1.15 ** np.arange(6)
    errors = []
    for _ in range(200):
        square = simulated(rng, claims, late=0.9, inflation=0.06)
        latest = chain_ladder(upper_left(square), exposure=pd.Series(claims, square.index)).table.iloc[-1]
        errors.append(latest[["ultimate", "cape_cod", "chain_ladder"]] / square.iloc[-1, -1] - 1)
    errors = pd.DataFrame(errors)
    assert (errors.mean().abs() < 0.01).all()  # Two standard errors. Without a trend, Cape Cod is 6% short.
    assert errors["ultimate"].std() < errors["chain_ladder"].std()


def test_a_benchmark_steadies_a_thin_triangle_but_leaves_a_quick_one():
    rng = np.random.default_rng(0)
    thick = upper_left(simulated(rng, [5000] * 5, late=0.6))
    truth = chain_ladder(thick).table["pattern"].iloc[-1]
    thin = [upper_left(simulated(rng, [20] * 5, late=0.6)) for _ in range(40)]
    alone, pulled = (
        np.array([chain_ladder(triangle, benchmark=benchmark).table["pattern"].iloc[-1] for triangle in thin])
        for benchmark in (None, thick)
    )
    assert np.abs(pulled - truth).mean() < 0.7 * np.abs(alone - truth).mean()
    glass = upper_left(simulated(rng, [30] * 5, late=0, size=100))
    assert chain_ladder(glass, benchmark=thick, tail="auto").table["pattern"].tolist() == approx([1] * 5)


def test_a_benchmark_gives_the_links_and_the_tail_that_a_triangle_cannot():
    thick = exact(np.exp([0.4, 0.2, 0.1]))
    result = chain_ladder(thick * 0, benchmark=thick, tail="auto")
    assert result.links["selected"].tolist() == approx(np.exp([0.4, 0.2, 0.1, 0.1]))
    assert np.isfinite(result.covariance).all()


@pytest.mark.long
def test_the_real_squares():
    real = list(squares())
    plain, with_premium = measure(real, with_premium=False), measure(real, with_premium=True)
    assert plain.loc["squares", "all"] == 164
    assert plain.loc["latest year: Mack's coverage", "all"] == approx(83, abs=0.5)
    errors = plain.index[plain.index.str.contains("absolute")]
    assert (with_premium.loc[errors, "all"] <= plain.loc[errors, "all"]).all()
    for figures in (plain, with_premium):
        assert (figures.loc[["latest year: coverage", "last five years: coverage"]] >= 90).all(axis=None)


def test_claims_whose_first_diagonals_are_missing():
    claims = pd.read_csv(shared("data/australian_injury_claims.csv.gz"), parse_dates=["AccDate", "FinDate"])
    origin, settled = claims["AccDate"].dt.year, claims["FinDate"].dt.year
    counts = pd.crosstab(origin, settled - origin).cumsum(axis=1).loc[1993:1998, :5]
    valued = np.add.outer(counts.index.to_numpy(), counts.columns.to_numpy())
    result = chain_ladder(counts.where((valued > 1993) & (valued <= 1998)))
    assert result.links["selected"][0] == approx(counts.loc[1994:1997, 1].sum() / counts.loc[1994:1997, 0].sum())
