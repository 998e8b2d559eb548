"""The [forecast] table: a study draws some more dates, hides them, and scores forecasts of them.

A forecast is a parameter whose true value differs by replicate. It is known by its name alone, so a
user's estimator is scored like a built-in one.
"""

import functools
import re
from dataclasses import dataclass, replace
from typing import Annotated, Any, ClassVar, NamedTuple

import numpy as np
from pydantic import Field

from volsim.core import forecasting
from volsim.core.base import Process
from volsim.core.batch import Batch, Layout
from volsim.core.estimates import Estimates, blank_table, plain_table
from volsim.core.fitted import Request
from volsim.core.fitted_state import FittedState
from volsim.core.forecasting import Fitted, Forecaster, Steps, TailProbabilities
from volsim.core.mcmc import Mcmc, runs_of
from volsim.core.settings import SettingError, Whole
from volsim.fitting.cell import FORECASTS_REVISION, seconds_to_forecast
from volsim.fitting.forecasts import of_each_series
from volsim.inference.forecasts import ESTIMATE, LOWER, SE, UPPER, Quantity
from volsim.inference.measures import digits_of, probability_of
from volsim.numerics import Floats, lane_count
from volsim.numerics.streams import Streams
from volsim.plugins import stacks
from volsim.study.cell import StudyCell, as_series

_RISK, _HITS = "value_at_risk", "hit_rate"
_NAME = re.compile(
    rf"forecast_(?:(return|variance)|{_RISK}_([0-9]+))_([0-9]{{1,9}})(?:_of_([0-9]{{1,9}}))?"
)


class Ahead(Steps):
    name: ClassVar[str] = "[forecast]"

    horizon: Annotated[Whole, Field(ge=1, le=100)] = 1
    tail_probabilities: TailProbabilities = Field(default=[0.01, 0.05])


class Forecast(NamedTuple):
    quantity: Quantity
    step: int
    series: int = 1

    @classmethod
    def named(cls, name: str) -> "Forecast | None":
        if not (found := _NAME.fullmatch(name)):
            return None
        quantity = Quantity(found[1] or _RISK, probability_of(f"q{found[2]}"))
        own = cls(quantity, int(found[3]), int(found[4] or 1))
        return own if own.name == name else None

    @property
    def name(self) -> str:
        (kind, p), of = self.quantity, f"_of_{self.series}" if self.series != 1 else ""
        return f"forecast_{kind}{f'_{digits_of(p)}' if p else ''}_{self.step}{of}"


@dataclass(frozen=True, kw_only=True)
class ForecastCell(StudyCell):
    ahead: Ahead
    longer: Process  # the same process with the hidden dates

    def source(self) -> dict[str, Any]:
        return super().source() | {"forecast": self.ahead.identity()}

    @property
    def revision(self) -> str:
        return f"{super().revision}.{FORECASTS_REVISION}"

    @property
    def may_have_own_truths(self) -> bool:
        return True

    @functools.cached_property
    def _made(self) -> list[Forecast]:
        """The forecasts that a built-in method makes. A joint one gives no value at risk."""
        if not isinstance(self.estimator, Forecaster):
            return []
        risks = [] if self.estimator.joint else self.ahead.tail_probabilities
        quantities = [
            Quantity("return"),
            Quantity("variance"),
            *(Quantity(_RISK, p) for p in risks),
        ]
        steps, series = range(1, self.ahead.horizon + 1), range(1, max(self.layout.series, 1) + 1)
        return [Forecast(each, step, j) for j in series for each in quantities for step in steps]

    @functools.cached_property
    def forecasts(self) -> dict[int, Forecast]:
        """Every forecast among the parameters, by its index there."""
        each = [*map(Forecast.named, super().parameters), *self._made]
        return {i: own for i, own in enumerate(each) if own}

    @functools.cached_property
    def _risks(self) -> dict[int, Forecast]:
        return {i: own for i, own in self.forecasts.items() if own.quantity.probability}

    @functools.cached_property
    def parameters(self) -> list[str]:
        hits = (each.name.replace(_RISK, _HITS) for each in self._risks.values())
        return [*super().parameters, *(each.name for each in self._made), *hits]

    @property
    def truth(self) -> list[float | None]:
        own = super().truth[: len(self.parameters) - len(self._risks)]
        return [*own, *(each.quantity.probability for each in self._risks.values())]

    def check(self) -> None:
        series = max(self.shape.series, 1)
        for each in self.forecasts.values():
            if not (0 < each.step <= self.ahead.horizon and 0 < each.series <= series):
                limits = f"forecast.horizon is {self.ahead.horizon}, for {series} series"
                raise SettingError("", f"reports {each.name}, but {limits}")
        if len(set(self.parameters)) < len(self.parameters):
            raise SettingError("", "reports a hit rate, which the study adds. Leave it out")
        forecasting.check_paths(self.ahead.paths, self.ahead.horizon, self.layout.series or 1)
        if isinstance(self.estimator, Forecaster):
            self.estimator.check_shocks(self.layout, self.ahead.tail_probabilities)

    @functools.cached_property
    def _method(self) -> Any:
        own = {"horizon": self.ahead.horizon, "paths": self.ahead.paths}
        return self.estimator.model_copy(update=own) if self._made else self.estimator

    @functools.cached_property
    def seconds(self) -> float:
        usual = self.process.seconds(self.shape) + self.estimator.seconds(self.layout)
        return usual + seconds_to_forecast(self._method, self.layout)

    @property
    def _whole(self) -> Layout:
        return replace(self.shape, n=self.shape.n + self.ahead.horizon)

    def datasets(self, replicates: range) -> Batch:
        batch = self._drawn(self.longer, replicates, True)
        is_ready = self.estimator.is_users or not self.has_users_data
        return batch if is_ready else as_series(batch, self._whole)

    def seen(self, batch: Batch) -> Batch:
        n, cut = batch.layout.n - self.ahead.horizon, (self.shape.n, self._whole.n)
        y, x = np.ascontiguousarray(batch.y[:, :n]), batch.x[:, :n]
        latent, objects = (stacks.first_dates(own, *cut) for own in (batch.latent, batch.objects))
        layout = replace(batch.layout, n=n)
        return replace(batch, layout=layout, y=y, x=x, latent=latent, objects=objects)

    def _with_forecasts(self, whole: Batch, streams: Streams) -> Estimates:
        method, batch = self._method, self.seen(whole)
        chains = [streams.child("chain", i) for i in range(runs_of(method))]
        fits = [
            method.fit(batch, own) for own in (chains if isinstance(method, Mcmc) else [streams])
        ]
        found = method.estimate(batch, streams) if fits[1:] else fits[0].estimates
        model, table = method.fitted_model(self.layout), blank_table(len(batch.y), len(self._made))
        has_x = model.mean_needs_regressors or model.all_needs_regressors
        wanted = self.ahead.horizon, tuple(self.ahead.tail_probabilities)
        states = np.stack([own.states() for own in chains], axis=1)

        def fitted(row: int, starts: FittedState) -> Fitted:
            point = dict(zip(self.parameters, found.table[row, :, 0].tolist(), strict=False))
            return Fitted(batch.only(row), point, starts.ravel())

        for row in np.flatnonzero(~found.failed).tolist():
            request = Request(*wanted, x=whole.x[row, batch.layout.n :] if has_x else None)
            starts = np.concatenate([each.starts_of(row) for each in fits])
            model = method.model_ahead(self.layout, functools.partial(fitted, row, starts))
            given = starts, None, states[row].copy, method.paths, request
            each = of_each_series(model, self.layout, *given)
            for i, (quantity, step, series) in enumerate(self._made):
                own = each[series - 1]
                fields = own.values[own.quantities.index(quantity), :, step - 1]
                table[row, i, :4] = fields[[ESTIMATE, SE, LOWER, UPPER]]
                if fields[SE] == 0:  # known given the estimates, which is no interval for the truth
                    table[row, i, 1:] = np.nan
        is_lost = ~np.isfinite(table[..., 0]).all(axis=1) & ~found.not_finite
        failures, table = (
            {**found.failures, "no_forecast": is_lost},
            np.hstack([found.table, table]),
        )
        return replace(found, table=table, failures=failures, concerns={})

    def _estimate(self, batch: Batch, streams: Streams) -> Estimates:
        if not self._made:
            return self.estimator.estimate(self.seen(batch), streams)
        size, parts = lane_count() if isinstance(self.estimator, Mcmc) else len(batch.y), []
        for first in range(0, len(batch.y), size):  # the fit of a sampler keeps its draws
            rows = slice(first, first + size)
            own = replace(streams, replicates=streams.replicates[rows])
            parts.append(self._with_forecasts(batch.take(rows), own))
        return Estimates.join(parts)

    def estimate(self, replicates: range, batch: Batch) -> Estimates:
        found = super().estimate(replicates, batch)
        if batch.failed.all() or not self.forecasts:
            return found
        whole = as_series(batch, self._whole) if self.has_users_data else batch
        volatility = whole.latent.get("volatility", np.broadcast_to(np.nan, whole.y.shape))

        def came(paths: Floats, forecast: Forecast) -> Floats:
            return np.atleast_3d(paths)[:, self.shape.n + forecast.step - 1, forecast.series - 1]

        if self._risks:
            hits = [came(whole.y, x) < -found.table[:, i, 0] for i, x in self._risks.items()]
            unknown = np.full((len(batch.y), len(hits)), np.nan)
            truth = None if found.truth is None else found.truth[:, : found.table.shape[1]]
            table = np.hstack([found.table, plain_table(np.transpose(hits))])
            truth = None if truth is None else np.hstack([truth, unknown])
            found = replace(found, table=table, truth=truth)
        outcomes = {
            x.name: came(whole.y, x) if x.quantity.name == "return" else came(volatility, x) ** 2
            for x in self.forecasts.values()
            if not x.quantity.probability
        }
        found = replace(found, failures={**whole.failures, **found.failures})
        return found.with_truths(self.parameters, outcomes)
