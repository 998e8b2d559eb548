"""A copula over each series' own model, and the parts of a portfolio's risk."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import volsim
from tests.risk import plain
from tests.risk.plain import ERRORS, LOGS, POSITIONS, RISKS, Errors, log_returns, next_step
from volsim import InputError

same = pd.testing.assert_frame_equal
WEIGHTS = np.array([0.7, -0.2, 0.5])


@pytest.fixture(scope="module")
def joint(prices, book):
    return volsim.fit(prices, "dcc.mle", margins=book, dist="t", positions=POSITIONS, **LOGS)


@pytest.fixture(scope="module")
def laws(book, prices):
    return [Errors(book.select(series=name).params) for name in prices]


@pytest.fixture(scope="module")
def uniforms(book, prices, laws):
    z = book.residuals.pivot(index="t", columns="series", values="value")[prices.columns]
    return np.transpose([law.cdf(own) for law, own in zip(laws, z.to_numpy().T, strict=True)])


@pytest.fixture(scope="module")
def linear(prices):
    return volsim.fit(log_returns(prices), "dcc.mle", dist="t", weights=WEIGHTS)


def test_the_margins_are_the_books_own(joint, book, prices):
    assert "skew_t" in set(book.summary.dist)
    ours = joint.summary.set_index("parameter")
    for i, name in enumerate(prices, 1):
        theirs = (
            book.select(series=name).summary.set_index("parameter").drop(["loglik", "aic", "bic"])
        )
        own = ours.loc[[f"{x}_{i}" for x in theirs.index]]
        np.testing.assert_allclose(own[["estimate", "se"]], theirs[["estimate", "se"]], 1e-12)
    np.testing.assert_allclose(joint.volatility.estimate, book.volatility.estimate, 1e-9)


@pytest.mark.parametrize("dist", ["normal", "t"])
def test_the_copula_is_at_the_peak_of_a_plain_likelihood(prices, book, uniforms, dist):
    fit = volsim.fit(prices, "dcc.mle", margins=book, dist=dist, **LOGS)
    rows = fit.summary.set_index("parameter")
    ours = rows.loc[["dcc_a", "dcc_b", "nu"][: 2 + (dist == "t")]]

    def loglik(x):
        return plain.copula(uniforms, *[*x, None][:3])[0].sum()

    def loss(steps):
        return -loglik(ours.estimate.to_numpy() + steps * ours.se.to_numpy())

    best = optimize.minimize(loss, np.zeros(len(ours)), bounds=[(-0.5, 0.5)] * len(ours))
    assert abs(best.x).max() < 0.05
    of_margins = book.summary.query("parameter == 'loglik'").estimate.sum()
    assert rows.estimate["loglik"] == pytest.approx(of_margins + loglik(ours.estimate), abs=0.1)
    assert rows.estimate["aic"] == pytest.approx(2 * len(fit.params) - 2 * rows.estimate["loglik"])


def test_its_risk_and_contributions_are_those_of_plain_draws(joint, book, uniforms, laws):
    a, b, nu = joint.params[["dcc_a", "dcc_b", "nu"]]
    x = stats.multivariate_t(shape=plain.copula(uniforms, a, b, nu)[1], df=nu, seed=1).rvs(10**6)
    z = np.transpose([law.ppf(u) for law, u in zip(laws, stats.t.cdf(x.T, nu), strict=True)])
    y = next_step(book, "return") + next_step(book, "volatility") * z
    gains = np.array([*POSITIONS.values()]) * np.expm1(y / 100)
    order = np.argsort(gains.sum(axis=1))
    for p in (0.01, 0.05):
        row, theirs = joint.risk(tail_probabilities=p).iloc[0], plain.risks(gains.sum(axis=1), p)
        assert (
            abs(row[RISKS] - theirs)
            < 4 * np.hypot(row[ERRORS].astype(float).values, 0.003 * theirs)
        ).all()
        parts, rank = joint.contributions(tail_probabilities=p), int(p * len(order))
        near, beyond = order[rank - 3000 : rank + 3000], order[:rank]
        theirs = -np.transpose([gains[near].mean(axis=0), gains[beyond].mean(axis=0)])
        assert (abs(parts[RISKS].to_numpy() - theirs) < 4.5 * parts[ERRORS].to_numpy()).all()


def test_normal_margins_in_a_normal_copula_are_the_usual_dcc(prices):
    y = log_returns(prices)
    own = volsim.fit(y, "dcc.mle", margins=volsim.fit(y, "garch.mle"), weights=WEIGHTS)
    usual = volsim.fit(y, "dcc.mle", weights=WEIGHTS)
    np.testing.assert_allclose(own.summary.estimate, usual.summary.estimate, 1e-6)
    np.testing.assert_allclose(own.simulate(9).portfolio, usual.simulate(9).portfolio, atol=1e-5)
    same(own.risk(), usual.risk(), rtol=1e-6)
    assert not own.risk()[ERRORS].to_numpy().any()


def test_a_study_recovers_the_copula_and_covers(tmp_path):
    process = {"model": "dcc", "n": 1500, "dimension": 3, "nu": 7, "dcc_a": 0.04, "dcc_b": 0.92}
    method = {
        "method": "dcc.mle",
        "dist": "t",
        "margins": [{"dist": "t"}, {"dist": "skew_t"}, {"dist": "t"}],
    }
    job = {"replicates": 160, "simulate": process, "estimators": {"copula": method}}
    rows = volsim.run(job, tmp_path, workers=0).summary.set_index("parameter").loc[["dcc_a", "nu"]]
    assert rows.truth.tolist() == [0.04, 7]
    assert (abs(rows.bias) < 0.35 * rows.sd).all()
    assert (abs(rows.coverage - 0.95) < 0.06).all()


def test_a_linear_portfolios_first_step_and_its_parts_are_closed_forms(linear):
    rows, nu = linear.forecast(1).query("series != 'portfolio'"), linear.params["nu"]
    mean, variances = (rows[rows.quantity == x].estimate.to_numpy() for x in ("return", "variance"))
    h = np.diag(variances)
    h[np.triu_indices(3, 1)] = h.T[np.triu_indices(3, 1)] = rows.query(
        "quantity == 'covariance'"
    ).estimate
    law = stats.t(nu, scale=np.sqrt((nu - 2) / nu))
    sizes = -np.array([point := law.ppf(0.01), law.expect(ub=point, conditional=True)])
    parts = np.outer(WEIGHTS * (h @ WEIGHTS) / np.sqrt(WEIGHTS @ h @ WEIGHTS), sizes)
    parts -= (WEIGHTS * mean)[:, None]
    found = linear.contributions(tail_probabilities=0.01)
    np.testing.assert_allclose(found[RISKS], parts, 1e-7)
    np.testing.assert_allclose(linear.risk()[RISKS].iloc[0], parts.sum(axis=0), 1e-7)
    assert not found[ERRORS].to_numpy().any()


@pytest.mark.parametrize("own", [{"dist": "t"}, {"dist": "t", "margins": True}])
def test_the_first_step_of_log_returns_has_a_small_and_honest_error(prices, book, own):
    own = own | ({"margins": book} if "margins" in own else {})
    fits = (volsim.fit(prices, "dcc.mle", seed=x, horizon=1, **own, **LOGS) for x in range(30))
    tables = pd.concat(each.risk(positions=POSITIONS) for each in fits).groupby("probability")
    errors, ratios = tables[ERRORS].mean().to_numpy(), tables[RISKS].std().to_numpy()
    assert (errors < (0.012 if "margins" in own else 0.004) * tables[RISKS].mean().to_numpy()).all()
    assert 0.5 < (ratios / errors).min() < (ratios / errors).max() < 1.45


@pytest.mark.parametrize("transform", ["log_returns", "simple_returns"])
@pytest.mark.parametrize("method", ["dcc.mle", "var.ols", "historical", "ewma"])
def test_an_update_without_new_data_changes_no_risk(prices, method, transform):
    fit = volsim.fit(prices, method, transform=transform, positions=POSITIONS)
    for horizon in (1, 5):
        same(fit.update(prices[-1:]).risk(horizon), fit.risk(horizon), rtol=1e-9)
    assert transform == "log_returns" or not fit.risk()[ERRORS].to_numpy().any()


@pytest.mark.parametrize("holdings", [{"positions": POSITIONS}, {"weights": 8 * WEIGHTS}])
@pytest.mark.parametrize("horizon", [1, 10])
@pytest.mark.parametrize("method", ["dcc.mle", "var.ols", "historical", "ewma"])
def test_contributions_add_up_to_the_whole(prices, method, horizon, holdings):
    fit = volsim.fit(prices, method, **holdings, **LOGS)
    parts = fit.contributions(horizon).groupby("probability")[RISKS].sum()
    np.testing.assert_allclose(parts, fit.risk(horizon)[RISKS], 1e-9)


@pytest.mark.parametrize("key", ["positions", "weights"])
def test_a_contribution_is_the_position_times_the_slope_of_the_risk(prices, key):
    """Rebalanced weights compound, so for them that holds only to the first order."""
    held = np.array([*POSITIONS.values()]) if key == "positions" else WEIGHTS
    fit = volsim.fit(prices, "dcc.mle", tail_probabilities=0.05, paths=100_000, **LOGS)
    parts = fit.contributions(5, **{key: held}).expected_shortfall
    moved = {
        f"{i}{sign}": held * (1 + sign * 0.01 * x)
        for i, x in enumerate(np.eye(3))
        for sign in (1, -1)
    }
    up, down = fit.risk(5, **{key: moved}).expected_shortfall.to_numpy().reshape(3, 2).T
    np.testing.assert_allclose(parts, (up - down) / 0.02, 0.002 if key == "positions" else 0.05)


def test_several_portfolios_are_each_what_they_are_alone(joint, prices, book, tmp_path):
    desks = pd.DataFrame({"shares": {"SPX": 4e6, "NDX": -2e6}, "oil": {"WTI": 1e6}})
    both, parts = joint.risk(3, positions=desks), joint.contributions(3, positions=desks)
    for name, held in desks.items():
        alone = joint.risk(3, positions=held.dropna())
        assert both[both.series == name][RISKS].values.tolist() == alone[RISKS].values.tolist()
        assert set(parts[parts.portfolio == name].series) == {*held.dropna().index}
    desks.to_csv(file := tmp_path / "desks.csv")
    same(joint.risk(3, positions=file), both)
    stored = volsim.fit(prices, "dcc.mle", margins=book, dist="t", positions=file, **LOGS)
    same(stored.risk(3), both)
    assert {"shares", "oil"} < set(stored.forecasts.series)


def test_a_joint_fit_without_a_portfolio_gives_each_series_own_risk(prices, book):
    found = volsim.fit(prices, "dcc.mle", margins=book, dist="t", **LOGS).risk()
    np.testing.assert_allclose(found[RISKS], book.risk()[RISKS], 1e-9)
    assert found.series.tolist() == book.risk().series.tolist()


@pytest.mark.parametrize("method", ["copula", "dcc.mle", "var.ols", "ewma"])
def test_a_stress_is_each_series_own_error(prices, joint, method):
    fit = joint if method == "copula" else volsim.fit(prices, method, weights="equal", **LOGS)
    paths = fit.simulate(500, 3, stress={"WTI": [2, 0], "SPX": [-4, -1], "NDX": [-3, -2]})
    mean = fit.forecast(1).query("quantity == 'return' and series != 'portfolio'").estimate
    z = (paths.returns[:, 0] - mean.to_numpy()) / paths.volatility[:, 0]
    np.testing.assert_allclose(z, np.tile([-4, -3, 2], (500, 1)), 1e-9)
    assert np.ptp(paths.returns[:, 1], axis=0).max() < 1e-9 < paths.returns[:, 2].std(axis=0).min()
    with pytest.raises(InputError, match=r"stress lacks \['NDX', 'WTI'\]"):
        fit.simulate(stress={"SPX": -4})


def test_it_is_stored_without_its_book_and_goes_on(prices, tmp_path):
    margins = volsim.fit(prices[:-5], "garch.mle", dist="skew_t", out=tmp_path / "book", **LOGS)
    own = {"dist": "t", "positions": POSITIONS, **LOGS}
    fit = volsim.fit(
        prices[:-5], "dcc.mle", margins=tmp_path / "book", out=tmp_path / "joint", **own
    )
    same(fit.summary, volsim.fit(prices[:-5], "dcc.mle", margins=margins, **own).summary)
    later = margins.update(prices[-5:]).volatility.estimate
    (tmp_path / "book").rename(tmp_path / "gone")
    same(
        volsim.run(tmp_path / "joint/job.toml", tmp_path / "again", workers=0).summary, fit.summary
    )
    loaded = volsim.load(tmp_path / "joint")
    same(loaded.risk(5), fit.risk(5))
    np.testing.assert_allclose(loaded.update(prices[-5:]).volatility.estimate, later, 1e-9)
    assert loaded.refit(prices).params["skew_1"] != fit.params["skew_1"]
    assert loaded.bootstrap(16).summary.set_index("parameter").sd["skew_1"] > 0


def test_a_young_series_leaves_the_others_their_long_estimates(prices):
    young = prices.assign(WTI=prices.WTI.where(prices.index >= prices.index[800]))
    rivals = {"dist": ["t"], "ar_lags": [0, 1]}
    book = volsim.fit(young, "garch.mle", sweep=rivals, **LOGS).best("aic")
    fit = volsim.fit(young[["WTI", "SPX"]], "dcc.mle", margins=book, dist="t", **LOGS)
    assert fit.params["omega_2"] == book.select(series="SPX").params["omega"]
    assert fit.volatility.series.value_counts().tolist() == [399, 399]


def test_a_backtest_estimates_the_margins_in_each_window(prices, book):
    own = {"margins": book, "weights": "equal", **LOGS}
    rolled = volsim.fit(prices, "dcc.mle", rolling={"window": 1000, "every": 100}, **own)
    variance, dist = book.select(series="SPX").summary[["variance", "dist"]].iloc[0]
    alone = volsim.fit(prices.SPX[:1001], "garch.mle", variance=variance, dist=dist, **LOGS)
    assert (
        rolled.estimates.query("parameter == 'omega_1'").estimate.iloc[0] == alone.params["omega"]
    )


def test_printed_tables_name_the_series(joint, prices, tmp_path):
    for text in (str(joint), joint.table(format="table"), joint._repr_html_()):
        assert "correlation[SPX, WTI]" in text
        assert "alpha_1[NDX]" in text
        assert "correlation_1" not in text
    volsim.fit(prices, "var.ols", out=tmp_path, **LOGS)
    assert "ar_1[NDX, WTI]" in str(volsim.load(tmp_path))
    assert "correlation_1_3" in joint.params


def test_margins_of_other_data_are_refused_by_name(prices, book):
    def refused(data, message, margins=book, **more):
        with pytest.raises(InputError, match=message):
            volsim.fit(data, "dcc.mle", margins=margins, **LOGS | more)

    refused(
        prices.assign(NDX=prices.SPX * prices.WTI), 'margins has "NDX" fitted to other data: with'
    )
    refused(prices, "with transform = 'log_returns', and these", transform="simple_returns")
    refused(prices.shift(-4000, "D"), '"SPX" fitted to other data: from 2014-.* do not reach')
    refused(prices.rename(columns={"WTI": "OIL"}), r"margins has no estimates for \['OIL'\]")
    refused(prices, "variance has no effect with margins", variance="gjr")
    refused(prices, "SPX is a fit by ewma", volsim.fit(prices, "ewma", **LOGS))
    rivals = volsim.fit(prices, "garch.mle", sweep={"dist": ["normal", "t"]}, **LOGS)
    refused(prices, r"it has 2 fits of SPX. Keep one for each series, by .best\(\)", rivals)
    refused(prices, r"positions names \['SPY'\]", positions={"SPY": 1e6})
    refused(prices, r"positions.desk names \['SPY'\]", positions={"desk": {"SPY": 1e6}})
    notes = volsim.fit(prices[:-1], "dcc.mle", margins=book, **LOGS).notes
    assert any("SPX: its margin has seen data up to" in x for x in notes)
