"""What the process and the estimators of a user's model share."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import Field, model_validator

from volsim.core.base import Description, Model, Process, WithMissing
from volsim.core.batch import Batch, Layout, Shaped
from volsim.core.estimates import BadValue
from volsim.core.fit_result import PATHS
from volsim.core.forecasting import Forecaster
from volsim.core.joint.estimator import JointForecaster
from volsim.core.settings import SettingError, Whole
from volsim.models.own import programs
from volsim.models.own.fitted import FittedOwn, regressor_places, rows_of
from volsim.models.own.noisy import MOST_NUMBERS
from volsim.numerics import Bools, Floats
from volsim.plugins.function import checksum_of
from volsim.plugins.model_graph import ModelGraph

GRAPH = "equations"
"""The key, in an identity, of the text from which the model can be built again."""


class OfAGraph(Model):
    """Each of a user's models has subclasses of its own, which `classes.class_of` makes."""

    selector: ClassVar[str]  # the key that names it in a job
    graph: ClassVar[ModelGraph]
    function: ClassVar[str]  # its name, with any ".mle" or ".bayes"
    rebuild: ClassVar[Any]

    @classmethod
    def short_name(cls) -> str:
        return cls.function

    @model_validator(mode="before")
    @classmethod
    def _without_the_graph(cls, values: Any) -> Any:
        """So that it can be built from its own `identity`."""
        return {key: x for key, x in values.items() if key != cls.selector}

    def identity(self) -> dict[str, Any]:
        text = self.graph.text
        own = {"function": self.function, "checksum": checksum_of(text), GRAPH: text}
        return {self.selector: own, **super().identity()}

    def __reduce__(self) -> Any:
        return type(self).rebuild, (self.name, self.function, self.graph, dict(self))

    def seconds_to_filter(self, layout: Layout) -> float:
        return (2e-9 + 1e-10 * len(self.graph.terms)) * layout.n


class OwnMethod(OfAGraph, Forecaster, WithMissing):
    selector = "method"
    tables = (PATHS,)
    advice = {
        "outside_support": "an observation is a value that its distribution cannot take, or the "
        "series ends in a missing value",
        "undefined": "the model has no likelihood at any point that was tried. Check its starting "
        "values, its bounds and each first= of its states: an sd, a scale or a mean may be zero or "
        "negative",
        "collapsed": "the particle filter collapsed, since at some date almost no particle could "
        "explain the data. Look for a first= far from the data, an outlier, or too small an sd in "
        "t.observe. Heavier tails may help, or more particles",
        "too_noisy": "the particle filter's likelihood is too noisy. Give more particles, or leave "
        "that setting out so that they are raised as needed",
    }

    particles: Annotated[Whole, Field(ge=8, le=2**20)] | None = None
    """The number of particles, if the model has hidden shocks or the data have missing values. By
    default it is raised, date by date, until the Monte Carlo error is small enough."""

    @property
    def season(self) -> int:
        return 1

    @property
    def ignores_regressors(self) -> bool:  # type: ignore[override]
        return not self.graph.regressors

    @property
    def expects_returns(self) -> bool:  # type: ignore[override]
        return self.graph.is_of_volatility

    def known_steps(self, layout: Layout) -> int:
        return super().known_steps(layout) + self.graph.lags_its_regressors

    @property
    def regressor_names(self) -> Sequence[str]:
        return self.graph.regressors

    def description(self, layout: Layout) -> Description:
        return Description(self.function.rpartition(".")[0], list(self.graph.equations()))

    def ranges(self, layout: Layout) -> Mapping[str, tuple[float, float]]:
        return {each.name: (each.lower, each.upper) for each in self.graph.parameters}

    def model_parameters(self, layout: Layout) -> list[str]:
        return list(self.graph.names)

    def truth(self, process: Process) -> dict[str, float]:
        return {name: x for name, x in process.truth().items() if name in self.graph.names}

    def check(self, layout: Layout) -> None:
        if (has := max(layout.series, 1)) != (needs := len(self.graph.series)):
            raise SettingError("", f"observes {needs} series, and the data have {has}")
        if not self.graph.names:
            raise SettingError("", "has no parameters to estimate")
        regressor_places(self.graph, layout)
        layout.check_length(len(self.graph.names) + 2)
        if self.particles:
            stages = programs.filter_stages(self.graph, not self.graph.is_hidden)[1:3]
            if self.particles > (most := MOST_NUMBERS * 4 // sum(sum(x[1:]) for x in stages)):
                raise SettingError("particles", f"must be at most {most:,} for this model")
        super().check(layout)

    def _faults(self, y: Floats) -> Iterator[Bools]:
        for law, own in zip(self.graph.laws, np.moveaxis(y, -1, 0), strict=False):
            yield ~(law.allows(own) | np.isnan(own))

    def check_data(self, batch: Batch) -> str | None:
        (rows,), g, layout = rows_of(self.graph, batch).values, len(self.graph.series), batch.layout
        for i, (law, faults) in enumerate(zip(self.graph.laws, self._faults(rows), strict=True)):
            if faults.any():
                value = f"{layout.name(i)} is {rows[faults.argmax(), i]:.10g}"
                takes = f"{law.__name__} takes only {law.support or 'finite numbers'}"
                return BadValue.of(f"{value}, and {takes}", int(faults.argmax()))
        for name, own in zip(self.graph.regressors, rows.T[g:], strict=True):
            if (faults := np.isnan(own)).any():
                advice = 'Fill it in, or close up the gaps with data.gaps = "skip"'
                return BadValue.of(
                    f"the regressor {name} is missing. {advice}", int(faults.argmax())
                )
        return None

    def are_unfit(self, batch: Batch) -> Bools:
        """Whether each dataset has a value outside the support, or none at its last date."""
        rows = rows_of(self.graph, batch)
        faults = np.any(list(self._faults(rows.padded(np.nan))), axis=(0, 2))
        return np.asarray(
            faults | np.isnan(rows.last(1)[:, 0, : len(self.graph.series)]).all(axis=1)
        )

    def numbers_by_date(self, layout: Layout) -> int:
        each = 14 if self.graph.is_hidden else 3
        return super().numbers_by_date(layout) + each * len(self.graph.first)

    def footprint(self, layout: Layout) -> int:
        return 2 * layout.values

    def fitted_model(self, layout: Layout) -> FittedOwn:
        return FittedOwn(self.graph, layout)

    def residuals(self, batch: Batch, point: Mapping[str, float], sd: Floats | None) -> Floats:
        return self.fitted_model(batch.layout).scores(point, batch)


class OfSeveral(OwnMethod, JointForecaster):
    """A model that observes several series."""

    tables = (PATHS,)
    fit_only = JointForecaster.fit_only

    def series_in(self, kind: str) -> int:
        return 0

    def view(self, data: Shaped) -> Shaped:
        return data.as_several()
