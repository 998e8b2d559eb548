"""A file that is read in several parts, and of which only some rows are looked at."""

import numpy as np
import pandas as pd
import pytest

from tests.data.reading import read
from tests.data.test_layouts import assert_gives
from volsim import InputError
from volsim.data.files import delimited, text

RNG = np.random.default_rng(0)
DAYS = pd.bdate_range("2001-01-01", periods=700, name="date")
WIDE = pd.DataFrame(RNG.normal(1500, 300, (700, 3)).round(3), DAYS, ["AAA", "007", "C"])
LONG = WIDE.reset_index().melt("date", var_name="ticker", value_name="close")
CSV = LONG.to_csv(index=False)
LINES = CSV.splitlines(keepends=True)
START, VALUE = LINES[1000].rsplit(",", 1)


def with_line(line):
    return "".join([*LINES[:1000], line, *LINES[1001:]])


@pytest.fixture(autouse=True)
def small_parts(monkeypatch):
    monkeypatch.setattr(text, "_CHUNK", 9_000)
    monkeypatch.setattr(delimited, "_LONG", 100)


SAME = {
    "long": CSV,
    "by date": LONG.sort_values("date", kind="stable").to_csv(index=False).replace(",", " ,"),
    "wide": WIDE.to_csv(),
    "titles, a footer and a mark": "\ufeffPrices\n\n" + CSV.replace("\n", "\r\n") + "\nThe end\n",
    "decimal commas": LONG.to_csv(sep=";", decimal=",", date_format="%d.%m.%Y"),
    "quotes and trailing commas": LONG.to_csv(index=False, quoting=1, lineterminator=",\n"),
    "padded quotes": LONG.to_csv(index=False, quoting=1).replace(",", ", "),
    "cells of two lines": LONG.assign(note="one,\ntwo").to_csv(index=False),
    "spaces": CSV.replace(",", "   "),
    "every other line empty": CSV.replace("\n", "\n\n"),
    "numbers for dates": LONG.to_csv(index=False, date_format="%Y%m%d"),
    "UTF-16": CSV.encode("utf-16"),
    "a thousands separator": with_line(f'{START},"{float(VALUE):,}"\n'),
    "a repeated heading": with_line(LINES[0] + LINES[1000]),
    "a total": with_line(f"Total,,5.5\n{LINES[1000]}"),
    "an empty line": with_line("\n" + LINES[1000]),
    "a longer row": with_line(LINES[1000].replace("\n", ",provisional\n")),
    "a legacy encoding": with_line(LINES[1000] + "# Zürich,1.5\n").encode("cp1252"),
    "a second table": CSV + "\nOpening prices\n" + (WIDE + 1).to_csv(),
}


@pytest.mark.parametrize("form", SAME)
def test_it_gives_the_clean_series(tmp_path, form):
    assert_gives(read(tmp_path, SAME[form])[1], WIDE)


@pytest.mark.parametrize("mark", ["", "NA", "C"])
def test_a_missing_value_in_the_middle(tmp_path, mark):
    by_name = "".join(f"{b},{a},{c}" for a, b, c in (x.split(",") for x in LINES))
    content = by_name.replace(f",{VALUE}", f",{mark}\n")
    assert_gives(read(tmp_path, content, missing="C")[1], WIDE.replace(float(VALUE), np.nan))


def test_numbers_as_headings_are_skipped_when_they_are_repeated(tmp_path):
    halves = (x.set_axis(["7203", "67580", "998"], axis=1) for x in (WIDE[:350], WIDE[350:]))
    _, found = read(tmp_path, "".join(x.to_csv(index=False) for x in halves), columns="7203")
    assert found[0].series.y.tolist() == WIDE.AAA.tolist()


def test_a_fault_in_the_middle_is_named_by_its_row(tmp_path):
    said = read(tmp_path, with_line(f"{START},oops\n"))[1][1].account
    assert "row 1001, column \"007\": 'oops'" in said
    with pytest.raises(InputError, match="row 1001: 4 cells, where there should be 3"):
        read(tmp_path, with_line(f"{START},1,234.5\n"))
    with pytest.raises(InputError, match="row 1001 has a quotation mark that is never closed"):
        read(tmp_path, with_line(f'{START},"{VALUE}'))


def test_the_rows_that_are_looked_at_have_a_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "MAX_CELLS_BY_CELL", 3000)
    assert_gives(read(tmp_path, CSV)[1], WIDE)
    with pytest.raises(InputError, match="too many titles or empty lines"):
        read(tmp_path, CSV.replace("5\n", "5\nA title\n"))
