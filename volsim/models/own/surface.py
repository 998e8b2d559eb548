"""Maximise a particle filter's likelihood, which is noisy and jumps as the parameters change.

Filters run at c, c ± u and c ± 1.8u, for a centre c and some random directions u in units of
standard errors. Those of a direction share their random numbers and their dates of resampling, so
most of their noise cancels. Richardson's extrapolation then gives a value of g'u that skew does not
bias. Regressions over the directions give the gradient g and the Hessian H (Box and Wilson 1951).

The estimate is c − H⁻¹g, and the regression gives its Monte Carlo error. The particles are raised
until that is a tenth of each standard error, most at the dates where the filter is noisiest.
"""

import functools
from typing import NamedTuple

import numpy as np

from volsim.core.distributions.kernels import normals
from volsim.models.own.approach import Coordinates, Peak, approach, crossed, inverted
from volsim.models.own.noisy import Noisy, log_mean
from volsim.numerics import Floats, dense

WANTED, TOLERATED = 0.1, 0.3  # Monte Carlo errors, in standard errors
_ON_THE_WAY, _AT_THE_PEAK = 1.0, 0.5  # variances of the log likelihood
_LENGTHS = np.array([0.03, 0.12, 0.25, 0.5, 1, 1.5])[:, None]
_MOST_ROUNDS, _MOST_POOLED = 30, 8
_RADIUS, _OUTER = 1.25, 1.8  # in standard errors, and the outer radius over that
QUIET, _NOISIEST = 1.5, 4.0
"""Variances of the log likelihood. Above these, its bias is corrected badly, or not at all."""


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
    ridge = peak.ridge(space.floors)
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
    of_the_diagonal = even.covariance.diagonal()[rows == others]
    blur = of_the_diagonal / np.square(2 * np.maximum(curvature.diagonal(), 1))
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
            if rounds <= 4:
                continue
            if found.residual > noise and radius > 0.5:
                radius *= 0.7  # the likelihood is far from a polynomial
            elif not noisy.aim_at(variance := noise * max(1.5 / rounds, 0.2), repeats):
                continue
        elif found.distance < 1.5:
            variance = min(variance, _AT_THE_PEAK)
        else:
            variance = _ON_THE_WAY
            noisy.start_again()
        ridge = peak.ridge(0.75 * space.floors)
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
