"""A fit as the process of a study: [simulate] with `fit` in place of `model`."""

from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field, PlainSerializer, PlainValidator, ValidationInfo

from volsim.core.base import Estimator, Process
from volsim.core.batch import Batch, Layout
from volsim.core.fitted import NEGATIVE
from volsim.core.joint.portfolio import HOLDINGS
from volsim.core.regression.process import MAX_N, MAX_VALUES
from volsim.core.resampling import Shocks, check_pool
from volsim.core.settings import NumberFile, SettingError, Whole, checks_settings
from volsim.data.files.objects import table_of
from volsim.data.table import Data
from volsim.fitting.regressors import future_regressors
from volsim.fitting.scenarios import FittedSource
from volsim.numerics import Floats
from volsim.numerics.streams import Streams, digest

_USUAL_HORIZON = 10
_CEILING = 1e60  # on the values of an explosive path, so that its statistics are still numbers
_OF_A_SAMPLER = {"burn_in", "draws", "thin", "chains", "priors", "sampler", "particles"}
_NOT_OF_THE_MODEL = _OF_A_SAMPLER | {"se", "starts", "tolerance", "fixed", "hold_back", "presample"}


def _opened(written: Any, info: ValidationInfo) -> FittedSource:
    assert info.context
    found: FittedSource = info.context.fit(written, info.data.get("select", {}))
    return found


def _future(written: Any, info: ValidationInfo) -> NumberFile | None:
    if "fit" not in info.data:
        return None
    if not (fit := info.data["fit"]).needs_regressors or info.data.get("start") != "end":
        raise ValueError('has no effect. It is for a fit that has regressors, with start = "end"')
    assert info.context
    is_file = isinstance(written, str)
    table = info.context.table(Data(path=written)) if is_file else table_of(written, Data())
    found = future_regressors(table, fit.series, fit.regressors, info.data.get("n"))
    return NumberFile(written if is_file else "as listed", found.values)


_BY_NAME = PlainSerializer(lambda given: given and given.name)


def _of_the_model(method: Estimator) -> dict[str, Any]:
    others = _NOT_OF_THE_MODEL | method.fit_only | method.study_only
    return {"": method.name} | {k: x for k, x in method.identity().items() if k not in others}


class FittedProcess(Process):
    """A fitted model: paths that go on from its last date, or new samples like its own."""

    name = "fit"
    revision = 2

    select: dict[str, Any] = Field(default={})
    fit: Annotated[FittedSource, PlainValidator(_opened), _BY_NAME]
    start: Literal["end", "sample"] = "end"
    n: Annotated[Whole, Field(ge=1, le=MAX_N)] | None = None
    shocks: Shocks = "model"
    regressors: Annotated[NumberFile | None, PlainValidator(_future), _BY_NAME] = None

    @property
    def _length(self) -> int:
        if self.start == "sample":
            return self.n or self.fit.original.layout.n
        return self.n or (len(self.regressors.values) if self.regressors else _USUAL_HORIZON)

    @checks_settings
    def _check_together(self) -> None:
        fit, n, method, own = self.fit, self._length, self.fit.method, self.fit.original.layout
        if (size := n * own.first_alone().regressors) > MAX_VALUES:
            raise SettingError("n", f"× regressors is {size:,}. The limit is {MAX_VALUES:,}")
        check_pool(self.shocks, own.n)
        if self.start == "sample":
            if len(fit.regressors) > method.measure_count(own) and n > own.n:
                raise SettingError("n", f"is {n:,}, but the fit's regressors have {own.n:,} values")
            if n <= (given := getattr(method, "dates_lost", method.ar_order)):
                raise SettingError("n", f"must be above {given}, the first values that are kept")
        elif fit.needs_regressors and not self.regressors:
            names = ", ".join(fit.regressors)
            raise SettingError("regressors", f"is missing. Give a file of future values of {names}")
        elif self.regressors and n > len(self.regressors.values):
            problem = f"has {len(self.regressors.values):,} rows, and n is {n:,}"
            raise SettingError("regressors", problem)

    def identity(self) -> dict[str, Any]:
        own = {"fit": f"with checksum {self.fit.checksum}", "start": self.start, "n": self._length}
        if self.regressors:
            own["regressors"] = digest(self.regressors.values[: self._length].tolist()).hex()[:16]
        if self.fit.portfolio:
            own[HOLDINGS[self.fit.portfolio.is_money]] = self.fit.portfolio.weights
        return own | {"shocks": self.shocks}

    def layout(self) -> Layout:
        own, has_x = self.fit.original.layout, self.start == "sample" or self.regressors
        return Layout(
            self._length,
            own.regressors if has_x else 1,
            compounding=own.compounding,
            series=own.series,
            names=own.names if has_x and self.fit.method.regressor_names else (),
            portfolio=self.fit.portfolio,
        )

    def seconds(self, layout: Layout) -> float:
        return 3e-8 * layout.n * len(self.fit.inverses)

    def footprint(self) -> int:
        return 4 * self._length * len(self.fit.inverses)

    @property
    def may_have_ties(self) -> bool:
        return self.shocks != "model"

    def truth(self) -> dict[str, float]:
        return dict(self.fit.truth) if self.start == "sample" else {}

    def truth_for(self, estimator: Estimator) -> dict[str, float]:
        """The estimates are the truth for the same model, and by name for a user's estimator."""
        if estimator.is_users:
            return estimator.truth(self)
        return self.truth() if _of_the_model(estimator) == _of_the_model(self.fit.method) else {}

    def simulate(self, streams: Streams) -> Batch:
        fit, layout, count = self.fit, self.layout(), len(streams.replicates)
        x: Floats | None
        latent = dict[str, Floats]()
        if self.start == "sample":
            y, x = fit.samples(streams, layout.n, self.shocks), fit.original.x[0, : layout.n]
        else:
            x = self.regressors.values[: layout.n] if self.regressors else None
            y, latent["volatility"], *_ = fit.paths(streams, layout.n, self.shocks, x)
        failures = {NEGATIVE: lost} if (lost := fit.are_lost(y)).any() else {}
        if (explosive := fit.are_explosive(y)).any():
            y = np.clip(np.nan_to_num(y), -_CEILING, _CEILING)
        if y.ndim == 3 and y.shape[2] > layout.series:  # the model made its regressors too
            y, x = np.split(y, [len(fit.inverses)], axis=2)
            y, x = y if layout.series else y[..., 0], np.insert(x, 0, 1.0, axis=2)
        elif x is None or layout.regressors == 1:
            x = np.ones((1, 1))
        x = np.broadcast_to(x, (count, layout.n, layout.regressors))
        warnings = {"explosive": explosive & ~lost}
        y = np.ascontiguousarray(y)
        return Batch(layout, y, x, failures=failures, warnings=warnings, latent=latent)
