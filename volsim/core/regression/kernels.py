"""Steps that the regression families' kernels share."""

from volsim.inference.wald import put_normal
from volsim.numerics import Floats, kernel, routine
from volsim.numerics.arrays import Matrix, Vector, copy_where, empty, fill, gather, local, scatter
from volsim.numerics.lanes import Lanes, Mask, lanes, where
from volsim.numerics.linalg import (
    add_outer,
    back_substitute,
    clear,
    forward_substitute,
    inverse_diagonal,
    least_squares,
)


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
    least_squares(factor, b)
    inverse_diagonal(factor, k, diagonal)
    for i in range(k):
        put_normal(table, i, b[i], variance * diagonal[i])


@routine
def prior_moments(priors: Floats, base: Matrix) -> Matrix:
    """Normal priors on β as extra cross-products of the columns orthogonalised by `base`.

    β_j ~ N(mean, 1/precision) is one more observation, with x = e_j, y = mean and that weight.
    """
    size = base.rows
    moments, row = empty(size, size), empty(size)
    clear(moments)
    for j in range(size - 1):
        mean, precision = priors[j, 0], priors[j, 1]
        if precision > 0:
            fill(row, 0.0)
            row[j], row[size - 1] = 1.0, mean
            forward_substitute(base, row)
            add_outer(moments, row, lanes(precision))
    return moments


@kernel
def record_beta(b: Vector, base: Matrix, draws: Matrix, slot: int) -> None:
    """Keep a draw of the coefficients on orthogonalised columns, as β on the original ones."""
    beta = local(b.rows)
    copy_where(True, b, beta)
    back_substitute(base, beta)
    for i in range(b.rows - 1):
        draws[i, slot] = beta[i]
