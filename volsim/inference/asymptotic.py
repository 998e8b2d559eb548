"""Wald intervals, with standard errors for functions of an estimate by the delta method.

A function with gradient g has variance g'Vg. For the Hessian H of the log likelihood and the outer
product S of its scores, V is −H⁻¹ ("hessian"), S⁻¹ ("opg") or the sandwich H⁻¹SH⁻¹ ("robust").
"""

from math import nan
from typing import Literal

import numpy as np

from volsim.inference import COLUMNS
from volsim.numerics import Bools, Floats, dense, lane_count, light_entry, routine
from volsim.numerics.arrays import Matrix, empty, flat, gather, scatter
from volsim.numerics.elementwise import normal_tails_of
from volsim.numerics.lanes import Lanes, lanes, sqrt, where
from volsim.numerics.linalg import invert, symmetric_times
from volsim.numerics.tails import NORMAL_975, normal_tails

_WIDTH = len(COLUMNS)
ESTIMATE, SE, LOWER, UPPER, P_VALUE = range(_WIDTH)
Covariance = Literal["robust", "hessian", "opg"]


@routine
def nan_table(parameters: int) -> Matrix:
    table = empty(parameters, _WIDTH)
    for row in range(parameters):
        for column in range(_WIDTH):
            table[row, column] = nan
    return table


@routine
def put_interval(table: Matrix, row: int, estimate: Lanes, variance: Lanes, point: Lanes) -> None:
    """An estimate, its standard error, and the interval of `point` standard errors either side."""
    se = sqrt(variance)
    table[row, ESTIMATE], table[row, SE] = estimate, se
    table[row, LOWER], table[row, UPPER] = estimate - point * se, estimate + point * se


@routine
def put_normal(table: Matrix, row: int, estimate: Lanes, variance: Lanes) -> None:
    """An asymptotically normal estimate, with its 95% interval and the test that it is zero."""
    put_interval(table, row, estimate, variance, NORMAL_975)
    table[row, P_VALUE] = normal_tails(estimate / table[row, SE])


def normal_table(estimates: Floats, variances: Floats, tested: bool = True) -> Floats:
    """Estimates with normal intervals and p-values, as (datasets, values, COLUMNS).

    Axes after the first are flattened. A variance of zero marks a known value.
    """
    values = estimates.reshape(len(estimates), -1)
    se = np.sqrt(np.where(variances > 0, variances, nan)).reshape(values.shape)
    p_value = normal_tails_of(values / se) if tested else np.full(se.shape, nan)
    return np.stack([values, se, values - NORMAL_975 * se, values + NORMAL_975 * se, p_value], 2)


@light_entry
def _fill(given: tuple[Floats, Floats, Floats, Floats], k: int, out: tuple[Floats, Floats]) -> None:
    """The variance of g'θ is g'B⁻¹MB⁻¹g, for the bread B and the meat M."""
    count = given[0].shape[1]
    values, slopes, bread, meat = empty(count), empty(count, k), empty(k, k), empty(k, k)
    g, w, flag = empty(k), empty(k), empty(out[1].shape[1])
    for first in range(0, len(given[0]), lane_count()):
        gather(given[0], first, values)
        gather(given[1], first, slopes)
        gather(given[2], first, bread)
        gather(given[3], first, meat)
        (inverse, definite), table = invert(bread), nan_table(count)
        for row in range(count):
            size = lanes(1e-300)  # keeps the square of a tiny or huge parameter in range
            for i in range(k):
                size += abs(slopes[row, i])
            for i in range(k):
                g[i] = slopes[row, i] / size
            symmetric_times(inverse, g, w)
            symmetric_times(meat, w, g)
            variance = lanes(0.0)
            for i in range(k):
                variance += g[i] * w[i]
            usable = where(definite & (variance > 0), variance, nan)
            put_normal(table, row, values[row] / size, usable)
            for column in range(1, len(COLUMNS) - 1):
                table[row, column] *= size
            table[row, 0] = values[row]
        flag[0] = where(definite, 0.0, 1.0)
        scatter(table, first, out[0])
        scatter(flag, first, out[1])


def wald_table(
    values: Floats, slopes: Floats, hessian: Floats, outer: Floats, held: Bools, kind: Covariance
) -> tuple[Floats, Bools]:
    """Delta-method estimates as (datasets, values, COLUMNS), and a flag for singular information.

    `slopes` are the gradients of `values`. The coordinates `held` count as known, so a value that
    depends on no others gets no standard error.
    """
    (count, k), bread = held.shape, outer if kind == "opg" else -hessian
    if np.count_nonzero(held):
        crossed = held[:, :, None] | held[:, None]
        bread, outer = np.where(crossed, np.eye(k), bread), np.where(crossed, 0, outer)
        slopes = np.where(held[:, None], 0, slopes.reshape(count, -1, k))
    meat = outer if kind == "robust" else bread
    table, singular = np.empty((*values.shape, len(COLUMNS))), np.empty((count, 1))
    _fill((flat(values), flat(slopes), flat(bread), flat(meat)), k, (flat(table), singular))
    return table, singular[:, 0] > 0


def inverse_information(hessian: Floats, held: Bools) -> Floats:
    """−H⁻¹ with zeros for the coordinates `held`, or NaN where H is not negative definite."""
    crossed = held[:, :, None] | held[:, None]
    root, singular = dense.cholesky(np.where(crossed, np.eye(held.shape[1]), -hessian))
    half = dense.inverse(root)
    found = np.where(crossed, 0.0, dense.product(half, dense.transposed(half)))
    return np.where(singular[:, None, None], nan, found)
