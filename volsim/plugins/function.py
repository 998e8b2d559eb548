"""A user's function that can be sent to workers, identified by its name and a checksum."""

import contextlib
import hashlib
import inspect
import json
import secrets
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal, get_origin

from pydantic import BeforeValidator, Field

from volsim.core.settings import Real, Whole
from volsim.errors import brief
from volsim.plugins.live import Held, contents

FROM_PYTHON = "(from Python,"
Parameter = inspect.Parameter

_TYPES: dict[Any, Any] = {int: Whole, float: Real, bool: bool, str: str}
_BY_KEYWORD = (Parameter.POSITIONAL_OR_KEYWORD, Parameter.KEYWORD_ONLY)


def checksum_of(*parts: object) -> str:
    return hashlib.sha256(ascii(parts).encode()).hexdigest()[:16]


@dataclass(frozen=True)
class Function:
    name: str  # as written in the job
    short_name: str
    checksum: str
    loaded: Callable[[], Any] = field(compare=False, repr=False)
    edition: str = ""  # tells apart, in caches, two functions that have the same checksum

    def identity(self, *more: object) -> dict[str, str]:
        return {"function": self.short_name, "checksum": checksum_of(self.checksum, *more)}


def is_function(value: Any) -> bool:
    """Whether a value in the identity of some settings stands for a user's function."""
    return isinstance(value, dict) and value.keys() >= {"function", "checksum"}


def without_code(identity: Mapping[str, Any]) -> dict[str, Any]:
    """The identity without checksums, so that editing a function keeps its random streams."""
    return {
        key: value["function"] if is_function(value) else value for key, value in identity.items()
    }


class Passed(str):
    """Stands for a Python function in a job, which can otherwise hold only plain values."""

    function: Function

    @classmethod
    def of(cls, function: Callable[..., Any]) -> "Passed":
        checksum = checksum_of(contents(function))
        name = getattr(function, "__name__", type(function).__name__)
        text = cls(f"{name} {FROM_PYTHON} {checksum[:6]})")
        text.function = Function(str(text), name, checksum, Held(function), secrets.token_hex(8))
        return text


def keywords(function: Callable[..., Any], skipped: int = 0) -> dict[str, Parameter]:
    """The arguments that a function takes by keyword, after its first `skipped`."""
    signature = inspect.signature(function)
    with contextlib.suppress(Exception):  # an annotation may name what only a type checker sees
        signature = inspect.signature(function, eval_str=True)
    arguments = list(signature.parameters.values())
    if len(arguments) < skipped or any(x.kind == x.KEYWORD_ONLY for x in arguments[:skipped]):
        raise TypeError("it takes no first argument")
    return {each.name: each for each in arguments[skipped:] if each.kind in _BY_KEYWORD}


def _plain(value: Any) -> Any:
    if isinstance(value, Passed):
        raise ValueError("cannot be a function. Use a name, and look the function up by it")
    try:
        json.dumps(value, allow_nan=False)
    except (TypeError, ValueError):
        raise ValueError(f"must be finite numbers, text or lists, not {brief(value)}") from None
    if isinstance(value, int) and abs(value) > 2**53:
        raise ValueError(f"must be at most {2**53:,} in size")
    if isinstance(value, dict):
        return {name: _plain(each) for name, each in value.items()}
    return [_plain(each) for each in value] if isinstance(value, list | tuple) else value


def _like(default: Any) -> Callable[[Any], Any]:
    """A converter that makes 1 and 1.0 one setting: a float if the default is, else an int."""

    def convert(value: Any) -> Any:
        if type(value := _plain(value)) not in (int, float):
            return value
        whole = float(value).is_integer() and abs(value) <= 2**53
        return int(value) if whole and not isinstance(default, float) else value + 0.0

    return convert


def field_of(argument: Parameter, kind: Any = None) -> tuple[Any, Any]:
    """The pydantic type and field of an argument. An alias keeps it clear of a model's methods."""
    default, hint = argument.default, argument.annotation
    if kind is None and get_origin(hint) is Literal:
        kind = hint
    elif kind is None and isinstance(hint, type) and hint in _TYPES:
        kind = _TYPES[hint]
    elif kind is None:
        kind = bool if type(default) is bool else Annotated[Any, BeforeValidator(_like(default))]
    if default is Parameter.empty:
        return kind, Field(alias=argument.name)
    try:
        return kind, Field(_plain(default), alias=argument.name)
    except ValueError:  # a job cannot write this default, so it can only leave it alone
        return kind, Field(None, alias=argument.name)


def called_with(option: Any, known: Mapping[str, Any]) -> Any:
    """The value of a decorator's option. A function is called with the `known` values it names."""
    if not callable(option):
        return option
    names = keywords(option)
    for name in names.keys() - known.keys():
        if names[name].default is Parameter.empty:
            raise LookupError(name)
    return option(**{name: known[name] for name in names if name in known})
