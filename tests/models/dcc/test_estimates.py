import numpy as np
import pandas as pd
import pytest
from scipy import optimize
from statsmodels.tools.numdiff import approx_fprime

import volsim
from tests.helpers import assert_mean, findings, point, run, simulate
from tests.models.dcc import plain
from tests.models.garch.own_equations import ngarch
from tests.models.garch.test_more_equations import PROCESSES, method_for
from tests.real_series import returns

SHARED = ["dcc_a", "dcc_b", "dcc_g", "nu"]


@pytest.fixture(scope="module")
def markets():
    return pd.DataFrame({name: returns()[name] for name in ("DAX", "CAC", "FTSE")})


def by_series(table, column):
    return np.transpose([own[column] for _, own in table.groupby("series", sort=False)])


@pytest.mark.parametrize(
    "own",
    [
        {},
        {"correlation": "constant", "dist": "t"},
        {"correlation": "asymmetric", "dist": "t", "variance": "gjr", "ar_lags": 1},
        {"likelihood": "all_pairs", "correlation": "asymmetric"},
        {"likelihood": "adjacent_pairs", "dist": "t"},
    ],
    ids=str,
)
def test_on_real_returns_it_is_the_maximum_of_a_plain_loop(markets, own):
    fit, kind = volsim.fit(markets, "dcc.mle", **own), own.get("likelihood", "full")
    of_a_margin = {key: x for key, x in own.items() if key not in ("correlation", "likelihood")}
    alone = volsim.fit(markets, "garch.mle", **of_a_margin)
    for i, (_, row) in enumerate(alone.params.iterrows(), 1):
        assert fit.params[row.index + f"_{i}"].tolist() == row.tolist()
    z, sd = by_series(alone.residuals, "value"), by_series(alone.volatility, "estimate")
    np.testing.assert_allclose(by_series(fit.residuals, "value"), z, 1e-12)

    p = fit.params.filter(SHARED)
    se = point(fit, "se")[p.index].fillna(0.01)
    best = optimize.minimize(
        lambda x: -plain.objective(abs(p + x * se), z, kind).sum(),
        np.full(len(p), 0.1),
        method="L-BFGS-B",
        options={"eps": 1e-5},
    )
    assert -best.fun < plain.objective(p, z, kind).sum() + 1e-6
    np.testing.assert_allclose(abs(p + best.x * se), p, atol=0.02 * se.max())
    if kind == "full":
        loglik = plain.objective(p, z).sum() - np.log(sd).sum()
        assert point(fit).loglik == pytest.approx(loglik, abs=1e-7)
        count = len(fit.params) - 3 * ("nu" in p)
        assert point(fit).aic == pytest.approx(2 * count - 2 * loglik)
    ours = fit.correlations.query("series == 'DAX' and other_series == 'FTSE'").estimate
    np.testing.assert_allclose(ours[-len(z) :], plain.correlations(p, z)[:-1, 0, 2], 1e-10)


@pytest.mark.parametrize(
    "own", [{}, {"correlation": "asymmetric", "likelihood": "all_pairs"}], ids=str
)
def test_the_standard_errors_are_the_sandwich_of_all_the_stacked_equations(own):
    y = volsim.simulate(
        "dcc", n=400, dimension=3, dcc_a=0.08, dcc_b=0.7, dcc_g=0.2, nu=9, alpha=0.2, beta=0.6
    )
    fit, y, lower = (
        volsim.fit(y, "dcc.mle", presample="sample", **own),
        y.to_numpy(),
        np.tril_indices(3),
    )
    assert fit.summary.warning.isna().all()
    names, margins = fit.params.filter(SHARED).index, fit.params.to_numpy()[-12:]

    def errors(theta):
        return np.transpose([plain.garch(x, y[:, i])[0] for i, x in enumerate(theta.reshape(3, 4))])

    def equations(x):
        theta, packed, psi = np.split(x, [12, 24])
        z, given = errors(theta), np.zeros((2, 3, 3))
        given[:, lower[0], lower[1]] = given[:, lower[1], lower[0]] = packed.reshape(2, 6)
        first = [
            approx_fprime(at, lambda at, i=i: plain.garch(at, y[:, i])[2], 1e-5, centered=True)
            for i, at in enumerate(theta.reshape(3, 4))
        ]
        products = np.hstack([u[:, lower[0]] * u[:, lower[1]] for u in (z, np.minimum(z, 0))])

        def each(psi):
            p = dict(zip(names, psi, strict=True))
            return plain.objective(p, z, own.get("likelihood", "full"), tuple(given))

        return np.hstack([*first, products - packed, approx_fprime(psi, each, 1e-5, centered=True)])

    x = np.concatenate(
        [margins, *(m[lower] for m in plain.targets(errors(margins))), fit.params[names]]
    )
    bread = np.linalg.inv(
        approx_fprime(x, lambda at: equations(at).sum(axis=0), 3e-5, centered=True)
    )
    expected = np.sqrt(np.square(bread @ equations(x).T).sum(axis=1))
    np.testing.assert_allclose(point(fit, "se")[names], expected[24:], 1e-4)
    np.testing.assert_allclose(point(fit, "se")[fit.params.index[-12:]], expected[:12], 1e-4)


@pytest.mark.parametrize(
    ("process", "own"),
    [
        ({"dimension": 3, "margins": [{}, {"omega": 2.0, "const": 1}, {"alpha": 0.15}]}, {}),
        ({"dcc_a": 0, "correlation": -0.7, "nu": 6}, {"correlation": "constant", "dist": "t"}),
        (
            {"dcc_a": 0.04, "dcc_b": 0.85, "dcc_g": 0.1, "nu": 8},
            {"correlation": "asymmetric", "dist": "t"},
        ),
        ({"dimension": 6}, {"likelihood": "adjacent_pairs"}),
    ],
    ids=["dcc", "constant-t", "asymmetric-t", "composite"],
)
def test_a_study_covers_the_truth_at_the_nominal_rate(process, own, tmp_path):
    """The margin is four binomial errors."""
    job = {"replicates": 500, "simulate": {"model": "dcc", "n": 5000, **process}}
    summary = run(job | {"estimators": {"a": {"method": "dcc.mle", **own}}}, tmp_path).summary
    summary = summary.dropna(subset="truth").set_index("parameter")
    assert {"omega_2", "correlation_1_2" if "constant" in own.values() else "dcc_b"} <= {
        *summary.index
    }
    assert not summary.failed.any()
    assert (abs(summary.coverage - 0.95) < 4 * np.sqrt(0.95 * 0.05 / 500)).all(), summary.coverage


@pytest.mark.parametrize("more", [{}, {"dcc_a": 0.03, "dcc_g": 0.06}], ids=["dcc", "asymmetric"])
def test_the_error_of_a_mean_correlation_allows_for_its_persistence(more):
    own = {"correlation": "asymmetric"} if more else {}
    table = findings("dcc.mle", simulate("dcc", 600, n=3000, **more), **own).table[
        :, 2 + bool(more)
    ]
    assert np.nanmedian(table[:, 1]) == pytest.approx(table[:, 0].std(), rel=0.12)


def test_the_process_follows_the_plain_loop():
    """Filtered at the true values, the data give back uncorrelated t shocks."""
    s, p = (
        [[1, 0.3, -0.4], [0.3, 1, 0.2], [-0.4, 0.2, 1]],
        {"dcc_a": 0.1, "dcc_b": 0.7, "dcc_g": 0.2},
    )
    y = volsim.simulate("dcc", n=30_000, correlation=s, nu=12, **p).to_numpy()
    z = np.transpose([plain.garch((0, 0.1, 0.1, 0.8), own)[0] for own in y.T])
    usual = np.random.default_rng(0).multivariate_normal([0] * 3, s, 10**6)
    r = plain.correlations(p, z, (np.array(s), plain.targets(usual)[1]))[:-1]
    e = np.linalg.solve(np.linalg.cholesky(r), z[..., None])[100:, :, 0]
    surprises = (e[..., None] * e[:, None] - np.eye(3)).reshape(-1, 9)
    assert_mean(surprises)
    assert_mean(surprises[1:] * surprises[:-1])
    assert_mean(e[:, 0] ** 2 * e[:, 1] ** 2, 10 / 8)


@pytest.mark.parametrize("model", [*(x for x in PROCESSES if x != "skew-t"), "own", "regressors"])
def test_any_garch_model_can_be_its_margins(model):
    more = {"own": {"variance": ngarch}, "regressors": {"x": 0.5, "in_mean": 0.1}}
    process = (PROCESSES | more)[model]
    data = volsim.simulate("dcc", n=3000, **process)
    own = method_for(process) | {"in_mean": "in_mean" in process, "regressors": list(data)[2:]}
    fit = volsim.fit(data[:-5], "dcc.mle", weights="equal", horizon=3, **own)
    errors = (fit.params[["dcc_a", "dcc_b"]] - [0.05, 0.9]) / point(fit, "se")[["dcc_a", "dcc_b"]]
    assert (abs(errors) < 4).all()
    columns = ["y_2", *(["x_3"] if model == "realized" else list(data)[2:])]
    alone = volsim.fit(data[columns][:-5], "garch.mle", **own | {"regressors": columns[1:]})
    assert fit.params[alone.params.index + "_2"].tolist() == alone.params.tolist()
    ours, theirs = (
        x.update(data[-5:]).volatility.query("series == 'y_2'").estimate for x in (fit, alone)
    )
    np.testing.assert_array_equal(ours, theirs)
    boot = fit.bootstrap(replicates=16, shocks="residuals").summary.set_index("parameter")
    assert abs(boot["mean"] - boot.truth).dcc_a < 2 * boot.sd.dcc_a


def test_holding_parameters(markets):
    free = volsim.fit(markets, "dcc.mle", dist="t")
    same = volsim.fit(markets, "dcc.mle", dist="t", fixed=free.params)
    assert point(same).loglik == pytest.approx(point(free).loglik, abs=1e-7)
    assert point(same).aic == -2 * point(same).loglik
    z = by_series(free.residuals, "value")
    for name, value in {"dcc_a": 0.05, "dcc_b": 0.8, "nu": 12}.items():
        p = volsim.fit(markets, "dcc.mle", dist="t", fixed={name: value}).params.filter(SHARED)
        assert p[name] == value
        for other in p.index.drop(name):
            for factor in (0.998, 1.002):
                moved = p.to_dict() | {other: p[other] * factor}
                assert plain.objective(moved, z).sum() < plain.objective(p, z).sum()
    one = volsim.fit(markets, "dcc.mle", dist="t", fixed={"beta_1_2": 0.5}).params
    assert (one.beta_1_2, one.beta_1_3) == (0.5, free.params.beta_1_3)


def test_without_dynamics_in_the_data_it_finds_the_highest_peak_or_the_bound():
    batch = simulate("dcc", 24, n=300, dcc_a=0, alpha=0.2, beta=0.5)
    found = findings("dcc.mle", batch)
    assert not found.failed.any()
    grid = [(a, b) for a in (0.003, 0.02, 0.06) for b in (0, 0.5, 0.8, 0.93)] + [(0.003, 0.99)]
    held = [findings("dcc.mle", batch, fixed={"dcc_a": a, "dcc_b": b}).table for a, b in grid]
    assert (found.table[:, -3, 0] > np.max(held, axis=0)[:, -3, 0] - 0.01).all()
    assert found.warnings["on_bound"][found.table[:, 0, 0] == 0].all()


def test_many_series_take_adjacent_pairs_and_one_step():
    y = volsim.simulate("dcc", dimension=60, n=800, dcc_a=0.03, dcc_b=0.93)
    fit = volsim.fit(y, "dcc.mle", weights="equal")
    assert fit.summary.series[0] == "y_1, y_2, y_3 and 57 more"
    assert abs(fit.params.dcc_a - 0.03) < 4 * point(fit, "se").dcc_a < 0.02
    assert len(fit.correlations) == 59 * 800
    z, ahead = by_series(fit.residuals, "value"), fit.forecasts
    sd = ahead.query("quantity == 'volatility'").estimate.to_numpy()
    h = plain.correlations(fit.params, z)[-1] * np.outer(sd[1:], sd[1:])
    covariances = ahead.query("quantity == 'covariance'").estimate
    np.testing.assert_allclose(covariances, h[np.triu_indices(60, 1)], 1e-9)
    assert sd[0] == pytest.approx(np.sqrt(h.mean()))


def test_a_margin_that_fails_is_named(markets):
    pegged = np.where(np.arange(len(markets)) % 50 < 45, 0, markets.CAC)
    fit = volsim.fit(markets.assign(CAC=pegged), "dcc.mle", dist="t")
    assert fit.summary.status.tolist() == ['degenerate: in "CAC"']


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"dcc_a": 0.2}, r"dcc_a \+ dcc_b must be less than 1"),
        ({"correlation": -0.6, "dimension": 3}, "positive definite for 3 series"),
        ({"correlation": [[1, 0.2], [0.3, 1]]}, "symmetric"),
        ({"correlation": [[1, 0], [0, 1]], "dimension": 3}, "must be 3 × 3"),
        ({"dist": "ged", "nu": 1.5}, 'must be "normal" or "t"'),
        ({"margins": [{}, {"omega": -1}]}, "series 2: omega"),
        ({"margins": [{}, {"n": 5}]}, "cannot set n"),
        ({"dimension": 501}, "at most 500"),
    ],
    ids=str,
)
def test_bad_processes(settings, words):
    with pytest.raises(volsim.InputError, match=words):
        volsim.simulate("dcc", **settings)
