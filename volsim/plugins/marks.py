"""The decorators and types that a user's file imports. They load nothing else, not even NumPy."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import (
    Any,
    Concatenate,
    Generic,
    NamedTuple,
    ParamSpec,
    Protocol,
    TypeVar,
    cast,
    overload,
)

Options = ParamSpec("Options")
P = ParamSpec("P")
R = TypeVar("R")

Names = str | Sequence[str] | Callable[..., str | Sequence[str]]
Truth = Mapping[str, float] | Callable[..., Mapping[str, float]]
Bounds = Mapping[str, tuple[float | None, float | None]]

_TIME_LIMIT = 60.0


class Dataset(NamedTuple):
    """What a process may return, and what a user's estimator is given and may modify.

    y: n values, or a column of them for each series.
    x: the regressors, with a row for each date. An estimator gets the constant as the first column,
        and any further series of a built-in process next. A process may leave the constant out.
    latent: a dict of the hidden paths, such as "volatility".
    truth: a dict of the true values that differ by replicate, by the names of the parameters.

    In a batch every array has a first axis of datasets.

    >>> @volsim.process
    ... def drifting(rng, n=50):
    ...     level = rng.normal(size=n).cumsum()
    ...     return volsim.Dataset(level + rng.normal(size=n), latent={"level": level})
    >>> volsim.batch.simulate(drifting, 3).latent["level"].shape
    (3, 50)
    """

    y: Any
    x: Any = None
    latent: Any = None
    truth: Any = None

    @property
    def series(self) -> Any:
        """All the columns but the constant, as one matrix with y first."""
        import numpy as np

        if self.x is None:
            return np.column_stack([self.y])
        y = np.reshape(self.y, (*np.shape(self.x)[:-1], -1))
        return np.concatenate([y, self.x[..., 1:]], axis=-1)


class Estimate(NamedTuple):
    """One parameter's estimate, or arrays for all of them.

    estimate: the point estimate.
    se: its standard error. Given only this, the interval and the p-value are those of a normal.
    lower: the lower end of a 95% interval.
    upper: its upper end.
    p_value: that of the test that the parameter is zero, or of any test that you choose.
    truth: in a study, the true value in this replicate, if it differs between replicates.

    >>> @volsim.estimator
    ... def mean(data):
    ...     return volsim.Estimate(data.y.mean(), se=data.y.std(ddof=1) / len(data.y) ** 0.5)
    >>> volsim.fit([1, 2, 6], mean).summary[["estimate", "se"]].round(2)
       estimate    se
    0       3.0  1.53
    """

    estimate: Any
    se: Any = None
    lower: Any = None
    upper: Any = None
    p_value: Any = None
    truth: Any = None


class Marked(Generic[P, R]):
    """A decorated function. It can still be called as before."""

    __name__: str

    def __init__(self, function: Callable[P, R], role: str, options: dict[str, Any]) -> None:
        functools.update_wrapper(self, function, updated=())
        self.function, self.role, self.options = function, role, options

    def __call__(self, *arguments: P.args, **settings: P.kwargs) -> R:
        return self.function(*arguments, **settings)


class MarkedModel(Marked[..., Any]):
    """A function decorated with `volsim.model`. It is a process, and has two methods."""

    def _method(self, name: str) -> Marked[..., Any]:
        method = Marked(self.function, self.role, self.options | {"method": name})
        method.__name__ = f"{self.__name__}.{name}"
        return method

    @property
    def mle(self) -> Marked[..., Any]:
        return self._method("mle")

    @property
    def bayes(self) -> Marked[..., Any]:
        return self._method("bayes")


class Decorator(Protocol):
    def __call__(self, function: Callable[P, R], /) -> Marked[P, R]: ...


class Marker(Protocol[Options]):
    """A decorator that takes the function at once, or else its options first."""

    @overload
    def __call__(
        self, function: Callable[P, R], /, *_: Options.args, **options: Options.kwargs
    ) -> Marked[P, R]: ...
    @overload
    def __call__(self, *_: Options.args, **options: Options.kwargs) -> Decorator: ...


def _with_or_without_options(mark: Callable[Concatenate[Any, Options], Any]) -> Marker[Options]:
    """The same function, with the type that lets a checker see through both forms."""
    return cast(Marker[Options], mark)


def _marking(function: Any, role: str, batch: bool | int = False, **options: Any) -> Any:
    if function is not None and not callable(function):
        raise TypeError(f"volsim.{role} takes its options by keyword")
    mark = functools.partial(
        Marked, role=role, options=options | ({"batch": batch} if batch else {})
    )
    return mark if function is None else mark(function)


@_with_or_without_options
def estimator(
    function: Callable[..., Any] | None = None,
    /,
    *,
    parameters: Names | None = None,
    truth: Truth | None = None,
    batch: bool | int = False,
    time_limit: float = _TIME_LIMIT,
) -> Any:
    """Make a method of a function, as a decorator with or without options.

    function: `function(data, **settings)`, where `data` has the arrays `y` and `x`. It returns a
        number, an `Estimate` or a dict of those. An argument called `rng` gets a seeded
        `numpy.random.Generator`.
    parameters: the names of what it estimates. By default there is one, named as the function.
    truth: true values that the process knows by other names, or a function that gives them.
    batch: whether it takes many datasets at once, on a first axis, and returns arrays. A number
        sets how many it gets.
    time_limit: the seconds that one call may take.

    Returns the function, which can be called as before, and can be the `method` of a job or a fit.

    >>> @volsim.estimator(parameters=["rho"])
    ... def lag_one(data):
    ...     y = data.y - data.y.mean()
    ...     return y[1:] @ y[:-1] / (y @ y)
    >>> float(volsim.fit([1, 2, 3, 4], lag_one).params["rho"])
    0.25
    """
    options = {"parameters": parameters, "truth": truth, "time_limit": time_limit}
    return _marking(function, "estimator", batch, **options)


@_with_or_without_options
def process(
    function: Callable[..., Any] | None = None,
    /,
    *,
    regressors: int | Callable[..., int] = 0,
    truth: Truth | None = None,
    batch: bool | int = False,
    time_limit: float = _TIME_LIMIT,
) -> Any:
    """Make a process of a function, as a decorator with or without options.

    function: `function(rng, n, **settings)`, which returns `n` values of `y`, or a `Dataset`. It
        may instead return any array, DataFrame or dict, and then needs no `n`. A user's estimator
        gets exactly that.
    regressors: if it is not 0, the function returns `y, x`, and `x` has so many columns. None of
        them is the constant.
    truth: the true values. By default each setting is that of the parameter that has its name.
    batch: whether it makes many datasets at once, on a first axis. Its argument `datasets` gets
        their number, which a number here sets.
    time_limit: the seconds that one call may take.

    Returns the function, which can be called as before, and can be the `model` of a job.

    >>> @volsim.process
    ... def noise(rng, n=50, nu=5):
    ...     return rng.standard_t(nu, n)
    >>> volsim.simulate(noise, n=10).shape
    (10, 1)
    """
    options = {"regressors": regressors, "truth": truth, "time_limit": time_limit}
    return _marking(function, "process", batch, **options)


@_with_or_without_options
def variance(function: Callable[..., Any] | None = None, /, *, bounds: Bounds | None = None) -> Any:
    """Make a variance equation of a function, as a decorator with or without options.

    function: `function(h, u, **parameters)`, which returns the next variance. `h` is a date's
        variance and `u` its error, in the units of the data. The defaults of the other arguments
        are their starting values. It may use arithmetic, comparisons, `abs`, and NumPy's `exp`,
        `log`, `sqrt`, `where`, `maximum` and `minimum`.
    bounds: the lowest and the highest value of any parameter, with None for no limit.

    Returns the function, which can be called as before, and can be the setting `variance` of the
    process garch or of its methods.

    >>> @volsim.variance(bounds={"omega": (0, None), "alpha": (0, 1), "beta": (0, 1)})
    ... def ngarch(h, u, omega=0.05, alpha=0.08, theta=0.5, beta=0.85):
    ...     return omega + alpha * (u - theta * h**0.5) ** 2 + beta * h
    >>> volsim.fit(volsim.simulate("garch").y, "garch.mle", variance=ngarch).params.index.tolist()
    ['const', 'omega', 'alpha', 'theta', 'beta']
    """
    return _marking(function, "variance", bounds=bounds)


@overload
def model(function: Callable[..., Any], /, *, bounds: Bounds | None = None) -> MarkedModel: ...
@overload
def model(*, bounds: Bounds | None = None) -> Callable[[Callable[..., Any]], MarkedModel]: ...
def model(function: Callable[..., Any] | None = None, /, *, bounds: Bounds | None = None) -> Any:
    """Make a process and its estimators from the equations of one date.

    function: `function(t, **parameters)`, whose defaults are the starting values. It calls
        `t.state(name, first=…)`, `t.observe(distribution)`, `t.draw(distribution)`, `t.x(name)` and
        `t.next(**states)`, with the distributions of `volsim.distributions`.
    bounds: the lowest and the highest value of any parameter, with None for no limit.

    Returns the `model` of a job or a simulation. Its attributes `mle` and `bayes` are methods.

    >>> from volsim.distributions import Poisson
    >>> @volsim.model(bounds={"omega": (0, None), "alpha": (0, 1)})
    ... def counts(t, omega=2.0, alpha=0.5):
    ...     mean = t.state("mean", first=omega / (1 - alpha))
    ...     t.next(mean=omega + alpha * t.observe(Poisson(mean)))
    >>> volsim.fit(volsim.simulate(counts, n=50_000), counts.mle).params.round(1).tolist()
    [2.0, 0.5]
    """
    if function is not None and not callable(function):
        raise TypeError("volsim.model takes its options by keyword")
    mark = functools.partial(MarkedModel, role="model", options={"bounds": bounds})
    return mark if function is None else mark(function)
