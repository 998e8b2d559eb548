"""A fitted DCC model. After the margins' own fields, a start has a, b, g and ν (infinite for normal
errors), and then the lower triangles of S, of the next Q and, if g may differ from 0, of N."""

import functools
import math
from collections.abc import Mapping, Sequence

import numpy as np

from volsim.core.batch import Batch
from volsim.core.distributions.base import NORMAL
from volsim.core.distributions.student_t import STUDENT_T
from volsim.core.fit_result import Earlier
from volsim.core.fitted import Future, Request, standard
from volsim.core.fitted_state import FittedState, names_of, with_values
from volsim.core.joint.forecasting import CorrelatedMargins, Known, joined_starts
from volsim.core.observation_driven.fitted import tail_of
from volsim.inference.forecasts import NextStep, of_next_step
from volsim.models.dcc import copula
from volsim.models.dcc.margins import Margins
from volsim.models.dcc.recursion import DccState, scaled
from volsim.models.dcc.second_step import NAMES
from volsim.numerics import Floats


@functools.lru_cache(maxsize=8)
def _fields(size: int, matrices: int) -> tuple[str, ...]:
    return *NAMES, *(f"{name}{i}" for name in "sqn"[:matrices] for i in range(size))


class FittedDcc(CorrelatedMargins):
    def __init__(
        self, margins: Margins, is_asymmetric: bool, is_copula: bool, skipped: int
    ) -> None:
        self._models = [each.method.fitted_model(margins.layout) for each in margins.each]
        super().__init__(self._models)
        self._first_step, self._matrices = margins, 2 + is_asymmetric
        self._is_copula, self._skipped = is_copula, skipped

    def _quantiles(self, start: FittedState) -> tuple[list[Floats], list[Floats]]:
        """Those of each series in the copula, and those of its own errors."""
        dists = (each.method.dynamics().dist for each in self._first_step.each)
        own = [
            copula.quantiles(dist, {name: start[f"{i}.{name}"].item() for name in dist.names})
            for i, dist in enumerate(dists, 1)
        ]
        return [copula.elliptical(start["nu"].item())] * self.series, own

    def _to_margins(self, start: FittedState, x: Floats) -> Floats:
        return copula.mapped(x, *self._quantiles(start)) if self._is_copula else x

    def _to_copula(self, start: FittedState, z: Floats) -> Floats:
        return copula.mapped(z, *self._quantiles(start)[::-1]) if self._is_copula else z

    def records(self, margins: Sequence[FittedState], state: DccState) -> FittedState:
        lower = np.tril_indices(self.series)
        shared = np.concatenate([state.values, *(x[lower] for x in state[1 : 1 + self._matrices])])
        return joined_starts(margins, _fields(len(lower[0]), self._matrices), shared[None])

    def state(self, start: FittedState) -> DccState:
        (shared,), (i, j) = self.split(start)[1], np.tril_indices(self.series)
        matrices = np.zeros((3, self.series, self.series))
        rows = shared[len(NAMES) :].reshape(self._matrices, -1)
        for matrix, packed in zip(matrices, rows, strict=False):
            matrix[i, j] = matrix[j, i] = packed
        return DccState(shared[: len(NAMES)], *matrices)

    def correlated(self, starts: FittedState, future: Future) -> tuple[Floats, Floats | None]:
        shocks = (state := self.state(starts)).shocks(future)
        if future.stress is not None:
            (unmixed,), _ = state.walk(self._to_copula(starts, future.stress[None]), undo=True)
            shocks = future._replace(stress=unmixed).stressed(shocks)
        x, correlations = state.walk(shocks, with_correlations=future.with_moments)
        return self._to_margins(starts, x), correlations if future.with_moments else None

    def known(self, start: FittedState, requests: Sequence[Request]) -> Known:
        state, margins = (
            self.state(start),
            list(zip(self._models, self.split(start)[0], strict=True)),
        )
        nu = float(state.values[-1])
        tail = tail_of(NORMAL, ()) if nu == math.inf else tail_of(STUDENT_T, (nu,))
        moments = [model.next_moments(own, requests[0].x) for model, own in margins]
        tails = (model.tail(own) if self._is_copula else tail for model, own in margins)
        steps = zip(map(NextStep, *zip(*moments, strict=True), tails), requests, strict=True)
        each = [of_next_step(step, wanted.probabilities, wanted.shift) for step, wanted in steps]
        mean, variance = np.transpose(moments)
        found = Known(each, mean, scaled(state.q) * np.sqrt(variance * variance[:, None]), tail)
        are_normal = all(x.method.dist == NORMAL.name for x in self._first_step.each)
        if not self._is_copula or (are_normal and nu == math.inf):
            return found
        sd = np.sqrt(variance)
        return found._replace(
            as_elliptical=lambda y: mean + sd * self._to_copula(start, (y - mean) / sd)
        )

    def without_sd(self, starts: FittedState) -> tuple[str, ...]:
        """Without a copula, the margins' errors have the ν of the multivariate t."""
        found = set[str]()
        for model, own in zip(self._models, self.split(starts)[0], strict=True):
            shared = ["nu"] * ("nu" in names_of(own) and not self._is_copula)
            found.update(model.without_sd(with_values(own, shared, starts["nu"][:, None])))
        return tuple(found)

    def resample(
        self, point: Mapping[str, float], starts: FittedState, original: Batch, future: Future
    ) -> Floats:
        state, margins, each = self.state(starts), self._first_step, []
        z = self._to_margins(starts, state._replace(q=state.s).walk(state.shocks(future))[0])
        for i, own in enumerate(self.split(starts)[0]):
            given = margins.own(point, i), own, margins.batch(original, [i])
            each.append(self._models[i].resample(*given, self.future_of(future, z, i)))
        if each[0].ndim == 2:
            return np.stack(each, axis=2)
        y, measures = (np.stack([own[..., at] for own in each], axis=2) for at in (0, -1))
        return np.concatenate([y, each[0][..., 1:-1], measures], axis=2)

    def innovations(
        self, point: Mapping[str, float], starts: FittedState, original: Batch
    ) -> Floats:
        """The standardised errors with each date's correlations taken out."""
        state, series = self.state(starts), original.after(self._skipped)
        paths = self._first_step.update(series, [Earlier(point, starts, 0)])
        z, _ = self._first_step.errors(series, point, [each(0) for each in paths])
        x = self._to_copula(starts, z.T[None])
        return standard(state._replace(q=state.s).walk(x, undo=True)[0][0])
