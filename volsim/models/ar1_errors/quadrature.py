"""The exact posterior of a regression with AR(1) errors, by quadrature over ρ on `grid.nodes`.

The priors are flat on β and ρ, and 1/σ² on σ². With m = n − k and X* the quasi-differenced X,

    p(ρ | y) ∝ (1 − ρ²)^½ |X*'X*|^−½ SSR(ρ)^−m/2,
    σ² | ρ, y ~ IG(m/2, SSR/2),   β | σ², ρ, y ~ N(β̂(ρ), σ²(X*'X*)⁻¹),

so every posterior moment is a one-dimensional integral over ρ.
"""

from math import inf, nan

from volsim.core.regression.kernels import flag, load
from volsim.inference.wald import ESTIMATE, SE, nan_table
from volsim.models.ar1_errors.moments import Moments, moments_at, moments_of
from volsim.numerics import Floats, entry, lane_count, routine
from volsim.numerics.arrays import Matrix, Size, Vector, empty, fill, local, scatter
from volsim.numerics.elementary import exp, log
from volsim.numerics.lanes import Lanes, fma, lanes, maximum, sqrt, where
from volsim.numerics.linalg import (
    compose,
    factorise,
    inverse_diagonal,
    least_squares,
    orthogonalise,
)


@routine
def _given_rho(
    moments: Moments, ols: Matrix, m: int, size: Size, rho: Lanes, out: tuple[Vector, Vector]
) -> Lanes:
    """log p(ρ | y) up to a constant. Fills in the mean and variance of (β, ρ, σ²) given ρ."""
    k, factor, b, diagonal = size - 1, local(size, size), local(size), local(size)
    moments_at(moments, rho, factor)
    factorise(factor)
    compose(ols, factor)
    least_squares(factor, b)
    inverse_diagonal(factor, k, diagonal)

    (mean, variance), sigma2 = out, factor[k, k] / (m - 2)
    log_square = log((1 - rho) * (1 + rho)) - m * log(factor[k, k] / ols[k, k])
    for i in range(k):
        mean[i], variance[i] = b[i], sigma2 * diagonal[i]
        log_square -= log(factor[i, i])
    mean[k], variance[k] = rho, 0.0
    mean[k + 1], variance[k + 1] = sigma2, 2 * sigma2 * sigma2 / (m - 4)
    return 0.5 * log_square


@routine
def _integrate(moments: Moments, ols: Matrix, m: int, size: Size, grid: Floats) -> Matrix:
    """Posterior means and sds, in one pass with weights relative to the largest density so far."""
    count = size + 1
    mean, variance, given = empty(count), empty(count), (empty(count), empty(count))
    fill(mean, 0.0)
    fill(variance, 0.0)
    mass, peak = lanes(0.0), lanes(-inf)
    for node in range(len(grid)):
        log_density = _given_rho(moments, ols, m, size, lanes(grid[node, 0]), given)
        usable = abs(log_density) < inf  # rounding can spoil a pivot at the very ends
        new_peak = maximum(peak, log_density)
        weight = grid[node, 1] * exp(log_density - new_peak)
        mass = where(usable, fma(mass, exp(peak - new_peak), weight), mass)
        peak, share = where(usable, new_peak, peak), weight / mass
        for i in range(count):
            gap = given[0][i] - mean[i]
            mixed = (1 - share) * fma(share * gap, gap, variance[i]) + share * given[1][i]
            mean[i] = where(usable, fma(share, gap, mean[i]), mean[i])
            variance[i] = where(usable, mixed, variance[i])

    table = nan_table(count)
    for i in range(count):
        table[i, ESTIMATE], table[i, SE] = where(mass > 0, mean[i], nan), sqrt(variance[i])
    table[0, SE] = nan  # the constant's variance given ρ grows as 1/(1 − ρ): it has no sd
    if m <= 4:
        table[count - 1, SE] = nan
    return table


@entry
def fit(vs: Floats, n: int, size: Size, grid: Floats, tables: Floats, singular: Floats) -> None:
    for first in range(0, len(vs), lane_count()):
        v = load(vs, first, n)
        ols, full_rank = orthogonalise(v)
        scatter(_integrate(moments_of(v), ols, n - (size - 1), size, grid), first, tables)
        flag(~full_rank, first, singular)
