"""The order of the factors, the spelling of levels and the base levels are only ways of writing a review down."""

import numpy as np
import pandas as pd

from tests.pipeline.helpers import COLUMNS, FACTORS, motor, policies, run_steps

RESPELLED = {"North": "a", "South": "c", "East": "b"}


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
