"""HAR as an autoregression: its coefficients, and its paths from given first values."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field

from volsim.core.settings import Whole, listed
from volsim.numerics import Floats
from volsim.numerics.dense import propagate


def _rising(periods: list[int]) -> list[int]:
    if sorted(set(periods)) != periods:
        raise ValueError(f"must rise from one to the next, not {periods}")
    return periods


Periods = Annotated[
    list[Annotated[Whole, Field(ge=1, le=300)]],
    BeforeValidator(listed),
    Field(min_length=1, max_length=20),
    AfterValidator(_rising),
]


def har_names(periods: Sequence[int]) -> list[str]:
    return [f"har_{k}" for k in periods]


def autoregression(values: Mapping[str, Any], periods: Sequence[int]) -> Floats:
    """The coefficient of each lag of y."""
    found = np.zeros(periods[-1])
    for k, name in zip(periods, har_names(periods), strict=True):
        found[:k] += values[name] / k
    return found


def continued(ar: Floats, lags: Floats, impulses: Floats) -> Floats:
    """Paths of yₜ = Σ arⱼ yₜ₋ⱼ + impulseₜ, as (paths, steps), after `lags`, the latest first."""
    carried = np.zeros(impulses.shape[1])
    for step in range(min(len(ar), len(carried))):
        carried[step] = (ar[step:] * lags[: len(ar) - step]).sum()
    return propagate(ar.reshape(1, -1, 1, 1), (impulses + carried)[..., None])[..., 0]
