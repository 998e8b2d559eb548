import numpy as np
import pandas as pd
import pytest
from statsmodels.tsa.api import VAR
from statsmodels.tsa.coint_tables import c_sja, c_sjt
from statsmodels.tsa.stattools import grangercausalitytests
from statsmodels.tsa.vector_ar.vecm import VECM, coint_johansen

import volsim
from tests.helpers import assert_mean, estimate, macro, point, run, simulate
from volsim.models.systems.regression import limits, p_values

A = [[[0.5, 0.2], [-0.1, 0.4]], [[0.1, 0.0], [0.2, -0.2]]]
SIGMA = [[1.0, 0.6], [0.6, 2.0]]


def levels():
    return 100 * np.log(macro()[["realgdp", "realcons", "realinv"]]).to_numpy()


def values(fit, prefix, column="estimate"):
    return point(fit, column).filter(regex=f"^{prefix}_[0-9]").to_numpy()


def close(found, expected):
    np.testing.assert_allclose(found, np.ravel(expected), rtol=1e-6, atol=1e-10)


@pytest.mark.parametrize("trend", ["n", "c", "ct"])
@pytest.mark.parametrize("orthogonal", [True, False])
def test_a_var_and_its_responses_are_statsmodels(trend, orthogonal):
    y = np.diff(levels(), axis=0)
    fit = volsim.fit(y, "var.ols", lags=2, trend=trend, irf_steps=6, orthogonal=orthogonal)
    peer = VAR(y).fit(2, trend=trend)
    close(values(fit, "ar"), peer.coefs)
    close(values(fit, "ar", "se"), peer.stderr_endog_lagged.reshape(2, 3, 3).mT)
    close(values(fit, "(?:const|trend)"), peer.params[:-6])
    close(values(fit, "covariance"), peer.sigma_u[np.tril_indices(3)])
    assert point(fit).loglik == pytest.approx(peer.llf, rel=1e-10)
    irf = peer.irf(6)
    close(values(fit, "irf"), irf.orth_irfs if orthogonal else irf.irfs)
    close(np.nan_to_num(values(fit, "irf", "se")), irf.stderr(orthogonal))


@pytest.mark.parametrize("criterion", ["aic", "bic"])
def test_a_var_chooses_the_lags_that_statsmodels_does(criterion):
    batch = simulate("var", 30, ar=A, n=80)
    table = estimate("var.ols", batch, lags=4, criterion=criterion, irf_steps=2)
    peers = [VAR(y).fit(4, ic=criterion) for y in batch.y]
    close(table[:, -1, 0], [peer.k_ar for peer in peers])
    close(table[:, -4, 0], [peer.llf for peer in peers])
    assert len({peer.k_ar for peer in peers}) > 1


def test_no_lags_are_chosen_if_one_series_is_a_lag_of_another():
    y = levels()[:, 0]
    fit = volsim.fit(np.c_[y[1:], y[:-1]], "var.ols", lags=3, criterion="bic")
    assert list(fit.summary.status) == ["singular"]


def test_granger_is_statsmodels():
    y = np.diff(levels(), axis=0)
    pair = volsim.fit(y[:, :2], "granger", lags=3)
    f, p, *_ = grangercausalitytests(y[:, :2], [3])[3][0]["ssr_ftest"]
    close([point(pair).f, point(pair, "p_value").f], [f, p])
    peer = VAR(y).fit(2).test_causality(1, [2])
    close(point(volsim.fit(y, "granger", lags=2, effect=2, cause=3)), peer.test_statistic)


@pytest.mark.parametrize(("trend", "order"), [("n", -1), ("c", 0)])
@pytest.mark.parametrize("lags", [1, 3])
def test_johansen_is_statsmodels(trend, order, lags):
    batch = simulate("vecm", 1, alpha=[-0.2, 0.1, 0], beta=[1, -1, 0.5])
    for y in (levels(), np.c_[batch.y[0], batch.x[0, :, 1:]]):
        fit, peer = (
            volsim.fit(y, "johansen", trend=trend, lags=lags),
            coint_johansen(y, order, lags),
        )
        close(values(fit, "trace"), peer.lr1)
        close(values(fit, "max_eigen"), peer.lr2)


@pytest.mark.parametrize(
    ("terms", "settings"),
    [
        ("n", {"trend": "n"}),
        ("co", {}),
        ("ci", {"restricted": True}),
        ("colo", {"trend": "ct"}),
        ("coli", {"trend": "ct", "restricted": True}),
    ],
)
@pytest.mark.parametrize(("rank", "lags"), [(1, 0), (2, 2)])
def test_an_error_correction_model_is_statsmodels(terms, settings, rank, lags):
    y = levels() - levels()[0]  # or statsmodels' own normal equations lose digits
    fit = volsim.fit(y, "vecm.johansen", rank=rank, lags=lags, **settings)
    peer = VECM(y, k_ar_diff=lags, coint_rank=rank, deterministic=terms).fit()
    assert point(fit).loglik == pytest.approx(peer.llf, rel=1e-9)
    close(values(fit, "alpha"), peer.alpha)
    close(values(fit, "alpha", "se"), peer.stderr_alpha)
    close(values(fit, "beta"), peer.beta[rank:])
    errors = values(fit, "beta(?:_const|_trend)?", "se")  # which statsmodels gives out of order
    close(np.sort(errors), np.sort(peer.stderr_coint[rank:], axis=None))
    close(values(fit, "beta_(?:const|trend)"), peer.det_coef_coint)
    close(values(fit, "(?:const|trend)"), peer.det_coef.T)
    close(values(fit, "gamma"), peer.gamma.reshape(3, lags, 3).swapaxes(0, 1))
    close(values(fit, "covariance"), peer.sigma_u[np.tril_indices(3)])
    fewer = VECM(y, k_ar_diff=lags, coint_rank=rank - 1, deterministic=terms).fit()
    test = point(volsim.fit(y, "johansen", lags=lags, **settings))[f"max_eigen_{rank - 1}"]
    assert test == pytest.approx(2 * (peer.llf - fewer.llf), rel=1e-6)


@pytest.mark.parametrize(("case", "order"), [("n", -1), ("c drift", 0), ("ct drift", 1)])
def test_the_p_values_agree_with_mackinnon_haug_and_michelis(case, order):
    for name, peer in {"trace": c_sjt, "max_eigen": c_sja}.items():
        for walks in range(1, 13):
            quantiles = limits()[1][case, name, walks]
            found = p_values(peer(walks, order), quantiles)
            np.testing.assert_allclose(found, [0.1, 0.05, 0.01], rtol=0.1)


@pytest.mark.parametrize(
    ("drift", "settings"),
    [
        (0, {}),
        (0, {"restricted": True}),
        (1, {"trend": "ct"}),
        (1, {"trend": "ct", "restricted": True}),
        (1, {"drift": True}),
    ],
)
def test_the_p_values_are_uniform(drift, settings):
    batch = simulate("random_walk", 3000, n=600, dimension=2, drift=drift)
    p = estimate("johansen", batch, **settings)[:, [0, 2], -1]
    for level in (0.05, 0.5, 0.9):
        assert_mean(p < level, level)


@pytest.mark.parametrize(
    ("process", "method"),
    [
        (
            {"model": "var", "ar": A, "const": [1, -1], "covariance": SIGMA},
            {"method": "var.ols", "lags": 3, "irf_steps": 3},
        ),
        (
            {"model": "vecm", "alpha": [-0.1, 0.05], "beta": [2, -1], "gamma": A[1]}
            | {"const": [-0.4, 0.2], "covariance": SIGMA},
            {"method": "vecm.johansen", "lags": 1, "restricted": True},
        ),
        (
            {"model": "vecm", "alpha": [[-0.1, 0], [0, -0.5], [0.05, 0.1]]}
            | {"beta": [[1, 0], [0, 1], [-1, 2]]},
            {"method": "vecm.johansen", "rank": 2, "trend": "ct", "restricted": True},
        ),
        ({"model": "vecm", "const": 0.5}, {"method": "vecm.johansen", "trend": "ct"}),
    ],
)
def test_a_study_knows_the_truth_and_covers_it(tmp_path, process, method):
    job = {"replicates": 1000, "simulate": process | {"n": 2000}, "estimators": {"a": method}}
    summary = run(job, tmp_path).summary[:-3].dropna(subset="model_se")
    assert summary.truth.notna().all()
    assert (abs(summary.coverage - 0.95) < 4.5 * np.sqrt(0.05 * 0.95 / 1000)).all()


def test_a_fit_joins_the_series_for_the_methods_that_want_that(tmp_path):
    table = pd.DataFrame(levels(), pd.date_range("1959", periods=203, freq="QS"), list("abc"))
    table.iloc[:3, 1] = table.iloc[50, 2] = np.nan
    table.to_csv(tmp_path / "levels.csv")
    estimators = {
        "alone": {"method": "adf", "lags": 0},
        "together": {"method": "engle_granger", "lags": 0},
    }
    fit = run(
        {"data": {"path": str(tmp_path / "levels.csv"), "gaps": "skip"}, "estimators": estimators},
        tmp_path / "out",
    )
    assert list(fit.summary.series) == ["a", "b", "c", "a, b, c"]
    assert (
        fit.summary.estimate[3]
        == point(volsim.fit(table.dropna().to_numpy(), "engle_granger", lags=0)).t
    )
    assert any("199 values each" in note and "dropped 4 dates" in note for note in fit.notes)
    own = {"transform": "diff", "lags": 2, "gaps": "skip"}
    assert point(volsim.fit(table, "var.ols", **own)).equals(
        point(volsim.fit(table.dropna(), "var.ols", **own))
    )
    assert (
        "takes the regressors as further series"
        in volsim.fit(table, "granger", regressors="c", gaps="skip").notes[-1]
    )
    assert (
        "does not use the regressors"
        in volsim.fit(table, "adf", regressors="c", gaps="skip").notes[-1]
    )
    with pytest.raises(volsim.InputError, match="needs 5 observations"):
        volsim.fit(table[4:8], "engle_granger")
    with pytest.raises(volsim.InputError, match='column "c": every value is 1'):
        volsim.fit(table.assign(c=1.0), "johansen")


@pytest.mark.parametrize(
    ("model", "settings", "words"),
    [
        ("var", {"ar": [[0.5, 0.1]]}, "ar must be a square matrix"),
        ("var", {"ar": [[0.5, 0.1], [0.2]]}, "ar must be numbers, in rows of equal length"),
        ("var", {"ar": [[9, 0], [0, 0]]}, "n is 200, and the model is explosive, with a root of 9"),
        ("var", {"covariance": [[1, 2], [2, 1]]}, "covariance must be positive definite"),
        ("var", {"const": [1, 2, 3]}, "const must be a number, or a list of 2"),
        ("vecm", {"beta": [1, 2, 3]}, "beta must have the shape of alpha"),
        ("vecm", {"gamma": 0.5}, "gamma must be a 2 × 2 matrix"),
        ("random_walk", {"garch_beta": 0.5}, "garch_beta has no effect"),
    ],
)
def test_a_bad_process_is_refused(model, settings, words):
    with pytest.raises(volsim.InputError, match=words):
        volsim.simulate(model, **settings)


@pytest.mark.parametrize(
    ("method", "settings", "words"),
    [
        ("var.ols", {"lags": 10}, "lags makes a regression that needs 44 observations"),
        ("granger", {"cause": [1, 2]}, "cause must not include the effect"),
        ("granger", {"effect": 4}, "effect is 4, of only 3 series"),
        ("johansen", {"restricted": True, "trend": "n"}, "restricted has no effect"),
        ("vecm.johansen", {"rank": 3}, "rank must be less than the 3 series"),
    ],
)
def test_what_cannot_work_is_refused(method, settings, words):
    with pytest.raises(volsim.InputError, match=words):
        volsim.fit(levels()[:30], method, **settings)
