"""Forecasts between refits, the test of expected shortfall, and comparisons of fits."""

import numpy as np
import pandas as pd
import pytest
from arch.bootstrap import MCS
from scipy import stats

import volsim
from tests.fitted.families import FORECASTERS, Y, forecast
from tests.helpers import assert_mean, cosine_test, point, run, sp500
from volsim import InputError
from volsim.core.updating import Refiltering
from volsim.fitting.comparison import _tested
from volsim.inference import backtests
from volsim.models.registry import METHODS
from volsim.numerics.streams import Streams, digest

QUICK = {
    name: own | {"burn_in": 30, "draws": 30} if "draws" in own else own
    for name, own in FORECASTERS.items()
}


def job_on(table, folder, **more):
    table.to_csv(folder / "data.csv")
    return {"data": {"path": str(folder / "data.csv")}, **more}


@pytest.mark.parametrize("method", FORECASTERS)
def test_no_forecast_between_refits_sees_its_future(method):
    rolling = {"window": 400, "refit_every": 6, "paths": 1000}
    usual, changed = (
        volsim.fit(y, method, rolling=rolling, **QUICK[method]).forecasts.drop(columns="realised")
        for y in (Y[:411], pd.concat([Y[:408], 9 * Y[408:411].abs()]))
    )
    before = [t.query("origin <= 408").reset_index(drop=True) for t in (usual, changed)]
    pd.testing.assert_frame_equal(*before, check_exact=True)
    assert (before[0].origin.nunique(), before[0].estimate.notna().all()) == (9, True)
    assert not usual.query("origin == 409").estimate.equals(changed.query("origin == 409").estimate)


def test_between_refits_a_window_is_filtered_at_the_last_estimates():
    rolled = volsim.fit(Y, "garch.mle", rolling={"window": 500, "refit_every": 20})
    assert set(rolled.summary.windows) == {200}
    held = volsim.fit(Y[40:540], "garch.mle").params
    expected = forecast(volsim.fit(Y[40:557], "garch.mle", fixed=held).forecasts, "variance")
    found = forecast(rolled.forecasts, "variance").set_index("origin").estimate[557]
    assert found == pytest.approx(expected.estimate.iloc[0], rel=1e-12)


def _assert_same_variance(rolled, updated):
    """Where the next variance is uncertain, each side is a mean of its own 20,000 paths."""
    found = forecast(rolled, "variance").set_index("origin").loc[409]
    expected, error = forecast(updated, "variance").estimate.iloc[0], found.se * np.sqrt(2 / 20_000)
    assert found.estimate == pytest.approx(expected, rel=1e-9, abs=4.5 * error)


@pytest.mark.parametrize("method", [x for x in FORECASTERS if issubclass(METHODS[x], Refiltering)])
def test_between_refits_a_forecast_is_that_of_an_update(method):
    rolling = {"window": 400, "refit_every": 6}
    rolled = volsim.fit(Y[:412], method, rolling=rolling, **QUICK[method]).forecasts
    updated = volsim.fit(Y[6:406], method, **QUICK[method]).update(Y[406:409]).forecasts
    _assert_same_variance(rolled, updated)


@pytest.mark.parametrize("expanding", [False, True])
@pytest.mark.parametrize("method", ["dcc.mle", "har"])
def test_and_so_is_that_of_a_portfolio_or_of_a_realised_measure(method, expanding):
    y, own = Y.abs() + 1, {}
    if method == "dcc.mle":
        y, own = (
            volsim.simulate("dcc", dimension=2).set_index(sp500().index[:1000]),
            {"weights": [1, 1]},
        )
    rolling = {"window": 400, "refit_every": 6, "expanding": expanding}
    rolled = volsim.fit(y[:412], method, rolling=rolling, **own).forecasts
    updated = volsim.fit(y[0 if expanding else 6 : 406], method, **own).update(y[406:409]).forecasts
    _assert_same_variance(rolled, updated)


def test_a_unit_root_in_the_moving_average_does_not_spoil_the_forecasts_between_refits():
    """A filter that started afresh in the fourth window would carry its first return for ever."""
    own = {"ar_lags": 1, "ma_lags": 1, "fixed": {"const": 0, "ar_1": 0.995, "ma_1": -1}}
    rolling = {"window": 1000, "refit_every": 20}
    rolled = volsim.fit(sp500()[320:1340], "garch.mle", rolling=rolling, **own)
    assert forecast(rolled.forecasts, "return").estimate.diff().abs().max() < 0.05


def test_a_model_that_explodes_leaves_the_comparison_of_the_others_as_it_was():
    losses = np.random.default_rng(2).exponential(size=(500, 3)) * [1, 1.5, 1]
    losses[7, 2], streams = 1e280, Streams(digest("test"), range(backtests.RESAMPLES))
    among, alone = (list(_tested(x, 0, 0, streams))[1] for x in (losses, losses[:, :2]))
    assert among["se"] == pytest.approx(alone["se"])
    assert (among["in_mcs"], alone["in_mcs"]) == (False, False)


def test_the_bits_do_not_depend_on_where_a_shard_begins(tmp_path, monkeypatch):
    methods = {x[:2]: {"method": x, **QUICK[x]} for x in ("garch.mle", "sv.bayes")}
    rolling = {"window": 200, "every": 2, "refit_every": 5}
    job = job_on(Y[:240], tmp_path, rolling=rolling, estimators=methods)
    whole = run(job, tmp_path / "whole")
    monkeypatch.setattr("volsim.fitting.backtest.RollingCell.step", 7)
    monkeypatch.setattr("volsim.engine.dispatch.MAX_ROWS", 1)
    pieces = run(job, tmp_path / "pieces")
    assert len(list(tmp_path.glob("pieces/chains/*"))) == 2 * 3
    pd.testing.assert_frame_equal(whole.forecasts, pieces.forecasts, check_exact=True)


def _p_values(losses, dist, p):
    """Of each test, for forecasts from that distribution."""
    limit = np.full(losses.shape[1], dist.isf(p))
    shortfall = 0 * limit + dist.expect(lb=limit[0], conditional=True)
    return pd.DataFrame(
        {
            each.name: each.p_value
            for each in (
                *backtests.of_value_at_risk(loss > limit, p, 0),
                *backtests.of_shortfall(loss, limit, shortfall, p, 0),
            )
        }
        for loss in losses
    )


@pytest.mark.parametrize("dist", [stats.norm(), stats.t(5)], ids=["normal", "t"])
def test_the_backtests_have_their_nominal_size_and_some_power(dist):
    losses = dist.rvs((2000, 4000), random_state=1)
    tests = ["kupiec", "independence", "conditional_coverage", "acerbi_szekely"]
    assert_mean(_p_values(losses, dist, 0.05)[tests] < 0.05, 0.05)
    assert_mean(_p_values(losses[:, :1000], dist, 0.025).acerbi_szekely < 0.05, 0.05)
    heavier = np.where(losses > dist.isf(0.05), 1.4 * losses, losses)[:200]  # with the same hits
    assert (_p_values(heavier, dist, 0.05).acerbi_szekely < 0.05).mean() > 0.95


def test_the_true_forecasts_have_the_least_fissler_ziegel_loss():
    loss, limit = stats.norm.ppf((np.arange(10**5) + 0.5) / 10**5), stats.norm.isf(0.05)
    shortfall, factors = stats.norm.pdf(limit) / 0.05, [0.97, 1, 1.03]
    scores = [
        backtests.fissler_ziegel(loss, a * limit + 0 * loss, b * shortfall + 0 * loss, 0.05).mean()
        for a in factors
        for b in factors
    ]
    assert np.argmin(scores) == 4
    assert scores[4] == pytest.approx(np.log(shortfall), abs=1e-4)


def _in_the_set(losses, rng):
    return backtests.p_values(losses, 0, lambda count: rng.normal(size=(5000, count)))


def test_the_confidence_set_is_on_average_that_of_arch():
    """Each has its own noise in the long-run variances, so they differ on any one sample."""
    rng, gaps = np.random.default_rng(3), []
    for _ in range(30):
        losses = rng.standard_normal((2000, 6)) + np.array([0, 0.02, 0.04, 0.06, 0.08, 0.5])
        theirs = MCS(losses, 0.1, reps=500, block_size=5, method="R", seed=1)
        theirs.compute()
        gaps.append(_in_the_set(losses, rng) - theirs.pvalues.sort_index().Pvalue)
    np.testing.assert_allclose(np.mean(gaps, axis=0), 0, atol=0.03)


def test_the_confidence_set_of_two_models_is_their_t_test():
    losses = (rng := np.random.default_rng(3)).standard_normal((300, 2)) + np.array([0, 0.1])
    expected = cosine_test(losses[:, 1] - losses[:, 0])[2]
    assert _in_the_set(losses, rng).min() == pytest.approx(expected, abs=0.02)


def test_equally_good_models_are_told_apart_at_the_nominal_rate():
    rng = np.random.default_rng(4)
    assert_mean([_in_the_set(x, rng).min() < 0.1 for x in rng.standard_normal((200, 400, 3))], 0.1)


def test_rolling_fits_are_compared_on_their_common_dates(tmp_path, cli):
    methods = {
        "flat": {"method": "garch.mle", "arch_lags": 0, "garch_lags": 0},
        "garch": {"method": "garch.mle"},
    }
    rolling = {"refit_every": 20, "tail_probabilities": 0.05, "sweep": {"window": [500, 700]}}
    job = job_on(sp500()[:2000], tmp_path, rolling=rolling, estimators=methods)
    fit = run(job, tmp_path / "out")
    found = fit.compare("flat").set_index(["loss", "estimator", "window"]).sort_index()
    assert set(found.windows) == {1300}
    losses = {}
    for key, rows in fit.forecasts.query("origin >= 700").groupby(["estimator", "window"]):
        h, v, e = (
            forecast(rows, x).set_index("origin")
            for x in ("variance", "value_at_risk", "expected_shortfall")
        )
        losses["qlike", *key] = np.log(h.estimate) + h.realised / h.estimate
        excess = (v.realised - v.estimate).clip(0) / 0.05
        losses["fissler_ziegel", *key] = (excess + v.estimate) / e.estimate + np.log(e.estimate) - 1
    for loss in ("qlike", "fissler_ziegel"):
        gaps, row = (
            losses[loss, "garch", 700] - losses[loss, "flat", 500],
            found.loc[loss, "garch", 700],
        )
        expected = cosine_test(gaps)
        np.testing.assert_allclose(row[["difference", "se", "p_value"]].astype(float), expected)
    assert not found.in_mcs["qlike", "flat"].any()
    assert found.in_mcs["qlike", "garch"].any()
    status, out, _ = cli("compare", tmp_path / "out")
    assert (status, "mcs_p_value" in out) == (0, True)


def test_plain_fits_are_ranked_by_their_criteria(tmp_path, cli):
    methods = {
        "garch": {"method": "garch.mle"},
        "gjr": {"method": "garch.mle", **FORECASTERS["garch.mle"]},
    }
    fit = run(
        job_on(pd.DataFrame({"a": Y, "b": Y[::-1].to_numpy()}), tmp_path, estimators=methods),
        tmp_path / "out",
    )
    found = fit.compare().set_index(["series", "estimator"])
    for name in ("aic", "bic"):
        values = (
            fit.summary[fit.summary.parameter == name].set_index(["series", "estimator"]).estimate
        )
        assert found[f"{name}_rank"].to_dict() == values.groupby("series").rank().to_dict()
        least = values.groupby("series").transform("min")
        assert found[f"{name}_difference"].to_dict() == (values - least).to_dict()
    assert "aic_rank" in cli("compare", tmp_path / "out")[1]
    with pytest.raises(InputError, match="nothing to compare"):
        fit.select(estimator="gjr").compare()


def test_variances_are_scored_against_a_column_of_realised_variance():
    table = pd.DataFrame({"y": Y, "rv": (Y**2).rolling(5, 1).mean()})
    table.iloc[650, 1] = np.nan
    rolling = {"window": 600, "realised": "rv"}
    fit = volsim.fit(table, "garch.mle", rolling=rolling)
    h = forecast(fit.forecasts, "variance").set_index("date").estimate
    assert set(fit.summary.series) == {"y"}
    assert point(fit).qlike == pytest.approx((np.log(h) + table.rv / h).mean())
    assert (point(fit, "windows").qlike, point(fit, "windows").kupiec.iloc[0]) == (99, 100)
    for column, words in [(table.rv / 1e4, "times the variance of"), (-table.rv, "negative")]:
        prices = table.assign(y=np.exp(Y.cumsum() / 100), rv=column)
        with pytest.raises(InputError, match=words):
            volsim.fit(prices, "garch.mle", transform="log_returns", rolling=rolling)
    with pytest.raises(InputError, match=r"rolling\.realised"):
        volsim.fit(table, "garch.mle", rolling=rolling | {"realised": "rw"})
