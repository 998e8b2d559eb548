"""Compiled generators of normal, uniform, t and GED variates: `count` for each stream."""

import functools
from collections.abc import Callable

import numpy as np

from volsim.numerics import Floats, entry, kernel, lane_count, routine, special
from volsim.numerics.arrays import empty, flat, gather, scatter
from volsim.numerics.elementary import exp, log_of_ordinary
from volsim.numerics.elementwise import log_of, of_each
from volsim.numerics.lanes import Lanes, sqrt, where
from volsim.numerics.portable import sine
from volsim.numerics.streams import (
    States,
    Streams,
    digest,
    gamma_variate,
    log_uniform,
    on_the_circle,
    open_stream,
    split_mix,
    standard_normals,
    uniform,
)

_POOL_ROWS, _MOST_DEALT = 16, 100_000


@kernel
def _shape(nus: Floats, first: int) -> Lanes:
    """The ν of each lane. A failed fit has none, and gets 3 so that the gamma draws terminate."""
    given = empty(nus.shape[1])
    gather(nus, first, given)
    return where(given[0] > 0, given[0], 3.0)


@entry
def _t_scales(nus: Floats, states: States, out: Floats) -> None:
    v = empty(out.shape[1])
    for first in range(0, len(out), lane_count()):
        nu, stream = _shape(nus, first), open_stream(states, first)
        for t in range(v.rows):
            v[t] = sqrt((0.5 * nu - 1) / gamma_variate(stream, 0.5 * nu))
        scatter(v, first, out)


@entry
def _student_ts(nus: Floats, states: States, out: Floats) -> None:
    """Unit-variance t variates, as √((ν − 2)(U^(−2/ν) − 1)) cos θ (Bailey 1994)."""
    v, cosines = empty(out.shape[1]), empty(out.shape[1])
    for first in range(0, len(out), lane_count()):
        nu, stream = _shape(nus, first), open_stream(states, first)
        power = -2 / nu
        for t in range(v.rows):
            v[t], cosines[t] = log_uniform(stream), on_the_circle(stream, True)[0]
        for t in range(v.rows):
            v[t] = sqrt((nu - 2) * (exp(power * v[t]) - 1)) * cosines[t]
        scatter(v, first, out)


@entry
def _geds(nus: Floats, states: States, scale_states: States, out: Floats) -> None:
    """Unit-variance GED variates: uniform between ± a G^(1/ν), with G ~ Gamma(1 + 1/ν)."""
    v = empty(out.shape[1])
    for first in range(0, len(out), lane_count()):
        nu, stream = _shape(nus, first), open_stream(states, first)
        scales = open_stream(scale_states, first)
        log_width = 0.5 * (special.log_gamma(1 / nu) - special.log_gamma(3 / nu))
        for t in range(v.rows):
            reach = exp(log_width + log_of_ordinary(gamma_variate(scales, 1 + 1 / nu)) / nu)
            v[t] = (2 * uniform(stream) - 1) * reach
        scatter(v, first, out)


@entry
def _uniforms(states: States, out: Floats) -> None:
    v = empty(out.shape[1])
    for first in range(0, len(out), lane_count()):
        stream = open_stream(states, first)
        for t in range(v.rows):
            v[t] = uniform(stream)
        scatter(v, first, out)


def _drawn(fill: Callable[..., None], streams: Streams, count: int, *arguments: Floats) -> Floats:
    out = np.empty((len(streams.replicates), count))
    fill(*arguments, streams.states(), out)
    return out


def _column(nu: Floats | float) -> Floats:
    return flat(np.reshape(nu, (-1, 1)))


def normals(streams: Streams, count: int) -> Floats:
    return _drawn(standard_normals, streams, count)


def uniforms(streams: Streams, count: int) -> Floats:
    return _drawn(_uniforms, streams, count)


Draw = Callable[[Streams, int], Floats]


@functools.lru_cache(maxsize=12)
def _pool(draw: Draw, key: bytes, block: int, length: int) -> Floats:
    return draw(Streams(key, range(block * _POOL_ROWS, (block + 1) * _POOL_ROWS)), length)


def dealt(draw: Draw, pool: bytes, streams: Streams, count: int) -> Floats:
    """Like `draw`, but dealt from a pool that is drawn once for all who have its key.

    Each column is a different row of the pool, turned round by a random amount, so the values are
    as independent as new ones. Two callers' means of a column have a correlation of 1/16.
    """
    if (paths := len(streams.replicates)) > _MOST_DEALT:
        return draw(streams, count)
    seed, out = np.frombuffer(streams.key, "<u8")[:1], np.empty((count, paths))
    first, *turns = split_mix(seed, np.arange(1, count + 2, dtype=np.uint64)).tolist()
    for t, turn in enumerate(turns):
        row, at = _pool(draw, pool, t // _POOL_ROWS, paths)[(first + t) % _POOL_ROWS], turn % paths
        out[t, : paths - at], out[t, paths - at :] = row[at:], row[:at]
    return out.T


def _log_uniforms(streams: Streams, count: int) -> Floats:
    return log_of(uniforms(streams, count))


def _cosines(streams: Streams, count: int) -> Floats:
    return sine(uniforms(streams, count))


@routine
def _radius(log_u: Lanes, nu: float) -> Lanes:
    return sqrt((nu - 2) * (exp(-2 / nu * log_u) - 1))


def dealt_student_ts(nu: float, pool: bytes, streams: Streams, count: int) -> Floats:
    """Like `student_ts`, from dealt values of log U and of cos θ."""
    log_u = dealt(_log_uniforms, digest("radii", pool.hex()), streams.child("radii"), count)
    found = of_each(_radius, log_u.T, nu).T
    found *= dealt(_cosines, digest("angles", pool.hex()), streams, count)
    return found


def student_ts(nu: Floats | float, streams: Streams, count: int) -> Floats:
    return _drawn(_student_ts, streams, count, _column(nu))


def t_scales(nu: float, streams: Streams, count: int) -> Floats:
    """The factors that turn standard normal vectors into multivariate t ones of unit variance."""
    return _drawn(_t_scales, streams, count, np.array([[nu]]))


def geds(nu: Floats | float, streams: Streams, count: int) -> Floats:
    return _drawn(_geds, streams.child("scales"), count, _column(nu), streams.states())
