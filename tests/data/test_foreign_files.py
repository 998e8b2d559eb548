"""Dates in any language or spelling are read or refused, and never taken for no dates."""

import lzma

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from babel.dates import format_date

import volsim
from tests.data.reading import prepared, read
from tests.data.test_files import text, workbook
from tests.data.test_layouts import DAYS, HOURS, MONTHS, WIDE, A, B, assert_gives, table
from volsim import InputError

LANGUAGES = "de de_AT fr es pt it nl da sv fi pl cs hr hu ro ru uk tr el he ar hi th id ca lt"
FORTNIGHTS = pd.date_range("2019-01-04", periods=36, freq="14D")


def newest_first(heading, labels, separator=";"):
    return table(heading.replace(";", separator), list(labels)[::-1], A[::-1], separator)


@pytest.mark.parametrize("language", LANGUAGES.split())
def test_the_names_of_months_in_many_languages(tmp_path, language):
    forms = {"LLLL y": MONTHS, "d MMMM y": FORTNIGHTS, "EEEE, d MMMM y": FORTNIGHTS}
    for form, dates in forms.items():
        labels = (format_date(day, form, language) for day in dates)
        found = read(tmp_path, newest_first("when;x", labels))[1]
        assert_gives(found, pd.DataFrame({"x": A}, dates))


@pytest.mark.parametrize("language", ["de", "es", "pt", "pl", "ru", "ja", "zh", "ko", "tr"])
def test_a_language_s_own_long_dates(tmp_path, language):
    labels = (format_date(day, "long", language) for day in FORTNIGHTS)
    found = read(tmp_path, newest_first("when;x", labels))[1]
    assert_gives(found, pd.DataFrame({"x": A}, FORTNIGHTS))


def test_a_name_of_two_months_is_settled_by_the_others_or_refused(tmp_path):
    for other, first in [("grudzień", "2001-11-01"), ("prosinac", "2001-10-01")]:
        rows = ["listopad 2001", f"{other} 2001", "listopad 2002"]
        found = read(tmp_path, table("when,x", rows, A[:3]))[1]
        assert found[0].series.dates[0] == np.datetime64(first)
    with pytest.raises(InputError, match="'listopad 2001' is not a date"):
        read(tmp_path, table("when,x", [f"listopad {2001 + i}" for i in range(3)], A[:3]))


READ = {
    "Excel's German": (MONTHS, lambda d: f"{d:%b %y}".replace("Mar", "Mrz").replace("Dec", "Dez")),
    "day first, run together": (DAYS, lambda d: int(f"{d:%d%m%Y}")),
    "month first, run together": (DAYS, lambda d: int(f"{d:%m%d%Y}")),
    "six digits": (DAYS, lambda d: f"{d:%y%m%d}"),
    "a day as a fraction": (DAYS, lambda d: float(f"{d:%d.%m%Y}")),
    "a month as a fraction": (MONTHS, lambda d: float(f"{d:%m.%Y}")),
    "spaces": (DAYS, lambda d: f"{d:%b %d %Y}"),
    "an hour after a space": (HOURS, lambda d: f"{d:%F %I-%p}"),
    "the year where it changes": (MONTHS, lambda d: f"{d:%Y %b}" if d.month == 12 else f"{d:%b}"),
    "the year last, likewise": (MONTHS, lambda d: f"{d:%b %Y}" if d.month == 12 else f"{d:%b}"),
}


@pytest.mark.parametrize("heading", ["Tarih;x", "Date;x"])
@pytest.mark.parametrize("form", READ)
def test_spellings_that_are_read(tmp_path, form, heading):
    dates, spelt = READ[form]
    expected = pd.DataFrame({"x": A}, dates)
    assert_gives(read(tmp_path, newest_first(heading, map(spelt, dates), ","))[1], expected)
    frame = pd.Series(A, map(spelt, dates), name="x")[::-1]
    assert_gives(prepared(frame)[1], expected)


REFUSED = {
    "an era": [f"R2.{d.month}.{d.day}" for d in DAYS],
    "an era in words": [f"令和2年{d.month}月{d.day}日" for d in DAYS],
    "years of a republic": [f"109/{d:%m/%d}" for d in DAYS],
    "no years": [f"{d:%d/%m}" for d in DAYS],
    "days without years": [f"{d:%b %d}" for d in DAYS],
    "no years, with names": [f"{d:%b}" for d in MONTHS],
    "unknown months": [f"{'abcdefghijkl'[d.month - 1]}zzq-{d:%y}" for d in MONTHS],
    "fiscal years": [f"FY{1980 + i}/{81 + i}" for i in range(36)],
    "seasons": [f"{['Spring', 'Fall'][i % 2]} {1990 + i // 2}" for i in range(36)],
    "numbered weeks": [f"Week {i + 3}" for i in range(36)],
    "Julian days": [int(d.to_julian_date()) for d in DAYS],
    "a decimal comma": [f"{d:%-d,%m%Y}" for d in DAYS],
    "only times": [f"{i // 2}:{i % 2 * 3}0" for i in range(36)],
}


@pytest.mark.parametrize("form", REFUSED)
def test_what_only_looks_like_dates_is_refused_by_name(tmp_path, form):
    content = newest_first("Tarih;x", REFUSED[form])
    with pytest.raises(InputError, match=r'column "Tarih".*data\.date_column'):
        read(tmp_path, content, columns="x")
    with pytest.raises(InputError, match='column "Tarih"'):
        prepared(pd.DataFrame({"Tarih": REFUSED[form], "x": A})[::-1])
    _, (found,) = read(tmp_path, content, columns="x", date_column="")
    assert found.series.y.tolist() == A[::-1].tolist()


def test_unreadable_dates_across_the_top_and_in_future_regressors_are_refused():
    with pytest.raises(InputError, match="look like dates and cannot be read"):
        prepared(WIDE.set_axis(REFUSED["an era"]).T.rename_axis("name").reset_index())
    fit = volsim.fit(WIDE[:30], "arima.mle", columns="AAA", regressors="BBB")
    with pytest.raises(InputError, match=r"'R2\.1\.13' is not a date"):
        fit.forecast(3, regressors=WIDE.set_axis(REFUSED["an era"]))


@pytest.mark.parametrize(
    "labels",
    [
        [f"obs{i}" for i in range(36)],
        [f"{x}{i * 7919 % 1000}" for i, x in enumerate("ABCDEFGHI" * 4)],
        ["MAR", "JUN", "SEP", "DEC", *(a + b for a in "ABCD" for b in "BCDEFGHK")],
        ["north", "south", "east", "west"] * 9,
        ["Acme Target 2030 - A"] * 36,
        (1.1 + np.round(A) / 1000).round(4),
        np.round(1000 * A.cumsum()),
    ],
    ids=range(7),
)
def test_labels_and_series_are_not_taken_for_dates(labels):
    found = prepared(pd.DataFrame({"label": labels, "x": A}))[1]
    assert (found[-1].name, found[-1].series.dates) == ("x", None)


def sparse(rows):
    """Leading cells only where they change."""
    return [
        [
            "" if j < len(row) - 2 and row[: j + 1] == above[: j + 1] else x
            for j, x in enumerate(row)
        ]
        for above, row in zip([[], *rows], rows, strict=False)
    ]


@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize(
    ("heading", "dates", "form"),
    [
        (["End", "", ""], FORTNIGHTS, "%Y %b %d"),
        (["Year", "Month", "Day"], FORTNIGHTS, "%Y %-m %-d"),
        (["År", "Måned"], MONTHS, "%Y %B"),
        (["", ""], MONTHS, "%Y %m"),
    ],
)
def test_years_and_months_only_where_they_change(tmp_path, heading, dates, form, step):
    rows = [[*f"{d:{form}}".split(), str(x)] for d, x in zip(dates, A, strict=True)]
    top, rows = [*heading, "x"], sparse(rows[::step])
    pages = [top, *rows[:20], [], ["* At midday"], [], top, *rows[20:]]
    typed = [[float(x) if x[:1].isdigit() else x or None for x in row] for row in pages]
    for content in (text(map(",".join, pages)), workbook(typed)):
        assert_gives(read(tmp_path, content)[1], pd.DataFrame({"x": A}, dates))


def test_a_year_that_is_not_written_where_it_changes_is_refused(tmp_path):
    fiscal = [f"{d.year if d.month == 4 else ''},{d:%b}" for d in MONTHS.shift(3)]
    with pytest.raises(InputError, match=r"row 11, .*the year changes where it is not written"):
        read(tmp_path, table("year,month,x", fiscal))


FIRST, SECOND = WIDE[:20].to_csv(), WIDE[20:].to_csv()
PAGED = {
    "unmarked footnotes": f"{FIRST}\nFigures are taken at midday\nAll provisional\n\n{SECOND}",
    "a footnote with commas": f"{FIRST}Some of these figures, like those, are new\n{SECOND}",
    "numbered footnotes": f"{FIRST}\n(1),Provisional\n2) Revised\n\n{SECOND}",
    "no headings again": FIRST + "Continued overleaf\n\n" + SECOND.partition("\n")[2],
    "a mean for each page": f"{FIRST}Average,1.5,2.5\n\nFebruary\n{SECOND}Average,1.5,2.5\n",
    "newest first": f"{WIDE[:19:-1].to_csv()}\nAll provisional\n{WIDE[19::-1].to_csv()}",
    "codes, then keys and values": WIDE.to_csv().replace(
        "date,AAA,BBB\n", ",AAA,BBB\nUnit,USD,EUR\nSource,FED,ECB\nCategory,one,two\n"
    ),
    "HTML": WIDE.reset_index().to_html(index=False),
    "HTML in pages": "<html><h1>Prices</h1>" + WIDE[:20].to_html() + WIDE[20:].to_html(),
    "HTML in UTF-16": WIDE.to_html().encode("utf-16"),
    "xz": lzma.compress(WIDE.to_csv().encode()),
    "zstd": pa.compress(WIDE.to_csv().encode(), "zstd", asbytes=True),
}


@pytest.mark.parametrize("form", PAGED)
def test_one_table(tmp_path, form):
    account, found = read(tmp_path, PAGED[form])
    assert_gives(found, WIDE)
    assert "took table" not in account


@pytest.mark.parametrize("top", [",BBEX3.D.1.000,BBEX3.D.1.000_FLAGS", "Series code,BBEX3.D.1.000"])
def test_one_series_is_named_by_its_code_and_not_by_its_source(tmp_path, top):
    lines = f"{top}\n,A made-up rate\nDecimals,4\nSource,Made-up Bank\ncategory,rates"
    _, found = read(tmp_path, table(lines, DAYS.date))
    assert_gives(found[:1], pd.DataFrame({"BBEX3.D.1.000": A}, DAYS))


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        *[("Kapanış", "cp1254"), ("Цена", "cp1251"), ("Zamknięcie", "cp1250"), ("終値", "cp932")],
        *[("收盘价", "gb18030"), ("종가", "cp949"), ("Τιμή κλεισίματος", "cp1253")],
        *[("Clôture", "cp1252"), ("Price (£)", "cp1252"), ("España", "cp1252")],
    ],
)
def test_legacy_encodings(tmp_path, name, encoding):
    content = table(f"Date;{name}", DAYS.date, separator=";").encode(encoding)
    assert [each.name for each in read(tmp_path, content)[1]] == [name]
    assert read(tmp_path, content, encoding="cp437")[1][0].name != name


@pytest.mark.parametrize(
    ("heading", "row"),
    [
        ("Date a b", "{d:%F} {c} {y}"),
        ("Trade Date,Fund Name,a,b", "{d:%b %d %Y},Acme 2030 - A,{x},{y}"),
        ("Date;a;b", "{d:%b %d, %Y};{c};{e}"),
        ("Date,note,a,b", "{d:%F},up;down|flat,{x},{y}"),
        ("Month Day Year a b", "{d:%b %d %Y} {x} {y}"),
    ],
)
def test_delimiters_inside_cells(tmp_path, heading, row):
    def line(d, x, y):
        c, e = (str(each).replace(".", ",") for each in (x, y))
        return row.format(d=d, x=x, y=e if row.count(" {") == 2 and "{c}" in row else y, c=c, e=e)

    found = read(tmp_path, text([heading, *map(line, DAYS, A, B)]))[1]
    assert_gives(found, WIDE.set_axis(["a", "b"], axis=1))


@pytest.mark.parametrize("mark", ["#N/A N/A", "#N/A Invalid Security", "#N/A Field Not Applicable"])
def test_a_terminal_s_marks_for_a_missing_value(tmp_path, mark):
    found = read(tmp_path, table("date,x", DAYS.date, [*A[:9], mark, *A[10:]]))[1]
    assert found[0].series.y.tolist() == np.delete(A, 9).tolist()


def test_a_ticker_that_is_spelt_like_a_heading_of_dates_starts_no_table(tmp_path):
    wide = WIDE.set_axis(["AAA", "DT"], axis=1)
    long = wide.rename_axis(columns="ticker").unstack().rename("close")
    assert_gives(read(tmp_path, long.to_csv())[1], wide)


YEARS = pd.date_range("1985", periods=36, freq="YS")
ROMAN = "I II III IV V VI VII VIII IX X XI XII"


@pytest.mark.parametrize("mark", ["p", "*", " 1/", " [1]", " (provisional)", "¹"])
def test_the_last_years_may_have_a_mark(tmp_path, mark):
    labels = [f"{d.year}{mark if d.year > 2018 else ''}" for d in YEARS]
    assert_gives(read(tmp_path, table("when,x", labels))[1], pd.DataFrame({"x": A}, YEARS))


def test_a_footnote_s_number_in_html_is_no_digit(tmp_path):
    page = WIDE.to_html().replace(f">{A[3]}<", f">{A[3]}<sup>1</sup><")
    assert_gives(read(tmp_path, page)[1], WIDE)


@pytest.mark.parametrize("names", [ROMAN.split(), [f"{i}月" for i in range(1, 13)]])
def test_other_names_of_months_across(tmp_path, names):
    years = pd.DataFrame(np.r_[A, B].reshape(6, 12), range(1998, 2004), names)
    expected = pd.DataFrame({"y": np.r_[A, B]}, pd.date_range("1998", periods=72, freq="MS"))
    assert_gives(read(tmp_path, years.to_csv())[1], expected)


LONGER = pd.date_range("1998", periods=48, freq="MS")[::-1]
MISLEADING = {
    "years on rows of their own": (
        [
            "Month,x",
            *(
                f"{d.year},\n" * (d.month == 12) + f"{d:%b},{d.day}.{i}"
                for i, d in enumerate(LONGER)
            ),
        ],
        "is not a date",
    ),
    "grouped day numbers": (
        ["Date,x", *(f'"43,{200 - i}.00",{x}' for i, x in enumerate(A))],
        "not a date",
    ),
    "a year and month of a republic": (
        ["年月,x", *(f"{d.year - 1911}{d:%m},{x}" for d, x in zip(MONTHS[::-1], A, strict=True))],
        "年月",
    ),
    "numbered months in words": (
        ["Ngày,x", *(f"Tháng {d:%m/%Y},{x}" for d, x in zip(MONTHS, A, strict=True))],
        "is not a date",
    ),
    "a blank in aligned columns": (
        [
            "Date a b",
            *(f"{d:%F} {'' if d.day == 15 else x:>8} {x:8}" for d, x in zip(DAYS, A, strict=True)),
        ],
        "has a blank cell",
    ),
    "unquoted thousands": (
        ["Date,x", *(f"{d:%F},{100 * x:,.2f}" for d, x in zip(DAYS, A, strict=True))],
        "it needs quotes",
    ),
    "a formula's error for a date": (
        [",x", "#NAME?,1.5", *(f"{d:%F},{x}" for d, x in zip(DAYS, A, strict=True))],
        "'#NAME\\?' is not a date",
    ),
    "days and months swapped in part": (
        [
            "Date,x",
            *(
                f"{d:{'%Y-%d-%m' if d.day < 13 else '%d/%m/%Y'}},{x}"
                for d, x in zip(DAYS, A, strict=True)
            ),
        ],
        "its day and month swapped",
    ),
    "two columns of day numbers": (
        [",a,,b", *(f"{42738 + i},{x},{36164 + i},{x}" for i, x in enumerate(A))],
        "different dates in column 3",
    ),
}


@pytest.mark.parametrize("form", MISLEADING)
def test_what_could_be_misread_is_refused(tmp_path, form):
    lines, words = MISLEADING[form]
    with pytest.raises(InputError, match=words):
        read(tmp_path, text(lines))
