"""Small runs that make the kernels compile. `precompile` starts this module as a program.

It imports the models only where it needs them, since a first fit waits for `_tables`.
"""

import contextlib
import functools
import gc
import itertools
import logging
import sys
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from volsim.core.distributions.kernels import normals, student_ts
from volsim.errors import InputError
from volsim.inference.asymptotic import wald_table
from volsim.inference.order import mean_and_sd
from volsim.inference.serial import of_residuals
from volsim.numerics import cache, lane_count, using_lanes
from volsim.numerics.recursions.program import Program
from volsim.numerics.recursions.terms import columns, inputs
from volsim.numerics.streams import Streams, digest

Work = Callable[[], object]

_DATES = 200
_USUAL_EQUATIONS = ("garch", "gjr", "egarch", "aparch")
_SHORT_CHAINS = {"draws": 200, "burn_in": 200}


def _tables() -> None:
    """The kernels that a fit needs besides its search, in the order in which it needs them."""
    one, row = np.ones((1, 1)), columns(1)
    (program := Program(inputs(1), row, [], row))(one, one[None])
    wald_table(one, one, -one[None], one[None], one < 0, "robust")
    z = normals(Streams(digest("warm-up"), range(1)), _DATES)
    program.across(one, z[None])
    mean_and_sd(z)
    of_residuals(list(z), [1.0], [0])
    cache.save("tables.done", b"")


def _kind_of(setting: Any, key: str = "") -> Hashable:
    """What in a cell's identity can change its code: words, switches, orders and lists' lengths."""
    if isinstance(setting, dict):
        return tuple((x, _kind_of(y, x)) for x, y in setting.items() if x not in ("data", "priors"))
    if isinstance(setting, list):
        return len(setting)
    return setting if isinstance(setting, str | bool) or key.endswith(("lags", "regimes")) else None


def _on_noise(method: Any, layout: Any) -> None:
    """Every maximum is in doubt on such data, so each model that the method nests is fitted too."""
    from volsim.core.base import check_estimator
    from volsim.core.batch import Batch

    streams, n = Streams(digest("warm-up"), range(lane_count())), min(layout.n, _DATES)
    y = np.round(student_ts(3.0, streams, n), 1)  # with outliers and ties
    x = np.exp(normals(streams.child("x"), n * layout.regressors)).reshape(*y.shape, -1)
    x[..., 0] = 1
    with np.errstate(all="ignore"), contextlib.suppress(InputError):  # it may need more dates
        check_estimator("", method, short := replace(layout, n=n))
        method.estimate(Batch(short, y, x).after(method.dates_skipped), streams)


def _of_a_job(source: str) -> Iterator[Work]:
    """The smallest shard of each method in the job, and of each model that has a recursion."""
    from volsim.core.observation_driven.nesting import Searcher
    from volsim.engine.shards import Task
    from volsim.engine.worker import Worker, brief_of
    from volsim.results.jobs import load_job

    job = load_job(source, [])
    dearest_first = sorted((x for x in job.cells() if x.parameters), key=lambda x: -x.seconds)
    for cell in {(x.timed_as, _kind_of(x.identity())): x for x in dearest_first}.values():
        task = Task(cell, cell.whole(job.header.replicates)[: cell.step])
        yield functools.partial(Worker(*brief_of(job)).run, [task], False)
        if isinstance(cell.estimator, Searcher):
            yield functools.partial(_on_noise, cell.estimator, cell.layout)


def _fit(method: str, settings: dict[str, object], are_several: bool = False) -> None:
    """Fit the method with all its tables, to the first kind of data that it accepts."""
    from volsim.results.jobs import OPEN_FIT
    from volsim.results.unsaved import Unsaved
    from volsim.spec.shorthand import fit_call

    z = normals(Streams(digest("warm-up"), range(3)), _DATES)
    for data in [z.T] if are_several else (z[0], np.square(z[0]), z.T):
        with contextlib.suppress(InputError):
            Unsaved(fit_call(data, method, 1, dict(settings), OPEN_FIT)).saved()
            return


def _garch(settings: dict[str, Any], method: Any, layout: Any) -> None:
    """A lone series has fewer lanes than several, and so other code."""
    from volsim.fitting.cell import FEW_LANES

    for lanes in (FEW_LANES, lane_count()):
        _fit(method.name, settings, are_several=lanes > FEW_LANES)
        with using_lanes(lanes):
            _on_noise(method, layout)


def _simulate(process: Any) -> None:
    if not any(field.is_required() for field in process.model_fields.values()):
        process().simulate(Streams(digest("warm-up"), range(1)))


def _of_every_model() -> Iterator[Work]:
    from volsim.core.batch import Layout
    from volsim.core.distributions.registry import DISTRIBUTIONS
    from volsim.models.registry import METHODS, PROCESSES
    from volsim.spec.source import bundled_jobs

    for name, method in METHODS.items():
        short = {key: x for key, x in _SHORT_CHAINS.items() if key in method.model_fields}
        yield functools.partial(_fit, name, dict(short))
        if "chains" in method.model_fields:  # a few chains have narrower kernels than a study
            yield functools.partial(_fit, name, {**short, "chains": lane_count()})
    for variance, dist in itertools.product(_USUAL_EQUATIONS, DISTRIBUTIONS):
        settings: dict[str, Any] = {"variance": variance, "dist": dist}
        yield functools.partial(_garch, settings, METHODS["garch.mle"](**settings), Layout(_DATES))
    hidden, prior = "example_models.py:stochastic_volatility", {"normal": [0.5, 0.1]}
    yield functools.partial(_fit, f"{hidden}.mle", {})
    priors = dict.fromkeys(("mu", "phi", "sigma"), prior)
    yield functools.partial(_fit, f"{hidden}.bayes", {**_SHORT_CHAINS, "priors": priors})
    yield from (functools.partial(_simulate, each) for each in PROCESSES.values())
    for job in bundled_jobs():
        yield from _of_a_job(job)


def main(arguments: Sequence[str]) -> None:
    """The arguments are "tables", or else this process's number, their count, and any jobs."""
    gc.set_threshold(100_000)
    logging.disable()
    if arguments == ["tables"]:
        return _tables()
    (share, count), jobs = map(int, arguments[:2]), arguments[2:]
    every = [work for job in jobs for work in _of_a_job(job)] if jobs else list(_of_every_model())
    for work in every[share::count]:
        work()


if __name__ == "__main__":
    try:
        main(sys.argv[1:])
    except Exception as error:
        print(f"{type(error).__name__}: {error}")
        raise
