"""Rolling and expanding refits, and the scores of their forecasts."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from statsmodels.tsa.ar_model import AutoReg

import volsim
from tests.helpers import cosine_test, point, run, sp500
from volsim import InputError

Y = sp500()[:260].rename("y")
WINDOWS = {"window": 200, "every": 3, "horizon": 4}
SHORT = {"burn_in": 30, "draws": 30}
METHODS = {
    "garch.mle": {"ar_lags": 1},
    "garch.bayes": SHORT,
    "swarch.mle": {"starts": 2},
    "ms_garch.mle": {"starts": 2},
    "ms_garch.bayes": SHORT,
    "sv.bayes": SHORT | {"mean": True},
    "sv.qml": {"zeros": "demean"},
    "sv.gmm": {},
}


@pytest.mark.parametrize(
    ("method", "expanding"),
    [*((name, False) for name in METHODS), ("garch.mle", True), ("sv.qml", True)],
)
def test_no_forecast_sees_its_future(method, expanding):
    """Whatever comes after date 215, the forecasts made until then keep every bit."""
    rolling = WINDOWS | {"expanding": expanding, "every": 5, "horizon": 2}
    other = pd.concat([Y[:215], 9 * Y[215:230].abs()])
    usual, changed = (
        volsim.fit(y, method, rolling=rolling, **METHODS[method]).forecasts.drop(columns="realised")
        for y in (Y[:235], other)
    )
    before, after = (
        [t.query(f"origin {sign} 215") for t in (usual, changed)] for sign in ("<=", ">")
    )
    assert before[0].estimate.notna().all()
    pd.testing.assert_frame_equal(*(t.reset_index(drop=True) for t in before), check_exact=True)
    assert after[0].estimate.iloc[0] != after[1].estimate.iloc[0]


@pytest.mark.parametrize("expanding", [False, True])
def test_a_window_is_the_fit_of_those_dates(expanding):
    rolled = volsim.fit(Y, "garch.mle", ar_lags=1, rolling=WINDOWS | {"expanding": expanding})
    window = Y[0 if expanding else 51 : 251]
    alone = volsim.fit(window, "garch.mle", ar_lags=1, horizon=4)
    estimates = rolled.query("FROM estimates WHERE replicate = 17").set_index("parameter").estimate
    assert estimates.to_dict() == point(alone).to_dict()
    rows = rolled.forecasts.query("replicate == 17").set_index("quantity")
    assert (rows.origin_date == window.index[-1]).all()
    assert (rows.date["return"].to_numpy() == Y.index[251:255]).all()
    assert rows.realised["return"].tolist() == Y[251:255].tolist()
    expected = alone.forecasts.set_index("quantity").estimate["variance"]
    assert rows.estimate["variance"].tolist() == expected.tolist()
    plain = AutoReg(window.to_numpy(), 1).fit().get_prediction(len(window), len(window) + 3)
    np.testing.assert_allclose(rows.estimate["constant_variance"], plain.se_mean**2)
    errors = Y[251:255] - plain.predicted_mean
    np.testing.assert_allclose(rows.realised["constant_variance"], errors**2)
    assert rolled.forecasts.query("replicate == 19 and step == 4").realised.isna().all()


def test_the_scores_are_those_of_the_forecasts():
    fit = volsim.fit(sp500()[:900], "garch.mle", rolling={"window": 500, "tail_probabilities": 0.1})
    rows = dict(list(fit.forecasts.set_index("origin").groupby("quantity")))
    scores, both = fit.summary.set_index("parameter"), (rows["variance"], rows["constant_variance"])
    errors = rows["return"].realised - rows["return"].estimate
    np.testing.assert_allclose(rows["variance"].realised, errors**2)
    for name, loss in {
        "mse": lambda e2, h: (e2 - h) ** 2,
        "mae": lambda e2, h: abs(e2 - h),
        "qlike": lambda e2, h: np.log(h) + e2 / h,
    }.items():
        own, plain = (loss(table.realised, table.estimate) for table in both)
        gain = plain.mean() - own.mean() if name == "qlike" else 1 - own.mean() / plain.mean()
        np.testing.assert_allclose(
            scores.estimate[[name, f"{name}_improvement"]], [own.mean(), gain]
        )
        assert scores.p_value[f"{name}_improvement"] == pytest.approx(cosine_test(plain - own)[2])
    hits = (rows["return"].realised < -rows["value_at_risk"].estimate).to_numpy()
    k, rate = hits.sum(), hits.mean()
    kupiec = 2 * (special.xlogy(k, rate / 0.1) + special.xlogy(400 - k, (1 - rate) / 0.9))
    pairs = pd.crosstab(hits[:-1], hits[1:])
    runs = stats.chi2_contingency(pairs, correction=False, lambda_="log-likelihood")
    names = ["hit_rate", "kupiec", "independence", "conditional_coverage"]
    np.testing.assert_allclose(scores.estimate[names], [rate, kupiec, runs[0], kupiec + runs[0]])
    expected = [stats.binomtest(k, 400, 0.1).pvalue, runs[1], stats.chi2.sf(kupiec + runs[0], 2)]
    np.testing.assert_allclose(scores.p_value[names[1:]], expected)
    assert (scores.windows == 400).all()


def test_constant_variance_gains_nothing_over_itself_at_any_step():
    fit = volsim.fit(Y, "garch.mle", ar_lags=2, arch_lags=0, garch_lags=0, rolling=WINDOWS)
    gains = fit.summary.query("parameter.str.endswith('improvement')").estimate
    assert len(gains) == 12
    np.testing.assert_allclose(gains, 0, atol=2e-3)  # the simulated futures have a little noise


def test_the_bits_do_not_depend_on_how_windows_are_shared_out(tmp_path, monkeypatch, cli):
    pd.DataFrame({"long": Y, "short": Y[:100]}).to_csv(tmp_path / "returns.csv")
    job = {
        "data": {"path": str(tmp_path / "returns.csv")},
        "rolling": {"every": 3, "sweep": {"window": [150, 200]}},
        "estimators": {"garch": {"method": "garch.mle"}, "sv": {"method": "sv.bayes", **SHORT}},
    }
    whole = run(job, tmp_path / "whole")
    monkeypatch.setattr("volsim.cells.cell.Cell.step", 7)
    monkeypatch.setattr("volsim.engine.dispatch.MAX_ROWS", 1)
    pieces = run(job, tmp_path / "pieces")
    assert len(list(tmp_path.glob("pieces/chains/*"))) == 2 * (6 + 3)
    assert (whole.summary.equals(pieces.summary), whole.forecasts.equals(pieces.forecasts)) == (
        1,
        1,
    )
    status, out, err = cli("show", str(tmp_path / "pieces"))
    assert (status, "hits at 1% (p)" in out, out.count("bad_data")) == (0, True, 4)
    assert 'rolling.window is 150, and the series "short" has only 100 values' in err


def test_failed_windows_are_counted():
    y = pd.concat([Y[:60], 0 * Y[60:95] + 1, Y[95:120]])
    fit = volsim.fit(y, "garch.mle", rolling={"window": 30})
    windows, failed = fit.summary[["windows", "failed"]].iloc[0]
    assert (windows, failed >= 6) == (90, True)
    assert any(
        "6 of 90 windows failed, and got the benchmark's scores (singular" in note
        for note in fit.notes
    )


@pytest.mark.parametrize(
    ("method", "settings", "words"),
    [
        ("garch.mle", {"demean": True}, "see the mean of its future"),
        ("garch.mle", {"regressors": ["x"]}, "whose future a window cannot know"),
        ("garch.mle", {"horizon": 5}, r"Set rolling\.horizon"),
        ("garch.mle", {"rolling": {"window": 5}}, "needs at least 8 observations, and has 5"),
        ("garch.mle", {"rolling": {"window": 260}}, "has only 260 values"),
        ("garch.mle", {"rolling": {"windw": 50}}, "Did you mean window"),
        ("sv.bayes", {"chains": 4}, "chains must be 1"),
        ("ols", {}, "makes no forecasts"),
    ],
)
def test_what_cannot_be_rolled(method, settings, words):
    table = pd.DataFrame({"y": Y, "x": Y.shift().fillna(0)})
    with pytest.raises(InputError, match=words):
        volsim.fit(table, method, **{"rolling": WINDOWS, "columns": "y"} | settings)


def test_a_forecast_that_is_not_finite_fails_its_window(monkeypatch):
    def sometimes(*_):
        return lambda p: np.full((2, len(p)), np.nan if next(calls) % 2 else -2.0)

    calls = itertools.count()
    monkeypatch.setattr("volsim.core.observation_driven.fitted.tail_of", sometimes)
    fit = volsim.fit(Y, "garch.mle", rolling={"window": 250})
    assert (set(fit.summary.windows), set(fit.summary.failed)) == ({10}, {5})
    assert fit.summary.query("parameter.str.endswith('improvement')").p_value.isna().all()
