"""The built-in methods and processes on arrays, without jobs, notes or DataFrames.

They are quick enough to call inside your own estimator, as a bootstrap does.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from volsim.core.settings import build
from volsim.errors import InputError, brief, suggest
from volsim.fitting.arrays import ArrayFit, as_arrays
from volsim.inference.forecasts import ESTIMATE, LOWER, SE, UPPER
from volsim.plugins import stacks
from volsim.plugins.calls import seed_or_usual
from volsim.plugins.isolation import in_this_process
from volsim.plugins.marks import Dataset, Estimate
from volsim.spec.shorthand import lone_method, lone_process
from volsim.spec.source import plain
from volsim.spec.study import HowMany, WhichDataset, check_simulation
from volsim.study.cell import fault_of, shock_streams

__all__ = ["Fitted", "fit", "simulate"]

_MOST_VALUES = 10**9


def _seed(rng: Any) -> int:
    if isinstance(rng, np.random.Generator):
        return int(rng.integers(2**63))
    if rng is None:
        return seed_or_usual(None)
    if not isinstance(rng, int | np.integer):
        raise InputError(f"rng must be a numpy.random.Generator or a seed, not {brief(rng)}")
    return build(WhichDataset, {"seed": int(rng), "replicate": 0}, "").seed


def _without_a_seed(settings: dict[str, Any]) -> dict[str, Any]:
    if "seed" in settings:
        raise InputError("seed is not a setting. Give it as rng")
    return settings


class Fitted:
    """What `volsim.batch.fit` returns. `fitted[name]` is one parameter's `Estimate`.

    Every array has a first axis of datasets, unless one dataset was given. A dataset that has no
    estimates has NaN throughout.

    >>> fitted = volsim.batch.fit(volsim.batch.simulate("garch", 4, n=500).y, "garch.mle")
    >>> fitted["alpha_1"].se.shape
    (4,)
    """

    def __init__(self, found: ArrayFit, is_one: bool) -> None:
        self._found, self._rows = found, 0 if is_one else slice(None)

    def __repr__(self) -> str:
        ok, method = self._found.ok, self._found.method.short_name()
        return f"<volsim.batch.Fitted: {method}, with estimates for {ok.sum():,} of {len(ok):,}>"

    def __getitem__(self, name: str) -> Estimate:
        if name not in (names := self._found.parameters):
            raise KeyError(f"there is no parameter {brief(name)}. {suggest(str(name), names)}")
        return Estimate(*self._found.table[self._rows, names.index(name)].T)

    def __iter__(self) -> Iterator[str]:
        return iter(self._found.parameters)

    @property
    def parameters(self) -> list[str]:
        """The names of all that the method reports.

        >>> volsim.batch.fit(np.arange(20) % 3 + np.arange(20) % 7, "adf", lags=0).parameters
        ['t']
        """
        return list(self._found.parameters)

    @property
    def ok(self) -> Any:
        """Whether each dataset has estimates.

        >>> volsim.batch.fit([[1, 3, 2, 6], [5, 5, 5, 5]], "ols").ok.tolist()
        [True, False]
        """
        return self._found.ok[self._rows]

    @functools.cached_property
    def residuals(self) -> Any:
        """The residuals over their conditional sd, in the shape of `y`. Lost first dates have NaN.

        >>> volsim.batch.fit([1, 2, 6], "ols").residuals.round(2).tolist()
        [-0.76, -0.38, 1.13]
        """
        return self._found.by_date("residuals", "value")[self._rows]

    @functools.cached_property
    def volatility(self) -> Any:
        """The conditional sd, in the shape of `y`.

        >>> volsim.batch.fit(volsim.batch.simulate("garch", 2).y, "garch.mle").volatility.shape
        (2, 1000)
        """
        return self._found.by_date("volatility", "estimate")[self._rows]

    def forecast(self, horizon: int | None = None, x: Any = None) -> dict[Any, Estimate]:
        """Forecast from the end of each dataset.

        horizon: the number of steps. By default the method's setting, which is 10.
        x: the future regressors, if the model has any. Their rows set the horizon.

        Returns a dict by quantity, such as "return", "variance" or ("value_at_risk", 0.01). Each is
        an `Estimate` whose arrays have an axis of steps, and a last one of any several series. Its
        `se` is the quantity's sd, and `lower` and `upper` hold 95% of its distribution.

        >>> fitted = volsim.batch.fit(volsim.batch.simulate("arima", 3, ar=0.5).y, "arima.mle")
        >>> fitted.forecast(5)["return"].estimate.shape
        (3, 5)
        """
        fields = [ESTIMATE, SE, LOWER, UPPER]
        return {
            name if p is None else (name, p): Estimate(*values[fields][:, self._rows])
            for (name, p), values in self._found.forecasts(plain(horizon), x).items()
        }


def fit(
    y: Any, method: str | Callable[..., Any], *, x: Any = None, rng: Any = None, **settings: Any
) -> Fitted:
    """Fit a method to each row of an array. The numbers are those of `volsim.fit`, to the bit.

    y: (datasets, dates), with a last axis of series for a joint method. Without the first axis it
        is one dataset, whose results are numbers. A DataFrame has a row for each date, as in
        `volsim.fit`.
    method: a name such as "adf" or "garch.mle".
    x: the regressors, as (datasets, dates, regressors), or without the first axis if the datasets
        share them. The constant is added, unless it is the first column. A joint method takes them
        as further series.
    rng: a `numpy.random.Generator` or a seed, for a method that draws. By default as in
        `volsim.fit`.
    settings: the method's own.

    Returns a `Fitted`.

    >>> walks = np.random.default_rng(1).normal(size=(2000, 100)).cumsum(axis=1)
    >>> t = volsim.batch.fit(walks, "adf", lags=0)["t"]
    >>> float(np.quantile(t.estimate, 0.05).round(1))
    -2.9
    """
    estimator = lone_method(method, _without_a_seed(settings))
    y, x, is_one = as_arrays(y, x, estimator)
    return Fitted(ArrayFit(estimator, y, x, _seed(rng)), is_one)


def simulate(
    model: str | Callable[..., Any], datasets: int, *, rng: Any = None, **settings: Any
) -> Any:
    """Simulate many datasets. They are the first replicates of `volsim.simulate`.

    model: the name of a process, or a function decorated with `volsim.process`.
    datasets: how many.
    rng: a `numpy.random.Generator` or a seed. By default as in `volsim.simulate`.
    settings: the process's own.

    Returns a `Dataset` whose arrays have a first axis of datasets. Several series are a last axis
    of `y`. If your own process returns a shape of its own, the result is those, stacked.

    >>> data = volsim.batch.simulate("garch", 100, n=250, alpha=0.1, beta=0.85)
    >>> data.y.shape, data.latent["volatility"].shape
    ((100, 250), (100, 250))
    """
    if hasattr(model, "bootstrap"):
        raise InputError("model must be a process. A fit has its own .simulate and .bootstrap")
    check_simulation("", process := lone_process(model, _without_a_seed(settings)))
    count = build(HowMany, {"datasets": plain(datasets)}, "").datasets
    if (size := count * process.layout().values) > _MOST_VALUES:
        raise InputError(f"so many datasets have {size:,} values. The limit is {_MOST_VALUES:,}")
    streams = shock_streams(process, _seed(rng), False, range(count))
    if not process.is_users:
        with np.errstate(all="ignore"):
            batch = process.with_latent(streams)
    else:
        with np.errstate(all="ignore"), in_this_process() as errors:
            batch = process.simulate(streams)
        for row in np.flatnonzero(batch.failed).tolist():
            if fault := fault_of(batch.within(row, 1)):
                raise errors.get(row) or InputError(f"{process.name} failed: {fault}")
    own = Dataset(batch.y, batch.x, dict(batch.latent), dict(batch.truth))
    return stacks.whole(own if batch.objects is None else batch.objects, slice(None))
