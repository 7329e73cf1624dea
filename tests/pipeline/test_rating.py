"""Quotes that are written as the review's policies were, and comparisons that no base level moves."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from tariff_pipeline import compare_tariffs, rate_file, rate_frame
from tests.pipeline.helpers import COLUMNS, motor, policies, run_steps, write_review


def test_the_reviews_options_settle_what_a_file_of_quotes_leaves_in_doubt(tmp_path):
    lines = ["town~since~sum~exposure~claims~amount", "Łódź~23-06-14~1.250~1~1~400", "Łódź~08-03-22~900~1~1~100"]
    (tmp_path / "policies.csv").write_text("\n".join(lines), encoding="cp1250")
    options = {"encoding": "cp1250", "delimiter": "~", "decimal": "comma", "date_format": "%y-%m-%d"}
    derive = {"risk": "town || (year(since) > 2020) || (sum > 1000)"}
    section = {"path": "policies.csv", **COLUMNS, **options, "derive": derive}
    folder = run_steps(write_review(tmp_path, policies=section, factors={"risk": {}}))
    (tmp_path / "usual.csv").write_text("town,since,sum\nŁódź,2023-06-14,1250.5\nŁódź,2008-03-22,9.5", encoding="utf-8")
    for quotes in ("policies.csv", "usual.csv"):
        rate_file(folder, tmp_path / quotes, tmp_path / "rated.csv")
        assert list(pd.read_csv(tmp_path / "rated.csv")["rate"]) == approx([400, 100])
    quote = pd.DataFrame({"town": ["Łódź"], "since": "23-06-14", "sum": 1250})
    assert list(rate_frame(folder, quote)) == approx([400])


@pytest.mark.slow
def test_base_levels_the_order_of_factors_and_spellings_move_no_comparison(tmp_path):
    book = policies()
    book["amount"] = 100.0 * book["exposure"] * np.where((book["age"] < 30) & (book["zone"] == "East"), 3, 1)
    book["claims"] = 1
    term = {"name": "young in the east", "where": {"age": "<30", "zone": "East"}}
    model = {"method": "grm", "family": "normal", "base": [], "terms": [term]}

    def published(name, frame, factors):
        return run_steps(motor(tmp_path / name, frame, factors=factors, models={"m": model}))

    age = {"bands": [30]}
    first = published("first", book, {"zone": {"base": "North"}, "age": age | {"base": "30+"}})
    respelled = book.replace({"zone": {"South": "SOUTH"}})
    second = published("second", respelled, {"age": age | {"base": "<30"}, "zone": {"base": "SOUTH"}})
    same = compare_tariffs(first, second)
    assert same.relativities[["change", "effect_change"]].to_numpy() == approx(np.zeros((5, 2)), abs=1e-6)
    assert same.base_rates == approx((100, 100))

    dearer = book.assign(amount=book["amount"] * np.where(book["zone"] == "North", 1.2, 1))
    latest = book[book["year"] == 2024]
    average = 1.2 ** np.average(latest["zone"] == "North", weights=latest["exposure"])
    for base in ("North", "East"):
        new = published(base, dearer, {"zone": {"base": base}, "age": age})
        moved = compare_tariffs(second, new).relativities.set_index("level")["effect_change"] + 1
        expected = {"North": 1.2 / average, "South": 1 / average, "East": 1 / average, "<30": 1, "30+": 1}
        assert moved.to_dict() == approx(expected)
