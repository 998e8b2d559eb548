"""Made-up files in the layouts of public sources, and the clean series that each should give."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import volsim
from tests.data.reading import read

FOLDER = Path(__file__).with_name("downloads")
SETTINGS = {
    "hour-column": {"missing": -99, "resample": "day", "aggregate": "max"},
    "dates-left-blank": {"columns": "Crowns per Mark"},
    "page-footnotes": {"columns": "Mark"},
    "letter-codes": {"missing": ["B", "C"]},
    "two-level-headings": {"columns": ["Close AAA", "Close BBB"]},
}
NAMES = {"mixed-frequencies": ["MADE-UP INDEX"]}


@pytest.mark.parametrize(
    "path", sorted({*FOLDER.glob("*.*")} - {FOLDER / "era-years.csv"}), ids=lambda path: path.stem
)
def test_a_file_gives_its_clean_series(path, tmp_path):
    clean = pd.read_csv(FOLDER / f"clean/{path.stem}.csv", index_col="date", parse_dates=True)
    _, found = read(tmp_path, path.read_bytes(), **SETTINGS.get(path.stem, {}))
    found = [each for each in found if each.name not in ("Açılış", "Yüksek")]
    assert [each.name for each in found] == NAMES.get(path.stem, list(clean))
    for each, (_, expected) in zip(found, clean.items(), strict=True):
        np.testing.assert_allclose(each.series.y, expected.dropna(), rtol=1e-15)
        assert list(each.series.dates) == list(expected.dropna().index)
        assert bool(each.warnings) == (path.stem == "long-gap")


def notes(name, **settings):
    return " ".join(volsim.fit(FOLDER / name, "ols", **settings).notes)


def test_what_was_left_out_is_said():
    clean = pd.read_csv(FOLDER / "clean/long-gap.csv", parse_dates=["date"]).date
    after = clean.diff().idxmax()
    assert f"between {clean[after - 1]:%F} and {clean[after]:%F}" in notes("long-gap.csv")
    assert "has 2 tables, and only number 1 was read" in notes("stacked-tables-annual.csv")
    assert "took the months, and left out 65 rows" in notes("mixed-frequencies.csv")
    assert "skipped 1 line of codes" in notes("code-row.csv")


@pytest.mark.parametrize("table", [2, "by year"])
def test_another_table_is_chosen_by_number_or_by_title(table):
    said = notes("stacked-tables-annual.csv", table=table)
    assert "13 values from 2001-01-01 to 2013-01-01" in said
    assert "Warning" not in said


def test_a_code_is_no_price_even_without_dates(tmp_path):
    _, found = read(tmp_path, (FOLDER / "code-row.csv").read_bytes(), date_column="")
    assert [each.series.y[0] for each in found] == [100.44, 99.69]


def test_the_advice_about_letter_codes_and_hours_works():
    with pytest.raises(volsim.InputError, match=r'add "C" to data\.missing'):
        notes("letter-codes.csv")
    assert "3,744 values from 2021-01-01 to 2021-06-05 23:00:00" in notes("hour-column.csv")


def test_years_of_an_era_are_refused_by_name_unless_there_are_said_to_be_no_dates():
    with pytest.raises(volsim.InputError, match=r"column \"日付\": 'H31\.2\.1' is not a date"):
        notes("era-years.csv", columns="10年")
    assert "10年: 120 values" in notes("era-years.csv", columns="10年", date_column="")
