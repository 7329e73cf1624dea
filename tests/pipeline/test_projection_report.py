"""What the report, the workbook and Dagster's UI show of development, trend and the rate level."""

import base64
import re
from datetime import date
from xml.etree import ElementTree

import numpy as np
import openpyxl
import pandas as pd
import pytest
from pytest import approx

from tariff_pipeline import load_review
from tariff_pipeline.demo.insurer import simulate
from tariff_pipeline.orchestration.metadata import metadata_of
from tariff_pipeline.report import charts
from tariff_pipeline.report.page import render_report
from tariff_pipeline.steps.graph import ReviewGraph
from tariff_pipeline.workflow.runner import run_step
from tests.pipeline.renewals import renewal

PERILS = {name: {"where": f"peril = '{name}'"} for name in ("damage", "injury")}


def texts_of(url):
    return [element.text for element in ElementTree.fromstring(base64.b64decode(url.partition(",")[2])).iter()]


def run(review_file):
    graph = ReviewGraph(load_review(review_file), review_file.parent / "output", 2025)
    return graph.folder.path, {name: run_step(graph, name, "test") for name in graph.steps}


def test_the_walk_names_each_step_and_states_the_change():
    steps = pd.DataFrame({"step": ["reported", "development", "on-level"], "loss_ratio": [0.7, 0.95, 0.9]})
    summary = {"permissible_loss_ratio": 0.75, "indicated_change": 0.2}
    summary |= {"indicated_change_lower": 0.1, "indicated_change_upper": 0.3}
    texts = texts_of(charts.walk(steps.assign(change=steps["loss_ratio"].diff()), summary))
    assert {"70.0%", "+25.0", "-5.0", "90.0%", "current rates", "+20.0%", "95%: +10.0% to +30.0%"} <= set(texts)


def test_the_selected_line_goes_on_through_years_that_lie_on_it():
    years = pd.DataFrame({"time": [2023.5, 2024.5], "index": [1.0, 1.1], "upper": [1.1, 1.3]})
    assert charts._selected_line(years, 0.1, np.array([2023.5, 2026.5])) == approx([1, 1.331])


@pytest.mark.first_case_in_ci
@pytest.mark.slow
@pytest.mark.parametrize("with_perils", [False, True])
def test_a_projected_review_is_shown_in_the_report_the_workbook_and_dagster(tmp_path, with_perils):
    insurer = simulate(policies=3000, first_year=2020, perils=with_perils)
    folder, contexts = run(renewal(tmp_path, insurer, **({"perils": PERILS} if with_perils else {})))
    schemas = [metadata_of(context).get("dagster/column_schema") for context in contexts.values()]
    undescribed = {column.name for schema in schemas if schema for column in schema.columns if not column.description}
    assert not undescribed

    page = (folder / "report.html").read_text(encoding="utf-8")
    assert "that start from 2026-07-01 to 2027-06-30." in page
    assert page.count("<h4>Triangle of the claim amount") == page.count("<h4>Annual trends") == 1 + with_perils
    walk = re.search(r'<section id="level">.*?src="(.*?)"', page, re.DOTALL)[1]
    assert "Indicated change" in texts_of(walk)

    book = openpyxl.load_workbook(folder / "tariff.xlsx")
    suffix = " injury" if with_perils else ""
    assert {"Rate level", f"Trend{suffix}"} <= set(book.sheetnames)
    rows = list(book[f"Development{suffix}"].values)
    headings = [row[0] for row in rows].index("Triangle of the claim count") + 2
    claims = pd.read_csv(tmp_path / "claims.csv")
    claims = claims[claims["peril"] == "injury"] if with_perils else claims
    first_year = claims[(claims["loss_date"] < "2021") & (claims["booked"] < "2021")]
    assert rows[headings][:3] == ("year", "12 months", "24 months")
    assert rows[headings + 1][:2] == (2020, first_year["claim"].nunique())


@pytest.mark.slow
def test_a_review_that_stops_after_any_step_has_a_report(tmp_path):
    insurer = simulate(policies=3000, first_year=2020, valuation=date(2025, 6, 30))
    _, contexts = run(renewal(tmp_path, insurer))
    for name in ("sums", "on_level", "development", "trend", "cells"):
        assert "Nothing was published" in render_report(contexts[name], "It stopped.")
    assert "claim count, first part of each year" in render_report(contexts["trend"], "It stopped.")
