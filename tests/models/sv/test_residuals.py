import numpy as np
import pandas as pd
import pytest
from scipy import stats

import volsim
from tests.helpers import assert_mean, simulate
from volsim.models.sv.fitted import predicted_sd

POINT = {"mu": -1, "phi": 0.95, "sigma": 0.25}


def on_a_grid(u, mu, phi, sigma, rho=0, nu=None):
    h = mu + np.linspace(-5, 5, 201)
    errors = stats.t(nu, scale=np.sqrt(1 - 2 / nu)) if nu else stats.norm
    predicted, found = stats.norm.pdf(h, mu, sigma / np.sqrt(1 - phi**2)), []
    for value in u:
        found.append(np.sqrt(predicted @ np.exp(h) / predicted.sum()))
        v, own = np.nan_to_num(value) * np.exp(-h / 2), 0 if np.isnan(value) else rho
        weights = (
            predicted / predicted.sum() * (1 if np.isnan(value) else errors.pdf(v) * np.exp(-h / 2))
        )
        ahead = mu + phi * (h - mu) + sigma * own * v
        predicted = np.exp(-0.5 * (h[:, None] - ahead) ** 2 / sigma**2 / (1 - own**2)) @ weights
    return found


@pytest.mark.parametrize("errors", [{}, {"rho": -0.6}, {"nu": 6}])
def test_the_predicted_sd_is_near_that_of_the_exact_filter(errors):
    u = simulate("sv", 1, n=300, **POINT, **errors).y[0].copy()
    u[[0, 100, 101]] = np.nan
    ratio = predicted_sd(u, POINT | errors) / on_a_grid(u, **POINT, **errors)
    assert abs(ratio - 1).mean() < 0.01
    assert abs(ratio - 1).max() < 0.1


def test_residuals_have_unit_variance_under_t_errors_with_leverage():
    point = POINT | {"nu": 8, "rho": -0.7}
    ys = simulate("sv", 200, **point).y
    assert_mean(np.array([np.mean((y / predicted_sd(y, point)) ** 2) for y in ys]), 1)


def test_the_filter_recovers_from_an_outlier():
    u = simulate("sv", 1, **POINT).y[0]
    ratio = predicted_sd(np.where(np.arange(1000) == 500, 1e6, u), POINT) / predicted_sd(u, POINT)
    assert ratio[501] > 2
    np.testing.assert_allclose(ratio[700:], 1, atol=1e-3)


def test_the_residuals_of_a_right_model_seldom_fail_their_tests():
    series = pd.DataFrame(simulate("sv", 200, n=3000, phi=0.98, sigma=0.15).y.T).add_prefix("y")
    tests = volsim.fit(series, "sv.qml", horizon=0).residual_tests
    rejected = (tests.p_value < 0.05).groupby(tests.test).sum()
    assert (rejected <= stats.binom.ppf(0.999, 200, 0.05)).tolist() == [True] * 4
