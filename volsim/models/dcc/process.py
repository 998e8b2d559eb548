"""The process dcc: series that each follow the process garch, with correlated errors."""

import functools
import math
from dataclasses import replace
from typing import Annotated, Any

import numpy as np
from pydantic import Field, ValidationError, model_validator

from volsim.core.autoregressive import Share
from volsim.core.batch import Batch, Layout
from volsim.core.burn_in import for_decay
from volsim.core.estimates import in_any
from volsim.core.fitted import Future
from volsim.core.joint.forecasting import CorrelatedMargins
from volsim.core.joint.pairs import Correlations, matrix_of_setting, with_dimension
from volsim.core.observation_driven.simulation import datasets
from volsim.core.regression.process import MAX_VALUES, numbered
from volsim.core.settings import SettingError, Whole, checks_settings
from volsim.models.dcc.recursion import DccState
from volsim.models.garch.process import Garch
from volsim.numerics import Floats
from volsim.numerics.streams import Streams

MOST_SERIES = 500
_SHARED = {"n", "burn_in", "variance", "integrated", "dist", "nu", "skew", "x", "variance_x"}


class Dcc(Garch):
    """Several GARCH series with dynamic conditional correlations. With z their standardised errors
    and n = min(z, 0), Q = S + a(zz' − S) + g(nn' − N) + b(Q − S), and the correlations are Q scaled
    to a unit diagonal. The errors are multivariate normal, or multivariate t if nu is given."""

    name = "dcc"

    dimension: Annotated[Whole, Field(ge=2, le=MOST_SERIES)] = 2
    """The number of series."""
    correlation: Correlations = 0.5
    """The matrix S to which the correlations revert: a list of rows, or a value for all pairs."""
    dcc_a: Share = 0.05
    """The weight a of the last errors. With 0, and no dcc_g, the correlations are constant."""
    dcc_b: Share = 0.9
    """The weight b of the last Q."""
    dcc_g: Share = 0.0
    """The further weight g of errors that are both negative."""
    margins: list[dict[str, Any]] = Field(default=[])
    """A table for each series, with any GARCH parameters of its own, as in { omega = 0.2 }."""

    @functools.cached_property
    def targets(self) -> tuple[Floats, Floats]:
        """S, and the mean N of nn' for any elliptical errors whose correlations are S."""
        s = matrix_of_setting(self.correlation, self.dimension)
        n = (s * (np.pi / 2 + np.arcsin(s)) + np.sqrt(1 - s * s)) / (2 * np.pi)
        return s, np.round(n, 10)  # since the last bits of arcsin depend on the processor

    def _margin(self, i: int) -> Garch:
        inherited = Garch.model_fields.keys()
        shared = {name: getattr(self, name) for name in self.model_fields_set & inherited}
        for name in sorted(_SHARED & self.margins[i].keys()) if self.margins else ():
            raise SettingError("margins", f"cannot set {name}, which all the series share")
        try:
            settings = shared | self._own | (self.margins[i] if self.margins else {})
            return Garch.model_validate(settings)
        except ValidationError as invalid:
            error = invalid.errors()[0]
            cause = error.get("ctx", {}).get("error", f"is wrong: {error['msg']}")
            key = getattr(cause, "key", None) or ".".join(map(str, error["loc"]))
            raise SettingError("margins", f"is wrong for series {i + 1}: {key} {cause}") from None

    @functools.cached_property
    def each_margin(self) -> list[Garch]:
        margins = list(map(self._margin, range(len(self.margins))))
        return margins or [self._margin(0)] * self.dimension

    @functools.cached_property
    def lead(self) -> int:
        if self.burn_in is not None:
            return self.burn_in
        margins = (each.lead for each in self.each_margin[: len(self.margins) or 1])
        return max(*margins, for_decay(min(self.dcc_a + self.dcc_b + self.dcc_g / 2, 0.9999)))

    @model_validator(mode="before")
    @classmethod
    def _count_the_series(cls, given: Any) -> Any:
        return with_dimension(given, ("correlation", "margins"))

    @checks_settings
    def _check_correlations(self) -> None:
        if (dist := self.distribution.name) not in ("normal", "t"):
            raise SettingError("dist", f'must be "normal" or "t" in dcc, not "{dist}"')
        if len(self.margins) not in (0, self.dimension):
            raise SettingError("margins", f"needs a table for each of the {self.dimension} series")
        s, n = self.targets
        delta = np.linalg.eigvals(np.linalg.solve(s, n)).real.max() if self.dcc_g else 0.0
        if (total := self.dcc_a + self.dcc_b + delta * self.dcc_g) >= 1:
            asymmetry = f" + {delta:.3g} × dcc_g" if self.dcc_g else ""
            raise SettingError("dcc_a", f"+ dcc_b{asymmetry} must be less than 1, not {total:g}")
        if (size := (self.n + self.lead) * self.dimension) > MAX_VALUES:
            problem = f"× dimension is {size:,} with the burn-in. The limit is {MAX_VALUES:,}"
            raise SettingError("n", problem)

    def layout(self) -> Layout:
        """Each series has its own realised measure, if the margins have any. Those come last."""
        own, k = super().layout(), self.dimension
        count = own.regressors + (k - 1) * bool(own.measure_column)
        names = (*numbered("y", k), *numbered("x", count)[1:])
        return replace(own, regressors=count, series=k, names=names)

    def footprint(self) -> int:
        return 4 * (self.n + self.lead) * self.dimension

    def seconds(self, layout: Layout) -> float:
        k = self.dimension
        return (self.n + self.lead) * k * (2e-8 + 3e-11 * k * k)

    def truth(self) -> dict[str, float]:
        """None for a method of one series, which takes the others for regressors."""
        return {}

    def with_latent(self, streams: Streams) -> Batch:
        return self.simulate(streams, True)

    def simulate(self, streams: Streams, with_latent: bool = False) -> Batch:
        (s, n), future = self.targets, Future(streams, self.n + self.lead)
        values = [self.dcc_a, self.dcc_b, self.dcc_g, self.shapes.get("nu", math.inf)]
        state = DccState(np.array(values), s, s, n)
        z, _ = state.walk(state.shocks(future))
        each = []
        for i, own in enumerate(self.each_margin):
            model = own.mean_model(), own.dynamics(), own.values(), own.layout()
            given = CorrelatedMargins.future_of(future, z, i)
            each.append(datasets(*model, self.lead, streams, given=given, with_latent=with_latent))
        x, layout = each[0].x, self.layout()
        if layout.measure_column:
            x = np.concatenate([x, *(own.x[..., -1:] for own in each[1:])], axis=2)
        failures = in_any([own.failures for own in each])
        latent = {k: np.stack([own.latent[k] for own in each], axis=2) for k in each[0].latent}
        y = np.stack([own.y for own in each], axis=2)
        return Batch(layout, y, x, failures=failures, latent=latent)
