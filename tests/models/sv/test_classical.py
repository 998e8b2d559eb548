import numpy as np
import pytest
from scipy import optimize, special, stats
from statsmodels.stats.sandwich_covariance import S_hac_simple
from statsmodels.tsa.statespace.sarimax import SARIMAX

import volsim
from tests.helpers import assert_mean, batch_of, estimate, findings, run, simulate
from volsim.core.settings import build
from volsim.models.registry import PROCESSES
from volsim.models.sv.gmm import _model_covariance
from volsim.numerics import entry
from volsim.numerics.arrays import any_length, gather, scatter


@pytest.mark.parametrize("errors", [{}, {"rho": -0.8}, {"nu": 20, "rho": 0.5, "start": "mean"}])
def test_the_process_has_the_moments_that_are_reported_for_it(errors):
    settings = {"n": 1050, "mu": 0.3, "phi": 0.7, "sigma": 0.4} | errors
    y = simulate("sv", 2000, **settings).y[:, 50:]
    truth = build(PROCESSES["sv"], settings, "").truth()
    variance = np.exp(0.3 + 0.16 / (1 - 0.49) / 2)
    assert_mean((y**2).mean(axis=1), variance)
    assert_mean((y**4).mean(axis=1) / variance**2, truth["sv.kurtosis"])
    for series, name in ((y**2, "sv.acf_squares"), (np.log(y**2), "sv.acf_log_squares")):
        d = series - series.mean()
        assert_mean((d[:, 1:] * d[:, :-1]).mean(axis=1) - truth[name] * (d * d).mean(axis=1))
    assert np.sign(np.mean(y[:, :-1] * y[:, 1:] ** 2).round(2)) == np.sign(errors.get("rho", 0))


def test_the_first_log_variance_and_the_errors_have_their_distributions():
    for start, variance in (("stationary", 1 / 0.19), ("mean", 1)):
        first = np.log(
            simulate("sv", 20_000, n=2, mu=0, phi=0.9, sigma=1, start=start).y[:, 0] ** 2
        )
        assert_mean((first + 1.2704) ** 2, variance + 4.9348)
    errors = simulate("sv", 100, n=500, mu=0, sigma=0, nu=4).y.ravel()
    assert stats.kstest(errors * np.sqrt(2), stats.t(4).cdf).pvalue > 1e-4


def kalman(y):
    x = np.log(np.where(y == 0, np.nan, y) ** 2) + 1.2704
    model = SARIMAX(x, order=(1, 0, 0), trend="c", measurement_error=True, tolerance=0)
    return model, lambda mu, phi, sigma: [mu * (1 - phi), phi, 4.9348, sigma**2]


def test_qml_maximises_the_likelihood_of_statsmodels_kalman_filter():
    y = simulate("sv", 4, n=400, phi=0.9, sigma=0.5).y
    y[0, 5:50:3] = 0
    for row, table in zip(y, estimate("sv.qml", batch_of(y, np.ones((400, 1)))), strict=True):
        model, parameters = kalman(row)
        best = optimize.minimize(
            lambda p, m=model, f=parameters: -m.loglike(f(*p)),
            [-1, 0.9, 0.5],
            method="L-BFGS-B",
            bounds=[(None, None), (-0.999, 0.999), (0.01, None)],
            tol=1e-13,
        )
        assert table[4, 0] == pytest.approx(model.loglike(parameters(*table[:3, 0])), abs=1e-8)
        assert table[4, 0] > -best.fun - 1e-8
        np.testing.assert_allclose(table[:3, 0], best.x, atol=2e-4)


def test_the_qml_path_is_statsmodels_smoother():
    y = volsim.simulate("sv", n=300, phi=0.9, sigma=0.5).y.to_numpy()
    fit, (model, parameters) = volsim.fit(y, "sv.qml"), kalman(y)
    smoothed = model.smooth(parameters(*fit.summary.estimate[:3]))
    mean, sd = smoothed.smoothed_state[0], np.sqrt(smoothed.smoothed_state_cov[0, 0])
    np.testing.assert_allclose(fit.volatility["median"], np.exp(mean / 2), rtol=1e-9)
    np.testing.assert_allclose(fit.volatility.upper, np.exp((mean + 1.959964 * sd) / 2), rtol=1e-6)


def test_qml_standard_errors_allow_for_noise_that_is_not_normal():
    table = estimate("sv.qml", simulate("sv", 1200, n=4000, mu=0, phi=0.7, sigma=1))
    z = (table[:, :3, 0] - [0, 0.7, 1]) / table[:, :3, 1]
    assert_mean(z * z, 1)


def test_gmm_minimises_the_criterion_written_out():
    batch = simulate("sv", 3, n=1500, beta=[1, 2], phi=0.9, sigma=0.4)
    tables = estimate("sv.gmm", batch, lags=3, newey_west_lags=12, mean=True)
    wanted = [(1, 0, 0), (2, 0, 0), (3, 0, 0), (4, 0, 0), (2, 2, 1), (1, 1, 2), (2, 2, 3)]
    a, b, j = np.transpose(wanted)
    normal = 2 ** ((a + b) / 2) * special.gamma((a + 1) / 2) * special.gamma((b + 1) / 2) / np.pi

    def expected(p):
        mu, phi, v = p
        return normal * np.exp((a + b) * mu / 2 + v * (a * a + b * b + 2 * a * b * phi**j) / 8)

    for y, x, table in zip(batch.y, batch.x, tables, strict=True):
        size = abs(y - x @ np.linalg.lstsq(x, y)[0])
        terms = np.transpose([size[3:] ** a * np.roll(size, j)[3:] ** b for a, b, j in wanted])
        means = terms.mean(axis=0)
        root = np.linalg.inv(np.linalg.cholesky(S_hac_simple(terms - means, 12) / len(terms) ** 2))
        best = optimize.least_squares(
            lambda p, r=root, m=means: r @ (m - expected(p)),
            [-1, 0.8, 0.4],
            bounds=([-np.inf, -0.9999, 0], [np.inf, 0.9999, np.inf]),
            xtol=1e-15,
            ftol=1e-15,
            gtol=1e-15,
        )
        mu, phi, v = best.x
        sigma = np.sqrt(v * (1 - phi * phi))
        np.testing.assert_allclose(table[:3, 0], [mu, phi, sigma], atol=1e-5)
        slopes = np.array([[1, 0, 0], [0, 1, 0], [0, -phi * v / sigma, sigma / v / 2]])
        errors = np.sqrt(np.diag(slopes @ np.linalg.inv(best.jac.T @ best.jac) @ slopes.T))
        errors *= np.nan if phi > 0.9998 else 1
        np.testing.assert_allclose(table[:3, 1], errors, rtol=1e-3)
        np.testing.assert_allclose(
            table[4, [0, 4]], [2 * best.cost, stats.chi2.sf(2 * best.cost, 4)]
        )


@pytest.mark.parametrize("method", ["sv.qml", "sv.gmm"])
def test_constant_volatility_gives_a_warning_and_no_false_precision(method):
    found = findings(method, simulate("sv", 320, n=300, sigma=0))
    bound = found.warnings["on_bound"] & ~found.failures["not_converged"]
    assert bound.sum() > 10
    assert found.failures["not_converged"].mean() < 0.02
    assert np.isnan(found.table[bound, :4, 1]).all()


def test_families_do_not_borrow_each_others_truths(tmp_path):
    short = {"method": "sv.bayes", "leverage": True, "burn_in": 0, "draws": 2}
    estimators = {"sv": short, "ar1": {"method": "ar1_errors.mle"}}
    for model, known in (("sv", {"sv": 0.5, "ar1": 0}), ("ar1_errors", {"ar1": 0.5})):
        job = {"replicates": 1, "simulate": {"model": model, "n": 20, "rho": 0.5}}
        summary = run(job | {"estimators": estimators}, tmp_path / model).summary
        rho = summary[summary.parameter == "rho"].set_index("estimator").truth
        assert rho.dropna().to_dict() == known


def test_the_path_and_the_forecasts_of_qml_run_on_through_a_zero():
    y = volsim.simulate("sv", n=500).y
    usual, fit = (volsim.fit(each, "sv.qml") for each in (y, y.mask(y.index == 100, 0)))
    np.testing.assert_allclose(fit.volatility.estimate, usual.volatility.estimate, 0.2)
    assert fit.forecasts.estimate.notna().all()


def test_the_models_covariance_of_the_moments_is_that_of_simulated_means():
    wanted, count = np.array([(1, 0, 0), (2, 0, 0), (2, 2, 1), (1, 1, 2)]), 1000
    size = abs(simulate("sv", 6000, n=count + 2, mu=0.3, phi=0.8, sigma=0.3).y)
    means = [
        (size[:, 2:] ** a * np.roll(size, j, 1)[:, 2:] ** b).mean(axis=1) for a, b, j in wanted
    ]
    _covariance_at(wanted, np.array([[0.3, 0.8, 0.25]]), count, out := np.empty((1, 16)))
    gaps, (i, j) = means - np.mean(means, axis=1, keepdims=True), np.tril_indices(4)
    assert_mean((gaps[i] * gaps[j]).T, out.reshape(4, 4)[i, j])


@entry
def _covariance_at(wanted, given, count, out):
    point = any_length(3)
    gather(given, 0, point)
    scatter(_model_covariance(wanted, point, count), 0, out)


def test_gmm_covers_the_truth_and_its_j_test_has_its_size():
    batch, truth = simulate("sv", 1000, n=8000), np.array([-1, 0.95, 0.25])
    table, sample = (estimate("sv.gmm", batch, weighting=x) for x in ("model", "sample"))
    assert_mean((table[:, :3, 2] < truth) & (truth < table[:, :3, 3]), 0.95)
    assert_mean(table[:, 4, 4] < 0.05, 0.05)
    assert (
        np.square(table[:, :3, 0] - truth).mean(0) < np.square(sample[:, :3, 0] - truth).mean(0)
    ).all()
    np.testing.assert_array_equal(sample, estimate("sv.gmm", batch, newey_west_lags=89))
