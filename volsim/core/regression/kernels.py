"""Steps that the regression families' kernels share.

Whitening of V = [X y]: Gram-Schmidt, with each column then scaled to unit mean square.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from volsim.core.regression.process import combine
from volsim.inference.asymptotic import put_normal
from volsim.numerics import Bools, Floats, kernel, lane_count, light_entry, linalg, routine
from volsim.numerics.arrays import (
    Matrix,
    Vector,
    copy_where,
    empty,
    fill,
    flat,
    gather,
    local,
    scatter,
)
from volsim.numerics.lanes import Lanes, Mask, lanes, sqrt, where
from volsim.numerics.ragged import Ragged

SINGULAR = {"singular": "the regressors are collinear, or fit the data exactly"}


@routine
def load(source: Floats, first: int, n: int) -> Matrix:
    """A matrix of n rows for each of the datasets that start at `first`."""
    matrix = empty(n, source.shape[1] // n)
    gather(source, first, matrix)
    return matrix


@routine
def flag(raised: Mask, first: int, flags: Floats) -> None:
    """Write a mask to a one-column array."""
    column = empty(flags.shape[1])
    column[0] = where(raised, 1.0, 0.0)
    scatter(column, first, flags)


@routine
def put_coefficients(table: Matrix, factor: Matrix, variance: Lanes) -> None:
    """Fill the first rows with β̂, whose covariance is variance · (X'X)⁻¹."""
    k = factor.rows - 1
    b, diagonal = empty(k + 1), empty(k + 1)
    linalg.least_squares(factor, b)
    linalg.inverse_diagonal(factor, k, diagonal)
    for i in range(k):
        put_normal(table, i, b[i], variance * diagonal[i])


@routine
def prior_moments(priors: Floats, base: Matrix) -> Matrix:
    """Normal priors on β as extra cross-products of the columns orthogonalised by `base`.

    β_j ~ N(mean, 1/precision) is one more observation, with x = e_j, y = mean and that weight.
    """
    size = base.rows
    moments, row = empty(size, size), empty(size)
    linalg.clear(moments)
    for j in range(size - 1):
        mean, precision = priors[j, 0], priors[j, 1]
        if precision > 0:
            fill(row, 0.0)
            row[j], row[size - 1] = 1.0, mean
            linalg.forward_substitute(base, row)
            linalg.add_outer(moments, row, lanes(precision))
    return moments


@kernel
def record_beta(b: Vector, base: Matrix, draws: Matrix, slot: int) -> None:
    """Keep a draw of the coefficients on orthogonalised columns, as β on the original ones."""
    beta = local(b.rows)
    copy_where(True, b, beta)
    linalg.back_substitute(base, beta)
    for i in range(b.rows - 1):
        draws[i, slot] = beta[i]


@light_entry
def _whiten(
    vs: Floats, lengths: Floats, dates: int, skip: int, out: tuple[Floats, Floats, Floats, Floats]
) -> None:
    k, length = vs.shape[1] // dates - 1, empty(lengths.shape[1])
    white, back, sizes, b = empty(dates, k + 1 - skip), empty(k + 1, k + 1), empty(k), empty(k + 1)
    for first in range(0, len(vs), lane_count()):
        gather(lengths, first, length)
        v, n = load(vs, first, dates), length[0]
        for j in range(k):
            sizes[j] = sqrt(linalg.column_dot(v, j, j) / n)
        factor, full_rank = linalg.orthogonalise(v)
        scale = sqrt(factor[k, k] / n)
        for j in range(k + 1):
            inverse = sqrt(n / factor[j, j])
            for t in range(dates if j >= skip else 0):
                white[t, j - skip] = v[t, j] * inverse
            if j < k:
                fill(b, 0.0)
                b[j] = scale * inverse
                linalg.back_substitute(factor, b)
            else:
                linalg.least_squares(factor, b)
            for i in range(k + 1):
                back[i, j] = b[i]
        back[k, k] = scale
        scatter(white, first, out[0])
        scatter(back, first, out[1])
        scatter(sizes, first, out[2])
        flag(~full_rank, first, out[3])


def whiten(given: Floats | Ragged, skip: int) -> tuple[Floats, Floats, Floats, Bools]:
    """Whiten V, and return four arrays with a row for each dataset.

    They are the whitened columns without the first `skip`, a matrix B, the root mean squares of X,
    and whether V is singular. If δ are coefficients on the whitened X for the whitened y, the
    original coefficients are B(δ, 1). The last row of B holds only the residual sd, at its end.
    """
    given = Ragged.of(given)
    v = given.padded(0.0)  # zeros add nothing to any sum
    count, n, size = v.shape
    white, back = np.empty((count, n, size - skip)), np.empty((count, size, size))
    sizes, singular = np.empty((count, size - 1)), np.empty((count, 1))
    _whiten(flat(v), flat(given.lengths), n, skip, (flat(white), flat(back), sizes, singular))
    return white, back, sizes, singular[:, 0] > 0


def augmented(x: Floats, y: Floats) -> Floats:
    """V = [X y] for each dataset."""
    v = np.empty((*y.shape, x.shape[-1] + 1))
    v[..., :-1], v[..., -1] = x, y
    return v


def lags_of(y: Floats, count: int) -> list[Floats]:
    """Columns for yₜ₋₁, yₜ₋₂, …, at the dates that have them all."""
    return [y[:, count - lag : y.shape[1] - lag, None] for lag in range(1, count + 1)]


def fitted(x: Floats, names: Sequence[str], point: Mapping[str, float]) -> Floats:
    """The fitted values xβ, where β holds the named coefficients of `point`."""
    return combine(x, [point[name] for name in names])


def split_fixed(
    columns: Floats, names: Sequence[str], fixed: Mapping[str, float]
) -> tuple[Floats, Floats]:
    """The columns whose coefficients are free, and the contribution of those that are fixed."""
    held = np.array([name in fixed for name in names], bool)
    values = [fixed[name] for name in names if name in fixed]
    return columns[..., ~held], combine(columns[..., held], values)
