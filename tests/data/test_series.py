import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.data.reading import prepared, read
from volsim.data.series.transforms import Inverse, transformed

DAILY = pd.Series(
    50 + np.random.default_rng(0).random(800), pd.date_range("2019-11-06", periods=800), name="x"
)


def only(given, **settings):
    return prepared(given, **settings)[1][0]


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({"transform": "log_returns"}, 100 * np.log(DAILY).diff()),
        ({"transform": "simple_returns", "percent": False}, DAILY.pct_change()),
        ({"transform": "diff", "demean": True}, DAILY.diff() - DAILY.diff().mean()),
        ({"transform": "log"}, np.log(DAILY)),
        ({"resample": "week", "aggregate": "mean"}, DAILY.resample("W").mean()),
        ({"resample": "month"}, DAILY.resample("ME").last()),
        ({"resample": "quarter", "aggregate": "max"}, DAILY.resample("QE").max()),
        ({"resample": "year", "aggregate": "sum"}, DAILY.resample("YE").sum()),
        ({"start_date": 2020, "end_date": "2021-02"}, DAILY["2020":"2021-02"]),
    ],
    ids=str,
)
def test_preparation_is_that_of_pandas(settings, expected):
    series, expected = only(DAILY, **settings).series, expected.dropna()
    np.testing.assert_allclose(series.y, expected, rtol=1e-9, atol=1e-12)
    assert (series.dates == expected.index).all()


@given(
    st.lists(st.floats(1e-3, 1e3), min_size=2, max_size=9).map(np.array),
    st.sampled_from(["log_returns", "simple_returns", "diff", "log"]),
    st.booleans(),
)
def test_a_transform_is_undone_for_forecasts(levels, transform, percent):
    inverse, y = (
        Inverse(transform, percent, 0.0, levels[0]),
        transformed(levels, transform, percent),
    )
    again = inverse.along(y)
    np.testing.assert_allclose(again, levels[-len(again) :], rtol=1e-8)


def test_a_return_spans_a_gap_and_regressors_keep_their_dates():
    table = pd.DataFrame(
        {"p": [np.nan, 1, 2, np.nan, 8, 4, 2, 6], "z": [0, 1, 2, 3, 4, np.nan, 6, 7]},
        DAILY.index[:8],
    )
    found = only(table, regressors="z", transform="diff")
    assert found.series.y.tolist() == [1, 6, -2, 4]
    assert found.series.x[:, 1].tolist() == [2, 4, 6, 7]
    assert "dropped 1 value where a regressor is missing" in found.account


@pytest.mark.parametrize(
    ("cells", "settings", "words"),
    [
        (
            "1 2 0 3",
            {"transform": "log_returns"},
            'row 4, column "x": the price is 0, which has no log',
        ),
        ("1 2 -inf 3", {}, 'row 4, column "x": the value is infinite'),
        ("1 2 3 1e999", {}, 'row 5, column "x": the value is infinite'),
        ("1 2 1.2.3 3", {}, "row 4, column \"x\": '1.2.3' is not a number"),
        ("1 NA 2 3", {"gaps": "refuse"}, 'row 3, column "x": the value is missing'),
        ("7 7 7 7", {}, "every value is 7"),
        ("1 2 4 8", {"transform": "log_returns"}, "every value is 69.3147 after transform"),
        ("NA NA 1 2", {}, "leaves 2 values, too few"),
        ("1e200 2e200 1e200 3e200", {}, "Rescale"),
    ],
)
def test_a_bad_series_is_named_and_its_neighbour_is_read(tmp_path, cells, settings, words):
    rows = zip(DAILY.index.date, cells.split(), [5, 3, 8, 6], strict=False)
    content = "date,x,good\n" + "".join(f"{day},{x},{good}\n" for day, x, good in rows)
    _, (bad, good) = read(tmp_path, content, **settings)
    assert bad.series is None
    assert words in bad.account
    assert len(good.series.y) >= 3


def test_a_date_with_two_values_names_both_rows(tmp_path):
    content = "date,x\n2020-01-01,1\n2020-01-02,2\n2020-01-03,5\n2020-01-02,3\n"
    assert 'row 5, column "x": 2020-01-02 is also the date of row 3' in (
        read(tmp_path, content)[1][0].account
    )


def test_a_number_that_stands_for_missing_is_pointed_out():
    values = [3, 4, -999, 5]
    assert "set data.missing = -999" in only(values).warnings[0]
    assert only(values, missing=-999).series.y.tolist() == [3, 4, 5]


def test_what_resampling_or_a_regressor_would_hide_is_said():
    spoilt, weekly = DAILY.mask(DAILY.index == "2020-01-01", 0), {"resample": "week"}
    assert "first at row 56" in only(spoilt, transform="log_returns", **weekly).warnings[0]
    broken = DAILY.drop(DAILY["2020-03":"2020-04"].index)
    assert "found 1 gap of a week or more" in only(broken, **weekly).account
    assert "the week before has no value" in only(broken, gaps="refuse", **weekly).account
    table = pd.DataFrame({"y": DAILY, "z": spoilt.replace(0, -999)})
    assert 'in "z", -999 at row 56' in only(table, regressors="z").warnings[0]
