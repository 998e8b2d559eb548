"""The lane functions applied to NumPy arrays. NumPy's and SciPy's own vary with the processor."""

from collections.abc import Callable
from typing import Any

import numpy as np

from volsim.numerics import Floats, entry, lane_count, special
from volsim.numerics.arrays import as_lanes
from volsim.numerics.elementary import exp, log
from volsim.numerics.tails import chi2_tail, f_tail, normal_tails


def _mapped(in_place: Callable[..., None], values: Floats | float, *arguments: Any) -> Floats:
    padded = np.ones((-(-np.size(values) // lane_count()), lane_count()))
    used = padded.reshape(-1)[: np.size(values)].reshape(np.shape(values))
    used[...] = values
    in_place(padded, *arguments)
    return used


def exp_of(values: Floats | float) -> Floats:
    return _mapped(_exp_in_place, values)


def log_of(values: Floats | float) -> Floats:
    return _mapped(_log_in_place, values)


def log_gamma_of(values: Floats | float) -> Floats:
    return _mapped(_log_gamma_in_place, values)


def normal_tails_of(values: Floats) -> Floats:
    """The two-sided normal p-value P(|Z| > |z|) of each value."""
    return _mapped(_normal_tails_in_place, values)


def normal_below(values: Floats) -> Floats:
    half = normal_tails_of(values) / 2
    return np.where(values < 0, half, 1 - half)


def chi2_tail_of(values: Floats, df: int) -> Floats:
    return _mapped(_chi2_tail_in_place, values, df)


def f_tail_of(values: Floats, above: int, below: int) -> Floats:
    """P(F > f), with `above` and `below` degrees of freedom in the numerator and denominator."""
    return _mapped(_f_tail_in_place, values, float(above), float(below))


@entry
def _exp_in_place(values: Floats) -> None:
    x = as_lanes(values)
    for i in range(x.rows):
        x[i] = exp(x[i])


@entry
def _log_in_place(values: Floats) -> None:
    x = as_lanes(values)
    for i in range(x.rows):
        x[i] = log(x[i])


@entry
def _log_gamma_in_place(values: Floats) -> None:
    x = as_lanes(values)
    for i in range(x.rows):
        x[i] = special.log_gamma(x[i])


@entry
def _normal_tails_in_place(values: Floats) -> None:
    x = as_lanes(values)
    for i in range(x.rows):
        x[i] = normal_tails(x[i])


@entry
def _chi2_tail_in_place(values: Floats, df: int) -> None:
    x = as_lanes(values)
    for i in range(x.rows):
        x[i] = chi2_tail(x[i], df)


@entry
def _f_tail_in_place(values: Floats, above: float, below: float) -> None:
    x = as_lanes(values)
    for i in range(x.rows):
        x[i] = f_tail(x[i], above, below)
