"""The figures and the titles that a user asks for from Python."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import volsim
from tests.helpers import run, simulate
from tests.models.fingerprints import NAMES, cells_of
from tests.models.garch.own_equations import ngarch
from volsim import InputError
from volsim.core.forecasting import Forecaster


@pytest.fixture(scope="module")
def prices():
    levels = 100 * np.exp(simulate("garch", 2, n=400, nu=5, const=0.1).y.T.cumsum(axis=0) / 100)
    return pd.DataFrame(levels, pd.bdate_range("2020-01-01", periods=400), ["a", "b"])


@pytest.fixture(scope="module")
def fit(prices):
    own = {"transform": "log_returns", "variance": "gjr", "dist": "t", "demean": True}
    return volsim.fit(prices.a, "garch.mle", **own)


def returns_of(prices):
    return 100 * np.log(prices).diff()[1:]


def test_a_fit_draws_the_observed_returns_between_its_bands(fit, prices):
    figure = fit.plot()
    observed, upper, _ = (line.get_ydata() for line in figure.axes[0].lines)
    np.testing.assert_allclose(observed, returns_of(prices.a), atol=1e-10)
    np.testing.assert_allclose(upper, observed.mean() + 2 * fit.volatility.estimate)
    assert isinstance(pickle.loads(pickle.dumps(figure)), Figure)
    figure.savefig(file := io.BytesIO(), format="pdf")
    assert b"/Type3" not in file.getvalue()  # which journals refuse


def test_residuals_are_drawn_against_the_fitted_distribution(fit, prices):
    joint = volsim.fit(prices, "dcc.mle", transform="log_returns", dist="t")
    for results, nu in ((fit, fit.params["nu"]), (joint, joint.params["nu_1"])):
        axes = results.plot("residuals").axes[0]
        expected = stats.t.ppf((np.arange(399) + 0.5) / 399, nu) * np.sqrt(1 - 2 / nu)
        np.testing.assert_allclose(axes.lines[0].get_xdata(), expected, atol=1e-8)
        assert axes.get_xlabel() == "Student-t quantile"
    drawn = [axes.lines[0].get_ydata() for axes in joint.plot().axes]
    np.testing.assert_allclose(drawn, returns_of(prices).T, atol=1e-10)


@pytest.mark.parametrize("transform", ["log_returns", "simple_returns", "diff", "log", "none"])
def test_scenarios_go_on_from_the_observed_levels(prices, transform):
    paths = volsim.fit(prices.a, "arima.mle", transform=transform, ar_lags=1).simulate(101, 30)
    observed, median, *_ = paths.plot().axes[0].lines
    np.testing.assert_allclose(observed.get_ydata(), prices.a[-60:])
    np.testing.assert_array_equal(median.get_ydata(), np.median(paths.levels, axis=0))


def test_scenarios_of_several_series_and_of_one_step(prices):
    own = {"transform": "log_returns", "weights": "equal"}
    paths = volsim.fit(prices, "dcc.mle", **own).simulate(50, 1)
    counts = [len(paths.plot(x).axes) for x in ("levels", "returns", "volatility", "portfolio")]
    assert counts == [2, 2, 2, 1]
    with pytest.raises(InputError, match="Did you mean levels"):
        paths.plot("level")


def test_several_fits_get_a_panel_each_or_must_be_chosen_among(prices):
    both = volsim.fit(prices, "garch.mle", transform="log_returns")
    assert [axes.get_title() for axes in both.plot().axes] == ["series = a", "series = b"]
    with pytest.raises(InputError, match="2 cells match"):
        both.plot("residuals")
    assert len(both.plot("residuals", where={"series": "b"}).axes) == 3
    with pytest.raises(InputError, match="Did you mean volatility"):
        both.plot("volatilty")
    with pytest.raises(InputError, match="nothing to draw"):
        volsim.fit(prices.a, "adf").plot()


def test_a_backtest_marks_each_loss_beyond_its_value_at_risk(prices):
    own = {"window": 200, "refit_every": 50, "tail_probabilities": 0.05}
    backtest = volsim.fit(prices.a, "garch.mle", transform="log_returns", rolling=own)
    rate = backtest.summary.query("parameter == 'hit_rate'").iloc[0]
    crosses = backtest.plot().axes[0].lines[-1].get_xdata()
    assert len(crosses) == round(rate.estimate * rate.windows) > 0


@pytest.mark.parametrize("kind", ["risk", "volatility"])
def test_a_forecast_that_explodes_does_not_flatten_the_figure(kind):
    y, wild = (
        simulate("garch", 1, n=260).y[0],
        {"const": 0, "omega": 1e6, "alpha_1": 0.1, "beta_1": 0.8},
    )
    own = {"fixed": wild, "rolling": {"window": 200}}
    low, high = volsim.fit(y, "garch.mle", **own).plot(kind).axes[0].get_ylim()
    assert abs(y[200:]).max() < high - low < 5 * abs(y).max()


@pytest.mark.parametrize("sweep", [{}, {"n": [15, 20], "rho": [0.0, 0.5]}])
def test_an_estimator_keeps_its_own_colour_and_marker(tmp_path, sweep):
    methods = {x: {"method": x} for x in ("ols", "ar1_errors.mle", "ar1_errors.exact")}
    process = {"model": "ar1_errors", "sweep": sweep}
    study = run({"replicates": 30, "simulate": process, "estimators": methods}, tmp_path)

    def looks(parameter):
        lines = study.plot("bias", where={"parameter": parameter}).axes[0].lines
        found = (
            (x.get_color(), x.get_marker())
            for x in lines
            if x.get_marker() in "osD" and x.get_linestyle() != "--"
        )
        return list(dict.fromkeys(found))

    assert len(looks("beta_2")) == 3
    assert all(len(set(each)) == 3 for each in zip(*looks("beta_2"), strict=True))
    assert "rho" in [axes.get_title() for axes in study.plot().axes]
    assert study.plot("distribution", where={"parameter": "rho"}).axes[0].has_data()


def test_the_terminal_and_the_report_name_the_model_and_give_its_equation(cli, prices):
    prices.a.to_csv("sp.csv")
    own = "--set=variance=gjr", "--set=dist=t", "--transform=log_returns", "--out=out"
    title = "a fit of GJR-GARCH(1,1) with Student-t errors, by garch.mle"
    equation = "hₜ = ω + (α₁ + γ₁ 1[uₜ₋₁ ≤ 0]) u²ₜ₋₁ + β₁ hₜ₋₁"
    said = cli("fit", "sp.csv", "--method=garch.mle", "--workers=0", *own)[1]
    stored = volsim.load("out")
    for text in (said, str(stored), stored._repr_html_(), stored.report()._repr_html_()):
        assert title in text
        assert equation in text


@pytest.mark.parametrize(
    ("method", "settings", "name", "line"),
    [
        ("garch.mle", {"garch_lags": 0, "arch_lags": 5}, "ARCH(5) with", "α₁ u²ₜ₋₁ + … + α₅ u²ₜ₋₅"),
        (
            "garch.mle",
            {"ar_lags": 1, "in_mean": True, "regressors": "b"},
            "AR(1)-GARCH(1,1) in mean with normal errors",
            "yₜ = const + ar_1 yₜ₋₁ + x_2 x₂ₜ + in_mean hₜ + uₜ",
        ),
        (
            "garch.mle",
            {"variance": ngarch},
            "your own variance equation",
            "hₜ = omega + alpha · (uₜ₋₁ − theta · √hₜ₋₁)^2 + beta · hₜ₋₁",
        ),
        (
            "arima.mle",
            {"ar_lags": 1, "d": 1, "period": 4, "seasonal_ma_lags": 1},
            "ARIMA(1,1,0)(0,0,1)[4]",
            "(1 − ar_1 L) (1 − L) yₜ = (1 + seasonal_ma_1 L^4) εₜ",
        ),
    ],
)
def test_the_equation_follows_the_settings(prices, tmp_path, method, settings, name, line):
    fit = volsim.fit(returns_of(prices), method, columns="a", out=tmp_path, **settings)
    title, _, rest = str(fit).partition("\n")
    assert (name in title, line in rest) == (True, True), str(fit)


@pytest.mark.parametrize("method", NAMES)
def test_every_model_that_forecasts_has_a_name_and_an_equation(method):
    cell = cells_of(method)[0]
    name, equations = cell.estimator.description(cell.layout)
    is_described = name != cell.estimator.name and all(" = " in x or " ~ " in x for x in equations)
    assert (is_described and equations) or not isinstance(cell.estimator, Forecaster)
