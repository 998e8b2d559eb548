"""The base of the vector autoregressive processes, xₜ = A₁xₜ₋₁ + … + Aₚxₜ₋ₚ + impulseₜ.

A family supplies the matrices A, and builds the impulses from independent innovations.
"""

import functools
import math
from abc import abstractmethod
from typing import Annotated, ClassVar, Self

import numpy as np
from pydantic import Field, model_validator

from volsim.core.batch import Batch, Layout
from volsim.core.burn_in import UNIT, for_decay, largest_root, rounded_up
from volsim.core.distributions.setting import WithErrors
from volsim.core.regression.process import MAX_N, MAX_VALUES, Observations
from volsim.core.settings import Real, SettingError, Whole
from volsim.numerics import Floats
from volsim.numerics.dense import propagate
from volsim.numerics.recursions.program import Program
from volsim.numerics.recursions.terms import State, columns, inputs, sqrt
from volsim.numerics.streams import Streams

Share = Annotated[Real, Field(ge=0, lt=1)]
Variance = Annotated[Real, Field(ge=1e-100, le=1e100)]


@functools.cache
def _garch() -> Program:
    (alpha, beta), (v,), h = inputs(2), columns(1), State(1.0)
    h.following = (1 - alpha - beta) + h * (alpha * v * v + beta)
    return Program([alpha, beta], [v], [], [sqrt(h) * v])


class Autoregressive(WithErrors):
    revision: ClassVar[int] = 2

    n: Observations = 200
    """Observations in a dataset."""
    burn_in: Annotated[Whole, Field(ge=0, le=MAX_N)] | None = None
    """Observations discarded at the start. By default a stationary model has enough to forget its
    start, and any other has none and starts from zero."""
    garch_alpha: Share = 0.0
    """With garch_beta, makes each innovation GARCH(1,1), with the same unconditional variance."""
    garch_beta: Share = 0.0
    """The β of GARCH(1,1) innovations, whose α is garch_alpha."""

    @abstractmethod
    def coefficients(self) -> Floats:
        """The matrices A, as (lags, series, series). Raise `SettingError` if they are invalid."""

    @functools.cached_property
    def root(self) -> float:
        return float(largest_root(self.coefficients()))

    @property
    def is_stationary(self) -> bool:
        return self.root < UNIT

    @property
    def lead(self) -> int:
        """The length of the burn-in. By default the start's weight falls to 10⁻⁸ during it."""
        if self.burn_in is not None or not self.is_stationary or not self.coefficients().any():
            return self.burn_in or 0
        p, g, _ = self.coefficients().shape
        needed = p * g + math.ceil(math.log(1e-8) / math.log(max(self.root, 0.11)))
        return rounded_up(needed)

    @property
    def _variance_lead(self) -> int:
        """The extra burn-in that GARCH innovations need."""
        return for_decay(self.garch_alpha + self.garch_beta) if self.garch_alpha else 0

    def footprint(self) -> int:
        return self.lead * self.series_count + self._variance_lead

    @model_validator(mode="after")
    def _check_dynamics(self) -> Self:
        if self.garch_beta and not self.garch_alpha:
            raise SettingError("garch_beta", "has no effect without garch_alpha")
        if (total := self.garch_alpha + self.garch_beta) >= 1:
            raise SettingError("garch_alpha", f"+ garch_beta must be less than 1, not {total:g}")
        if (size := (self.n + self.lead) * self.series_count) > MAX_VALUES:
            raise SettingError("n", f"× series is {size:,}. The limit is {MAX_VALUES:,}")
        if self.root > 1 and (self.n + self.lead) * math.log10(self.root) > 100:
            raise SettingError(
                "n",
                f"is {self.n:,}, and the model is explosive, with a root of {self.root:.4g}. "
                "Its values would grow more than 1e100-fold",
            )
        return self

    @property
    def series_count(self) -> int:
        return int(self.coefficients().shape[1])

    def layout(self) -> Layout:
        return Layout(self.n, series=self.series_count * (self.series_count > 1))

    def seconds(self, layout: Layout) -> float:
        dates = self.n + self.lead + self._variance_lead
        each = 1.5 * self.distribution.draw_seconds + 2e-10 * self.coefficients()[:, 0].size
        return dates * self.series_count * each

    def _innovations(self, streams: Streams, earlier: int) -> Floats:
        """One series of innovations. The last n do not depend on how many are drawn before them."""
        draw = functools.partial(self.distribution.draw, self.shapes)
        v, warming = draw(streams, self.n), self._variance_lead
        if earlier + warming:
            v = np.hstack([draw(streams.child("earlier"), earlier + warming)[:, ::-1], v])
        if not warming:
            return v
        given = np.tile([self.garch_alpha, self.garch_beta], (len(v), 1))
        return _garch()(given, v[..., None])[1][:, warming:, 0]

    def innovations(self, streams: Streams, series: int, extra: int = 0) -> Floats:
        """Independent innovations of unit variance, as (datasets, extra + burn-in + n, series)."""
        earlier = self.lead + extra
        each = [self._innovations(streams.child("series", j), earlier) for j in range(series)]
        return np.stack(each, axis=2) if series > 1 else each[0][..., None]

    def respond(self, impulses: Floats) -> Floats:
        """Run the autoregression on the impulses, and return its last n dates."""
        return propagate(self.coefficients()[None], impulses)[:, -self.n :]

    def as_batch(self, series: Floats) -> Batch:
        """From (datasets, dates, series)."""
        layout = self.layout()
        return Batch.of_series(
            layout, np.ascontiguousarray(series if layout.series else series[..., 0])
        )
