"""A stress: the standardised errors of the first steps, which every path then shares."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from volsim.core.batch import Layout
from volsim.errors import InputError, brief, counted
from volsim.numerics import Floats

_LARGEST = 100  # sds


def _in_order(given: Mapping[Any, Any], names: tuple[str, ...]) -> list[Any]:
    given = {str(name): each for name, each in given.items()}
    if unknown := [name for name in given if name not in names]:
        raise InputError(f"stress names {brief(unknown)}, and the series are {brief(list(names))}")
    if lacking := [name for name in names if name not in given]:
        raise InputError(f"stress lacks {brief(lacking)}. Give 0 to a series without a shock")
    return [np.atleast_1d(given[name]) for name in names]


def stress_of(given: Any, layout: Layout, steps: int) -> Floats | None:
    """As in `Future`. A number for each step is for every series, and a table is by their names."""
    if given is None:
        return None
    count = max(layout.series, 1)
    is_frame, is_series = hasattr(given, "columns"), hasattr(given, "to_dict")
    if is_frame or (is_series and layout.series and given.index.dtype.kind not in "iM"):
        given = {name: given[name] for name in (given.columns if is_frame else given.index)}
    each = _in_order(given, layout.names[:count]) if isinstance(given, Mapping) else None
    try:
        errors = np.atleast_1d(
            np.array(given, np.float64) if each is None else np.array(each, np.float64).T
        )
        errors = np.broadcast_to(errors.reshape(len(errors), -1), (len(errors), count))
    except (TypeError, ValueError):
        kinds = ", or a row of them with one for each series" if layout.series else ""
        raise InputError(
            f"stress must be a number for each first step{kinds}, not {brief(given)}"
        ) from None
    if not (abs(errors) <= _LARGEST).all():
        raise InputError(f"stress is in conditional sds, and must be within ±{_LARGEST}")
    if len(errors) > steps:
        raise InputError(f"stress has {counted(len(errors), 'step')}, and horizon is {steps:,}")
    return errors.copy() if layout.series else errors[:, 0].copy()
