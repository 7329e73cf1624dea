"""The library takes other libraries' tables, and refuses columns that it would misread."""

import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from tariff_models import Cells, ModelError, marginal_totals
from tariff_models.frames import as_frame
from tariff_models.subdivision.ranking import pseudo_periods, rank_subdivisions

DATA = {"zone": ["B", "A", "B", "A"], "year": [1, 1, 2, 2], "exposure": [1.0, 2, 1, 2], "claim_amount": [9, 4, 11, 8]}
POLARS = pl.DataFrame(DATA)
TABLES = [pa.table(DATA), POLARS, *(POLARS.cast({"zone": kind}) for kind in (pl.Categorical, pl.Enum(["B", "A"])))]


@pytest.mark.parametrize("table", TABLES)
def test_polars_and_arrow(table):
    fit = marginal_totals(Cells.from_frame(table, ["zone"]))
    for rates in (fit.predict(table), fit.predict(table, "average"), fit.tariff.predict(table)):
        assert list(rates) == pytest.approx([10, 3, 10, 3])
    assert len(pseudo_periods(table)) == 4
    assert len(rank_subdivisions(table, ["zone"], period="year", resamples=0).ranking) == 2


@pytest.mark.parametrize("table", [POLARS.lazy(), POLARS["zone"], [1]])
def test_what_is_no_table(table):
    with pytest.raises(ModelError, match="not a table"):
        as_frame(table)


@pytest.mark.parametrize("kind", ["timedelta64[us]", object, "duration[us][pyarrow]", "category"])
def test_a_duration_is_no_exposure(kind):
    frame = pd.DataFrame(DATA).assign(exposure=pd.Series([pd.Timedelta(days=365)] * 4).astype(kind))
    with pytest.raises(ModelError, match="durations.*365.25"):
        Cells.from_frame(frame, ["zone"])


@pytest.mark.parametrize("name", ["zone", "exposure"])
def test_a_repeated_column(name):
    with pytest.raises(ModelError, match=f"2 columns named '{name}'"):
        Cells.from_frame(pd.DataFrame(DATA)[[*DATA, name]], ["zone"])
