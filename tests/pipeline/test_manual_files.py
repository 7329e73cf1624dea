"""Reading a rate manual: what each way of writing it means, and what is refused."""

from datetime import date

import numpy as np
import openpyxl
import pandas as pd
import pytest
from pytest import approx

from tariff_pipeline import InputError, compare_tariffs, import_manual, rate_frame
from tariff_pipeline.manual.version import read_manual
from tariff_pipeline.published.coding import spec_of
from tariff_pipeline.published.level_codes import level_codes
from tariff_pipeline.reading.formats.table import header_key
from tariff_pipeline.reading.values.levels import band_names
from tariff_pipeline.review.data import FileOptions
from tests.pipeline.helpers import rates_by_sql, tariff
from tests.pipeline.manuals import RandomManual, write_workbook
from tests.test_docs import blocks

NAN = np.nan
LONG = "factor,level,relativity|base,,100|"
BASE = "Base rate,100||"


def written(folder, lines):
    (folder / "manual.csv").write_text(lines.replace("|", "\n"), encoding="utf-8")
    return folder / "manual.csv"


def premiums(path, **columns):
    """Rate without writing a version, which takes most of the time."""
    manual, columns = read_manual(path, FileOptions()), {header_key(name): [*v] for name, v in columns.items()}
    total = manual.fee
    for part in manual.parts.values():
        levels = {}
        for name, column in part.columns.items():
            spec, values = spec_of(column.coding), columns[header_key(name)]
            if spec.bands:
                values = [band_names(spec.bounds)[-1 if np.isnan(x) else np.digitize(x, spec.bounds)] for x in values]
            codes = level_codes(part.tariff.factor(name), spec, dict.fromkeys(values, 1))
            levels[name] = [[*part.tariff.factor(name).levels, "?"][codes[value][1]] for value in values]
        total = total + part.tariff.predict(pd.DataFrame(levels), unseen="null").to_numpy()
    return np.maximum(total, manual.minimum)


def test_random_manuals_in_random_layouts(tmp_path):
    for seed in range(40):
        manual = RandomManual(seed)
        quotes = manual.quotes()
        assert premiums(manual.write(tmp_path), **quotes) == approx(manual.premiums(quotes), nan_ok=True), seed


@pytest.mark.parametrize("seed", [2, pytest.param(5, marks=pytest.mark.slow), pytest.param(9, marks=pytest.mark.slow)])
def test_an_imported_manual_rates_alike_in_every_way(tmp_path, seed):
    manual = RandomManual(seed)
    imported, quotes = import_manual(manual.write(tmp_path), tmp_path / "out"), manual.quotes()
    expected = manual.premiums(quotes)
    assert rate_frame(tmp_path / "out", quotes, unseen="null").to_numpy() == approx(expected, nan_ok=True)
    spellings = {header_key(name): name for name in imported.codings}
    as_in_manual = quotes.rename(columns=lambda name: spellings[header_key(name)])
    assert rates_by_sql(tmp_path / "out", as_in_manual)[0] == approx(expected, nan_ok=True)


@pytest.mark.parametrize(
    ("lines", "values", "expected"),
    [
        (LONG + "x,18-24,2|x,25-99,1", [17, 18, 24.5, 25, 99, 100, NAN], [NAN, 200, 200, 100, 100, NAN, NAN]),
        (LONG + "x,up to 1.4,1|x,over 1.4 up to 2,2|x,over 2,3", [1.4, 1.41, 2, 2.01], [100, 200, 200, 300]),
        (LONG + "x,1.0-1.49,1|x,1.5-1.99,2|x,unknown,3", [1.495, 1.5, 2, NAN], [100, 200, NAN, 300]),
        (LONG + "x,0,1|x,1,2|x,2 or more,3", [-1, 0, 1, 9], [NAN, 100, 200, 300]),
        (LONG + "x,<5,1|x,5-10,2|x,10+,3", [4.9, 5, 10], [100, 200, 300]),
        (LONG + 'x,"(0, 5]",1|x,"(5, 10]",2', [0, 5, 10, 10.1], [NAN, 100, 200, NAN]),
        (LONG + "x,-10 to -1,2|x,0 to 5,1", [-10, -1, 0], [200, 200, 100]),
        (LONG + 'x,"€0 - €9,999",1|x,€10k+,2', [9_999, 10_000], [100, 200]),
        (LONG + 'x,"A, B",2|x,C,1|x,All others,3', ["a", "B", "C", "Z", ""], [200, 200, 100, 300, NAN]),
        (LONG + "x,Other urban,2|x,Other rural,1", ["Other rural", "Z"], [100, NAN]),
        (LONG + "x,Base,1|x,Minimum,2|x,None,3", ["Base", "Minimum", "None"], [100, 200, 300]),
        (LONG + "x,A,100%|x,B,125%", ["A", "B"], [100, 125]),
        (LONG + "x,A,1|x,B,-10%|x,C,+15%", ["A", "B", "C"], [100, 90, 115]),
        (LONG + "x,A,1||x,B,2|factor,level,relativity|x,C,3", ["A", "B", "C"], [100, 200, 300]),
        ("factor;level;value|base;;1.250,50|x;A;1,000|x;B;2,000", ["A", "B"], [1250.5, 2501]),
        ('Base rate,"1,200"||x,Discount|A,0%|B,10%', ["A", "B"], [1200, 1080]),
        ("factor;level;value|base;;400|x;A;1,000|x;B;1,250", ["A", "B"], [400, 500]),
        ("relativity,exposure,level,factor|100,,,base|1,5,A,x|2,7,B,x", ["A", "B"], [100, 200]),
        ("factor,level,from,to,relativity|base,,,,100|x,young,18,24,2|x,old,25,,1", [24, 25], [200, 100]),
        ("factor,level,relativity|base,,100|x,,|,A,1|,B,2", ["A", "B"], [100, 200]),
        (BASE + "x,Discount %|A,0|B,12.5", ["A", "B"], [100, 87.5]),
        (BASE + "x,Discount,Surcharge|A,10%,|B,,20%|C,0%,", ["A", "B", "C"], [90, 120, 100]),
        (BASE + "No-claims discount|x,%|A,0|B,20", ["A", "B"], [100, 80]),
        (BASE + "factor,level,Discount %|x,Yes,10", ["yes", "no", "Y"], [90, 100, NAN]),
        (BASE + "x band,,Factor|<25 (young),,2|25+*,,1", [24, 25], [200, 100]),
        ("Base premium per vehicle-year,100,EUR||x,Factor|A,1|B,2", ["A", "B"], [100, 200]),
        (BASE + "x,Loading|A,1|B,1.3", ["A", "B"], [100, 130]),
        (BASE + "x|A,1|B,2", ["A", "B"], [100, 200]),
        (BASE + "x from,Factor|0,1|10,2", [-1, 9.9, 10], [NAN, 100, 200]),
        (BASE + "x up to,Factor|10,1|20,2", [10, 10.5, 21], [100, 200, NAN]),
        (BASE + "x from,x to,Factor|0,10,1|10,20,2", [9.9, 10, 20], [100, 200, NAN]),
        (BASE + "x,Factor,Note|A,1,as in 2019|B,2,", ["A", "B"], [100, 200]),
        ("x,Base premium|A,200|B,350||Policy fee: €25|Minimum premium,300", ["A", "B"], [300, 375]),
        ("Base rate,Policy fee|100,10||x,Factor|A,1|B,2", ["A", "B"], [110, 210]),
        ("Item,Amount|Base rate,100|Fee,10||x,Factor|A,1|B,2", ["A", "B"], [110, 210]),
        ("Cover,Base rate|fire,10|theft,5||x,fire,theft|A,1,1|B,2,4", ["A", "B"], [15, 40]),
        ("Fire base rate,10|Theft base rate,5||x,Fire factor,Theft factor|A,1,1|B,2,4", ["A", "B"], [15, 40]),
        ("Peril,Base rate|a,10|b,5|Total,15||x,a,b,Total|A,1,1,1|B,2,4,2.7", ["A", "B"], [15, 40]),
        (BASE + "x,Exposure,Factor|A,10,1|B,30,2|Total,40,1.75", ["A", "B", "Total"], [100, 200, NAN]),
        (BASE + "x,Factor|Partial,1|Total,2", ["Partial", "Total"], [100, 200]),
        (BASE + "x,<5,5+|Relativity,1,2", [4, 5], [100, 200]),
        (BASE + "Band,Min x,Max x,Factor|young,18,24,2|old,25,99,1", [24, 25], [200, 100]),
        ("Valid from,1 May 2024|Version,3.1||" + BASE + "x,Factor|A,1|B,2", ["A", "B"], [100, 200]),
        ("factor,level,value,is_base,year|base,,100,,2024|x,A,1,Y,2024|x,B,2,N,2024", ["A", "B"], [100, 200]),
        (LONG + "x,up to 5,1|x,up to 10,2|x,over 10,3", [5, 5.1, 10, 10.1], [100, 200, 200, 300]),
        (LONG + "x,<5,1|x,<10,2|x,10-,3", [4.9, 5, 10], [100, 200, 300]),
        (LONG + "x,bis 24,2|x,25 bis 69,1|x,ab 70,3", [24, 25, 70], [200, 100, 300]),
        (LONG + 'x,£250,1|x,"£1,000",2', ["250", "1000"], [100, 200]),
        ("peril,factor,level,value|fire,base,,10|theft,base,,5|,x,A,1|,x,B,2", ["A", "B"], [15, 30]),
        ("peril,factor,level,value|a,base,,10|,x,A,1|,x,B,2|b,base,,5|,x,A,1|,x,B,4", ["A", "B"], [15, 40]),
    ],
)
def test_what_a_table_means(tmp_path, lines, values, expected):
    assert premiums(written(tmp_path, lines), x=values) == approx(expected, nan_ok=True)


@pytest.mark.parametrize(
    "lines",
    [
        BASE + "x \\ y,1,2|A,1,2|B,3,4",
        BASE + "x,y,Factor|A,1,1|,2,2|B,1,3|,2,4",
        BASE + ",,y|,,1,2|x,A,1,2|,B,3,4",
        BASE + "x,Factor,y,Factor|A,1,1,1|B,2,2,2||,1,2|A,1,1|B,1.5,1",
        LONG + "x x y,A x 1,1|x x y,A x 2,2|x x y,B x 1,3|x x y,B x 2,4",
        "factor,level,factor 2,level 2,value|base,,,,100|x,A,y,1,1|x,A,y,2,2|x,B,y,1,3|x,B,y,2,4",
    ],
)
def test_ways_to_write_a_grid(tmp_path, lines):
    assert premiums(written(tmp_path, lines), x="AABB", y="1212") == approx([100, 200, 300, 400])


@pytest.mark.parametrize("levels", ["Basic,Premium", "Level 1,Level 2", "Low,High"])
def test_the_columns_of_a_grid_may_sound_like_headings(tmp_path, levels):
    manual = written(tmp_path, f"{BASE}x by y|x,{levels}|A,1,2|B,3,4")
    assert premiums(manual, x="AB", y=levels.split(",")) == approx([100, 400])


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (LONG + "x,18-24,2|x,26-40,1", "cell B4: The bands '18-24' .* and '26-40' leave a gap"),
        (LONG + "x,18-30,2|x,25-40,1", "cell B4: .* overlap"),
        (LONG + "x,18-25,2|x,25-39,1|x,40+,1", "overlap at 25"),
        (LONG + "x,18-25,2|x,25-40,1|x,40-99,1", "overlap at 25"),
        (LONG + "x,<25,2|x,>25,1", "gap at 25"),
        (LONG + "x,0-6 months,2|x,7-9 years,1", "different units"),
        (LONG + "x,18-24,2|x,senior,1", "cell B4: 'senior' is no band"),
        (LONG + "x,05-Jan,2|x,6-9,1", "cell B3: '05-Jan' is a date"),
        (LONG + "x,A,2|x,a,1", "cell C4: 'a' of 'x' also has a value at line 3"),
        (LONG + 'x,"A, B",2|x,B,1', "'B' of 'x' is also at"),
        (LONG + "x,A,1|x,B,|x,C,2", "cell C4: The value is missing"),
        (LONG + "x,A,1|x,B,refer", "cell C4: 'refer' is no number"),
        (LONG + "x,A,1|x,B,2||x,C,refer", "cell C6: 'refer' is no number"),
        (LONG + "x,A,1|x,B,0", "multiply the rate by 0"),
        (LONG + "x,A,100|x,B,120", "is no relativity"),
        (LONG + "x,A,0%|x,B,10%", "not clear what 0% does"),
        (LONG + "x,yes,0.9", "has only the level 'yes'"),
        (LONG + "base,,200|x,A,1|x,B,2", "base rate is also at line 2"),
        (LONG + "x,A,1|x,B,2|tax,,1.12", "line 5.* lacks its factor or its level"),
        ("factor,level,relativity|base,A,100|base,B,200|x,A,1|x,B,2", "base rate is also at"),
        ("factor,level,current,proposed|base,,100,110|x,A,1,1|x,B,2,3", "'current' would be added"),
        ("factor,level,Male,Female|base,,100,90|x,A,1,1|x,B,2,3", "'Male' would be added"),
        ("cover,factor,level,value|Basic,base,,10|Full,base,,20|,x,A,1|,x,B,2", "'Basic' would be added"),
        ("factor,level,Comprehensive,Third party only|base,,9,5|x,A,1,1|x,B,2,3", "'Third party only' would be"),
        ("Monthly premiums||" + BASE + "x,Factor|A,1|B,2", "cell A1: .* other rates than a policy's for a year"),
        (BASE + "x,Factor|A,1|B,2||Rates are per 1000 of the sum insured.", "other rates than a policy's for a year"),
        ("factor,level,type,value|base,,,100|x,A,add,1|x,B,add,2", "The column 'type' is not understood"),
        ("Base rate;1.200||x;Discount|A;0%|B;10%", "may mark decimals or thousands"),
        ("x,Factor|A,1|B,2", "have no base"),
        ('"Base rate per 1,000",2||x,Factor|A,1|B,2', "cell A1: .* other rates"),
        ("Base rate (monthly),20||x,Factor|A,1|B,2", "cell B1: '20' is in no table"),
        (BASE + "x,Factor|A,1|B,2||1,2|3,4", "line 7, .* no table"),
        (BASE + "x,Factor|A,1|B,2||Tax,12%", "line 7"),
        (BASE + "x,Factor|A,1|B,2|Tax,12%", "line 6"),
        (BASE + "x,Factor|A,1|B,2||Commission,0.15", "line 7"),
        (BASE + "x,Factor|A,1|B,2||A minimum premium of 150 applies.", "gives an amount in words"),
        (BASE + "x,Factor|A,1|B,2||x,Factor|A,1|B,3", "also has a table"),
        (BASE + "x,Factor,2019|A,1,1|B,2,3", "The column '2019' is not understood"),
        (BASE + "x,Discount|A,0|B,0.1", "may be a share"),
        (LONG + "x discount,A,0.1|x discount,B,0.2", "may be a share"),
        (BASE + "x,Loading|A,90%|B,120%", "not clear what 90% does"),
        (BASE + "x,Discount %|A,0|B,0.1", "may mean 0.1% or 10%"),
        (BASE + "x,Extra premium|A,5|B,15", "line 4"),
        (BASE + "x,Monthly premium|A,5|B,15", "line 4"),
        (BASE + "x,Fee|A,5|B,15", "line 3"),
        (BASE + "x,Minimum premium|A,5|B,15", "line [34]"),
        (BASE + "x \\ y,1,2|A,1,2|B,3,", "cell C5: The value is missing"),
        (BASE + "x,y,Factor|A,1,1|A,2,2|B,1,3", "lacks 'B' with '2'"),
        (BASE + "x,Factor|A,1|B,2|C,3||x \\ y,1,2|A,1,2|B,3,4", "lacks 'C' of 'x'"),
        (BASE + "x by y|,<5,5+|<30,1,2|30+,3,4", "not clear what the table's rows and columns are"),
        (BASE + "x,fire,theft|A,1,1|B,2,4", "Give each peril a base rate"),
        (LONG + "x,A,1|x,B,2|minimum premium,young,300", "The minimum premium is for 'young'"),
        ("factor,level,relativity|base,per 1000,2|x,A,1|x,B,2", "The base rate is for 'per 1000'"),
        ("Base rate,20,per month||x,Factor|A,1|B,2", "cell B1: '20' is in no table"),
        (BASE + "x,Value,Type|A,1,times|B,2,plus", "The column 'Type' is not understood"),
        (BASE + "Discount,%|Alarm,5|Garage,3", "'Alarm' lacks a level"),
        ("Peril,Base rate|fire,10|theft,5||x,Thetf factor|A,1|B,2", "'Thetf factor' names no peril"),
        ("factor,level,score|base,,100|x,A,1|x,B,2", "'score' names no peril"),
        ("Nothing here", "has no table"),
    ],
)
def test_what_is_refused(tmp_path, lines, message):
    with pytest.raises(InputError, match=message):
        import_manual(written(tmp_path, lines), tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_what_only_a_workbook_or_parquet_can_hold(tmp_path):
    def book(level, value):
        sheets = {"Base": [["Base rate", 100]], "x": [["Band", "Factor"], [level, value], ["10.000+", 2]]}
        return write_workbook(tmp_path / "manual.xlsx", sheets)

    for level, value, message in [
        (date(2025, 5, 1), 1, "sheet 'x', cell A2: .* is a date"),
        ("<10.000", "=1+0", "sheet 'x', cell B2: The formula was never calculated"),
        ("<10.000", 1, "may mark decimals or thousands"),
    ]:
        with pytest.raises(InputError, match=message):
            import_manual(book(level, value), tmp_path / "out")
    assert import_manual(book("<10.000", 1), tmp_path / "out", decimal="comma").spec("x").bounds == [10_000]

    merged = openpyxl.Workbook()
    for row in [
        ["Peril", "Factor", "Level", "Value"],
        *[["a", "base", None, 10], ["a", "x", "A", 1], [None, None, "B", 2]],
    ]:
        merged.active.append(row)
    for row in [["b", "base", None, 5], ["b", "x", "A", 1], [None, None, "B", 4]]:
        merged.active.append(row)
    merged.save(tmp_path / "merged.xlsx")
    assert premiums(tmp_path / "merged.xlsx", x="AB") == approx([15, 40])
    merged.copy_worksheet(merged.active).sheet_state = "hidden"
    merged.save(tmp_path / "merged.xlsx")
    with pytest.raises(InputError, match="sheet 'Sheet Copy', cell D2: The sheet is hidden"):
        import_manual(tmp_path / "merged.xlsx", tmp_path / "out")

    table = {"factor": ["base", "x", "x"], "level": [None, "A", "B"], "relativity": np.float32([100, 1, 1.1])}
    pd.DataFrame(table).to_parquet(tmp_path / "manual.parquet")
    assert premiums(tmp_path / "manual.parquet", x="AB") == approx([100, 110], rel=1e-12)


def test_the_example_in_the_docs(tmp_path):
    ((_, text),) = blocks("docs/manual.md", "csv")
    assert premiums(written(tmp_path, text), zone=["West", "East"], age=[30, 20]) == approx([390, 400 * 1.4 * 1.6 + 20])


def test_versions_of_a_manual(tmp_path):
    manual = written(tmp_path, LONG + "value,<5,1|value,5+,2|zone,A,1|zone,other,1.5")
    first = import_manual(manual, tmp_path / "out")
    assert import_manual(manual, tmp_path / "out").folder == first.folder and first.gives_premiums
    quotes = pd.DataFrame({"value": [1, 9, 9], "zone": ["A", "Q", None]})
    assert rates_by_sql(first.folder, quotes)[0] == approx([100, 300, NAN], nan_ok=True)
    assert rate_frame(first.folder, quotes, unseen="null").to_numpy() == approx([100, 300, NAN], nan_ok=True)
    with pytest.raises(InputError, match="no portfolio to average over"):
        rate_frame(first.folder, quotes, unseen="average")

    written(tmp_path, LONG + "Value,<5,1|Value,5-8,2|Value,9+,3|Zone,A,1|Zone,other,1.5")
    changes = compare_tariffs(first.folder, import_manual(manual, tmp_path / "out").folder)
    assert changes.new == "manual.csv v0002" and changes.impact is None and "no portfolio" in changes.notes[0]
    assert changes.relativities["change"].tolist() == approx([0, 0, 0.5, 0, 0])


@pytest.mark.long
def test_the_command_prints_what_it_read(tmp_path):
    manual = written(tmp_path, "Rates include 25% expenses.|" + LONG + "age,18-24,1.5|age,25+,1|fee,,12")
    printed = tariff("import", manual, "--output", tmp_path / "out").stdout
    assert all(text in printed for text in ("18-<25: 1.5; 25+: 1", "12, added", "No rate rests on 'Rates include 25%"))
    assert "A rate manual" in tariff("verify", tmp_path / "out").stdout
