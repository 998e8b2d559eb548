"""The samplers, the particle filter and EM for the time-varying GQARCH-M model."""

import numpy as np
import pandas as pd
import pytest

import volsim
from tests.helpers import assert_mean, calibration, fixed, point, run, sp500, streams
from tests.models.tv_gqarch_m.test_process import plain_loop
from volsim.models.tv_gqarch_m import moves
from volsim.models.tv_gqarch_m.guide import LatentPath
from volsim.models.tv_gqarch_m.model import NAMES, TvTheta
from volsim.numerics import entry, lane_count
from volsim.numerics.arrays import empty, flat, gather, scatter
from volsim.numerics.streams import open_stream

STRONG = TvTheta(delta=0.4, phi=0.8, sigma_u=0.5, omega=0.2, alpha=0.3, gamma=0.3, beta=0.5)
BAYES, EM = "tv_gqarch_m.bayes", "tv_gqarch_m.em"


@entry
def _sweep(theta, returns, xs, hs, naive, states):
    n, given = returns.shape[1], empty(theta.shape[1])
    r, path, spare = (
        empty(n),
        LatentPath(empty(n), empty(n + 1)),
        LatentPath(empty(n), empty(n + 1)),
    )
    gather(theta, 0, given)
    p = TvTheta(given[0], given[1], given[2], given[3], given[4], given[5], given[6])
    for first in range(0, len(returns), lane_count()):
        stream = open_stream(states, first)
        gather(returns, first, r)
        gather(xs, first, path.x)
        gather(hs, first, path.h)
        for sweep in range(12):
            if naive:
                moves.naive_sweep(p, r, path, spare, stream)
            else:
                moves.fast_sweep(p, r, path, sweep % 2, stream)
        scatter(path.x, first, xs)
        scatter(path.h, first, hs)


@pytest.mark.parametrize("naive", [False, True], ids=["fast", "naive"])
@pytest.mark.parametrize(
    "p",
    [STRONG, STRONG._replace(phi=-0.9, beta=1e-12), STRONG._replace(alpha=1e-12, sigma_u=1e-7)],
    ids=["strong", "no beta", "no alpha or sigma"],
)
def test_a_sweep_keeps_the_joint_distribution(p, naive):
    """The path that made the data is a draw from the posterior, and so must stay one."""
    u, v = np.random.default_rng(0).normal(size=(2, 7, 100_000))
    r, h, error = plain_loop(u, v, *p)
    old = ((r - error) / h - p.delta)[:-1] / p.sigma_u
    x, h, r = flat(old.T.copy()), flat(h.T), flat(r[:-1].T)
    _sweep(flat(np.array([p])), r, x, h, naive, streams(len(r)).states())
    error = r - (p.delta + p.sigma_u * x) * h[:, :-1]
    following = p.omega + p.alpha * (error - p.gamma) ** 2 + p.beta * h[:, :-1]
    np.testing.assert_allclose(h[:, 1:], following, 1e-8)
    assert np.mean(x != old.T) > 0.9
    u = np.column_stack([x[:, 0] * np.sqrt(1 - p.phi**2), x[:, 1:] - p.phi * x[:, :-1]])
    z = np.column_stack([u, error / np.sqrt(h[:, :-1])])
    i, j = np.triu_indices(z.shape[1])
    assert_mean(z)
    assert_mean(z[:, i] * z[:, j], i == j)
    assert_mean(z[:, i] ** 2 * z[:, j])


def quadrature(p, r):
    """The weight, the prices of risk and the variances at each node of a grid of shocks."""
    nodes = np.linspace(-7, 7, 141)
    u = np.reshape(np.meshgrid(*[nodes] * len(r)), (len(r), -1))
    weight, price = np.prod(0.1 * np.exp(-u * u / 2) / np.sqrt(2 * np.pi), axis=0), np.empty_like(u)
    h = np.full(
        (len(r) + 1, len(weight)), (p.omega + p.alpha * p.gamma**2) / (1 - p.alpha - p.beta)
    )
    for t, value in enumerate(r):
        gap = p.phi * (price[t - 1] - p.delta) if t else 0
        price[t] = p.delta + gap + p.sigma_u * u[t] / np.sqrt(1 if t else 1 - p.phi**2)
        error = value - price[t] * h[t]
        weight *= np.exp(-error * error / (2 * h[t])) / np.sqrt(2 * np.pi * h[t])
        h[t + 1] = p.omega + p.alpha * (error - p.gamma) ** 2 + p.beta * h[t]
    return weight, price, h


def test_the_likelihood_the_paths_and_the_forecasts_are_those_of_quadrature():
    r = np.array([2.5, -1.2, 0.6])
    weight, price, h = quadrature(STRONG, r)
    em = volsim.fit(r, EM, fixed=STRONG._asdict(), particles=10**6)
    error = point(em, "se").loglik
    assert abs(point(em).loglik - np.log(weight.sum())) < 4.5 * error < 0.01
    ahead = (STRONG.delta + STRONG.phi * (price[-1] - STRONG.delta), h[-1])
    own = {"priors": fixed(**STRONG._asdict()), "chains": 16, "draws": 2000, "burn_in": 50}
    fits = {4000: em, 32_000: volsim.fit(r, BAYES, **own)}
    for count, fit in fits.items():
        for name, known, later in zip(
            ("price_of_risk", "variance"), (price, h[:-1]), ahead, strict=True
        ):
            rows = pd.concat([fit.paths, fit.forecasts.query("step == 1")]).query(
                f"quantity == {name!r}"
            )
            exact = np.vstack([known, later]) @ weight / weight.sum()
            assert (abs(rows.estimate - exact) <= 7 * rows.se / np.sqrt(count) + 1e-9).all()
    bands = fits[32_000].paths.query("quantity == 'price_of_risk'")
    for column, share in {"lower": 0.025, "median": 0.5, "upper": 0.975}.items():
        below = np.clip((bands[[column]].to_numpy() - price) / 0.05 + 0.5, 0, 1)  # a cell's width
        np.testing.assert_allclose(below @ weight / weight.sum(), share, atol=0.1 * np.sqrt(share))


def test_the_likelihood_tends_to_that_of_a_constant_price():
    y = sp500()[:800]
    own = {"variance": "gqarch", "in_mean": True, "mean": False, "presample": "unconditional"}
    garch = point(volsim.fit(y, "garch.mle", **own))
    constant = point(volsim.fit(y, EM, fixed={"sigma_u": 0}))
    np.testing.assert_allclose(
        constant[["delta", "omega", "alpha", "gamma", "beta"]], garch[:5], 1e-3
    )
    assert constant.aic == pytest.approx(garch.aic, abs=1e-6)
    at = dict(constant[list(NAMES)]) | {"phi": 0.7}
    for sigma_u in (1e-2, 1e-4, 1e-6):
        found = point(volsim.fit(y, EM, fixed=at | {"sigma_u": sigma_u})).loglik
        assert 0 < abs(found - constant.loglik) < 10 * sigma_u


@pytest.mark.parametrize(
    "own",
    [
        {"n": 60, "replicates": 320, "priors": {"phi": {"beta": [18, 2]}}},
        {"n": 15, "replicates": 1280, "sampler": "naive", "priors": fixed(phi=-0.7, beta=0.5)},
        {"n": 30, "replicates": 320},
    ],
    ids=["persistent", "naive", "default"],
)
def test_calibration(tmp_path, own):
    summary = calibration(tmp_path, BAYES, burn_in=1000, thin=8, particles=32, **own)
    assert summary.passed.all(), summary.p_value
    assert not summary.failed.any()


def test_the_two_samplers_agree():
    y = volsim.simulate("tv_gqarch_m", n=40, **STRONG._asdict()).y
    fast, naive = (volsim.fit(y, BAYES, sampler=name, chains=8) for name in ("fast", "naive"))
    error = np.hypot(point(fast, "mcse"), point(naive, "mcse"))
    assert (abs(point(fast) - point(naive)) < 4.5 * error)[:8].all()


def test_em_ends_at_the_top_of_the_particle_likelihood_whose_curvature_gives_its_errors():
    y = volsim.simulate("tv_gqarch_m", n=1000, sigma_u=0.3).y
    fit = volsim.fit(y, EM, particles=64_000)
    assert fit.summary.warning.isna().all()
    top, errors = point(fit)[list(NAMES)], point(fit, "se")
    for name in NAMES:  # a profile, one standard error to each side
        sides = [{name: top[name] + sign * errors[name]} for sign in (-1, 1)]
        falls = [point(fit).loglik - point(volsim.fit(y, EM, fixed=s)).loglik for s in sides]
        assert min(falls) > 0.1, name
        assert np.mean(falls) == pytest.approx(0.5, abs=0.3), name


def test_a_study_knows_the_truth_and_covers_it(tmp_path):
    estimators = {"a": {"method": BAYES, "burn_in": 500, "draws": 1000, "particles": 32}}
    job = {"replicates": 32, "simulate": {"model": "tv_gqarch_m"}, "estimators": estimators}
    summary = run(job, tmp_path).summary.dropna(subset="truth")
    assert list(summary.parameter) == [*NAMES, "persistence"]
    assert (summary.coverage > 0.78).all()


@pytest.mark.parametrize("name", ["alpha", "beta", "sigma_u"])
def test_a_parameter_near_zero_gives_no_nan(name):
    y = volsim.simulate("tv_gqarch_m", n=150, **{name: 0}).y
    short = {"burn_in": 200, "draws": 200, "priors": fixed(**{name: 1e-90})}
    for fit in (
        volsim.fit(y, BAYES, **short),
        volsim.fit(y, EM),
        volsim.fit(y, EM, fixed={name: 0}),
    ):
        assert np.isfinite(fit.summary.estimate).all()
        assert np.isfinite(fit.paths[["estimate", "se", "lower", "upper"]]).all(axis=None)
        assert np.isfinite(fit.forecasts.estimate).all()


def test_scale_never_matters():
    y = volsim.simulate("tv_gqarch_m", n=200).y
    own = {"chains": 16, "draws": 1000, "burn_in": 700}
    usual, tiny = (volsim.fit(y * scale, BAYES, **own) for scale in (1, 1e-6))
    gaps = point(tiny)[:7] / [1e6, 1, 1e6, 1e-12, 1, 1e-6, 1] - point(usual)[:7]
    assert (abs(gaps) < 4.5 * np.sqrt(2) * point(usual, "mcse")[:7]).all()
    assert point(tiny).loglik + 200 * np.log(1e-6) == pytest.approx(point(usual).loglik, abs=0.2)
    units = np.repeat([1e6, 1e-12], 200)
    assert (abs(tiny.paths.estimate / units - usual.paths.estimate) < 0.3 * usual.paths.se).all()


@pytest.mark.parametrize(
    ("method", "settings", "words"),
    [
        (EM, {"fixed": {"sigma": 1}}, "Did you mean sigma_u"),
        (EM, {"fixed": {"phi": 1}}, "fixed.phi must be strictly between"),
        (BAYES, {"priors": fixed(alpha=0.5, beta=0.5)}, r"priors.alpha \+ beta must be less"),
        (BAYES, {"regressors": ["x_2"]}, "takes no regressors"),
    ],
)
def test_what_cannot_work_is_refused(method, settings, words):
    with pytest.raises(volsim.InputError, match=words):
        volsim.fit(volsim.simulate("garch", x=1), method, columns="y", **settings)
