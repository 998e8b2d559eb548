"""The lanes' exp for NumPy arrays. NumPy's own gives different bits on different processors."""

import numpy as np

from volsim.numerics import WIDTH, Floats
from volsim.numerics.arrays import as_lanes
from volsim.numerics.elementary import exp
from volsim.numerics.jit import entry


def exp_of(values: Floats) -> Floats:
    padded = np.zeros((-(-values.size // WIDTH), WIDTH))
    used = padded.reshape(-1)[: values.size].reshape(values.shape)
    used[...] = values
    _exp_in_place(padded)
    return used


@entry
def _exp_in_place(values: Floats) -> None:
    x = as_lanes(values)
    for i in range(x.rows):
        x[i] = exp(x[i])
