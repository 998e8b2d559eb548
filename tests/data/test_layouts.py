"""Relatives of the files in downloads/: the same structures, in other spellings."""

import bz2
import gzip
import io
import zipfile

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import volsim
from tests.data.reading import prepared, read
from tests.data.test_files import text, workbook
from volsim import InputError
from volsim.core.settings import SettingError
from volsim.data.files import sources

MONTHS = pd.date_range("1998-01-01", periods=36, freq="MS")
QUARTERS = pd.date_range("1971-01-01", periods=36, freq="QS")
DAYS = pd.bdate_range("2020-01-13", periods=36)
HOURS = pd.date_range("2021-03-20", periods=36, freq="h")
A, B = (np.random.default_rng(0).normal(50, 9, (2, 36))).round(2)
WIDE = pd.DataFrame({"AAA": A, "BBB": B}, DAYS.rename("date"))
LONG = WIDE.reset_index().melt("date", var_name="ticker", value_name="close")


def table(heading, labels, values=A, separator=","):
    return text([heading, *(f"{x}{separator}{y}" for x, y in zip(labels, values, strict=True))])


def assert_gives(found, expected):
    """`expected` has a column for each series, and the dates as its index."""
    assert [each.name for each in found] == list(expected)
    for each, (_, column) in zip(found, expected.items(), strict=True):
        assert each.series, each.account
        assert each.series.y.tolist() == column.dropna().tolist()
        assert list(each.series.dates) == list(column.dropna().index)


SPELLINGS = {
    "yyyymm": (MONTHS, lambda d: f"{d:%Y%m}"),
    "colon month": (MONTHS, lambda d: f"{d:%Y:%m}"),
    "letter month": (MONTHS, lambda d: f"{d:%YM%m}"),
    "decimal month": (MONTHS, lambda d: f"{d.year + d.month / 100:g}"),
    "unpadded month": (MONTHS, lambda d: f"{d.year}.{d.month}"),
    "share of the year": (MONTHS, lambda d: f"{d.year + (d.month - 1) / 12:.3f}"),
    "middle of the month": (MONTHS, lambda d: f"{d.year + (d.month - 0.5) / 12:.4f}"),
    "first of the month": (MONTHS, lambda d: f"{d.month}/1/{d.year}"),
    "yyyyq": (QUARTERS, lambda d: f"{d.year}{d.quarter}"),
    "colon quarter": (QUARTERS, lambda d: f"{d.year}:{d.quarter}"),
    "colon and letter": (QUARTERS, lambda d: f"{d.year}:Q{d.quarter}"),
    "roman quarter": (QUARTERS, lambda d: f"{d.year}:{['I', 'II', 'III', 'IV'][d.quarter - 1]}"),
    "decimal quarter": (QUARTERS, lambda d: f"{d.year}.{d.quarter}"),
    "quarters as shares": (QUARTERS, lambda d: f"{d.year + (d.quarter - 1) / 4:g}"),
    "half-years": (
        pd.date_range("1990", periods=36, freq="6MS"),
        lambda d: f"{d.year}H{d.month // 6 + 1}",
    ),
    "years": (pd.date_range("1960", periods=36, freq="YS"), lambda d: d.year),
    "day of the year": (DAYS, lambda d: f"{d:%Y%j}"),
    "day number": (DAYS, lambda d: (d - pd.Timestamp("1899-12-30")).days),
    "yyyymmddhh": (HOURS, lambda d: f"{d:%Y%m%d%H}"),
    "twelve hours": (HOURS, lambda d: f"{d:%m/%d/%Y %-I:%M %p}"),
    "twelve hours alone": (HOURS, lambda d: f"{d:%Y-%m-%d %I-%p}"),
    "with full stops": (HOURS, lambda d: f"{d:%Y-%m-%d %-I:%M} {'ap'[d.hour > 11]}.m."),
    **{f"unix {k}": (HOURS, lambda d, k=k: int(d.timestamp()) * 1000**k) for k in range(4)},
}


@pytest.mark.parametrize("heading", ["date,x", ",x", "obs,x"])
@pytest.mark.parametrize("form", SPELLINGS)
def test_periods_with_or_without_a_heading(tmp_path, form, heading):
    dates, spelt = SPELLINGS[form]
    found = read(tmp_path, table(heading, map(spelt, dates[::-1]), A[::-1]))[1]
    assert_gives(found, pd.DataFrame({"x": A}, dates))


@pytest.mark.parametrize(
    ("heading", "dates", "spelt"),
    [
        ("Date,Hour,x", HOURS, lambda d: f"{d:%F},{d.hour + 1}"),
        ("hour,date,x", HOURS, lambda d: f"{d.hour},{d:%Y%m%d}"),
        ("Date,Time,x", HOURS, lambda d: f"{d:%d.%m.%Y,%I:%M:%S %p}"),
        ("<TICKER>,<PER>,<DATE>,<TIME>,<x>", HOURS, lambda d: f"Z,60,{d:%Y%m%d,%H%M%S}"),
        ("year,month,day,hour,x", HOURS, lambda d: f"{d:%Y,%-m,%-d,%-H}"),
        ("YEAR,DOY,x", DAYS, lambda d: f"{d:%Y,%-j}"),
        ("series_id,year,period,x", MONTHS, lambda d: f"CUUR0,{d:%Y,M%m}"),
        (
            "Year,Month,decimal date,x",
            MONTHS,
            lambda d: f"{d:%Y,%b},{d.year + d.month / 12 - 0.04:.3f}",
        ),
        (
            "open_time,close_time,x",
            HOURS,
            lambda d: f"{d.value // 10**6},{d.value // 10**6 + 3_599_999}",
        ),
        ("date,year,month,x", DAYS, lambda d: f"{d:%F,%Y,%m}"),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_parts_of_a_date_are_used_and_never_fitted(tmp_path, heading, dates, spelt):
    assert_gives(
        read(tmp_path, table(heading, map(spelt, dates)))[1], pd.DataFrame({"x": A}, dates)
    )


def test_years_and_months_without_headings(tmp_path):
    found = read(tmp_path, table("", MONTHS.strftime("%Y;%m"), separator=";"))[1]
    assert_gives(found, pd.DataFrame({"y": A}, MONTHS))


def test_numbers_that_only_look_like_dates_stay_series(tmp_path):
    rising = pd.DataFrame(
        {"index": 1900 + A.cumsum().round() / 10, "debt": (1e9 + 1e5 * A.cumsum()).round()}
    )
    _, found = read(
        tmp_path, rising.assign(stores=1700 + np.arange(36) // 3).set_index(DAYS).to_csv()
    )
    assert [each.name for each in found] == ["index", "debt", "stores"]
    assert [each.series.dates for each in read(tmp_path, rising.to_csv(index=False))[1]] == [
        None,
        None,
    ]


def test_the_hour_that_ends_a_day_belongs_to_it(tmp_path):
    hours = pd.date_range("2021-01-01", periods=96, freq="h")
    content = table("date,time,x", (f"{d:%F},{d.hour + 1:02}:00" for d in hours), range(96))
    assert read(tmp_path, content, resample="day", aggregate="max")[1][0].series.y.tolist() == [
        23,
        47,
        71,
        95,
    ]


def test_several_values_on_a_date_are_combined_only_on_request(tmp_path):
    content = table("date,x", DAYS[:12].repeat(3).date[::-1], A[::-1])
    assert "set data.resample" in read(tmp_path, content)[1][0].account
    last = read(tmp_path, content, resample="day", aggregate="last")[1][0]
    assert last.series.y.tolist() == A[2::3].tolist()


FIRST = WIDE.to_csv()
OTHER = (WIDE + 1).to_csv()
STACKED = {
    "a title and the same dates": f"Value weighted\n{FIRST}\nEqual weighted\n{OTHER}",
    "the same headings and dates": FIRST + OTHER,
    "only an empty line": FIRST + "\n" + OTHER.partition("\n")[2],
    "other headings, later dates": FIRST + WIDE.shift(99, "B").add_prefix("x").to_csv(),
    "its own title, later dates": f"Firm 1\n{FIRST}Another firm\n{WIDE.shift(99, 'B').to_csv()}",
    "a wider table": FIRST + "\n" + pd.concat([WIDE] * 3, axis=1, ignore_index=True).to_csv(),
    "one row of years": FIRST + "\nAnnual\ndate,AAA,BBB\n2020,1.5,2.5\n",
}


@pytest.mark.parametrize("form", STACKED)
def test_stacked_tables_are_never_joined(tmp_path, form):
    account, found = read(tmp_path, STACKED[form], resample="day")
    assert_gives(found, WIDE)
    assert "took table 1 of 2" in account


def test_the_table_that_has_the_columns_is_taken_and_a_wrong_choice_is_explained(tmp_path):
    content = STACKED["other headings, later dates"]
    assert read(tmp_path, content, columns="xBBB")[1][0].series.y.tolist() == B.tolist()
    with pytest.raises(SettingError, match="table 1 is at row 1, 2 is at row 38"):
        read(tmp_path, content, table=3)
    undated = WIDE.to_csv(index=False) + "\nSecond sample\n" + WIDE[:5].to_csv(index=False)
    assert [len(read(tmp_path, undated, table=i)[1][0].series.y) for i in (1, 2)] == [36, 5]


CONTINUING = {
    "a repeated heading": WIDE[:20].to_csv() + WIDE[20:].to_csv(),
    "pages": f"Prices, page 1\n{WIDE[:20].to_csv()}\nPrices, page 2\n{WIDE[20:].to_csv()}".replace(
        "s, p", "s p"
    ),
    "downloads that overlap": WIDE[:25].to_csv() + WIDE[10:].to_csv(),
    "a file for each name": "".join(x.to_csv(index=False) for _, x in LONG.groupby("ticker")),
    "keys and values": "Latitude,41.2\nLongitude,-87.6\nElevation,180\nUpdated,2021-01-05\n\n"
    + FIRST,
    "totals": FIRST + "\nMean,1.5,2.5\nMin,0.5,1.5\nMax,2.5,3.5\n",
    "codes and units": FIRST.replace(
        "BBB\n", "BBB\nunits,index,index\nfactors,1,0\ntransform,5,2\n"
    ),
    "codes without a label": FIRST.replace("BBB\n", "BBB\n,5,2\n"),
    "brackets": FIRST.replace("date,AAA,BBB", "[date],[AAA],[BBB]"),
    "long": LONG.to_csv(index=False),
    "long, by date": LONG.sort_values("date").assign(currency="USD").to_csv(),
    "long in Parquet": LONG.to_parquet(),
    "long with an index": LONG.set_index(["ticker", "date"]).to_parquet(),
    "across": WIDE.T.to_csv(),
    "across, with more labels": WIDE.T.reset_index()
    .assign(z=1)[["z", "index", *DAYS]]
    .to_csv(index=False)
    .replace(" 00:00:00", ""),
    "across in a workbook": workbook([["Prices"], ["name", *DAYS], ["AAA", *A], ["BBB", *B]]),
    "gzip": gzip.compress(FIRST.encode()),
    "bzip2": bz2.compress(FIRST.encode()),
}


@pytest.mark.parametrize("form", CONTINUING)
def test_one_table_in_many_shapes(tmp_path, form):
    account, found = read(tmp_path, CONTINUING[form])
    assert_gives(found, WIDE)
    assert "took table" not in account


@pytest.mark.parametrize(
    "given",
    [
        *(
            LONG,
            LONG.set_index(["date", "ticker"]).close,
            LONG.astype({"ticker": "category"}),
            WIDE.T,
        ),
        *(pl.from_pandas(LONG), pl.from_pandas(WIDE.reset_index()).lazy(), pa.table(WIDE)),
        pl.from_pandas(LONG).cast({"date": pl.Date, "ticker": pl.Categorical}),
        pa.RecordBatch.from_pandas(LONG),
        WIDE.reset_index().convert_dtypes(dtype_backend="pyarrow"),
    ],
    ids=range(10),
)
def test_any_dataframe_keeps_its_names_and_dates(given):
    assert_gives(prepared(given)[1], WIDE)


def test_single_columns_and_periods_keep_theirs(tmp_path):
    assert [each.name for each in prepared(pl.Series("AAA", A))[1]] == ["AAA"]
    assert prepared(pa.array(A))[1][0].series.y.tolist() == A.tolist()
    expected = pd.DataFrame({"x": A}, MONTHS)
    assert_gives(read(tmp_path, expected.to_period("M").to_parquet())[1], expected)
    assert_gives(prepared(expected.set_axis(MONTHS.strftime("%Y%m").astype(int)))[1], expected)


def test_series_of_a_long_table_are_chosen_by_column_by_name_or_by_both():
    both = LONG.assign(open=LONG.close + 1)
    assert [x.name for x in prepared(both)[1]] == ["close AAA", "close BBB", "open AAA", "open BBB"]
    assert_gives(prepared(both, columns="close")[1], WIDE)
    assert_gives(prepared(LONG, columns="BBB")[1], WIDE[["BBB"]])
    assert prepared(both, columns="open BBB")[1][0].series.y.tolist() == (B + 1).tolist()
    _, found = prepared(both, columns="close", regressors="open")
    assert found[1].series.x[:, 1].tolist() == (B + 1).tolist()
    _, (found,) = prepared(LONG[5:], regressors="BBB")
    assert (found.name, found.series.x[:, 1].tolist()) == ("AAA", B[5:].tolist())
    with pytest.raises(SettingError, match="Did you mean BBB"):
        prepared(LONG, columns="BBBB")


@pytest.mark.parametrize("settings", [{}, {"resample": "day"}])
def test_an_unclear_long_table_names_the_setting_that_settles_it(settings):
    twice = LONG.assign(permno=LONG.ticker.map({"AAA": 10001, "BBB": 10002}))
    with pytest.raises(InputError, match=r'data\.series_column .* "ticker" or "permno"'):
        prepared(twice, **settings)
    found = prepared(twice, series_column="permno", columns="close", **settings)[1]
    assert_gives(found, WIDE.set_axis(["10001", "10002"], axis=1))
    assert_gives(prepared(twice, series_column="ticker", **settings)[1], WIDE)
    pair = pd.concat([LONG.assign(venue="X"), LONG.assign(venue="Y", close=LONG.close + 1)])
    with pytest.raises(InputError, match="together name one"):
        prepared(pair, **settings)
    found = prepared(pair, series_column=["ticker", "venue"], **settings)[1]
    assert [each.name for each in found] == ["AAA X", "BBB X", "AAA Y", "BBB Y"]


def test_each_series_of_a_long_table_has_its_own_finest_frequency(tmp_path):
    rows = [f"A,{d:%Y-%m},{x}" for d, x in zip(MONTHS, A, strict=True)]
    rows += [f"{name},{year},{year / ord(name)}" for name in "AB" for year in (1998, 1999, 2000)]
    _, found = read(tmp_path, text(["name,time,value", *rows]))
    assert [(each.name, len(each.series.y)) for each in found] == [("A", 36), ("B", 3)]


def test_names_whose_dates_never_meet_get_a_warning():
    apart = pd.concat([LONG[:18], LONG[54:]])
    assert 'series_column = "ticker"' in " ".join(volsim.fit(apart, "ols").notes)


def by_year(columns, count=12):
    return pd.DataFrame(
        A.reshape(-1, count), pd.Index(range(1998, 1998 + 36 // count), name="Year"), columns
    )


NAMES = MONTHS[:12].strftime("%b")


@pytest.mark.parametrize(
    "content",
    [
        by_year(NAMES).assign(Annual=1.5, HALF1=2.5).to_csv(),
        by_year(MONTHS[:12].strftime("%B")).to_csv(sep=" "),
        by_year(MONTHS[:12].strftime("M%m")).to_csv(),
        by_year(NAMES).T.to_csv(),
    ],
    ids=["with totals", "spaces", "letters", "months down"],
)
def test_years_down_and_months_across(tmp_path, content):
    assert_gives(read(tmp_path, content)[1], pd.DataFrame({"y": A}, MONTHS))


def test_quarters_across_and_a_calendar_for_each_name():
    quarters = pd.date_range("1998", periods=36, freq="QS")
    assert_gives(
        prepared(by_year(["Q1", "Q2", "Q3", "Q4"], 4))[1], pd.DataFrame({"y": A}, quarters)
    )
    stations = pd.concat({"north": by_year(NAMES), "south": by_year(NAMES) + 1}, names=["station"])
    assert_gives(prepared(stations)[1], pd.DataFrame({"north": A, "south": A + 1}, MONTHS))


def test_layouts_that_could_be_either_are_refused(tmp_path):
    months = pd.date_range("1998", periods=72, freq="MS")
    bare = pd.DataFrame(np.r_[A, B].reshape(6, 12), range(1998, 2004)).to_csv(sep=" ", header=False)
    with pytest.raises(InputError, match=r'data\.layout = "calendar"'):
        read(tmp_path, bare)
    found = read(tmp_path, f"1998 2003\n{bare}-99.99\n", layout="calendar")[1]
    assert_gives(found, pd.DataFrame({"y": np.r_[A, B]}, months))
    assert len(read(tmp_path, bare, layout="columns")[1]) == 12
    years = pd.DataFrame(A.reshape(6, 6), columns=range(2001, 2007))
    with pytest.raises(InputError, match=r'data\.layout = "rows"'):
        prepared(years)
    assert prepared(years, layout="rows")[1][0].series.y.tolist() == A[:6].tolist()
    assert (
        read(tmp_path, years.to_csv(index=False), layout="columns")[1][0].series.y.tolist()
        == A[::6].tolist()
    )


def test_several_rows_of_headings(tmp_path):
    both = pd.concat({"Close": WIDE, "Open": WIDE + 1}, axis=1)
    merged = both.to_csv().replace(",Close,Close,Open,Open", ",Close,,Open,")
    expected = both.set_axis([" ".join(names) for names in both], axis=1)
    for content in (both.to_csv(), merged):
        assert_gives(read(tmp_path, content)[1], expected)
        assert_gives(read(tmp_path, content, columns="Open")[1], expected.iloc[:, 2:])
    assert_gives(prepared(both, columns="Open")[1], expected.iloc[:, 2:])
    one = both.xs("AAA", axis=1, level=1, drop_level=False).to_csv()
    assert read(tmp_path, one, columns="Close AAA")[1][0].series.y.tolist() == A.tolist()


def test_suffixes_flags_and_text_codes(tmp_path):
    cells = ["770.5K", "1.06M", "2B", "-3k", "12.5 p", ":", "gone", "7"]
    found = read(tmp_path, table("date,x", DAYS[:8].date, cells), missing=["gone", "7"])[1]
    assert found[0].series.y.tolist() == [770_500, 1_060_000, 2e9, -3000, 12.5]
    assert [
        each.name for each in read(tmp_path, "1M,3M\n" + WIDE.to_csv(index=False, header=False))[1]
    ] == ["1M", "3M"]
    citi = LONG.replace({"ticker": {"BBB": "C"}}).to_csv(index=False)
    assert [each.name for each in read(tmp_path, citi, missing="C")[1]] == ["AAA", "C"]


def zipped(**files):
    with zipfile.ZipFile(content := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, inside in files.items():
            archive.writestr(name, inside)
    return content.getvalue()


def test_packed_files_have_one_member_and_a_limit(tmp_path, monkeypatch):
    assert_gives(
        read(tmp_path, zipped(**{"a/p.parquet": WIDE.to_parquet(), "__MACOSX/x": ""}))[1], WIDE
    )
    with pytest.raises(InputError, match="holds 2 files"):
        read(tmp_path, zipped(a=FIRST, b=OTHER))
    monkeypatch.setattr(sources, "MAX_BYTES", 10**6)
    for bomb in (zipped(a="1\n" * 10**6), gzip.compress(b"1\n" * 10**6)):
        with pytest.raises(InputError, match="unpacks to more than the limit of 1 MB"):
            read(tmp_path, bomb)


@pytest.mark.parametrize(
    ("dates", "gap"),
    [
        (pd.bdate_range("2020", periods=300), slice(100, 130)),
        (pd.date_range("2020", periods=300, freq="h"), slice(100, 130)),
        (pd.date_range("2020", periods=300, freq="bh"), slice(50, 200)),
        (pd.date_range("2000", periods=300, freq="MS"), slice(100, 112)),
    ],
    ids=["days", "hours", "trading hours", "months"],
)
def test_a_long_gap_is_named_and_nights_and_holidays_are_not(dates, gap):
    y = pd.Series(np.sin(np.arange(300)), dates)
    assert prepared(y.drop(dates[20:26]))[1][0].warnings == []
    (warning,) = prepared(y.drop(dates[gap]))[1][0].warnings
    assert f"between {dates[gap.start - 1]:%F}" in warning
    assert f"and {dates[gap.stop]:%F}" in warning
