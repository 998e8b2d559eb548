"""Crank-Nicolson steps for the guide's noise, a block of dates at a time."""

from math import sqrt

from volsim.models.tv_gqarch_m.guide import Guide, State, first_state, follow
from volsim.numerics.arrays import Vector
from volsim.numerics.jit import routine
from volsim.numerics.lanes import Lanes, any_lane, fma, lanes, mask, where
from volsim.numerics.variates import Stream, fill_normal, log_uniform

_SHORTEST, _MOST_BLOCKS = 200, 80  # a bound on their number keeps the cost linear at any β
_STRIDE = 32  # dates between looks at whether a change has been forgotten
_FORGOTTEN = 1e-10


@routine
def _later_gain(guide: Guide, z: Vector, start: int, old: State, new: State) -> Lanes:
    """What the dates from `start` on gain in log weight, if they begin from the new state."""
    gain, apart = lanes(0.0), mask(True)
    for first in range(start, z.rows, _STRIDE):
        apart &= abs(new.h / old.h - 1) + abs(new.before - old.before) > _FORGOTTEN
        if not any_lane(apart):
            break
        before, old = follow(guide, z, first, min(first + _STRIDE, z.rows), old)
        after, new = follow(guide, z, first, min(first + _STRIDE, z.rows), new)
        gain += where(apart, after - before, 0.0)
    return gain


@routine
def renew(guide: Guide, z: Vector, sd: float, trial: Vector, stream: Stream) -> None:
    """`sd` is that of the fresh noise in each proposal, from 0 to 1."""
    n, now = z.rows, first_state(guide)
    blocks = min(-(-n // _SHORTEST), _MOST_BLOCKS)
    fill_normal(stream, trial, n)
    for block in range(blocks):
        start, stop = n * block // blocks, n * (block + 1) // blocks
        for t in range(start, stop):
            trial[t] = fma(sqrt(1 - sd * sd), z[t], sd * trial[t])
        before, old = follow(guide, z, start, stop, now)
        after, new = follow(guide, trial, start, stop, now)
        taken = log_uniform(stream) < after - before + _later_gain(guide, z, stop, old, new)
        for t in range(start, stop):
            z[t] = where(taken, trial[t], z[t])
        now = State(where(taken, new.before, old.before), where(taken, new.h, old.h))
