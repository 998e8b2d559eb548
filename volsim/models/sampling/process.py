"""The process target, which names the density that the sampling methods draw from."""

import math
from typing import Annotated, Any

from pydantic import Field, PlainSerializer, PlainValidator, ValidationInfo

from volsim.core.base import Process
from volsim.core.batch import Batch, Layout
from volsim.core.priors import Prior, parse, written
from volsim.core.regression.process import Observations
from volsim.core.settings import Real, SettingError, checks_settings
from volsim.models.sampling.density import FAMILIES, Density, density_of, support
from volsim.models.sampling.samplers import LEAST_ACCEPTANCE, ratio_of_uniforms, share_of_the_box
from volsim.numerics.streams import Streams
from volsim.plugins.function import Function
from volsim.plugins.naming import function_of
from volsim.plugins.sources import described

MOMENTS = ["moment_1", "moment_2", "moment_3"]


def _form(given: Any, info: ValidationInfo) -> Prior | Function:
    return function_of(given, info) if isinstance(given, str) else parse(given, FAMILIES)


def _identity(form: Prior | Function) -> Any:
    return form.identity() if isinstance(form, Function) else written(form)


Form = Annotated[Prior | Function, PlainValidator(_form), PlainSerializer(_identity)]


class Target(Process):
    """A density for the target.* methods to draw from. Any other method gets independent draws."""

    name = "target"

    n: Observations = 1000
    """Draws in a replicate."""
    density: Form = Field(default=Prior("normal", (0.0, 1.0)))
    """The target density, written as a prior is: normal, t (with [nu]), gamma, inverse_gamma,
    exponential or beta. Or "file.py:name", a function from an array of points to their log density,
    up to a constant."""
    lower: Real | None = None
    """The point below which the density is truncated."""
    upper: Real | None = None
    """The point above which the density is truncated."""

    @property
    def target(self) -> Density:
        low, high = support(self.density)
        low = low if self.lower is None else max(low, self.lower)
        return density_of(self.density, low, high if self.upper is None else min(high, self.upper))

    @checks_settings
    def _check_density(self) -> None:
        if not (target := self.target).lower < target.upper:
            raise SettingError("lower", "and upper leave the density no room")
        try:
            height = target.peak[1]
        except Exception as error:
            raise SettingError("density", f"fails on an array, with {described(error)}") from None
        if not math.isfinite(height):
            problem = "has no finite top that could be found. Give lower and upper around its mass"
            raise SettingError("density", problem)
        if not target.has_moment(0):
            raise SettingError("density", "has no finite integral, or tails too heavy to find it")

    def layout(self) -> Layout:
        return Layout(self.n, target=self.target)

    def seconds(self, layout: Layout) -> float:
        return 5e-8 * self.n

    def truth(self) -> dict[str, float]:
        found = {name: self.target.moment(power) for power, name in enumerate(MOMENTS, 1)}
        found["const"] = found["moment_1"]
        return {name: value for name, value in found.items() if value is not None}

    def check_simulation(self) -> None:
        if not share_of_the_box(self.target) >= LEAST_ACCEPTANCE:
            problem = "has a pole or very heavy tails, so only target.* methods can draw from it"
            raise SettingError("density", problem)

    def simulate(self, streams: Streams) -> Batch:
        y = ratio_of_uniforms(self.target, self.n, streams).draws
        return Batch.of_series(self.layout(), y)
