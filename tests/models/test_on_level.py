"""The parallelogram, against the package chainladder and against areas worked out by hand."""

from datetime import date

import pytest
from pytest import approx

from tariff_models import ModelError
from tariff_models.on_level import parallelogram

CHANGES = {date(2012, 4, 1): -0.01, date(2010, 7, 1): 0.05, date(2011, 1, 1): 0.1}


@pytest.mark.parametrize(
    ("term", "factors"), [(12, [1.136348, 1.043056, 0.992792, 0.999684]), (6, [1.129333, 1.013023, 0.994975, 1])]
)
def test_the_factors_of_chainladder(term, factors):
    assert list(parallelogram(CHANGES, range(2010, 2014), term).values()) == approx(factors, abs=5e-7)


def test_a_part_year():
    # The share of the policies in force that have the new rate rises from none to a half.
    assert parallelogram({date(2024, 1, 1): 0.2}, [2023, 2024], until=date(2024, 6, 30)) == approx(
        {2023: 1.2, 2024: 1.2 / 1.05}
    )


def test_policies_of_two_years_and_no_changes():
    factors = parallelogram({date(2024, 1, 1): 0.2}, [2024, 2025, 2026], term_months=24)
    assert factors == approx({2024: 1.2 / 1.05, 2025: 1.2 / 1.15, 2026: 1})
    assert parallelogram({}, [2024]) == {2024: 1}


def test_refusals():
    with pytest.raises(ModelError, match="above -1"):
        parallelogram({date(2024, 1, 1): -5}, [2024])
    with pytest.raises(ModelError, match="positive number of months"):
        parallelogram(CHANGES, [2024], term_months=0)
    with pytest.raises(ModelError, match="Nothing of 2025 was earned"):
        parallelogram(CHANGES, [2025], until=date(2024, 12, 31))
