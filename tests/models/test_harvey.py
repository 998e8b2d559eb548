import numpy as np
import pytest
import statsmodels.api as sm
from scipy import optimize, stats

from tests.helpers import assert_calibrated, assert_mean, batch_of, estimate, findings, simulate

DESIGNS = [
    {},
    {"n": 60, "design": "random", "beta": [1], "gamma": [0.5]},
    {"n": 200, "design": "random", "beta": list(range(9)), "gamma": [0, 0.5, -0.3]},
]


def datasets(batch):
    columns = [0, *(column - 1 for column in batch.layout.variance_columns)]
    return [(y, x, x[:, columns]) for y, x in zip(batch.y, batch.x, strict=True)]


def test_errors_have_the_stated_variance():
    beta, gamma = [1, 2, 3], [0.5, -1]
    batch = simulate(
        "harvey", 20_000, n=5, design="random", beta=beta, gamma=gamma, variance_columns=[3]
    )
    shocks = (batch.y - batch.x @ beta) / np.exp(batch.x[..., [0, 2]] @ gamma / 2)
    assert stats.kstest(shocks.ravel(), "norm").pvalue > 1e-5
    assert_mean(
        np.c_[
            shocks[:, 1:] * shocks[:, :-1],
            shocks * batch.x[..., 1],
            batch.x[..., 1] * batch.x[..., 2],
        ]
    )


@pytest.mark.parametrize("modified", [True, False])
@pytest.mark.parametrize("design", DESIGNS)
def test_two_step_matches_statsmodels(design, modified):
    batch = simulate("harvey", 19, **design)
    table = estimate("harvey.two_step", batch, modified=modified)
    for row, (y, x, z) in zip(table, datasets(batch), strict=True):
        second = sm.OLS(np.log(sm.OLS(y, x).fit().resid ** 2) + 1.2704 * modified, z)
        gamma = second.fit(cov_type="fixed scale", cov_kwds={"scale": 4.9348})
        beta = sm.WLS(y, x, np.exp(-z @ gamma.params)).fit(cov_type="fixed scale")
        expected = [np.c_[f.params, f.bse, f.conf_int(), f.pvalues] for f in (beta, gamma)]
        np.testing.assert_allclose(row, np.vstack(expected), rtol=1e-7, atol=1e-10)


@pytest.mark.parametrize("design", DESIGNS)
def test_mle_matches_a_general_optimiser(design):
    batch = simulate("harvey", 19, **design)
    table, starts = estimate("harvey.mle", batch), estimate("harvey.two_step", batch)[:, :, 0]
    for row, start, (y, x, z) in zip(table, starts, datasets(batch), strict=True):
        k = x.shape[1]

        def minus_loglik(theta, y=y, x=x, z=z, k=k):
            return -stats.norm.logpdf(y, x @ theta[:k], np.exp(z @ theta[k:] / 2)).sum()

        best = optimize.minimize(minus_loglik, start, method="BFGS", jac="3-point")
        assert row[-1, 0] == pytest.approx(-minus_loglik(row[:-1, 0]), abs=1e-9)
        assert row[-1, 0] >= -best.fun - 1e-9
        assert np.abs((row[:-1, 0] - best.x) / row[:-1, 1]).max() < 1e-4
        information = x.T @ (x * np.exp(-z @ row[k:-1, 0])[:, None]), z.T @ z / 2
        variances = np.concatenate([np.diag(np.linalg.inv(block)) for block in information])
        np.testing.assert_allclose(row[:-1, 1] ** 2, variances, rtol=1e-8)


def test_an_unbounded_likelihood_is_a_failure():
    batch = simulate("harvey", 100, n=4)  # three points can be fitted exactly, at no variance
    assert findings("harvey.mle", batch).failures["not_converged"].mean() > 0.5


@pytest.mark.parametrize("scale", [1e-40, 1e40])
@pytest.mark.parametrize("method", ["harvey.mle", "harvey.bayes"])
def test_scale_does_not_matter(method, scale):
    batch = simulate("harvey", 8)
    plain, scaled = (estimate(method, batch_of(batch.y * s, batch.x))[:, :5, 0] for s in (1, scale))
    scaled[:, :3] /= scale
    scaled[:, 3] -= 2 * np.log(scale)
    np.testing.assert_allclose(scaled, plain, rtol=1e-5, atol=1e-5)


def posterior_means(y, x, z):
    """β integrates out, which leaves a sum over a grid of γ."""
    centred = z - [0, z[:, 1].mean()]
    grid = np.stack(np.meshgrid(np.linspace(-1, 8, 121), np.linspace(-1.2, 1.7, 121)), -1).reshape(
        -1, 2
    )
    log_variance = grid @ centred.T
    precision = np.einsum("gt,ti,tj->gij", np.exp(-log_variance), x, x)
    beta = np.linalg.solve(precision, ((np.exp(-log_variance) * y) @ x)[..., None])[..., 0]
    deviance = (log_variance + np.exp(-log_variance) * (y - beta @ x.T) ** 2).sum(axis=1)
    weights = np.exp(-(deviance + np.linalg.slogdet(precision)[1]) / 2)
    gamma = np.c_[grid[:, 0] - grid[:, 1] * z[:, 1].mean(), grid[:, 1]]
    return np.average(np.c_[beta, gamma], axis=0, weights=weights)


@pytest.mark.parametrize(
    "settings", [{}, {"proposal": "two_step", "chains": 2, "thin": 2, "draws": 2000}]
)
def test_gibbs_matches_quadrature(settings):
    for y, x, z in datasets(simulate("harvey", 4)):
        repeats = estimate("harvey.bayes", batch_of(np.tile(y, (128, 1)), x), **settings)
        assert_mean(repeats[:, :5, 0], posterior_means(y, x, z))


@pytest.mark.parametrize(
    "fixed", [[], ["beta_1", "gamma_2"], ["beta_2", "gamma_1"], ["gamma_1", "gamma_2"]]
)
def test_gibbs_is_calibrated(fixed):
    rng, names = np.random.default_rng(0), ["beta_1", "beta_2", "beta_3", "gamma_1", "gamma_2"]
    mean, sd = np.array([1, -1, 2, 0.5, 0.3]), np.array([0.5, 0.3, 2, 0.7, 0.6])
    free = np.array([name not in fixed for name in names])
    truth = mean + sd * free * rng.normal(size=(4000, 5))
    x = np.c_[np.ones(25), rng.normal(0.5, 1, (25, 2))]
    y = rng.normal(truth[:, :3] @ x.T, np.exp(truth[:, 3:] @ x[:, :2].T / 2))
    priors = {
        name: {"fixed": m} if name in fixed else {"normal": [m, s]}
        for name, m, s in zip(names, mean.tolist(), sd.tolist(), strict=True)
    }
    table = estimate("harvey.bayes", batch_of(y, x), priors=priors, burn_in=200, draws=5000)[:, :5]
    assert_calibrated(table[:, free], truth[:, free])
    np.testing.assert_array_equal(table[:, ~free, 0], truth[:, ~free])


def test_gibbs_with_many_regressors_is_near_the_mle():
    batch = simulate("harvey", 16, n=1000, design="random", beta=[1] * 12, gamma=[0, 0.5, -0.3])
    bayes, mle = (
        estimate("harvey.bayes", batch, burn_in=100, draws=4000),
        estimate("harvey.mle", batch),
    )
    assert np.abs((bayes[:, :-1, 0] - mle[:, :-1, 0]) / mle[:, :-1, 1]).max() < 0.6
    np.testing.assert_allclose(bayes[:, :-1, 1], mle[:, :-1, 1], rtol=0.25)


def test_a_chain_that_cannot_move_is_flagged():
    found = findings("harvey.bayes", simulate("harvey", 20), c=1e6, burn_in=0, draws=500)
    assert found.warnings["stuck"].all()
    assert (found.table[:, -1, 0] == 0).all()
