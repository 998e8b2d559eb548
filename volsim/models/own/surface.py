"""Maximise a particle filter's likelihood, which is noisy and jumps as the parameters change.

Filters run at c, c ± u and c ± 1.8u, for a centre c and some random directions u in units of
standard errors. Those of a direction share their random numbers and their dates of resampling, so
most of their noise cancels. Richardson's extrapolation then gives a value of g'u that skew does not
bias. Regressions over the directions give the gradient g and the Hessian H (Box and Wilson 1951).

The estimate is c − H⁻¹g, and the regression gives its Monte Carlo error. The particles are raised
until that is a tenth of each standard error, most at the dates where the filter is noisiest.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from volsim.core.distributions.kernels import normals
from volsim.models.own.approach import Coordinates, Peak, approach, crossed, inverted
from volsim.models.own.particles import ParticleFilter
from volsim.numerics import Floats, Integers, dense
from volsim.numerics.elementwise import exp_of, log_of
from volsim.numerics.streams import JoinedStreams, Streams

WANTED, TOLERATED = 0.1, 0.3  # Monte Carlo errors, in standard errors
FIRST_COUNT, MOST_COUNT, MOST_WORK = 256, 2**16, 2**25  # particles: at a date, and over all dates
MOST_NUMBERS = 2**22  # in the particles of one filter

_ON_THE_WAY, _AT_THE_PEAK = 1.0, 0.5  # variances of the log likelihood
_LENGTHS = np.array([0.03, 0.12, 0.25, 0.5, 1, 1.5])[:, None]
_FEWEST = 32
_REPEATS, _BLOCK = 16, 16  # filters at one point, and dates that share a number of particles
_MOST_ROUNDS, _MOST_POOLED = 30, 8
_RADIUS, _OUTER = 1.25, 1.8  # in standard errors, and the outer radius over that
QUIET, _NOISIEST = 1.5, 4.0
"""Variances of the log likelihood. Above these, its bias is corrected badly, or not at all."""


class Noisy:
    """A dataset's log likelihood by date. Each call runs new filters."""

    def __init__(self, filters: ParticleFilter, streams: Streams, count: int | None) -> None:
        self.filters, self._streams, self._calls = filters, streams, itertools.count()
        self.counts: Integers = np.full(filters.n, count or FIRST_COUNT)
        self._most = min(MOST_COUNT, MOST_NUMBERS // filters.width) * (count is None)
        self._due, self._bias = np.empty(0, np.int64), 0.0
        self.why_not = ""  # the failure, should the last repeated filters be too noisy

    def streams(self, count: int) -> Streams:
        return Streams(self._streams.child(next(self._calls)).key, range(count))

    def __call__(self, values: Floats) -> Floats:
        return self.filters.by_date(values, self.counts, self.streams(len(values)))[..., 0]

    def coupled(self, values: Floats) -> Floats:
        """From (cases, groups, parameters), near the point of the last `repeated` filters.

        The cases of a group share their random numbers. A log likelihood is too low by half its
        variance, which would favour points where the filter is quiet. That is added back, taking
        the variance to be in proportion to the `_unevenness` of the weights.
        """
        (cases, groups, k), own = values.shape, self.streams(values.shape[1])
        streams = JoinedStreams(b"", range(cases * groups), lambda: [own] * cases)
        found = self.filters.by_date(values.reshape(-1, k), self.counts, streams, due=self._due)
        corrected = found[..., 0] + self._unevenness(found) * self._bias
        return np.asarray(corrected).reshape(cases, groups, -1)

    def _unevenness(self, found: Floats) -> Floats:
        return np.asarray(self._due * (1 / found[..., 1] - 1 / self.counts))

    def repeated(self, values: Floats) -> Floats:
        """Several filters at one point. They have collapsed if most rest on one particle."""
        each = np.tile(values, (_REPEATS, 1))
        found = self.filters.by_date(each, self.counts, self.streams(_REPEATS))
        is_forced = np.diff(self.counts, append=0) != 0
        self._due = ((found[0, :, 1] < 0.5 * self.counts) | is_forced).astype(np.int64)
        usual = float(dense.total(self._unevenness(found)[0])) + 1e-12
        self._bias = min(0.5 * self.variance(found[..., 0]) / usual, 4.0)
        is_lost = not np.isfinite(found[..., 0]).all() or np.median(found[..., 1].min(axis=1)) < 2
        is_undefined = not np.isfinite(found[:, 0, 0]).any()
        self.why_not = "undefined" if is_undefined else "collapsed" if is_lost else "too_noisy"
        return found[..., 0]

    def variance(self, repeats: Floats) -> float:
        """That of the log likelihood, from sums over stretches that are almost independent."""
        found = float(dense.total(_by_block(repeats, 8 * _BLOCK)))
        return found if np.isfinite(found) else np.inf

    def aim_at(self, variance: float, repeats: Floats) -> bool:
        """Raise the particles to give that variance most cheaply. Returns whether they rose."""
        if not self._most or (now := self.variance(repeats)) <= variance:
            return False
        before, n = self.counts[::_BLOCK], len(self.counts)
        own = np.nan_to_num(_by_block(repeats, _BLOCK), nan=10, posinf=10) + 1e-12
        inflation = now / float(dense.total(own)) if now < np.inf else 1.0
        # Little is gained by making the other dates much quieter than those that are at the limit.
        stuck = float(dense.total(own * (is_full := before >= self._most))) * inflation
        need, variance = own * before * ~is_full + 1e-12, max(variance - stuck, stuck / 3)
        shape = np.sqrt(np.maximum(np.maximum(need, np.append(need[1:], 0) / 2), np.median(need)))
        wanted = shape * (dense.total(need / shape) * inflation / variance)
        if (even := dense.total(need) * inflation / variance) < 1.5 * wanted.mean():
            wanted = np.full(len(wanted), even)
        wanted = np.minimum(np.minimum(wanted, 4 * before), self._most)
        wanted *= min(1, MOST_WORK / n / wanted.mean())
        step = 2.0 ** (np.frexp(wanted)[1] - 2)  # so that many dates and datasets have one number
        counts = (
            np.maximum(np.ceil(wanted / step) * step, before).astype(np.int64).repeat(_BLOCK)[:n]
        )
        if has_risen := bool(counts.sum() > 1.1 * self.counts.sum()):
            self.counts = np.minimum(counts, self._most)
        return has_risen

    def settled(self, values: Floats, variance: float) -> Floats:
        """Repeated filters at that point, once their variance is that low, or as low as can be."""
        while self.variance(repeats := self.repeated(values)) > 1.3 * variance:
            if not self.aim_at(variance, repeats):
                break
        return repeats

    def settled_around(self, space: Coordinates, peak: Peak, variance: float) -> float:
        """Settle at a peak, and return the variance there.

        The particles then rise up to fourfold if it is twice as high on the peak's flanks.
        """
        found, k = self.variance(self.settled(space.values(peak.centre), variance)), len(peak.axes)
        why_not, most = self.why_not, 4 * self.counts
        for values in space.values(peak.at(2 * np.vstack([np.eye(k), -np.eye(k)]))):
            if np.isfinite(repeats := self.repeated(values)).all():
                self.aim_at(2 * variance, repeats)
                self.counts = np.minimum(self.counts, most)
        self.why_not = why_not
        return found

    def start_again(self) -> None:
        """Go back to few particles, since a poor starting point may have needed too many."""
        if self._most:
            self.counts = np.full(len(self.counts), _FEWEST)

    def near_a_peak(
        self, space: Coordinates, find: Callable[..., Peak | None], start: Peak | None = None
    ) -> Peak | None:
        """Call `approach` with few particles, and again with more if those were too few."""
        peak = find(self, peak=start)
        while peak is None and self.aim_at(0.5, self.repeated(space.values(space.start))):
            peak = find(self, peak=start)
        if peak and self.aim_at(1.5, self.repeated(space.values(peak.centre))):
            self.settled(space.values(peak.centre), 1.5)
            peak = find(self, peak=peak)
        return peak


def _by_block(repeats: Floats, size: int) -> Floats:
    sums = np.add.reduceat(repeats, np.arange(0, repeats.shape[1], size), axis=1)
    return np.asarray((sums - sums[0]).var(axis=0, ddof=1))


def log_mean(repeats: Floats) -> tuple[float, float]:
    """The log of the mean likelihood of some filters, and its Monte Carlo error."""
    logs = dense.total(repeats)
    terms = exp_of(logs - logs.max())
    error = max(terms.std(ddof=1) / terms.mean(), logs.std(ddof=1)) / np.sqrt(len(terms))
    return float(logs.max() + log_of(terms.mean())), float(error)


class _Design(NamedTuple):
    u: Floats  # (directions, coordinates)
    odd: Floats  # (directions, dates): each date's share of g'u
    even: Floats  # (directions, radii): u'Hu/2


def _design(noisy: Noisy, space: Coordinates, peak: Peak, radius: float) -> _Design:
    """The directions in which the likelihood is undefined are left out."""
    k, square = len(peak.centre), _OUTER * _OUTER
    u = normals(noisy.streams(max(-(-k * (k + 3) // 8) * 6, 24)), k)
    u *= (radius / np.sqrt(dense.total(u * u)))[:, None]
    points = np.array([peak.at(size * u) for size in (0, 1, -1, _OUTER, -_OUTER)])
    here, up, down, far_up, far_down = noisy.coupled(space.values(points))
    odd = (square * (up - down) - (far_up - far_down) / _OUTER) / (2 * (square - 1))
    even = dense.total(np.array([up + down, far_up + far_down]) / 2 - here).T
    kept = np.isfinite(even).all(axis=1)
    return _Design(u[kept], odd[kept], even[kept])


class _Regression(NamedTuple):
    slopes: Floats
    covariance: Floats
    variance: float  # of the residuals

    @classmethod
    def of(cls, x: Floats, y: Floats) -> "_Regression | None":
        """`x` has a row for each regressor."""
        if len(y) < len(x) + 8 or (inverse := inverted(crossed(x, x))) is None:
            return None
        weights = dense.product(inverse, x)
        slopes = dense.total(weights * y)
        errors = y - dense.total(x.T * slopes)
        variance = float(dense.total(errors * errors)) / (len(y) - len(x))
        return cls(slopes, variance * inverse, variance)


class Surface(NamedTuple):
    """The fitted quadratic. All but the `peak` is in units of its axes."""

    peak: Peak
    hessian: Floats
    outer: Floats  # the sum of the outer products of each date's scores
    curvature: Floats  # the Hessian or that sum, made positive definite
    step: Floats
    distance: float  # the step's length in standard errors
    error: Floats  # the Monte Carlo covariance of the step
    ratio: float  # the largest Monte Carlo error, in standard errors
    residual: float  # the variance that the gradient's regression leaves unexplained

    def of_coordinates(self, covariance: Floats) -> Floats:
        axes = self.peak.axes
        return dense.diagonal(dense.product(axes.T, dense.product(covariance, axes)))


def _surface(design: _Design, space: Coordinates, peak: Peak) -> Surface | None:
    u, k = design.u.T, len(peak.centre)
    rows, others = np.tril_indices(k)
    odd = _Regression.of(u, dense.total(design.odd))
    squares = u[rows] * u[others] * np.where(rows == others, 0.5, 1.0)[:, None]
    even = _Regression.of(np.hstack([squares, _OUTER * _OUTER * squares]), design.even.T.ravel())
    if not (odd and even and (inverse := inverted(crossed(u, u))) is not None):
        return None
    scores = dense.product(dense.product(inverse, u), design.odd)
    hessian, outer = np.empty((k, k)), crossed(scores, scores)
    hessian[rows, others] = hessian[others, rows] = even.slopes
    ridge = peak.ridge(1 / np.square(space.widths))
    is_sound = inverted(ridge / 4 - hessian - outer / 8) is not None
    curvature = (-hessian if is_sound else outer) + ridge / 4
    if (covariance := inverted(curvature)) is None:
        return None
    error = dense.product(covariance, dense.product(odd.covariance, covariance))
    step = dense.total(covariance * odd.slopes)
    distance = float(np.sqrt(dense.total(step * odd.slopes)))
    error += covariance * np.square(0.15 * min(distance, 0.5))  # that of H, over the step
    found = Surface(peak, hessian, outer, curvature, step, distance, error, 0.0, odd.variance)
    ratios = found.of_coordinates(error) / found.of_coordinates(covariance)
    # An error of 0.2 in the Hessian is one of a tenth in a standard error.
    blur = (
        even.covariance.diagonal()[rows == others]
        / np.square(np.maximum(curvature.diagonal(), 1))
        / 4
    )
    return found._replace(ratio=float(np.sqrt(max(ratios.max(), blur.max()))))


def _stepped(noisy: Noisy, space: Coordinates, found: Surface) -> Floats:
    """The next centre. A step of over a standard error is tried at several lengths."""
    if found.distance < 1:
        return found.peak.at(found.step)[0]
    points = found.peak.at(_LENGTHS * found.step * np.minimum(1, 4 / found.distance))
    heights = dense.total(noisy.coupled(space.values(points[:, None].repeat(4, axis=1))))
    return np.asarray(points[dense.total(heights).argmax()])


def _climbed(noisy: Noisy, space: Coordinates, peak: Peak) -> Surface | None:
    """The last surface, or None if no maximum was found."""
    radius, variance, pooled = _RADIUS, _ON_THE_WAY, list[_Design]()
    for _ in range(_MOST_ROUNDS):
        at = space.values(peak.centre)
        repeats = noisy.repeated(at) if pooled else noisy.settled(at, variance)
        if not (noise := noisy.variance(repeats)) < 4 * _NOISIEST:
            return None
        pooled.append(_design(noisy, space, peak, radius))
        design = _Design._make(map(np.concatenate, zip(*pooled, strict=True)))
        if not (found := _surface(design, space, peak)):
            radius, pooled = 0.6 * radius, []
            continue
        rounds = len(pooled) * np.square(found.ratio / WANTED)  # that it would take
        if found.distance < 0.25 + 2 * min(found.ratio, TOLERATED):
            if found.ratio <= WANTED or len(pooled) == _MOST_POOLED or noise > 2 * _NOISIEST:
                return found
            if rounds > 4 and found.residual > noise and radius > 0.5:
                radius *= 0.7  # the likelihood is far from a polynomial
            elif rounds <= 4 or not noisy.aim_at(
                variance := noise * max(1.5 / rounds, 0.2), repeats
            ):
                continue
        elif found.distance < 1.5:
            variance = min(variance, _AT_THE_PEAK)
        else:
            variance = _ON_THE_WAY
            noisy.start_again()
        ridge = peak.ridge(0.75 / np.square(space.widths))
        curvature = (found.curvature + found.outer) / 2 + ridge
        centre, pooled = _stepped(noisy, space, found), []
        peak = peak.reshaped(curvature)._replace(centre=centre)
    return None


class Found(NamedTuple):
    space: Coordinates  # an estimate on a bound is among its fixed ones
    surface: Surface | None  # None if nothing is left free, or if it failed
    values: Floats
    repeats: Floats  # filters at those values
    failure: str = ""


def _on_a_bound(noisy: Noisy, found: Found) -> dict[str, float]:
    """A parameter whose coordinate is all but flat, and a bound that is no less likely."""
    space, surface, values, repeats, _ = found
    assert surface
    covariance, (height, error) = inverted(surface.curvature), log_mean(repeats)
    assert covariance is not None
    for each, variance in zip(space.free, surface.of_coordinates(covariance), strict=True):
        higher, is_own = [], np.array(space.graph.names) == each.name
        for bound in (x for x in each[2:] if np.isfinite(x) and variance > 0.4):
            there = noisy.repeated(np.where(is_own, bound, values))
            higher += [bound] if log_mean(there)[0] > height - error else []
        if len(higher) == 1:
            return {each.name: higher[0]}
    return {}


def maximise(noisy: Noisy, space: Coordinates, start: Peak | None = None) -> Found:
    surface, failure, point = None, "", space.start
    if space.free:
        peak = noisy.near_a_peak(space, functools.partial(approach, space=space), start)
        surface = _climbed(noisy, space, peak) if peak else None
        point = surface.peak.at(surface.step)[0] if surface else peak.centre if peak else point
        failure = "" if surface else "not_converged"
    values = space.values(point)
    repeats = noisy.repeated(values) if space.free else noisy.settled(values, _AT_THE_PEAK / 3)
    if not noisy.variance(repeats) < _NOISIEST or (surface and surface.ratio > TOLERATED):
        failure = noisy.why_not
    found = Found(space, surface, values, repeats, failure)
    if surface and not failure and (bound := _on_a_bound(noisy, found)):
        kept = np.array([each.name not in bound for each in space.free])
        rest = Coordinates(space.graph, space.fixed | bound)
        sizes = np.sqrt(dense.total(np.square(surface.peak.axes.T)))[kept]
        return maximise(noisy, rest, Peak(point[kept], np.diag(sizes)))
    return found
