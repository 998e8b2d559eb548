"""The samplers of a target density, and their proposal distribution.

Samplers with independent candidates, for a target f and a proposal g:

    rejection            accept x from g with probability f(x)/(c g(x)), where c = sup f/g
    ratio of uniforms    x = v/u, uniform on 0 < u < √f(v/u) (Kinderman and Monahan 1977)
    resampling           resample draws from g with weights f/g (Rubin 1987)

The ratio of uniforms is centred on the mode. The bounds are found numerically, on a grid.

Metropolis-Hastings chains (Hastings 1970) for a target f: accept x' from q(· | x) with

    probability = min(1, f(x') q(x | x') / (f(x) q(x' | x)))

The tailored chain is that of Geweke and Tanizaki (2003), except that a random-walk step replaces
their exponential proposals. Each function returns the states, as (steps + 1, replicates).
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from volsim.core.distributions.base import NORMAL
from volsim.core.distributions.kernels import uniforms
from volsim.core.distributions.student_t import STUDENT_T
from volsim.models.sampling.density import Density, summit
from volsim.numerics import Bools, Floats
from volsim.numerics.elementwise import exp_of, log_gamma_of, log_of
from volsim.numerics.portable import LOG_2PI, LOG_PI
from volsim.numerics.streams import Streams

LEAST_ACCEPTANCE = 1e-4

_ROUND = 20_000  # the most candidates of one replicate at a time
_SLACK = 1e-6  # in a bound on logs, for the search's own error
_DIFFERENCE = 1e-3  # the finite-difference step, as a share of the proposal's sd
_WIDEST = 1.001  # the largest sd of a tailored proposal, as a multiple of the proposal's sd

_Candidates = tuple[Floats, Bools, Bools]  # values, the accepted, those beyond the bound


class CandidateDensity(NamedTuple):
    """A proposal with this mean and sd: Student-t if `nu` is given, and otherwise normal."""

    mean: float
    sd: float
    nu: float | None

    def shocks(self, streams: Streams, count: int) -> Floats:
        return (STUDENT_T if self.nu else NORMAL).draw({"nu": self.nu or 0}, streams, count)

    def draw(self, streams: Streams, count: int) -> Floats:
        return self.mean + self.sd * self.shocks(streams, count)

    def log_shape(self, z: Floats) -> Floats:
        """The log density of a standardised shock z, minus its value at zero."""
        return -(self.nu + 1) / 2 * log_of(1 + z * z / (self.nu - 2)) if self.nu else -0.5 * z * z

    def log(self, x: Floats) -> Floats:
        top = np.array(-LOG_2PI / 2)
        if nu := self.nu:
            top = log_gamma_of((nu + 1) / 2) - log_gamma_of(nu / 2) - (LOG_PI + log_of(nu - 2)) / 2
        return self.log_shape((x - self.mean) / self.sd) + (top - log_of(self.sd))


class Accepted(NamedTuple):
    draws: Floats  # (replicates, n)
    acceptance: Floats
    unbounded: Bools


def _accept(
    candidates: Callable[[Streams, int], _Candidates], rate: float, n: int, streams: Streams
) -> Accepted:
    """The first n accepted candidates."""
    count = len(streams.replicates)
    draws, (kept, tried) = np.full((count, n), np.nan), np.zeros((2, count), int)
    broken = np.full(count, not rate >= LEAST_ACCEPTANCE)
    for turn in itertools.count():
        if not (wanted := (kept < n) & ~broken).any():
            break
        size = min(int((n if turn == 0 else n / 8) * 1.05 / rate) + 32, _ROUND)
        x, taken, beyond = candidates(streams.child("round", turn), size)
        places = kept[:, None] + taken.cumsum(axis=1)
        needed = (places - taken < n) & wanted[:, None]
        rows, columns = np.nonzero(taken & needed)
        draws[rows, places[rows, columns] - 1] = x[rows, columns]
        kept, tried = np.minimum(places[:, -1], n), tried + needed.sum(axis=1)
        broken |= (beyond & needed).any(axis=1) | (tried > 100 * (n + 10) / rate)
    return Accepted(draws, n / np.maximum(tried, 1), broken)


@functools.lru_cache(maxsize=64)
def _log_bound(f: Density, g: CandidateDensity) -> float:
    return summit(lambda x: f.excess(x, -g.log(x)), f.grid(g.mean))[1]


def rejection(f: Density, g: CandidateDensity, n: int, streams: Streams) -> Accepted:
    """Take x from g with probability f(x)/(c g(x)), where c is the largest f/g."""
    bound = _log_bound(f, g)

    def candidates(own: Streams, size: int) -> _Candidates:
        x = g.draw(own, size)
        odds = f.log(x) - g.log(x) - bound
        log_uniforms = log_of(uniforms(own.child("dice"), size))
        return (x, log_uniforms < odds, odds > _SLACK + 1e-12 * abs(bound))

    return _accept(candidates, f.area * float(exp_of(f.peak[1] - bound)), n, streams)


@functools.lru_cache(maxsize=64)
def _reach(f: Density, side: int) -> float:
    """The largest |x − mode| √f(x) on one side of the mode, with f scaled to 1 at the mode."""
    mode, top = f.peak
    best = summit(lambda x: f.excess(x, 2 * log_of(np.maximum(side * (x - mode), 0))), f.grid())[1]
    return float(exp_of((best - top) / 2))


def share_of_the_box(f: Density) -> float:
    return f.area / (2 * (_reach(f, -1) + _reach(f, 1)))


def ratio_of_uniforms(f: Density, n: int, streams: Streams) -> Accepted:
    """x = mode + v/u, for (u, v) uniform on 0 < u < √f(x), by rejection from a box."""
    (mode, top), left, right = f.peak, _reach(f, -1), _reach(f, 1)

    def candidates(own: Streams, size: int) -> _Candidates:
        u, v = uniforms(own, size), (left + right) * uniforms(own.child("v"), size) - left
        root = exp_of((f.log(mode + v / u) - top) / 2)
        reach = root * v / u / (1 + _SLACK)
        return mode + v / u, u < root, (root > 1 + _SLACK) | (reach > right) | (reach < -left)

    return _accept(candidates, share_of_the_box(f), n, streams)


def resampling(
    f: Density, g: CandidateDensity, size: int, n: int, streams: Streams
) -> tuple[Floats, Floats, Floats]:
    """Resample n of `size` candidates from g, with probabilities proportional to f/g.

    Returns the draws, the candidates and their probabilities.
    """
    x = g.draw(streams, size)
    logs = f.log(x) - g.log(x)
    weights = exp_of(logs - logs.max(axis=1, keepdims=True))
    weights = weights / weights.sum(axis=1, keepdims=True)
    pairs = zip(weights.cumsum(axis=1), uniforms(streams.child("dice"), n), strict=True)
    chosen = np.minimum([edges.searchsorted(u * edges[-1]) for edges, u in pairs], size - 1)
    return np.take_along_axis(x, chosen, axis=1), x, weights


def _states(f: Density, g: CandidateDensity, shocks: Floats) -> Floats:
    """An array for the states, starting at g's mean, or at f's median if f has no mass there."""
    possible = np.isfinite(f.log(np.array([g.mean]))[0])
    return np.full((len(shocks) + 1, shocks.shape[1]), g.mean if possible else f.median)


def independence(f: Density, g: CandidateDensity, shocks: Floats, log_uniforms: Floats) -> Floats:
    x = _states(f, g, shocks)
    x[1:] = g.mean + g.sd * shocks
    weights = f.log(x) - g.log(x)
    for t, log_u in enumerate(log_uniforms):
        stays = ~(log_u < weights[t + 1] - weights[t])
        np.copyto(x[t + 1], x[t], where=stays)
        np.copyto(weights[t + 1], weights[t], where=stays)
    return x


def random_walk(f: Density, g: CandidateDensity, shocks: Floats, log_uniforms: Floats) -> Floats:
    x = _states(f, g, shocks)
    height = f.log(x[0])
    for t, (z, log_u) in enumerate(zip(shocks, log_uniforms, strict=True)):
        proposed = f.log(trial := x[t] + g.sd * z)
        taken = log_u < proposed - height
        x[t + 1], height = np.where(taken, trial, x[t]), np.where(taken, proposed, height)
    return x


def _taylor(f: Density, g: CandidateDensity, x: Floats) -> Floats:
    """log f at x, and the mean and sd of the normal that matches it there to second order.

    Where log f is convex, or so flat that the step would overshoot, the random walk's are used.
    """
    h = _DIFFERENCE * g.sd
    below, here, above = f.log(x + np.array([[-h], [0], [h]]))
    slope, bend = (above - below) / (2 * h), (2 * here - above - below) / (h * h)
    fits = np.isfinite(bend) & (bend * np.square(_WIDEST * g.sd) > 1)
    sd = np.where(fits, 1 / np.sqrt(bend), g.sd)
    return np.array([here, np.where(fits, x + slope / bend, x), sd])


def tailored(f: Density, g: CandidateDensity, shocks: Floats, log_uniforms: Floats) -> Floats:
    x = _states(f, g, shocks)
    now = _taylor(f, g, x[0])
    for t, (z, log_u) in enumerate(zip(shocks, log_uniforms, strict=True)):
        height, centre, sd = now
        proposed, back, width = new = _taylor(f, g, trial := centre + sd * z)
        correction = g.log_shape((x[t] - back) / width) - g.log_shape(z) + log_of(sd / width)
        taken = log_u < proposed - height + correction
        x[t + 1], now = np.where(taken, trial, x[t]), np.where(taken, new, now)
    return x
