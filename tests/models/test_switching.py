"""The filters and the sampler against sums over every path of regimes."""

import numpy as np
import pytest
from arch.univariate import SkewStudent
from scipy import linalg
from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression

import volsim
from tests.helpers import (
    assert_mean,
    batch_of,
    calibration,
    fixed,
    point,
    run,
    simulate,
    sp500,
    streams,
)
from tests.models.garch.oracle import lags
from tests.models.garch.plain import log_density
from volsim.core.fitted import Future
from volsim.core.settings import build
from volsim.models.registry import METHODS
from volsim.models.switching.markov import with_transitions
from volsim.models.switching.search import _start
from volsim.spec.source import plain

THREE = [[0.8, 0.15, 0.05], [0.1, 0.7, 0.2], [0.3, 0.1, 0.6]]


def chain_of(values):
    p = np.array(lags(dict(sorted(values.items())), "p"))
    p = p.reshape(round(np.sqrt(len(p))), -1)
    (steady,) = linalg.null_space(p.T - np.eye(len(p))).T
    return p, steady / steady.sum()


def every_path(values, length):
    """(length, paths), and the chance of each."""
    p, steady = chain_of(values)
    paths = np.indices((len(p),) * length, np.int8).reshape(length, -1)
    return paths, steady[paths[0]] * p[paths[:-1], paths[1:]].prod(axis=0)


def density(values, u, h):
    v = u / np.sqrt(h)
    return np.exp(log_density(values, v.ravel())).reshape(v.shape) / np.sqrt(h)


def shares(paths, weights):
    return np.array([np.bincount(regimes, weights) for regimes in paths]).T / weights.sum()


def swarch_by_enumeration(values, u):
    """The weight of each path up to each date, the paths, and each one's variances."""
    a, g, before = lags(values, "a"), np.array([1, *lags(values, "g")]), np.mean(u * u)
    q = max(len(a) - 1, 1)
    paths, chances = every_path(values, q + len(u))
    squares = np.r_[[before] * q, u * u][:, None] / g[paths]
    lower = (
        SkewStudent().partial_moment(2, 0, [values["nu"], values["skew"]])
        if "skew" in values
        else 0.5
    )
    falls = np.r_[[lower] * q, u <= 0][:, None] * squares
    h = a[0] + values.get("xi", 0) * falls[q - 1 : -1]
    h += sum(a[j] * squares[q - j : -j] for j in range(1, len(a)))
    h *= g[paths[q:]]
    return chances * density(values, u[:, None], h).cumprod(axis=0), paths[q:], h


def ms_garch_by_enumeration(values, u, variant):
    omega, alpha, beta = (np.array(lags(values, name)) for name in ("omega", "alpha", "beta"))
    (paths, weight), weights, held = every_path(values, len(u)), [], []
    h = np.tile(omega / (1 - alpha - beta), (paths.shape[1], 1))
    for t, regimes in enumerate(paths):
        held.append(h[np.arange(len(h)), regimes])
        earlier = {
            "haas": h,
            "gray": np.average(held[-1], weights=weight),
            "path": held[-1][:, None],
        }
        weight = weight * (density(values, u[t], held[-1]) if t or variant == "path" else 1)
        h = omega + alpha * u[t] ** 2 + beta * earlier[variant] + 0 * h
        weights.append(weight)
    return np.array(weights), paths, np.array(held)


@pytest.mark.parametrize(
    ("method", "settings", "n"),
    [
        ("swarch.mle", {"arch_lags": 4, "leverage": True, "dist": "t", "ar_lags": 0}, 10),
        ("swarch.mle", {"regimes": 4, "ar_lags": 0}, 6),
        ("ms_garch.mle", {"regimes": 3, "dist": "t"}, 8),
        ("ms_garch.mle", {"variant": "gray"}, 12),
        ("ms_garch.mle", {"dist": "skew_t"}, 10),
        ("swarch.mle", {"leverage": True, "dist": "skew_t", "ar_lags": 0}, 10),
    ],
    ids=str,
)
def test_a_filter_and_its_smoother_sum_over_every_path(method, settings, n):
    y = np.random.default_rng(0).standard_t(4, n)
    estimator = build(METHODS[method], settings | {"mean": False}, "")
    spec, sample = estimator.standardised(batch_of(y[None], np.ones((n, 1))), {})
    likelihood, u = estimator.likelihood(spec), sample.data[0, :, 0]
    at = likelihood.space.points([_start(spec.dynamics, 3) | {"skew": -0.4}])
    sd, filtered, start = likelihood.filter(at, sample).of(0)
    values = dict(zip(start.names, start.values[0], strict=True))
    if method == "swarch.mle":
        weights, paths, h = swarch_by_enumeration(values, u)
        order = slice(None)
    else:
        weights, paths, h = ms_garch_by_enumeration(values, u, estimator.variant)
        order = np.argsort(h[0, :: len(h[0]) // estimator.regimes])
    found = likelihood.objective.values(sample.inputs(at), sample.data)[0]
    assert found == pytest.approx(np.log(weights[-1].sum()), abs=1e-11)
    ((ours, smoothed),) = estimator.own_paths(filtered, values)["regimes"]
    np.testing.assert_allclose(smoothed, shares(paths, weights[-1])[order], 1e-10)
    each = np.hstack([shares(paths[t : t + 1], weights[t]) for t in range(n)])
    np.testing.assert_allclose(ours, each[order], 1e-10)
    predicted = np.average(h[1:], axis=1, weights=weights[:-1])
    np.testing.assert_allclose((sd[1:] / start.scale) ** 2, predicted, 1e-10)


@pytest.mark.parametrize(
    ("values", "n"),
    [
        (
            {"omega_1": 0.02, "alpha_1": 0.03, "beta_1": 0.94, "p_1_1": 0.9}
            | {"omega_2": 0.9, "alpha_2": 0.2, "beta_2": 0.7, "p_2_2": 0.6},
            18,
        ),
        (
            {f"{k}_{j}": x for j in (1, 2, 3) for k, x in (("omega", j * j / 9), ("alpha", j / 10))}
            | {"beta_1": 0.8, "beta_2": 0.6, "beta_3": 0.5, "nu": 4, "skew": -0.4}
            | {"p_1_1": 0.8, "p_2_2": 0.5, "p_3_3": 0.7}
            | {"leave_1_2": 0.9, "leave_2_1": 0.3, "leave_3_1": 0.5},
            9,
        ),
    ],
    ids=["two regimes", "three and skewed t"],
)
def test_the_sampler_of_paths_draws_each_as_often_as_it_should(values, n):
    y = np.random.default_rng(1).standard_t(3, n) * np.linspace(0.3, 2, n)
    count, dist = len(lags(values, "omega")), "skew_t" if "nu" in values else "normal"
    own = {"regimes": count, "dist": dist, "priors": fixed(**values), "burn_in": 50, "draws": 2000}
    method = build(METHODS["ms_garch.bayes"], own, "")
    batch = batch_of(np.tile(y, (64, 1)), np.ones((n, 1)))
    found = method.model_copy(update={"horizon": 0}).fit(batch, streams(64)).paths
    weights, paths, h = ms_garch_by_enumeration(with_transitions(values, count), y, "path")
    assert_mean(found.own["regimes"][:, 1].reshape(64, -1), shares(paths, weights[-1]).ravel())
    assert_mean(found.moments[:, 4], np.average(np.sqrt(h), axis=1, weights=weights[-1]))


@pytest.mark.parametrize(
    "settings",
    [
        {"n": 70, "burn_in": 700},
        {"n": 20, "regimes": 3, "dist": "t", "mean": True, "burn_in": 4000},
        {"n": 30, "dist": "skew_t", "burn_in": 1500},
    ],
    ids=["two regimes", "three and t", "skewed t"],
)
def test_calibration(tmp_path, settings):
    summary = calibration(tmp_path, "ms_garch.bayes", 320, thin=2, **settings)
    assert summary.passed.all(), summary.p_value


def test_the_haas_model_of_the_sp500_passes_the_peak_where_msgarch_stops():
    y = sp500()
    fit = volsim.fit(y - y.mean(), "ms_garch.mle")
    found = point(fit)
    assert -6849.95 < found.loglik < -6849.9
    assert found.omega_1 / (1 - found.persistence_1) < found.omega_2 / (1 - found.persistence_2)
    assert found.duration_2 == pytest.approx(1 / found.p_2_1)
    steady = chain_of(found.to_dict())[1]
    np.testing.assert_allclose(fit.regimes.groupby("regime").smoothed.mean(), steady, atol=0.01)
    assert (fit.regimes.query("regime == 2").date.to_numpy() == y.index).all()


def test_without_arch_it_is_the_switching_variance_of_statsmodels():
    y = sp500()[:1500]
    ours = volsim.fit(y, "swarch.mle", arch_lags=0, ar_lags=0, se="hessian")
    peer = MarkovRegression(y.to_numpy(), 2, switching_trend=False, switching_variance=True)
    theirs, found = peer.fit(disp=False, maxiter=500, gtol=1e-9), point(ours)
    estimates = [found.p_1_1, found.p_2_1, found.const, found.a_0, found.a_0 * found.g_2]
    np.testing.assert_allclose(estimates, theirs.params, atol=1e-5)
    assert found.loglik == pytest.approx(theirs.llf, abs=1e-6)
    errors = point(ours, "se")[["p_1_1", "p_2_1", "const", "a_0"]]
    np.testing.assert_allclose(errors, theirs.bse[:4], 2e-3)
    smoothed = ours.regimes.query("regime == 1").smoothed
    np.testing.assert_allclose(smoothed, theirs.smoothed_marginal_probabilities[:, 0], atol=1e-4)


@pytest.mark.parametrize(
    ("process", "own"),
    [
        (
            {"model": "swarch", "a": [0.5, 0.1, 0.2], "xi": 0.2, "ar": 0.3, "nu": 8},
            {"arch_lags": 2, "leverage": True, "dist": "t"},
        ),
        ({"model": "ms_garch", "omega": [1, 0.05]}, {}),
        ({"model": "ms_garch", "nu": 9, "skew": -0.3}, {"dist": "skew_t"}),
        ({"model": "ms_garch", "variant": "gray", "beta": 0.4}, {"variant": "gray"}),
    ],
    ids=["swarch", "haas", "haas-skew-t", "gray"],
)
def test_each_process_is_the_one_that_its_likelihood_assumes(tmp_path, process, own):
    estimators = {"a": {"method": f"{process['model']}.mle", "starts": 2, **own}}
    job = {"replicates": 32, "simulate": process | {"n": 8000}, "estimators": estimators}
    summary = run(job, tmp_path).summary.dropna(subset="truth")
    assert len(summary) >= 14
    assert not summary.failed.any()
    assert (abs(summary.q50 - summary.truth) < 4.5 * 1.25 * summary.sd / np.sqrt(32)).all()


def test_the_path_process_has_the_variance_of_its_closed_form():
    omega, carried = np.array([0.1, 0.5, 2]), np.array([0.9, 0.6, 0.3])
    own = {"omega": list(omega), "alpha": 0.1, "beta": list(carried - 0.1), "transition": THREE}
    y = simulate("ms_garch", 500, variant="path", **plain(own)).y
    p, steady = chain_of({f"p_{i}{j}": THREE[i][j] for i in range(3) for j in range(3)})
    weighted = np.linalg.solve(np.eye(3) - carried[:, None] * p.T, omega * steady)
    assert_mean((y * y).mean(axis=1), weighted.sum())


@pytest.mark.parametrize(
    ("method", "own"), [("swarch.mle", {"arch_lags": 2}), ("ms_garch.mle", {})]
)
def test_the_forecast_variance_is_what_the_filter_would_predict(method, own):
    y = sp500()[:600].to_numpy()
    estimator = build(METHODS[method], own | {"starts": 2, "horizon": 1}, "")
    batch = batch_of(y[None], np.ones((600, 1)))
    _, (likelihood, sample, (points, *_)) = estimator.maximise(batch)
    data = np.concatenate([sample.data, sample.data[:, -1:]], axis=1)
    longer = sample._replace(data=data, lengths=sample.lengths + 1)
    expected = likelihood.filter(points, longer).of(0)[0][-1] ** 2
    starts = estimator.fit(batch, streams(1)).starts_of(0)[0]
    future = Future(streams(20_000), 1, with_moments=True)
    paths = estimator.fitted_model(batch.layout).simulate(starts, future)
    assert_mean(paths.volatility**2, expected)
    assert_mean((paths.values - paths.mean) ** 2, expected)
    assert paths.expected.mean() == pytest.approx(expected, rel=0.02)


def test_a_regime_for_one_outlier_is_called_empty():
    y = np.random.default_rng(0).normal(size=400)
    y[200] = 60
    for method, own in (("swarch.mle", {}), ("ms_garch.bayes", {"burn_in": 500, "draws": 200})):
        assert any("fewer than 10 dates" in note for note in volsim.fit(y, method, **own).notes)


def test_a_regime_does_not_settle_on_runs_of_zeros():
    y = volsim.simulate("ms_garch", n=600).y
    y[np.arange(600) % 100 < 5] = 0
    assert point(volsim.fit(y, "ms_garch.mle")).omega_1 > 1e-6


@pytest.mark.parametrize("method", ["swarch.mle", "ms_garch.mle"])
def test_scale_never_matters(method):
    usual, tiny = (point(volsim.fit(sp500()[:500] * x, method, starts=4)) for x in (1, 1e-6))
    units = [{"const": 1e-6, "omega": 1e-12, "a_0": 1e-12}.get(name[:5], 1) for name in usual.index]
    np.testing.assert_allclose(tiny[:-3], (usual * units)[:-3], 1e-4)


@pytest.mark.parametrize(
    ("model", "settings", "words"),
    [
        (
            "swarch",
            {"transition": [[0.5, 0.4], [0.1, 0.9]]},
            "row 1 must be 2 probabilities that sum to 1",
        ),
        ("swarch", {"transition": [[0.5, 0.5, 0]] * 3, "g": [1, 2, 3]}, "cannot be reached"),
        ("swarch", {"g": [2, 5]}, "g must rise from 1"),
        ("swarch", {"a": [1] * 6}, "a must be a positive number, and then up to 4"),
        ("ms_garch", {"transition": THREE}, "omega has 2 values, but transition has 3"),
    ],
)
def test_bad_processes(model, settings, words):
    with pytest.raises(volsim.InputError, match=words):
        volsim.simulate(model, **settings)
