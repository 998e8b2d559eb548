"""New observations move a fit's state on, at the same parameters."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import volsim
from tests.fitted.families import FORECASTERS, Y, fitted, forecast, rates
from tests.helpers import contents, fixed
from volsim import InputError
from volsim.fitting.extending import find_overlap

PRICES = (100 * np.exp(Y.cumsum() / 100)).rename("close")
LOG = {"transform": "log_returns"}


def assert_same_state(one, other, rtol=1e-9):
    for name in ("volatility", "residuals", "regimes"):
        pd.testing.assert_frame_equal(getattr(one, name), getattr(other, name), rtol=rtol)
    paths = [fit.simulate(30, 5) for fit in (one, other)]
    np.testing.assert_allclose(paths[0].levels, paths[1].levels, rtol=rtol, atol=1e-12)
    assert paths[0].dates is None or paths[0].dates.equals(paths[1].dates)


def filtered(data, earlier, method="garch.mle", **own):
    return volsim.fit(data, method, **own | {"fixed": earlier.params})


@pytest.mark.parametrize(
    "method", ["garch.mle", "swarch.mle", "ms_garch.mle", "sv.qml", "arima.mle"]
)
def test_an_update_filters_the_longer_series_at_the_same_parameters(method):
    earlier = fitted(method, 600)
    later = earlier.update(Y[600:])
    pd.testing.assert_frame_equal(later.summary, earlier.summary)
    assert_same_state(later, filtered(Y, earlier, method, **FORECASTERS[method]))
    assert len(earlier.residuals) + 100 == len(later.residuals)


@pytest.mark.parametrize("method", ["garch.mle", "sv.bayes"])
def test_forecasting_an_update_again_repeats_its_forecasts(method):
    later = fitted(method, 600).update(Y[600:])
    pd.testing.assert_frame_equal(later.forecast(), later.forecasts)


def test_the_updated_variance_is_the_plain_recursion():
    earlier = fitted("garch.mle", 600)
    p, u = earlier.params, Y - earlier.params.const
    h = [earlier.volatility.estimate.iloc[-1] ** 2]
    for e in u[599:]:
        h.append(p.omega + (p.alpha_1 + p.gamma_1 * (e < 0)) * e * e + p.beta_1 * h[-1])
    later = earlier.update(Y[600:])
    np.testing.assert_allclose(later.volatility.estimate[599:] ** 2, h[:-1])
    assert forecast(later.forecasts, "variance").estimate.iloc[0] == pytest.approx(h[-1])


@pytest.mark.parametrize("method", FORECASTERS)
def test_every_family_goes_on_from_the_new_last_date(method):
    """A calm spell and a wild one leave different forecasts, and the estimates stay."""
    earlier = fitted(method)
    dates = pd.bdate_range("2002-01-01", periods=40)
    calm, wild = (earlier.update((size * Y[:40]).set_axis(dates)) for size in (0.3, 2.5))
    assert wild.params.equals(earlier.params)
    assert (wild.forecasts.origin_date == dates[-1]).all()
    assert wild.residuals.date.iloc[-1] == dates[-1]
    if method != "arima.mle":
        assert len(wild.volatility) == len(earlier.volatility) + 40
        sds = [forecast(x.forecasts, "volatility").estimate.iloc[0] for x in (calm, wild)]
        assert sds[1] > 1.3 * sds[0]


@pytest.mark.parametrize(
    ("method", "values"),
    [
        ("garch.bayes", {"const": 0.0, "omega": 0.1, "alpha_1": 0.1}),
        ("sv.bayes", {"mu": 0.4, "phi": 0.95, "sigma2": 0.04}),
        (
            "ms_garch.bayes",
            {"omega_1": 0.1, "alpha_1": 0.05, "beta_1": 0.8, "omega_2": 0.6, "alpha_2": 0.1}
            | {"beta_2": 0.75, "p_1_1": 0.97},
        ),
        (
            "tv_gqarch_m.bayes",
            {"delta": 0.0, "phi": 0.7, "sigma_u": 0.3, "omega": 0.1, "alpha": 0.1, "beta": 0.8},
        ),
    ],
)
def test_a_sampler_s_update_agrees_with_its_fit_of_all_the_dates(method, values):
    """The priors hold nearly every parameter, so the new dates can only inform the state."""
    own = {"priors": fixed(**values), "burn_in": 200, "draws": 1500}
    whole = volsim.fit(Y[:430], method, **own)
    later = volsim.fit(Y[:400], method, **own).update(Y[400:430])
    found, expected = (forecast(x.forecasts, "volatility").estimate for x in (later, whole))
    np.testing.assert_allclose(found, expected, rtol=0.04)


@pytest.mark.parametrize("method", ["var.ols", "vecm.johansen"])
def test_a_system_goes_on_along_its_own_path(method):
    fit = volsim.fit(rates(), method, lags=2, trend="ct", transform="diff")
    shocks = np.random.default_rng(1).standard_normal((1, 8, 3))
    path = fit.simulate(shocks=shocks)
    later = fit.update(pd.DataFrame(path.levels[0, :3], path.dates[:3], rates().columns))
    np.testing.assert_allclose(later.simulate(shocks=shocks[:, 3:]).levels, path.levels[:, 3:])


@settings(max_examples=12)
@given(st.integers(601, 699), st.integers(0, 600), st.booleans())
def test_how_the_new_dates_arrive_makes_no_difference(cut, overlap, newest_first):
    earlier = volsim.fit(PRICES[:600], "garch.mle", **LOG)
    first = PRICES[600 - overlap : cut][:: -1 if newest_first else 1]
    assert_same_state(earlier.update(first).update(PRICES[cut:]), earlier.update(PRICES), 0)


@pytest.mark.parametrize(
    ("data", "own"),
    [
        (PRICES, LOG | {"resample": "week", "aggregate": "last"}),
        (PRICES, {"transform": "simple_returns", "start_date": "1999-06"}),
        (PRICES.to_numpy(), LOG),
        (PRICES.tz_localize("Asia/Tokyo"), LOG),
        (pd.DataFrame({"y": Y, "x": Y.shift().bfill()}), {"regressors": ["x"]}),
    ],
    ids=["weekly", "a later start", "undated", "zoned", "regressors"],
)
def test_new_data_are_read_as_the_old_were(data, own):
    earlier = volsim.fit(data[:602], "garch.mle", **own)
    later, whole = earlier.update(data[602:]), filtered(data, earlier, **own)
    for name in ("volatility", "residuals"):
        pd.testing.assert_frame_equal(getattr(later, name), getattr(whole, name), rtol=1e-9)


def test_the_subtracted_mean_stays_that_of_the_fit():
    earlier = volsim.fit(Y[:600], "garch.mle", demean=True, mean=False)
    later = earlier.update(Y[600:] + 1)
    errors = later.residuals.value * later.volatility.estimate
    np.testing.assert_allclose(errors[600:], Y[600:] + 1 - Y[:600].mean())
    np.testing.assert_allclose(forecast(later.forecasts, "return").estimate, Y[:600].mean())


def test_many_series_in_a_long_table_are_updated_at_once_and_the_stored_fit_stays(tmp_path):
    wide = pd.DataFrame({f"s{i}": PRICES ** (1 + i / 10) for i in range(40)} | {"flat": 1.0})
    long = wide.rename_axis("date").reset_index().melt("date", var_name="ticker")
    is_new = long.date > PRICES.index[599]
    stored = volsim.fit(long[~is_new], "garch.mle", out=tmp_path / "a", horizon=1, **LOG)
    before = contents(tmp_path / "a")
    new = long[is_new & (long.ticker != "s7")].replace("s8", "unknown")
    volsim.load(tmp_path / "a").update(new, out=tmp_path / "b")
    later = volsim.load(tmp_path / "b")
    assert contents(tmp_path / "a") == before
    assert later.params.equals(stored.params)
    counts = later.volatility.groupby("series").size()
    assert (counts["s7"], counts["s8"], counts["s9"]) == (599, 599, 699)
    notes = "\n".join(later.notes)
    assert all(x in notes for x in ("s7: the new data lack it", "unknown", "cannot be updated"))
    alone = filtered(wide[["s9"]], stored.select(series="s9"), **LOG)
    assert_same_state(later.select(series="s9"), alone)
    assert stored.select(series="s9").replay(0).identical
    with pytest.raises(InputError, match="Replay the fit that it came from"):
        later.select(series="s9").replay(0)
    with pytest.raises(InputError, match="the fit's own folder"):
        stored.update(new, out=tmp_path / "a", overwrite=True)


@pytest.mark.parametrize(
    ("new", "words"),
    [
        (Y[590:].where(Y[590:].index != "2001-05-15", 7.0), "has 7 for .y. on 2001-05-15, where"),
        (
            pd.Series([1.0], pd.to_datetime(["2001-05-13"])),
            "2001-05-13, where the fit had no value",
        ),
        (Y[600:].to_numpy(), "the fit has dates"),
        (Y[600:].tz_localize("UTC"), "has a time zone"),
        (pd.DataFrame({"a": Y, "b": Y}), "and the fit has"),
    ],
)
def test_new_data_that_disagree_with_the_old_are_refused(new, words):
    with pytest.raises(InputError, match=words):
        fitted("garch.mle", 600).update(new)


UNDATED = {
    "returns": volsim.simulate("garch", n=600).y.to_numpy(),
    "prices": np.round(50 * np.exp(volsim.simulate("garch", n=600).y.cumsum().to_numpy() / 100), 2),
}


def undated_fit(kind, rows=slice(500)):
    transform = "log_returns" if kind == "prices" else "none"
    return volsim.fit(UNDATED[kind][rows], "garch.mle", transform=transform, horizon=1)


@pytest.mark.parametrize("kind", UNDATED)
def test_undated_rows_that_overlap_the_history_are_recognised(kind):
    fit, y = undated_fit(kind, slice(50, 500)), UNDATED[kind]
    expected = fit.update(y[500:]).residuals
    assert len(expected) == len(fit.residuals) + 100
    for first in (0, 50, 51, 300, 492, 496, 498):
        assert fit.update(y[first:]).residuals.equals(expected)
    assert fit.update(y[200:300]).residuals.equals(fit.residuals)


@pytest.mark.parametrize("kind", UNDATED)
@pytest.mark.parametrize("first", [0, 400, 488])
def test_undated_rows_that_repeat_it_rounded_or_revised_are_refused(kind, first):
    fit, y = undated_fit(kind), UNDATED[kind][first:]
    revised = y + 0.5 * (np.arange(first, 600) == 495)
    middle = (500 - first) // 2
    others = np.delete(y, middle), np.insert(y, middle, y.mean())
    for rows in (y.round(1), y.astype(np.float32), revised, *others):
        with pytest.raises(volsim.InputError, match="only the rows that follow the last one"):
            fit.update(rows)


def test_a_short_overlap_that_is_rounded_or_revised_is_refused():
    fit, y = undated_fit("returns"), UNDATED["returns"]
    revised = y[495:510] + 2.0 * (np.arange(15) == 4)
    for rows in (y[499:510].round(2), y[497:510].round(1), revised):
        with pytest.raises(volsim.InputError, match="has no dates"):
            fit.update(rows)


def test_one_repeated_value_is_an_overlap_unless_values_often_tie():
    fit = undated_fit("returns")
    assert len(fit.update(UNDATED["returns"][499:]).residuals) == 600
    with pytest.raises(volsim.InputError, match="may be repeated or may be new"):
        undated_fit("prices").update(UNDATED["prices"][499:])


@pytest.mark.parametrize("kind", UNDATED)
def test_new_undated_rows_are_seldom_taken_for_an_overlap(kind):
    y, rng = UNDATED[kind], np.random.default_rng(0)
    cuts = zip(rng.integers(30, 590, 1000), rng.choice([1, 2, 3, 5, 10, 100], 1000), strict=True)
    found = [find_overlap(y[:n], y[n : n + m]) for n, m in cuts if y[n] != y[n - 1]]
    assert sum(each is not None for each in found) <= 3
