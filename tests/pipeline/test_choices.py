"""Relativities that are selected in a spreadsheet."""

import openpyxl
import pandas as pd
import pytest
from pytest import approx

from tariff_pipeline import AwaitingApprovalError, InputError, compare_tariffs, load_review, load_tariff, rate_frame
from tariff_pipeline.ingest.choices_file import read_choices
from tariff_pipeline.review.data import FileOptions
from tariff_pipeline.steps.graph import ReviewGraph
from tariff_pipeline.workflow.runner import run_step
from tests.pipeline.helpers import FACTORS, motor, policies, recalculated, records_of, run_steps
from tests.pipeline.perils import portfolio, with_perils

HOSTILE = '=HYPERLINK("x") <script>alert(1)</script>'


def run(review_file, year=2024):
    """Run the steps that are out of date, and return their names."""
    graph = ReviewGraph(load_review(review_file), review_file.parent / "output", year)
    stale = [name for name in graph.steps if name not in graph.current()]
    for name in stale:
        run_step(graph, name, "test")
    return stale


def sheet_of(path):
    table = pd.read_excel(path, "Selection", header=5, dtype={"Level": str}, engine="openpyxl")
    return table.set_index([name for name in ("Peril", "Factor", "Level") if name in table])


def edit(path, copy, edits):
    """`edits` has, by the first cells of a row, new values by heading."""
    book = openpyxl.load_workbook(path)
    headings, *rows = book["Selection"].iter_rows(min_row=6)
    for key, values in edits.items():
        (row,) = (row for row in rows if tuple(cell.value for cell in row[: len(key)]) == key)
        for heading, cell in zip(headings, row, strict=True):
            cell.value = values.get(heading.value, cell.value)
            cell.data_type = "s" if cell.value == HOSTILE else cell.data_type
    book.save(copy)


def relativity(folder, quote, **levels):
    base, other = rate_frame(folder, pd.DataFrame([quote, quote | levels]))
    return other / base


@pytest.mark.slow
def test_a_choice_is_charged_recorded_and_carried_on(tmp_path):
    book, quote = policies(rows=3000), {"zone": "North", "age": 60, "cover": 1}
    run(motor(tmp_path, book))
    folder = tmp_path / "output/motor/2024"
    plain, workbook = load_tariff(folder), folder / "tariff.xlsx"
    assert read_choices(workbook, FileOptions()) == []
    gain_before = records_of(tmp_path / "review.yaml")["selection"].figures["holdout_gain"]

    # The workbook is edited in place, and then named.
    edit(workbook, workbook, {("zone", "East"): {"Selected": 0.9, "Reason": HOSTILE}})
    edited = workbook.read_bytes()
    assert run(tmp_path / "review.yaml") == ["workbook"] and workbook.read_bytes() == edited
    review = motor(tmp_path, book, selection={"choices": "output/motor/2024/tariff.xlsx"})
    assert run(review) == ["selection", "impact", "tariff", "workbook", "report"] and run(review) == []
    assert workbook.read_bytes() == edited and relativity(folder, quote, zone="East") == approx(0.9)
    (choice,) = load_tariff(folder).manifest["choices"]
    assert (choice["level"], choice["base"], choice["selected"], choice["reason"]) == ("East", "North", 0.9, HOSTILE)
    lost = gain_before - records_of(review)["selection"].figures["holdout_gain"]
    assert choice["holdout_gain_lost"] == approx(lost) and lost > 0
    report = (folder / "report.html").read_text(encoding="utf-8")
    assert "&lt;script&gt;alert(1)" in report and "<script>alert" not in report
    assert any(line.startswith("choices.zone = East") for line in compare_tariffs(plain.folder, folder).settings)
    assert sheet_of(folder / "tariff.2.xlsx").loc[("zone", "East"), ["Selected", "Reason"]].tolist() == [0.9, HOSTILE]

    # A copy of the new workbook carries the choice on, and only its reason changes.
    edit(folder / "tariff.2.xlsx", workbook, {("zone", "East"): {"Reason": "Competition"}})
    assert run(review)[0] == "selection"
    manifest = load_tariff(folder).manifest
    assert (manifest["version"], manifest["choices"][0]["reason"]) == ("v0003", "Competition")

    # A year on, everything is fitted anew, and South has become the largest zone.
    later = pd.concat([book, policies(seed=1, rows=3000).assign(year=2025, zone="South")])
    run_steps(motor(tmp_path, later, selection={"choices": "output/motor/2024/tariff.xlsx"}), 2025, until="workbook")
    assert relativity(folder.with_name("2025"), quote, zone="East") == approx(0.9)
    levels = sheet_of(folder.with_name("2025") / "tariff.xlsx")
    assert levels["Reason"].count() == 1 and levels["Current"]["zone", "East"] == approx(0.9)


@pytest.mark.long
def test_perils_are_selected_while_the_review_waits_for_approval(tmp_path):
    book, claims = portfolio()
    in_the_pair = claims[claims["policy"].isin(book.query("zone == 'East' and cover == 3")["policy"])]
    keys = {
        "tables": (book, pd.concat([claims, *[in_the_pair.query("kind == 'Glass'")] * 2])),
        "models": {"m": {"method": "gam", "pairs": [["zone", "cover"]]}},
        "factors": FACTORS | {"age": {"bands": "auto"}, "cover": {"base": 1}},
    }
    with pytest.raises(AwaitingApprovalError):
        run_steps(with_perils(tmp_path, publish={"approval": True}, **keys))
    folder = tmp_path / "output/motor/2024"
    edits = {("glass", "cover", "3"): {"Selected": "=5/2", "Reason": "Repairs"}}
    edit(folder / "selection.xlsx", tmp_path / "mine.xlsx", edits)
    with pytest.raises(InputError, match=r"sheet 'Selection', cell H\d+: The formula was never calculated"):
        read_choices(tmp_path / "mine.xlsx", FileOptions())
    recalculated([tmp_path / "mine.xlsx"])
    ran = run(with_perils(tmp_path, selection={"choices": "done/mine.xlsx"}, **keys))
    assert not any("models/" in name or "cells" in name for name in ran)
    published = load_tariff(folder)
    assert [(choice["peril"], choice["level"]) for choice in published.manifest["choices"]] == [("glass", "3")]
    for zone in ("North", "South", "East"):
        assert relativity(published.perils["glass"].folder, {"zone": zone, "age": 40, "cover": 1}, cover=3) == approx(
            2.5
        )
    assert not (folder / "selection.xlsx").exists()
    assert "lose their pairs with 'zone'" in " ".join(
        records_of(tmp_path / "review.yaml")["perils/glass/selection"].notes
    )


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("choices")
    selection = {"choices": "choices.csv", "overrides": {"cover": {2: 1.1}}, "rounding": {"relativities": 2}}
    factors = FACTORS | {"cover": {"base": 1}}
    review = motor(folder, policies(rows=600), factors=factors, selection=selection)
    (folder / "choices.csv").write_text("factor,level,selected,reason")
    run_steps(review, until="comparison")
    return review


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("zone,East,1.2,", "line 2: The choice of 1.2 for 'East' of 'zone' has no reason"),
        ("zone,West,1.2,why", "line 2: 'zone' has no level 'West'"),
        ("region,East,1.2,why", "The tariff has no factor 'region'"),
        ("zone,North,1.2,why", "'North' of 'zone' is the base level"),
        ("zone,East,-1,why", "'-1' is no positive number"),
        ("zone,East,10%,why", "'10%' is no positive number"),
        ("zone,East,,why", "Nothing is selected"),
        ("zone,East,1.2,why\nZone,EAST,1.2,why", "line 3: 'East' of 'zone' is also chosen in line 2"),
        ("cover,2,1.2,why", "`selection.overrides` gives '2' of 'cover' 1.1"),
        ("zone,East,1.234,why", "keeps 2 decimals"),
        ("cover,3,1.2,why,2", "relative to '2', but the base level of 'cover' is now '1'"),
        ("zone,East,1.2,why,,fire", "The review has no peril 'fire'"),
        ("zone,East,1.2,why,,,more", "more fields than the header"),
    ],
)
def test_a_choice_that_cannot_hold_is_refused_with_its_place(fitted, rows, message):
    fitted.with_name("choices.csv").write_text(f"factor,level,selected,reason,base level,peril\n{rows}\n")
    with pytest.raises(InputError, match=message):
        run_steps(fitted, until="selection", only=True)


def test_a_table_made_by_hand(fitted):
    lines = [
        "Our choices",
        "",
        "Reason;Selected;Level;Factor;Indicated",
        "Nähe;1,25;east;Zone;1,4",
        ";0,9;South;zone;0,9",
        ";1;North;zone;",
    ]
    fitted.with_name("choices.csv").write_text("\r\n".join(lines), encoding="cp1252")
    chosen = pd.read_parquet(run_steps(fitted, until="selection", only=True) / "selection/choices.parquet")
    assert chosen[["level", "base", "selected", "reason"]].to_numpy().tolist() == [["East", "North", 1.25, "Nähe"]]
