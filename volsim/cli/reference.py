"""What `volsim models` prints. It is generated from the settings themselves."""

import inspect
import json
import textwrap
from typing import Literal, get_args, get_origin

from pydantic.fields import FieldInfo

from volsim.errors import InputError, suggest
from volsim.models.base import Model
from volsim.models.priors import Prior
from volsim.models.registry import METHODS, PROCESSES


def _paragraph(text: str, indent: int) -> str:
    margin = " " * indent
    return textwrap.fill(
        " ".join(text.split()), 88, initial_indent=margin, subsequent_indent=margin
    )


def _setting(name: str, field: FieldInfo) -> str:
    default = field.default
    if isinstance(default, Prior):
        default = f"{{ {default.family} = {list(default.arguments)} }}"
    else:
        default = json.dumps(default)
    line = f"{name} (optional)" if field.default is None else f"{name} = {default}"
    if get_origin(field.annotation) is Literal:
        others = [json.dumps(c) for c in get_args(field.annotation) if c != field.default]
        line += f"  (or {', '.join(others)})" if others else ""
    return f"    {line}\n{_paragraph(field.description or '', 8)}"


def _describe(model: type[Model]) -> str:
    kind = "process" if model.name in PROCESSES else "method"
    lines = [f"{model.name} ({kind})", _paragraph(inspect.getdoc(model) or "", 2)]
    lines += [_setting(name, field) for name, field in model.model_fields.items()]
    return "\n".join(lines)


def print_models(name: str | None) -> None:
    models: dict[str, type[Model]] = {**PROCESSES, **METHODS}
    if name is not None and name not in models:
        raise InputError(f"there is no process or method {name}. {suggest(name, models)}")
    print("\n\n".join(_describe(model) for key, model in models.items() if name in (None, key)))
