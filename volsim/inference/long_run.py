"""Kernel (HAC) estimates of a long-run variance (Newey and West 1987; Andrews 1991):

    S = Γ₀ + Σⱼ k(j/(lags + 1)) (Γⱼ + Γⱼ'),

where Γⱼ is the sample autocovariance at lag j ≥ 1, and k is the kernel.
"""

import functools
from typing import Literal

import numpy as np

from volsim.numerics import Floats, portable
from volsim.numerics.dense import lagged_products, total, transposed

Kernel = Literal["bartlett", "parzen", "quadratic_spectral"]


def default_lags(rows: int) -> int:
    """⌊4 (rows/100)^(2/9)⌋, the rule of Newey and West (1994), in integer arithmetic."""
    lags = 0
    while (lags + 1) ** 9 * 100**2 <= 4**9 * rows**2:
        lags += 1
    return lags


def reach(kernel: Kernel, lags: int, rows: int) -> int:
    """The last lag that has any weight."""
    return rows - 1 if kernel == "quadratic_spectral" else lags


@functools.lru_cache(maxsize=16)
def _weights(kernel: Kernel, lags: int, rows: int) -> Floats:
    """The kernel's weight on each autocovariance, from lag 1 on."""
    x = np.arange(1, reach(kernel, lags, rows) + 1) / (lags + 1)
    if kernel == "bartlett":
        return 1 - x
    if kernel == "parzen":
        return np.where(x <= 0.5, 1 - 6 * x * x * (1 - x), 2 * (1 - x) * (1 - x) * (1 - x))
    z = 1.2 * np.pi * x
    return 3 * (portable.sine(0.6 * x) / z - portable.sine(0.6 * x + 0.25)) / (z * z)


def long_run_variance(v: Floats, kernel: Kernel, lags: int) -> Floats:
    """The long-run covariance of v, which is (datasets, dates, columns) and is not demeaned."""
    own = _weights(kernel, lags, v.shape[1])
    products = lagged_products(v, len(own))
    later = total(np.moveaxis(products[:, 1:], 1, 3) * own)
    return (products[:, 0] + (later + transposed(later))) / v.shape[1]
