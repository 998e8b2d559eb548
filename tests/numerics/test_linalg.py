import numpy as np
import pytest

from volsim.numerics import entry, linalg
from volsim.numerics.arrays import Size, empty, flat, gather, local, scatter


@entry
def solve(data, size, by_moments, out):
    """β̂ and the diagonal of (X'X)⁻¹, by one route or the other."""
    v, b, diagonal = empty(data.shape[1] // size, size), local(size), local(size)
    gather(data, 0, v)
    if by_moments:
        moments = local(size, size)
        linalg.clear(moments)
        for t in range(v.rows):
            for j in range(size):
                b[j] = v[t, j]
            linalg.add_outer(moments, b, 1.0)
        linalg.factorise(moments)
        linalg.least_squares(moments, b)
        linalg.inverse_diagonal(moments, size - 1, diagonal)
    else:
        factor, _ = linalg.orthogonalise(v)
        linalg.least_squares(factor, b)
        linalg.inverse_diagonal(factor, size - 1, diagonal)
    scatter(b, 0, out[0])
    scatter(diagonal, 0, out[1])


def solved(data, by_moments, kind=Size):
    out = np.empty((2, len(data), data.shape[2]))
    solve(flat(data), kind(data.shape[2]), by_moments, out)
    return out[..., :-1]


@pytest.mark.parametrize("by_moments", [False, True])
@pytest.mark.parametrize("size", [4, 9, 40])
def test_least_squares_matches_numpy(size, by_moments):
    data = np.random.default_rng(size).normal(size=(5, 60, size))
    for v, beta, diagonal in zip(data, *solved(data, by_moments), strict=True):
        x, y = v[:, :-1], v[:, -1]
        np.testing.assert_allclose(beta, np.linalg.lstsq(x, y)[0], atol=1e-12)
        np.testing.assert_allclose(diagonal, np.diag(np.linalg.inv(x.T @ x)), rtol=1e-11)


def test_a_fixed_size_gives_the_bits_of_the_general_kernel():
    data = np.random.default_rng(0).normal(size=(5, 30, 4))
    np.testing.assert_array_equal(solved(data, True), solved(data, True, kind=int))


def test_orthogonalising_survives_a_quadratic_in_calendar_years():
    year = np.arange(1990.0, 2020.0)
    x = np.c_[np.ones(30), year, year**2]
    beta, _ = solved(np.c_[x, x @ [3, -2, 0.5]][None], by_moments=False)
    np.testing.assert_allclose(beta[0], [3, -2, 0.5], rtol=1e-5)
