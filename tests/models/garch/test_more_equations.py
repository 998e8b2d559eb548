"""An ARMA mean, skewed t errors, and APARCH, FIGARCH, component, integrated and realized GARCH."""

import contextlib

import numpy as np
import pandas as pd
import pytest
from scipy import optimize
from statsmodels.tools.numdiff import approx_fprime, approx_hess3

import volsim
from tests.helpers import assert_mean, batch_of, findings, point, run, simulate, sp500, streams
from tests.models.garch import plain
from tests.models.garch.peer import NEWER, peer, peer_fit, shape_of
from tests.real_series import returns
from volsim.core.distributions.registry import DISTRIBUTIONS

COMPONENT = {
    "variance": "component",
    "omega": 0.02,
    "rho": 0.98,
    "phi": 0.05,
    "alpha": 0.15,
    "beta": 0.5,
}
REALIZED = {"variance": "realized", "omega": 0.06, "gamma": 0.4, "beta": 0.55, "xi": -0.2}
REALIZED |= {"tau_1": -0.07, "tau_2": 0.07}
ARMA = {"const": 0.1, "ar": 0.6, "ma": 0.3, "ar_lags": 1, "ma_lags": 1}
PROCESSES = {
    **NEWER,
    "arma": ARMA,
    "component": COMPONENT,
    "integrated": {"integrated": True, "omega": 0.02},
    "realized": REALIZED,
}
NOT_PARAMETERS = ["persistence", "loglik", "aic", "bic"]


def method_for(process):
    return shape_of(process) | {
        key: process[key] for key in ("ma_lags", "integrated") if key in process
    }


def fit_of(process, n=1500, **more):
    data = volsim.simulate("garch", n=n, **process)
    return data, volsim.fit(
        data, "garch.mle", regressors=list(data)[1:], **method_for(process), **more
    )


@pytest.mark.parametrize("model", NEWER)
def test_the_maximum_is_never_below_that_of_arch(model):
    shape, real = shape_of(NEWER[model]), returns()
    for ys in (
        simulate("garch", 20, **NEWER[model]).y,
        *(real[x][None] for x in ("sp500", "dm", "SMB")),
    ):
        batch = batch_of(ys, np.ones((ys.shape[1], 1)))
        ours = findings("garch.mle", batch, presample="backcast", **shape).table[:, -3, 0]
        gaps = ours - [peer_fit(y, **shape).loglikelihood for y in ys]
        assert gaps.min() > -1e-4
        assert len(ys) == 1 or np.median(gaps) < 1e-3  # so it is the same likelihood


def test_aparch_finds_the_cusp_that_arch_finds():
    """In these samples δ is estimated far below 1, and the maximum has a residual of zero."""
    ys = simulate("garch", 200, **NEWER["aparch"]).y[[14, 81, 83, 89]]
    batch = batch_of(ys, np.ones((ys.shape[1], 1)))
    ours = findings("garch.mle", batch, presample="backcast", variance="aparch").table[..., 0]
    assert (ours[:, 5] < 0.5).all()
    assert (ours[:, -3] > [peer_fit(y, variance="aparch").loglikelihood - 1e-4 for y in ys]).all()


@pytest.mark.parametrize(
    ("process", "equation"),
    [
        (ARMA | NEWER["skew-t"], plain.garch),
        (NEWER["aparch"] | {"delta": 2.5, "omega": 0.05, "gamma": 0.2, "beta": 0.75}, plain.aparch),
        (NEWER["figarch"] | {"dist": "t", "nu": 6, "phi": 0.15}, plain.figarch),
        (COMPONENT, plain.component),
        (PROCESSES["integrated"], plain.garch),
        (REALIZED | {"gamma": [0.5, -0.1], "arch_lags": 2}, None),
    ],
    ids=["arma-skew-t", "aparch", "figarch-t", "component", "integrated", "realized"],
)
def test_estimates_and_errors_are_those_of_the_likelihood_written_out(process, equation):
    data, fit = fit_of(process, 3000, presample="sample")
    assert fit.summary.warning.isna().all()
    tied = ["beta_1"] * ("integrated" in process)
    estimates, y = point(fit).drop(NOT_PARAMETERS + tied, errors="ignore"), data.y.to_numpy()
    least_squares = np.polyfit(y[:-1], y[1:], 1, full=True)[1][0] / (len(y) - 1)

    def each(theta):
        p = dict(zip(estimates.index, theta, strict=True))
        p |= {"beta_1": 1 - p["alpha_1"]} if tied else {}
        if not equation:
            return plain.realized(p, y, data.x_2.to_numpy(), np.mean((y[2:] - p["const"]) ** 2))
        return plain.log_densities(equation, p, y, least_squares if "ma" in process else None)[0]

    theta, se = estimates.to_numpy(), point(fit, "se")[estimates.index].to_numpy()
    assert each(theta).sum() == pytest.approx(point(fit).loglik, abs=1e-6)
    scores = approx_fprime(theta, each, 2e-4 * se, centered=True)
    inverse = np.linalg.inv(-approx_hess3(theta, lambda at: each(at).sum(), 2e-3 * se))
    assert scores.sum(axis=0) @ inverse @ scores.sum(axis=0) < 1e-4
    np.testing.assert_allclose(se, np.sqrt(np.diag(inverse @ scores.T @ scores @ inverse)), 2e-3)
    assert point(fit).aic == pytest.approx(2 * len(theta) - 2 * point(fit).loglik)


@pytest.mark.parametrize("model", PROCESSES)
def test_well_specified_studies_seldom_fail_and_cover_the_truth(model, tmp_path):
    """The intervals are asymptotic, so the series are long, and FIGARCH's φ is in the middle of its
    range, 0 to (1 − d)/2. The margin is four binomial errors."""
    process, own = PROCESSES[model], {"presample": "backcast"} if model == "integrated" else {}
    process = process | ({"phi": 0.14} if model == "figarch" else {})
    estimators = {"mle": {"method": "garch.mle", **method_for(process), **own}}
    job = {"replicates": 500, "simulate": {"model": "garch", "n": 10_000, **process}}
    summary = run(job | {"estimators": estimators}, tmp_path).summary.set_index("parameter")
    summary = summary.drop(NOT_PARAMETERS[model != "integrated" :])
    assert summary.truth.notna().all()
    assert summary.failed.max() == 0
    assert (abs(summary.coverage - 0.95) < 4 * np.sqrt(0.95 * 0.05 / 500)).all()


@pytest.mark.parametrize(
    ("process", "equation"),
    [
        (ARMA | NEWER["skew-t"], plain.garch),
        (NEWER["aparch"], plain.aparch),
        (NEWER["figarch"], plain.figarch),
        (COMPONENT, plain.component),
    ],
    ids=["arma-skew-t", "aparch", "figarch", "component"],
)
def test_the_process_and_the_scenarios_follow_the_plain_loop(process, equation):
    """Filtered at the true values, the data give back the shocks that made them."""
    y = simulate("garch", 1, n=9000, burn_in=0, **process).y[0]
    defaults = {"omega": 0.1, "alpha": 0.1, "beta": 0.8}
    lagged = ("ar", "ma", "alpha", "gamma", "beta")
    p = {f"{x}_1" if x in lagged else x: value for x, value in (defaults | process).items()}
    p = {x: value for x, value in p.items() if not x.endswith("lags")}
    u, h = plain.errors_of(p, y), plain.log_densities(equation, p, y)[1]
    shocks = DISTRIBUTIONS[process.get("dist", "normal")].draw(process, streams(1), len(y))[0]
    np.testing.assert_allclose((u / np.sqrt(h[:-1]))[-500:], shocks[-500:], atol=1e-7)

    fit = volsim.fit(y[:1300], "garch.mle", presample=1.5, **method_for(process))
    ahead = fit.simulate(shocks=shocks[None, :1200])
    p, whole = point(fit).to_dict(), np.append(y[:1300], ahead.returns[0])
    h = plain.log_densities(equation, p, whole, 1.5)[1][-1201:-1]
    np.testing.assert_allclose(ahead.volatility[0], np.sqrt(h), 1e-8)
    np.testing.assert_allclose(
        plain.errors_of(p, whole)[-1200:] / np.sqrt(h), shocks[:1200], atol=1e-7
    )
    np.testing.assert_allclose(
        fit.residuals.value[-50:],
        (plain.errors_of(p, y[:1300])[-50:] / fit.volatility.estimate[-50:]),
        1e-8,
    )


@pytest.mark.parametrize(
    "values", [(0.02, 0.4, 0.3), (0.45, 0.1, 0.05), (0.97, 0.01, 0.97), (0.0, 0.4, 0.2)]
)
def test_figarch_has_archs_variances_and_forecasts(values):
    y, fixed = sp500(), dict(zip(("d", "phi", "beta_1"), values, strict=True))
    fixed |= {"const": 0.05, "omega": 0.04}
    ours = volsim.fit(y, "garch.mle", variance="figarch", fixed=fixed, horizon=30, presample=1.0)
    theirs = peer(y, "figarch").fix([fixed[x] for x in ("const", "omega", "phi", "d", "beta_1")])
    np.testing.assert_allclose(
        ours.volatility.estimate[1000:], theirs.conditional_volatility[1000:], 1e-8
    )
    ahead = ours.forecasts.query("quantity == 'variance'").estimate
    np.testing.assert_allclose(ahead, theirs.forecast(horizon=30).variance.iloc[-1], 1e-8)


@pytest.mark.parametrize("model", PROCESSES)
def test_every_part_forecasts_updates_resamples_and_rolls(model, tmp_path):
    process = PROCESSES[model]
    data, own = volsim.simulate("garch", n=1260, **process), method_for(process)
    data.index = pd.bdate_range("2001-01-01", periods=len(data))
    own_data = {"regressors": list(data)[1:]}
    fit = volsim.fit(data[:1200], "garch.mle", horizon=5, presample="backcast", **own, **own_data)
    paths = fit.simulate(paths=40_000, horizon=5)
    for quantity, simulated in (("return", paths.returns), ("variance", paths.volatility**2)):
        ahead = fit.forecasts.estimate[fit.forecasts.quantity == quantity].to_numpy()
        error = 7 * simulated.std(axis=0) / 200  # both are simulated, the forecast with fewer paths
        assert (abs(simulated.mean(axis=0) - ahead) <= error + 1e-9).all()

    later, held = fit.update(data[1200:]), fit.params.to_dict()
    assert later.params.equals(fit.params)
    again = volsim.fit(
        data, "garch.mle", horizon=5, presample="backcast", fixed=held, **own, **own_data
    )
    np.testing.assert_allclose(later.volatility.estimate, again.volatility.estimate, 1e-6)

    boot = fit.bootstrap(replicates=48, workers=0).summary.set_index("parameter")
    boot = boot.loc[fit.params.index]
    assert boot.failed.max() == 0
    assert (abs(boot["mean"] - fit.params) < 1.2 * boot.sd).all()

    data.to_csv(tmp_path / "data.csv")
    job = {
        "data": {"path": str(tmp_path / "data.csv"), **own_data},
        "rolling": {"window": 1200, "horizon": 2},
    }
    rolled = run(
        job | {"estimators": {"a": {"method": "garch.mle", "presample": "backcast", **own}}},
        tmp_path / "out",
    )
    assert rolled.summary.failed.max() == 0
    first = rolled.forecasts.query("quantity == 'variance' and step == 1").estimate.iloc[0]
    assert first == pytest.approx(paths.volatility[0, 0] ** 2)


@pytest.mark.parametrize("model", ["aparch", "figarch", "component", "realized"])
def test_the_units_of_the_data_change_only_the_units_of_the_estimates(model):
    data, fit = fit_of(PROCESSES[model])
    own = {"regressors": list(data)[1:], **method_for(PROCESSES[model])}
    other = volsim.fit(data.assign(y=data.y / 100) * 3, "garch.mle", **own)
    same = fit.params.index.difference(["const", "omega", "xi"])
    np.testing.assert_allclose(other.params[same], fit.params[same], 1e-4)
    np.testing.assert_allclose(other.volatility.estimate, 0.03 * fit.volatility.estimate, 1e-4)
    again = volsim.fit(
        data.assign(y=data.y / 100) * 3, "garch.mle", fixed={"omega": other.params.omega}, **own
    )
    assert point(again).loglik == pytest.approx(point(other).loglik, abs=1e-5)


def test_persistence_and_risk_follow_the_skew():
    fit = volsim.fit(sp500(), "garch.mle", variance="gjr", dist="skew_t", horizon=2)
    p, v = point(fit), fit.simulate(paths=10**6, horizon=1)
    shocks = ((v.returns - p.const) / v.volatility)[:, 0]
    assert_mean(p.alpha_1 + p.beta_1 + p.gamma_1 * np.minimum(shocks, 0) ** 2, p.persistence)
    assert p.persistence - (p.alpha_1 + p.beta_1 + p.gamma_1 / 2) > 0.005
    ahead = fit.forecasts.query("step == 1").set_index(["quantity", "probability"]).estimate
    assert_mean(beyond := v.returns[:, 0] < -ahead["value_at_risk", 0.01], 0.01)
    assert_mean(-v.returns[beyond, 0], ahead["expected_shortfall", 0.01])


def test_aparchs_persistence_is_the_mean_growth_of_its_level():
    p = point(volsim.fit(returns()["dm"], "garch.mle", variance="aparch", dist="skew_t"))
    v = DISTRIBUTIONS["skew_t"].draw(p[["nu", "skew"]].to_dict(), streams(100), 10**4).ravel()
    assert_mean(p.alpha_1 * (abs(v) - p.gamma_1 * v) ** p.delta + p.beta_1, p.persistence)


def test_aparch_with_the_power_two_is_gjr():
    y, own = returns()["DAX"], {"presample": "unconditional"}
    gjr = point(volsim.fit(y, "garch.mle", variance="gjr", **own))
    p = point(volsim.fit(y, "garch.mle", variance="aparch", fixed={"delta": 2}, **own))
    ours = p.alpha_1 * (1 - p.gamma_1) ** 2, 4 * p.alpha_1 * p.gamma_1, p.persistence, p.loglik
    assert ours == pytest.approx(
        gjr[["alpha_1", "gamma_1", "persistence", "loglik"]].tolist(), 1e-5
    )


def test_the_integrated_model_without_a_constant_is_the_weighted_average():
    y, own = sp500().to_numpy(), {"integrated": True, "mean": False, "presample": "sample"}

    def variances(weight):
        return pd.Series([np.mean(y * y), *y * y]).ewm(alpha=weight, adjust=False).mean().to_numpy()

    fit = volsim.fit(y, "garch.mle", fixed={"omega": 0, "beta_1": 0.94}, **own)
    np.testing.assert_allclose(fit.volatility.estimate**2, variances(0.06)[:-1])
    np.testing.assert_allclose(
        fit.forecasts.query("quantity == 'variance'").estimate, variances(0.06)[-1]
    )
    best = optimize.minimize_scalar(
        lambda x: np.sum(np.log(h := variances(x)[:-1]) + y * y / h),
        bounds=(0.01, 0.3),
        options={"xatol": 1e-9},
    )
    assert volsim.fit(y, "garch.mle", fixed={"omega": 0}, **own).params.alpha_1 == pytest.approx(
        best.x, 1e-5
    )


@pytest.mark.parametrize(
    "own",
    [{"variance": x} for x in ("gjr", "gqarch", "egarch", "aparch", "component")]
    + [{"garch_lags": 2, "arch_lags": 2}, {"variance": "gjr", "dist": "skew_t"}],
    ids=str,
)
def test_an_integrated_model_has_a_persistence_of_one_and_a_lower_maximum(own):
    y = returns()["ibm"]
    fit, free = (volsim.fit(y, "garch.mle", integrated=x, **own) for x in (True, False))
    held = point(volsim.fit(y, "garch.mle", fixed=fit.params.to_dict(), **own))
    assert [held.persistence, held.loglik] == pytest.approx([1, point(fit).loglik], 1e-9)
    assert 0 < point(free).loglik - point(fit).loglik < 25
    assert "nonstationary" not in fit.summary.warning.tolist()


@pytest.mark.parametrize(
    ("model", "fixed"),
    [
        ("figarch", {"beta_1": 0.8}),
        ("figarch", {"phi": 0}),
        ("figarch", {"phi": 0.1, "beta_1": 0.7}),
    ]
    + [("component", x) for x in ({"alpha_1": 0.05}, {"phi": 0.05}, {"beta_1": 0.6, "rho": 0.99})],
    ids=str,
)
def test_holding_a_parameter_keeps_the_others_in_range_and_at_their_best(model, fixed):
    y = returns()["FTSE"]
    fit = volsim.fit(y, "garch.mle", variance=model, fixed=fixed)
    best = point(fit).loglik
    for name in fit.params.index.difference(fixed):
        for factor in (0.99, 1.01):
            moved = fit.params.to_dict() | {name: fit.params[name] * factor}
            with contextlib.suppress(volsim.InputError):  # it has left its range
                assert (
                    point(volsim.fit(y, "garch.mle", variance=model, fixed=moved)).loglik
                    <= best + 1e-9
                )
    again = volsim.fit(y, "garch.mle", variance=model, fixed=fit.params.to_dict())
    assert point(again).loglik == pytest.approx(best)


def truths(process, method, out):
    job = {"replicates": 16, "simulate": {"model": "garch", "n": 300, **process}}
    summary = run(job | {"estimators": {"a": {"method": "garch.mle", **method}}}, out).summary
    return summary.set_index("parameter").truth.dropna().to_dict()


GARCH = {"omega": 0.1, "alpha_1": 0.1, "beta_1": 0.8, "persistence": 0.9}


@pytest.mark.parametrize(
    ("process", "method", "expected"),
    [
        ({}, {"variance": "aparch"}, GARCH | {"const": 0, "gamma_1": 0, "delta": 2}),
        ({}, {"integrated": True}, {"const": 0}),
        ({}, {"variance": "component"}, {"const": 0}),
        ({"const": 1}, {"ar_lags": 1, "ma_lags": 1}, GARCH),
        ({"ma": 0.4}, {"ar_lags": 1, "ma_lags": 1}, GARCH | {"const": 0, "ar_1": 0, "ma_1": 0.4}),
        ({"ma": 0.4}, {"ar_lags": 1}, {}),
        ({"nu": 6}, {"dist": "skew_t"}, GARCH | {"const": 0, "nu": 6, "skew": 0}),
        ({"nu": 6, "skew": 0.3}, {"dist": "t"}, {"const": 0}),
        (
            {"variance": "gjr", "gamma": 0.1, "nu": 6, "skew": -0.3},
            {"variance": "gjr"},
            {"const": 0, "omega": 0.1, "alpha_1": 0.1, "gamma_1": 0.1, "beta_1": 0.8},
        ),
    ],
    ids=str,
)
def test_only_what_the_estimator_aims_at_has_a_truth(process, method, expected, tmp_path):
    assert truths(process, method, tmp_path) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"variance": "figarch", "d": 0.3}, "beta is 0.8, .* must be from 0 to d . phi"),
        ({"variance": "figarch", "alpha": 0.2}, "alpha has no effect"),
        ({"variance": "figarch", "beta": [0.2, 0.1]}, "garch_lags must be 1"),
        ({"variance": "figarch", "integrated": True}, "integrated has no meaning"),
        ({"variance": "component", "alpha": 0.3}, "alpha is 0.3"),
        ({"variance": "aparch", "gamma": 1}, "gamma must be strictly between"),
        ({"delta": 1.5}, "delta has no effect"),
        ({"integrated": True, "beta": 0.7}, "a persistence of 1 needs 0.9"),
        ({"skew": 0.2}, "nu is needed"),
        ({"skew": 1, "nu": 5}, "skew must be strictly between"),
    ],
    ids=str,
)
def test_impossible_processes_are_refused(settings, words):
    with pytest.raises(volsim.InputError, match=words):
        volsim.simulate("garch", **settings)


@pytest.mark.parametrize(
    ("method", "settings", "words"),
    [
        ("mle", {"variance": "realized"}, "needs a realised measure"),
        ("mle", {"measure_column": 2}, "has no effect"),
        ("mle", {"variance": "figarch", "fixed": {"d": 0.1, "beta_1": 0.9}}, "fixed.beta_1 is 0.9"),
        ("mle", {"integrated": True, "presample": "unconditional"}, "has none"),
        (
            "mle",
            {"integrated": True, "fixed": {"alpha_1": 0.1, "beta_1": 0.8}},
            "must leave an alpha",
        ),
        ("mle", {"presample": -1}, "positive variance"),
        ("bayes", {"variance": "aparch"}, "only garch.mle estimates"),
    ],
    ids=str,
)
def test_impossible_fits_are_refused(method, settings, words):
    with pytest.raises(volsim.InputError, match=words):
        volsim.fit(sp500(), f"garch.{method}", **settings)


def test_a_realised_measure_must_be_positive():
    data = volsim.simulate("garch", n=300, **REALIZED)
    data.loc[17, "x_2"] = 0
    fit = volsim.fit(data, "garch.mle", variance="realized", regressors=["x_2"])
    assert set(fit.summary.status) == {"measure_not_positive"}
    assert any("realised measure is zero or negative" in note for note in fit.notes)


def test_a_joint_likelihood_is_not_ranked_with_the_others(tmp_path):
    volsim.simulate("garch", n=500, **REALIZED).to_csv(tmp_path / "data.csv", index=False)
    estimators = {
        x: {"method": "garch.mle", "variance": x, "hold_back": 1}
        for x in ("garch", "gjr", "realized")
    }
    for name in ("garch", "gjr"):
        estimators[name]["regressors"] = False
    job = {
        "data": {"path": str(tmp_path / "data.csv"), "regressors": ["x_2"]},
        "estimators": estimators,
    }
    ranks = run(job, tmp_path / "out").compare().set_index("estimator").aic_rank
    assert (ranks.realized, sorted(ranks[["garch", "gjr"]])) == (1, [1, 2])
