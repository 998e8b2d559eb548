"""Move a hidden state through new dates, at parameters that stay as they are.

Each draw of the parameters is an island with a small, fully adapted particle filter of its own. An
island's first particles are the states of other draws, so the dependence between the parameters and
the state at the fit's last date is left out.
"""

from collections.abc import Callable, Sequence

import numpy as np

from volsim.core.distributions.kernels import uniforms
from volsim.core.fitted_state import FittedState, evenly
from volsim.numerics import Floats
from volsim.numerics.elementwise import exp_of
from volsim.numerics.streams import Streams

_ISLANDS, _PARTICLES = 1000, 32

Step = Callable[[FittedState, int, Streams], tuple[Floats, FittedState, Floats]]
"""Moves (islands, particles) through one date, with a stream for each island. It returns their log
weights, the moved particles, and values to trace as (quantities, islands, particles)."""


def move(
    starts: FittedState, hidden: Sequence[str], dates: range, streams: Streams, step: Step
) -> tuple[FittedState, Floats]:
    """One particle of each island after the dates, and a trace of (quantities, islands, dates)."""
    islands, order = np.arange(_ISLANDS)[:, None], np.arange(_PARTICLES)
    chosen = np.resize(evenly(starts, _ISLANDS), _ISLANDS)
    cloud, traces = np.repeat(chosen[:, None], _PARTICLES, axis=1), []
    for name in hidden:
        cloud[name] = chosen[name][(islands + order * (_ISLANDS // _PARTICLES)) % _ISLANDS]
    for t in dates:
        own = Streams(streams.child("date", t).key, range(_ISLANDS))
        log_weights, cloud, traced = step(cloud, t, own)
        covered = exp_of(log_weights - log_weights.max(axis=1, keepdims=True)).cumsum(axis=1)
        offset, turn = uniforms(own.child("resampling"), 2).T[..., None]
        # Systematic resampling, from a random place, so that the first particle is a fair draw.
        points = (offset + (order + (turn * _PARTICLES).astype(int)) % _PARTICLES) / _PARTICLES
        parents = (covered[:, None, :-1] < (points * covered[:, -1:])[..., None]).sum(axis=2)
        cloud = cloud[islands, parents]
        traces.append(traced[:, islands[:, 0], parents[:, 0]])
    return cloud[:, 0].copy(), np.stack(traces, axis=2)
