"""A triangle or a price index reads the same however it is laid out, and an ambiguous one gets a question."""

from datetime import date

import numpy as np
import pandas as pd
import pytest
import xlsxwriter
from pytest import approx

from tariff_pipeline import InputError
from tariff_pipeline.database import connect
from tariff_pipeline.ingest.price_index_file import read_price_index
from tariff_pipeline.ingest.triangle_file import read_triangle
from tariff_pipeline.review.data import FileOptions

NAN = np.nan
VALUES = [[1000, 1500.5, 1650], [1100, 1700, NAN], [900, NAN, NAN]]
ROWS = "2023,1000,1500.5,1650\n2024,1100,1700,\n2025,900,,\n"
WIDE = "year,12,24,36\n" + ROWS
CELLS = [(2023 + i, j, value) for i, row in enumerate(VALUES) for j, value in enumerate(row[: 3 - i])]


def long(header, line):
    return "\n".join([header, *(line(*cell) for cell in reversed(CELLS))]) + "\n"


@pytest.fixture(scope="module")
def database():
    with connect() as database:
        yield database


@pytest.fixture
def read(database, tmp_path):
    def read(source, reader=read_triangle, options=None, **keywords):
        if isinstance(source, str):
            (tmp_path / "file.csv").write_text(source, encoding="utf-8")
            source = tmp_path / "file.csv"
        return reader(database, source, FileOptions(**options or {}), "the.key", **keywords)

    return read


def assert_triangle(triangle, values=VALUES, ages=(12, 24, 36)):
    assert (list(triangle.index), list(triangle.columns)) == ([2023, 2024, 2025], list(ages))
    assert triangle.index.dtype.kind == triangle.columns.dtype.kind == "i"
    np.testing.assert_array_equal(triangle, values)


SAME = {
    "wide": WIDE,
    "no corner": ",12,24,36\n" + ROWS,
    "from 0": "year,0,1,2\n" + ROWS,
    "Dev 1": "year,Dev 1,Dev 2,Dev 3\n" + ROWS,
    "12m": "year,12m,24m,36m\n" + ROWS.replace("202", "AY 202"),
    "titles": "Motor claims,,,\n,,,\n,Age in months,,\n" + WIDE + "Source: the ledger,,,\n",
    "short rows": WIDE.replace(",,\n", "\n").replace(",\n", "\n"),
    "dashes": WIDE.replace(",,\n", ",-, - \n").replace(",\n", ",-\n"),
    "zeros": WIDE.replace(",,\n", ",0,0\n").replace(",\n", ",0\n") + "2026,0,0,0\n",
    "years as amounts": WIDE.replace("202", "2 02"),
    "German": "Jahr;12;24;36\n2023;1.000;1.500,5;1.650\n2024;1.100;1.700;\n2025;900;;\nSumme;3.000;3.200,5;1.650\n",
    "reversed": "year,36,24,12\n2025,,,900\n2024,,1700,1100\n2023,1650,1500.5,1000\n",
    "beside": "AY,Premium,12,24,36,12-24,Latest\n2023,5000,1000,1500.5,1650,1.5,1650\n2024,5000,1100,1700,,1.55,1700\n"
    "2025,5000,900,,,,900\nTotal,15000,3000,3200.5,1650,,4250\nLink ratio,,1.52,1.1,,,\n",
    "calendar years": "year,2023,2024,2025\n2023,1000,1500.5,1650\n2024,,1100,1700\n2025,0,0,900\n",
    "dates": "year,31/12/2023,31/12/2024,31/12/2025\n2023,1000,1500.5,1650\n2024,,1100,1700\n2025,,,900\n",
    "months": "year,2023-12,2024-12,2025-12\n2023,1000,1500.5,1650\n2024,,1100,1700\n2025,,,900\n",
    "long": long("origin,age,paid", lambda year, lag, value: f"{year},{12 * lag + 12},{value}") + "Total,,7850.5\n",
    "long, any names": long("x,y,z", lambda year, lag, value: f"{value},{lag},{year}"),
    "long by year": long("development,origin,values", lambda year, lag, value: f"{year + lag},{year},{value}"),
    "long by date": long("a,b,c", lambda year, lag, value: f"{year}-01-01,{year + lag}-12-31,{value}"),
    "long with more": long(
        "lob,ay,valued,lag,paid,exposure",
        lambda year, lag, value: f"A,{year},{year + lag},{lag + 1},{value},50.5",
    ),
}


@pytest.mark.parametrize("name", SAME)
def test_each_layout_gives_the_same_triangle(read, name):
    assert_triangle(read(SAME[name]))


def test_a_workbook_and_parquet(read, tmp_path):
    values = np.array(VALUES) / 100 + 0.125  # Such as 10.125, which as text could have a thousands separator.
    with xlsxwriter.Workbook(tmp_path / "a.xlsx", {"default_date_format": "dd.mm.yyyy"}) as book:
        sheet = book.add_worksheet()
        sheet.write("B1", "Paid claims")
        sheet.write_row("B3", ["Year", *(date(year, 12, 31) for year in (2023, 2024, 2025))])
        for i, row in enumerate(values):
            sheet.write_row(3 + i, 1, [2023 + i, *[None] * i, *row[: 3 - i]])
    np.testing.assert_allclose(read(tmp_path / "a.xlsx"), values)
    pd.DataFrame(values, pd.Index([2023, 2024, 2025], name="year"), ["1", "2", "3"]).reset_index().to_parquet(
        tmp_path / "a.parquet"
    )
    assert_triangle(read(tmp_path / "a.parquet"), values)


def test_valuations_in_mid_year_and_by_quarter(read):
    assert_triangle(read("year,6,18,30\n" + ROWS), ages=(6, 18, 30))
    by_date = long("origin,valued,paid", lambda year, lag, value: f"{year},{year + lag}-06-30,{value}")
    assert_triangle(read(by_date), ages=(6, 18, 30))
    quarters = read("year,3,6,9,12,15\n2024,10,20,30,40,45\n2025,11,0,0,0,0\n")
    np.testing.assert_array_equal(quarters, [[10, 20, 30, 40, 45], [11, NAN, NAN, NAN, NAN]])


def test_true_zeros_stay_and_unknown_cells_are_gaps(read):
    triangle = read("year,12,24,36\n2023,,5,6\n2024,0,4,0\n2025,0,0,0\n")
    assert_triangle(triangle, [[NAN, 5, 6], [0, 4, NAN], [0, NAN, NAN]])


def test_counts_that_look_like_years_or_ages(read):
    for base in (0, 2000):
        text = long("year,dev,count", lambda year, lag, value, base=base: f"{year},{lag},{base + lag + 1}")
        assert_triangle(read(text), base + np.array([[1, 2, 3], [1, 2, NAN], [1, NAN, NAN]]))


INCREMENTS = "year,12,24,36\n2023,1000,500.5,149.5\n2024,1100,600,\n2025,900,,\n"


def test_increments_are_added_up(read):
    assert_triangle(read(INCREMENTS, incremental=True))
    assert_triangle(read(INCREMENTS.replace(",,\n", ",0,0\n").replace(",\n", ",0\n"), incremental=True))
    assert read(INCREMENTS.replace("149.5", "-"), incremental=True).loc[2023, 36] == 1500.5
    with pytest.raises(InputError, match="look cumulative"):
        read(WIDE, incremental=True)
    with pytest.raises(InputError, match="line 2: The origin 2023 at 24 months has no figure"):
        read(INCREMENTS.replace("500.5", ""), incremental=True)


REFUSED = {
    INCREMENTS: "line 2: .* Give `incremental: true`",
    WIDE.replace("1700", "about 1700"): "line 3: 'about 1700' is no number",
    WIDE.replace("1100", "-"): "line 3: The origin 2024 at 12 months is a dash",
    WIDE.replace("2023", "2022"): "The origin 2023 has no figures",
    WIDE.replace("2023", "2023 and prior"): "line 2: '2023 and prior' is no origin year",
    WIDE.replace("2023", "All prior"): "line 2: 'All prior' is no origin year",
    WIDE.replace("2025", "2025/26"): "line 4: '2025/26' is no origin year",
    WIDE.replace("1700,", "1700,1850"): "line 3: The origin 2024 at 36 months is later than the last figure of 2025",
    WIDE.replace("36", "48"): "header: The ages are '12', '24', '48'",
    WIDE.replace("36", "36+"): "header: The column '36\\+' has figures",
    WIDE + ROWS: "line 5: The origin 2023 at 12 months is also on line 2",
    WIDE + ",3000,3200,1650\n": "line 5: '' is no origin year",
    "year,0,12,24\n" + ROWS: "months from 1 January",
    "year,12,24\n2024Q1,5,6\n2024Q2,5,\n": "line 2: The origin '2024Q1' is no calendar year",
    "year,12,24\n2024-01-01,5,6\n2024-04-01,5,\n": "line 3: The origin '2024-04-01' is no calendar year",
    "year,1,2,3,4,5\n2024,1,2,3,4,5\n2025,1,,,,\n": "Give the ages in months, if they are not years",
    "year;12;24\n2024;950;1.200\n2025;980;\n": "line 2: '1.200' has either a decimal mark",
    "year,12,24,36\n2023,1.5,1.1,1.02\n2024,1.45,1.12,\n2025,1.6,,\n": "look like link ratios",
    "age,2023,2024,2025\n12,1000,1100,900\n24,1500,1700,\n36,1650,,\n": "No column beside .* holds years",
    "valued,2023,2024\n2023,1000,\n2024,1500,1100\n": "line 3: '1500' is valued before its origin",
    "year,2023-12-31,2024-12-31,2025-06-30\n2023,5,6,7\n2024,,5,6\n2025,,,2\n": "'2025-06-30' is 6 months after",
    long("year,lag,paid,incurred", lambda year, lag, value: f"{year},{lag},{value},{value}"): "'paid', 'incurred'",
    "year,12,24\n": "no rows",
}


@pytest.mark.parametrize(("text", "message"), REFUSED.items(), ids=REFUSED.values())
def test_what_is_ambiguous_is_refused(read, text, message):
    with pytest.raises(InputError, match=f"^the.key: .*file.csv.*{message}"):
        read(text)


def test_the_options_settle_it(read, tmp_path):
    assert read("year;12;24\n2024;950;1.200\n2025;980;\n", options={"decimal": "comma"}).loc[2024, 24] == 1200
    with pytest.raises(InputError, match=r"^the.key: .*none.csv cannot be read"):
        read(tmp_path / "none.csv")


def test_a_workbook_with_two_triangles_needs_its_sheet(read, tmp_path):
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        for name, scale in (("Paid", 0.5), ("Incurred", 1)):
            (pd.DataFrame(VALUES, [2023, 2024, 2025], [12, 24, 36]) * scale).to_excel(book, sheet_name=name)
    with pytest.raises(InputError, match="Give `sheet`"):
        read(tmp_path / "a.xlsx")
    assert_triangle(read(tmp_path / "a.xlsx", options={"sheet": "Incurred"}))


@pytest.mark.parametrize(
    ("first", "second", "times"),
    [
        ("2023", "2024", [2023.5, 2024.5]),
        ("2024Q1", "Q2 2024", [2024.125, 2024.375]),
        ("2024-03", "Apr 2024", [2024 + 2.5 / 12, 2024 + 3.5 / 12]),
        ("01.01.2024", "31.12.2024", [2024, 2024 + 365 / 366]),
    ],
)
def test_a_period_of_an_index_stands_for_its_middle(read, first, second, times):
    index = read(f"Prices\n\nindex;when\n104,5;{second}\n100;{first}\n", read_price_index)
    assert (list(index.index), list(index)) == (approx(times), [100, 104.5])


def yearly(*values, name="cpi"):
    return f"year,{name}\n" + "".join(f"{2020 + i},{value}\n" for i, value in enumerate(values))


@pytest.mark.parametrize("values", [(1.001, 1.025, 1.108), (100, 99.2, 101.5), (100, 165, 270), (1990, 2050, 2110)])
def test_an_index_may_have_any_base(read, values):
    assert tuple(read(yearly(*values, "", name="index"), read_price_index)) == values


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (yearly(0.03, 0.031, 0.032), "look like yearly changes"),
        (yearly(3, 3.1, 3.2), "look like yearly changes"),
        (yearly(1.2, 4.7, 8), "look like yearly changes"),
        (yearly(1.03, 1.08, 1.05, 1.02), "look like yearly changes"),
        (yearly(103, 108, 105, 102), "look like yearly changes"),
        (yearly("3%", "4%"), "line 2: '3%' is a percentage"),
        (yearly(1.1, -0.2), "line 3: '-0.2' is not positive"),
        (yearly(1.1, 1.2, name="Change"), "names a rate"),
        (yearly(100), "at least two"),
        (yearly(100, 102) + "2021,103\n", "line 4: '2021' is also on line 3"),
        (yearly(100, 102) + "2022Q1,103\n", "line 4: '2022Q1' is another kind"),
        ("year,parts,labour\n2023,100,100\n2024,104,107\n", "Give two columns"),
        ("2022,97\n2023,100\n2024,104\n", "are no names"),
        ("date,index\n01/02/2024,100\n01/03/2024,101\n", "line 2: .*date_format"),
    ],
)
def test_what_is_no_index_is_refused(read, text, message):
    with pytest.raises(InputError, match=f"^the.key: .*file.csv.*{message}"):
        read(text, read_price_index)


def test_a_year_of_two_digits_may_be_of_the_last_century(read):
    index = read("month,index\nJan-99,100\nJan-12,108\nJan-24,115\n", read_price_index)
    assert list(index.index) == approx([year + 1 / 24 for year in (1999, 2012, 2024)])
