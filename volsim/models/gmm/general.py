"""GMM on a user's own moment conditions, one dataset at a time, with SciPy's optimiser.

With S = CC', minimising n g'S⁻¹g is nonlinear least squares on √n C⁻¹g.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from volsim.inference.long_run import Kernel, long_run_variance
from volsim.numerics import Floats
from volsim.numerics.dense import cholesky

Conditions = Callable[[Floats], Floats]
"""A function from the parameters to the moment conditions, as (dates, conditions)."""


class Failure(Exception):
    """A failed estimation. The exception's argument is the replicate's status."""


class Solution(NamedTuple):
    point: Floats
    variances: Floats
    j: float


def _slope(h: Conditions, theta: Floats, i: int) -> Floats:
    """The conditions' derivative in θᵢ, by a central difference as short as rounding allows."""
    step, size = 1e-5 * abs(theta[i]) or 1e-12, np.abs(h(theta)).mean(axis=0)
    for _ in range(8):
        move = step * np.eye(len(theta))[i]
        change = h(theta + move) - h(theta - move)
        if not (np.abs(change).mean(axis=0) <= 1e-7 * size).all():
            break
        step *= 100
    return change / (2 * move[i])


def _minimise(h: Conditions, start: Floats, root: Floats) -> scipy.optimize.OptimizeResult:
    """Minimise n g'S⁻¹g, where S = root root'."""

    def weighted(each: Floats) -> Floats:
        total = each.sum(axis=0) / np.sqrt(len(each))
        return np.asarray(
            scipy.linalg.solve_triangular(root, total, lower=True, check_finite=False)
        )

    def slopes(theta: Floats) -> Floats:
        return np.transpose([weighted(_slope(h, theta, i)) for i in range(len(theta))])

    tolerances = {"xtol": 1e-12, "ftol": 1e-14, "gtol": None}
    try:
        found = scipy.optimize.least_squares(
            lambda theta: weighted(h(theta)), start, slopes, x_scale="jac", **tolerances
        )
    except ValueError:  # the conditions are not finite beside a point that it reached
        raise Failure("not_converged") from None
    if not found.success:
        raise Failure("not_converged")
    return found


def _root(symmetric: Floats) -> Floats:
    upper, singular = cholesky(symmetric)
    if singular:
        raise Failure("singular")
    return upper.T


def general_two_step(
    h: Conditions, start: Floats, kernel: Kernel, lags: int, steps: int
) -> Solution:
    """Two-step GMM, whose first step has the identity as its weighting matrix."""
    if not np.isfinite(each := h(start)).all():
        raise Failure("no_start")
    first = _minimise(h, start, np.eye(each.shape[1]))
    variance = long_run_variance(h(first.x)[None], kernel, lags)[0]
    second = _minimise(h, first.x, _root(variance))
    last = first if steps == 1 else second
    bread = scipy.linalg.cho_solve((_root(last.jac.T @ last.jac), True), last.jac.T)
    covariance = bread @ variance @ bread.T if steps == 1 else bread @ bread.T
    return Solution(last.x, covariance.diagonal(), 2 * second.cost)
