"""What `volsim models` prints. It is generated from the settings themselves."""

import ast
import functools
import inspect
import itertools
import json
import re
import sys
import textwrap
from typing import Any, Literal, get_args, get_origin

from pydantic.fields import FieldInfo

from volsim.core.base import Model, Process
from volsim.core.priors import Prior
from volsim.models.registry import METHODS, PROCESSES
from volsim.plugins.naming import registered
from volsim.spec.choosing import Reader, choose_either
from volsim.spec.shorthand import LOCATE


def _paragraph(text: str, indent: int) -> str:
    margin = " " * indent
    one_line = " ".join(text.split())
    return textwrap.fill(one_line, 88, initial_indent=margin, subsequent_indent=margin)


def default_of(field: FieldInfo) -> str:
    """A setting's default as a job would write it."""
    if isinstance(default := field.default, Prior):
        return f"{{ {default.family} = {list(default.arguments)} }}"
    return json.dumps(default)


def choices_of(annotation: Any) -> list[Any]:
    if get_origin(annotation) is Literal:
        return list(get_args(annotation))
    return [choice for inner in get_args(annotation) for choice in choices_of(inner)]


@functools.cache
def _docstrings(module: str) -> dict[tuple[str, str], str]:
    """The text under each field, by its class and its name."""
    tree = ast.parse(inspect.getsource(sys.modules[module]))
    return {
        (own.name, ast.unparse(field.target)): str(text.value.value)
        for own in ast.walk(tree)
        if isinstance(own, ast.ClassDef)
        for field, text in itertools.pairwise(own.body)
        if isinstance(field, ast.AnnAssign)
        and isinstance(text, ast.Expr)
        and isinstance(text.value, ast.Constant)
    }


def help_on(model: type[Model], field: str) -> str:
    """It is read only now, since pydantic's own reading would triple the time of every import."""
    if given := model.model_fields[field].description:
        return given
    classes = [*model.__mro__, *getattr(model, "settings_from", object).__mro__]
    own = (x for x in classes if x.__module__.startswith("volsim."))
    return next(filter(None, (_docstrings(x.__module__).get((x.__name__, field)) for x in own)), "")


def _setting(name: str, field: FieldInfo, text: str) -> str:
    if field.is_required():
        return f"    {name} (required)"
    line = f"{name} (optional)" if field.default is None else f"{name} = {default_of(field)}"
    if others := [json.dumps(x) for x in choices_of(field.annotation) if x != field.default]:
        line += f"  ({'or ' if field.default is not None else ''}{', '.join(others)})"
    return f"    {line}\n{_paragraph(text, 8)}"


def _title(model: type[Model]) -> str:
    return f"{model.name} ({'process' if issubclass(model, Process) else 'method'})"


def _describe(model: type[Model]) -> str:
    lines = [_title(model), _paragraph(model.__doc__ or "", 2)]
    each = model.attributes().items()
    lines += [_setting(name, model.model_fields[x], help_on(model, x)) for name, x in each]
    return "\n".join(line.rstrip() for line in lines if line)


def print_models(name: str | None) -> None:
    """Describe one model, or list them all. Another package's is loaded only if it is named."""
    models: list[type[Model]] = [*PROCESSES.values(), *METHODS.values()]
    if name is not None:
        named = [x for x in models if x.name == name]  # har is a process and a method
        named = named or [choose_either(name, Reader(LOCATE))]
        return print("\n\n".join(map(_describe, named)))
    width = max(len(_title(model)) for model in models)
    for model in models:
        first_sentence = re.split(r"\.\s", f"{model.__doc__} ")[0]
        print(f"{_title(model):{width}}  {textwrap.shorten(first_sentence, 70, placeholder=' …')}")
    for key, point in registered().items():
        if key not in PROCESSES and key not in METHODS:
            print(f"{key} (from {point.module})")
    print("\nFor the settings of one, run: volsim models NAME")
