"""An ordinary file gives the same cells as a clean one, and an ambiguous one gets a question."""

import gzip
from datetime import date
from decimal import Decimal

import duckdb
import pandas as pd
import pytest
import xlsxwriter
from hypothesis import given
from hypothesis import strategies as st

from tariff_pipeline import InputError
from tariff_pipeline.database import connect
from tariff_pipeline.ingest import aggregate
from tariff_pipeline.reading.formats import text_file
from tariff_pipeline.reading.formats.opening import open_table
from tariff_pipeline.review.data import FileOptions
from tests.pipeline.helpers import COLUMNS, by_zone, finding, read

HEADER = "zone,exposure,claims,amount\n"
CLEAN = HEADER + "Zürich,0.5,1,1200.5\nBern,1,0,0\nZürich,0.25,2,100000\nBern,0.75,1,-120\n"
FRAME = pd.DataFrame(
    [["Zürich", 0.5, 1, 1200.5], ["Bern", 1.0, 0, 0.0], ["Zürich", 0.25, 2, 1e5], ["Bern", 0.75, 1, -120.0]],
    columns=HEADER.strip().split(","),
)
SEMICOLONS = CLEAN.replace(",", ";")


def assert_clean(result):
    assert result.cells[["zone", *COLUMNS]].to_numpy().tolist() == [
        ["Bern", 1.75, 1, -120],
        ["Zürich", 0.75, 3, 101200.5],
    ]
    assert result.rejected.empty


TEXTS = {
    "clean": CLEAN,
    "gzip": gzip.compress(CLEAN.encode()),
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")},
    "utf-16 be with a mark": ("\ufeff" + CLEAN).encode("utf-16-be"),
    **{f"delimiter {d!r}": CLEAN.replace(",", d) for d in ";\t|"},
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "mixed line ends": CLEAN.replace("\n", "\r\n", 2),
    "no last line end": CLEAN.strip(),
    "titles": "Motor extract, 2024\n\nzone report;;\n" + CLEAN,
    "empty rows": CLEAN.replace("\nBern", "\n\n,,,\n \nBern") + "\n\n",
    "headers": CLEAN.replace(HEADER, " ZONE ,Expo sure,Claims,AMOUNT\n"),
    "spare delimiters": CLEAN.replace("\n", ",\n"),
    "spaces and quotes": CLEAN.replace(",", ", ").replace("1200.5", '"1,200.50"'),
    "decimal commas": SEMICOLONS.replace(".", ","),
    "german": SEMICOLONS.replace(".", ",").replace("1200,5", "1.200,50 €").replace("100000", "100.000"),
    "french": SEMICOLONS.replace(".", ",").replace("1200,5", "1\u202f200,50").replace("100000", "100\xa0000"),
    "swiss": SEMICOLONS.replace("1200.5", "CHF 1'200.50").replace("-120", "120-"),
    "accounting": SEMICOLONS.replace("1200.5", "$1,200.50").replace("-120", "($120.00)").replace(";0;0", ";0;$ -"),
    "exponent": CLEAN.replace("100000", "1e+05"),
    "a stated delimiter": "sep=~\r\n" + SEMICOLONS.replace(".", ",").replace(";", "~"),
    "totals": CLEAN + "Total,2.5,4,101080.5\n",
    "totals without a label": CLEAN + ",2.5,4,101080.5\n",
    "totals labelled elsewhere": "id," + CLEAN.replace("\n", "\n7,").removesuffix("7,") + "Grand Total,,2.5,4,999\n",
    "totals in French": CLEAN + "Total général,2.5,4,101080.5\n",
    "padded with NUL": CLEAN.replace("Bern,1", "Bern\0,1"),
    "spellings": CLEAN.replace("Zürich,0.25", "zu\u0308rich ,0.25"),
}


@pytest.mark.parametrize("content", TEXTS.values(), ids=TEXTS)
def test_ordinary_text_files(tmp_path, content):
    assert_clean(read(tmp_path, content))


@pytest.mark.parametrize("name", ["clean", "gzip", "utf-8-sig", "crlf", "titles", "decimal commas"])
def test_clean_files_are_not_read_by_python(tmp_path, monkeypatch, name):
    monkeypatch.delattr(text_file, "stage_rows")
    assert_clean(read(tmp_path, TEXTS[name]))


def test_typed_files(tmp_path):
    FRAME.assign(amount=[Decimal(f"{value:.2f}") for value in FRAME["amount"]]).to_parquet(tmp_path / "a[1].parquet")
    assert_clean(read(tmp_path, None, name="a[1].parquet"))
    with duckdb.connect(tmp_path / "a.duckdb") as connection:
        connection.execute('CREATE TABLE "my policies" AS FROM FRAME; CREATE TABLE other(x INT)')
    assert_clean(read(tmp_path, None, {"table": "my policies"}, "a.duckdb"))
    with pytest.raises(InputError, match="with `table`.*'my policies'"):
        read(tmp_path, None, name="a.duckdb")


def workbook(path, rows):
    with xlsxwriter.Workbook(path) as book:
        book.add_worksheet("Notes").write(0, 0, "Read me")
        sheet = book.add_worksheet("Data")
        sheet.write(0, 0, "Motor extract")
        for r, row in enumerate(rows, 2):
            for c, value in enumerate(row, 1):
                if value == "#N/A":
                    sheet.write_formula(r, c, "=NA()", None, value)
                else:
                    sheet.write(
                        r, c, value, book.add_format({"num_format": "dd.mm.yyyy"}) if isinstance(value, date) else None
                    )


def test_workbooks(tmp_path):
    workbook(tmp_path / "a.xlsx", [list(FRAME), *FRAME.to_numpy().tolist(), [], ["Sum", 2.5, 4, 101080.5]])
    assert_clean(read(tmp_path, None, name="a.xlsx"))
    workbook(tmp_path / "a.xlsx", [list(FRAME), [1.0, 1.125, 0, 0], ["1", 1.125, 1, "#N/A"], [1.5, 1.125, 0, 0]])
    result = read(tmp_path, None, name="a.xlsx")
    assert by_zone(result) == {"1": 1.125, "1.5": 1.125}
    assert list(result.rejected["line"]) == [5]


def test_several_files_of_any_kind_and_column_order(tmp_path):
    FRAME[:1].to_csv(tmp_path / "p1.csv", sep=";", decimal=",", index=False)
    FRAME[1:3].iloc[:, ::-1].to_parquet(tmp_path / "p2.parquet")
    FRAME[3:].iloc[:, ::-1].to_csv(tmp_path / "p3.csv.gz", index=False)
    assert_clean(read(tmp_path, None, {"path": ["p?.*", "p1.csv"]}))


def test_the_review_year_is_filled_into_the_path(tmp_path):
    assert_clean(read(tmp_path, CLEAN, {"path": "p_{year}.csv"}, "p_2024.csv"))


def test_a_column_that_reads_both_ways_asks(tmp_path):
    text = "zone;exposure;claims;amount\nA;1;1;1.250\nA;1;1;2.500\n"
    with pytest.raises(InputError, match="line 2: '1.250' in the column 'amount'.*`decimal: comma`"):
        read(tmp_path, text)
    assert by_zone(read(tmp_path, text, {"decimal": "comma"}), "claim_amount") == {"A": 3750}
    assert by_zone(read(tmp_path, text, {"decimal": "point"}), "claim_amount") == {"A": 3.75}


@pytest.mark.long
@given(
    st.lists(st.integers(-(10**11), 10**11), min_size=1, max_size=6),
    st.sampled_from([",.", ".,", " ,", "'.", "_,"]),
    st.sampled_from(["{}", "€ {}", "{} kr"]),
)
def test_any_amounts_in_any_convention(tmp_path_factory, cents, marks, dress):
    def written(value):
        digits = f"{abs(value) // 100:,}.{abs(value) % 100:02d}".translate(str.maketrans(",.", marks)).replace("_", "")
        return dress.format(digits) if value >= 0 else f"({dress.format(digits)})"

    text = "zone;exposure;claims;amount\n" + "".join(f"z{i};1;1;{written(value)}\n" for i, value in enumerate(cents))
    assert list(read(tmp_path_factory.mktemp("any"), text).cells["claim_amount"]) == [value / 100 for value in cents]


DATED = {"start": "start", "end": "end", "exposure": None}


@pytest.mark.parametrize(
    "dates",
    [
        "2024-02-01;2024-12-31",
        "01/02/2024;31/12/2024",
        "2/1/2024;12/31/2024",
        "01.02.24;31.12.24",
        "01FEB2024;31DEC2024",
        "20240201;20241231",
        "45323;45657",
        "2024-02-01 00:00:00;2024-12-31T23:59:59",
        "1-Feb-24;December 31, 2024",
        "01FEB2024:00:00:00;2024/12/31",
    ],
)
def test_dates(tmp_path, dates):
    assert by_zone(read(tmp_path, f"zone;start;end;claims;amount\nA;{dates};0;0\n", DATED)) == {
        "A": pytest.approx(335 / 366)
    }


def test_dates_in_a_workbook(tmp_path):
    workbook(tmp_path / "a.xlsx", [["zone", "start", "end", "claims", "amount"], ["A", date(2024, 2, 1), 45657, 0, 0]])
    assert by_zone(read(tmp_path, None, DATED, "a.xlsx")) == {"A": pytest.approx(335 / 366)}


def test_dates_that_read_both_ways_ask(tmp_path):
    text = "zone,start,end,claims,amount\nA,01/02/2024,03/02/2024,0,0\n"
    with pytest.raises(InputError, match="line 2: '01/02/2024'.*`date_format: day_first`"):
        read(tmp_path, text, DATED)
    for order, days in (("day_first", 3), ("month_first", 60), ("%d/%m/%Y", 3)):
        result = read(tmp_path, text, DATED | {"date_format": order, "end_inclusive": True})
        assert by_zone(result) == {"A": pytest.approx((days + (order == "month_first")) / 366)}


def test_late_surprises(tmp_path):
    text = HEADER + "Bern,1,0,0\n" * 100_000 + "Zürich,0.6,0,0\n"
    for encoding in ("utf-8", "cp1252"):
        assert by_zone(read(tmp_path, text.encode(encoding))) == {"Bern": 100_000, "Zürich": 0.6}


def test_levels_are_kept_as_typed(tmp_path):
    levels = ["0870", "870", "F", "T", "yes", "1E5", "NA", "1", "1.0", "Total"]
    result = read(tmp_path, HEADER + "".join(f"{level},1,0,0\n" for level in [*levels, "", " ", "Total"]))
    assert by_zone(result) == dict.fromkeys(levels, 1) | {"(missing)": 2, "Total": 2}


def test_the_search_for_totals_can_be_turned_off(tmp_path):
    assert by_zone(read(tmp_path, CLEAN + "Total,2.5,4,101080.5\n", {"totals_rows": False}))["Total"] == 2.5


@pytest.mark.parametrize("title", ["", "Prices\n", "Prices, yearly\n", "sep=;\n"])
@pytest.mark.parametrize("row", ["104,5;2024", "104,5;103,2"])
def test_decimal_commas_do_not_split_two_columns(tmp_path, title, row):
    (tmp_path / "index.csv").write_text(f"{title}first;second\n" + f"{row}\n" * 5, encoding="utf-8")
    with connect() as database:
        assert open_table(database, tmp_path / "index.csv", FileOptions()).columns == ["first", "second"]


def test_a_level_stored_as_a_number(tmp_path):
    for i, one in enumerate([1, 1.0, Decimal("1.00"), "1"]):
        FRAME[:1].assign(zone=[one]).to_parquet(tmp_path / f"p{i}.parquet")
    assert by_zone(read(tmp_path, None, name="p*.parquet")) == {"1": 2}


def test_spellings_merge_under_the_commonest_unless_case_is_kept(tmp_path):
    text = HEADER + "North,1,0,0\nnorth ,1,0,0\nnorth,1,0,0\n"
    result = read(tmp_path, text)
    assert by_zone(result) == {"north": 3} and "several spellings" in result.notes[0]
    assert by_zone(read(tmp_path, text, factors={"zone": {"case_sensitive": True}})) == {"North": 1, "north": 2}


def test_bands_and_groups(tmp_path):
    text = HEADER + "".join(f"{age},1,0,0\n" for age in ["29.9", "30", "55", "NA", "", "old", "-1"])
    result = read(tmp_path, text, factors={"zone": {"bands": [30, 55]}})
    assert by_zone(result) == {"<30": 2, "30-<55": 1, "55+": 1, "(missing)": 2}
    assert list(result.rejected["reason"]) == ["'zone' is not a number: old"]
    result = read(
        tmp_path, text, factors={"zone": {"bands": [30, 55], "groups": {"rest": ["55+", "(missing)", "typo"]}}}
    )
    assert by_zone(result) == {"<30": 2, "30-<55": 1, "rest": 3} and "'typo'" in result.notes[0]


def test_empty_claims_are_zero_and_noted(tmp_path):
    result = read(tmp_path, HEADER + "A,1,,\nA,1,NA,NA\nA,1,1,5\n", {"empty_values": ["NA"]})
    assert by_zone(result, "claim_amount") == {"A": 5} and by_zone(result) == {"A": 3}
    assert "2 rows have an empty claim_count, which counts as zero." in result.notes


@pytest.mark.parametrize("above", ["", "Title\n\n"])
@pytest.mark.parametrize(
    ("row", "reason"),
    [
        ("A,1,0", "3 fields, not 4"),
        ("A,1,0,0,9", "5 fields, not 4"),
        ("A,0,5,1,", "5 fields, not 4"),
        ("A,x,0,0", "'exposure' is not a number: x"),
        ("A,1,0,nan", "not a number: nan"),
        ("A,1,0,inf", "not a number: inf"),
        ("A,1,0,1 2", "not a number: 1 2"),
        ("A,1,0,1_0", "not a number"),
        ("A,-1,0,0", "'exposure' is negative"),
        ("A,,0,0", "'exposure' is empty"),
    ],
)
def test_bad_rows_are_set_aside_with_their_line(tmp_path, row, reason, above):
    result = read(tmp_path, above + HEADER + "A,1,0,0\n" * 3 + row + "\nA,1,1,5\n", max_rejected=0.01)
    assert by_zone(result) == {"A": 4}
    ((file, line, why),) = result.rejected[["file", "line", "reason"]].to_numpy()
    assert (file, line) == ("policies.csv", 5 + above.count("\n")) and reason in why
    assert not finding(result, "rejected_rows").passed and "max_rejected" in finding(result, "rejected_rows").message


def test_lines_are_counted_through_empty_lines_and_quoted_line_ends(tmp_path):
    assert list(read(tmp_path, HEADER + '"A\nB",1,0,0\n\nA,x,0,0\nA,1,0,0\n').rejected["line"]) == [5]


@pytest.mark.parametrize(
    ("content", "keys", "message"),
    [
        (CLEAN, {"path": "polices.csv"}, "no file .*polices.csv. Did you mean 'policies.csv'"),
        (CLEAN, {"exposure": "exposur"}, "key `policies.exposure`.*no column 'exposur'. Did you mean 'exposure'"),
        (CLEAN, {"filter": {"zone": "Bren"}}, "No row has 'Bren' in 'zone'. Did you mean 'Bern'"),
        (HEADER, {}, "header but no rows"),
        ("", {}, "is empty"),
        (CLEAN.replace("zone", "zone,zone"), {}, "2 columns named 'zone'"),
        (CLEAN.replace("Bern,1", '"Bern,1'), {}, "line 3: A quotation mark is not closed"),
        (gzip.compress(CLEAN.encode())[:-12], {}, "damaged or unfinished"),
        (b"PAR1 and no more", {}, "cannot be read"),
        (CLEAN.encode() + "Genève,1,0,0\n".encode("cp1252"), {}, "mixes UTF-8"),
        ("year," + HEADER + "2001,A,1,0,0\n", {"year": "year"}, "2020 to 2024. The data has 2001"),
        (HEADER + "".join(f"z{i},1,0,0\n" for i in range(50_001)), {}, "more than 50,000 levels.*`bands` or `groups`"),
    ],
    ids=range(12),
)
def test_refusals_say_what_was_found(tmp_path, content, keys, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content, keys)


def test_too_many_cells_are_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(aggregate, "MOST_CELLS", 1)
    with pytest.raises(InputError, match="more than 1 cells.*`bands` and `groups`"):
        read(tmp_path, CLEAN)


@pytest.mark.parametrize(
    ("end", "lines"),
    [
        (",2.5,4,101080.5\n(4 rows affected)\n", []),
        ("Total,2.5,4,101080.5\nAverage,0.6,1,25270\n", [7]),
        ("Portfolio,2.5,4,101080.5\n", [6]),
    ],
)
def test_totals_above_a_footer_or_under_an_unknown_word_never_reach_the_cells(tmp_path, end, lines):
    result = read(tmp_path, CLEAN + end)
    assert by_zone(result) == {"Bern": 1.75, "Zürich": 0.75} and list(result.rejected["line"]) == lines


def test_one_stray_value_does_not_settle_the_decimal_mark(tmp_path):
    with pytest.raises(InputError, match="`decimal: comma`"):
        read(tmp_path, "zone;exposure;claims;amount\nA;1;1;12.5\n" + "A;0,5;1;1.250\n" * 500)


@pytest.mark.parametrize("zone", ["Europe/Berlin", "+01:00", "-05:00"])
def test_a_timestamp_keeps_the_day_of_its_own_zone(tmp_path, zone):
    days = pd.to_datetime(["2024-01-01 00:00", "2024-12-31 23:00"]).tz_localize(zone)
    FRAME[:2].assign(day=days).to_parquet(tmp_path / "p.parquet")
    assert list(read(tmp_path, None, {"year": "day"}, "p.parquet").cells["year"]) == [2024, 2024]


def test_a_duration_is_not_taken_for_a_number(tmp_path):
    FRAME.assign(exposure=pd.Timedelta(days=365)).to_parquet(tmp_path / "p.parquet")
    with pytest.raises(InputError, match="holds durations"):
        read(tmp_path, None, name="p.parquet")


def test_merged_levels_and_error_levels_in_a_workbook(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "a.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, list(FRAME))
        for row in (1, 2, 3):
            sheet.write_row(row, 1, [row**2, 0, 0])
        sheet.merge_range("A2:A3", "Bern")
        sheet.write_formula("A4", "=NA()", None, "#N/A")
    result = read(tmp_path, None, name="a.xlsx")
    assert by_zone(result) == {"Bern": 5} and list(result.rejected["reason"]) == ["'zone' holds an error"]
