"""The report's pictures put each value where their own scales say it is."""

import base64
import re
import struct
import zlib
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tariff_pipeline.report import factor_charts
from tariff_pipeline.report.drawing import BLUE, round_values, spanning


def content(url):
    return base64.b64decode(url.partition(",")[2])


def elements(url, tag):
    return ElementTree.fromstring(content(url)).findall(f"{{http://www.w3.org/2000/svg}}{tag}")


def labels(url):
    return {text.text: [*map(float, re.findall(r"[\d.]+", text.get("transform")))] for text in elements(url, "text")}


def test_a_relativity_is_drawn_over_its_level_at_the_height_of_its_tick():
    names = ["<b>&", "$x$\x00", "c"]
    levels = pd.DataFrame({"level": names, "weight": 1.0, "observed": [1, np.nan, 9], "fitted": [1, 0.5, 2]})
    url = factor_charts.factor(levels, {}, "exposure", ordered=False)
    squares = next(path.get("d") for path in elements(url, "path") if path.get("fill") == BLUE)
    places, text = np.array(re.findall(r"M([\d.]+) ([\d.]+)", squares), float), labels(url)
    assert places[:, 0] == pytest.approx([text[name][0] for name in ("<b>&", "$x$", "c")], abs=0.1)
    assert places[:, 1] == pytest.approx([text["1"][1], (text["0"][1] + text["1"][1]) / 2, text["2"][1]], abs=0.1)
    assert b"nan" not in content(url)


def test_a_pair_is_red_where_it_charges_more_with_its_first_level_on_top():
    table = pd.DataFrame([[1, 1, 2], [0.5, 1, 1]], pd.Index(["top", "low"], name="a"), pd.Index([*"xyz"], name="b"))
    url = factor_charts.pair(table, [False, False])
    png = content(elements(url, "image")[0].get("href"))
    assert struct.unpack(">II", png[16:24]) == (3, 2)
    rows = np.frombuffer(zlib.decompress(png[41:-16]), np.uint8).reshape(2, -1)[:, 1:].reshape(2, 3, 3).astype(int)
    assert np.sign(rows[..., 0] - rows[..., 2]).tolist() == [[0, 0, 1], [-1, 0, 0]]
    assert labels(url)["top"][1] < labels(url)["low"][1]


@given(st.lists(st.floats(-1e12, 1e12).map(lambda x: round(x, 9)) | st.just(np.nan), max_size=4), st.booleans())
def test_a_scale_holds_its_values_and_has_a_few_ticks(values, from_zero):
    low, high = spanning(values, from_zero=from_zero)
    assert all(low <= value <= high for value in values if not np.isnan(value))
    assert 2 <= len(round_values((low, high))) <= 6
