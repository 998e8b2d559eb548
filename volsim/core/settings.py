"""Typed, validated settings. Help text and a cell's identity are both derived from them."""

import contextlib
import functools
import hashlib
import json
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Annotated, Any, Self, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from volsim.errors import InputError, brief, suggest
from volsim.numerics import Floats


class SettingError(ValueError):
    """An invalid setting or combination. The message is printed after the setting's name."""

    def __init__(self, key: str, message: str) -> None:
        super().__init__(message)
        self.key = key


@dataclass(frozen=True)
class NumberFile:
    """The numbers in a user's file. Settings get one by calling the validation context."""

    name: str
    values: Floats = field(compare=False)
    content: bytes = field(init=False)  # so that a copy sent to a worker equals the last one

    def __post_init__(self) -> None:
        object.__setattr__(self, "content", hashlib.sha256(self.values.tobytes()).digest())


def _whole(value: Any) -> Any:
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _unsigned_zero(value: Any) -> Any:
    return 0.0 if isinstance(value, float) and value == 0 else value


def listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


Whole = Annotated[int, BeforeValidator(_whole)]
"""An integer, which may be written 1e4."""
Real = Annotated[float, Field(allow_inf_nan=False), BeforeValidator(_unsigned_zero)]
Correlation = Annotated[Real, Field(gt=-1, lt=1)]


class Settings(BaseModel):
    __slots__ = ("_hash",)  # a copy or a pickle leaves it out
    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        strict=True,
        arbitrary_types_allowed=True,
        defer_build=True,
        serialize_by_alias=True,
    )

    def __hash__(self) -> int:
        """Equal settings hash alike, so that what follows from them can be cached."""
        try:
            return int(object.__getattribute__(self, "_hash"))
        except AttributeError:
            values = map(self.__dict__.get, self.attributes().values())
            plain = tuple(x for x in values if type(x) in (str, int, float, bool))
            object.__setattr__(self, "_hash", hash(plain))
            return hash(plain)

    @classmethod
    @functools.cache
    def attributes(cls) -> dict[str, str]:
        """A map from each setting's name in a job to the name of its field."""
        return {field.alias or name: name for name, field in cls.model_fields.items()}

    def has_setting(self, name: str) -> bool:
        return name in self.attributes()

    def setting(self, name: str) -> Any:
        return getattr(self, self.attributes()[name])

    def changed(self, **changes: Any) -> Self:
        """A copy with other values, unchecked, and without what was cached from the old ones."""
        own = {name: getattr(self, name) for name in type(self).model_fields}
        return type(self).model_construct(**own | changes)

    def identity(self) -> dict[str, Any]:
        """The settings that determine the numerical results.

        Defaults are left out, so that a setting added by a later release changes no stream.
        """
        return self.model_dump(mode="json", exclude_defaults=True)


S = TypeVar("S", bound=Settings)


def checks_settings(method: Callable[[S], None]) -> Any:
    """Run a method once each setting is valid alone. It raises `SettingError` if they conflict."""

    def checked(self: S) -> S:
        method(self)
        return self

    return model_validator(mode="after")(checked)


def dotted(*parts: str | int) -> str:
    return ".".join(str(part) for part in parts if part != "")


_UNSWEPT = ("a job", "[precision]", "[forecast]", "[solve]")
_REQUIREMENTS = {
    "int_type": "a whole number",
    "float_type": "a number",
    "finite_number": "a finite number",
    "bool_type": "true or false",
    "string_type": "text in quotes",
    "list_type": "a list",
    "dict_type": "a table",
    "literal_error": "{expected}",
    "greater_than": "greater than {gt:,g}",
    "greater_than_equal": "at least {ge:,}",
    "less_than": "less than {lt:,g}",
    "less_than_equal": "at most {le:,}",
    "too_short": "a list of at least {min_length}",
    "too_long": "a list of at most {max_length}",
}


def _sentence(where: str, error: SettingError) -> str:
    return f"{dotted(where, error.key) or 'the method'} {error}"


@contextlib.contextmanager
def refusing(where: str) -> Iterator[None]:
    """Turn a `SettingError` in the table `where` into an `InputError`."""
    try:
        yield
    except SettingError as error:
        raise InputError(_sentence(where, error)) from None


def _explain(error: Any, kind: type[Settings], where: str) -> str:
    context, position = error.get("ctx", {}), error["loc"]
    key = dotted(where, *(part for part in position if isinstance(part, str)))
    key += "".join(f" (value {part + 1})" for part in position if isinstance(part, int))
    if error["type"] == "extra_forbidden":
        owner = getattr(kind, "name", "a job")
        names = [*kind.attributes(), *["sweep"] * (owner not in _UNSWEPT)]
        return f"{key} is not a setting of {owner}. {suggest(position[0], names)}"
    if error["type"] == "missing":
        return f"{key} is missing"
    if isinstance(cause := context.get("error"), SettingError):
        return _sentence(where, cause)
    if cause:
        return f"{key} {cause}"
    if requirement := _REQUIREMENTS.get(error["type"]):
        written = json.dumps(x) if isinstance(x := error["input"], bool) else brief(x)
        return f"{key} must be {requirement.format(**context)}, not {written}"
    return f"{key}: {error['msg']}"


def build(kind: type[S], values: Mapping[str, Any], where: str, read: Any = None) -> S:
    """Build settings from a user's values, or say in one sentence why not.

    `read` is what validators call to read a file that a setting names.
    """
    try:
        return kind.model_validate(values, context=read)
    except ValidationError as invalid:
        # A misspelt key is the likely cause of any other complaint.
        first = min(invalid.errors(), key=lambda error: error["type"] != "extra_forbidden")
        raise InputError(_explain(first, kind, where)) from None


Seed = Annotated[Whole, Field(ge=0, le=2**64 - 1)]
