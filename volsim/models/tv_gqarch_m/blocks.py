"""Preconditioned Crank-Nicolson steps (Cotter, Roberts, Stuart and White 2013) for the noise z.

The proposal z' = √(1 − s²) z + s ξ, for standard normal ξ, leaves N(0, I) invariant. So it is
accepted with the ratio of the weights in `guide` alone. We apply it to a block of dates at a time,
and follow its effect on later dates until that is below 10⁻¹⁰.
"""

import math

from volsim.models.tv_gqarch_m.guide import Guide, State, filter_dates, first_state
from volsim.numerics import routine
from volsim.numerics.arrays import Vector
from volsim.numerics.lanes import Lanes, any_lane, fma, lanes, mask, where
from volsim.numerics.variates import Stream, fill_normal, log_uniform

_SHORTEST, _MOST_BLOCKS = 200, 80  # a cap on the number of blocks keeps the cost linear at any β
_STRIDE = 32  # dates between checks of whether the effect of a change has died out
_FORGOTTEN = 1e-10


@routine
def _later_gain(guide: Guide, z: Vector, start: int, old: State, new: State) -> Lanes:
    """The change in the log weight of dates from `start` on, if their state is `new`, not `old`."""
    gain, apart = lanes(0.0), mask(True)
    for first in range(start, z.rows, _STRIDE):
        apart &= abs(new.h / old.h - 1) + abs(new.before - old.before) > _FORGOTTEN
        if not any_lane(apart):
            break
        before, old = filter_dates(guide, z, first, min(first + _STRIDE, z.rows), old)
        after, new = filter_dates(guide, z, first, min(first + _STRIDE, z.rows), new)
        gain += where(apart, after - before, 0.0)
    return gain


@routine
def renew(guide: Guide, z: Vector, sd: float, trial: Vector, stream: Stream) -> None:
    """Update z block by block. `sd`, from 0 to 1, is that of the fresh noise in each proposal."""
    n, now = z.rows, first_state(guide)
    blocks = min(-(-n // _SHORTEST), _MOST_BLOCKS)
    fill_normal(stream, trial, n)
    for block in range(blocks):
        start, stop = n * block // blocks, n * (block + 1) // blocks
        for t in range(start, stop):
            trial[t] = fma(math.sqrt(1 - sd * sd), z[t], sd * trial[t])
        before, old = filter_dates(guide, z, start, stop, now)
        after, new = filter_dates(guide, trial, start, stop, now)
        taken = log_uniform(stream) < after - before + _later_gain(guide, z, stop, old, new)
        for t in range(start, stop):
            z[t] = where(taken, trial[t], z[t])
        now = State(where(taken, new.before, old.before), where(taken, new.h, old.h))
