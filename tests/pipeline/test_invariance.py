"""The order of the factors, the spelling of levels and the base levels are only ways of writing a review down."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from tariff_pipeline import rate_frame
from tests.pipeline import perils
from tests.pipeline.helpers import COLUMNS, FACTORS, motor, policies, records_of, run_steps

RESPELLED = {"North": "zone 1", "South": "zone 3", "East": "zone 2"}


def test_folds_without_a_key_follow_neither_rows_nor_factors_nor_spelling(tmp_path):
    book = policies().assign(exposure=1.0)
    keys = {"policies": {"path": "policies.csv", **COLUMNS}}
    plain = pd.read_parquet(run_steps(motor(tmp_path, book, **keys), until="cells") / "folds.parquet")
    shuffled = book.sample(frac=1, random_state=0).replace({"zone": RESPELLED})
    review = motor(tmp_path, shuffled, factors=dict(reversed(FACTORS.items())), **keys)
    other = pd.read_parquet(run_steps(review, until="cells") / "folds.parquet")

    def by_fold(cells):
        return cells.astype(dict.fromkeys(FACTORS, str)).set_index([*FACTORS, "fold"]).sort_index()

    pd.testing.assert_frame_equal(by_fold(plain.astype({"zone": str}).replace({"zone": RESPELLED})), by_fold(other))
    assert np.allclose(plain.groupby("fold")["rows"].sum(), len(book) / 5, rtol=0.1)


def outcome(folder, book, factors, keys):
    """The premiums, the comparisons and what the committee is told, with the levels spelled as at first."""
    review = motor(folder, book, factors=factors, **keys)
    results = run_steps(review)
    decision = records_of(review)["impact"].data
    texts = [*decision["answers"].values(), *(worry["text"] for worry in decision["worries"])]
    for level, respelled in RESPELLED.items():
        texts = [text.replace(respelled, level) for text in texts]
    numbers = [
        *rate_frame(results, book),
        *pd.read_parquet(results / "impact/summary.parquet").select_dtypes("number").to_numpy(float).ravel(),
        *(worry["amount"] or 0 for worry in decision["worries"]),
        *(decision["drivers"].get(name, 0) for name in FACTORS),
    ]
    return texts, np.array(numbers)


@pytest.mark.parametrize(
    ("seed", "with_perils"),
    [
        pytest.param(0, False, marks=pytest.mark.slow),
        *(pytest.param(seed, seed > 1, marks=pytest.mark.long) for seed in range(1, 6)),
    ],
)
def test_no_premium_comparison_or_worry_follows_the_way_of_writing(tmp_path, seed, with_perils):
    book, _ = perils.portfolio(seed, rows=4000)
    book["exposure"] = 1.0  # So that most rows have the same figures, and no key tells them apart.
    book[["premium_tpl", "premium_damage"]] = book[["premium_tpl", "premium_damage"]].round(-2)
    book["premium"] = book["premium_tpl"] + book["premium_damage"]
    section = {"path": "policies.csv", "exposure": "exposure", "premium": "premium"}
    liability = {"claim_count": "n_TPL", "claim_amount": "amount_TPL"}
    glass = {"claim_count": "n_Glass", "claim_amount": "amount_Glass", "covered": "cover > 1"}
    keys = {
        "policies": section if with_perils else section | liability,
        "perils": {"liability": liability, "glass": glass} if with_perils else {},
        "models": {"model": {"method": "gam" if seed % 2 == 0 else "marginal_totals"}},
        "publish": {"model": "model"},
        "selection": {"loadings": perils.LOADINGS, "credibility": ["zone"], "monotone": {"age": "decreasing"}},
    }
    rewritten = {
        "cover": FACTORS["cover"] | {"base": 3},
        "age": FACTORS["age"] | {"base": "<30"},
        "zone": {"base": RESPELLED["South"]},
    }
    texts, numbers = outcome(tmp_path / "plain", book, FACTORS, keys)
    other_texts, other_numbers = outcome(tmp_path / "rewritten", book.replace({"zone": RESPELLED}), rewritten, keys)
    assert other_texts == texts
    assert other_numbers == approx(numbers, rel=1e-4, abs=1e-8, nan_ok=True)
