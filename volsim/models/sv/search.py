"""The parameter bounds and the table of estimates that `sv.qml` and `sv.gmm` share."""

from math import nan

from volsim.inference.wald import put_interval, put_normal
from volsim.numerics import kernel, routine
from volsim.numerics.arrays import Matrix, Vector, any_length
from volsim.numerics.lanes import Lanes, Mask, sqrt, where
from volsim.numerics.tails import NORMAL_975

LARGEST_PHI, SMALLEST_VARIANCE = 0.9999, 1e-8


@kernel
def three(a: Lanes, b: Lanes, c: Lanes) -> Vector:
    vector = any_length(3)
    vector[0], vector[1], vector[2] = a, b, c
    return vector


@routine
def put_parameters(table: Matrix, point: Vector, covariance: Matrix, on_bound: Mask) -> None:
    """Fill the rows for μ, φ, σ and σ² from (μ, φ, σ²). On a bound the standard errors are NaN."""
    valid = where(on_bound, nan, 1.0)
    for i in range(2):
        put_normal(table, i, point[i], valid * covariance[i, i])
    put_interval(table, 2, sqrt(point[2]), valid * covariance[2, 2] / (4 * point[2]), NORMAL_975)
    put_interval(table, 3, point[2], valid * covariance[2, 2], NORMAL_975)
