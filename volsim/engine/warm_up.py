"""Small runs that make the kernels compile. `precompile` starts this module as a program."""

import contextlib
import functools
import gc
import logging
import sys
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from volsim.core.distributions.kernels import normals
from volsim.errors import InputError
from volsim.inference.asymptotic import wald_table
from volsim.inference.order import mean_and_sd
from volsim.inference.serial import of_residuals
from volsim.models.registry import METHODS, PROCESSES
from volsim.numerics import cache, lane_count
from volsim.numerics.recursions.program import Program
from volsim.numerics.recursions.terms import columns, inputs
from volsim.numerics.streams import Streams, digest

Work = Callable[[], object]

_DATES = 200
_SHORT_CHAINS = {"draws": 200, "burn_in": 200}


def _tables() -> None:
    """The kernels that every fit needs after its search, in the order in which it needs them."""
    one, row = np.ones((1, 1)), columns(1)
    wald_table(one, one, -one[None], one[None], one < 0, "robust")
    z = normals(Streams(digest("warm-up"), range(1)), _DATES)
    Program(inputs(1), row, [], row).across(one, z[None])
    mean_and_sd(z)
    of_residuals(list(z), [1.0], [0])
    cache.save("tables.done", b"")


def _of_a_job(source: str) -> Iterator[Work]:
    """The smallest shard of each method in the job, on its cheapest cell."""
    from volsim.engine.shards import Task
    from volsim.engine.worker import Worker, brief_of
    from volsim.results.jobs import load_job

    job = load_job(source, [])
    dearest_first = sorted(job.cells(), key=lambda cell: -cell.seconds)
    for cell in {cell.timed_as: cell for cell in dearest_first}.values():
        task = Task(cell, cell.whole(job.header.replicates)[: cell.step])
        yield functools.partial(Worker(*brief_of(job)).run, [task], False)


def _fit(method: str, settings: dict[str, object], are_several: bool = False) -> None:
    """Fit the method with all its tables, to the first kind of data that it accepts."""
    from volsim.results.unsaved import Unsaved
    from volsim.spec.shorthand import fit_call

    z = normals(Streams(digest("warm-up"), range(3)), _DATES)
    for data in [z.T] if are_several else (z[0], np.square(z[0]), z.T):
        with contextlib.suppress(InputError):
            Unsaved(fit_call(data, method, 1, dict(settings))).saved()
            return


def _simulate(model: str) -> None:
    if not any(field.is_required() for field in PROCESSES[model].model_fields.values()):
        PROCESSES[model]().simulate(Streams(digest("warm-up"), range(1)))


def _of_every_model() -> Iterator[Work]:
    from volsim.spec.source import bundled_jobs

    for name, method in METHODS.items():
        short = {key: x for key, x in _SHORT_CHAINS.items() if key in method.model_fields}
        yield functools.partial(_fit, name, dict(short))
        if "chains" in method.model_fields:  # a few chains have narrower kernels than a study
            yield functools.partial(_fit, name, {**short, "chains": lane_count()})
    yield from (functools.partial(_fit, "garch.mle", {"dist": x}) for x in ("t", "ged"))
    yield functools.partial(_fit, "garch.mle", {}, are_several=True)  # these have more lanes
    yield from (functools.partial(_simulate, name) for name in PROCESSES)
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
