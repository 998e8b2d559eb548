"""The classes of a user's model: one for its process, and one for each of its methods."""

import contextlib
import functools
import inspect
from collections.abc import Mapping
from math import inf
from typing import Any, cast

from pydantic import Field, create_model

from volsim.core.settings import Real
from volsim.errors import brief
from volsim.inference.criteria import CRITERIA
from volsim.models.own import programs
from volsim.models.own.base import GRAPH, OfAGraph, OfSeveral
from volsim.models.own.bayes import OwnBayes, ParticleBayes
from volsim.models.own.mle import ExactMle, ParticleMle
from volsim.models.own.process import OwnModel
from volsim.plugins.date import graph_of
from volsim.plugins.function import checksum_of
from volsim.plugins.marks import Marked
from volsim.plugins.model_graph import ModelGraph

_METHODS: dict[str, tuple[Any, Any]] = {
    "mle": (ExactMle, ParticleMle),
    "bayes": (OwnBayes, ParticleBayes),
}
_TAKEN = {*CRITERIA, "acceptance", "particles", "n", "burn_in", "x", "model", "sweep", "derive"}
_TAKEN |= {"seed", "replicate", "rng", "datasets", "estimator", "parameter"}


def _setting(start: float, lower: float, upper: float, name: str) -> tuple[Any, Any]:
    ends: dict[str, Any] = {key: x for key, x in (("ge", lower), ("le", upper)) if abs(x) < inf}
    return Real, Field(start, alias=name, description="A parameter of the model.", **ends)


@functools.lru_cache(maxsize=256)
def class_of(name: str, function: str, graph: ModelGraph) -> type[OfAGraph]:
    """`name` is as a job wrote it. `function` is the function's own, with any .mle or .bayes."""
    own: type[OfAGraph]
    if (method := function.rpartition(".")[2]) in _METHODS and "." in function:
        base = _METHODS[method][graph.is_hidden]
        bases = (base, OfSeveral) if graph.series[1:] else (base,)
        own = create_model(base.__name__, __base__=bases, __doc__=inspect.getdoc(base))
        cast(Any, own).fit_only = bases[-1].fit_only
    else:
        fields: dict[str, Any] = {
            f"own_{x.name}": _setting(*x[1:], x.name) for x in graph.parameters
        }
        own = create_model(
            "OwnModel", __base__=OwnModel, __doc__=". ".join(graph.equations()), **fields
        )
    own.name, own.function, own.graph, own.rebuild = name, function, graph, staticmethod(_rebuilt)
    return own


def _rebuilt(name: str, function: str, graph: ModelGraph, values: dict[str, Any]) -> OfAGraph:
    kind = class_of(name, function, graph)
    names = {field.alias or key: key for key, field in kind.model_fields.items()}
    return kind.model_construct(**{alias: values[x] for alias, x in names.items() if x in values})


def of_function(name: str, marked: Marked[..., Any]) -> type[OfAGraph]:
    """Raises a `ValueError` whose message continues after the function's name."""
    graph, own = graph_of(marked), getattr(marked.function, "__name__", "model")
    for each in (each for each in graph.names if each in _TAKEN):
        raise ValueError(f"has a parameter {each}, and volsim uses that name itself. Rename it")
    return class_of(name, ".".join(filter(None, [own, marked.options.get("method")])), graph)


def from_identity(stored: Mapping[str, Any]) -> type[OfAGraph]:
    with contextlib.suppress(LookupError, TypeError, ValueError, AttributeError):
        if checksum_of(stored[GRAPH]) == stored["checksum"]:
            programs.simulator(graph := ModelGraph(stored[GRAPH]), False, True)
            return class_of(stored["function"], stored["function"], graph)
    raise ValueError(f'must be a name, or a function as in "file.py:name", not {brief(stored)}')
