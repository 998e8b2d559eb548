"""Made-up tables in the layouts of further public sources."""

import io

import numpy as np
import openpyxl
import pandas as pd
import pytest

from tests.data.reading import read
from tests.data.test_files import text
from tests.data.test_layouts import DAYS, LONG, MONTHS, A, B, assert_gives
from volsim import InputError
from volsim.data.files.objects import table_of
from volsim.data.series.frame import interpret
from volsim.data.table import Data

PROSE = ["# Made-up values of two kinds", "# and one more line", "#"]
ROWS = list(zip(MONTHS, A, B, strict=True))
SEASONS = ["DJFMAMJJASONDJ"[i : i + 3] for i in range(12)]
YEAR_DAYS = pd.date_range("1999-12-10", periods=36)
WEEKS = pd.date_range("2020-10-05", periods=36, freq="7D")

FILES = {
    "comments that are no headings": (
        [*PROSE, "#  mean", *(f"{d.year} {d.month} {x} {y}" for d, x, y in ROWS)],
        pd.DataFrame({"column_3": A, "column_4": B}, MONTHS),
    ),
    "headings in the last comment": (
        [x.replace("#", "%") for x in [*PROSE, "# Year, Month, Level, Unc."]]
        + [f"  {d.year}  {d.month}  {x}  {y}" for d, x, y in ROWS],
        pd.DataFrame({"Level": A, "Unc.": B}, MONTHS),
    ),
    "a column of row numbers headed #": (
        ["#,date,x", *(f"{i},{d:%F},{x}" for i, (d, x, _) in enumerate(ROWS, 1))],
        pd.DataFrame({"x": A}, MONTHS),
    ),
    "three-month seasons": (
        [" SEAS YR ANOM", *(f" {SEASONS[d.month - 1]} {d.year} {x}" for d, x, _ in ROWS)],
        pd.DataFrame({"ANOM": A}, MONTHS),
    ),
    "names of months under another heading": (
        ["year,when,x", *(f"{d:%Y,%B},{x}" for d, x, _ in ROWS)],
        pd.DataFrame({"x": A}, MONTHS),
    ),
    "days of the year": (
        ["Year #day Vol", *(f"{d:%Y %-j} {x}" for d, x in zip(YEAR_DAYS, A, strict=True))],
        pd.DataFrame({"Vol": A}, YEAR_DAYS),
    ),
    "weeks of the year": (
        ["year,week,x", *(f"{d:%G,%V},{x}" for d, x in zip(WEEKS, A, strict=True))],
        pd.DataFrame({"x": A}, WEEKS),
    ),
    "dashes, footnote marks and a remark": (
        ["A station", "yyyy mm rain sun", "mm hours", f"1998 1 {A[0]}* ---"]
        + [
            f"{d.year} {d.month} {x} {y}# {'Provisional' * (d.year > 1999)}" for d, x, y in ROWS[1:]
        ],
        pd.DataFrame({"rain": A, "sun": [np.nan, *B[1:]]}, MONTHS),
    ),
    "whole numbers with points": (
        ["year,month,x", *(f"{d.year}.0,{d.month}.0,{x}" for d, x, _ in ROWS)],
        pd.DataFrame({"x": A}, MONTHS),
    ),
    "years with points, and months across": (
        ["Year," + ",".join(f"{d:%b}" for d in MONTHS[:12])]
        + [f"{1998 + i}.0," + ",".join(map(str, x)) for i, x in enumerate(A.reshape(3, 12))],
        pd.DataFrame({"y": A}, MONTHS),
    ),
    "names after the dates": (
        [",".join([*map(str, x), name]) for name, x in [("name", DAYS.date), ("a", A), ("b", B)]],
        pd.DataFrame({"a": A, "b": B}, DAYS),
    ),
    "bars inside the names": (
        ["Variable," + ",".join(f"{d:%F}" for d in DAYS)]
        + [f"Price|{name}," + ",".join(map(str, x)) for name, x in [("Oil", A), ("Gas", B)]],
        pd.DataFrame({"Price|Oil": A, "Price|Gas": B}, DAYS),
    ),
    "headings that wrap over several rows": (
        [",,Real", "Date,Price,Price,Yield", *(f"{d:%Y.%m},{x},{y},{x}" for d, x, y in ROWS)],
        pd.DataFrame({"Price": A, "Real Price": B, "Yield": A}, MONTHS),
    ),
}


@pytest.mark.parametrize("name", FILES)
def test_it_gives_the_clean_series(tmp_path, name):
    lines, expected = FILES[name]
    assert_gives(read(tmp_path, text(lines))[1], expected)


def test_without_headings_the_last_series_may_start_late(tmp_path):
    days, x = pd.bdate_range("2000-01-03", periods=900), np.arange(900) / 8
    lines = [f"{d:%F},{x[i]},{x[i] if i >= 880 else ''}" for i, d in enumerate(days)]
    _, found = read(tmp_path, text(lines))
    assert [each.series.y.tolist() for each in found] == [x.tolist(), x[880:].tolist()]
    with pytest.raises(InputError, match="needs quotes"):
        read(tmp_path, text([f"{d:%F},{500.5 + i:,}" for i, d in enumerate(days)]))


def test_twelve_numbers_in_each_year_are_not_taken_for_names(tmp_path):
    rows = [f"{d.year},{d.month},{x}" for d, x, _ in ROWS]
    with pytest.raises(InputError, match='give it the heading "quarter", "month"'):
        read(tmp_path, text(["year,kk,x", *rows]))
    assert_gives(read(tmp_path, text(["year,month,x", *rows]))[1], pd.DataFrame({"x": A}, MONTHS))


def test_a_chart_is_not_a_sheet(tmp_path):
    book, content = openpyxl.Workbook(), io.BytesIO()
    book.create_chartsheet("Plot", 0).add_chart(openpyxl.chart.LineChart())
    for row in [("date", "x"), *zip(DAYS, A, strict=True)]:
        book.worksheets[0].append(row)
    book.save(content)
    account, found = read(tmp_path, content.getvalue())
    assert "took the sheet" not in account
    assert_gives(found, pd.DataFrame({"x": A}, DAYS))


def test_two_spellings_of_a_name_get_a_warning():
    given = LONG.assign(ticker=["aaa", *LONG.ticker[1:]])
    (warning,) = interpret(table_of(given, Data()), Data()).warnings
    assert '"aaa" and "AAA" were read as two series' in warning
