"""The previous tariff on this review's levels."""

import numpy as np
import pandas as pd
import pytest

from tariff_pipeline import load_tariff, rate_frame
from tests.pipeline.helpers import motor, policies, run_steps


def test_a_previous_tariff_with_other_bands_groups_and_names_is_compared_and_caps(tmp_path):
    old_factors = {"area": {"column": "zone", "groups": {"Rest": ["North", "South"]}}, "age": {"bands": [30, 55]}}
    old = load_tariff(run_steps(motor(tmp_path / "old", factors=old_factors | {"cover": {}})))
    book = policies()
    book = book[(book["year"] < 2024) | (book["age"] < 78)]  # So the last band has no policy in the latest year.
    factors = {"zone": {"base": "North"}, "age": {"bands": [25, 40, 55, 78], "base": "40-<55"}}
    keys = {"factors": factors, "publish": {"previous": str(old.folder)}, "selection": {"max_change": 0.01}}
    folder = run_steps(motor(tmp_path / "new", book, **keys))

    def old_rate(zone="North", age=45):
        return rate_frame(old.folder, pd.DataFrame({"zone": [zone], "age": [age], "cover": [1]})).iloc[0]

    straddling = book.query("year == 2024 and 25 <= age < 40")
    young = np.average(straddling["age"] < 30, weights=straddling["exposure"])
    expected = {
        "North": old_rate(),
        "South": old_rate(),
        "East": old_rate("East"),
        "<25": old_rate(age=20),
        "25-<40": young * old_rate(age=20) + (1 - young) * old_rate(),
        "40-<55": old_rate(),
        "55-<78": old_rate(age=60),
        "78+": old_rate(age=60),
    }
    table = pd.read_parquet(folder / "selection/relativities.parquet").set_index("level")
    assert (table["previous"] * old_rate()).to_dict() == pytest.approx(expected)
    assert (table["selected"] / table["previous"] - 1).abs().max() == pytest.approx(0.01)


def test_the_cost_of_classes_is_that_of_the_manuals_which_are_kept(tmp_path):
    """Only those under 30 claim more, so the manual's two classes lose what two new ones would keep."""
    (tmp_path / "manual.csv").write_text("factor,level,relativity\nbase,,400\nage,<55,1\nage,55+,0.9\n")
    keys = {"factors": {"age": {"bands": [30, 55]}}, "selection": {"classes": {"age": 2}}, "manual": "manual.csv"}
    folder = run_steps(motor(tmp_path, **keys), until="selection")
    assert pd.read_parquet(folder / "selection/classes.parquet")["first_level"].tolist() == ["<30", "55+"]
    cost = pd.read_parquet(folder / "selection/class_cost.parquet").iloc[0]
    assert cost["holdout_gain_lost"] > cost["holdout_gain"]
