import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, stats

from volsim.inference import levinson
from volsim.numerics import dense, portable
from volsim.numerics.elementwise import f_tail_of, normal_below


@given(st.integers(1, 20), st.integers(1, 20), st.integers(0, 1000))
def test_the_algebra_is_numpys(count, k, seed):
    v = np.random.default_rng(seed).normal(size=(count, k + 5, k))
    products, (r, singular) = v.mT @ v, dense.triangle(v)
    assert not singular.any()
    np.testing.assert_allclose(r, np.linalg.cholesky(products).mT, atol=1e-11)
    np.testing.assert_allclose(dense.cholesky(products)[0], r, atol=1e-11)
    np.testing.assert_allclose(dense.product(r, dense.inverse(r)) - np.eye(k), 0, atol=1e-12)
    values, vectors = dense.eigen(products)
    np.testing.assert_allclose(values, np.linalg.eigvalsh(products)[:, ::-1], rtol=1e-10)
    np.testing.assert_allclose(products @ vectors, vectors * values[:, None], atol=1e-11)
    np.testing.assert_allclose(
        dense.lagged_products(v, 2)[:, 2], v[:, 2:].mT @ v[:, :-2], atol=1e-12
    )


def test_equal_eigenvalues_and_collinear_columns():
    values, vectors = dense.eigen(np.array([np.eye(3), np.zeros((3, 3)), np.ones((3, 3))]))
    np.testing.assert_allclose(values, [[1, 1, 1], [0, 0, 0], [3, 0, 0]], atol=1e-15)
    np.testing.assert_allclose(vectors.mT @ vectors - np.eye(3), 0, atol=1e-15)
    assert dense.triangle(np.arange(12.0).reshape(1, 4, 3))[1].all()
    assert dense.cholesky(np.ones((1, 2, 2)))[1].all()


@given(st.lists(st.floats(-0.8, 0.8), min_size=1, max_size=6))
def test_levinsons_recursion_goes_round(kappas):
    a = levinson.coefficients(kappas)
    np.testing.assert_allclose(levinson.partials(a), kappas, atol=1e-9)
    found, variances = levinson.from_autocovariances(levinson.autocovariances(kappas, len(a) + 1))
    np.testing.assert_allclose([*found, variances[-1]], [*kappas, 0, 1], atol=1e-8)
    shocks = np.arange(30.0)
    path = dense.propagate(np.reshape(a, (1, -1, 1, 1)), shocks[None, :, None])
    np.testing.assert_allclose(
        path.ravel(), signal.lfilter([1], [1, *-np.array(a)], shocks), atol=1e-7
    )


@pytest.mark.parametrize("above", [1, 2, 7, 400])
@pytest.mark.parametrize("below", [1, 5, 190, 10**6])
def test_the_f_distribution(above, below):
    f = np.array([0, 1e-8, 0.3, 1, 1.1, 4, 30, 1e4, np.inf])
    expected = stats.f.sf(f, above, below)
    np.testing.assert_allclose(f_tail_of(f, above, below), expected, rtol=1e-7, atol=1e-250)


def test_the_sine_and_the_normal_distribution():
    x = np.linspace(-8, 8, 1001)
    np.testing.assert_allclose(portable.sine(x), np.sin(2 * np.pi * x), atol=2e-14)
    np.testing.assert_allclose(normal_below(x), stats.norm.cdf(x), rtol=1e-11)
