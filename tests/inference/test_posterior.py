import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter

from tests.helpers import assert_mean
from volsim.inference.posterior import summarise_draws
from volsim.numerics import lane_count

SHAPES = {
    "normal": lambda z: z,
    "skewed": lambda z: np.exp(3 * z),
    "ties": np.round,
    "sorted": lambda z: np.sort(z, axis=0),
    "constant": lambda z: np.full_like(z, 0.1),
    "far from zero": lambda z: 1e9 + z,
    "misleading pilot": lambda z: z - 50.0 * (np.arange(len(z)) % 8 == 0)[:, None],
}


@given(
    st.sampled_from([2, 3, 41, 1023, 1024, 4096, 10_001]),
    st.sampled_from(list(SHAPES)),
    st.integers(0, 99),
)
def test_summary_matches_numpy(count, shape, seed):
    x = SHAPES[shape](np.random.default_rng(seed).normal(size=(count, lane_count())))
    expected = [x.mean(axis=0), x.std(axis=0, ddof=1), *np.quantile(x, [0.025, 0.975], axis=0)]
    np.testing.assert_allclose(summarise_draws(x)[0].T, expected, rtol=1e-9, atol=1e-12)


def test_undefined_draws_neither_hang_nor_spoil_other_lanes():
    x = np.random.default_rng(0).normal(size=(3000, lane_count()))
    clean = summarise_draws(x)[0]
    x[:, 0], x[::7, 1], x[::9, 2], x[::5, 3] = np.nan, np.nan, np.inf, -np.inf
    spoilt = summarise_draws(x)[0]
    assert not np.isfinite(spoilt[:4, 0]).any()
    np.testing.assert_array_equal(spoilt[4:], clean[4:])


def test_effective_draws_of_an_autoregression():
    rng = np.random.default_rng(0)
    chains = [
        lfilter([1], [1, -0.8], rng.normal(size=(20_000, lane_count())), axis=0) for _ in range(20)
    ]
    effective = np.concatenate([summarise_draws(np.ascontiguousarray(x))[1] for x in chains])
    assert_mean(20_000 / effective, (1 + 0.8) / (1 - 0.8))
