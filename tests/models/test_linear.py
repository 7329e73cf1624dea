import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scipy import sparse

from tariff_models import AliasedError, Cells, marginal_totals
from tariff_models.estimation.linear import cholesky, dependent_columns, sandwich


@given(st.integers(0, 10**6), st.integers(1, 4), st.integers(0, 4))
def test_eliminating_a_long_factor_is_plain_linear_algebra(seed, before, after):
    random = np.random.default_rng(seed)
    design = np.hstack([random.random((200, before)), np.eye(30)[np.arange(200) % 30], random.random((200, after))])
    gram, other = (design.T * random.random(200) @ design for _ in range(2))
    factorised, wanted, vector = cholesky(sparse.csc_array(gram)), np.linalg.inv(gram), random.random(len(gram))
    assert (
        factorised.long.sum() == 30
        and factorised.inverse() == approx(wanted)
        and factorised.variances() == approx(wanted.diagonal())
    )
    assert factorised.solve(vector) == approx(wanted @ vector)
    assert sandwich(sparse.csc_array(gram), sparse.csc_array(other)) == approx(wanted @ other @ wanted)
    design[:, 0] = 1  # The levels' columns add up to it.
    assert dependent_columns(sparse.csc_array(design.T @ design)).sum() == 31


def test_a_long_factor_within_another_is_named_and_a_third_is_not():
    random = np.random.default_rng(0)
    rows = pd.DataFrame({"postcode": random.integers(0, 3000, 30_000), "cover": random.integers(0, 3, 30_000)})
    rows = rows.assign(region=rows["postcode"] // 500, exposure=1.0, claim_count=1)
    with pytest.raises(AliasedError, match="cannot tell 'postcode', 'region' apart"):
        marginal_totals(Cells.from_frame(rows, ["cover", "postcode", "region"], "frequency"))
