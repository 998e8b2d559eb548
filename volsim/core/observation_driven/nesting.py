"""Restarts from nested models, so that a model's maximum is not below that of one it nests.

These likelihoods can have several local maxima, and a search may miss the highest. Where that is
likely, the next simpler models are fitted too, exactly as they would be alone. If one has a higher
likelihood, the search restarts from its estimates.
"""

import functools
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Self

import numpy as np

from volsim.core.base import Batching
from volsim.core.batch import Batch
from volsim.core.observation_driven import peaks
from volsim.core.observation_driven.likelihood import Filtered, Likelihood
from volsim.core.observation_driven.peaks import Optimum, RowNumbers
from volsim.core.observation_driven.sample import Sample, Specification
from volsim.core.parameters import Values
from volsim.core.restrictions import WithFixed, WithHoldBack
from volsim.core.updating import Refiltering
from volsim.numerics import Bools, Floats
from volsim.numerics.recursions.objective import Maximum
from volsim.numerics.recursions.terms import Number

_MOST_NESTED = 2  # the highest lag order, of any kind, to which a nested model is reduced
_NEGLIGIBLE, _SAME_PEAK = 1e-6, 0.5  # in log likelihood


def fewer(lags: int) -> int:
    """The lag order of the next simpler model. High orders drop straight to 2, to save fits."""
    return min(lags - 1, _MOST_NESTED)


class Searcher(Refiltering, WithHoldBack, WithFixed):
    """An estimator that maximises a compiled likelihood, and can name the models that it nests."""

    batching = Batching(takes_any_lengths=True)

    @abstractmethod
    def standard_form(self, batch: Batch) -> tuple[Specification, Sample]: ...

    @abstractmethod
    def likelihood(self, spec: Specification) -> Likelihood: ...

    def problem(
        self, batch: Batch, held: Mapping[str, Floats | float] | None = None
    ) -> tuple[Likelihood, Sample]:
        """The likelihood and its data. `held` replaces `fixed`, and may differ between datasets."""
        spec, sample = self.standard_form(batch)
        if held := dict(sorted((held or self.fixed).items())):
            spec, sample = replace(spec, held=tuple(held)), sample.holding(list(held.values()))
        return self.likelihood(spec), sample

    def filtered_at(self, batch: Batch, points: Sequence[Mapping[str, float]]) -> Filtered:
        """Filter each dataset at its own values of the parameters."""
        names = self.model_parameters(batch.layout)
        held = {name: np.array([point[name] for point in points]) for name in names}
        likelihood, sample = self.problem(batch, held)
        return likelihood.filter(np.zeros((len(points), len(likelihood.space.names))), sample)

    @abstractmethod
    def search(self, likelihood: Likelihood, sample: Sample) -> Maximum: ...

    def finish(self, optimum: Optimum) -> None:
        """Refine the optimum in place, once every restart has been tried."""

    @abstractmethod
    def nested(self) -> list[Self]:
        """The next simpler models, whose maxima this model's own search might fall short of."""

    @staticmethod
    @abstractmethod
    def point_of(dynamics: object, nested: object, values: Values) -> dict[str, Number]:
        """Map a nested model's values to this model's search coordinates: see `PointOf`."""

    def may_beat_it(self, optimum: Optimum, nested: Sequence[Self]) -> list[Bools]:
        """For each nested model, a mask of the datasets on which it might beat this optimum."""
        return [np.ones(len(optimum.sample.data), bool)] * len(nested)

    @functools.lru_cache(maxsize=256)  # noqa: B019
    def key(self) -> str:
        """Text that is the same for settings of one model on the same dates."""
        return self.simpler().model_dump_json()

    def simpler(self, **changes: object) -> Self:
        """A copy with those settings changed, whose likelihood covers the same dates."""
        update = {"hold_back": self.dates_lost + self.dates_skipped, **changes}
        return self.model_copy(update=update)


class NestedMaxima:
    """The maxima of a model and of those it nests, on one batch.

    Each is computed only once, even for the several models of a sweep: see `Batch.shared`.
    """

    def __init__(self, batch: Batch, method: Searcher) -> None:
        self._batch, self._skipped = batch, method.dates_skipped
        self._known: dict[str, tuple[Maximum, Bools]] = {} if batch.shared is None else batch.shared

    def optimum(self, method: Searcher, rows: RowNumbers | None = None) -> Optimum:
        """The method's optimum on the datasets in `rows`, or on all of them."""
        count, key = len(self._batch.y), method.key()
        batch = self._batch if rows is None else self._batch.take(rows)
        likelihood, sample = method.problem(batch.after(method.dates_skipped - self._skipped))
        if key not in self._known:
            points, no = np.empty((count, len(likelihood.space.names))), np.zeros(count, bool)
            self._known[key] = Maximum(points, np.empty(count), no.copy()), no
        (found, done), rows = self._known[key], np.arange(count) if rows is None else rows
        if len(new := (~done[rows]).nonzero()[0]):
            own = sample if len(new) == count else sample.take(new)
            optimum = Optimum(likelihood, own, method.search(likelihood, own))
            self._raise_to_nested(method, optimum, rows[new])
            method.finish(optimum)
            found.put(rows[new], optimum.found)
            done[rows] = True
        return Optimum(likelihood, sample, found.take(rows))

    def _raise_to_nested(self, method: Searcher, optimum: Optimum, rows: RowNumbers) -> None:
        """Improve `optimum`, which is for the datasets in `rows`, in place from nested models."""
        if method.fixed or not (nested := method.nested()):
            return
        suspects = np.array(method.may_beat_it(optimum, nested), bool)

        def from_nested(own: Optimum, some: RowNumbers) -> Maximum:
            starts = np.repeat(own.found.point[None], len(nested), axis=0)
            for each, suspect, points in zip(nested, suspects[:, some], starts, strict=True):
                if len(chosen := np.flatnonzero(suspect)):
                    lower = self.optimum(each, rows[some[chosen]])
                    points[chosen] = _embedded(lower, own.take(chosen), method)
            return _search_on(own, starts.swapaxes(0, 1))

        optimum.redo(suspects.any(axis=0), from_nested)


def _embedded(nested: Optimum, optimum: Optimum, method: Searcher) -> Floats:
    """The nested model's estimates, as points of the larger model."""
    given = np.hstack([nested.sample.inputs(nested.found.point), optimum.sample.constants])
    points, _ = optimum.likelihood.embedding(nested.likelihood, method.point_of)(given)
    return np.clip(points, *optimum.likelihood.box)


def _search_on(optimum: Optimum, starts: Floats) -> Maximum:
    """Restart from (datasets, starts) where a start is higher, or the maximum fails `is_sound`."""
    likelihood, whole, found = optimum
    floor = np.where(likelihood.is_spike(starts, whole), -np.inf, likelihood.at(starts, whole))
    settled = peaks.is_sound(*optimum) & (found.value >= floor.max(axis=1) - _NEGLIGIBLE)

    def search(own: Optimum, rows: RowNumbers) -> Maximum:
        sample, ends = own.sample, [own.found]
        for start in starts[rows].swapaxes(0, 1):
            # Where the filter is not invertible the likelihood is erratic, and a search is wasted.
            some = np.flatnonzero(likelihood.is_invertible(start[:, None], sample)[:, 0])
            height = likelihood.at(start[:, None], sample)[:, 0]
            stay = Maximum(start, height, np.zeros(len(rows), bool))
            searches = len(some) and _searches_from(likelihood, sample.take(some), start[some])
            for maximise in searches or ():
                ends.append(stay.take(np.arange(len(rows))))
                ends[-1].put(some, maximise)
            ends += [] if searches else [stay]
        return peaks.best(likelihood, sample, Maximum.side_by_side(*ends), floor[rows].max(axis=1))

    optimum.redo(~settled & ~whole.singular, search)
    return found


def _searches_from(likelihood: Likelihood, sample: Sample, start: Floats) -> list[Maximum]:
    rough = likelihood.maximise(start, peaks.smoothed(likelihood, sample))
    end = peaks.sharpen(likelihood, sample, rough)
    if not likelihood.spec.dynamics.has_kinks:
        return [end]
    exact = likelihood.maximise(start, sample)  # this never descends, but it stops at a kink
    is_same_peak = end.converged & (abs(exact.value - end.value) < _SAME_PEAK)
    return [end, exact._replace(converged=exact.converged | is_same_peak)]
