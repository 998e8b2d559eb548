import numpy as np
import pytest
import statsmodels.api as sm

from tests.helpers import batch_of, estimate, findings, run, simulate
from volsim.inference.long_run import default_lags


@pytest.mark.parametrize(("ar_lags", "regressors"), [(0, True), (2, True), (1, False), (0, False)])
@pytest.mark.parametrize(
    ("settings", "peer"),
    [
        ({}, {}),
        ({"se": "white"}, {"cov_type": "HC0"}),
        ({"se": "newey_west"}, {"cov_type": "HAC", "cov_kwds": {"maxlags": 3}}),
        (
            {"se": "newey_west", "newey_west_lags": 7},
            {"cov_type": "HAC", "cov_kwds": {"maxlags": 7}},
        ),
    ],
)
def test_matches_statsmodels(settings, peer, ar_lags, regressors):
    batch = simulate("ar1_errors", 18, n=60, design="random", beta=[0, 1, 0, 2, 0, 0, 1], rho=0.5)
    table = estimate("ols", batch, ar_lags=ar_lags, regressors=regressors, **settings)
    for row, y, x in zip(table, batch.y, batch.x, strict=True):
        lags = [np.roll(y, lag) for lag in range(1, ar_lags + 1)]
        columns = np.column_stack([x[:, 0], *lags, *(x.T[1:] if regressors else [])])
        fit = sm.OLS(y[ar_lags:], columns[ar_lags:]).fit(use_t=True, **peer)
        np.testing.assert_allclose(
            row, np.c_[fit.params, fit.bse, fit.conf_int(), fit.pvalues], rtol=1e-8
        )


def test_default_lags_follow_newey_and_west():
    assert [default_lags(n) for n in (20, 99, 100, 1000, 51_200)] == [2, 3, 4, 6, 16]


def test_collinear_lags_fail_only_their_own_dataset():
    y = np.array([[2.0] * 9 + [3], [1, 4, 2, 8, 5, 7, 1, 3, 9, 2]])
    found = findings("ols", batch_of(y, np.ones((10, 1))), ar_lags=1)
    assert found.failures["singular"].tolist() == [True, False]


def test_truth_is_given_only_where_the_regression_aims_at_it(tmp_path):
    job = {
        "replicates": 4000,
        "simulate": {"model": "ar1_errors", "beta": [10, 0, 1], "sweep": {"rho": [0, 0.5]}},
        "estimators": {"ols": {"method": "ols", "sweep": {"ar_lags": [0, 1]}}},
    }
    summary = run(job, tmp_path).summary.set_index(["rho", "ar_lags", "parameter"]).sort_index()
    assert summary.truth[0, 1].to_dict() == {"const": 10, "ar_1": 0, "beta_2": 0, "beta_3": 1}
    assert summary.truth[0.5, 0].notna().all()
    assert summary.truth[0.5, 1].isna().all()
    exact = summary.loc[0, 0, "beta_2"]
    assert exact.rejection == pytest.approx(0.05, abs=4.5 * exact.rejection_mcse)
    assert exact.coverage == pytest.approx(1 - exact.rejection)
