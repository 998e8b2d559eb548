"""Forecasts whose shocks are the fit's own residuals, and not draws from its distribution.

That is filtered historical simulation (Barone-Adesi, Giannopoulos and Vosper 1999). The next value
has one outcome for each residual, so the first step needs no random numbers.
"""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np

from volsim.core.batch import Batch, Layout
from volsim.core.distributions.kernels import uniforms
from volsim.core.fit_result import Earlier
from volsim.core.fitted import FittedModel, Future, Request, Simulated, standard
from volsim.core.fitted_state import FittedState
from volsim.core.forecasting import Fitted, Forecaster
from volsim.core.joint.forecasting import JointModel, Known, Outcomes
from volsim.core.settings import SettingError
from volsim.inference.empirical import FEWEST_FOR_PARETO, Empirical
from volsim.inference.forecasts import Forecasts, NextStep, of_next_step
from volsim.numerics import Floats, Integers
from volsim.numerics.streams import Streams

Shocks = Literal["model", "residuals", "pareto"]


def check_pool(shocks: str, count: int, probabilities: Sequence[float] = ()) -> None:
    """Raise `SettingError` if so many residuals are too few for their tails."""
    p = min(probabilities, default=1.0)
    needed = {"model": 0, "residuals": math.ceil(1 / p - 1e-9), "pareto": FEWEST_FOR_PARETO}[shocks]
    if count < needed:
        what = "to fit its tails" if shocks == "pareto" else f"for the tail probability {p:g}"
        problem = f'is "{shocks}", which needs {needed:,} observations {what}. There are {count:,}'
        raise SettingError("shocks", problem)


class Pool:
    """Standardised innovations, as (dates,) or (dates, series). A draw takes a whole date."""

    def __init__(self, values: Floats, has_pareto_tails: bool) -> None:
        self.values, self.has_pareto_tails = values, has_pareto_tails

    @functools.cached_property
    def _tails(self) -> list[tuple[Empirical, Integers]]:
        """Each series' distribution, and the ranks of its values."""
        each = self.values.reshape(len(self.values), -1).T
        return [(Empirical(x, True), x.argsort(kind="stable").argsort()) for x in each]

    def draw(self, streams: Streams, steps: int) -> Floats:
        """With Pareto tails, a value in a tail is drawn afresh from those of about its rank."""
        count = len(self.values)
        within, dates = np.modf(uniforms(streams.child("residuals"), steps) * count)
        found = self.values[picks := dates.astype(np.intp)]
        for i, (law, ranks) in enumerate(self._tails if self.has_pareto_tails else ()):
            own = np.atleast_3d(found)[..., i]
            own[:] = law.smoothed(own, (ranks[picks] + within) / count)
        return found


class _Next(NamedTuple):
    mean: Floats  # of each series. NaN if it needs regressors that are not given
    sd: Floats
    outcomes: Floats  # (residuals, series)


class Resampled(JointModel):
    """A model of one series or of several, whose shocks come from a pool."""

    def __init__(self, model: FittedModel, pool: Pool) -> None:
        self._model, self._pool, self.is_joint = model, pool, model.is_joint
        self.mean_needs_regressors = model.mean_needs_regressors
        self.all_needs_regressors = model.all_needs_regressors
        self.knows_correlations = isinstance(model, JointModel) and model.knows_correlations

    def simulate(self, starts: FittedState, future: Future) -> Simulated:
        shocks = self._pool.draw(future.streams, future.steps)
        found = self._model.simulate(starts, future._replace(shocks=shocks))
        if found.expected is None:
            return found
        # The model's own mean variance is for its own shocks. Bounded ones have every moment.
        lacking = 0 * found.expected if self._pool.has_pareto_tails else 0.0
        return found._replace(expected=np.square(found.volatility) + lacking)

    def resample(
        self, point: Mapping[str, float], starts: FittedState, original: Batch, future: Future
    ) -> Floats:
        shocks = self._pool.draw(future.streams, future.steps)
        return self._model.resample(point, starts, original, future._replace(shocks=shocks))

    def without_sd(self, starts: FittedState) -> tuple[str, ...]:
        return self._model.without_sd(starts) if self._pool.has_pareto_tails else ()

    def _next(self, start: FittedState, x: Floats | None) -> _Next:
        shocks = self._pool.values[:, None]
        future = Future(
            Streams(b"", range(len(shocks))), 1, x if x is None else x[:1], shocks, True
        )
        values, sd, mean, *_ = self._model.simulate(start, future)
        assert mean is not None
        outcomes, sd, mean = (
            np.broadcast_to(each, values.shape).reshape(len(values), -1)
            for each in (values, sd, mean)
        )
        is_unknown = x is None and self.mean_needs_regressors
        return _Next(mean[0] + (np.nan if is_unknown else 0.0), sd[0], outcomes)

    def _of_each(self, following: _Next, requests: Sequence[Request]) -> list[Forecasts]:
        found = []
        for mean, sd, y, request in zip(
            *following[:2], following.outcomes.T, requests, strict=True
        ):
            step = NextStep(mean, sd * sd, Empirical((y - mean) / sd, self._pool.has_pareto_tails))
            found.append(of_next_step(step, request.probabilities, request.shift))
        return found

    def exact(self, start: FittedState, request: Request) -> Forecasts:
        return self._of_each(self._next(start, request.x), [request])[0]

    def known(self, start: FittedState, requests: Sequence[Request]) -> Known | None:
        assert isinstance(self._model, JointModel)
        if not (own := self._model.known(start, [each._replace(steps=1) for each in requests])):
            return None
        following = self._next(start, requests[0].x)
        outcomes = Outcomes(following.outcomes, self._pool.has_pareto_tails)
        return own._replace(series=self._of_each(following, requests), outcomes=outcomes)


class WithShocks(Forecaster):
    """A method whose residuals are its innovations, since it hides no volatility."""

    study_only = frozenset({"shocks"})

    shocks: Shocks = "model"
    """The innovations of its forecasts: from the fitted distribution, from the standardised
    "residuals" (filtered historical simulation), or from those with generalised "pareto" tails."""

    def check_shocks(self, layout: Layout, probabilities: Sequence[float]) -> None:
        check_pool(self.shocks, self._residual_count(layout), probabilities)

    def _residual_count(self, layout: Layout) -> int:
        return layout.n - getattr(self, "dates_lost", 0)

    def innovations(self, fitted: Fitted) -> Floats:
        """The standardised innovations of a fit to those dates."""
        series, point, starts, paths = fitted
        if (own := self.fitted_model(series.layout).innovations(point, starts, series)) is not None:
            return own
        series = series.after(self.dates_skipped)
        paths = paths or self.update(series, [Earlier(point, starts, 0)], Streams(b"", range(1)))(0)
        last = slice(-self._residual_count(series.layout), None)
        sd = None if paths.volatility is None else paths.volatility[0, last]
        z = (
            self.residuals(series, point, sd)
            if paths.residuals is None
            else paths.residuals[0, last]
        )
        assert z is not None
        return standard(z[~np.isnan(z)])

    def model_ahead(self, layout: Layout, fitted: Callable[[], Fitted]) -> FittedModel:
        model = self.fitted_model(layout)
        if self.shocks == "model":
            return model
        return Resampled(model, Pool(self.innovations(fitted()), self.shocks == "pareto"))
