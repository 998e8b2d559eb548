"""A user's model as a process. Its parameters are settings, and its states are its hidden paths."""

import functools
from typing import Annotated, Any

import numpy as np
from pydantic import Field, PlainSerializer, PlainValidator, ValidationInfo

from volsim.core.base import Process
from volsim.core.batch import Batch, Layout
from volsim.core.distributions.kernels import normals
from volsim.core.regression.process import MAX_N, MAX_VALUES, Observations
from volsim.core.settings import NumberFile, SettingError, Whole, checks_settings
from volsim.errors import brief, suggest
from volsim.models.own import programs
from volsim.models.own.base import OfAGraph
from volsim.models.own.fitted import from_the_first
from volsim.numerics import Floats
from volsim.numerics.streams import Streams

UNDEFINED = "undefined: a distribution got an argument out of its range, or the series overflowed"


def _regressor(given: Any, info: ValidationInfo) -> NumberFile:
    if isinstance(given, str) and info.context:
        found: NumberFile = info.context(given)
        if found.values.shape[1] != 1:
            raise ValueError(f"names {given}, which must have one column")
        return found
    each = given if isinstance(given, list) else [given]
    if not (each and all(type(x) in (int, float) and abs(x) < 1e100 for x in each)):
        raise ValueError(f"must be a number, a list of numbers or a file, not {brief(given)}")
    return NumberFile("as listed", np.array(each, np.float64)[:, None])


Regressor = Annotated[
    NumberFile, PlainValidator(_regressor), PlainSerializer(lambda x: x.content.hex()[:16])
]


class OwnModel(OfAGraph, Process):
    selector = "model"

    n: Observations = 1000
    """Observations in a dataset."""
    burn_in: Annotated[Whole, Field(ge=0, le=MAX_N)] = 0
    """Dates that are simulated and discarded. With none, the states start as a fit assumes."""
    x: dict[str, Regressor] = Field(default={})
    """Each regressor's values, by its name: a number, a list, or a file of one column. One that is
    left out is standard normal."""

    @checks_settings
    def _check_regressors(self) -> None:
        dates, graph = self.n + self.burn_in, self.graph
        for name, own in self.x.items():
            if name not in graph.regressors:
                hint = suggest(name, graph.regressors) if graph.regressors else "It has none."
                raise SettingError(f"x.{name}", f"is not a regressor of the model. {hint}")
            if 1 < len(own.values) < dates:
                raise SettingError(
                    f"x.{name}", f"has {len(own.values):,} values, and needs {dates:,}"
                )
        if (size := self.footprint()) > 10 * MAX_VALUES:
            raise SettingError(
                "n", f"× all its paths is {size:,}. The limit is {10 * MAX_VALUES:,}"
            )

    def layout(self) -> Layout:
        g, regressors = len(self.graph.series), self.graph.regressors
        series = [f"y_{i + 1}" for i in range(g)] if g > 1 else ["y"]
        return Layout(self.n, 1 + len(regressors), series=g * (g > 1), names=(*series, *regressors))

    def seconds(self, layout: Layout) -> float:
        return 3 * self.seconds_to_filter(Layout(self.n + self.burn_in))

    def footprint(self) -> int:
        sizes = (self.graph.first, self.graph.regressors, 3 * self.graph.series)
        return (self.n + self.burn_in) * sum(map(len, sizes))

    def truth(self) -> dict[str, float]:
        return {name: self.setting(name) for name in self.graph.names}

    @property
    def may_have_ties(self) -> bool:
        return any(law.is_discrete for law in self.graph.laws)

    def _regressors(self, streams: Streams) -> Floats:
        """With the constant."""
        dates, names = self.n + self.burn_in, self.graph.regressors
        x = np.ones((len(streams.replicates) if names else 1, dates, 1 + len(names)))
        for j, name in enumerate(names, 1):
            own = self.x.get(name)
            x[..., j] = own.values[:dates, 0] if own else normals(streams.child("x", name), dates)
        return x

    def simulate(self, streams: Streams, in_detail: bool = False) -> Batch:
        graph, x, g = self.graph, self._regressors(streams), len(self.graph.series)
        constants = from_the_first(graph, programs.in_order(graph, self.truth()), streams)
        found = programs.simulator(graph, False, in_detail)(constants, x[..., 1:], streams)
        found, x = found[:, self.burn_in :], x[:, self.burn_in :]
        shaped = functools.partial(np.reshape, shape=(len(found), self.n, g)[: 2 + (g > 1)])
        y, latent = np.ascontiguousarray(shaped(found[..., :g])), dict[str, Floats]()
        if in_detail:
            latent["volatility"] = shaped(found[..., 2 * g : 3 * g])
            latent |= zip(graph.first, np.moveaxis(found[..., 3 * g :], 2, 0), strict=True)
        drawn = [name for name in graph.regressors if name not in self.x]
        hint = f". x.{drawn[0]} is not given, and so is standard normal" if drawn else ""
        failures = {UNDEFINED + hint: ~np.isfinite(y).reshape(len(y), -1).all(axis=1)}
        x = np.broadcast_to(x, (len(y), *x.shape[1:]))
        return Batch(self.layout(), y, x, failures=failures, latent=latent)

    def with_latent(self, streams: Streams) -> Batch:
        return self.simulate(streams, True)
