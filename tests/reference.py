"""The manual's reference pages, from the code. `python -m tests.reference` writes them."""

import functools
import inspect
import json
import re
from pathlib import Path

import volsim
from volsim.api.fits import Scenarios
from volsim.cli.reference import choices_of, default_of, help_on
from volsim.models.registry import METHODS, PROCESSES

FOLDER = Path(__file__).parents[1] / "docs/reference"

_NOTICE = "<!-- Generated from the code by `python -m tests.reference`. -->"
_ORDER = "fit run load simulate properties estimator Estimate process Dataset variance model"
_ORDER += " InputError RunError"
_KINDS = ("Results", "Study", "Fit", "Backtest")
_BATCH = ("fit", "simulate", "Fitted")
_LIMITS = {"gt": "above", "ge": "at least", "lt": "below", "le": "at most"}


def _members(kind):
    """Its public members, in the order of the source and with those of its bases first."""
    found = {name: x for base in reversed(kind.__mro__) for name, x in vars(base).items()}
    return {name: x for name, x in found.items() if not name.startswith("_")}


def public_names():
    """Everything that a user can call or read, by the name that the reference gives it."""
    assert {*_ORDER.split(), *_KINDS, "batch", "distributions", "__version__"} == set(
        volsim.__all__
    )
    names, shared = {f"volsim.{name}": getattr(volsim, name) for name in _ORDER.split()}, {}
    for name in _KINDS:
        names[f"volsim.{name}"] = kind = getattr(volsim, name)
        names |= {f"{name}.{key}": x for key, x in _members(kind).items() if key not in shared}
        shared = shared or _members(kind)
    names |= {f"volsim.batch.{name}": getattr(volsim.batch, name) for name in _BATCH}
    names |= {f"Fitted.{key}": x for key, x in _members(volsim.batch.Fitted).items()}
    return names | {"Scenarios": Scenarios, "Scenarios.plot": Scenarios.plot}


def parameters_of(member):
    if not (inspect.isfunction(member) or member in (volsim.Estimate, volsim.Dataset)):
        return None
    return [x for x in inspect.signature(member).parameters.values() if x.name != "self"]


def _signature(name, member):
    if (given := parameters_of(member)) is None:
        return ""
    bare = inspect.Signature([x.replace(annotation=x.empty) for x in given])
    return f"`{name[0].lower()}{name[1:]}{bare}`"


def _paragraph(text):
    if text.startswith(">>>"):
        return f"```pycon\n{text}\n```"
    text = re.sub(r"\n +", " ", text)
    if re.match(r"\w+: ", text):
        return re.sub(r"^(\w+): ", r"- `\1`: ", text, flags=re.MULTILINE)
    return text.replace("\n", " ")


def python_page():
    parts = [
        _NOTICE,
        "# The Python interface",
        "These names are the whole public interface, and every other submodule is private. The "
        "examples are tested. They assume `import volsim`, `import numpy as np` and "
        "`import pandas as pd`.",
    ]
    for name, member in public_names().items():
        depth = "###" if "." in name and name[0].isupper() else "##"
        parts += [f"{depth} {name}", _signature(name, member)]
        parts += map(_paragraph, inspect.cleandoc(member.__doc__).split("\n\n"))
    return "\n\n".join(filter(None, parts)) + "\n"


def _text(words):
    return re.sub(r"([|*])", r"\\\1", " ".join(words.split()))


def _row(name, field, meaning):
    default = "" if field.default is None else "required" if field.is_required() else None
    values = [f"`{json.dumps(choice)}`" for choice in choices_of(field.annotation)]
    values += [
        f"{words} {limit:,}"
        for key, words in _LIMITS.items()
        for each in field.metadata
        if (limit := getattr(each, key, None)) is not None
    ]
    default = f"`{default_of(field)}`" if default is None else default
    return f"| `{name}` | {default} | {', '.join(values)} | {_text(meaning)} |"


def _model(kind, model):
    each = model.attributes().items()
    rows = [_row(name, model.model_fields[own], help_on(model, own)) for name, own in each]
    table = ["| Setting | Default | Values | Meaning |", "|---|---|---|---|", *rows]
    return [f"### The {kind} {model.name}", _text(model.__doc__), "\n".join(table) * bool(rows)]


def settings_page():
    parts = [
        _NOTICE,
        "# The settings of every model",
        "A setting is a key of a job's table, or a keyword of `volsim.fit` and `volsim.simulate`. "
        "`volsim models NAME` prints the same, and [Models](../models/README.md) has the "
        "equations.",
    ]
    for title, kind, models in (
        ("Processes", "process", PROCESSES),
        ("Methods", "method", METHODS),
    ):
        links = (f"[{name}](#the-{kind}-{name.replace('.', '')})" for name in models)
        parts += [f"## {title}", ", ".join(links)]
        parts += [
            part for own in map(functools.partial(_model, kind), models.values()) for part in own
        ]
    return "\n\n".join(filter(None, parts)) + "\n"


PAGES = {"python.md": python_page, "settings.md": settings_page}

if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for file, page in PAGES.items():
        (FOLDER / file).write_text(page(), "utf-8")
