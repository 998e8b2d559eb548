"""A file as people save it gives the series of a clean one."""

import datetime
import gzip
import io
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.data.reading import prepared, read
from volsim import InputError
from volsim.data.files import sources

DAYS = pd.bdate_range("2019-12-09", periods=24)
PRICES = (1234.5 + 11.25 * np.sin(np.arange(24)) * np.arange(24)).round(2)
TABLE = pd.DataFrame({"Date": DAYS, "Zürich": PRICES})


def lines(separator=",", date="%Y-%m-%d", number="{}".format):
    rows = [f"{d:{date}}{separator}{number(p)}" for d, p in zip(DAYS, PRICES, strict=True)]
    return [f"Date{separator}Zürich", *rows]


def text(rows, ending="\n"):
    return ending.join(rows) + ending


def german(price):
    return f"{price:,.2f}".translate(str.maketrans(",.", ".,"))


def holidays(mark):
    return text([*lines()[:6], f"2019-12-14,{mark}", *lines()[6:]])


def workbook(*sheets):
    book, content = openpyxl.Workbook(), io.BytesIO()
    for number, rows in enumerate(sheets):
        sheet = book.create_sheet(f"tab {number}")
        for row in rows:
            sheet.append(row)
    book.save(content)
    return content.getvalue()


CLEAN = text(lines())
CELLS = [list(TABLE), *TABLE.to_numpy().tolist()]
SAVED = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": text(lines("\t"), "\r\n").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "cp1252": CLEAN.encode("cp1252"),
    "mac": text(lines(), "\r").encode("mac_roman"),
    "tabs": text(lines("\t")),
    "bars": text(lines(" | ")),
    "spaces": text(lines("   ")),
    "decimal commas": text(lines(";", "%d.%m.%Y", german)),
    "stated separator": "sep=;\n" + text(lines(";")),
    "thousands": text(lines(number='"{:,.2f}"'.format)),
    "apostrophes": text(lines(";", number=lambda p: f"{p:,.2f}".replace(",", "'"))),
    "currency": text(lines(number='"${:,.2f}"'.format)),
    "title": "Closing prices, 2019\nSource: the exchange\n\n" + CLEAN,
    "units": text([lines()[0], ",(francs)", *lines()[1:]]),
    "footer": CLEAN + "\nAll rights reserved\n2020-03-01 10:00\n",
    "dated title": "2020-03-01,version 2\n" + CLEAN,
    "total": CLEAN + "Total 2019,31000.5\n",
    "respelt at the end": text([*lines()[:-3], *lines(date="%Y%m%d")[-3:]]),
    "vintages": text(["since," + lines()[0], *(f"2024-01-01,{row}" for row in lines()[1:])]),
    "empty rows": text(lines(), "\n,\n\n"),
    "trailing separator": text(lines(), ",\n"),
    "upper case": CLEAN.upper(),
    "newest first": text([lines()[0], *lines()[:0:-1]]),
    "shuffled": text([lines()[0], *lines()[1::2], *lines()[2::2]]),
    "repeated row": text([*lines(), lines()[-1]]),
    "row numbers": TABLE.to_csv(),
    **{f"holiday {mark}": holidays(mark) for mark in ("", ".", "NA", "null", "#N/A")},
    **{
        f"dates {form}": text(lines(";", form))
        for form in (
            *("%m/%d/%Y", "%d/%m/%Y", "%-m/%-d/%y", "%Y/%m/%d", "%Y%m%d", "%d-%b-%y", "%d%b%Y"),
            *("%y-%b-%d", "%d%b%y"),
            *("%B %-d, %Y", "%a, %d %b %Y", "%Y-%m-%d 00:00:00", "%Y-%m-%dT00:00:00Z"),
        )
    },
    "excel": workbook(CELLS),
    "excel with notes": workbook([["Read me"], ["Version", 2]], [["Prices"], [], *CELLS]),
    "parquet": TABLE.to_parquet(),
    "parquet with an index": TABLE.set_index("Date").tz_localize("Asia/Tokyo").to_parquet(),
}


@pytest.mark.parametrize("form", SAVED)
def test_the_same_series(tmp_path, form):
    _, (found,) = read(tmp_path, SAVED[form], columns="Zürich")
    assert found.series.y.tolist() == PRICES.tolist()
    assert (found.series.dates == DAYS).all()
    assert read(tmp_path, SAVED[form])[1][0].series == found.series


@pytest.mark.parametrize(
    "given",
    [
        *(TABLE, TABLE.set_index("Date"), TABLE.set_index("Date").Zürich, TABLE.astype(str)),
        TABLE.assign(ticker="Z").set_index(["ticker", "Date"])[::-1],
        TABLE.set_index(DAYS.strftime("%Y%m%d").astype(int).rename("date")).Zürich[::-1],
    ],
    ids=["columns", "index", "series", "text", "two levels", "whole numbers"],
)
def test_pandas_objects_are_read_as_files_are(tmp_path, given):
    assert prepared(given)[1][0].series == read(tmp_path, CLEAN)[1][0].series


@pytest.mark.parametrize("number", ["{}".format, german, "{:.6e}".format])
@pytest.mark.parametrize("heading", ["", "price\n"])
def test_one_number_a_line(tmp_path, heading, number):
    _, (found,) = read(tmp_path, heading + text(map(number, PRICES)))
    assert (found.series.y.tolist(), found.series.dates) == (PRICES.tolist(), None)


@pytest.mark.parametrize(
    ("heading", "spellings", "first"),
    [
        ("Year,Quarter", ["1999,4", "2000,1", "2000,2"], "1999-10-01"),
        ("Jahr,Monat", ["1999,12", "2000,1", "2000,2"], "1999-12-01"),
        ("period", ["4Q1999", "1Q2000", "2Q2000"], "1999-10-01"),
        ("week", ["2015-W52", "2015-W53", "2016-W01"], "2015-12-21"),
    ],
)
def test_periods_as_dates(tmp_path, heading, spellings, first):
    rows = [f"{when},{i}.5" for i, when in enumerate(spellings)]
    _, (found,) = read(tmp_path, text([f"{heading},x", *rows[::-1]]))
    assert (found.series.dates[0], found.series.y[0]) == (np.datetime64(first), 0.5)


def test_tickers_that_are_numbers_are_headings(tmp_path):
    _, found = read(tmp_path, "7203,6758\n100.5,20.25\n101.5,21.5\n99.5,19.75\n")
    assert [(each.name, len(each.series.y)) for each in found] == [("7203", 3), ("6758", 3)]


def test_the_account_says_what_was_done(tmp_path):
    rows = ["Title", "day;note;x", "17/01/2020;a;4,5", "16/01/2020;b;.", "15/01/2020;c;2"]
    account, (found,) = read(tmp_path, text([*rows, "14/01/2020;d;3", "13/01/2020;e;NA"]))
    assert account.replace(f"{tmp_path}/", "").split("; ") == [
        "Read 5 rows of data from 2020-01-13 to 2020-01-17",
        "skipped 1 line above the data",
        "took the dates as day/month/year",
        "ignored 'note', which is no series",
        "took commas as decimal marks",
        "turned the rows round, since the newest was first",
    ]
    assert found.account.split("; ") == [
        "3 values from 2020-01-14 to 2020-01-17",
        "trimmed 1 missing value from the ends",
        "found 1 missing value inside, the first at row 4",
    ]


@pytest.mark.parametrize(
    ("content", "words", "option", "first"),
    [
        (
            "date,x\n03/04/2020,1\n04/04/2020,5\n05/04/2020,2\n",
            r"row 2, .* could be 2020-04-03 or 2020-03-04, .* data\.date_order",
            {"date_order": "mdy"},
            (datetime.datetime(2020, 3, 4), 1),
        ),
        (
            "date;x\n2020-01-01;1,250\n2020-01-02;2,500\n2020-01-03;1,125\n",
            r"1,250 could mark decimals or thousands\. Set data\.decimal",
            {"decimal": ","},
            (datetime.datetime(2020, 1, 1), 1.25),
        ),
        (
            "date;x\n2020-01-01;1.001\n2020-01-02;987\n2020-01-03;1.020\n",
            r"1\.001 could mark decimals or thousands\. Set data\.decimal",
            {"decimal": ","},
            (datetime.datetime(2020, 1, 1), 1001),
        ),
        (
            "date,x\n30012020,1\n31012020,5\n1022020,2\n",
            r"is not a date",
            {"date_order": "dmy"},
            (datetime.datetime(2020, 1, 30), 1),
        ),
        (
            "d,x,e,y\n" + "".join(f"2020-01-0{i},{i},2015-01-0{i},{i + 6}\n" for i in (1, 2, 3)),
            r"different dates in columns 1 and 3\. Choose one in data\.date_column",
            {"date_column": "e", "columns": "y"},
            (datetime.datetime(2015, 1, 1), 7),
        ),
    ],
)
def test_what_is_ambiguous_names_the_option_that_settles_it(
    tmp_path, content, words, option, first
):
    with pytest.raises(InputError, match=words):
        read(tmp_path, content)
    series = read(tmp_path, content, **option)[1][0].series
    assert (series.dates[0], series.y[0]) == first


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "no column of numbers"),
        ("date,x\n", "no column of numbers"),
        (CLEAN.replace("2019-12-11", "2019-02-30"), "row 4, .*'2019-02-30' is not a date"),
        (CLEAN.replace("2019-12-11,1", "2019-12-11,1,"), "row 4: 3 cells, where there should be 2"),
        (CLEAN.replace("2019-12-11", '"2019-12-11'), "row 4 has a quotation mark"),
        (CLEAN + "2020-01-1O,5.5\n", "row 26, .*'2020-01-1O' is not a date"),
        ("date,x\nH2 '20,1.5\nH1 '20,2.5\nH2 '19,2\n", r"row 2, .*data\.date_column"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-20], "cannot be read: Truncated compressed"),
        (SAVED["excel"][:-50], "cannot be read: it is a damaged workbook"),
        (SAVED["parquet"][:-50], "cannot be read as Parquet"),
    ],
    ids=range(10),
)
def test_a_bad_file(tmp_path, content, words):
    with pytest.raises(InputError, match=words):
        read(tmp_path, content)


def test_limits_on_size(tmp_path, monkeypatch):
    far = openpyxl.Workbook()
    far.active["A1"], far.active["XFD1000000"] = 1, 1
    far.save(tmp_path / "far.xlsx")
    with pytest.raises(InputError, match=r"16,384 columns\. The limits are"):
        read(tmp_path, Path(tmp_path, "far.xlsx").read_bytes())
    monkeypatch.setattr("volsim.data.table.MAX_ROWS", 23)
    for form in ("clean", "excel", "parquet"):
        with pytest.raises(InputError, match="The limits are 23 rows"):
            read(tmp_path, SAVED[form])
    monkeypatch.setattr(sources, "MAX_BYTES", 100)
    with pytest.raises(InputError, match="limit"):
        read(tmp_path, CLEAN)


@given(
    st.lists(st.integers(-(10**9), 10**9), min_size=3, max_size=20, unique=True),
    st.dates(datetime.date(1900, 1, 1), datetime.date(2100, 1, 1)),
    st.sampled_from([(",", "{:.2f}".format), (";", german), ("\t", "{:,.2f}".format)]),
    st.sampled_from([("%Y-%m-%d", None), ("%d %B %Y", None), ("%m/%d/%Y", "mdy")]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32"]),
)
def test_any_series_survives_being_saved(tmp_path_factory, cents, start, style, dates, encoding):
    values, (separator, number) = [c / 100 for c in cents], style
    days = [start + datetime.timedelta(i) for i in range(len(values))]
    rows = [f"{d:{dates[0]}}{separator}{number(v)}" for d, v in zip(days, values, strict=True)]
    content = text([f"date{separator}x", *rows]).encode(encoding)
    series = read(tmp_path_factory.getbasetemp(), content, date_order=dates[1])[1][0].series
    assert series.y.tolist() == values
    assert series.dates.astype("datetime64[D]").tolist() == days


@given(
    st.integers(0, len(CLEAN)),
    st.integers(0, 30),
    st.text('0123456789,;."\t\n -/:eNAé', max_size=9),
)
def test_damage_gives_a_series_or_a_message(tmp_path_factory, at, cut, inserted):
    try:
        _, found = read(tmp_path_factory.getbasetemp(), CLEAN[:at] + inserted + CLEAN[at + cut :])
    except InputError as error:
        found, message = [], str(error)
    assert found or "data" in message
    assert all(np.isfinite(each.series.y).all() for each in found if each.series)
