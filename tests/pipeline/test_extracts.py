"""Extracts as reports, spreadsheets and other systems write them."""

import io
import random
import sys
import tracemalloc
from datetime import date

import duckdb
import openpyxl
import pandas as pd
import pyreadstat
import pytest
import xlsxwriter
from pytest import approx

from tariff_pipeline import InputError, load_review
from tariff_pipeline.database import connect
from tariff_pipeline.ingest.load import load_table
from tariff_pipeline.ingest.totals import candidates, sums
from tariff_pipeline.reading.formats.opening import open_table
from tariff_pipeline.reading.formats.table import Slot
from tariff_pipeline.reading.sources import describe_sources, find_files
from tariff_pipeline.reading.values.levels import levels_of, width_twins
from tariff_pipeline.review.data import FactorSpec, FileOptions
from tests.pipeline import fuzz
from tests.pipeline.helpers import COLUMNS, by_zone, read, write_review

NAMES = ["zone", "exposure", "claims", "amount"]
ROWS = [["A", 1.0, 1, 1200], ["A", 0.5, 0, 0], ["B", 2.0, 1, 2500], ["B", 1.5, 2, 1500]]
FRAME = pd.DataFrame(ROWS, columns=NAMES)
CSV = FRAME.to_csv(index=False)
HEADER, BODY = CSV.split("\n", 1)


def staged(path, roles=("text", "number", "number", "number"), names=NAMES, **options):
    """The rows with fields, as text, and the notes."""
    with connect() as database:
        table = open_table(database, path, FileOptions(**options), names)
        table.stage(database, "v", [Slot(table.position(n, ""), role) for n, role in zip(names, roles, strict=True)])
        rows = database.connection.sql("FROM v WHERE ragged IS NULL ORDER BY line").fetchall()
    return [[str(cell) for cell in row[2:-1]] for row in rows], " ".join(table.notes)


def assert_rows(path, note="", **options):
    rows, notes = staged(path, **options)
    assert [[zone, *map(float, figures)] for zone, *figures in rows] == ROWS and note in notes


def file(folder, content, name="data"):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / name


def book(folder, **sheets):
    with xlsxwriter.Workbook(folder / "a.xlsx") as excel_file:
        for name, rows in sheets.items():
            sheet = excel_file.add_worksheet(name)
            for number, row in rows.items() if isinstance(rows, dict) else enumerate(rows):
                sheet.write_row(number, 0, row)
    return folder / "a.xlsx"


def totals(folder, text, factors=("zone", "cover")):
    """The lines taken for totals, and those set aside."""
    path = file(folder, "zone,cover,exposure,claims,amount\n" + text.replace(" / ", "\n") + "\n")
    keys = {"policies": {"path": "data", **COLUMNS}, "factors": {name: {} for name in factors}}
    load_table(load_review(write_review(folder, **keys)), "policies", [path], folder / "a.db", 2024)
    with duckdb.connect(folder / "a.db") as connection:
        rows = connection.sql("SELECT line, status, reason FROM rows ORDER BY line").fetchall()
    return [line for line, status, _ in rows if status], [line for line, status, why in rows if why and not status]


A, B = "A,x,10,1,100 / A,y,20,2,300", "B,x,5,1,50 / B,y,7,0,0"
TOTALS = {
    "worded": (f"{A} / A Total,,30,3,400 / {B} / B Total,,12,1,50 / Grand Total,,42,4,450", [4, 7, 8], []),
    "blank": (f"{A} / A,,30,3,400 / {B} / B,,12,1,50 / ,,42,4,450", [4, 7, 8], []),
    "over their rows": (f"Total,,42,4,450 / A,Total,30,3,400 / {A} / B,Total,12,1,50 / {B}", [2, 3, 6], []),
    "margins": (f"{A} / {B} / All,x,15,2,150 / All,y,27,2,300 / A,All,30,3,400 / B,All,12,1,50", [6, 7, 8, 9], []),
    "a group of one": (f"C,x,3,1,9 / C Total,,3,1,9 / {A} / A Total,,30,3,400", [3, 6], []),
    "one group only": (f"{B} / {A} / A Total,,30,3,400 / C,x,3,1,9", [6], []),
    "out of date": (f"{A} / Subtotal,,35,3,400 / {B} / Subtotal,,12,1,50 / C,x,3,1,9", [7], [4]),
    "nearly the sum": (f"{A} / A Total,,31,3,400 / {B} / C,x,3,1,9", [], [4]),
    "a real level": ("A,x,1,0,0 / A,Total,1,0,0 / B,x,1,1,5 / B,Total,1,0,0 / ,x,1,0,0 / B,x,1,0,0", [], []),
    "both": ("A,x,1,1,5 / A,Total,2,0,0 / A Total,,3,1,5 / B,Total,4,1,7 / B,x,1,0,0 / B Total,,5,1,7", [4, 7], []),
}


@pytest.mark.parametrize(("text", "marked", "aside"), TOTALS.values(), ids=TOTALS)
def test_subtotals(tmp_path, text, marked, aside):
    assert totals(tmp_path, text) == (marked, aside)


@pytest.mark.parametrize("seed", range(8))
def test_policies_with_missing_levels_and_like_figures_are_no_totals(tmp_path, seed):
    draw = random.Random(seed)
    zones, covers = ["A", "B", *[""] * draw.choice([1, 6])], ["x", "y", "z", ""]
    rows = [
        ",".join(map(draw.choice, (zones, covers, ["0", "0.5", "1", "1", "1"], ["0,0"] * 4 + ["1,500"])))
        for _ in range(draw.choice([12, 40, 300]))
    ]
    assert totals(tmp_path, " / ".join(rows))[0] == []


def test_a_subtotal_labelled_in_an_unused_column(tmp_path):
    text = "p1,x,1,1,5 / p2,x,2,0,0 / Total,x,3,1,5 / p3,y,4,1,7 / p4,y,1,0,0 / Total,y,5,1,7"
    assert totals(tmp_path, text, ["cover"]) == ([4, 7], [])


def test_subtotals_deep_in_a_large_file(tmp_path, monkeypatch):
    monkeypatch.setattr(candidates, "FEW_ROWS", 100)
    text = "A,x,1,1,2 / " * 300 + "A,,300,300,600 / B,x,1,0,0 / B,y,1,1,2 / B,,2,1,2 / C,x,1,0,0"
    assert totals(tmp_path, text) == ([302, 305], [])


def test_missing_levels_are_not_each_weighed_as_a_total(tmp_path, monkeypatch):
    weighed, count = [], sums._count_rows_summed
    monkeypatch.setattr(sums, "_count_rows_summed", lambda rows, *rest: weighed.append(len(rows)) or count(rows, *rest))
    assert totals(tmp_path, "A,x,1,1,2 / B,x,1,0,0 / ,,1,0,0 / " * 300 + ",,900,300,600") == ([902], [])
    assert max(weighed) == 1


def test_units_and_footers_are_in_the_reconciliation(tmp_path):
    result = read(tmp_path, f"{HEADER}\n,years,number,EUR\n{BODY}{CSV}Total,10,8,10400\n\nSource: ledger,,,\n")
    assert by_zone(result) == {"A": 3, "B": 7} and result.rejected.empty
    assert result.reconciliation.set_index("step")["rows"].to_dict() == {"read": 12, "totals rows": 4, "in cells": 8}


LAYOUTS = {
    "footer": (CSV + "\nZone,Jahre,Anzahl,Aufwand\nPage 1 of 1\n", "a footer at lines 7 to 8"),
    "units": (f"{HEADER}\ntext,years,#,EUR 000\n{BODY}", "EUR 000"),
    "dashes": (f"{HEADER}\n,-,,-\n{BODY}", "units"),
    "two rows": (f"zone,exposure,Losses,\n,,claims,amount\n{BODY}", "two rows"),
    "dittos": (f'{HEADER},note\nA,1,1,1200,"\n",0.5,0,0,x\nB,2,1,2500,\n",1.5,2,1500,"', "lines 2, 3, 5"),
    "long field": (CSV.replace("\n", ",é\n").replace("0,é", "0," + "é" * 140_000, 1).encode("cp1252"), "cp1252"),
    "zip": (fuzz.zipped({"a.csv": CSV, "__MACOSX/._a.csv": "x", "README.txt": "Hello"}), "README.txt"),
    "zip of two": (fuzz.zipped({"a": FRAME[:2].to_csv(), "b": FRAME[2:].iloc[:, ::-1].to_csv(sep=";")}), "2 files"),
    "zip of Parquet": (
        fuzz.zipped({f"zone={z}/a": rows[NAMES[1:]].to_parquet() for z, rows in FRAME.groupby("zone")}),
        "",
    ),
}


@pytest.mark.parametrize(("content", "note"), LAYOUTS.values(), ids=LAYOUTS)
def test_layouts(tmp_path, content, note):
    assert_rows(file(tmp_path, content), note)


@pytest.mark.parametrize("row", ["New York,,,", "C,NA,NA,NA", "A,x,y,z"])
def test_a_damaged_last_row_is_no_footer(tmp_path, row):
    assert len(staged(file(tmp_path, CSV + row))[0]) == 5


REFUSED = {
    "lines 2 to 4": CSV.replace("1200", '"1200').replace("2500", '2500"'),
    "PDF document, which is not supported": b"%PDF-1.7\n",
    "binary format, which is not supported": random.Random(0).randbytes(2000),
    "OpenDocument": fuzz.zipped({"content.xml": ""}),
    "with `table`": fuzz.zipped({"a.csv": CSV, "b.csv": "id,paid\n1,2\n"}),
    "'amount' is a number in .* missing": fuzz.zipped({"a": FRAME.to_parquet(), "b": FRAME[NAMES[:3]].to_parquet()}),
    "Delta": fuzz.zipped({"a": FRAME.to_parquet(), "_delta_log/0.json": "{}"}),
}


@pytest.mark.parametrize(("message", "content"), REFUSED.items(), ids=REFUSED)
def test_refusals(tmp_path, message, content):
    with pytest.raises(InputError, match=message):
        staged(file(tmp_path, content))


def test_table_picks_a_member(tmp_path):
    assert_rows(file(tmp_path, fuzz.zipped({"a.csv": CSV, "b.csv": "id\n1\n"})), table="a")


@pytest.mark.parametrize("path", ["set", "set/**/*.parquet"])
def test_a_partitioned_dataset(tmp_path, path):
    FRAME.loc[[0, 1, 2, 3] * 6].to_parquet(
        tmp_path / "set", partition_cols=["zone"], max_rows_per_file=1, row_group_size=1
    )
    for name in ("_SUCCESS", "zone=A/.part.parquet.crc"):
        file(tmp_path / "set", "x", name)
    assert by_zone(read(tmp_path, None, name=path)) == {"A": 9, "B": 21}
    review = load_review(tmp_path / "review.yaml")
    assert find_files(review, "policies", 2024) == [tmp_path / "set"] and len(describe_sources(review, 2024)) == 24
    assert staged(next((tmp_path / "set" / "zone=B").iterdir()))[0][0][0] == "B"


def test_sas(tmp_path, monkeypatch):
    path = tmp_path / "a.xpt"
    pyreadstat.write_xport(FRAME.assign(day=date(2024, 3, 1), bare=23436.0), str(path))
    assert_rows(path)
    assert [text[:10] for text in staged(path, ["date"] * 2, ["day", "bare"])[0][0]] == ["2024-03-01"] * 2
    with pytest.raises(InputError, match="unfinished"):
        staged(file(tmp_path, path.read_bytes()[:-30]))
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(InputError, match=r"pip install .*\[sas\]"):
        staged(path)


def test_workbook_layouts(tmp_path):
    assert_rows(book(tmp_path, Data=[["zone", "exposure", "Losses"], ["", "", *NAMES[2:]], *ROWS]), "two rows")
    with connect() as database:
        assert open_table(database, tmp_path / "a.xlsx", FileOptions()).columns == NAMES
    assert_rows(book(tmp_path, Data=[NAMES, *ROWS[:3]], Data2=ROWS[3:]), "'Data2'")
    assert_rows(book(tmp_path, Data=[NAMES, *ROWS], Old=ROWS), "'Old' has 4 rows")


def test_stray_cells_take_little_memory(tmp_path):
    stray = {1_048_575: [None] * 16_383 + [7]}
    path = book(tmp_path, Data=dict(enumerate([NAMES, *ROWS])) | stray, Other={0: ["x"]} | stray)
    tracemalloc.start()
    try:
        assert_rows(path, "line 1,048,576")
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()


def test_uncalculated_formulas_and_the_1904_epoch(tmp_path):
    with pytest.raises(InputError, match="cell D3.*never calculated"):
        staged(book(tmp_path, Data=[NAMES, ROWS[0], ["A", 1, 1, "=2+3"]]))
    book_1904 = openpyxl.Workbook()
    book_1904.epoch = openpyxl.utils.datetime.CALENDAR_MAC_1904
    book_1904.active.append(["start", "year", "amount"])
    book_1904.active.append([44196, 2025, "=2+3"])
    book_1904.save(content := io.BytesIO())
    path = file(tmp_path, content.getvalue())
    assert staged(path, ["date", "year"], ["start", "year"])[0] == [["45658", "2025"]]
    with pytest.raises(InputError, match="cell C2.*never calculated"):
        staged(path, ["number"], ["amount"])


def test_full_width_forms(tmp_path):
    text = CSV + "B,1.5,1,1200\n".translate({code: code + 0xFEE0 for code in map(ord, "B0125.")})
    result = read(tmp_path, text.replace("zone", "\uff5aone"))
    assert by_zone(result) == {"A": 1.5, "B": 5} and by_zone(result, "claim_amount")["B"] == 5200
    assert width_twins(FactorSpec(), ["A", "\uff21", "\uff22"], ["a", "\uff21", "B"]) == {
        "a": ("A", 0),
        "\uff21": ("\uff21", 1),
    }


def test_near_twins():
    assert "'Lyon' and 'Lyon.'" in levels_of("zone", FactorSpec(), {"Lyon": 9, "Lyon.": 1}).notes[0]
    apart = ["1.5", "15", "-15", "<15", "A", "A-", "A+", "\u2460", "1-5"]
    assert not levels_of("zone", FactorSpec(), dict.fromkeys(apart, 1)).notes


ALIASES = "a0: &a0 [x, x]\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}]\n" for i in range(60))


@pytest.mark.parametrize(
    "content", [CSV, CSV * 9999, FRAME.to_parquet(), ALIASES, "a: &a [*a]", "a: " + "[" * 60], ids=range(6)
)
def test_what_is_no_review_gets_a_short_refusal(tmp_path, content):
    with pytest.raises(InputError, match="not a review file|aliases") as refusal:
        load_review(file(tmp_path, content))
    assert len(str(refusal.value)) < 400


@pytest.mark.long
def test_damaged_files_are_read_or_refused():
    assert not fuzz.faults(fuzz.fuzz(0, 24))


def test_full_width_numbers_and_dates(tmp_path):
    wide = {code: code + 0xFEE0 for code in b"0123456789./"}
    row = "A,2024/01/01,2024/07/01,1,1200.5\n".translate(wide)
    result = read(tmp_path, "zone,start,end,claims,amount\n" + row, {"exposure": None, "start": "start", "end": "end"})
    assert by_zone(result) == approx({"A": 0.5}, abs=0.003) and by_zone(result, "claim_amount") == {"A": 1200.5}


def test_sas_numbers_are_days_only_where_a_date_is_needed(tmp_path):
    pyreadstat = pytest.importorskip("pyreadstat")
    new_year = (pd.Timestamp("2024-01-01") - pd.Timestamp("1960-01-01")).days
    rows = {"claims": 1.0, "paid": [250_000.5, 30.25, 40.0], "recov": [0.25, 10, 0], "began": float(new_year)}
    pyreadstat.write_xport(pd.DataFrame(rows | {"born": 1980.0, "sold": float(new_year)}), tmp_path / "policies.xpt")
    derive = {"amount": "paid - recov", "stop": "began + 365", "day": "sold + 1", "zone": "year(day) - born"}
    keys = {"derive": derive, "exposure": None, "start": "began", "end": "stop", "end_inclusive": True}
    result = read(tmp_path, None, keys, name="policies.xpt")
    assert by_zone(result) == {"44": 3} and by_zone(result, "claim_amount") == {"44": 250_060.5}
    assert [note.split()[0] for note in result.notes if "1960" in note] == ["'began'", "'sold'"]
