"""Linear GMM with instruments, on the conditions E zₜ(yₜ − xₜβ) = 0 (Hansen 1982):

    β̂ = (X'Z S⁻¹ Z'X)⁻¹ X'Z S⁻¹ Z'y

The first step has S = Z'Z, which is two-stage least squares.
"""

import numpy as np

from volsim.core.autoregressive.regression import regress
from volsim.core.estimates import Estimates, plain_table
from volsim.inference.asymptotic import normal_table
from volsim.inference.long_run import Kernel, long_run_variance
from volsim.numerics import Floats
from volsim.numerics.dense import cholesky, inverse, lagged_products, product, transposed, triangle
from volsim.numerics.elementwise import chi2_tail_of


def with_j(table: Floats, j: Floats, df: int) -> Floats:
    return np.concatenate([table, plain_table(j, chi2_tail_of(j, df))], axis=1) if df else table


def linear_two_step(z: Floats, v: Floats, kernel: Kernel, lags: int, steps: int) -> Estimates:
    """Two-step GMM on V = [X y] with instruments Z. Each step is least squares on weighted Z'V."""
    (_, n, m), k = z.shape, v.shape[2] - 1
    root, collinear = triangle(z)
    z = product(z, inverse(root))  # orthonormal, which changes no result
    moments = lagged_products(np.concatenate([z, v], axis=2), 0)[:, 0, :m, m:]
    first = regress(moments)
    variance = n * long_run_variance(z * first.residuals(v), kernel, lags)
    weight, flat = cholesky(variance)
    second = regress(product(transposed(inverse(weight)), moments))
    unidentified = triangle(moments[..., :k])[1] | triangle(v)[1]
    failures = {"singular": collinear | unidentified | flat}
    if steps == 1:  # a sandwich
        fitted = product(product(moments[..., :k], first.spread), transposed(first.spread))
        half, b = transposed(product(weight, fitted)), first.coefficients
    else:
        half, b = second.spread, second.coefficients
    table = normal_table(b, product(np.square(half), np.ones((half.shape[2], 1))))
    return Estimates(with_j(table, np.square(second.rest[:, 0, 0]), m - k), failures)
