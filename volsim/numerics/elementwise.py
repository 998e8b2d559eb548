"""The lanes' functions for NumPy arrays. NumPy's and SciPy's bits depend on the processor."""

import numpy as np

from volsim.numerics import WIDTH, Floats
from volsim.numerics.arrays import as_lanes
from volsim.numerics.elementary import exp
from volsim.numerics.jit import entry
from volsim.numerics.tails import chi2_tail


def _padded(values: Floats) -> tuple[Floats, Floats]:
    """A copy in whole groups of lanes, and the view of it that has the values."""
    padded = np.zeros((-(-values.size // WIDTH), WIDTH))
    used = padded.reshape(-1)[: values.size].reshape(values.shape)
    used[...] = values
    return padded, used


def exp_of(values: Floats) -> Floats:
    padded, used = _padded(values)
    _exp_in_place(padded)
    return used


def chi2_tail_of(values: Floats, df: int) -> Floats:
    padded, used = _padded(values)
    _chi2_tail_in_place(padded, df)
    return used


@entry
def _chi2_tail_in_place(values: Floats, df: int) -> None:
    x = as_lanes(values)
    for i in range(x.rows):
        x[i] = chi2_tail(x[i], df)


@entry
def _exp_in_place(values: Floats) -> None:
    x = as_lanes(values)
    for i in range(x.rows):
        x[i] = exp(x[i])
