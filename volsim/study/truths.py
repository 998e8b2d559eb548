"""The true values for a user's estimator, which is known only by the names of its parameters.

One name can mean different things: beta_1 is a regression's constant, and GARCH's coefficient of
the last variance. So the names are read together, as those of the built-in method that reports the
most of them, and they get that method's true values. A tie goes to the process's own family.
"""

import math
from collections.abc import Sequence

from volsim.core.base import Estimator, Process
from volsim.models.registry import METHODS
from volsim.study.fitted_process import FittedProcess


def _is_own(method: Estimator, process: Process) -> bool:
    return method.name.partition(".")[0] == process.name


def _reported(method: Estimator, process: Process) -> set[str]:
    return set(method.parameters(method.view(process.layout())))


def _overlaid(known: dict[str, float], method: Estimator, process: Process) -> dict[str, float]:
    """The `known` true values, with the method's own in place of every name that it reports."""
    reported, own = _reported(method, process), method.truth(process)
    others = {name: value for name, value in known.items() if name not in reported}
    return others | {name: value for name, value in own.items() if name in reported}


def _resembled(process: Process, names: Sequence[str]) -> dict[str, Estimator]:
    """The built-in methods, set up for that process and for those names."""
    found = (kind.resembling(process, names) for kind in METHODS.values())
    return {method.name: method for method in found if method}


def _candidates(process: Process, names: Sequence[str]) -> list[Estimator]:
    """Names that all fit an integrated series itself are not read as those of its differences."""
    if process.is_users or isinstance(process, FittedProcess):
        return []
    found = _resembled(process, names)
    if getattr(process, "gaps", None) and found["ar.yule_walker"].truth(process).keys() >= {*names}:
        del found["arima.mle"]
    return list(found.values())


def closest(process: Process, names: Sequence[str]) -> Estimator | None:
    """The method whose parameters those are taken to be, if they are not just the process's."""

    def resemblance(method: Estimator) -> tuple[int, bool, int]:
        shared = _reported(method, process).intersection(names)
        valued = len(shared & method.truth(process).keys()) if shared else 0
        return len(shared), _is_own(method, process), valued

    best = max(_candidates(process, names), key=resemblance, default=None)
    return best if best and resemblance(best)[0] else None


def true_values(process: Process, names: Sequence[str]) -> dict[str, float]:
    """The true values of these parameters, and of any others that the process knows."""
    known = process.truth()
    for method in _candidates(process, names):
        known = _overlaid(known, method, process) if _is_own(method, process) else known
    return _overlaid(known, best, process) if (best := closest(process, names)) else known


def meanings(cells: Sequence[tuple[Process, Sequence[str]]]) -> tuple[list[str], set[str]]:
    """The methods that some cells' names are read as, and the names that this gives two meanings.

    A name has two if those methods would give it different values in one cell.
    """
    methods = sorted({method.name for cell in cells if (method := closest(*cell))})
    unclear = set[str]()
    for process, names in cells if methods[1:] else ():
        kinds = _resembled(process, names)
        each = [kinds[name].truth(process) for name in methods if name in kinds]
        for name in names:
            values = [own[name] for own in each if name in own]
            differs = values and not math.isclose(min(values), max(values), abs_tol=1e-12)
            unclear |= {name} if differs else set()
    return methods, unclear
