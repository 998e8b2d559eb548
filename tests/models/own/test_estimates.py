"""The estimators of a user's model, against built-in methods, statsmodels and plain filters."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import volsim
from tests.helpers import calibration, point, run, sp500
from tests.models.own import written
from tests.models.own.written import PRIORS, examples
from volsim.distributions import Normal, Poisson, StudentT
from volsim.numerics import using_lanes

LINEAR = {"phi": 0.8, "sigma": 0.5, "noise": 1.0}


def state_space(y):
    return sm.tsa.SARIMAX(np.asarray(y), order=(1, 0, 0), measurement_error=True)


def path(fit, name, column="estimate"):
    return fit.paths.query("quantity == @name")[column].to_numpy()


def assert_same_posterior(ours, theirs):
    for name in ours.params.index:
        a, b = (x.summary.set_index("parameter").loc[name] for x in (ours, theirs))
        assert abs(a.estimate - b.estimate) <= 4 * np.hypot(a.mcse, b.mcse) or a.se == 0, name
        assert a.se == pytest.approx(b.se, rel=0.2), name


@pytest.mark.parametrize("se", ["robust", "hessian", "opg"])
def test_garch_t_is_the_built_in_one(se):
    ours = volsim.fit(y := sp500()[:2000], written.garch_t.mle, se=se)
    theirs = volsim.fit(y, "garch.mle", dist="t", presample="unconditional", se=se)
    names = [*ours.params.index, "loglik", "aic", "bic"]
    for column in ("estimate", "se"):
        np.testing.assert_allclose(point(ours, column)[names], point(theirs, column)[names], 1e-4)
    np.testing.assert_allclose(ours.volatility.estimate, theirs.volatility.estimate, 1e-5)
    nu = ours.params["nu"]
    scores = stats.norm.ppf(stats.t.cdf(theirs.residuals.value * np.sqrt(nu / (nu - 2)), nu))
    np.testing.assert_allclose(ours.residuals.value, scores, atol=1e-4)
    a, b = ours.forecasts, theirs.forecasts
    assert (a.mcse[a.step == 1] == 0).all()
    assert (abs(a.estimate - b.estimate) <= 4 * np.hypot(a.mcse, b.mcse) + 1e-4).all()


def test_data_in_other_units_have_the_same_maximum():
    y = sp500()[:2000]
    for model in (written.garch_t, examples.beta_t_egarch):
        found = [
            point(volsim.fit(y * c, model.mle)).loglik + 2000 * np.log(c) for c in (1e-3, 1, 50)
        ]
        assert np.ptp(found) < 1e-4


def test_fixed_values_and_an_estimate_on_a_bound():
    y = volsim.simulate(examples.poisson_autoregression, n=500).y
    held = volsim.fit(y, examples.poisson_autoregression.mle, fixed={"alpha": 0, "beta": 0})
    assert held.params["omega"] == pytest.approx(y.mean())
    assert point(held).aic == pytest.approx(2 - 2 * stats.poisson.logpmf(y, y.mean()).sum())
    fit = volsim.fit([1, 5] * 50, examples.poisson_autoregression.mle, fixed={"beta": 0})
    assert (fit.params["alpha"], point(fit, "parameter_warning").alpha) == (0, "on_bound")


def test_regressors_are_found_by_name_and_give_least_squares():
    data = volsim.simulate(written.autoregression, n=200).assign(other=np.arange(200.0) % 7)
    theirs = sm.OLS(data.y, np.c_[data.y.shift(fill_value=0), data.rate]).fit()
    for more in ({}, {"regressors": ["other", "rate"]}):
        fit = volsim.fit(data, written.autoregression.mle, columns="y", **more)
        np.testing.assert_allclose(fit.params[:2], theirs.params, 1e-6)
        ahead = fit.forecast(regressors={"rate": [2, 0], "other": [9, 9]})
        first = ahead.query("quantity == 'return'").estimate.iloc[0]
        assert first == pytest.approx(theirs.params @ [data.y.iloc[-1], 2])
    assert fit.bootstrap(50, workers=0).summary.set_index("parameter").sd.slope < 0.1


def test_several_series_and_their_portfolio():
    data = volsim.simulate(written.pair, n=2000)
    fit = volsim.fit(data, written.pair.mle, weights=[0.5, 0.5], horizon=2)
    phi, loading, sd = fit.params
    assert loading == pytest.approx(data.y_1 @ data.y_2 / (data.y_1 @ data.y_1))
    z = fit.residuals.query("series == 'y_2'").value
    np.testing.assert_allclose(z, (data.y_2 - loading * data.y_1) / sd, atol=1e-9)
    first, spread = fit.forecasts.query("step == 1"), np.hypot(1 + loading, sd) / 2
    mean = phi * data.y_1.iloc[-1] * (1 + loading) / 2
    for where, expected in {
        "quantity == 'covariance'": loading,
        "quantity == 'correlation'": loading / np.hypot(loading, sd),
        "series == 'portfolio' and quantity == 'volatility'": spread,
        "quantity == 'value_at_risk' and probability == 0.05": 1.644854 * spread - mean,
    }.items():
        (row,) = first.query(where).itertuples()
        assert abs(row.estimate - expected) < 4 * row.mcse < 0.1, where


@pytest.mark.parametrize("has_gaps", [False, True])
def test_a_linear_gaussian_model_agrees_with_the_kalman_filter(has_gaps):
    y = volsim.simulate(written.linear, n=300).y.to_numpy(copy=True)
    y[[7, 100, 101, 102, 250] * has_gaps] = np.nan
    fit = volsim.fit(y, written.linear.mle, fixed=LINEAR)
    theirs = state_space(y).smooth([0.8, 1, 0.25])
    assert abs(point(fit).loglik - theirs.llf) < 4 * point(fit, "se").loglik < 0.6
    for name, mean, variance in (
        ("a", theirs.smoothed_state, theirs.smoothed_state_cov),
        ("filtered_a", theirs.filtered_state, theirs.filtered_state_cov),
    ):
        np.testing.assert_allclose(path(fit, name), mean[0], atol=0.08)
        np.testing.assert_allclose(path(fit, name, "se"), np.sqrt(variance[0, 0]), atol=0.05)
    z = np.where(np.isnan(y), np.nan, theirs.standardized_forecasts_error[0])
    np.testing.assert_allclose(fit.residuals.value, z, atol=0.05)
    ahead, expected = fit.forecasts.query("quantity == 'return'"), theirs.get_forecast(10)
    np.testing.assert_allclose(ahead.estimate, expected.predicted_mean, atol=0.04)
    np.testing.assert_allclose(ahead.se, expected.se_mean, atol=0.03)
    updated = volsim.fit(y[:240], written.linear.mle, fixed=LINEAR).update(y[240:])
    np.testing.assert_allclose(path(updated, "filtered_a"), theirs.filtered_state[0], atol=0.08)


def test_the_monte_carlo_error_of_the_maximum_is_small_and_honest():
    y = volsim.batch.simulate(written.linear, 8, n=300).y
    z = []
    for own in y:
        fit = volsim.fit(own, written.linear.mle).summary.set_index("parameter")[:4]
        exact = volsim.fit(own, written.kalman.mle, se="hessian")
        phi, sigma, noise = exact.params
        assert point(exact).loglik == pytest.approx(
            state_space(own).loglike([phi, noise**2, sigma**2])
        )
        assert (fit.mcse < 0.12 * fit.se)[:3].all()
        np.testing.assert_allclose(fit.se[:3], point(exact, "se")[:3], 0.3)
        z.append((fit.estimate - point(exact)[:4]) / fit.mcse)
    assert 0.5 < np.sqrt(np.square(z).mean()) < 1.6


def test_missing_values_are_integrated_out_of_a_model_without_hidden_shocks():
    data = volsim.simulate(written.autoregression, n=120)
    data.loc[[5, 40, 41, 90], "y"] = np.nan
    fit = volsim.fit(data, written.autoregression.mle)
    phi, slope, sd = fit.params
    weights, seen = np.tril(phi ** np.subtract.outer(*[np.arange(120.0)] * 2)), data.y.notna()
    joint = stats.multivariate_normal(
        (slope * weights @ data.rate)[seen], sd**2 * weights[seen] @ weights[seen].T
    )
    assert abs(point(fit).loglik - joint.logpdf(data.y[seen])) < 4 * point(fit, "se").loglik < 0.7


def test_discrete_shocks_and_counts_agree_with_hamiltons_filter():
    y = volsim.simulate(written.switching_counts, n=200).y
    theta = {"stay": 0.9, "low": 1, "high": 6}
    fit = volsim.fit(y, written.switching_counts.mle, fixed=theta)
    ahead = [0.5, 0.5]
    total = 0
    high = []
    for count in y:
        joint = ahead * stats.poisson.pmf(count, [1, 6])
        total, ahead = total + np.log(joint.sum()), joint @ [[0.9, 0.1], [0.1, 0.9]] / joint.sum()
        high.append(joint[1] / joint.sum())
    assert abs(point(fit).loglik - total) < 4 * point(fit, "se").loglik < 0.6
    np.testing.assert_allclose(path(fit, "filtered_regime"), high, atol=0.02)


def test_a_hidden_shock_that_is_absent_is_estimated_on_its_bound():
    @volsim.model(bounds={"sigma": (0, None)})
    def overdispersed(t, mu=1.0, sigma=0.3):
        t.observe(Poisson(np.exp(mu + sigma * t.draw(Normal()))))

    fit = volsim.fit([2, 3, 4, 3] * 40, overdispersed.mle)
    assert (fit.params["sigma"], point(fit, "parameter_warning").sigma) == (0, "on_bound")
    assert fit.params["mu"] == pytest.approx(np.log(3), abs=0.01)


def test_a_filter_that_collapses_or_is_too_noisy_gives_no_estimate():
    y = volsim.simulate(written.linear, n=1500).y.to_numpy(copy=True)
    assert point(volsim.fit(y, written.linear.mle, particles=64), "status").item() == "too_noisy"
    y[50] = 60
    for method, more in (
        (written.linear.mle, {"fixed": {"noise": 0.1}}),
        (written.linear.bayes, {"priors": PRIORS | {"noise": {"fixed": 0.1}}}),
    ):
        fit = volsim.fit(y[:100], method, particles=500, **more)
        assert fit.summary.status.tolist() == ["collapsed"]
        assert "almost no particle" in fit.notes[-1]


def test_a_peak_on_a_kink_is_found():
    @volsim.model(bounds={"beta_1": (-1, 1)})
    def egarch(t, const=0.0, omega=0.0, alpha_1=0.1, gamma_1=0.0, beta_1=0.95):
        h = t.state("h", first=omega / (1 - beta_1))
        z = (t.observe(Normal(const, np.exp(h / 2))) - const) * np.exp(-h / 2)
        t.next(h=omega + alpha_1 * (abs(z) - np.sqrt(2 / np.pi)) + gamma_1 * z + beta_1 * h)

    y = volsim.batch.simulate(egarch, 40, n=2000, alpha_1=0.2).y
    theirs = volsim.batch.fit(y, "garch.mle", variance="egarch", presample="unconditional")
    found = volsim.batch.fit(y, egarch.mle)["loglik"].estimate
    np.testing.assert_allclose(found, theirs["loglik"].estimate, atol=0.01)


def test_the_bits_depend_on_neither_the_lanes_nor_the_neighbours():
    for model, more in ((examples.duration, {}), (written.linear, {"fixed": {"phi": 0.8}})):
        y = volsim.batch.simulate(model, 3, n=100).y
        together = volsim.batch.fit(y, model.mle, **more)["loglik"].estimate
        with using_lanes(4):
            assert (volsim.batch.simulate(model, 2, n=100).y == y[:2]).all()
            assert point(volsim.fit(y[2], model.mle, **more)).loglik == together[2]


@pytest.mark.parametrize(
    ("name", "n"),
    [
        ("beta_t_egarch", 4000),
        ("duration", 8000),
        ("poisson_autoregression", 2000),
        ("garch_midas", 8000),
    ],
)
def test_an_example_recovers_its_truth_and_covers(name, n, tmp_path):
    process = {"model": f"example_models.py:{name}", "n": n}
    method = f"example_models.py:{name}.mle"
    job = {"replicates": 800, "simulate": process, "estimators": {"a": {"method": method}}}
    rows = run(job, tmp_path).summary.dropna(subset="truth")
    assert (rows.failed == 0).all()
    assert (abs(rows.bias) < 0.3 * rows.sd).all()
    assert (abs(rows.coverage - 0.95) < 3.5 * np.sqrt(0.95 * 0.05 / 800)).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["stochastic_volatility", "volatility_with_jumps"])
def test_an_example_with_hidden_shocks_recovers_its_truth(name, tmp_path):
    process, method = {"model": f"example_models.py:{name}"}, f"example_models.py:{name}.mle"
    job = {"replicates": 16, "simulate": process, "estimators": {"a": {"method": method}}}
    rows = run(job, tmp_path).summary.dropna(subset="truth")
    assert (rows.failed == 0).all()
    assert (abs(rows["median_bias"]) < rows.sd).all()
    assert (rows.coverage >= 0.75).all()


def test_the_exact_posterior_of_a_poisson_mean():
    @volsim.model(bounds={"mean": (0, None)})
    def counts(t, mean=1.0):
        t.observe(Poisson(mean))

    y = [300, 310, 280, 295, 330]
    row = volsim.fit(y, counts.bayes, priors={"mean": {"gamma": [2, 0.1]}}).summary.iloc[0]
    exact = stats.gamma(2 + sum(y), scale=1 / 5.1)
    assert abs(row.estimate - exact.mean()) < 4 * row.mcse
    assert row.se == pytest.approx(exact.std(), rel=0.05)


def test_the_particle_posterior_is_the_exact_one():
    y, chains = volsim.simulate(written.linear, n=80), {"priors": PRIORS, "draws": 1000}
    ours, exact = (volsim.fit(y, x.bayes, **chains) for x in (written.linear, written.kalman))
    assert_same_posterior(ours, exact)
    np.testing.assert_allclose(path(ours, "filtered_a")[:-1] * 0.7, path(exact, "a")[1:], atol=0.2)


@volsim.model(bounds={"scale": (0, None), "nu": (1, 40), "ceiling": (None, 2)})
def located(t, ceiling=0.0, slope=0.0, scale=1.0, nu=5.0):
    t.observe(StudentT(nu, ceiling + slope * t.x("x"), scale))


def test_the_sampler_on_an_exact_likelihood_is_calibrated(tmp_path):
    priors = {"ceiling": {"normal": [1, 1]}, "slope": {"normal": [0, 1]}}
    priors |= {"scale": {"inverse_gamma": [4, 3]}, "nu": {"beta": [2, 5]}}
    assert calibration(tmp_path, located.bayes, 320, priors=priors, thin=2).passed.all()


def test_the_sampler_on_a_particle_filter_is_calibrated(tmp_path):
    found = calibration(tmp_path, written.linear.bayes, 160, n=12, priors=PRIORS, burn_in=100)
    assert found.passed.all()


def test_stochastic_volatility_has_the_built_in_posterior():
    y = (y := sp500()[-300:]) - y.mean()
    priors = {"mu": {"normal": [0, 2]}, "phi": {"beta": [20, 1.5]}, "sigma": {"fixed": 0.3}}
    ours = volsim.fit(y, examples.stochastic_volatility.bayes, priors=priors, draws=800)
    del priors["sigma"]
    theirs = volsim.fit(y, "sv.bayes", priors=priors | {"sigma2": {"fixed": 0.09}})
    assert_same_posterior(ours, theirs)
    np.testing.assert_allclose(ours.volatility.estimate, theirs.volatility.estimate, 0.06)


def test_the_time_varying_gqarch_m_has_the_built_in_posterior():
    y = volsim.simulate("tv_gqarch_m", n=200)
    priors = {"delta": {"normal": [0, 0.2]}, "phi": {"beta": [8, 3]}, "sigma_u": {"gamma": [4, 20]}}
    priors |= {"omega": {"gamma": [4, 40]}, "alpha": {"beta": [4, 36]}, "beta": {"beta": [15, 5]}}
    priors |= {"gamma": {"normal": [0.3, 0.4]}}
    ours = volsim.fit(y, written.tv_gqarch_m.bayes, priors=priors, draws=2500)
    assert_same_posterior(ours, volsim.fit(y, "tv_gqarch_m.bayes", priors=priors))


def test_the_hidden_paths_of_the_process_are_its_states():
    data = volsim.batch.simulate(examples.stochastic_volatility, 50, n=400, burn_in=7, mu=0.5)
    h = data.latent["h"]
    np.testing.assert_allclose(data.latent["volatility"], np.exp(h / 2))
    shocks = (h[:, 1:] - 0.5 - 0.95 * (h[:, :-1] - 0.5)) / 0.25, data.y * np.exp(-h / 2)
    assert all(stats.kstest(each.ravel(), "norm").pvalue > 1e-3 for each in shocks)
    given = volsim.simulate(written.autoregression, n=4, phi=0.5, sd=0, x={"rate": [4, 0, 0, 1]})
    assert given.equals(pd.DataFrame({"y": [4, 2, 1, 1.5], "rate": [4.0, 0, 0, 1]}))


def test_a_mean_is_found_however_far_its_start_is_from_the_units_of_the_data():
    @volsim.model(bounds={"sd": (0, None)})
    def noisy_mean(t, mean=1e-3, sd=1.0):
        t.observe(Normal(mean + 0.5 * sd * t.draw(Normal()), sd))

    y = 900 + 4000 * np.random.default_rng(0).normal(size=100)
    row = volsim.fit(y, noisy_mean.mle).summary.iloc[0]
    assert abs(row.estimate - y.mean()) < 4 * row.mcse
    assert row.se == pytest.approx(y.std() / 10, rel=0.15)
