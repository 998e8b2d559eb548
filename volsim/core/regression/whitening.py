"""Whitening of V = [X y]: Gram-Schmidt, with each column then scaled to unit mean square."""

import numpy as np
from numpy.typing import NDArray

from volsim.core.regression.kernels import flag, load
from volsim.numerics import Floats, lane_count, light_entry
from volsim.numerics.arrays import empty, fill, flat, gather, scatter
from volsim.numerics.lanes import sqrt
from volsim.numerics.linalg import back_substitute, column_dot, least_squares, orthogonalise
from volsim.numerics.ragged import Ragged


@light_entry
def _whiten(
    vs: Floats, lengths: Floats, dates: int, skip: int, out: tuple[Floats, Floats, Floats, Floats]
) -> None:
    k, length = vs.shape[1] // dates - 1, empty(lengths.shape[1])
    white, back, sizes, b = empty(dates, k + 1 - skip), empty(k + 1, k + 1), empty(k), empty(k + 1)
    for first in range(0, len(vs), lane_count()):
        gather(lengths, first, length)
        v, n = load(vs, first, dates), length[0]
        for j in range(k):
            sizes[j] = sqrt(column_dot(v, j, j) / n)
        factor, full_rank = orthogonalise(v)
        scale = sqrt(factor[k, k] / n)
        for j in range(k + 1):
            inverse = sqrt(n / factor[j, j])
            for t in range(dates if j >= skip else 0):
                white[t, j - skip] = v[t, j] * inverse
            if j < k:
                fill(b, 0.0)
                b[j] = scale * inverse
                back_substitute(factor, b)
            else:
                least_squares(factor, b)
            for i in range(k + 1):
                back[i, j] = b[i]
        back[k, k] = scale
        scatter(white, first, out[0])
        scatter(back, first, out[1])
        scatter(sizes, first, out[2])
        flag(~full_rank, first, out[3])


def whiten(given: Floats | Ragged, skip: int) -> tuple[Floats, Floats, Floats, NDArray[np.bool_]]:
    """Whiten V, and return four arrays with a row for each dataset.

    They are the whitened columns without the first `skip`, a matrix B, the root mean squares of X,
    and whether V is singular. If δ are coefficients on the whitened X for the whitened y, the
    original coefficients are B(δ, 1). The last row of B holds only the residual sd, at its end.
    """
    given = Ragged.of(given)
    v = given.padded(0.0)  # zeros add nothing to any sum
    count, n, size = v.shape
    white, back = np.empty((count, n, size - skip)), np.empty((count, size, size))
    sizes, singular = np.empty((count, size - 1)), np.empty((count, 1))
    _whiten(flat(v), flat(given.lengths), n, skip, (flat(white), flat(back), sizes, singular))
    return white, back, sizes, singular[:, 0] > 0
