import tracemalloc

import numpy as np
import pytest
from arch.data import sp500
from scipy import stats

import volsim
from tests.helpers import assert_mean, batch_of, calibration, fixed, run, streams
from tests.models.sv.oracle import smooth
from volsim.core.settings import build
from volsim.models.registry import METHODS
from volsim.models.sv.bayes import SvBayes, SvPosterior

SAMPLERS = ["fast", "single_move"]
UNIT = {"normal": [0, 1]}


def chains(y, count=32, **settings):
    method = build(SvBayes, {"chains": count, "horizon": 0} | settings, "")
    batch = batch_of(np.tile(y, (count, 1)), np.ones((len(y), 1)))
    found = method.fit(batch, streams(count))
    return found, dict(zip(method.sampled(batch.layout), found.draws.swapaxes(0, 1), strict=True))


@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"dist": "t", "leverage": True},
        {"mean": True, "leverage": True, "start": "mean"}
        | {"priors": {"mu": UNIT, "const": UNIT, "beta_2": UNIT, "rho": {"normal": [-0.7, 0.3]}}},
        {"dist": "t", "mean": True}
        | {
            "priors": {"mu": {"normal": [1, 0.3]}, "const": UNIT, "beta_2": {"fixed": 1}}
            | {"phi": UNIT, "sigma2": {"inverse_gamma": [3, 1]}, "nu": {"gamma": [2, 0.5]}}
        },
    ],
    ids=["plain", "t and leverage", "mean and leverage", "other priors"],
)
def test_calibration(tmp_path, sampler, settings):
    thin, regressors = 1 if sampler == "fast" else 3, 1 + ("priors" in settings)
    summary = calibration(
        tmp_path, "sv.bayes", sampler=sampler, thin=thin, regressors=regressors, **settings
    )
    assert summary.passed.all(), summary.p_value
    assert not summary.failed.any()


def test_a_sampler_that_drops_a_jacobian_fails_calibration(tmp_path, monkeypatch):
    class Broken(SvBayes):
        def prepare(self, batch):
            posterior = SvPosterior(self, batch)
            model = posterior._model  # takes the density of σ² for that of σ
            posterior._model = model._replace(sigma2=model.sigma2._replace(power=1.0))
            return posterior.chain

    monkeypatch.setitem(METHODS, "sv.bayes", Broken)
    assert not calibration(tmp_path, "sv.bayes", replicates=320).passed["sigma2"]


@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.parametrize(("rho", "nu"), [(0.0, None), (-0.85, None), (0.6, 5.0)])
def test_the_path_is_that_of_quadrature(sampler, rho, nu):
    """Several blocks long, with missing values, a tiny return and an outlier."""
    n = 40 if nu else 130
    y = volsim.simulate("sv", n=n, phi=0.8, sigma=0.5, rho=rho).y.to_numpy().copy()
    y[[0, 17, 18, n - 1]], y[25], y[30] = 0, 1e-9, 6
    priors = fixed(mu=-1, phi=0.8, sigma2=0.25, rho=rho, **({"nu": nu} if nu else {}))
    settings = {"leverage": True, "dist": "t" if nu else "normal", "priors": priors}
    found, _ = chains(y, sampler=sampler, burn_in=300, draws=1500, **settings)
    h, _, weights = smooth(np.where(y == 0, np.nan, y), -1, 0.8, 0.5, rho, nu)
    mean, variance = found.paths.moments[:, 0], found.paths.moments[:, 1]
    # Each of 32 chains is a replicate, and there are hundreds of comparisons.
    for ours, exact in ((mean, weights[:-1] @ h), (variance + mean**2, weights[:-1] @ h**2)):
        z = (ours.mean(axis=0) - exact) / stats.sem(ours)
        assert np.abs(z).max() < stats.t.isf(1e-7, 31)
        assert_mean(ours.sum(axis=1), exact.sum())


@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.parametrize(
    ("name", "nodes", "prior"),
    [
        ("mu", np.linspace(-5, 3, 25), stats.norm(0, 100).pdf),
        ("phi", np.linspace(-0.4, 0.98, 47), lambda x: stats.beta(5, 6).pdf((x + 1) / 2)),
        ("sigma", np.arange(0.03, 2.2, 0.06), stats.halfnorm.pdf),
        ("rho", np.arange(-0.96, 0.97, 0.06), lambda x: stats.beta(4, 4).pdf((x + 1) / 2)),
    ],
)
def test_each_parameter_has_the_posterior_of_quadrature(sampler, name, nodes, prior):
    truth = {"mu": -1.0, "phi": 0.6, "sigma": 0.7, "rho": -0.6}
    y = volsim.simulate("sv", n=30, **truth).y.to_numpy()
    priors = fixed(mu=-1, phi=0.6, sigma2=0.49, rho=-0.6)
    del priors["sigma2" if name == "sigma" else name]
    if name == "phi":
        priors["phi"], nodes = {"beta": [5, 6]}, np.linspace(-0.94, 0.94, 48)
    logliks = np.array([smooth(y, **truth | {name: value}, points=101)[1] for value in nodes])
    weights = np.exp(logliks - logliks.max()) * prior(nodes)
    _, draws = chains(y, sampler=sampler, leverage=True, priors=priors, burn_in=300, draws=4000)
    for power in (1, 2):
        assert_mean((draws[name] ** power).mean(axis=1), np.average(nodes**power, weights=weights))


def test_the_two_samplers_agree():
    y = volsim.simulate("sv", n=150, phi=0.9, sigma=0.4, rho=-0.5, nu=7).y.to_numpy()
    model = {"dist": "t", "leverage": True, "mean": True, "burn_in": 1000, "draws": 2000}
    (_, fast), (_, slow) = chains(y, **model), chains(y, sampler="single_move", thin=3, **model)
    for name in ("mu", "phi", "sigma", "nu", "rho", "const"):
        assert_mean(fast[name].mean(axis=1) - slow[name].mean(axis=1))


def test_leverage_in_the_sp500_is_the_exact_posteriors():
    """stochvol 3.2.7 gives −0.76 ± 0.01 with its correction, and −0.68 without."""
    prices = sp500.load()["Adj Close"]
    settings = {"transform": "log_returns", "demean": True, "leverage": True}
    fit = volsim.fit(prices, "sv.bayes", chains=16, burn_in=300, draws=400, **settings)
    rho = fit.summary.set_index("parameter").loc["rho"]
    assert rho.mcse < 0.002
    assert rho.estimate == pytest.approx(-0.76, abs=0.01)


def test_bands_match_the_quantiles_of_every_draw():
    y = volsim.simulate("sv", n=60, phi=0.8, sigma=0.6).y
    fit = volsim.fit(y, "sv.bayes", keep_latent=True, chains=8, draws=2500)
    volatility, bands = np.exp(fit.to_arviz().posterior["h"].values / 2), fit.volatility
    np.testing.assert_allclose(bands.estimate, volatility.mean(axis=(0, 1)), rtol=1e-10)
    np.testing.assert_allclose(bands.se, volatility.std(axis=(0, 1)), rtol=1e-8)
    for column, p in {"lower": 0.025, "median": 0.5, "upper": 0.975}.items():
        below = (volatility < bands[column].to_numpy()).mean(axis=(0, 1))
        assert np.abs(below - p).max() < (0.02 if p == 0.5 else 0.008)


def test_memory_does_not_grow_as_draws_times_n():
    y, peaks = volsim.simulate("sv", n=2000).y.to_numpy(), []
    for draws in (20, 20, 520):
        tracemalloc.start()
        chains(y, 1, burn_in=0, draws=draws)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < 500 * len(y)  # a byte for each value of the path


def test_forecasts_are_the_predictive_distribution():
    prices = 50 * np.exp(volsim.simulate("sv", n=41, phi=0.8, sigma=0.5).y.cumsum() / 100)
    priors = fixed(mu=-1, phi=0.8, sigma2=0.25, rho=-0.7, const=0.3)
    settings = {"leverage": True, "mean": True, "priors": priors, "horizon": 6}
    table = volsim.fit(prices, "sv.bayes", transform="log_returns", **settings).forecasts
    volatility, returns, level = (
        table[table.quantity == q] for q in ("volatility", "return", "level")
    )
    h, _, weights = smooth(100 * np.diff(np.log(prices)) - 0.3, -1, 0.8, 0.5, -0.7)
    decay = 0.8 ** np.arange(6)[:, None]
    centre, variance = -1 + decay * (h + 1), 0.25 * (1 - decay**2) / (1 - 0.64)
    error = 6 / np.sqrt(20_000)  # in sds: four errors, allowing for the draws' autocorrelation
    exact = np.exp(centre / 2 + variance / 8) @ weights[-1]
    assert (abs(volatility.estimate - exact) < error * volatility.se).all()
    assert (returns.estimate == 0.3).all()
    np.testing.assert_allclose(
        returns.se**2, np.exp(centre + variance / 2) @ weights[-1], rtol=0.08
    )
    first = 100 * np.log(level.iloc[0][["lower", "upper"]].to_numpy(float) / prices.iloc[-1])
    tails = stats.norm.cdf((first[:, None] - 0.3) / np.exp(h / 2)) @ weights[-1]
    np.testing.assert_allclose(tails, [0.025, 0.975], atol=0.005)
    assert (np.diff(level.upper - level.lower) > 0).all()


@pytest.mark.parametrize("scale", [1e-60, 1e-6, 1e60])
def test_the_scale_of_the_data_only_shifts_mu(scale):
    y = volsim.simulate("sv", n=100).y.to_numpy()
    settings = {"priors": {"mu": {"normal": [0, 1e6]}}, "burn_in": 300, "draws": 300}
    (_, one), (_, other) = chains(y, 16, **settings), chains(y * scale, 16, **settings)
    assert_mean(np.median(other["mu"], axis=1) - np.median(one["mu"], axis=1), 2 * np.log(scale))
    assert_mean(other["sigma"].mean(axis=1) - one["sigma"].mean(axis=1))


@pytest.mark.parametrize("zeros", ["missing", "offset", "demean"])
def test_exact_zeros_are_treated_as_stated(zeros):
    y = volsim.simulate("sv", n=200).y.to_numpy().copy()
    y[::5] = 0
    fit = volsim.fit(y, "sv.bayes", zeros=zeros, draws=1000)
    assert any("40 of 200 values are exactly zero" in note for note in fit.notes)
    treated = {
        "missing": np.where(y == 0, np.nan, y),
        "offset": np.where(y == 0, np.sqrt(0.001 * np.mean(y**2)), y),
        "demean": y - y.mean(),
    }[zeros]
    ours, _ = build(SvBayes, {"zeros": zeros}, "").returns(batch_of(y[None], np.ones((200, 1))))
    np.testing.assert_allclose(abs(ours[0]), abs(treated))
    assert np.isfinite(fit.volatility.upper).all()


def test_demeaning_does_not_hide_zeros():
    notes = volsim.fit(volsim.simulate("sv", n=200).y.round(), "sv.qml", demean=True).notes
    assert any("were exactly zero before data.demean" in note for note in notes)


def test_calibration_with_a_mean_needs_errors_that_survive_rounding(tmp_path):
    with pytest.raises(volsim.InputError, match=r"priors\.mu allows errors so small"):
        calibration(tmp_path, "sv.bayes", mean=True)


def test_an_infinite_kurtosis_is_no_failure(tmp_path):
    bayes = {"method": "sv.bayes", "dist": "t", "priors": fixed(nu=3), "draws": 1000}
    job = {"replicates": 4, "simulate": {"model": "sv", "n": 50}, "estimators": {"a": bayes}}
    rows = run(job, tmp_path).query("FROM estimates WHERE parameter = 'kurtosis'")
    assert (rows.status == "ok").all()
    assert (rows.warning != "stuck").all()
    assert np.isinf(rows.estimate).all()
