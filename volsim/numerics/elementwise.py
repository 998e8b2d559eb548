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


def of_each(function: Callable[..., Lanes], values: Floats | float, *arguments: Any) -> Floats:
    """Apply a routine of lanes, which may take further arguments."""
    values, count = np.asarray(values), lane_count()
    (padded := np.empty((-(-values.size // count), count)))[-1:] = 1.0
    used = padded.reshape(-1)[: values.size].reshape(values.shape)
    used[...] = values
    _in_place(function)(padded, arguments)
    return used


def exp_of(values: Floats | float) -> Floats:
    return of_each(exp, values)


def log_of(values: Floats | float) -> Floats:
    return of_each(log, values)


def log_gamma_of(values: Floats | float) -> Floats:
    return of_each(special.log_gamma, values)


def normal_tails_of(values: Floats) -> Floats:
    """The two-sided normal p-value P(|Z| > |z|) of each value."""
    return of_each(normal_tails, values)


def normal_below(values: Floats) -> Floats:
    half = normal_tails_of(values) / 2
    return np.where(values < 0, half, 1 - half)


def chi2_tail_of(values: Floats, df: int) -> Floats:
    return of_each(chi2_tail, values, df)


def f_tail_of(values: Floats, above: int, below: int) -> Floats:
    """P(F > f), with `above` and `below` degrees of freedom in the numerator and denominator."""
    return of_each(f_tail, values, float(above), float(below))
