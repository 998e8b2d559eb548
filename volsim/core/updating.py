"""Move a fit on through new dates, at the same estimates. There are two ways to do it."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from volsim.core.base import WithResiduals
from volsim.core.batch import Batch, Layout
from volsim.core.fit_result import Earlier, Paths
from volsim.core.fitted import FittedModel
from volsim.numerics.streams import States, Streams, offspring

_DATES_AT_ONCE = 250  # so that memory stays bounded


def _moved_on(model: FittedModel, earlier: Earlier, series: Batch, state: States) -> Paths:
    starts, n, parts = earlier.starts, series.layout.n, []
    for first in range(n - earlier.new, n, _DATES_AT_ONCE):
        end = min(first + _DATES_AT_ONCE, n)
        layout = replace(series.layout, n=end)
        known = replace(series, layout=layout, y=series.y[:, :end], x=series.x[:, :end])
        streams = offspring(state, "update")
        starts, moments, own = model.moved_on(starts, known, end - first, streams)
        parts.append(Paths(moments=moments, own=own).arrays())
    traced = {name: np.concatenate([x[name] for x in parts], -1) for name in next(iter(parts), ())}
    return Paths.of({name: x[None] for name, x in (traced | {"starts": starts}).items()})


class Updatable(WithResiduals):
    """A method with a `FittedModel`, whose state an update moves through the new dates alone."""

    @abstractmethod
    def fitted_model(self, layout: Layout) -> FittedModel:
        """The model that goes on from the `Paths.starts` of a fit."""

    def update(
        self, batch: Batch, earlier: Sequence[Earlier], streams: Streams
    ) -> Callable[[int], Paths]:
        """Each series' paths at its earlier estimates, by its row."""
        model, states = self.fitted_model(batch.layout), streams.states()
        return lambda row: _moved_on(model, earlier[row], batch.only(row), states[row])


class Refiltering(Updatable):
    """A method whose update filters the whole series again, and so gives paths at every date."""

    @abstractmethod
    def update(
        self, batch: Batch, earlier: Sequence[Earlier], streams: Streams
    ) -> Callable[[int], Paths]: ...
