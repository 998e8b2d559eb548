"""Monte Carlo estimators of the log marginal likelihood log p(y), with their numerical errors.

With the posterior kernel k(θ) = p(y | θ) p(θ), and a density g fitted to the posterior's draws:

    prior             p(y) = E p(y | θ) under the prior
    importance        p(y) = E k/g under g
    gelfand_dey       1/p(y) = E g/k under the posterior (Gelfand and Dey 1994)
    newton_raftery    1/p(y) = E 1/p(y | θ) under the posterior (Newton and Raftery 1994)
    chib              p(y) = k(θ*)/p(θ* | y), from Gibbs conditionals (Chib 1995)
    chib_jeliazkov    the same, from acceptance probabilities (Chib and Jeliazkov 2001)

Averaging over the very draws that g was fitted to would bias the estimate. So g is fitted to each
half of the chain, and used with the other half.
"""

import functools
from typing import NamedTuple

import numpy as np

from volsim.core.distributions.normal import NORMAL
from volsim.core.evidence.joint import DrawsByName, Joint
from volsim.core.priors.families import Prior
from volsim.numerics import Floats, dense
from volsim.numerics.constants import LOG_2PI, LOG_PI
from volsim.numerics.elementwise import exp_of, log_gamma_of, log_of
from volsim.numerics.streams import Streams

FEWEST_TERMS = 50  # Kish's effective number of terms in a mean, below which it warns

_DEGREES = 5  # of freedom, of the t distribution that approximates the posterior
_BATCHES = 25  # into which a chain is cut, for standard errors by batch means


class Log(NamedTuple):
    """The log of a Monte Carlo estimate, with the variance of that log."""

    value: float
    variance: float
    terms: float  # the least effective number of terms among the means that it is made of

    def times(self, other: "Log", power: int = 1) -> "Log":
        value, terms = self.value + power * other.value, min(self.terms, other.terms)
        return Log(value, self.variance + other.variance, terms)

    def over(self, other: "Log") -> "Log":
        return self.times(other, -1)


def _log_mean(logs: Floats, dependent: bool = False) -> Log:
    terms = exp_of(logs - logs.max())
    units = np.array([b.mean() for b in np.array_split(terms, _BATCHES)]) if dependent else terms
    mean, count = terms.mean(), np.square(terms.sum()) / np.square(terms).sum()
    return Log(logs.max() + log_of(mean), units.var(ddof=1) / len(units) / (mean * mean), count)


def _log_share(flags: np.ndarray) -> Log:
    return _log_mean(np.where(flags, 0.0, -np.inf))


def _average(one: Log, other: Log) -> Log:
    variance = (one.variance + other.variance) / 4
    return Log((one.value + other.value) / 2, variance, one.terms + other.terms)


class _Ellipse:
    """Normal and t densities, located and scaled by the mean and covariance of some points."""

    def __init__(self, points: Floats) -> None:
        self.centre, self.k = dense.total(points.T) / len(points), points.shape[1]
        self._root = dense.triangle((points - self.centre)[None])[0][0] / np.sqrt(len(points))
        self._log_size = dense.total(log_of(self._root.diagonal()))

    def distance(self, points: Floats) -> Floats:
        return dense.total(
            np.square(dense.product(points - self.centre, dense.inverse(self._root)))
        )

    def log_normal(self, points: Floats) -> Floats:
        return -0.5 * (self.distance(points) + self.k * LOG_2PI) - self._log_size

    def log_t(self, points: Floats) -> Floats:
        half = (_DEGREES + self.k) / 2
        constant = log_gamma_of(half) - log_gamma_of(_DEGREES / 2) - self._log_size
        constant -= self.k / 2 * (log_of(_DEGREES) + LOG_PI)
        return constant - half * log_of(1 + self.distance(points) / _DEGREES)

    def normals(self, streams: Streams) -> Floats:
        return self.centre + dense.product(NORMAL.draw({}, streams, self.k), self._root)

    def ts(self, streams: Streams) -> Floats:
        precision = Prior("gamma", (_DEGREES / 2,) * 2).on("positive").draw(streams.child("t"))
        return self.centre + (self.normals(streams) - self.centre) / np.sqrt(precision)[:, None]


class Evidence:
    """The estimators of log p(y) from one chain. `streams` has a stream for each fresh draw.

    The caller divides each estimate by `mass`, to correct for the truncation of the priors.
    """

    def __init__(self, joint: Joint, draws: DrawsByName, streams: Streams) -> None:
        self._joint, self._values, self._streams = joint, joint.completed(draws), streams
        self._points = joint.points(self._values)

    @functools.cached_property
    def _from_prior(self) -> DrawsByName:
        return self._joint.from_prior(self._streams.child("prior"))

    @functools.cached_property
    def mass(self) -> Log:
        """The prior probability of the region that the priors are truncated to."""
        return _log_share(self._joint.admits(self._from_prior))

    @functools.cached_property
    def _halves(self) -> list[tuple[_Ellipse, Floats, Floats, Streams]]:
        """For each half of the chain: g fitted to the other half, points, log kernels, streams."""
        halves = np.array_split(self._points, 2)
        return [
            (_Ellipse(other), own, self._joint.log_kernel(own), self._streams.child("half", i))
            for i, (own, other) in enumerate(zip(halves, halves[::-1], strict=True))
        ]

    def prior(self) -> Log:
        """The mean likelihood under the prior."""
        return _log_mean(self._joint.log_likelihood(self._from_prior))

    def importance(self) -> Log:
        """The mean of kernel/g under g, a t distribution of the posterior's shape."""
        shape = _Ellipse(self._points)
        points = shape.ts(self._streams.child("importance"))
        return _log_mean(self._joint.log_kernel(points) - shape.log_t(points))

    def gelfand_dey(self) -> Log:
        """1/p(y) is the posterior mean of g/kernel, for any density g. Here g is a normal that is
        cut to where the kernel is above its tenth percentile, which keeps the terms bounded."""
        found = []
        for own, other in (self._halves, self._halves[::-1]):
            (shape, points, kernels, streams), edge = own, np.sort(other[2])[len(other[2]) // 10]
            kept = self._joint.log_kernel(shape.normals(streams)) > edge
            terms = np.where(kernels > edge, shape.log_normal(points) - kernels, -np.inf)
            found.append(_log_share(kept).over(_log_mean(terms, True)))
        return _average(*found)

    def newton_raftery(self) -> Log:
        """The harmonic mean of the likelihood under the posterior."""
        return self.mass.over(_log_mean(-self._joint.log_likelihood(self._values), True))

    def chib(self) -> Log:
        """Chib's identity p(y) = likelihood × prior ÷ posterior ordinate, at the posterior mean."""
        joint, point = self._joint, {name: x.mean() for name, x in self._values.items()}
        assert joint.likelihood.log_ordinate
        values = {name: np.array([x]) for name, x in point.items()}
        above = Log((joint.log_likelihood(values) + joint.log_prior(values))[0], 0, np.inf)
        return above.over(_log_mean(joint.likelihood.log_ordinate(point, self._values), True))

    def chib_jeliazkov(self) -> Log:
        """Chib's identity at the best draw θ*, with p(θ* | y) = g(θ*) E α(θ, θ*)/E α(θ*, θ).

        α is the acceptance probability of an independence chain that proposes from g. The first
        mean is under the posterior, and the second under g.
        """
        found = []
        for own, other in (self._halves, self._halves[::-1]):
            (shape, points, kernels, streams), best = own, other[2].argmax()
            weight = other[2][best] - shape.log_t(other[1][[best]])[0]
            fresh = shape.ts(streams)
            arrivals = np.minimum(weight - (kernels - shape.log_t(points)), 0)
            departures = np.minimum(self._joint.log_kernel(fresh) - shape.log_t(fresh) - weight, 0)
            found.append(
                Log(weight, 0, np.inf).times(_log_mean(departures)).over(_log_mean(arrivals, True))
            )
        return _average(*found)
