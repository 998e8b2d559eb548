"""The jobs that `fit` and `calibrate` stand for, and lone models, whose settings need no prefix."""

import functools
import itertools
import marshal
import os
import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

from volsim.cells.cell import id_of
from volsim.core.base import Estimator, Process
from volsim.core.joint.estimator import JointForecaster
from volsim.core.joint.portfolio import HOLDINGS
from volsim.core.mcmc import CHAINS_IN_A_FIT, Mcmc
from volsim.core.settings import build
from volsim.data.table import Data
from volsim.errors import InputError, as_sentence, brief, suggest
from volsim.numerics.streams import digest
from volsim.spec.base import Header, Job
from volsim.spec.choosing import OpenFit, Reader, choose_method, choose_process
from volsim.spec.fit import FitJob
from volsim.spec.job import check, folder_name, unread
from volsim.spec.overrides import apply
from volsim.spec.source import Source, plain

_TOP = Header.model_fields.keys() - {"estimators", "precision", "forecast", "solve"}
_PLAIN = frozenset({str, int, float, bool})
LOCATE = Source({}, "", "", Path()).locator()
_OTHER_KEYWORDS = ("sweep", "rolling", "seed", "out", "overwrite", "refresh")


def _job(
    document: dict[str, Any], stem: str, assignments: Sequence[str], open_fit: OpenFit | None = None
) -> Job:
    """Build a job of one method. Its default name ends in a hash, so each setting has a folder."""
    ((label, table),) = document["estimators"].items()
    own, method = ("estimators", label), table["method"]
    apply(document, list(assignments), lambda key: key if key[0] in _TOP else own + key)
    if document["estimators"][label].get("method") != method:
        raise InputError("--set cannot change the method")
    source = Source(document, "", stem, Path())
    job = check(source, Reader(source.locator(), open_fit), terse=True)
    if job.header.name is not None:
        return job
    mark = digest([id_of(entry.cell.identity_text) for entry in job]).hex()[:6]  # of any revision
    return replace(job, name=f"{folder_name(stem)[:24]}-{mark}")


def _chosen(method: Any) -> type[Estimator]:
    return choose_method(method, "method", Reader(LOCATE))


def fit_command(
    path: str, method: str, data: dict[str, Any], assignments: Sequence[str], open_fit: OpenFit
) -> Job:
    document = {"data": {"path": path, **data}, "estimators": _tables(method)}
    return _job(document, Path(path).stem, assignments, open_fit)


def calibrate_command(method: str, assignments: Sequence[str]) -> Job:
    document = {"calibrate": {}, "estimators": _tables(method)}
    return _job(document, f"calibrate-{method}", assignments)


def _tables(methods: Any) -> dict[str, dict[str, Any]]:
    """The table of each estimator by its label, from a method, a list or a dict of them."""

    def table(each: Any) -> dict[str, Any]:
        return each if isinstance(each, dict) else {"method": each}

    if isinstance(methods, dict) and "method" not in methods:
        tables = {label: table(each) for label, each in methods.items()}
    else:
        listed = list(map(table, methods if isinstance(methods, list) else [methods]))
        tables = {_chosen(each.get("method")).short_name(): each for each in listed}
        if len(tables) < len(listed):
            raise InputError(
                "a method is in the list twice. Give a dict, with a label for each: "
                '{"plain": "garch.mle", "gjr": {"method": "garch.mle", "variance": "gjr"}}'
            )
    if not tables:
        raise InputError('method is empty. Give one, such as "garch.mle", or several')
    return tables


def _shared_out(sweep: Any, settings: Sequence[Collection[str]]) -> list[Any]:
    """For each method, the axes of a sweep but those that only the other methods have."""
    if not isinstance(sweep, dict):
        return [sweep] * len(settings)
    known = set[str]().union(*settings)
    return [
        {key: x for key, x in sweep.items() if key in own or key not in known} for own in settings
    ]


def _called(
    method: Any, seed: Any, settings: dict[str, Any], path: str | None, read: Reader
) -> FitJob:
    """The job for a call of `volsim.fit`, whose keywords mix [data] and the methods' settings.

    A setting goes to each method that has it, unless that method's own table gives another value.
    """
    tables, data, settings = _tables(plain(method)), dict[str, Any](), dict(settings)
    owns = [_chosen(table.get("method")).attributes() for table in tables.values()]
    rolling = {"rolling": settings.pop("rolling")} if "rolling" in settings else {}
    sweeps = _shared_out(settings.pop("sweep", {}), owns)
    for name, value in settings.items():
        takers = [x for x, own in zip(tables.values(), owns, strict=True) if name in own]
        # `regressors` is a switch for a method, and a list of columns for the data.
        if name in Data.attributes() and not (takers and isinstance(value, bool)):
            data[name] = value
            continue
        if not takers:
            known = [*itertools.chain(*owns), *Data.attributes(), *_OTHER_KEYWORDS]
            names = " or ".join(dict.fromkeys(str(x["method"]) for x in tables.values()))
            problem = f"{name} is not a setting of {names} or of the data. {suggest(name, known)}"
            raise InputError(problem)
        for table in takers:
            table.setdefault(name, value)
    for table, sweep in zip(tables.values(), sweeps, strict=True):
        if sweep != {}:
            table.setdefault("sweep", sweep)
    stem, data = ("fit", data) if path is None else (Path(path).stem, data | {"path": path})
    document = {"seed": seed, "name": folder_name(stem), "data": data, **rolling}
    source = Source(document | {"estimators": tables}, "", stem, Path())
    return cast(FitJob, unread(source, read, terse=len(tables) == 1))


@functools.lru_cache(maxsize=64)
def _called_again(call: bytes, open_fit: OpenFit) -> FitJob | None:
    """The same job serves every such call, unless its settings name a file, which may change."""
    method, seed, settings, path = marshal.loads(call)
    job = _called(method, seed, settings, path, read := Reader(LOCATE, open_fit))
    return None if read.files or read.has_filled_in else job


def _job_of(
    given: Any, method: Any, seed: Any, settings: dict[str, Any], open_fit: OpenFit
) -> FitJob:
    if given is None or "path" in settings:
        raise InputError(f"the first argument must be the data or their path, not {brief(given)}")
    path = os.fspath(given) if isinstance(given, str | os.PathLike) else None
    call = plain(method), plain(seed), plain(settings) if settings else {}, path
    read = Reader(LOCATE, open_fit, given if path is None else None)
    try:
        text = marshal.dumps(call, 2)
    except ValueError:  # it has a user's function
        text = None
    return ((text and _called_again(text, open_fit)) or _called(*call, read)).with_data(read)


def fit_call(
    given: Any, method: Any, seed: Any, settings: dict[str, Any], open_fit: OpenFit
) -> FitJob:
    """An error whose advice names keys of [data] also gets the keywords that stand for them."""
    try:
        return _job_of(given, method, seed, settings, open_fit)
    except InputError as error:
        named = dict.fromkeys(re.findall(r"(?<=\s)data\.(\w+)", str(error)))
        if keys := [f"{key}=…" for key in named if key in Data.attributes() and key != "path"]:
            error.args = (f"{as_sentence(error)} In volsim.fit, give {' or '.join(keys)}",)
        raise


def _lone_method(method: Any, settings: dict[str, Any], read: Reader) -> Estimator:
    kind = choose_method(method, "method", read)
    for name in settings.keys() & {*HOLDINGS} if issubclass(kind, JointForecaster) else ():
        raise InputError(f"{name} has no effect here. A portfolio is forecast by volsim.fit")
    usual = {"chains": CHAINS_IN_A_FIT} if issubclass(kind, Mcmc) else {}
    found = build(kind, usual | settings, "", read)
    for name in found.identity().keys() & kind.study_only - kind.fit_only:
        raise InputError(f"{name} has no effect in a fit")
    return found


@functools.lru_cache(maxsize=64, typed=True)
def _lone_method_again(method: str, /, **settings: Any) -> Estimator | None:
    found = _lone_method(method, plain(settings), read := Reader(LOCATE))
    return None if read.files else found


def lone_method(method: Any, settings: dict[str, Any]) -> Estimator:
    """A method with the settings of a fit. One with plain settings is built only once."""
    is_plain = type(method) is str and _PLAIN.issuperset(map(type, settings.values()))
    if is_plain and (found := _lone_method_again(method, **settings)):
        return found
    return _lone_method(plain(method), plain(settings), Reader(LOCATE))


def lone_process(model: Any, settings: dict[str, Any]) -> Process:
    read = Reader(LOCATE)
    return build(choose_process(plain(model), "model", read), plain(settings), "", read)
