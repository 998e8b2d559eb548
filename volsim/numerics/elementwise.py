"""The lane functions applied to NumPy arrays. NumPy's and SciPy's own vary with the processor."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from volsim.numerics import Floats, entry, lane_count, special
from volsim.numerics.arrays import as_lanes
from volsim.numerics.elementary import exp, log
from volsim.numerics.lanes import Lanes
from volsim.numerics.tails import chi2_tail, f_tail, normal_tails


@functools.cache
def _in_place(function: Callable[..., Lanes]) -> Callable[..., None]:
    def apply(values: Floats, arguments: tuple[Any, ...]) -> None:
        x = as_lanes(values)
        for i in range(x.rows):
            x[i] = function(x[i], *arguments)

    apply.__qualname__ = f"{function.__name__}_in_place"  # a closure is cached once it has a name
    return entry(apply)


def _mapped(function: Callable[..., Lanes], values: Floats | float, *arguments: Any) -> Floats:
    padded = np.ones((-(-np.size(values) // lane_count()), lane_count()))
    used = padded.reshape(-1)[: np.size(values)].reshape(np.shape(values))
    used[...] = values
    _in_place(function)(padded, arguments)
    return used


def exp_of(values: Floats | float) -> Floats:
    return _mapped(exp, values)


def log_of(values: Floats | float) -> Floats:
    return _mapped(log, values)


def log_gamma_of(values: Floats | float) -> Floats:
    return _mapped(special.log_gamma, values)


def normal_tails_of(values: Floats) -> Floats:
    """The two-sided normal p-value P(|Z| > |z|) of each value."""
    return _mapped(normal_tails, values)


def normal_below(values: Floats) -> Floats:
    half = normal_tails_of(values) / 2
    return np.where(values < 0, half, 1 - half)


def chi2_tail_of(values: Floats, df: int) -> Floats:
    return _mapped(chi2_tail, values, df)


def f_tail_of(values: Floats, above: int, below: int) -> Floats:
    """P(F > f), with `above` and `below` degrees of freedom in the numerator and denominator."""
    return _mapped(f_tail, values, float(above), float(below))
