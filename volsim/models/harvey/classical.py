"""Harvey's (1976) two-step and maximum-likelihood estimators of multiplicative heteroscedasticity.

The two-step estimate of γ regresses the log squared OLS residuals on Z. Maximum likelihood starts
there, and alternates GLS for β with the scoring step

    γ ← γ + (Z'Z)⁻¹Z'(e²/σ² − 1),

which we damp. V is [X y], as in `numerics.linalg`.
"""

import numpy as np

from volsim.core.estimates import Estimates, blank_table
from volsim.core.regression.kernels import flag, load, put_coefficients
from volsim.inference import LOG_CHI2_MEAN, LOG_CHI2_VARIANCE
from volsim.inference.asymptotic import ESTIMATE, nan_table, put_normal
from volsim.numerics import Floats, entry, lane_count, routine
from volsim.numerics.arrays import Matrix, Vector, copy_where, empty, flat, scatter
from volsim.numerics.elementary import exp, log
from volsim.numerics.lanes import Lanes, Mask, any_lane, fma, lanes, maximum, minimum, sqrt, where
from volsim.numerics.linalg import compose, inverse_diagonal, least_squares, orthogonalise, row_dot
from volsim.numerics.portable import LOG_2PI

_MAX_STEPS = 500
_TOLERANCE = 1e-8  # root mean square of the full step's change in log variance
_ROUNDING = 1e-11  # a smaller fall in the log-likelihood per observation is taken as rounding

Outputs = tuple[Floats, Floats, Floats]  # the tables, and two columns of flags


@routine
def standardised(v: Matrix, z: Matrix, gamma: Vector) -> Matrix:
    """Each row of V divided by σₜ = exp(zₜγ/2), on which least squares is GLS."""
    scaled = empty(v.rows, v.columns)
    for t in range(v.rows):
        weight = exp(-0.5 * row_dot(z, t, gamma))
        for j in range(v.columns):
            scaled[t, j] = weight * v[t, j]
    return scaled


@routine
def _regress(values: Vector, z: Matrix) -> tuple[Vector, Matrix]:
    """The least-squares coefficients of `values` on Z, and that regression's LDL' factor."""
    both, coefficients = empty(z.rows, z.columns + 1), empty(z.columns + 1)
    for t in range(z.rows):
        for j in range(z.columns):
            both[t, j] = z[t, j]
        both[t, z.columns] = values[t]
    factor, _ = orthogonalise(both)
    least_squares(factor, coefficients)
    return coefficients, factor


@routine
def _two_step_gamma(v: Matrix, z: Matrix, correction: float) -> tuple[Vector, Matrix]:
    """Regress log e² + correction on Z, where the last column of V holds the OLS residuals e."""
    log_squares = empty(v.rows)
    for t in range(v.rows):
        log_squares[t] = 2 * log(abs(v[t, v.columns - 1])) + correction
    return _regress(log_squares, z)


@routine
def _score(v: Matrix, z: Matrix, gamma: Vector) -> tuple[Lanes, Vector]:
    """The log-likelihood at γ and its GLS β, and the scoring step (Z'Z)⁻¹Z'(e²/σ² − 1)."""
    scaled, excess, deviance = standardised(v, z, gamma), empty(v.rows), lanes(0.0)
    orthogonalise(scaled)
    for t in range(v.rows):
        e = scaled[t, v.columns - 1]
        excess[t] = fma(e, e, -1.0)
        deviance += fma(e, e, LOG_2PI + row_dot(z, t, gamma))
    return -0.5 * deviance, _regress(excess, z)[0]


@routine
def _inner(z: Matrix, a: Vector, b: Vector) -> Lanes:
    """The mean product of the changes in log variance that steps a and b make."""
    total = lanes(0.0)
    for t in range(z.rows):
        total = fma(row_dot(z, t, a), row_dot(z, t, b), total)
    return total / z.rows


@routine
def _maximise(v: Matrix, z: Matrix, gamma: Vector) -> tuple[Lanes, Mask]:
    """Maximise over γ in place. Returns the log-likelihood, and the lanes that did not converge.

    Full scoring steps oscillate in small samples. The damping is the secant estimate of the best
    length along the last step, and is halved when a step lowers the likelihood.
    """
    (loglik, step), trial = _score(v, z, gamma), empty(gamma.rows)
    damping, size = lanes(1.0), _inner(z, step, step)
    for _ in range(_MAX_STEPS):
        active = size > _TOLERANCE**2
        if not any_lane(active):
            break
        length = minimum(damping, 1 / sqrt(size))
        for j in range(gamma.rows):
            trial[j] = fma(length, step[j], gamma[j])
        new_loglik, new_step = _score(v, z, trial)
        uphill = active & (new_loglik > loglik - _ROUNDING * z.rows)
        curvature = (1 - _inner(z, step, new_step) / size) / length
        damping = where(uphill, 1 / maximum(curvature, 0.1), length / 2)
        loglik = where(uphill, new_loglik, loglik)
        copy_where(uphill, trial, gamma)
        copy_where(uphill, new_step, step)
        size = _inner(z, step, step)
    return loglik, ~(size <= _TOLERANCE**2)


@entry
def _fit(vs: Floats, zs: Floats, n: int, correction: float, maximise: bool, out: Outputs) -> None:
    tables, singular, not_converged = out
    for first in range(0, len(vs), lane_count()):
        v, z = load(vs, first, n), load(zs, first, n)
        k = v.columns - 1
        table = nan_table(k + z.columns + maximise)
        ols, full_rank = orthogonalise(v)
        gamma, z_factor = _two_step_gamma(v, z, correction)
        if maximise:
            table[k + z.columns, ESTIMATE], lost = _maximise(v, z, gamma)
            flag(lost, first, not_converged)
        gls, _ = orthogonalise(standardised(v, z, gamma))
        compose(ols, gls)
        put_coefficients(table, gls, lanes(1.0))
        diagonal = empty(gamma.rows)
        inverse_diagonal(z_factor, z.columns, diagonal)
        for j in range(z.columns):
            put_normal(table, k + j, gamma[j], (2 if maximise else LOG_CHI2_VARIANCE) * diagonal[j])
        scatter(table, first, tables)
        flag(~full_rank, first, singular)


def estimate(v: Floats, z: Floats, *, maximise: bool, modified: bool = True) -> Estimates:
    """The two-step estimates, which add 1.2704 to γ₁ if `modified`, or the maximum from there."""
    datasets, n, columns = v.shape
    table = blank_table(datasets, columns - 1 + z.shape[2] + maximise)
    (singular, lost), correction = np.zeros((2, datasets, 1)), -LOG_CHI2_MEAN if modified else 0.0
    _fit(flat(v), flat(z), n, correction, maximise, (flat(table), singular, lost))
    return Estimates(table, {"singular": singular[:, 0] > 0, "not_converged": lost[:, 0] > 0})
