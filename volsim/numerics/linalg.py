"""Least squares on lanes, by modified Gram-Schmidt and the LDL' factorisation.

A regression is kept as one matrix V = [X y], whose last column is the response. Its coefficients
are b = (β, −1), so that Vb is minus the residual and b'V'Vb is the sum of squared residuals.

A *factor* holds V'V = L D L' in one square matrix: the unit lower-triangular L below the diagonal
and the pivots D on it. The last pivot is the least-squares SSR. Symmetric matrices use only their
lower triangle.
"""

from volsim.numerics import kernel, routine
from volsim.numerics.arrays import Matrix, Vector, empty, fill, local
from volsim.numerics.lanes import Lanes, Mask, fma, lanes, mask, sqrt

_COLLINEAR = 1e-26  # the share of a column's sum of squares below which only rounding is left
_SINGULAR = 1e-11  # the corresponding share of a diagonal entry, for cross-products


@kernel
def row_dot(matrix: Matrix, row: int, vector: Vector) -> Lanes:
    total = lanes(0.0)
    for j in range(matrix.columns):
        total = fma(matrix[row, j], vector[j], total)
    return total


@kernel
def column_dot(matrix: Matrix, i: int, j: int) -> Lanes:
    total = lanes(0.0)
    for t in range(matrix.rows):
        total = fma(matrix[t, i], matrix[t, j], total)
    return total


@kernel
def clear(symmetric: Matrix) -> None:
    for i in range(symmetric.rows):
        for j in range(i + 1):
            symmetric[i, j] = 0.0


@kernel
def add_outer(symmetric: Matrix, row: Vector, weight: Lanes) -> None:
    """Add the outer product weight · row'row to a symmetric matrix."""
    for i in range(symmetric.rows):
        weighted = weight * row[i]
        for j in range(i + 1):
            symmetric[i, j] = fma(weighted, row[j], symmetric[i, j])


@kernel
def quadratic_form(symmetric: Matrix, b: Vector) -> Lanes:
    """The quadratic form b'Sb of a symmetric matrix S."""
    half = lanes(0.0)
    for i in range(symmetric.rows):
        row = 0.5 * symmetric[i, i] * b[i]
        for j in range(i):
            row = fma(symmetric[i, j], b[j], row)
        half = fma(row, b[i], half)
    return half + half


@routine
def orthogonalise(v: Matrix) -> tuple[Matrix, Mask]:
    """Replace each column by its residual on those before it: modified Gram-Schmidt.

    This leaves V L⁻ᵀ, with the least-squares residuals last, and does not square the condition
    number as cross-products do. Returns the factor of V'V, and the lanes where V has full rank.
    """
    factor, full_rank = empty(v.columns, v.columns), mask(True)
    for i in range(v.columns):
        original, product = lanes(0.0), lanes(0.0)
        for t in range(v.rows):
            original, product = fma(v[t, i], v[t, i], original), fma(v[t, i], v[t, 0], product)
        for j in range(i):  # each pass also forms the product with the next column
            factor[i, j] = slope = product / factor[j, j]
            product = lanes(0.0)
            for t in range(v.rows):
                v[t, i] = residual = fma(-slope, v[t, j], v[t, i])
                product = fma(residual, v[t, j + 1], product)
        factor[i, i] = product
        full_rank &= factor[i, i] > _COLLINEAR * original
    return factor, full_rank


@kernel
def factorise(symmetric: Matrix) -> None:
    """Overwrite a positive definite matrix with its LDL' factor."""
    s, size = symmetric, symmetric.rows
    for j in range(size - 1):
        inverse = 1 / s[j, j]
        for i in range(size - 1, j, -1):
            multiplier = s[i, j] * inverse
            for m in range(j + 1, i + 1):
                s[i, m] = fma(-multiplier, s[m, j], s[i, m])
            s[i, j] = multiplier


@kernel
def back_substitute(factor: Matrix, b: Vector) -> None:
    """b ← L⁻ᵀb. This takes coefficients on orthogonalised columns back to the original ones."""
    for j in range(b.rows - 1, 0, -1):
        for i in range(j):
            b[i] = fma(-factor[j, i], b[j], b[i])


@kernel
def forward_substitute(factor: Matrix, b: Vector) -> None:
    """b ← L⁻¹b: one more row of V, in terms of the orthogonalised columns."""
    for i in range(factor.rows):
        for j in range(i):
            b[i] = fma(-factor[i, j], b[j], b[i])


@kernel
def least_squares(factor: Matrix, b: Vector) -> None:
    """Set b to (β̂, −1)."""
    fill(b, 0.0)
    b[b.rows - 1] = -1.0
    back_substitute(factor, b)


@kernel
def draw_coefficients(factor: Matrix, variance: Lanes, b: Vector) -> None:
    """Turn standard normals in b into (β, −1), with β ~ N(β̂, variance · (X'X)⁻¹)."""
    for i in range(b.rows - 1):
        b[i] *= sqrt(variance / factor[i, i])
    b[b.rows - 1] = -1.0
    back_substitute(factor, b)


@kernel
def compose(base: Matrix, factor: Matrix) -> None:
    """Take a factor for columns orthogonalised by `base` back to the original columns."""
    for i in range(factor.rows - 1, 0, -1):
        for j in range(i):
            total = factor[i, j] + base[i, j]
            for m in range(j + 1, i):
                total = fma(base[i, m], factor[m, j], total)
            factor[i, j] = total


@kernel
def inverse_diagonal(factor: Matrix, count: int, diagonal: Vector) -> None:
    """The diagonal of (X'X)⁻¹, where X is the first `count` columns."""
    unit = local(factor.rows)
    fill(diagonal, 0.0)
    for j in range(count):
        fill(unit, 0.0)
        unit[j] = 1.0
        back_substitute(factor, unit)
        inverse = 1 / factor[j, j]
        for i in range(j + 1):
            diagonal[i] = fma(unit[i] * inverse, unit[i], diagonal[i])


@routine
def symmetric_times(symmetric: Matrix, vector: Vector, product: Vector) -> None:
    for i in range(symmetric.rows):
        total = lanes(0.0)
        for j in range(symmetric.rows):
            total = fma(symmetric[max(i, j), min(i, j)], vector[j], total)
        product[i] = total


@routine
def solve(factor: Matrix, b: Vector) -> None:
    """b ← (L D L')⁻¹b."""
    forward_substitute(factor, b)
    for i in range(b.rows):
        b[i] /= factor[i, i]
    back_substitute(factor, b)


@routine
def invert(symmetric: Matrix) -> tuple[Matrix, Mask]:
    """A symmetric matrix's full inverse, and the lanes where it is clearly positive definite."""
    k = symmetric.rows
    factor, inverse, unit, definite = empty(k, k), empty(k, k), empty(k), mask(True)
    for i in range(k):
        for j in range(i + 1):
            factor[i, j] = symmetric[i, j]
    factorise(factor)
    for j in range(k):
        definite &= factor[j, j] > _SINGULAR * abs(symmetric[j, j])
        fill(unit, 0.0)
        unit[j] = 1.0
        solve(factor, unit)
        for i in range(k):
            inverse[i, j] = unit[i]
    return inverse, definite
