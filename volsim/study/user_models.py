"""A decorated function as a process or an estimator."""

import functools
import inspect
import itertools
import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import Field, create_model

from volsim.core.base import Batching, Estimator, Model, Process, whole_batches
from volsim.core.batch import Batch, Layout
from volsim.core.estimates import Estimates
from volsim.core.regression.process import MAX_REGRESSORS, MAX_VALUES, Observations
from volsim.core.settings import Real, SettingError, checks_settings
from volsim.errors import brief
from volsim.numerics import Bools, Floats, Integers
from volsim.numerics.streams import Streams
from volsim.plugins import stacks
from volsim.plugins.calls import PROCESS_NOT_FINITE, SPLIT, Call, Items, Result
from volsim.plugins.function import Function, Parameter, called_with, field_of, keywords
from volsim.plugins.isolation import results_of
from volsim.plugins.live import Held
from volsim.plugins.marks import Dataset, Marked
from volsim.plugins.returned import WIDTH, Estimation, Simulation
from volsim.plugins.sources import described
from volsim.study.truths import true_values

_MOST_PARAMETERS, _LONGEST_NAME, _MOST_BYTES = 1000, 100, 50 * 10**6
_MOST_SECONDS = 10**6
_USUAL_BATCH, _OF_ANY_SHAPE, _LARGEST_BATCH = 256, 64, 10**5  # datasets
_VALUES_IN_A_BATCH = 2**20

TimeLimit = Annotated[Real, Field(gt=0, le=_MOST_SECONDS)]


def _flags(results: Sequence[Result], kind: str, rows: Integers, count: int) -> dict[str, Bools]:
    """The failures or the warnings of results that are for those `rows`, among so many."""
    found, first = dict[str, Bools](), 0
    for result in results:
        if reason := getattr(result, kind):
            raised = found.setdefault(reason, np.zeros(count, bool))
            raised[rows[first : first + result.rows]] = True
        first += result.rows
    return found


def _true_values(found: Any) -> dict[str, float]:
    is_mapping = isinstance(found, Mapping)
    if not is_mapping or not all(isinstance(x, numbers.Real) for x in found.values()):
        raise SettingError("", f"has truth={brief(found)}, which must be a dict of numbers")
    return {str(name): float(value) for name, value in found.items() if math.isfinite(value)}


class Own(Model):
    selector: ClassVar[str]  # the key that names the function in a job
    function: ClassVar[Function]
    defaults: ClassVar[dict[str, Any]]  # the defaults of the function's arguments
    batch: ClassVar[bool | int]  # the decorator's option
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

    def batch_size(self, layout: Layout) -> int:
        if self.batch is not True:
            return self.batch or 1
        if not layout.n:
            return _OF_ANY_SHAPE
        return min(
            _USUAL_BATCH, 1 << max((_VALUES_IN_A_BATCH // layout.values).bit_length() - 1, 0)
        )

    def _results(
        self, call: Call, streams: Streams, size: int, rows: Integers, data: stacks.Stack = None
    ) -> list[Result]:
        """Call the function for those rows of the streams, in any batches of that size."""
        if not len(rows):
            return []
        replicates, batches = streams.replicates.start + rows, list[range]()
        if self.batch:
            edges = [0, *(np.flatnonzero(np.diff(replicates // size)) + 1).tolist(), len(rows)]
            batches = list(itertools.starmap(range, itertools.pairwise(edges)))
        items = Items(streams.states().view(np.uint32)[rows], data, batches)
        return results_of(self.function, call, items, self.time_limit, replicates.tolist())

    def seconds(self, layout: Layout) -> float:
        return (5e-3 + 1e-5 * layout.values) / self.batch_size(layout)


def _has_the_layout(data: stacks.Stack, layout: Layout) -> bool:
    if not isinstance(data, Dataset) or data.y.shape[1:] != (layout.n,):
        return False
    return (1 if data.x is None else data.x.shape[2]) == layout.regressors


def _as_batch(results: Sequence[Result], layout: Layout) -> Batch:
    """A replicate that failed has the dataset of a neighbour, if any has one."""
    rows = np.arange(count := sum(each.rows for each in results))
    failures = {f"process_{k}": x for k, x in _flags(results, "failure", rows, count).items()}
    warned = _flags(results, "warning", rows, count).items()
    warnings = {f"process_{k}": x for k, x in warned if k.startswith(SPLIT)}
    is_made, not_finite = np.zeros((2, count), bool)
    truth, first = dict[str, Floats](), 0
    for size, data, failure, *_ in results:
        own, first = slice(first, first + size), first + size
        is_made[own] = not failure
        if _has_the_layout(data, layout):
            arrays = (x.reshape(size, -1) for x in data[:2] if x is not None)
            not_finite[own] = ~np.all([np.isfinite(x).all(axis=1) for x in arrays], axis=0)
        for name, values in (data.truth or {}).items() if isinstance(data, Dataset) else ():
            truth.setdefault(name, np.full(count, np.nan))[own] = values
    empty = Batch.of_series(layout, np.broadcast_to(np.nan, (count, layout.n)))
    failures[PROCESS_NOT_FINITE] = not_finite
    batch = replace(empty, failures=failures, warnings=warnings, truth=truth)
    if not is_made.any():
        return batch
    data = stacks.joined([each.values for each in results if not each.failure])
    data = data if is_made.all() else stacks.take(data, np.maximum(is_made.cumsum() - 1, 0))
    if not _has_the_layout(data, layout):
        return replace(batch, objects=data)
    return replace(
        batch, y=data.y, x=batch.x if data.x is None else data.x, latent=data.latent or {}
    )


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
        layout, wanted = self.layout(), streams.replicates
        call = Simulation(self._changed_arguments(), True, layout.n, layout.regressors - 1)
        whole = whole_batches(wanted, size := self.batch_size(layout))
        results = self._results(call, Streams(streams.key, whole), size, np.arange(len(whole)))
        return _as_batch(results, layout).within(wanted.start - whole.start, len(wanted))


class OwnEstimator(Own, Estimator):
    selector = "method"
    batching = Batching(shares_lanes=False, reads_latent=True)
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
        names, count, data = self.parameters(batch.layout), len(batch.y), batch.objects
        call = Estimation(self._changed_arguments(), self.wants_rng, names)
        if data is None:
            x = batch.x if batch.layout.regressors > 1 else None
            data = Dataset(batch.y, x, dict(batch.latent), dict(batch.truth))
        if len(rows := np.flatnonzero(~batch.failed)) < count:
            data = stacks.take(data, rows)
        results = self._results(call, streams, self.batch_size(batch.layout), rows, data)
        failures, warnings = (_flags(results, x, rows, count) for x in ("failure", "warning"))
        table = np.full((count, len(names), WIDTH), np.nan)
        if tables := [each.values for each in results if not each.failure]:
            is_lost = np.any([batch.failed, *failures.values()], axis=0)
            table[~is_lost] = np.concatenate(tables)
        found = call.estimates(table)
        return replace(found, failures={**failures, **found.failures}, warnings=warnings)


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
    about = "Seconds for one call, after which it has failed."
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
def model_of(function: Function) -> type[Model]:
    """The process or estimator class for a decorated function.

    Raises a `ValueError` whose message continues after the function's name.
    """
    if not isinstance(marked := function.loaded(), Marked):
        raise ValueError(
            "is not decorated with @volsim.estimator, @volsim.process or @volsim.model"
        )
    if marked.role == "model":
        from volsim.models.own.classes import of_function

        return of_function(function.name, marked)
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
    batch = marked.options.get("batch", False)
    if not (isinstance(batch, int) and 0 <= batch <= _LARGEST_BATCH):
        sizes = f"True, or a number of datasets up to {_LARGEST_BATCH:,}"
        raise ValueError(f"has batch={brief(batch)}, which must be {sizes}")
    if batch and base is OwnProcess and arguments.pop("datasets", None) is None:
        raise ValueError("makes a batch, and so needs an argument datasets, their number")
    _check_travel(function)
    fields, about = _fields(marked, base, arguments), inspect.getdoc(marked.function) or ""
    model: Any = create_model("Own", __base__=base, __doc__=about, **fields)
    defaults = {name: x.default for name, x in arguments.items() if x.default is not x.empty}
    model.name, model.function = function.name, function
    model.defaults, model.wants_rng, model.batch = defaults, wants_rng, batch
    return model


def _rebuilt(function: Function, values: dict[str, Any]) -> Model:
    return model_of(function).model_construct(**values)
