"""Stacks of small matrices as NumPy arrays, one for each dataset, without BLAS.

A *triangle* of V is the upper-triangular R with R'R = V'V. It holds the regression of each column
of V on any number of the columns before it.

Triangles are by modified Gram-Schmidt, and eigenvalues by the cyclic Jacobi method.
"""

import numpy as np

from volsim.numerics import Bools, Floats, entry, lane_count, routine
from volsim.numerics.arrays import Matrix, empty, flat, gather, scatter
from volsim.numerics.lanes import fma, lanes, sqrt, where
from volsim.numerics.linalg import orthogonalise

_SWEEPS = 12  # Jacobi's method converges quadratically, and needs about 8 for 20 rows


def transposed(a: Floats) -> Floats:
    return a.swapaxes(-1, -2)


def diagonal(a: Floats) -> Floats:
    return a.diagonal(axis1=-2, axis2=-1)


def total(a: Floats) -> Floats:
    """The sum along the last axis, added in an order that does not depend on the other axes."""
    return np.ascontiguousarray(a).sum(axis=-1)


def product(a: Floats, b: Floats) -> Floats:
    """The matrix product a @ b, added in a fixed order."""
    found = np.zeros(np.broadcast_shapes((*a.shape[:-1], 1), (*b.shape[:-2], 1, b.shape[-1])))
    for i in range(a.shape[-1]):
        found += a[..., i, None] * b[..., None, i, :]
    return found


def cross_sums(u: Floats, v: Floats, only_adjacent: bool = False) -> Floats:
    """The symmetric matrix Σₜ uₜvₜ', from (…, series, dates). Unwanted pairs get zeros."""
    series = u.shape[-2]
    found = np.zeros((*u.shape[:-1], series))
    for i in range(series):
        others = slice(max(i - 1, 0) if only_adjacent else 0, i + 1)
        products = u[..., i, None, :] * v[..., others, :]
        found[..., i, others] = found[..., others, i] = total(products)
    return found


def inverse(upper: Floats) -> Floats:
    """The inverse of each upper-triangular matrix, by back substitution."""
    found = np.broadcast_to(np.eye(upper.shape[-1]), upper.shape).copy()
    for i in reversed(range(upper.shape[-1])):
        found[..., i, i:] /= upper[..., i, i, None]
        found[..., :i, i:] -= upper[..., :i, i, None] * found[..., None, i, i:]
    return found


def cholesky(symmetric: Floats) -> tuple[Floats, Bools]:
    """Each matrix's upper Cholesky factor, and a flag if it is not clearly positive definite."""
    r = np.triu(symmetric)
    for i in range(r.shape[-1]):
        r[..., i, i:] /= np.sqrt(r[..., i, i, None])
        r[..., i + 1 :, :] -= np.triu(r[..., i, i + 1 :, None] * r[..., None, i, :], i + 1)
    return r, np.logical_not((np.square(diagonal(r)) > 1e-12 * diagonal(symmetric)).all(axis=-1))


@routine
def write_triangles(v: Matrix, first: int, out: tuple[Floats, Floats]) -> None:
    """Write each lane's R, and whether its V is singular, to the rows from `first` on."""
    (factor, full_rank), k = orthogonalise(v), v.columns
    r, flag = empty(k, k), empty(out[1].shape[1])
    for i in range(k):
        r[i, i] = sqrt(factor[i, i])
        for j in range(i):
            r[j, i], r[i, j] = factor[i, j] * r[j, j], 0.0
    flag[0] = where(full_rank, 0.0, 1.0)
    scatter(r, first, out[0])
    scatter(flag, first, out[1])


@entry
def _triangles(vs: Floats, k: int, out: tuple[Floats, Floats]) -> None:
    v = empty(vs.shape[1] // k, k)
    for first in range(0, len(vs), lane_count()):
        gather(vs, first, v)
        write_triangles(v, first, out)


def triangle(v: Floats) -> tuple[Floats, Bools]:
    """The R of each V = QR, for V as (datasets, rows, columns), and a flag if V is singular."""
    count, _, k = v.shape
    r, singular = np.empty((count, k, k)), np.empty((count, 1))
    _triangles(flat(v), k, (flat(r), singular))
    return r, singular[:, 0] > 0


@entry
def _running_sums(vs: Floats, k: int) -> None:
    v = empty(vs.shape[1] // k, k)
    for first in range(0, len(vs), lane_count()):
        gather(vs, first, v)
        for t in range(1, v.rows):
            for j in range(k):
                v[t, j] += v[t - 1, j]
        scatter(v, first, vs)


def running_sums(v: Floats) -> Floats:
    """The cumulative sums down each column. They may overwrite `v`."""
    _running_sums(rows := flat(v), v.shape[2])
    return rows.reshape(v.shape)


@entry
def _lagged_products(vs: Floats, k: int, out: Floats) -> None:
    v, found = empty(vs.shape[1] // k, k), empty(out.shape[1] // k, k)
    for first in range(0, len(vs), lane_count()):
        gather(vs, first, v)
        for row in range(found.rows):
            lag, i = divmod(row, k)
            for j in range(k):
                running = lanes(0.0)
                for t in range(lag, v.rows):
                    running = fma(v[t, i], v[t - lag, j], running)
                found[row, j] = running
        scatter(found, first, out)


def lagged_products(v: Floats, lags: int) -> Floats:
    """Σₜ vₜ vₜ₋ₗ' for l from 0 to `lags`, as (datasets, l, columns, columns)."""
    count, _, k = v.shape
    out = np.empty((count, lags + 1, k, k))
    _lagged_products(flat(v), k, flat(out))
    return out


@routine
def _rotate(a: Matrix, vectors: Matrix, i: int, j: int) -> None:
    """Apply the Jacobi rotation that makes a[i, j] zero, to `a` and to the eigenvectors."""
    off, ratio = a[i, j], (a[j, j] - a[i, i]) / (2 * a[i, j])
    tangent = where(ratio < 0, -1.0, 1.0) / (abs(ratio) + sqrt(fma(ratio, ratio, 1.0)))
    tangent = where(abs(off) > 1e-30 * (abs(a[i, i]) + abs(a[j, j])), tangent, 0.0)
    c = 1 / sqrt(fma(tangent, tangent, 1.0))
    s, low, high = c * tangent, a[i, i] - tangent * off, a[j, j] + tangent * off
    for m in range(a.rows):
        x, y = a[m, i], a[m, j]
        a[m, i] = a[i, m] = c * x - s * y if m != j else lanes(0.0)
        a[m, j] = a[j, m] = s * x + c * y if m != i else lanes(0.0)
        x, y = vectors[i, m], vectors[j, m]
        vectors[i, m], vectors[j, m] = c * x - s * y, s * x + c * y
    a[i, i], a[j, j] = low, high


@entry
def _diagonalise(matrices: Floats, k: int, out: Floats) -> None:
    a, vectors = empty(k, k), empty(k, k)
    for first in range(0, len(matrices), lane_count()):
        gather(matrices, first, a)
        gather(out, first, vectors)
        for _ in range(_SWEEPS):
            for j in range(k):
                for i in range(j):
                    _rotate(a, vectors, i, j)
        scatter(a, first, matrices)
        scatter(vectors, first, out)


def eigen(symmetric: Floats) -> tuple[Floats, Floats]:
    """The eigenvalues from the largest down, and their unit vectors as columns."""
    count, k, _ = symmetric.shape
    a, rows = symmetric.copy(), np.tile(np.eye(k), (count, 1, 1))
    _diagonalise(flat(a), k, flat(rows))
    order = np.argsort(-diagonal(a), axis=1, kind="stable")
    vectors = np.take_along_axis(rows, order[..., None], axis=1)
    return np.take_along_axis(diagonal(a), order, axis=1), transposed(vectors)


@entry
def _propagate(coefficients: Floats, g: int, paths: Floats) -> None:
    a, x = empty(coefficients.shape[1] // g, g), empty(paths.shape[1] // g, g)
    for first in range(0, len(paths), lane_count()):
        gather(coefficients, first, a)
        gather(paths, first, x)
        for t in range(x.rows):
            for i in range(g):
                value = x[t, i]
                for lag in range(min(a.rows // g, t), 0, -1):
                    for j in range(g):
                        value = fma(a[(lag - 1) * g + i, j], x[t - lag, j], value)
                x[t, i] = value
        scatter(x, first, paths)


def propagate(coefficients: Floats, impulses: Floats) -> Floats:
    """The VAR recursion xₜ = A₁xₜ₋₁ + A₂xₜ₋₂ + … + impulseₜ from zero: (datasets, dates, series).

    The coefficients are (datasets or 1, lags, series, series).
    """
    paths = np.array(impulses, order="C")
    _propagate(flat(coefficients), paths.shape[2], flat(paths))
    return paths
