import math

import numpy as np
import pytest
from scipy import special, stats

from tests.helpers import streams
from volsim.core.priors import Prior
from volsim.numerics import entry, lane_count, portable
from volsim.numerics.arrays import empty, gather, scatter
from volsim.numerics.elementary import empty_product, log_of_product, rough_exp2, times
from volsim.numerics.special import atanh, log_gamma, tanh
from volsim.numerics.tails import chi2_tail

RNG = np.random.default_rng(0)
WIDE = 10 ** RNG.uniform(-300, 300, 2000)


@entry
def _evaluate(x, df, out):
    row, results = empty(x.shape[1]), empty(out.shape[1])
    for first in range(0, len(x), lane_count()):
        gather(x, first, row)
        a, product = row[0], empty_product()
        for i in range(row.rows):
            product = times(product, row[i])
        results[0], results[1], results[2] = rough_exp2(a), tanh(a), atanh(a)
        results[3], results[4], results[5] = log_gamma(a), chi2_tail(a, df), log_of_product(product)
        scatter(results, first, out)


def evaluate(name, x, df=1):
    names = ["exp2", "tanh", "atanh", "log_gamma", "chi2", "product"]
    out = np.empty((len(x), len(names)))
    _evaluate(x.reshape(len(x), -1).copy(), df, out)
    return out[:, names.index(name)]


@pytest.mark.parametrize(
    ("name", "exact", "x", "relative", "absolute"),
    [
        ("exp2", np.exp2, RNG.uniform(-1000, 1000, 20_000), 2e-7, 0),
        ("tanh", np.tanh, np.r_[RNG.normal(0, 5, 2000), WIDE, -WIDE, np.nan, np.inf], 0, 5e-16),
        ("atanh", np.arctanh, np.tanh(RNG.normal(0, 3, 2000)), 5e-16, 5e-16),
        (
            "log_gamma",
            special.gammaln,
            np.r_[WIDE[WIDE < 1e30], np.arange(1, 900) / 9],
            1e-14,
            2e-14,
        ),
    ],
)
def test_accuracy(name, exact, x, relative, absolute):
    np.testing.assert_allclose(evaluate(name, x), exact(x), rtol=relative, atol=absolute)


@pytest.mark.parametrize("df", [1, 2, 3, 10, 11, 200])
def test_chi2_tail(df):
    x = np.r_[0, np.geomspace(1e-9, 1300, 500), np.inf, np.nan]
    np.testing.assert_allclose(evaluate("chi2", x, df), stats.chi2.sf(x, df), rtol=1e-11)


def test_a_product_never_overflows():
    rows = np.stack([WIDE, np.sort(WIDE), 1 + RNG.random(2000)])
    np.testing.assert_allclose(evaluate("product", rows), [*map(math.fsum, np.log(rows))], 1e-13)


def test_portable_functions():
    x = np.r_[WIDE, RNG.uniform(0.5, 2, 2000), 5e-324]
    np.testing.assert_allclose(portable.log(x), np.log(x), rtol=5e-16)
    x = np.geomspace(1e-3, 1e9, 500)
    np.testing.assert_allclose(portable.trigamma(x), special.polygamma(1, x), rtol=1e-11)


@pytest.mark.parametrize(
    ("family", "arguments", "support", "exact"),
    [
        ("normal", (1, 3), None, stats.norm(1, 3)),
        ("normal", (1, 0.5), "correlation", stats.truncnorm(-4, 0, 1, 0.5)),
        ("beta", (5, 0.7), "correlation", stats.beta(5, 0.7, -1, 2)),
        ("gamma", (0.3, 4), "positive", stats.gamma(0.3, scale=0.25)),
        ("inverse_gamma", (3, 2), "positive", stats.invgamma(3, scale=2)),
        ("exponential", (0.1,), "above_two", stats.expon(2, 10)),
    ],
)
def test_draws_from_priors(family, arguments, support, exact):
    values = Prior(family, tuple(map(float, arguments))).on(support).draw(streams(20_000))
    assert stats.kstest(values, exact.cdf).pvalue > 1e-4
