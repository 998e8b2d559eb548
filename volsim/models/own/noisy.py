"""A particle filter's log likelihood of one dataset, with as many particles as a search needs.

A stretch of dates with N particles adds about c/N to its variance, and repeated filters measure
each c. The cheapest way to a given variance makes N proportional to √c.
"""

import itertools
from collections.abc import Callable

import numpy as np

from volsim.models.own.approach import Coordinates, Peak
from volsim.models.own.particles import ParticleFilter
from volsim.numerics import Floats, Integers, dense
from volsim.numerics.elementwise import exp_of, log_of
from volsim.numerics.streams import JoinedStreams, Streams

MOST_NUMBERS = 2**22  # in the particles of one filter

_FEWEST, _FIRST, _MOST, _MOST_IN_ALL = 32, 256, 2**16, 2**25  # particles
_REPEATS, _BLOCK = 16, 16  # filters at one point, and dates that share a number of particles


class Noisy:
    """A dataset's log likelihood by date. Each call runs new filters."""

    def __init__(self, filters: ParticleFilter, streams: Streams, count: int | None) -> None:
        self.filters, self._streams, self._calls = filters, streams, itertools.count()
        self.counts: Integers = np.full(filters.n, count or _FIRST)
        self._most = min(_MOST, MOST_NUMBERS // filters.width) * (count is None)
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
        wanted *= min(1, _MOST_IN_ALL / n / wanted.mean())
        step = 2.0 ** (np.frexp(wanted)[1] - 2)  # so that many dates and datasets have one number
        rounded = np.clip(np.ceil(wanted / step) * step, before, self._most).astype(np.int64)
        counts = rounded.repeat(_BLOCK)[:n]
        if has_risen := bool(counts.sum() > 1.1 * self.counts.sum()):
            self.counts = counts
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
