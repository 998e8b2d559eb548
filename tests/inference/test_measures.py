import numpy as np
import pytest
from scipy import stats

from volsim.inference.measures import MEASURE_COLUMNS, QUANTILES, performance


def measure(x, se, truth):
    """Each row of x is one study of a parameter."""
    values = np.array([x, se, x - 1.96 * se, x + 1.96 * se, 2 * stats.norm.sf(abs(x / se))])
    table = performance(values, np.full(len(x), truth), 0.05)
    return dict(zip(MEASURE_COLUMNS, table.T, strict=True))


def test_values_match_numpy_and_scipy_and_leave_out_failures():
    x, se = np.random.default_rng(0).gamma(3, size=(2, 501))
    found = measure(np.r_[np.nan, x][None], np.r_[np.nan, se][None], 2.5)
    expected = {
        "mean": x.mean(),
        "mean_mcse": stats.sem(x),
        "bias": x.mean() - 2.5,
        "sd": x.std(ddof=1),
        "rmse": np.sqrt(np.mean((x - 2.5) ** 2)),
        "skewness": stats.skew(x),
        "kurtosis": stats.kurtosis(x, fisher=False),
        "iqr": stats.iqr(x),
        "model_se": np.sqrt(np.mean(se**2)),
        "coverage": np.mean(abs(x - 2.5) <= 1.96 * se),
        "rejection": np.mean(x / se > stats.norm.ppf(0.975)),
        **{name: np.quantile(x, p) for name, p in QUANTILES.items()},
    }
    assert {name: found[name][0] for name in expected} == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("law", [stats.norm(1), stats.beta(0.8, 4, scale=8), stats.uniform(0, 3)])
def test_errors_match_the_spread_over_studies(law):
    rng, shape = np.random.default_rng(1), (1000, 5000)
    found = measure(law.rvs(shape, random_state=rng), rng.uniform(0.3, 1, shape), 1.2)
    for name in MEASURE_COLUMNS[::2]:
        ratio = np.sqrt(np.mean(found[f"{name}_mcse"] ** 2)) / found[name].std()
        assert ratio == pytest.approx(1, abs=4.5 / np.sqrt(2 * shape[0])), name


def test_what_cannot_be_known_is_nan():
    ones = np.ones((1, 7))
    constant, single = measure(0.1 * ones, ones, np.nan), measure(ones[:, :1], ones[:, :1], 1)
    assert (constant["mean"], constant["sd"], constant["mean_mcse"]) == (0.1, 0, 0)
    assert np.isnan([constant[name] for name in ("bias", "rmse", "coverage", "skewness")]).all()
    assert np.isnan([single[name] for name in ("sd", "mean_mcse", "q50_mcse")]).all()
    assert np.isnan(list(measure(np.nan * ones, ones, 1).values())).all()
