import numpy as np
import pandas as pd
import pytest
from arch.univariate import HARX

import volsim
from tests.helpers import point, run, sp500


@pytest.fixture(scope="module")
def measure():
    """With negative values, so that its errors are normal."""
    return sp500().abs().rename("y") - 0.5


@pytest.mark.parametrize("periods", [[1, 5, 22], [2, 7]], ids=str)
def test_estimates_errors_and_forecasts_are_those_of_arch(measure, periods):
    fit = volsim.fit(measure, "har", periods=periods, se="white", horizon=30)
    peer = HARX(measure, lags=periods, rescale=False).fit(disp="off")
    k, rows = len(periods) + 1, len(measure) - periods[-1]
    np.testing.assert_allclose(fit.params[:k], peer.params[:k], 1e-9)
    assert fit.params.sigma2 == pytest.approx(peer.params.sigma2 * rows / (rows - k))
    np.testing.assert_allclose(point(fit, "se")[:k], peer.std_err[:k], 1e-3)
    ahead, theirs = fit.forecasts.query("quantity == 'return'"), peer.forecast(horizon=30)
    np.testing.assert_allclose(ahead.estimate, theirs.mean.iloc[-1], 1e-9)
    np.testing.assert_allclose(ahead.se**2, theirs.variance.iloc[-1] * rows / (rows - k), 1e-9)


def test_a_positive_measure_has_the_same_means_and_errors_in_proportion_to_them(measure):
    fit, signed = volsim.fit(measure + 0.5, "har"), volsim.fit(measure, "har")
    own, theirs = (x.forecasts.query("quantity == 'return'").estimate for x in (fit, signed))
    np.testing.assert_allclose(own, theirs + 0.5, 1e-9)
    down, level, up = np.log(fit.simulate(shocks=[[-1], [0], [1]]).returns[:, 0])
    assert up - level == pytest.approx(level - down)
    assert level + (up - level) ** 2 / 2 == pytest.approx(np.log(own.iloc[0]))


def test_with_a_regressor_it_is_ols_on_the_means(measure):
    data = pd.DataFrame({"y": measure, "fall": np.minimum(sp500(), 0).shift()})[1:]
    means = {f"mean_{k}": data.y.rolling(k).mean().shift() for k in (1, 5, 22)}
    wide = data[["y"]].assign(**means, fall=data.fall).dropna()
    ours = volsim.fit(data, "har", regressors=["fall"]).summary
    theirs = volsim.fit(wide, "ols", regressors=list(wide)[1:], se="newey_west").summary
    np.testing.assert_allclose(ours[["estimate", "se"]][:5], theirs[["estimate", "se"]][:5], 1e-9)


def test_a_study_covers_the_truth(tmp_path):
    job = {
        "replicates": 1000,
        "simulate": {"model": "har", "n": 5000},
        "estimators": {"a": {"method": "har"}, "b": {"method": "har", "periods": [1, 4]}},
    }
    summary = run(job, tmp_path).summary
    right = summary.query("estimator == 'a'")
    assert right.truth.tolist() == [0.1, 0.4, 0.3, 0.2, 1]
    assert (abs(right.coverage[:4] - 0.95) < 4 * np.sqrt(0.95 * 0.05 / 1000)).all()
    assert summary.query("estimator == 'b'").truth.isna().all()


def test_scenarios_and_updates_follow_the_regression(measure):
    fit, shocks = volsim.fit(measure[:-40], "har"), np.random.default_rng(0).normal(size=(1, 40))
    p, path = fit.params, list(measure[:-40])
    for v in shocks[0]:
        means = sum(p[f"har_{k}"] * np.mean(path[-k:]) for k in (1, 5, 22))
        path.append(p.const + means + np.sqrt(p.sigma2) * v)
    np.testing.assert_allclose(fit.simulate(shocks=shocks).returns[0], path[-40:], 1e-9)
    first = fit.update(measure[-40:]).forecasts.query("quantity == 'return'").estimate.iloc[0]
    means = sum(p[f"har_{k}"] * measure[-k:].mean() for k in (1, 5, 22))
    assert first == pytest.approx(p.const + means)
    boot = fit.bootstrap(replicates=64, workers=0).summary.set_index("parameter")
    assert (abs(boot["mean"] - p) < boot.sd).all()


def test_a_rolling_fit_forecasts_from_each_window(measure, tmp_path):
    measure[:560].to_csv(tmp_path / "data.csv")
    job = {
        "data": {"path": str(tmp_path / "data.csv")},
        "rolling": {"window": 500, "horizon": 1},
        "estimators": {"a": {"method": "har"}},
    }
    rolled = run(job, tmp_path / "out").forecasts.query("quantity == 'return'")
    alone = volsim.fit(measure[7:507], "har").forecasts.query("quantity == 'return'")
    assert rolled.estimate.iloc[7] == pytest.approx(alone.estimate.iloc[0])


def test_what_cannot_work_is_refused(measure):
    with pytest.raises(volsim.InputError, match="must rise"):
        volsim.fit(measure, "har", periods=[5, 1])
    with pytest.raises(volsim.InputError, match="stationary"):
        volsim.simulate("har", har=[0.5, 0.3, 0.3])
