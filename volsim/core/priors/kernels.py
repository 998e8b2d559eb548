"""The normal and gamma draws that the priors' draws are made of, one for each stream."""

import numpy as np

from volsim.numerics import Floats, entry, lane_count, special
from volsim.numerics.arrays import empty, scatter
from volsim.numerics.lanes import any_lane, fma, lanes, mask, where
from volsim.numerics.streams import States, Streams
from volsim.numerics.variates import gamma_variate, log_uniform, normal_pair, open_stream


@entry
def _normals(states: States, mean: float, sd: float, limit: float, out: Floats) -> None:
    """Normal variates truncated to (−limit, limit), by rejection."""
    value = empty(out.shape[1])
    for first in range(0, len(out), lane_count()):
        stream, wanted = open_stream(states, first), mask(True)
        while any_lane(wanted):
            value[0] = where(wanted, fma(sd, normal_pair(stream, wanted)[0], mean), value[0])
            wanted &= abs(value[0]) >= limit
        scatter(value, first, out)


@entry
def _fill_gammas(states: States, shape: float, out: Floats) -> None:
    """Gamma variates, as Gamma(shape + 1) × U^(1/shape), which also holds for a shape under 1."""
    value = empty(out.shape[1])
    for first in range(0, len(out), lane_count()):
        stream = open_stream(states, first)
        value[0] = gamma_variate(stream, lanes(shape + 1)) * special.exp(
            log_uniform(stream) / shape
        )
        scatter(value, first, out)


def normals(mean: float, sd: float, limit: float, streams: Streams) -> Floats:
    out = np.empty((len(streams.replicates), 1))
    _normals(streams.states(), mean, sd, limit, out)
    return out[:, 0]


def gammas(shape: float, streams: Streams) -> Floats:
    out = np.empty((len(streams.replicates), 1))
    _fill_gammas(streams.states(), shape, out)
    return out[:, 0]
