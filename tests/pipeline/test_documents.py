"""The report and the workbook."""

import base64
import re
from html.parser import HTMLParser
from xml.etree import ElementTree

import openpyxl
import pandas as pd
import pytest
from markdown_it import MarkdownIt
from pytest import approx

from tariff_pipeline import rate_frame, run_review
from tariff_pipeline.orchestration.metadata import markdown_table
from tests.pipeline.helpers import FACTORS, motor, policies

HOSTILE = {"North": "<script>alert(1)</script>", "South": "=1+1", "East": "../$x$'; DROP TABLE rows; --\"|[a](b)*"}
NAME = "../<b>zo\"n'e</b>"


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def hostile(tmp_path_factory):
    folder = tmp_path_factory.mktemp("hostile") / "it's [here]"
    frame = policies().replace(HOSTILE).rename(columns={"zone": NAME})
    review = motor(
        folder,
        frame,
        factors={NAME: {}, "age": FACTORS["age"], "Terms": {"column": "cover"}},
        models=None,
        subdivisions=None,
    )
    run_review(review, 2023, select=["tariff"])
    return run_review(review), frame


def test_the_report_is_whole_and_self_contained(hostile):
    html = (hostile[0].folder / "report.html").read_text(encoding="utf-8")
    sections = "decision drivers factors today impact level large"
    sections += " data adequacy tables models subdivisions interaction grm validation lineage glossary"
    assert re.findall(r'<section id="(\w+)"', html) == sections.split()
    page = Page(html)
    assert all(link.startswith(("#", "data:")) for link in page.links)
    assert "from the previous tariff (motor 2023 v0001)" in page.text and not re.search(
        r"\b(nan|None)\b(?! found)", page.text
    )


def test_users_text_stays_text(hostile):
    outcome, frame = hostile
    page = Page((outcome.folder / "report.html").read_text(encoding="utf-8"))
    assert "script" not in page.tags and all(level in page.text for level in (NAME, *HOSTILE.values()))
    for link in (link for link in page.links if link.startswith("data:")):
        assert not ElementTree.fromstring(base64.b64decode(link.partition(",")[2])).findall(".//{*}script")
    assert len(list((outcome.folder / "subdivisions").glob("*.parquet"))) == 3
    assert rate_frame(outcome.folder, frame) @ frame["exposure"] == approx(frame["amount"].sum())

    cells = [cell for sheet in openpyxl.load_workbook(outcome.folder / "tariff.xlsx") for row in sheet for cell in row]
    assert {cell.data_type for cell in cells if cell.value == "=1+1"} == {"s"}
    preview = Page(MarkdownIt().enable("table").render(markdown_table(pd.DataFrame({NAME: list(HOSTILE.values())}))))
    assert preview.tags == {"table", "thead", "tbody", "tr", "th", "td"} and all(
        level in preview.text for level in HOSTILE.values()
    )
