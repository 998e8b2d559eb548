"""volsim.batch: the built-in methods and processes on arrays."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import volsim
from tests.helpers import sp500
from volsim.core.forecasting import Forecaster
from volsim.core.mcmc import Mcmc
from volsim.models.registry import METHODS, PROCESSES

COLUMNS = ["estimate", "se", "lower", "upper", "p_value"]
NEEDS_X = ("harvey.two_step", "harvey.mle", "harvey.bayes", "gmm")
OWN = {
    "arima.mle": {"ar_lags": 1, "ma_lags": 1},
    "tv_gqarch_m.bayes": {"particles": 100},
    "tv_gqarch_m.em": {"particles": 100, "tolerance": 1},
    "swarch.mle": {"starts": 2},
    "ms_garch.mle": {"starts": 2},
}
OF_DATA = [name for name, kind in METHODS.items() if kind.batching.reads_data]


def same(ours, theirs):
    np.testing.assert_array_equal(np.ravel(ours), np.ravel(np.asarray(theirs, float)))


@pytest.mark.parametrize("method", OF_DATA)
def test_every_method_has_the_bits_of_a_fit(method):
    kind, returns = METHODS[method], sp500().to_numpy()[:1200].reshape(2, 200, 3)
    settings = OWN.get(method, {}) | (
        {"burn_in": 30, "draws": 40} if issubclass(kind, Mcmc) else {}
    )
    y = returns[..., :2] if kind.model_construct().joint else returns[..., 0]
    y = np.square(y) + 0.1 if method == "har" else y
    x = returns[..., 1:] if method in NEEDS_X else None
    many = volsim.batch.fit(y, method, x=x, **settings)
    table = pd.DataFrame(y[1] if x is None else np.column_stack([y[1], x[1]])).add_prefix("c")
    fit = volsim.fit(
        table, method, **settings, **({} if x is None else {"regressors": ["c1", "c2"]})
    )
    assert many.ok.tolist() == [True, True]
    assert many.parameters == fit.summary.parameter.tolist()
    same([[field[1] for field in many[name][:5]] for name in many], fit.summary[COLUMNS])
    for ours, theirs, column in (
        ("residuals", fit.residuals, "value"),
        ("volatility", fit.volatility, "estimate"),
    ):
        if len(theirs):
            own = getattr(many, ours)[1].T
            same(own[~np.isnan(own)], theirs[column])
    if issubclass(kind, Forecaster):
        ours = many.forecast()
        for name in ("return", "variance"):
            rows = fit.forecasts.query("quantity == @name")
            same([field[1].T for field in ours[name][:4]], rows[COLUMNS[:4]].T)


def test_one_dataset_gives_numbers_and_a_seed_gives_the_draws_of_that_seed():
    y, short = sp500().to_numpy()[:150], {"draws": 50, "burn_in": 20}
    fitted = volsim.batch.fit(y, "garch.bayes", rng=7, **short)
    assert fitted["omega"].estimate == volsim.fit(y, "garch.bayes", seed=7, **short).params["omega"]
    assert (np.ndim(fitted["omega"].se), np.ndim(fitted.ok), fitted.volatility.shape) == (
        0,
        0,
        (150,),
    )
    assert fitted.forecast(3)["value_at_risk", 0.01].estimate.shape == (3,)
    rng = np.random.default_rng(0)
    first, second = (volsim.batch.simulate("garch", 2, n=5, rng=rng).y for _ in range(2))
    assert (first != second).all()


def test_lists_integers_and_any_order_in_memory_give_the_same_bits():
    y = np.random.default_rng(0).integers(-9, 9, (20, 60)).cumsum(axis=1)
    expected = volsim.batch.fit(y.astype(float), "adf")["t"].estimate
    backwards = y[:, ::-1].copy()[:, ::-1]
    for each in (y, y.tolist(), np.asfortranarray(y, np.float32), backwards, pd.DataFrame(y.T)):
        same(volsim.batch.fit(each, "adf")["t"].estimate, expected)


def test_regressors_may_be_shared_and_may_have_their_constant():
    rng = np.random.default_rng(1)
    x, y = rng.normal(size=30), rng.normal(size=(4, 30))
    expected = [stats.linregress(x, own).slope for own in y]
    for each in (
        x,
        x[:, None],
        np.c_[np.ones(30), x],
        np.tile(x, (4, 1)),
        np.tile(x, (4, 1))[..., None],
    ):
        np.testing.assert_allclose(volsim.batch.fit(y, "ols", x=each)["beta_2"].estimate, expected)


def test_a_forecast_takes_future_regressors():
    data = volsim.batch.simulate("garch", 2, n=300, x=[2.0])
    fitted = volsim.batch.fit(data.y, "garch.mle", x=data.x)
    expected = fitted["const"].estimate[:, None] + np.outer(fitted["x_2"].estimate, [3, -1])
    np.testing.assert_allclose(fitted.forecast(x=[3, -1])["return"].estimate, expected)
    with pytest.raises(volsim.InputError, match="Give their future values"):
        fitted.forecast(2)


def test_a_bad_dataset_spoils_only_itself():
    y = volsim.batch.simulate("garch", 5, n=200).y
    alone = volsim.batch.fit(y[4], "garch.mle")
    y[0, 7], y[1, 0], y[2], y[3, -1] = np.nan, np.nan, 3.0, np.inf
    fitted = volsim.batch.fit(y, "garch.mle")
    y[4] = 0  # the lazy results have their own copy
    assert fitted.ok.tolist() == [False] * 4 + [True]
    assert np.isnan([*fitted["omega"].estimate[:4], *fitted.residuals[:4].flat]).all()
    same(fitted.residuals[4], alone.residuals)


def test_arima_takes_a_missing_date():
    y = volsim.batch.simulate("arima", 2, ar=0.5, n=80).y
    y[1, 30] = np.nan
    ours = volsim.batch.fit(y, "arima.mle", ar_lags=1)["ar_1"].estimate[1]
    assert ours == volsim.fit(y[1], "arima.mle", ar_lags=1).params["ar_1"]


@pytest.mark.parametrize(
    ("y", "method", "more", "words"),
    [
        (np.ones((2, 30, 2)), "adf", {}, r"shape \(2, 30, 2\), and adf needs \(datasets, dates\)"),
        (np.ones(30), "johansen", {}, r"needs \(datasets, dates, series\)"),
        (np.ones((30, 1)), "adf", {}, r"A dataset in y has the shape \(1,\)"),
        ([[1, 2, 3], [1, 2]], "adf", {}, "in rows of one length"),
        (["a", "b"], "adf", {}, "must be real numbers"),
        (np.ones((3, 30)), "ols", {"x": np.ones((29, 2))}, r"x has the shape \(29, 2\)"),
        (np.ones(30), "adf", {"lag": 1}, "Did you mean lags"),
        (pd.DataFrame({"day": ["a"], "y": 1}), "adf", {}, "its column day is not"),
        (volsim.Dataset(np.ones(30)), "adf", {}, "Give its y"),
        (np.ones(30), "adf", {"x": np.ones(30)}, "x has no effect"),
        (np.ones(30), "adf", {"seed": 1}, "Give it as rng"),
        (np.ones(30), "adf", {"rng": "a"}, "rng must be"),
        (np.ones((30, 2)), "dcc.mle", {"weights": "equal"}, "weights has no effect here"),
    ],
)
def test_bad_input_is_named(y, method, more, words):
    with pytest.raises(volsim.InputError, match=words):
        volsim.batch.fit(y, method, **more)


@pytest.mark.parametrize("model", PROCESSES)
def test_every_process_gives_the_replicates_of_a_study(model):
    own = {"n": 20}
    data, third = volsim.batch.simulate(model, 3, **own), volsim.simulate(model, replicate=2, **own)
    same(data.series[2], third)
    assert model == "target" or data.latent["volatility"].shape == data.y.shape


@pytest.mark.parametrize(
    ("model", "settings", "errors"),
    [
        ("garch", {"alpha": 0.3, "beta": 0.6}, lambda d: d.y),
        ("garch", {"variance": "realized"}, lambda d: d.y),
        ("sv", {}, lambda d: d.y),
        ("swarch", {}, lambda d: d.y),
        ("ms_garch", {}, lambda d: d.y),
        ("dcc", {}, lambda d: d.y),
        ("msv", {}, lambda d: d.y),
        (
            "tv_gqarch_m",
            {},
            lambda d: d.y - d.latent["price_of_risk"] * d.latent["volatility"] ** 2,
        ),
        ("harvey", {"design": "random"}, lambda d: d.y - d.x @ [10, 1, 1]),
        ("arima", {"ar": 0, "ma": [0, 0], "sigma2": 4, "garch_alpha": 0.4}, lambda d: d.y),
        (
            "var",
            {"ar": [[0, 0], [0, 0]], "covariance": [[1, 1], [1, 4]], "garch_alpha": 0.4},
            lambda d: d.y,
        ),
    ],
)
def test_the_errors_over_the_latent_volatility_are_standard_normal(model, settings, errors):
    data = volsim.batch.simulate(model, 4000, n=12, **settings)
    for z in np.atleast_3d(errors(data) / data.latent["volatility"]).T:
        assert stats.kstest(z.ravel(), "norm").pvalue > 1e-4
        assert abs(stats.kurtosis(z.ravel())) < 0.1


@pytest.mark.parametrize("model", ["swarch", "ms_garch"])
def test_the_latent_regime_sets_the_level_of_the_variance(model):
    latent = volsim.batch.simulate(model, 50).latent
    calm, wild = (latent["volatility"][latent["regime"] == j].mean() for j in (1, 2))
    assert np.unique(latent["regime"]).tolist() == [1, 2]
    assert wild > 1.2 * calm
