import numpy as np
import pytest
from arch.covariance import kernel as kernels
from arch.unitroot import PhillipsPerron
from statsmodels.tsa.stattools import adfuller, coint, kpss

import volsim
from tests.helpers import assert_mean, estimate, findings, macro, point, simulate
from volsim.inference.long_run import long_run_variance
from volsim.models.unit_roots import p_values

TRENDS = ["n", "c", "ct"]


@pytest.mark.parametrize("trend", TRENDS)
@pytest.mark.parametrize(("lags", "criterion"), [(0, None), (3, None), (None, "aic"), (6, "bic")])
def test_adf_is_statsmodels(trend, lags, criterion):
    own = {"trend": trend, "lags": lags, "criterion": criterion}
    batch = simulate("arima", 20, n=120, d=1, ma=-0.5, nu=5)
    real = volsim.fit(macro().realgdp, "adf", **own).summary[["estimate", "p_value"]].to_numpy()
    tables = [*estimate("adf", batch, **own)[..., [0, -1]], real]
    for y, found in zip([*batch.y, macro().realgdp], tables, strict=True):
        t, p, used = adfuller(y, lags, trend, criterion, result_object=False)[:3]
        np.testing.assert_allclose(found[0], [t, p], rtol=1e-8, atol=1e-12)
        assert not criterion or found[1, 0] == used


@pytest.mark.parametrize("trend", TRENDS)
def test_phillips_perron_is_archs(trend):
    for y in (macro().unemp, simulate("arima", 1, d=1, ma=0.6).y[0]):
        fit, peer = (
            volsim.fit(y, "phillips_perron", trend=trend, lags=7),
            PhillipsPerron(y, 7, trend),
        )
        assert point(fit).t == pytest.approx(peer.stat, rel=1e-8)
        assert point(fit, "p_value").t == pytest.approx(
            peer.pvalue, abs=0.01
        )  # it has its own tables


@pytest.mark.parametrize(
    ("kernel", "peer", "bandwidth"),
    [
        ("bartlett", kernels.Bartlett, 5),
        ("parzen", kernels.Parzen, 5),
        ("quadratic_spectral", kernels.QuadraticSpectral, 6),
    ],
)
def test_each_kernel_is_archs(kernel, peer, bandwidth):
    v = simulate("var", 1, n=90).y[..., 1:] + np.random.default_rng(1).normal(size=(90, 3))
    expected = peer(v[0], bandwidth, center=False).cov.long_run
    np.testing.assert_allclose(long_run_variance(v, kernel, 5)[0], expected, rtol=1e-9)


@pytest.mark.parametrize("trend", TRENDS)
@pytest.mark.parametrize(("lags", "criterion"), [(2, None), (None, "aic")])
def test_engle_granger_is_statsmodels(trend, lags, criterion):
    data = np.log(macro()[["realcons", "realgdp", "realinv"]])
    fit = volsim.fit(data, "engle_granger", trend=trend, lags=lags, criterion=criterion)
    t, p, _ = coint(data.realcons, data.iloc[:, 1:], trend, maxlag=lags, autolag=criterion)
    assert (point(fit).t, point(fit, "p_value").t) == pytest.approx((t, p), rel=1e-8)


@pytest.mark.parametrize(
    ("process", "method", "settings"),
    [
        ({"garch_alpha": 0.05, "garch_beta": 0.5}, "adf", {"trend": "ct"}),
        ({"nu": 8}, "phillips_perron", {"kernel": "quadratic_spectral"}),
        ({"dimension": 3}, "engle_granger", {}),
        ({"dimension": 3, "drift": 1}, "engle_granger", {"drift": True}),
    ],
)
def test_each_has_its_size(process, method, settings):
    p_values = estimate(method, simulate("random_walk", 4000, n=500, **process), **settings)[
        :, 0, -1
    ]
    assert_mean(p_values < 0.05, 0.05)


def test_an_explosive_or_collinear_dataset_is_a_failed_row():
    assert findings("adf", simulate("arima", 5, n=200, ar=1.5)).failures["singular"].all()
    assert not findings("adf", simulate("arima", 5, n=200, ar=1.05)).failed.any()
    y = macro().realgdp
    fit = volsim.fit(np.c_[y, 2 * y + 1], "engle_granger")
    assert list(fit.summary.status) == ["singular"]
    assert "collinear" in fit.notes[-1]


@pytest.mark.parametrize(
    ("method", "settings", "words"),
    [
        ("adf", {"lags": 20}, "lags makes a regression that needs 44 observations. There are 30"),
        ("phillips_perron", {"lags": 29}, "lags must be less than the 29 observations"),
        ("engle_granger", {}, "needs from 2 to 20 series, and the data have 1"),
        ("engle_granger", {"drift": True, "trend": "n"}, "drift has no effect"),
    ],
)
def test_what_cannot_work_is_refused(method, settings, words):
    with pytest.raises(volsim.InputError, match=words):
        volsim.fit(macro().unemp[:30], method, **settings)


@pytest.mark.filterwarnings("ignore:The test statistic is outside", "ignore::FutureWarning")
@pytest.mark.parametrize("trend", ["c", "ct"])
def test_kpss_is_statsmodels(trend):
    for y in (macro().unemp, macro().infl, simulate("arima", 1, ar=0.3).y[0]):
        found = point(volsim.fit(y, "kpss", trend=trend, lags=6)).lm
        assert found == pytest.approx(kpss(y, trend, 6)[0], rel=1e-9)


@pytest.mark.parametrize(
    ("trend", "table"), [("c", [0.34730, 0.46136, 0.74346]), ("ct", [0.11922, 0.14789, 0.21775])]
)
def test_the_p_values_of_kpss_are_those_of_its_limit(trend, table):
    """The points are Anderson and Darling's (1952) and Nabeya and Tanaka's (1988)."""
    assert p_values(np.array(table), trend == "ct") == pytest.approx([0.1, 0.05, 0.01], abs=1e-5)
    found = estimate("kpss", simulate("arima", 4000, n=1000), trend=trend, lags=0)[:, 0, -1]
    assert_mean(found[:, None] < [0.05, 0.5, 0.95], [0.05, 0.5, 0.95])
