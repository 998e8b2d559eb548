import numpy as np
import pytest
from scipy import integrate, stats
from scipy.linalg import toeplitz
from scipy.signal import lfilter

from tests.helpers import assert_calibrated, assert_mean, batch_of, estimate, findings, simulate

DESIGNS = [
    {"n": 10},
    {"n": 20, "rho": -0.99},
    {"n": 50, "design": "random", "beta": [5], "rho": 0.99},
    {"n": 300, "design": "random", "beta": list(range(8)), "rho": 0.5, "sigma2": 9},
]


def given_rho(y, x, rho):
    """β̂, the SSR and X*'X* at each ρ, straight from the transformed data."""
    v, rho = np.c_[x, y], np.atleast_1d(rho)[:, None, None]
    star = np.concatenate([np.sqrt(1 - rho**2) * v[:1], v[1:] - rho * v[:-1]], axis=1)
    r = np.linalg.qr(star, mode="r")
    top = r[:, :-1, :-1]
    return np.linalg.solve(top, r[:, :-1, -1:])[..., 0], r[:, -1, -1] ** 2, top.mT @ top


def concentrated(y, x, rho):
    ssr, n = given_rho(y, x, rho)[1], len(y)
    return -n / 2 * np.log(2 * np.pi * np.e * ssr / n) + np.log(1 - rho**2) / 2


@pytest.mark.parametrize("start", ["stationary", "zero"])
def test_errors_have_the_stated_covariance(start):
    batch = simulate("ar1_errors", 40_000, n=5, rho=0.8, sigma2=2, start=start)
    u, t = batch.y - batch.x @ [10, 1, 1], np.arange(5)
    covariance = 2 / (1 - 0.64) * toeplitz(0.8**t)
    if start == "zero":
        assert np.abs(u[:, 0]).max() < 1e-13
        u, covariance = u[:, 1:], (covariance * (1 - 0.64 ** np.minimum.outer(t, t)))[1:, 1:]
    assert_mean(u[:, :, None] * u[:, None, :], covariance)


def test_mle_is_the_global_maximum_on_a_fine_grid():
    batch, grid = simulate("ar1_errors", 1500, n=9, design="random"), np.arange(-9999, 10_000) / 1e4
    several_peaks = 0
    for i, row in enumerate(estimate("ar1_errors.mle", batch)):
        rough = concentrated(batch.y[i], batch.x[i], grid[::100])
        hard = (np.diff(np.sign(np.diff(rough))) < 0).sum() > 1
        if hard or i < 30:
            loglik = concentrated(batch.y[i], batch.x[i], grid)
            assert row[3, 0] == pytest.approx(grid[loglik.argmax()], abs=1e-4)
            assert row[-1, 0] >= loglik.max() - 1e-9
        several_peaks += hard
    assert several_peaks >= 20  # or this would test little


@pytest.mark.parametrize("design", DESIGNS)
def test_mle_matches_the_multivariate_normal(design):
    batch = simulate("ar1_errors", 3, **design)
    for row, y, x in zip(estimate("ar1_errors.mle", batch), batch.y, batch.x, strict=True):
        (*beta, rho, sigma2, loglik), t = row[:, 0], np.arange(len(y))

        def covariance(rho, sigma2, t=t):
            return sigma2 / (1 - rho**2) * rho ** toeplitz(t)

        omega = covariance(rho, sigma2)
        assert loglik == pytest.approx(stats.multivariate_normal(x @ beta, omega).logpdf(y))
        assert (loglik > concentrated(y, x, rho + np.array([-1e-5, 1e-5]))).all()
        np.testing.assert_allclose(beta, given_rho(y, x, rho)[0][0], rtol=1e-8)
        # The information of a normal vector is ½ tr(Ω⁻¹ ∂Ω Ω⁻¹ ∂Ω).
        slopes = [covariance(rho + 1e-20j, sigma2).imag * 1e20, omega / sigma2]
        slopes = [np.linalg.solve(omega, slope) for slope in slopes]
        blocks = (
            x.T @ np.linalg.solve(omega, x),
            [[np.trace(a @ b) / 2 for a in slopes] for b in slopes],
        )
        variances = np.concatenate([np.diag(np.linalg.inv(block)) for block in blocks])
        np.testing.assert_allclose(row[:-1, 1] ** 2, variances, rtol=1e-6)


def test_a_likelihood_without_a_peak_is_a_failure():
    x = np.ones((6, 1))
    y = np.array([[1.0, -1, 1, -1, 1, -1], [1, 2, 0, 3, 1, 1]])  # the first fits ρ = −1 exactly
    assert findings("ar1_errors.mle", batch_of(y, x)).failures["no_maximum"].tolist() == [
        True,
        False,
    ]


@pytest.mark.parametrize("design", DESIGNS)
def test_exact_matches_adaptive_quadrature(design):
    batch = simulate("ar1_errors", 3, **design)
    for row, y, x in zip(estimate("ar1_errors.exact", batch), batch.y, batch.x, strict=True):
        m, reference = len(y) - x.shape[1], given_rho(y, x, row[-2, 0])

        def moments(angle, y=y, x=x, m=m, reference=reference):
            rho = np.cos(angle)
            (beta,), (ssr,), (gram,) = given_rho(y, x, rho)
            ratio = (
                np.linalg.det(reference[2][0]) / np.linalg.det(gram) * (reference[1][0] / ssr) ** m
            )
            mean = np.r_[beta, rho, ssr / (m - 2)]
            variance = np.r_[
                mean[-1] * np.diag(np.linalg.inv(gram)), 0, 2 * mean[-1] ** 2 / (m - 4)
            ]
            return np.sin(angle) ** 2 * np.sqrt(ratio) * np.r_[1, mean, (mean**2 + variance)[1:]]

        total = integrate.quad_vec(moments, 1e-6, np.pi - 1e-6, epsrel=1e-11, points=[1, 2])[0]
        mean, square = np.split(total[1:] / total[0], [len(row)])
        np.testing.assert_allclose(row[:, 0], mean, rtol=1e-6, atol=1e-8)
        np.testing.assert_allclose(row[1:, 1], np.sqrt(square - mean[1:] ** 2), rtol=1e-5)
        assert np.isnan(row[0, 1])


def test_exact_resolves_the_narrow_posterior_of_a_long_series():
    batch = simulate("ar1_errors", 2, n=100_000, design="random", rho=0.3)
    exact, mle = estimate("ar1_errors.exact", batch), estimate("ar1_errors.mle", batch)[:, :-1]
    assert np.abs((exact[..., 0] - mle[..., 0]) / mle[..., 1]).max() < 0.05
    np.testing.assert_allclose(exact[:, 1:, 1], mle[:, 1:, 1], rtol=0.005)


@pytest.mark.parametrize("proposal", ["uniform", "normal"])
@pytest.mark.parametrize("design", [{"n": 10}, {"start": "zero"}, DESIGNS[3]])
def test_gibbs_matches_quadrature_dataset_by_dataset(design, proposal):
    batch = simulate("ar1_errors", 8, **design)
    for exact, y, x in zip(estimate("ar1_errors.exact", batch), batch.y, batch.x, strict=True):
        repeats = batch_of(np.tile(y, (96, 1)), x)
        table = estimate("ar1_errors.bayes", repeats, proposal=proposal, burn_in=500)
        assert_mean(table[:, 1:-1, 0], exact[1:, 0])  # beta_1 has no variance to set a tolerance


@pytest.mark.parametrize(
    ("proposal", "rho_prior", "rho_law", "sigma2_prior"),
    [
        ("uniform", {"beta": [5, 2]}, stats.beta(5, 2, -1, 2), {"inverse_gamma": [6, 8]}),
        ("normal", {"beta": [3, 3]}, stats.beta(3, 3, -1, 2), {"fixed": 2}),
        (
            "normal",
            {"normal": [0.5, 0.5]},
            stats.truncnorm(-3, 1, 0.5, 0.5),
            {"inverse_gamma": [6, 8]},
        ),
        ("uniform", {"fixed": 0.6}, stats.uniform(0.6, 1e-300), {"inverse_gamma": [6, 8]}),
    ],
)
def test_gibbs_is_calibrated(proposal, rho_prior, rho_law, sigma2_prior):
    rng, count, n = np.random.default_rng(0), 6000, 8
    beta, rho = rng.normal([1, -1], [2, 0.5], (count, 2)), rho_law.rvs(count, random_state=rng)
    sigma2 = np.full(count, 2.0) if "fixed" in sigma2_prior else 8 / rng.gamma(6, size=count)
    shocks = rng.normal(size=(count, n)) * np.sqrt(sigma2)[:, None]
    shocks[:, 0] /= np.sqrt(1 - rho**2)
    x = np.c_[np.ones(n), rng.normal(1, 1, n), rng.normal(size=n)]
    y = np.c_[beta, np.full(count, 3)] @ x.T + [
        lfilter([1], [1, -r], e) for r, e in zip(rho, shocks, strict=True)
    ]
    priors = {"beta_1": {"normal": [1, 2]}, "beta_2": {"normal": [-1, 0.5]}, "beta_3": {"fixed": 3}}
    priors |= {"rho": rho_prior, "sigma2": sigma2_prior}
    table = estimate(
        "ar1_errors.bayes",
        batch_of(y, x),
        proposal=proposal,
        priors=priors,
        burn_in=200,
        draws=4000,
    )
    free = [i for i, prior in enumerate(priors.values()) if "fixed" not in prior]
    assert_calibrated(table[:, free], np.c_[beta, np.full(count, 3), rho, sigma2][:, free])


def test_the_normal_proposal_keeps_moving_where_the_uniform_one_stalls():
    batch = simulate("ar1_errors", 16, n=50_000, design="random")
    uniform, normal = (
        findings("ar1_errors.bayes", batch, proposal=p) for p in ("uniform", "normal")
    )
    assert uniform.warnings["low_ess"].all()
    assert not normal.warnings["low_ess"].any()
    assert normal.table[:, -1, 0].min() > 0.95
