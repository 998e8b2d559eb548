"""A user's model run over one series at known parameters: its states, and its residuals.

A start is a record of the parameters and of the next date's states. With hidden shocks there are
many, in runs that share their parameters.
"""

import numpy as np

from volsim.core.distributions.kernels import uniforms
from volsim.core.fit_result import PATH, Paths
from volsim.core.fitted import Moved
from volsim.core.fitted_state import FittedState, as_starts
from volsim.core.joint.forecasting import as_floats
from volsim.inference.paths import moments_of_draws, pooled
from volsim.models.own import programs
from volsim.models.own.particles import ParticleFilter
from volsim.numerics import Floats
from volsim.numerics.elementwise import log_of
from volsim.numerics.streams import Streams, digest
from volsim.plugins.model_graph import STATE

_FILTERS, _KEPT = 8, 500  # at a point estimate, and the particles that each hands on
_FOR_A_DRAW, _OF_A_DRAW = 512, 32  # particles: in a posterior draw's filter, and handed on
_MOST_TRACED = 2**14  # particles × quantities, in a filter that smooths
_FOR_RESIDUALS = 2048  # particles


def _pooled(moments: Floats) -> Floats:
    return np.stack(pooled(moments.reshape(*moments.shape[:2], -1))).reshape(moments.shape[1:])


class ByDate(ParticleFilter):
    def scores(self, values: Floats) -> Floats:
        """The probability integral transforms as normal scores, as (dates, series).

        Each series is conditional on the past, and on those before it (Rosenblatt 1952).
        """
        n, g = self.n, len(self.graph.series)
        streams = Streams(digest("residuals", values.tolist()), range(_FILTERS))
        u = uniforms(Streams(streams.child("counts").key, range(1)), n * g).reshape(n, g)
        if self.is_needed:
            found = self.by_date(values.repeat(_FILTERS, 0), _FOR_RESIDUALS, streams, u)
            sums = found[..., 2:].sum(axis=0).reshape(n * g, 3)
            tails = sums[:, :2] / sums[:, 2:]
        else:
            tails = programs.transformer(self.graph)(values, np.hstack([self.rows, u])[None])[1]
        z = programs.normal_scores().across(np.zeros((1, 1)), tails.reshape(-1, 2).T[:, None])
        return np.where(np.isnan(self.rows[:, :g]), np.nan, z.reshape(n, g))

    def _starts(self, values: Floats, ends: Floats) -> FittedState:
        """From (runs, parameters) and (runs, particles, states)."""
        names = [*self.graph.names, *(STATE + name for name in self.graph.first)]
        return as_starts(names, np.hstack([values.repeat(ends.shape[1], 0), np.vstack(list(ends))]))

    def _by_name(self, found: Floats, prefix: str = "") -> dict[str, Floats]:
        each = zip(self.graph.first, np.moveaxis(found, -1, 0), strict=False)
        return {f"{PATH}{prefix}{name}": own for name, own in each}

    def _moved(self, starts: FittedState, moments: Floats, **more: Floats) -> Moved:
        """From (Moments, dates, quantities)."""
        of_variances = moments[..., len(self.graph.first) :].reshape(len(moments), -1)
        return Moved(starts, of_variances, self._by_name(moments) | more)

    def _exactly(self, values: Floats, start: Floats | None = None) -> Moved:
        given, k = values if start is None else np.hstack([values, start]), len(self.graph.first)
        ends, found = programs.tracer(self.graph, start is not None)(given, self.rows[None])
        found[..., k:] = 2 * log_of(found[..., k:])
        each = [moments_of_draws(own) for own in np.moveaxis(found, -1, 0)]
        return self._moved(self._starts(values, ends[:, None]), np.stack(each, axis=-1))

    def _by_particles(
        self, values: Floats, count: int, kept: int, streams: Streams, start: Floats | None = None
    ) -> Moved:
        found = self.smoothed(values, count, kept, Streams(streams.key, range(len(values))), start)
        more = self._by_name(_pooled(found.filtered), "filtered_") if self.graph.is_hidden else {}
        return self._moved(self._starts(values, found.ends), _pooled(found.smoothed), **more)

    @property
    def _of_a_draw(self) -> int:
        return _OF_A_DRAW if self.graph.is_hidden else 1

    def paths(self, draws: Floats, streams: Streams) -> Paths:
        """Over some draws of the parameters, or at a single point."""
        k, g = len(self.graph.first), len(self.graph.series)
        if len(draws) > 1 and self.is_needed:
            found = self._by_particles(draws, _FOR_A_DRAW, self._of_a_draw, streams)
        elif len(draws) > 1:
            found = self._exactly(draws)
        elif self.is_needed:
            count = max(_MOST_TRACED // (k + g), _FOR_A_DRAW)
            found = self._by_particles(draws.repeat(_FILTERS, 0), count, _KEPT, streams)
        else:
            ends, traced = programs.tracer(self.graph, False)(draws, self.rows[None])
            starts, sds = self._starts(draws, ends[None]), traced[..., k:].reshape(1, -1)
            return Paths(starts[None], volatility=sds, own=self._by_name(traced))
        assert found.moments is not None
        own = {name: each[None] for name, each in found.own.items()}
        return Paths(found.starts[None], found.moments[None], own=own)

    def moved_on(self, starts: FittedState, streams: Streams) -> Moved:
        """Each run of starts with the same parameters has a filter, begun at their states."""
        values, states = np.split(as_floats(starts), [len(self.graph.names)], axis=1)
        if not self.is_needed:
            return self._exactly(values, states)
        if len(values) == _FILTERS * _KEPT and (values == values[0]).all():
            kept, start = _KEPT, np.tile(states, (_FILTERS, 1, 1))
        else:
            kept = self._of_a_draw
            runs = states.reshape(len(values) // kept, kept, -1)
            start = np.tile(runs, (1, _FOR_A_DRAW // kept, 1))
        return self._by_particles(values[::kept], start.shape[1], kept, streams, start)
