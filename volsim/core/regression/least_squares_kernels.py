"""Ordinary least squares, β̂ = (X'X)⁻¹X'y, with classical or robust standard errors.

Observation t contributes hₜ = (X'X)⁻¹xₜ'eₜ to the error of β̂. White's (1980) variance is Σhₜ².
Newey and West's (1987) adds 2Σhₜhₜ₋ₗ for each lag l up to L, with the weight 1 − l/(L + 1).
"""

from volsim.core.regression.kernels import flag, load
from volsim.inference.wald import P_VALUE, SE, nan_table, put_interval
from volsim.numerics import Floats, entry, lane_count, routine
from volsim.numerics.arrays import Matrix, Vector, empty, scatter
from volsim.numerics.lanes import fma, lanes
from volsim.numerics.linalg import back_substitute, inverse_diagonal, least_squares, orthogonalise
from volsim.numerics.tails import t_975, t_tails


@routine
def _classical_variances(factor: Matrix, df: int) -> Vector:
    k, variances = factor.rows - 1, empty(factor.rows)
    inverse_diagonal(factor, k, variances)
    for i in range(k):
        variances[i] *= factor[k, k] / df
    return variances


@routine
def _robust_variances(v: Matrix, factor: Matrix, lags: int) -> Vector:
    """White's or Newey and West's variances. Overwrites the orthogonalised V with the hₜ."""
    k, h, variances = v.columns - 1, empty(v.columns - 1), empty(v.columns)
    for t in range(v.rows):
        for i in range(k):
            h[i] = v[t, i] * v[t, k] / factor[i, i]
        back_substitute(factor, h)
        for i in range(k):
            v[t, i] = h[i]
    for i in range(k):
        variances[i] = 0.0
        for lag in range(lags + 1):
            products = lanes(0.0)
            for t in range(lag, v.rows):
                products = fma(v[t, i], v[t - lag, i], products)
            variances[i] += (2 * (1 - lag / (lags + 1)) if lag else 1.0) * products
    return variances


@entry
def fit(vs: Floats, n: int, robust: bool, lags: int, tables: Floats, singular: Floats) -> None:
    k = vs.shape[1] // n - 1
    df, b = n - k, empty(k + 1)
    point = t_975(float(df))
    for first in range(0, len(vs), lane_count()):
        v, table = load(vs, first, n), nan_table(k)
        factor, full_rank = orthogonalise(v)
        least_squares(factor, b)
        variances = (
            _robust_variances(v, factor, lags) if robust else _classical_variances(factor, df)
        )
        for i in range(k):
            put_interval(table, i, b[i], variances[i], point)
            table[i, P_VALUE] = t_tails(b[i] / table[i, SE], float(df))
        scatter(table, first, tables)
        flag(~full_rank, first, singular)
