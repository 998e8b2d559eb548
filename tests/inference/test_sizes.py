"""With no option set, a test rejects a true null about as often as it says."""

import numpy as np
import pytest
from scipy import stats

import volsim
from tests.helpers import macro, run
from volsim.inference import backtests


def rejections(out, process, method, replicates=1000):
    job = {"replicates": replicates, "simulate": process, "estimators": {"m": {"method": method}}}
    return run(job, out).summary.rejection[0]


@pytest.mark.parametrize(
    ("method", "process"),
    [
        ("adf", {"model": "arima", "d": 1, "ma": -0.5}),
        ("kpss", {"model": "arima", "ar": 0.8}),
        *(
            (
                method,
                {
                    "model": "vecm",
                    "alpha": [[0], [0]],
                    "beta": [[1], [0]],
                    "gamma": [[-0.5, 0], [0, -0.5]],
                },
            )
            for method in ("johansen", "engle_granger")
        ),
    ],
)
def test_lags_from_the_data_keep_the_size_under_serial_correlation(method, process, tmp_path):
    assert 0.02 < rejections(tmp_path, process | {"n": 500}, method) < 0.09


def test_they_keep_the_power_too(tmp_path):
    assert rejections(tmp_path / "a", {"model": "arima", "n": 250, "ar": 0.8}, "adf") > 0.95
    assert rejections(tmp_path / "b", {"model": "random_walk", "n": 1000}, "kpss") > 0.9


def test_the_population_is_not_stationary():
    assert volsim.fit(np.log(macro()["pop"]), "adf").summary.p_value[0] > 0.1


def losses(rng, n, steps, models):
    sums = rng.normal(size=(n + steps, models)).cumsum(axis=0)
    return sums[steps:] - sums[:-steps]


@pytest.mark.parametrize("steps", [1, 10])
@pytest.mark.parametrize("n", [100, 250])
def test_the_tests_of_equal_losses_have_their_size(n, steps):
    rng = np.random.default_rng(n)
    normals = rng.normal(size=(500, 61))
    pairs = [backtests.mean_of("", losses(rng, n, steps, 1)[:, 0], steps - 1) for _ in range(2000)]
    assert np.mean([each.p_value <= 0.05 for each in pairs]) == pytest.approx(0.05, abs=0.03)
    five = (losses(rng, n, steps, 5) for _ in range(1500))
    sets = [backtests.p_values(x, steps - 1, lambda k: normals[:, :k]) for x in five]
    assert np.mean(np.min(sets, axis=1) < 0.1) == pytest.approx(0.1, abs=0.03)


def test_one_exploded_forecast_puts_a_model_out_of_the_set():
    each = (rng := np.random.default_rng(1)).chisquare(1, (300, 3))
    each[100, 2] = 1e205
    found = backtests.p_values(each, 0, lambda k: rng.normal(size=(2000, k)))
    assert (found[2], found[:2].min() > 0.1) == (0, True)


@pytest.mark.parametrize(("n", "p"), [(100, 0.05), (250, 0.01), (250, 0.05), (1000, 0.01)])
def test_kupiecs_p_value_is_exact(n, p):
    counts = np.arange(40)
    found = [[*backtests.of_value_at_risk(np.arange(n) < k, p, 0)][1].p_value for k in counts]
    np.testing.assert_allclose(found, [stats.binomtest(k, n, p).pvalue for k in counts], 1e-8)
    assert 0.02 < stats.binom.pmf(counts, n, p) @ (np.array(found) <= 0.05) <= 0.05


@pytest.mark.parametrize(
    ("n", "p", "true", "least", "most"),
    [(250, 0.05, 0.05, 0.02, 0.08), (4000, 0.01, 0.01, 0.02, 0.08), (4000, 0.01, 0.018, 0.5, 1)],
)
def test_kupiecs_test_of_overlapping_losses_has_its_size_and_uses_them_all(n, p, true, least, most):
    rng, limit = np.random.default_rng(1), stats.norm.isf(true) * np.sqrt(10)
    each = (losses(rng, n, 10, 1)[:, 0] > limit for _ in range(1000))
    found = [[*backtests.of_value_at_risk(hits, p, 9)][1].p_value for hits in each]
    assert least < np.mean(np.array(found) <= 0.05) < most


@volsim.estimator
def exact(data, rng):
    return volsim.Estimate(0.0, p_value=1 - rng.integers(20) / 20)


def test_an_exact_test_with_19_draws_rejects_one_time_in_20(tmp_path):
    job = {"replicates": 2000, "simulate": {"model": "arima", "n": 10}}
    results = run(job | {"estimators": {"t": {"method": exact}}}, tmp_path)
    assert (rate := results.summary.rejection[0]) == pytest.approx(0.05, abs=0.02)
    assert results.table("rejection", significance=[0.05, 0.1]).to_numpy().flat[0] == rate
