"""Tests for serial correlation in a series or in its squares, with one series in each row.

Ljung and Box's (1978) Q is n(n + 2) Σ rₖ²/(n − k), for the autocorrelations rₖ. Engle's (1982) ARCH
LM statistic is the number of rows times the R² of the squares on a constant and their lags.

Engle and Ng's (1993) tests of whether the last error's sign and size predict the next variance:

    z²ₜ = a + b₁ 1[uₜ₋₁ < 0] + b₂ 1[uₜ₋₁ < 0] uₜ₋₁ + b₃ 1[uₜ₋₁ ≥ 0] uₜ₋₁ + noise

Here u is the error and z the standardised one. The t ratios of b₁, b₂ and b₃ test for sign bias,
and for negative and positive size bias. The number of rows times R² tests all three, and is χ²(3).
The regression is a separate line for each sign, which is how it is computed.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from volsim.numerics import Floats, lane_count, light_entry, routine
from volsim.numerics.arrays import Vector, empty, flat, gather, scatter
from volsim.numerics.dense import total
from volsim.numerics.elementwise import chi2_tail_of
from volsim.numerics.lanes import Lanes, fma, lanes, sqrt, where
from volsim.numerics.linalg import add_outer, clear, factorise
from volsim.numerics.ragged import Ragged


def sign_bias(z: Floats, u: Floats) -> tuple[Floats, Floats]:
    """The three t ratios, as (series, 3), and the joint statistic, for series in rows."""
    y, before = np.square(z[:, 1:]), u[:, :-1] / abs(u).max(axis=1, keepdims=True)
    rows, y = y.shape[1], y - (total(y) / y.shape[1])[:, None]
    sides = np.array([before < 0, before >= 0], np.float64)
    with np.errstate(all="ignore"):
        count = total(sides)
        centre, level = total(sides * before) / count, total(sides * y) / count
        x = sides * (before - centre[..., None])
        spread = total(x * x)
        slope = total(x * y) / spread
        explained = (count * level * level + spread * slope * slope).sum(axis=0)
        whole = total(y * y)
        intercept, variances = level - slope * centre, 1 / count + centre * centre / spread
        se = np.sqrt(variances.sum(axis=0))
        ratios = [(intercept[0] - intercept[1]) / se, *slope * np.sqrt(spread)]
        t_ratios = np.transpose(ratios / np.sqrt((whole - explained) / (rows - 4)))
        return t_ratios, rows * explained / whole


@routine
def _lagged_products(x: Vector, lag: int) -> Lanes:
    total = lanes(0.0)
    for t in range(lag, x.rows):
        total = fma(x[t], x[t - lag], total)
    return total


@routine
def _centre(x: Vector, n: Lanes) -> None:
    """The dates after a series' last are zero, and stay so."""
    mean = lanes(0.0)
    for t in range(x.rows):
        mean += x[t] / n
    for t in range(x.rows):
        x[t] = where(n > t, x[t] - mean, 0.0)


@routine
def _ljung_box(x: Vector, n: Lanes, lags: int) -> Lanes:
    """The Ljung-Box statistic of a centred series: n(n + 2) Σ rₖ²/(n − k)."""
    variation, total = _lagged_products(x, 0), lanes(0.0)
    for lag in range(1, lags + 1):
        r = _lagged_products(x, lag) / variation
        total += r * r / (n - lag)
    return n * (n + 2) * total


@routine
def _lagrange_multiplier(x: Vector, n: Lanes, lags: int) -> Lanes:
    """The number of rows times the R² of x on a constant and its lags."""
    row, products = empty(lags + 2), empty(lags + 2, lags + 2)
    clear(products)
    row[0] = 1.0
    for t in range(lags, x.rows):
        for j in range(lags + 1):
            row[j + 1] = x[t - lags + j]
        add_outer(products, row, where(n > t, 1.0, 0.0))
    last, count = lags + 1, n - lags
    variation = products[last, last] - products[last, 0] * products[last, 0] / count
    factorise(products)
    return count * (1 - products[last, last] / variation)


@light_entry
def _statistics(
    series: Floats, lengths: Floats, lags: int, squares: bool, regress: bool, out: Floats
) -> None:
    x, length, found = empty(series.shape[1]), empty(lengths.shape[1]), empty(out.shape[1])
    for first in range(0, len(series), lane_count()):
        gather(series, first, x)
        gather(lengths, first, length)
        n = length[0]
        unit = sqrt(n / _lagged_products(x, 0))
        for t in range(x.rows):
            x[t] = (x[t] * unit) * (x[t] * unit) if squares else x[t] * unit
        _centre(x, n)
        found[0] = _lagrange_multiplier(x, n, lags) if regress else _ljung_box(x, n, lags)
        scatter(found, first, out)


def _run(series: Floats | Ragged, lags: int, squares: bool, regress: bool) -> Floats:
    """Series of different lengths must be followed by zeros."""
    values, lengths = Ragged.of(series)
    out = np.empty((len(values), 1))
    _statistics(flat(values), flat(lengths), lags, squares, regress, out)
    return out[:, 0]


def ljung_box(series: Floats | Ragged, lags: int, squares: bool) -> Floats:
    return _run(series, lags, squares, False)


def arch_lm(series: Floats | Ragged, lags: int) -> Floats:
    """Engle's (1982) Lagrange multiplier statistic for ARCH effects."""
    return _run(series, lags, True, True)


RESIDUAL_TESTS = ("ljung_box", "ljung_box_squares", "arch_lm", "sign_bias")


def of_residuals(
    series: Sequence[Floats], sds: Sequence[Floats | float], ar_orders: Sequence[int]
) -> Floats:
    """The lags, statistic and p-value of each test of standardised residuals: (series, tests, 3).

    They take 10 lags, or fewer in a short series. One that is too short for any gets NaN. The test
    of the levels takes the `ar_order` more, which keeps its degrees of freedom the same. The test
    of sign bias looks back one date, at the residual times its `sd`.
    """
    found, alike = np.full((len(series), len(RESIDUAL_TESTS), 3), np.nan), dict[Any, list[int]]()
    for i, (z, ar_order) in enumerate(zip(series, ar_orders, strict=True)):
        if (lags := min(10, (len(z) - ar_order) // 5)) > 0:
            alike.setdefault((lags, ar_order, len(z).bit_length()), []).append(i)
    for (lags, ar_order, _), rows in alike.items():
        zs = Ragged.stack([series[i] for i in rows])
        each = ljung_box(zs, lags + ar_order, False), ljung_box(zs, lags, True), arch_lm(zs, lags)
        statistics = np.transpose(each)
        found[rows, :3, 0], found[rows, :3, 1] = (lags + ar_order, lags, lags), statistics
        found[rows, :3, 2] = chi2_tail_of(statistics, lags)
        by_sign = (sign_bias(series[i][None], (series[i] * sds[i])[None]) for i in rows)
        biases = np.concatenate([joint for _, joint in by_sign])
        found[rows, 3] = np.column_stack([np.ones(len(rows)), biases, chi2_tail_of(biases, 3)])
    return found
