"""A decorated function as a process or an estimator.

The true values for a user's estimator, which is known only by the names of its parameters.

One name can mean different things: beta_1 is a regression's constant, and GARCH's coefficient of
the last variance. So the names are read together, as those of the built-in method that reports the
most of them, and they get that method's true values. A tie goes to the process's own family.
"""

import functools
import inspect
import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import Field, create_model

from volsim.core.base import Batching, Estimator, Model, Process
from volsim.core.batch import Batch, Layout
from volsim.core.estimates import Estimates, Flags, blank_table
from volsim.core.regression.process import MAX_REGRESSORS, MAX_VALUES, Observations
from volsim.core.settings import Real, SettingError, checks_settings
from volsim.errors import brief
from volsim.models.registry import METHODS
from volsim.numerics.streams import Streams
from volsim.plugins.calls import PROCESS_NOT_FINITE, Call, Estimation, Items, Result, Simulation
from volsim.plugins.function import Function, Parameter, called_with, field_of, keywords
from volsim.plugins.isolation import results_of
from volsim.plugins.live import Held
from volsim.plugins.marks import Dataset, Marked
from volsim.plugins.sources import described
from volsim.study.fitted_process import FittedProcess

_MOST_PARAMETERS, _LONGEST_NAME, _MOST_BYTES = 1000, 100, 50 * 10**6
_MOST_SECONDS = 10**6

TimeLimit = Annotated[Real, Field(gt=0, le=_MOST_SECONDS)]


def _is_own(method: Estimator, process: Process) -> bool:
    return method.name.partition(".")[0] == process.name


def _reported(method: Estimator, process: Process) -> set[str]:
    return set(method.parameters(method.view(process.layout())))


def _overlaid(known: dict[str, float], method: Estimator, process: Process) -> dict[str, float]:
    """The `known` true values, with the method's own in place of every name that it reports."""
    reported, own = _reported(method, process), method.truth(process)
    others = {name: value for name, value in known.items() if name not in reported}
    return others | {name: value for name, value in own.items() if name in reported}


def _resembled(process: Process, names: Sequence[str]) -> dict[str, Estimator]:
    """The built-in methods, set up for that process and for those names."""
    found = (kind.resembling(process, names) for kind in METHODS.values())
    return {method.name: method for method in found if method}


def _candidates(process: Process, names: Sequence[str]) -> list[Estimator]:
    """Names that all fit an integrated series itself are not read as those of its differences."""
    if process.is_users or isinstance(process, FittedProcess):
        return []
    found = _resembled(process, names)
    if getattr(process, "gaps", None) and found["ar.yule_walker"].truth(process).keys() >= {*names}:
        del found["arima.mle"]
    return list(found.values())


def closest(process: Process, names: Sequence[str]) -> Estimator | None:
    """The method whose parameters those are taken to be, if they are not just the process's."""

    def resemblance(method: Estimator) -> tuple[int, bool, int]:
        shared = _reported(method, process).intersection(names)
        valued = len(shared & method.truth(process).keys()) if shared else 0
        return len(shared), _is_own(method, process), valued

    best = max(_candidates(process, names), key=resemblance, default=None)
    return best if best and resemblance(best)[0] else None


def true_values(process: Process, names: Sequence[str]) -> dict[str, float]:
    """The true values of these parameters, and of any others that the process knows."""
    known = process.truth()
    for method in _candidates(process, names):
        known = _overlaid(known, method, process) if _is_own(method, process) else known
    return _overlaid(known, best, process) if (best := closest(process, names)) else known


def meanings(cells: Sequence[tuple[Process, Sequence[str]]]) -> tuple[list[str], set[str]]:
    """The methods that some cells' names are read as, and the names that this gives two meanings.

    A name has two if those methods would give it different values in one cell.
    """
    methods = sorted({method.name for cell in cells if (method := closest(*cell))})
    unclear = set[str]()
    for process, names in cells if methods[1:] else ():
        kinds = _resembled(process, names)
        each = [kinds[name].truth(process) for name in methods if name in kinds]
        for name in names:
            values = [own[name] for own in each if name in own]
            differs = values and not math.isclose(min(values), max(values), abs_tol=1e-12)
            unclear |= {name} if differs else set()
    return methods, unclear


def _flags(reasons: Sequence[str | None], prefix: str = "") -> Flags:
    each = np.array(reasons, object)
    return {prefix + reason: each == reason for reason in dict.fromkeys(reasons) if reason}


def _true_values(found: Any) -> dict[str, float]:
    is_mapping = isinstance(found, Mapping)
    if not is_mapping or not all(isinstance(x, numbers.Real) for x in found.values()):
        raise SettingError("", f"has truth={brief(found)}, which must be a dict of numbers")
    return {str(name): float(value) for name, value in found.items() if math.isfinite(value)}


class Own(Model):
    selector: ClassVar[str]  # the key that names the function in a job
    function: ClassVar[Function]
    defaults: ClassVar[dict[str, Any]]  # the defaults of the function's arguments
    is_users = True

    time_limit: float

    @classmethod
    def short_name(cls) -> str:
        return cls.function.short_name

    def __reduce__(self) -> Any:
        return _rebuilt, (self.function, dict(self))

    def _changed(self) -> dict[str, Any]:
        changed = super().identity()
        changed.pop("time_limit", None)
        return changed

    def identity(self) -> dict[str, Any]:
        """The function and its changed settings. A new time limit counts as an edit to the code."""
        return {self.selector: self.function.identity(float(self.time_limit)), **self._changed()}

    def _changed_arguments(self) -> dict[str, Any]:
        return {
            name: tuple(x) if isinstance(x, list) and type(self.defaults.get(name)) is tuple else x
            for name, x in self._changed().items()
        }

    def _arguments(self) -> dict[str, Any]:
        return self.defaults | self._changed_arguments()

    def _option(self, name: str, known: Mapping[str, Any]) -> Any:
        try:
            return called_with(self.function.loaded().options[name], known)
        except Exception as error:
            unknown = f"takes {error}, and can take only {', '.join(known) or 'nothing'}"
            what = unknown if type(error) is LookupError else f"stops with {described(error)}"
            raise SettingError("", f"has a function for {name} that {what}") from None

    def _results(self, call: Call, streams: Streams, batch: Batch | None = None) -> list[Result]:
        """Call the function for each replicate. A dataset that failed gets an empty result."""
        seeds = streams.states().view(np.uint32)
        rows = np.flatnonzero(~batch.failed) if batch else np.arange(len(seeds))
        own = batch.take(rows) if batch else None
        items = Items(seeds[rows], Dataset(own.y, own.x), own.objects) if own else Items(seeds)
        results = results_of(self.function, call, items, self.time_limit)
        found = dict(zip(rows.tolist(), results, strict=True))
        return [found.get(row) or Result(None) for row in range(len(seeds))]

    def seconds(self, layout: Layout) -> float:
        return 5e-3 + 1e-5 * layout.values


class OwnProcess(Own, Process):
    selector = "model"

    @property
    def _length(self) -> Any:
        return self.setting("n") if self.has_setting("n") else 0

    @checks_settings
    def _check(self) -> None:
        n, count = self._length, self._option("regressors", self._arguments())
        if type(n) is not int:
            raise SettingError("n", "must be a whole number")
        if not isinstance(count, int | np.integer) or not 0 <= count < MAX_REGRESSORS:
            limits = f"a whole number from 0 to {MAX_REGRESSORS - 1}"
            raise SettingError("", f"has regressors={brief(count)}, which must be {limits}")
        if count and not n:
            raise SettingError("", "has regressors, and so needs an argument n, their length")
        if n and not count + 1 < n <= MAX_VALUES // (count + 1):
            raise SettingError("n", f"must be from {count + 2} to {MAX_VALUES // (count + 1):,}")
        self.truth()

    def layout(self) -> Layout:
        return Layout(self._length, 1 + int(self._option("regressors", self._arguments())))

    def truth(self) -> dict[str, float]:
        arguments = self._arguments()
        if (stated := self._option("truth", arguments)) is not None:
            return _true_values(stated)
        return _true_values({k: x for k, x in arguments.items() if isinstance(x, numbers.Real)})

    def simulate(self, streams: Streams) -> Batch:
        layout = self.layout()
        call = Simulation(self._changed_arguments(), layout.n, layout.regressors - 1)
        results = self._results(call, streams)
        lost = np.full((layout.n, layout.regressors), np.nan)
        x = np.array([own if isinstance(own, np.ndarray) else lost for own, *_ in results])
        objects = [own if isinstance(own, bytes) else None for own, *_ in results]
        failures = dict(_flags([each.failure for each in results], "process_"))
        is_finite = np.isfinite(x).all(axis=(1, 2))
        failures[PROCESS_NOT_FINITE] = ~is_finite & [not each for each in objects]
        y, x[..., 0] = x[..., 0].copy(), 1
        return Batch(layout, y, x, failures=failures, objects=objects if any(objects) else None)


class OwnEstimator(Own, Estimator):
    selector = "method"
    batching = Batching(shares_lanes=False)
    wants_rng: ClassVar[bool]

    def parameters(self, layout: Layout) -> list[str]:
        sizes = {"n": layout.n, "regressors": layout.regressors - 1} if layout.n else {}
        known = sizes | self._arguments()
        names = self._option("parameters", known)
        names = self.function.short_name if names is None else names
        return list(names) if isinstance(names, list | tuple) else [names]

    def check(self, layout: Layout) -> None:
        names = self.parameters(layout)
        sound = (type(x) is str and x.isprintable() and 0 < len(x) <= _LONGEST_NAME for x in names)
        if not (all(sound) and 0 < len(set(names)) == len(names) <= _MOST_PARAMETERS):
            raise SettingError(
                "",
                f"has parameters={brief(names)}, which must be 1 to {_MOST_PARAMETERS:,} "
                f"different names of up to {_LONGEST_NAME} printable characters",
            )

    def stated(self, process: Process, known: Mapping[str, float]) -> dict[str, float]:
        """What its own `truth` gives. That is skipped if the process lacks a value it takes."""
        option = self.function.loaded().options["truth"]
        offered = ({"n": n} if (n := process.layout().n) else {}) | {**known} | self._arguments()
        wanted = keywords(option) if callable(option) else {}
        lacks = any(x.default is x.empty and name not in offered for name, x in wanted.items())
        return {} if lacks or option is None else _true_values(self._option("truth", offered))

    def truth(self, process: Process) -> dict[str, float]:
        known = true_values(process, self.parameters(self.view(process.layout())))
        return known | self.stated(process, known)

    def estimate(self, batch: Batch, streams: Streams) -> Estimates:
        names = self.parameters(batch.layout)
        call = Estimation(self._changed_arguments(), names, self.wants_rng)
        results = self._results(call, streams, batch)
        table = blank_table(len(results), len(names))
        for row, result in enumerate(results):
            if result.values is not None:
                table[row] = result.values
        _, failures, warnings = zip(*results, strict=True)
        return Estimates(table, _flags(failures), _flags(warnings))


def _fields(
    marked: Marked[..., Any], base: type[Own], arguments: dict[str, Parameter]
) -> dict[str, Any]:
    for name in (base.selector, "sweep", "time_limit"):
        if name in arguments and (
            name == "time_limit" or arguments.pop(name).default is Parameter.empty
        ):
            raise ValueError(f"has an argument {name}, and a job uses that key itself. Rename it")
    limit = marked.options["time_limit"]
    if not (isinstance(limit, numbers.Real) and 0 < float(limit) <= _MOST_SECONDS):
        raise ValueError(f"has time_limit={brief(limit)}, which must be seconds, up to a million")
    fields = {
        f"own_{name}": field_of(each, Observations if (base, name) == (OwnProcess, "n") else None)
        for name, each in arguments.items()
    }
    about = "Seconds for one replicate, after which it has failed."
    return fields | {"time_limit": (TimeLimit, Field(float(limit), description=about))}


def _check_travel(function: Function) -> None:
    try:
        size = len(function.loaded.packed()) if isinstance(function.loaded, Held) else 0
    except Exception as error:
        raise ValueError(f"uses something that cannot be sent to a worker ({error})") from None
    if size > _MOST_BYTES:
        limit = f"The limit is {_MOST_BYTES // 10**6}"
        raise ValueError(f"uses {size / 1e6:,.0f} MB of values. {limit}")


@functools.lru_cache(maxsize=256)
def model_of(function: Function) -> type[Own]:
    """The process or estimator class for a decorated function.

    Raises a `ValueError` whose message continues after the function's name.
    """
    if not isinstance(marked := function.loaded(), Marked):
        raise ValueError("is not decorated with @volsim.estimator or @volsim.process")
    if marked.role == "variance":
        problem = "is a @volsim.variance. Give it as the setting variance of garch or garch.mle"
        raise ValueError(problem)
    base = OwnProcess if marked.role == "process" else OwnEstimator
    try:
        arguments = keywords(marked.function, skipped=1)
    except (TypeError, ValueError):
        first = "rng, a random generator" if base is OwnProcess else "data, one dataset"
        raise ValueError(f"needs a first argument: {first}") from None
    wants_rng = base is OwnEstimator and arguments.pop("rng", None) is not None
    _check_travel(function)
    fields, about = _fields(marked, base, arguments), inspect.getdoc(marked.function) or ""
    model: Any = create_model("Own", __base__=base, __doc__=about, **fields)
    defaults = {name: x.default for name, x in arguments.items() if x.default is not x.empty}
    model.name, model.function = function.name, function
    model.defaults, model.wants_rng = defaults, wants_rng
    return model


def _rebuilt(function: Function, values: dict[str, Any]) -> Own:
    return model_of(function).model_construct(**values)
