"""The exact Gaussian likelihood of a stationary ARMA model, by the Kalman filter.

The state a holds the forecasts of the next r values, and T moves it one date on. A stationary start
allows the Chandrasekhar recursions (Morf, Sidhu and Kailath 1974), which carry two vectors in place
of a covariance matrix. With the prediction error e, of variance σ²F, a step is

    a ← Ta + Ke/F,    F ← F − L₁²/F,    K ← K − TL L₁/F,    L ← TL − K L₁/F

K is the covariance of the next state with e, over σ², and L is the direction in which the state's
own covariance is still falling.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from volsim.core.burn_in import largest_root_of
from volsim.core.observation_driven.dynamics import Filter, Observed, Row
from volsim.core.parameters import Space, Values, numbered_values
from volsim.core.restrictions import check_within
from volsim.core.settings import SettingError
from volsim.inference import levinson
from volsim.models.arima import polynomials
from volsim.models.arima.polynomials import PARTS
from volsim.numerics.portable import LOG_2PI
from volsim.numerics.recursions.terms import Number, State, add_up, carry, dot, exp, log, where

Orders = tuple[int, int, int, int]  # of the PARTS
_EDGE = 1 - 1e-7  # the bound on the partial autocorrelations of an AR polynomial


def _ahead(ar: Sequence[Number], x: Sequence[Number]) -> list[Number]:
    """Tx: the r forecasts in x moved one date on, with no new innovation."""
    return [*x[1:], dot(ar, x[::-1][: len(ar)])]


def step(ar: Sequence[Number], state: Sequence[Number], error: Number) -> list[Number]:
    """One Chandrasekhar step: update F, K, L and the forecasts, given the prediction error."""
    (f, *rest), r = state, len(state) // 3
    gain, fall, forecasts = rest[:r], rest[r : 2 * r], rest[2 * r :]
    weight, moved = fall[0] / f, _ahead(ar, fall)
    smaller = (x - weight * k for k, x in zip(gain, moved, strict=True))
    return [
        f - weight * fall[0],
        *(k - weight * x for k, x in zip(gain, moved, strict=True)),
        *(where(abs(x) > 1e-100, x, 0.0) for x in smaller),  # subnormal numbers are slow
        *(a + k * (error / f) for k, a in zip(gain, _ahead(ar, forecasts), strict=True)),
    ]


@dataclass(frozen=True)
class Arma(Filter):
    orders: Orders
    period: int | None

    def check_fixed(self, fixed: Mapping[str, float]) -> None:
        check_within(fixed, "sigma2", 0, strictly=True)
        if {"const", "mean"} <= fixed.keys():
            raise SettingError("fixed.mean", "and fixed.const determine each other. Give only one")
        for part, order in zip(PARTS[::2], self.orders[::2], strict=True):
            own = numbered_values(fixed, part)
            if order and len(own) == order and largest_root_of(own) >= 1:
                raise SettingError(
                    "fixed",
                    f"makes the {part} polynomial non-stationary, which has no exact likelihood. "
                    "For a unit root, take a difference instead",
                )

    def held_as(self, held: Collection[str]) -> dict[str, str]:
        return {"const": "mean"} if "mean" in held else {}

    def held_mean(self, held: Values, values: Values) -> Values:
        """The regression's constant is the mean, and not the intercept that is reported."""
        if "const" not in held:
            return {**held, "const": held["mean"]} if "mean" in held else held
        rest = 1 - add_up(polynomials.autoregression(values, self.period))
        return {**held, "const": held["const"] / rest}

    def initial(self, values: Values, level: Number | None) -> list[Number]:
        ar = polynomials.autoregression(values, self.period)
        ma = polynomials.moving_average(values, self.period)
        r = max(len(ar), len(ma), 1)
        variance, *gammas = polynomials.autocovariances(values, self.period, r)
        return [variance, *gammas, *gammas, *[0.0] * r]

    def observe(self, values: Values, initial: Sequence[Number], row: Row) -> Observed:
        state, r = [State(x) for x in initial], len(initial) // 3
        error, variance = row.residual - state[-r], values["sigma2"] * state[0]
        carry(state, step(polynomials.autoregression(values, self.period), state, error))
        log_variance = log(values["sigma2"]) + log(state[0])
        density = -0.5 * (LOG_2PI + log_variance + error * error / variance)
        return Observed(density, variance, state, [error])

    def in_units(self, values: Values, scale: Number) -> dict[str, Number]:
        """Rescale σ², and turn the regression's constant, which is the mean, into the intercept."""
        found = {"sigma2": values["sigma2"] * scale * scale}
        if "const" in values:
            rest = 1 - add_up(polynomials.autoregression(values, self.period))
            found |= {"mean": values["const"], "const": values["const"] * rest}
        return found

    def derived(self, values: Values) -> dict[str, Number]:
        return {}

    def stationarity_constraints(self, values: Values) -> list[Number]:
        return []


def coordinates(model: Any, space: Space) -> dict[str, Number]:
    """Search on partial autocorrelations, where stationarity and invertibility are box bounds.

    A polynomial with a held coefficient is searched on its other coefficients instead.
    """
    values: dict[str, Number] = {}
    guard: Number = 1.0  # NaN where such a polynomial is not stationary
    for part, order in zip(PARTS, model.orders, strict=True):
        edge, sign = (_EDGE, 1.0) if part.endswith("ar") else (1.0, -1.0)
        names = [f"{part}_{i + 1}" for i in range(order)]
        if space.held.keys().isdisjoint(names):
            kappas: Sequence[Number] = [space(f"kappa_{name}", -edge, edge) for name in names]
            own = [sign * a for a in levinson.coefficients(kappas)]
        else:
            reach = (edge * math.comb(order, i + 1) for i in range(order))
            free = [space(f"kappa_{x}", -r, r, of=x) for x, r in zip(names, reach, strict=True)]
            own = [space.held.get(x, sign * a) for x, a in zip(names, free, strict=True)]
            kappas = levinson.partials([sign * a for a in own])
            for kappa in kappas if sign > 0 else ():
                guard = where(abs(kappa) < 1, guard, math.nan)
        for name, kappa, a in zip(names, kappas, own, strict=True):
            values |= {f"kappa_{name}": kappa, name: a}
    sigma2 = space.held.get("sigma2", exp(space("log sigma2", -80, 80, of="sigma2")))
    return values | {"sigma2": guard * sigma2}
