"""Selection against sorting, and the Monte Carlo errors of simulated forecasts."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import volsim
from tests.helpers import assert_mean, sp500
from volsim.inference.forecasts import FIELDS, summarise
from volsim.inference.order import describe, mean_and_sd
from volsim.numerics.streams import Streams, digest

SHAPES = {
    "normal": lambda random, n: random.normal(size=n),
    "heavy": lambda random, n: random.standard_cauchy(n) ** 3,
    "two values": lambda random, n: random.choice([1.0, 2.0], n),
    "constant": lambda random, n: np.full(n, 0.1),
    "rising": lambda random, n: np.arange(n, dtype=float),
    "tiny": lambda random, n: 1e-310 * random.normal(size=n),
    "vast": lambda random, n: 1.7e308 * random.uniform(-1, 1, n),
    "not finite": lambda random, n: random.choice([np.nan, np.inf, -np.inf, 0, 1, -1], n),
}


@pytest.mark.parametrize("shape", SHAPES)
@given(st.integers(0, 10**6), st.integers(1, 5000), st.integers(1, 30))
def test_order_statistics_are_those_of_sorting(shape, seed, n, count):
    random = np.random.default_rng(seed)
    rows = np.array([SHAPES[shape](random, n) for _ in range(2)])
    ranks = np.unique(random.integers(0, n, count))
    found, ordered = describe(rows, ranks, ranks[len(ranks) // 2] + 1), np.sort(rows)
    np.testing.assert_array_equal(found.at_ranks, ordered[:, ranks])
    for rank in ranks[: len(ranks) // 2 + 1]:
        np.testing.assert_array_equal(np.sort(found.lowest[:, : rank + 1]), ordered[:, : rank + 1])


@pytest.mark.parametrize("scale", [1e-140, 1.0, 1e140])
def test_moments_and_running_sums_at_any_scale(scale):
    rows = 1000 + np.random.default_rng(0).normal(size=(4, 1001))
    found = describe(scale * rows, np.array([500]), powers=2, running=True, first=1)
    sums = rows.cumsum(axis=0)[1:]
    np.testing.assert_allclose(found.at_ranks[:, 0] / scale, np.median(sums, axis=1), rtol=1e-14)
    for power, moments in enumerate(found.moments, 1):
        expected = np.mean(sums**power, axis=1), np.std(sums**power, axis=1)
        np.testing.assert_allclose(moments / scale**power, expected, rtol=1e-10)
    assert mean_and_sd(np.full((1, 777), 0.1 * scale)).tolist() == [[0.1 * scale], [0]]


def test_many_streams_start_as_a_few_do():
    many, few = (Streams(digest("x"), range(7, stop)).states() for stop in (9000, 99))
    np.testing.assert_array_equal(many[: len(few)].view(np.uint64), few.view(np.uint64))


def test_monte_carlo_errors_are_the_spread_of_repeated_simulations():
    """Each of 400 steps is an independent simulation of one Student-t distribution."""
    errors = stats.t(6)
    values = errors.rvs((1, 8000, 400), random_state=np.random.default_rng(0))
    found = summarise(np.ones_like(values), values, np.ones((1, 5, 400)), (0.01, 0.05), None)
    rows = dict(zip(found.quantities, found.values, strict=True))
    cases = [(("return", None), "median", 0), (("return", None), "upper", errors.ppf(0.975))]
    for p in (0.01, 0.05):
        shortfall = -errors.expect(ub=errors.ppf(p)) / p
        cases.append((("value_at_risk", p), "estimate", -errors.ppf(p)))
        cases.append((("expected_shortfall", p), "estimate", shortfall))
    for quantity, field, truth in cases:
        own = dict(zip(FIELDS, rows[quantity], strict=True))
        mcse = own["mcse" if field == "estimate" else f"{field}_mcse"]
        assert_mean(own[field], truth)
        assert_mean((own[field] - truth) ** 2 - mcse**2)


def _errors_in_mcse(tables):
    """How far each simulated risk is from its mean over the tables, in its stated errors."""
    rows = [x.query("probability > 0 and step > 1") for x in tables]
    estimates, errors = (np.array([x[name] for x in rows]) for name in ("estimate", "mcse"))
    return (estimates - estimates.mean(axis=0)) / np.sqrt(np.square(errors).mean(axis=0))


@pytest.mark.parametrize("dist", ["normal", "t"])
def test_the_errors_of_ten_step_risk_are_its_spread_over_seeds(dist):
    y, own = sp500()[:1000], {"variance": "gjr", "dist": dist}
    z = _errors_in_mcse([volsim.fit(y, "garch.mle", seed=i, **own).forecasts for i in range(200)])
    assert_mean(z * z, 1)


def test_series_that_share_a_pool_of_shocks_do_not_share_their_errors():
    """These series differ only in a value too early to matter, and so in their random streams."""
    data = np.tile(sp500().to_numpy()[:1000, None], 200)
    data[0] += 1e-9 * np.arange(200)
    z = _errors_in_mcse([x for _, x in volsim.fit(data, "garch.mle").forecasts.groupby("series")])
    assert np.mean(z * z) == pytest.approx(1, abs=0.15)


def test_a_longer_horizon_leaves_the_earlier_steps_alone():
    fit = volsim.fit(sp500()[:500], "garch.mle")
    longer = fit.forecast(40).query("step <= 10").reset_index(drop=True)
    pd.testing.assert_frame_equal(longer, fit.forecasts)


def test_the_first_step_is_exact_and_more_paths_shrink_the_error_of_the_rest():
    one, few, many = (
        volsim.fit(sp500()[:500], "garch.mle", dist="t", **own).forecasts
        for own in ({"horizon": 1}, {"paths": 10_000}, {"paths": 160_000})
    )
    for each in (few, many):
        pd.testing.assert_frame_equal(each[each.step == 1].reset_index(drop=True), one)
    assert (one.query("probability > 0").mcse == 0).all()
    few, many = (each.query("probability > 0 and step > 1") for each in (few, many))
    assert (few.mcse / many.mcse).median() == pytest.approx(4, rel=0.1)
    assert (abs(few.estimate - many.estimate) < 4.5 * few.mcse).all()


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"paths": 10}, "paths"),
        ({"paths": 10**7}, "paths × horizon is 100,000,000"),
        ({"paths": 5000, "rolling": {"window": 50}}, "Set rolling.paths"),
    ],
)
def test_numbers_of_paths_that_are_refused(settings, words):
    with pytest.raises(volsim.InputError, match=words):
        volsim.fit(sp500()[:60], "garch.mle", **settings)
