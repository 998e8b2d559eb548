"""The jobs that go on from a fit: its update, and its bootstrap."""

import copy
import functools
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from volsim.data.files.objects import table_of
from volsim.data.files.sources import read_table
from volsim.engine.options import Options
from volsim.errors import InputError, argument
from volsim.fitting.updating import update_of
from volsim.results.jobs import load_job
from volsim.spec.base import Job
from volsim.spec.fit import ListedFit
from volsim.spec.source import PassedFit
from volsim.store.backends.memory import MemoryFolder
from volsim.store.fits import only_model
from volsim.store.snapshot import Snapshot


def update_job(snapshot: Snapshot, data: Any) -> ListedFit:
    if isinstance(data, str | os.PathLike):
        path = Path(data).expanduser()
        origin = path.name if path.is_absolute() else str(path)  # the notes are stored
        return update_of(snapshot, lambda own: replace(read_table(path, own), origin=origin), True)
    return update_of(snapshot, lambda own: table_of(data, own), False)


def beside(snapshot: Snapshot, options: Options) -> Options:
    """Refuse to write into the fit's own folder. With no `out`, the results stay in memory."""
    if options.out is None:
        return replace(options, out=MemoryFolder())
    here, there = (str(each).rstrip("/") for each in (snapshot.folder, options.folder("")))
    if not isinstance(snapshot.folder, MemoryFolder) and os.path.realpath(here) == os.path.realpath(
        there
    ):
        raise InputError(
            f"{there} is the fit's own folder, which stays as it is. Give another {argument('out')}"
        )
    return options


def bootstrap_job(
    snapshot: Snapshot, fit: dict[str, Any] | None, shocks: Any, **header: Any
) -> Job:
    """A study of the fit's own estimator. `fit` says where the fit is stored, for later replays."""
    method, (label,) = (
        only_model(snapshot).cell.estimator,
        snapshot.catalog["estimator"].to_pylist(),
    )
    settings = {k: x for k, x in method.identity().items() if k not in {*method.fit_only, "chains"}}
    source = fit or {"fit": PassedFit.of(functools.partial(copy.copy, snapshot))}
    return load_job(
        header
        | {
            "name": f"{snapshot.manifest['job']['name'][:80]}-bootstrap",
            "simulate": source | {"start": "sample", "shocks": shocks},
            "estimators": {label: {"method": method.name, **settings}},
        }
    )
