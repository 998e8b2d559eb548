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
from volsim.models.dcc.margins import Margins
from volsim.models.dcc.recursion import DccState, scaled
from volsim.models.dcc.second_step import NAMES
from volsim.numerics import Floats
from volsim.numerics.streams import Streams


@functools.lru_cache(maxsize=8)
def _fields(size: int, matrices: int) -> tuple[str, ...]:
    return *NAMES, *(f"{name}{i}" for name in "sqn"[:matrices] for i in range(size))


class FittedDcc(CorrelatedMargins):
    def __init__(self, margins: Margins, is_asymmetric: bool) -> None:
        self._model = margins.method.fitted_model(margins.layout)
        super().__init__(self._model, margins.whole.series)
        self._margins, self._matrices = margins, 2 + is_asymmetric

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
        state = self.state(starts)
        z, correlations = state.walk(state.shocks(future), with_correlations=future.with_moments)
        return z, correlations if future.with_moments else None

    def known(self, start: FittedState, requests: Sequence[Request]) -> Known:
        state, margins = self.state(start), self.split(start)[0]
        nu = float(state.values[-1])
        tail = tail_of(NORMAL, ()) if nu == math.inf else tail_of(STUDENT_T, (nu,))
        moments = [self._model.next_moments(own, requests[0].x) for own in margins]
        steps = zip((NextStep(*own, tail) for own in moments), requests, strict=True)
        each = [of_next_step(step, wanted.probabilities, wanted.shift) for step, wanted in steps]
        mean, variance = np.transpose(moments)
        return Known(each, mean, scaled(state.q) * np.sqrt(variance * variance[:, None]), tail)

    def without_sd(self, starts: FittedState) -> tuple[str, ...]:
        """The margins' errors have the ν of the multivariate t, and not their own."""
        (margins, shared), found = self.split(starts), set[str]()
        for own in margins:
            nu = shared[:, NAMES.index("nu"), None]
            with_nu = with_values(own, ["nu"] if "nu" in names_of(own) else [], nu)
            found.update(self._model.without_sd(with_nu))
        return tuple(found)

    def resample(
        self, point: Mapping[str, float], starts: FittedState, original: Batch, future: Future
    ) -> Floats:
        state, margins, each = self.state(starts), self._margins, []
        z, _ = state._replace(q=state.s).walk(state.shocks(future))
        for i, own in enumerate(self.split(starts)[0]):
            given = margins.own(point, i), own, margins.batch(original, [i])
            each.append(self._model.resample(*given, self.future_of(future, z, i)))
        if each[0].ndim == 2:
            return np.stack(each, axis=2)
        y, measures = (np.stack([own[..., at] for own in each], axis=2) for at in (0, -1))
        return np.concatenate([y, each[0][..., 1:-1], measures], axis=2)

    def innovations(
        self, point: Mapping[str, float], starts: FittedState, original: Batch
    ) -> Floats:
        """The standardised errors with each date's correlations taken out."""
        state, series = self.state(starts), original.after(self._margins.method.dates_skipped)
        paths = self._margins.update(series, [Earlier(point, starts, 0)], Streams(b"", range(1)))
        z = self._margins.errors(series, point, [each(0) for each in paths])
        return standard(state._replace(q=state.s).walk(z.T[None], undo=True)[0][0])
