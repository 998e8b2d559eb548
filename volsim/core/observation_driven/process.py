"""The base of the observation-driven processes: their mean, errors and burn-in."""

import functools
from abc import abstractmethod
from typing import Annotated, Any

from pydantic import Field, PlainValidator

from volsim.core.batch import Batch, Layout
from volsim.core.burn_in import USUAL, for_decay, largest_root_of
from volsim.core.distributions.setting import WithErrors
from volsim.core.observation_driven.dynamics import Dynamics
from volsim.core.observation_driven.mean import Mean
from volsim.core.observation_driven.simulation import datasets
from volsim.core.regression.process import MAX_N, MAX_VALUES, Observations, numbered
from volsim.core.settings import Real, SettingError, Whole, checks_settings, listed
from volsim.errors import brief
from volsim.numerics.streams import Streams

MAX_LAGS = 30

Order = Annotated[Whole, Field(ge=0, le=MAX_LAGS)]


def _one_or_more(written: Any) -> float | list[float]:
    values = listed(written)
    if len(values) > MAX_LAGS:
        raise ValueError(f"has {len(values)} values. The limit is {MAX_LAGS}")
    if not all(type(value) in (int, float) and abs(value) < 1e200 for value in values):
        raise ValueError(f"must be a finite number or a list of them, not {brief(written)}")
    numbers = [value + 0.0 for value in values]
    return numbers[0] if len(numbers) == 1 else numbers


OneOrMore = Annotated[float | list[float], PlainValidator(_one_or_more)]


def named(name: str, given: float | list[float], first: int = 1) -> dict[str, float]:
    return {f"{name}_{i}": value for i, value in enumerate(listed(given), first)}


def padded(key: str, given: float | list[float], lags: int | None, order: str) -> list[float]:
    """The coefficients, with zeros up to the number of lags if that is given."""
    values = listed(given)
    if lags is not None and len(values) > lags:
        raise SettingError(key, f"has {len(values)} values, but {order} is {lags}")
    return values + [0.0] * ((lags or 0) - len(values))


class ConditionalProcess(WithErrors):
    revision = 2

    n: Observations = 1000
    """Observations in a dataset."""
    burn_in: Annotated[Whole, Field(ge=0, le=MAX_N)] | None = None
    """Observations discarded at the start. The first has the unconditional variance, if that
    exists. By default there are 500, or more if a persistent model needs them to forget its
    start."""
    const: Real = 0.0
    """The constant in the mean."""
    ar: OneOrMore = Field(default=[])
    """The coefficients of lags of y."""
    ar_lags: Order | None = None
    """The number of lags of y. Like the other orders, it defaults to the number of coefficients."""
    x: OneOrMore = Field(default=[])
    """The coefficients of standard normal regressors in the mean, drawn anew for each replicate."""

    @abstractmethod
    def dynamics(self) -> Dynamics: ...

    @abstractmethod
    def variance_values(self) -> dict[str, float]:
        """The variance parameters by name. Raise `SettingError` if they are invalid."""

    def mean_model(self) -> Mean:
        lags = len(padded("ar", self.ar, self.ar_lags, "ar_lags"))
        return Mean(True, lags, tuple(range(2, 2 + len(listed(self.x)))))

    def values(self) -> dict[str, float]:
        """All the parameter values, under the names that the family's estimators report."""
        ar = named("ar", padded("ar", self.ar, self.ar_lags, "ar_lags"))
        variance = self.variance_values()
        return {"const": self.const, **ar, **named("x", self.x, 2), **variance, **self.shapes}

    @functools.cached_property
    def lead(self) -> int:
        """The length of the burn-in."""
        if self.burn_in is not None:
            return self.burn_in
        rates = self.dynamics().decay(self.values()), largest_root_of(listed(self.ar))
        room = MAX_VALUES // self.layout().regressors - self.n
        return max(min(max(map(for_decay, rates)), room), USUAL)

    @property
    def _extension(self) -> int:
        """The number of dates by which the default burn-in exceeds `USUAL`."""
        return self.lead - USUAL if self.burn_in is None else 0

    def footprint(self) -> int:
        return self._extension * self.layout().regressors

    @checks_settings
    def _check_together(self) -> None:
        self.values()
        if (size := (self.n + self.lead) * self.layout().regressors) > MAX_VALUES:
            raise SettingError("n", f"× regressors is {size:,}. The limit is {MAX_VALUES:,}")

    def layout(self) -> Layout:
        return Layout(self.n, 1 + len(listed(self.x)))

    def seconds(self, layout: Layout) -> float:
        each = self.distribution.draw_seconds
        return (self.n + self.lead) * (each + 5e-9 * (layout.regressors - 1))

    def truth(self) -> dict[str, float]:
        """The true coefficients of the mean, under the names that regression estimators report."""
        values, slopes = self.values(), numbered("beta", self.layout().regressors)[1:]
        if self.mean_model().nonlinear or self.layout().measure_column:
            return {}
        mean = {"const": self.const, "ar_1": 0.0, **named("ar", self.ar)}
        mean |= {name: values.get(name.replace("beta", "x"), 0.0) for name in slopes}
        return mean if any(listed(self.ar)) else mean | {"beta_1": self.const, "rho": 0.0}

    def simulate(self, streams: Streams, with_latent: bool = False) -> Batch:
        model = self.mean_model(), self.dynamics(), self.values(), self.layout()
        return datasets(
            *model, self.lead - self._extension, streams, self._extension, None, with_latent
        )

    def with_latent(self, streams: Streams) -> Batch:
        return self.simulate(streams, True)
