"""Arrow's reader, which takes large files, gives just what the reader by cell does."""

import numpy as np
import pandas as pd
import pytest

from tests.data.reading import read
from volsim import InputError
from volsim.data.files import columnar, sources

RNG = np.random.default_rng(0)
DAYS = pd.bdate_range("2001-01-01", periods=700, name="date")
WIDE = pd.DataFrame(RNG.normal(1500, 300, (700, 3)).round(3), DAYS, ["AAA", "007", "C"])
LONG = WIDE.reset_index().melt("date", var_name="ticker", value_name="close")
CSV = LONG.to_csv(index=False)
LINES = CSV.splitlines(keepends=True)


def with_line(line):
    return "".join([*LINES[:1000], line, *LINES[1001:]])


PLAIN = {
    "long": CSV,
    "wide": WIDE.mask(WIDE > 2000).rename(columns={"007": "B"}).to_csv(),
    "titles, a footer and a mark": "\ufeffPrices\n\n" + CSV.replace("\n", "\r\n") + "\nThe end\n",
    "decimal commas": LONG.to_csv(sep=";", decimal=",", date_format="%d.%m.%Y"),
    "quotes and trailing commas": LONG.to_csv(index=False, quoting=1, lineterminator=",\n"),
    "padding": CSV.replace(",", ", "),
    "numbers for names and dates": LONG.assign(ticker=np.repeat([11, 12, 13], 700)).to_csv(
        index=False, date_format="%Y%m%d"
    ),
    "times": LONG.assign(date=LONG.date + pd.Timedelta("16h")).to_csv(index=False),
    "a missing value": with_line(LINES[1000].rpartition(",")[0] + ",NA\n"),
    "a code": with_line(LINES[1000].rpartition(",")[0] + ",C\n"),
    "a thousands separator": with_line(LINES[1000].rpartition(",")[0] + ',"1,234.5"\n'),
    "no dates": pd.concat([WIDE] * 3).rename(columns={"007": "B"}).to_csv(index=False),
}
NOT_PLAIN = {
    "a repeated heading": with_line(LINES[0] + LINES[1000]),
    "an empty line": with_line("\n" + LINES[1000]),
    "a second table": with_line("date,name,other\n" + LINES[1000]),
    "text for a number": with_line(LINES[1000].rpartition(",")[0] + ",oops\n"),
    "a legacy encoding": with_line(LINES[1000] + "# Zürich\n").encode("cp1252"),
}


@pytest.fixture
def by_arrow(monkeypatch):
    def call(folder, content, only=False):
        with monkeypatch.context() as patch:
            patch.setattr(sources, "_COLUMNAR_FROM", 0)
            patch.setattr(columnar, "_BLOCK", 20_000)
            if only:
                patch.setattr(sources, "_MAX_BYTES_BY_CELL", 0)
            return read(folder, content, missing="C")

    return call


@pytest.mark.parametrize("form", PLAIN | NOT_PLAIN)
def test_both_readers_agree(tmp_path, by_arrow, form):
    content = (PLAIN | NOT_PLAIN)[form]
    found, expected = (
        by_arrow(tmp_path, content, form in PLAIN),
        read(tmp_path, content, missing="C"),
    )
    assert found[1] == expected[1]
    assert len(found[1]) >= 2


def test_a_file_too_large_to_read_by_cell_says_what_is_wrong_with_it(tmp_path, by_arrow):
    assert by_arrow(tmp_path, NOT_PLAIN["an empty line"], True)[1] == read(tmp_path, CSV)[1]
    assert (
        "row 1001, column \"007\": 'oops'"
        in by_arrow(tmp_path, NOT_PLAIN["text for a number"], True)[1][1].account
    )
    with pytest.raises(InputError, match=r"row 1001, .*'date' is not a date"):
        by_arrow(tmp_path, NOT_PLAIN["a second table"], True)
    with pytest.raises(
        InputError, match=r"limit since its rows are not all alike.*Save it as Parquet"
    ):
        by_arrow(tmp_path, with_line("1,2,3,4\n"), True)
