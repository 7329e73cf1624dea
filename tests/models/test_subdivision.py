"""Figures from Schmitter and Straub's paper and Gruenig's example in it."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from tariff_models import Factor, ModelError, pseudo_periods, rank_subdivisions
from tariff_models.subdivision import search
from tariff_models.subdivision.criteria import Experience
from tests.models.portfolios import grid

VOLUME = np.array([[110, 134, 247], [445, 700, 482], [249, 367, 424]])
RATIO = np.array([[1.018, 0.381, 0.437], [0.690, 0.966, 0.672], [1.040, 0.398, 0.528]])
FACTORS = ["a", Factor("h", ordered=True)]
AGES = {"": "a0 | a1 | a2", "12": "a0 + a1 | a2", "13": "a0 + a2 | a1", "23": "a0 | a1 + a2", "all": "a0 + a1 + a2"}
POWERS = {"": "h0 | h1 | h2", "12": "h0 + h1 | h2", "23": "h0 | h1 + h2", "all": "h0 .. h2"}
PAPERS_W = [
    ("", "", 6.6), ("12", "", 6.9), ("13", "", 10.5), ("23", "", 4.1), ("", "12", 3.8), ("", "23", 8.8),
    ("12", "12", 4.6), ("12", "23", 8.0), ("13", "12", 6.2), ("13", "23", 14.5), ("23", "12", 4.1), ("23", "23", 5.4),
    ("all", "", 5.9), ("", "all", 5.9), ("all", "12", 9.7), ("all", "23", 7.1), ("12", "all", 4.3), ("13", "all", 11.6),
    ("23", "all", 3.98), ("all", "all", 0),  # The paper misprints no. 19 as 3.4.
]  # fmt: skip


def frame_of(volume, losses, names):
    volume = np.broadcast_to(volume, np.shape(losses))
    return grid(**dict(zip(names, volume.shape, strict=True))).assign(
        exposure=volume.ravel(), claim_amount=np.ravel(losses)
    )


def test_the_papers_twenty_values_of_w():
    result = rank_subdivisions(frame_of(VOLUME, VOLUME * RATIO, "ah"), FACTORS)
    w = result.ranking.set_index("grouping")["W"] * 1000
    assert len(w) == 20
    for ages, powers, expected in PAPERS_W:
        assert w[f"a: {AGES[ages]}; h: {POWERS[powers]}"] == approx(expected, abs=0.1)
    assert result.recommended is None and result.ranking["T"].isna().all()
    assert "V and T cannot be had" in result.notes[0]


def test_two_classes_worked_by_hand():
    frame = frame_of([[100, 100, 200], [50, 100, 50]], [[50, 70, 100], [45, 80, 55]], "ay")
    best = rank_subdivisions(frame, ["a"], period="y").ranking.iloc[0]
    assert list(best[["W", "V", "T"]]) == approx([0.0272222, 0.0025, 0.0247222], abs=5e-8)
    assert best["recommended"] and best["classes"] == 2


def test_a_class_missing_in_a_year_uses_its_own_periods():
    frame = frame_of([[100, 100, 200], [0, 100, 100]], [[50, 70, 100], [0, 80, 100]], "ay")
    assert rank_subdivisions(frame, ["a"], period="y").ranking["V"][0] == approx((3 / 2 + 2 / 1) / 600 / 2)


@pytest.mark.parametrize(("spread", "low", "high"), [(1, 0.52, 0.60), (0.25, 0.99, 1)])
def test_recovery_of_the_natural_subdivision(spread, low, high):
    mean = np.array([[1, 0.55, 0.55], [0.7, 0.85, 0.85], [1, 0.55, 0.55]])[..., None]
    deviation = spread * np.array([[0.25, 0.33, 0.33], [0.21, 0.425, 0.425], [0.25, 0.33, 0.33]])[..., None]
    variance, volume = np.log1p((deviation / mean) ** 2), np.repeat(VOLUME[..., None] / 5, 5, axis=-1)
    random, recovered = np.random.default_rng(0), []
    groupings = search.candidates(Experience(volume, volume), [False, True], 0.85)[0]
    for _ in range(2000):
        ratios = random.lognormal(np.log(mean) - variance / 2, np.sqrt(variance), volume.shape)
        best = groupings.criteria(Experience(volume, volume * ratios)).recommendation(0.85)
        recovered.append(np.array_equal(groupings[best], [[0, 1, 0], [0, 1, 1]]))
    assert low <= np.mean(recovered) <= high


@settings(max_examples=150)
@given(st.integers(0, 10**6), st.integers(2, 11), st.sampled_from([0, 15]), st.sampled_from([0.5, 0.85, 1]))
def test_dynamic_programming_equals_enumeration(seed, levels, min_volume, shortlist):
    random = np.random.default_rng(seed)
    volume = random.uniform(1, 5, (levels, 4)) * (random.random((levels, 4)) < [1, 0.8, 0.8, 0.8])
    volume[0] += 1
    experience = Experience(
        volume, volume * (random.gamma(2, 1, volume.shape) + random.random((levels, 1))), min_volume
    )
    results = []
    for most, name in ((10**5, "exhaustive"), (0, "dynamic programming")):
        groupings, search_name = search.candidates(experience, [True], shortlist, most)
        criteria = groupings.criteria(experience)
        best_t = pd.Series(criteria.T[criteria.admissible]).groupby(criteria.classes[criteria.admissible]).max()
        results.append((best_t.to_dict(), list(groupings[criteria.recommendation(shortlist)][0])))
        assert search_name == name
    assert results[1][0] == approx(results[0][0])
    assert results[1][1] == results[0][1]


def planted(rates, seed=0, noise=0.05):
    rates = np.asarray(rates, dtype=float)[..., None]
    ratios = rates + np.random.default_rng(seed).normal(0, noise, (*rates.shape[:-1], 5))
    return frame_of(100.0, 100 * ratios, "ah"[: rates.ndim - 1] + "y")


@pytest.mark.parametrize("seed", range(3))
def test_fine_bands_of_mere_noise_are_searched_to_the_end(seed):
    # Countless partitions then come close to the best.
    random = np.random.default_rng(seed)
    volume = random.uniform(20, 60, (64, 5))
    losses = random.poisson(0.15 * volume) * random.lognormal(7, 0.6, volume.shape)
    assert search.candidates(Experience(volume, losses), [True], 0.85)[1] == "dynamic programming"


def test_eighty_ages_are_cut_exactly():
    result = rank_subdivisions(planted([3] * 8 + [1] * 52 + [2.5] * 20), [Factor("a", ordered=True)], period="y")
    assert result.search == "dynamic programming"
    assert [levels[0] for levels in result.recommended["a"]] == ["a0", "a8", "a60"]
    assert result.stability == result.agreement == 1


def test_five_hundred_postcodes_are_sorted_into_their_groups():
    result = rank_subdivisions(planted([1, 2] * 250), ["a"], period="y")
    assert result.search == "heuristic"
    assert sorted(map(len, result.recommended["a"])) == approx([250, 250], abs=5)


def test_the_joint_heuristic_finds_classes_that_no_margin_shows():
    result = rank_subdivisions(planted(2 + np.outer([1, -1] * 6, [1] * 6 + [-1] * 6)), FACTORS, period="y")
    assert result.search == "heuristic"
    assert result.recommended["a"][0] == [f"a{i}" for i in range(0, 12, 2)]
    assert [levels[0] for levels in result.recommended["h"]] == ["h0", "h6"]


def test_no_positive_t_recommends_one_class():
    frame = frame_of(10.0, [[1, 9], [9, 2], [3, 7]], "ay")
    assert rank_subdivisions(frame, ["a"], period="y").recommended == {"a": [["a0", "a1", "a2"]]}


def test_noise_makes_a_recommendation_unstable():
    assert rank_subdivisions(planted([1, 1.1, 1.2, 1.3, 1.4], noise=0.4), ["a"], period="y").stability < 0.6


def test_listed_candidates_and_least_volume():
    frame = planted([1, 2, 2, 9])
    listed = rank_subdivisions(frame, ["a"], period="y", candidates=[{"a": [["a0", "a3"]]}, {"a": [["a1", "a2"]]}])
    assert (listed.search, len(listed.ranking)) == ("listed", 3)
    assert listed.recommended == {"a": [["a0"], ["a1", "a2"], ["a3"]]}
    assert len(rank_subdivisions(frame, ["a"], period="y", min_volume=1000).ranking) == 4
    with pytest.raises(ModelError, match="no level 'a7'"):
        rank_subdivisions(frame, ["a"], candidates=[{"a": [["a7"]]}])


def test_standardising_gives_a_factor_no_credit_for_another():
    volume = np.array([[900, 100], [100, 900]])[..., None]
    frame = frame_of(volume, volume * np.array([1, 3])[:, None] * [0.9, 1.0, 1.1], "ahy")
    assert len(rank_subdivisions(frame, ["a"], period="y").recommended["a"]) == 2
    assert len(rank_subdivisions(frame, ["a"], period="y", standardise_by=["h"]).recommended["a"]) == 1


def test_pseudo_periods_ignore_row_order_and_spread_identical_rows():
    rows = pd.DataFrame({"a": ["x"] * 1000 + ["y"] * 500, "exposure": 1.0})
    shuffled = rows.sample(frac=1, random_state=0)
    counts = pd.crosstab(rows["a"], pseudo_periods(rows))
    assert counts.equals(pd.crosstab(shuffled["a"], pseudo_periods(shuffled)))
    assert counts.loc["x"].between(150, 250).all() and len(counts.columns) == 5
