"""The process or method that a job names: built in, in a file, from Python or from a package."""

from collections.abc import Mapping
from typing import Any, TypeVar

from volsim.core.base import Estimator, Model, Process
from volsim.errors import InputError, brief, suggest
from volsim.models.registry import METHODS, PROCESSES
from volsim.plugins import naming
from volsim.plugins.function import Passed
from volsim.spec.checking import Reader

M = TypeVar("M", bound=Model)


def _users(name: Any, where: str, read: Reader) -> type[Model] | None:
    from volsim.study.user_models import model_of

    try:
        if isinstance(name, Passed) or naming.names_a_file(name):
            function = naming.in_file(name, read)
        elif isinstance(name, str) and (point := naming.registered().get(name)):
            function = naming.in_package(point)
        else:
            return None
    except ValueError as error:
        raise InputError(f"{where}{':' * isinstance(error, InputError)} {error}") from None
    try:
        return model_of(function)
    except ValueError as error:
        raise InputError(f"{where}: {function.short_name} {error}") from None


def _choose(
    kinds: Mapping[str, type[M]], role: Any, name: Any, where: str, read: Reader
) -> type[M]:
    if name is None:
        raise InputError(f"{where} is missing. {suggest('', kinds)}")
    if isinstance(name, str) and name in kinds:
        return kinds[name]
    if (found := _users(name, where, read)) is None:
        noun = {Process: "model", Estimator: "method"}.get(role, "process or method")
        hint = suggest(str(name), [*kinds, *naming.registered()])
        raise InputError(f"{where}: there is no {noun} {brief(name)}. {hint}")
    if not issubclass(found, role):
        has, needs = ("estimator", "process")[:: 1 if role is Process else -1]
        raise InputError(
            f"{where}: {name} is a @volsim.{has}, and this key takes a @volsim.{needs}"
        )
    return found  # type: ignore[return-value]


def choose_process(name: Any, where: str, read: Reader) -> type[Process]:
    return _choose(PROCESSES, Process, name, where, read)


def choose_method(name: Any, where: str, read: Reader) -> type[Estimator]:
    return _choose(METHODS, Estimator, name, where, read)


def choose_either(name: Any, read: Reader) -> type[Model]:
    return _choose({**PROCESSES, **METHODS}, Model, name, "NAME", read)
