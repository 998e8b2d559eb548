import mpmath
import numpy as np
import pytest
from scipy import stats

from volsim.numerics import entry, lane_count
from volsim.numerics.arrays import empty, gather, scatter
from volsim.numerics.elementary import exp, log, log1p, quick_exp2, sin_cos_quarter
from volsim.numerics.tails import normal_tails, t_975, t_tails

RNG = np.random.default_rng(0)
SPECIAL = np.array([np.nan, np.inf, -np.inf, 0.0, -0.0, -1.0, 1.0, 5e-324, 1e308, -1e308])


@entry
def _evaluate(x, df, out):
    one, results = empty(1), empty(out.shape[1])
    for first in range(0, len(x), lane_count()):
        gather(x, first, one)
        a = one[0]
        results[0], results[1], results[2], results[3] = exp(a), log(a), log1p(a), quick_exp2(a)
        results[4], results[5] = sin_cos_quarter(a)
        results[6], results[7] = normal_tails(a), t_tails(a, df)
        results[8] = t_975(df) if first == 0 else results[8]
        scatter(results, first, out)


def evaluate(name, x, df=5.0):
    names = ["exp", "log", "log1p", "exp2", "sin", "cos", "normal", "t", "t_975"]
    out = np.empty((len(x), len(names)))
    _evaluate(np.array(x, float)[:, None].copy(), float(df), out)
    return out[:, names.index(name)]


def positive_doubles(count):
    """Even over the bit patterns, so over every exponent, subnormals included."""
    return np.r_[RNG.integers(1, 0x7FF << 52, count), RNG.integers(1, 1 << 52, 100)].view(float)


@pytest.mark.parametrize(
    ("name", "exact", "x"),
    [
        ("exp", mpmath.exp, np.r_[RNG.uniform(-745, 709.78, 4000), RNG.normal(0, 0.5, 2000)]),
        ("log", mpmath.log, np.r_[positive_doubles(4000), RNG.uniform(0.5, 2, 2000)]),
        ("log", mpmath.log, 1 + RNG.normal(size=500) * 10.0 ** RNG.uniform(-15, -2, 500)),
        ("log1p", mpmath.log1p, np.r_[positive_doubles(2000), -(10 ** RNG.uniform(-20, 0, 2000))]),
        ("sin", lambda a: mpmath.sinpi(a / 2), RNG.uniform(-0.5, 0.5, 3000)),
        ("cos", lambda a: mpmath.cospi(a / 2), RNG.uniform(-0.5, 0.5, 3000)),
    ],
)
def test_within_two_ulps(name, exact, x):
    with mpmath.workdps(40):
        errors = [
            abs(exact(mpmath.mpf(a)) - found) / float(np.spacing(abs(found)))
            for a, found in zip(x.tolist(), evaluate(name, x).tolist(), strict=True)
        ]
    assert max(errors) < 2


@pytest.mark.parametrize("name", ["exp", "log", "log1p"])
def test_special_values(name):
    x = np.r_[SPECIAL, 709.79, -745.2, -745.0]
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(evaluate(name, x), getattr(np, name)(x), rtol=5e-16)


def test_quick_exp2_keeps_its_bound():
    x = np.r_[RNG.uniform(-1000, 1000, 20_000), -1000, 1000, 0, 0.5, -0.5]
    np.testing.assert_allclose(evaluate("exp2", x), np.exp2(x), rtol=2e-12)


def test_normal_tails():
    z = np.r_[np.linspace(-37, 37, 3001), SPECIAL]
    np.testing.assert_allclose(evaluate("normal", z), 2 * stats.norm.sf(abs(z)), rtol=1e-12)


@pytest.mark.parametrize("df", [1, 2, 5, 17, 39, 200, 10_000, 1_000_000])
def test_t_tails_and_point(df):
    t = np.r_[np.linspace(-30, 30, 1201), np.nan, np.inf, -np.inf, 1e-9]
    np.testing.assert_allclose(evaluate("t", t, df), 2 * stats.t.sf(abs(t), df), rtol=1e-9)
    assert evaluate("t_975", [0], df)[0] == pytest.approx(stats.t.ppf(0.975, df), rel=1e-10)
