"""ARIMA lag polynomials and autocovariances, from named numbers or symbolic terms."""

import math
from collections.abc import Mapping, Sequence
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from volsim.core.parameters import Values, numbered_values
from volsim.core.regression.process import numbered
from volsim.core.settings import SettingError, Whole
from volsim.inference import levinson
from volsim.numerics import Floats
from volsim.numerics.recursions.terms import Operand, add_up, dot

PARTS = ("ar", "ma", "seasonal_ar", "seasonal_ma")

Differences = Annotated[Whole, Field(ge=0, le=3)]
Period = Annotated[Whole, Field(ge=2, le=366)]
_ROUNDING = 1e-9


def check_period(period: int | None, seasonal: bool) -> None:
    if seasonal and period is None:
        raise SettingError("period", "is needed for seasonal terms: 12 for months, 4 for quarters")
    if period and not seasonal:
        raise SettingError("period", "has no effect without seasonal terms")


def gaps(d: int, seasonal_d: int, period: int | None) -> list[int]:
    """The span of each difference: 1 for an ordinary one, and the period for a seasonal one."""
    return [1] * d + [period or 1] * seasonal_d


def _with_one(coefficients: Sequence[Any]) -> list[Any]:
    return [1.0, *coefficients]


def times(a: Sequence[Operand], b: Sequence[Operand], step: int) -> list[Operand]:
    """The coefficients of (1 + Σ aᵢLⁱ)(1 + Σ bⱼLʲˢ) after the leading 1, where s is `step`."""
    found: list[Any] = [0.0] * (len(a) + step * len(b) + 1)
    for i, x in enumerate(_with_one(a)):
        for j, y in enumerate(_with_one(b)):
            found[i + j * step] = found[i + j * step] + x * y
    return found[1:]


def autoregression(values: Mapping[str, Operand], period: int | None) -> list[Operand]:
    """The coefficients of the lags of w, with the seasonal and ordinary AR parts multiplied out."""
    own, seasonal = ([-x for x in numbered_values(values, name)] for name in PARTS[::2])
    return [-x for x in times(own, seasonal, period or 1)]


def moving_average(values: Mapping[str, Operand], period: int | None) -> list[Operand]:
    own, seasonal = (numbered_values(values, name) for name in PARTS[1::2])
    return times(own, seasonal, period or 1)


def integrated(ar: Sequence[Operand], gaps: Sequence[int]) -> list[Operand]:
    """The coefficients of the lags of y, if w is its difference over each of those gaps."""
    found: list[Any] = [-x for x in ar]
    for gap in gaps:
        found = times(found, [-1.0], gap)
    return [-x for x in found]


def autocovariances(values: Mapping[str, Operand], period: int | None, lags: int) -> list[Operand]:
    """The autocovariances of w from lag 0, for unit-variance εₜ.

    They start from the AR part's partial autocorrelations, which a search has among its values.
    """
    kappas = numbered_values(values, "kappa_ar")
    if not kappas or "seasonal_ar_1" in values:
        kappas = levinson.partials(autoregression(values, period))
    theta = _with_one(moving_average(values, period))
    q = len(theta) - 1
    pure = levinson.autocovariances(kappas, lags + q)
    own = [dot(theta[: q + 1 - j], theta[j:]) for j in range(q + 1)]
    shifts = range(-q, q + 1)
    return [add_up(own[abs(j)] * pure[abs(lag + j)] for j in shifts) for lag in range(lags + 1)]


def stable_ranges(part: str, order: int) -> dict[str, tuple[float, float]]:
    """Bounds on the coefficients of a polynomial that has no root inside the unit circle."""
    return {f"{part}_{j}": (-math.comb(order, j), math.comb(order, j)) for j in range(1, order + 1)}


def _polynomials(values: Values, period: int | None) -> tuple[Floats, Floats]:
    ar = [-a for a in autoregression(values, period)]
    return np.array([1.0, *ar]), np.array([1.0, *moving_average(values, period)])


def unidentified(values: Values, period: int | None) -> list[str]:
    """The names of the coefficients that are not locally identified at these values.

    The data depend on the two lag polynomials only through their ratio. A small change preserves
    the ratio if φ(L) dθ(L) − θ(L) dφ(L) = 0, which is a linear (Sylvester) system in the changes of
    the coefficients. It has a nonzero solution when a common factor can cancel, as in ARMA(2,2) for
    ARMA(1,1) data.
    """
    names = [x for part in PARTS for x in numbered(part, len(numbered_values(values, part)))]
    if len(names) < 2:
        return []
    phi, theta = _polynomials(values, period)
    # Each polynomial is linear in any one coefficient, so a step of 1 gives its derivative.
    moved = (_polynomials({**values, name: values[name] + 1}, period) for name in names)
    system = [np.convolve(phi, ma - theta) - np.convolve(theta, ar - phi) for ar, ma in moved]
    directions, sizes, _ = np.linalg.svd(system, full_matrices=False)
    free = np.abs(directions[:, sizes < _ROUNDING * sizes[0]]).sum(axis=1) > np.sqrt(_ROUNDING)
    return [name for name, is_free in zip(names, free, strict=True) if is_free]
