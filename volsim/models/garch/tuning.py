"""What a search knows about each variance equation: where to start, and when to doubt a maximum.

An equation that is not listed at the end gets the plain `Tuning`, which treats it like GARCH.
"""

import functools
import itertools
from collections.abc import Mapping, Sequence
from typing import Any

from volsim.core.observation_driven.dynamics import Filter
from volsim.models.garch.equations.base import VarianceEquation
from volsim.models.garch.equations.powers import GarchEquation
from volsim.numerics import Floats

Start = dict[str, float]
"""A starting point of a search, by the names of its coordinates."""


def _shared_out(size: float, lags: int, favoured: int) -> list[float]:
    weights = [1 + 20 * (i + 1 == favoured) for i in range(lags)]
    return [size * weight / sum(weights) for weight in weights]


class Tuning:
    has_few_peaks = False  # at low orders, its likelihood is known seldom to have a second peak
    has_many_peaks = False  # a second peak is so common that a search always restarts
    restarts_from_nested = True
    power_of_errors = ""  # the parameter that is the power of |u|. Below 1 there are cusps
    clear_gain = 15.0  # in log likelihood over a constant variance: a higher peak is then unlikely
    other_shapes: Sequence[Start] = ()  # restarts far from the usual `shape`, for fat-tailed data

    def __init__(self, equation: VarianceEquation) -> None:
        self.equation, self.simpler = equation, equation.nests
        self._q, self._p = q, p = equation.arch_lags, equation.garch_lags
        self.is_asymmetric = len(equation.news) > 1
        self.always_restarts = bool(p > 1 or (p and q > 1) or self.has_many_peaks)

    def like_garch(self, omega: float, alphas: Sequence[float], betas: Sequence[float]) -> Start:
        """A start that resembles GARCH with these coefficients, whose variance is 1."""
        own = self.equation
        names = own.names(own.news[0]) + own.names(own.memory)
        return {own.constant.name: omega, **dict(zip(names, [*alphas, *betas], strict=True))}

    def comparable(self, alpha: float, beta: float) -> tuple[float, float]:
        """The ARCH and GARCH coefficients with which the equation resembles GARCH at α and β."""
        return alpha, beta

    def tilted(self, start: Start, tilt: float) -> Start:
        """A start's coordinates with an asymmetry, from −1 (rises matter) to 1 (falls matter)."""
        each = (x for kind in self.equation.news[1:] for x in self.equation.lagged(kind))
        return start | {x.name: x.start + tilt * 0.5 for x in each}

    def _pairs(self) -> list[tuple[str, ...]]:
        """The names of α and γ at each lag."""
        return list(zip(*map(self.equation.names, self.equation.news), strict=True))

    def start(self, alpha: float, beta: float, tilt: float, lean: Sequence[int] = (0, 0)) -> Start:
        """A start of unit variance. The ARCH and GARCH lags in `lean` get most of the weight."""
        alphas, betas = _shared_out(alpha, self._q, lean[0]), _shared_out(beta, self._p, lean[1])
        omega = round(1 - sum(round(weight, 9) for weight in (*alphas, *betas)), 6)
        omega = alpha / 10 + 1e-10 if self.equation.is_integrated else omega
        return self.tilted(self.like_garch(omega, alphas, betas), tilt)

    def starts(self) -> tuple[list[Start], list[Start]]:
        """The candidates for a first start, and the restarts."""
        p, q, tilts = self._p, self._q, (0.0, 0.7)[: 1 + self.is_asymmetric]
        pairs = [(0.04, 0.94), (0.1, 0.87), (0.1, 0.75), (0.2, 0.7), (0.2, 0.4)]
        pairs = pairs if p else [(0.1, 0.0), (0.4, 0.0), (0.8, 0.0)]
        first = [self.start(*self.comparable(a, b), t) for a, b in pairs for t in tilts]

        pairs = [(0.002, 0.996), (0.02, 0.96), (0.05, 0.85), (0.05, 0.6), (0.1, 0.05), (0.5, 0.4)]
        if not p and q == 1 and self.is_asymmetric:  # it is the tilts that matter
            pairs = [(0.05, 0.0), (0.5, 0.0)]
        others = [self.start(a, b, t) for a, b in pairs for t in (*tilts, *(-t for t in tilts[1:]))]
        if self.equation.may_be_negative and p:  # the only invertible maximum may have β < 0
            others += [self.start(0.05, -0.7, tilt) for tilt in (0.7, -0.7)]
        if p > 1 or (p and q > 1):
            leans = itertools.product({1, q}, range(1, p + 1))
            others += [self.start(0.12, 0.82, 0.0, lean) for lean in sorted(leans)]
        return first, list({tuple(start.items()): start for start in others}.values())

    def slow_and_quick(self) -> list[Start]:
        """A few large errors can make two peaks: the variance all but ignores them, or it jumps."""
        if not self._p or self.always_restarts:
            return []
        return [self.start(0.004, 0.994, 0.0), self.start(0.2, 0.5, 0.0)]

    def for_an_outlier(self) -> list[Start]:
        """One huge error makes other peaks. At some a very large α lets the error before it
        foretell it, with the mean's help. At others the variance drifts towards it, or away."""
        if self.equation.may_be_negative or not (self._q and self.equation.has_orders):
            return []

        def start(omega: float, alpha: float, beta: float) -> Start:
            lags = _shared_out(alpha, self._q, 1), _shared_out(beta, self._p, 1)
            return self.like_garch(omega, *lags)

        tilts = (-0.99, 0.99) if self.is_asymmetric else (0.0,)
        large = [start(0.1, 6.0, 0.01), start(0.03, 2.0, 0.5), start(0.005, 0.3, 0.85)]
        found = [
            self.tilted(x, t) | {"const": c} for x in large for t in tilts for c in (-0.2, 0.2)
        ]
        drifts = [(1e-5, 0.9995), (1e-3, 0.9999), (1e-5, 0.997), (5e-3, 0.999)] if self._p else []
        return found + [self.tilted(start(omega, 0.0, beta), 0.0) for omega, beta in drifts]

    def chain_starts(self) -> list[Start]:
        """Values for data of unit scale, at the most probable of which a chain starts."""
        pairs = [(0.05, 0.93), (0.1, 0.8), (0.2, 0.6), (0.2, 0.2), (0.6, 0.2), (0.001, 0.001)]
        return [self.like_garch(1 - a - b, [a], [b]) for a, b in pairs]

    def suspect(self, names: Sequence[str], points: Floats) -> tuple[Any, Any]:
        """Two masks of datasets, from the coordinates of their maxima: where any nested model might
        fit better, and where one with fewer lags might."""
        return False, False

    def may_not_be_invertible(self, estimates: Mapping[str, Floats]) -> Any:
        """Whether a large error could lower the variance without limit, for each dataset."""
        return False


class _Garch(Tuning):
    has_few_peaks = True


class _Gqarch(Tuning):
    clear_gain = 20


class _Gjr(Tuning):
    def tilted(self, start: Start, tilt: float) -> Start:
        rises = {alpha: start[alpha] * (1 - tilt) for alpha, _ in self._pairs()}
        return start | rises | {gamma: start[alpha] * (1 + tilt) for alpha, gamma in self._pairs()}


class _Aparch(Tuning):
    power_of_errors = "delta"
    other_shapes = ({"delta": 0.3}, {"delta": 3.5})

    def tilted(self, start: Start, tilt: float) -> Start:
        return start | {gamma: 0.7 * tilt for _, gamma in self._pairs()}


class _InLogs(Tuning):
    def like_garch(self, omega: float, alphas: Sequence[float], betas: Sequence[float]) -> Start:
        return super().like_garch(0.0, alphas, betas)


class _Egarch(_InLogs):
    def comparable(self, alpha: float, beta: float) -> tuple[float, float]:
        return 2 * alpha, beta + alpha

    def tilted(self, start: Start, tilt: float) -> Start:
        return start | {gamma: -tilt * start[alpha] for alpha, gamma in self._pairs()}

    def slow_and_quick(self) -> list[Start]:
        """None, since its slow peaks are seldom invertible."""
        return []

    def suspect(self, names: Sequence[str], points: Floats) -> tuple[Any, Any]:
        """Flag the maxima that have a negative β, and those near the edge of invertibility."""
        if not (self._q and self._p):
            return False, False
        own, point = self.equation, dict(zip(names, points.T, strict=True))
        alpha, beta = (sum(point[x] for x in own.names(kind)) for kind in (own.news[0], own.memory))
        return beta < 0, (alpha < 0.08) | (beta > 0.975)

    def may_not_be_invertible(self, estimates: Mapping[str, Floats]) -> Any:
        return bool(self._q) and estimates["alpha_1"] < abs(estimates["gamma_1"])


class _Realized(_InLogs):
    has_few_peaks, restarts_from_nested = True, False

    def comparable(self, alpha: float, beta: float) -> tuple[float, float]:
        """A realised measure is better news than u², and earns more weight."""
        gamma = min(4 * alpha, 0.6 * (alpha + beta)) if beta else alpha
        return gamma, alpha + beta - gamma


class _Component(Tuning):
    has_many_peaks = True

    def __init__(self, equation: VarianceEquation) -> None:
        super().__init__(equation)
        self.simpler = GarchEquation

    def like_garch(self, omega: float, alphas: Sequence[float], betas: Sequence[float]) -> Start:
        phi = alphas[0] / ((rho := alphas[0] + betas[0]) or 1)
        return {"omega": omega, "rho": rho, "beta_1": 1.0, "alpha_1": 0.0, "phi": phi}

    def starts(self) -> tuple[list[Start], list[Start]]:
        def start(rho: float, phi: float, alpha: float, beta: float) -> Start:
            shares = {"beta_1": beta / rho, "alpha_1": alpha / (rho - beta), "phi": phi / beta}
            return {"omega": 1 - rho, "rho": rho, **shares}

        first = [(0.99, 0.03, 0.08, 0.8), (0.995, 0.04, 0.05, 0.5), (0.96, 0.06, 0.1, 0.4)]
        others = [(0.999, 0.01, 0.08, 0.88), (0.98, 0.08, 0.03, 0.1), (0.8, 0.05, 0.05, 0.3)]
        others += [(0.9995, 0.001, 0.15, 0.1), (0.9995, 0.001, 0.1, 0.75), (0.9, 0.005, 0.2, 0.02)]
        return [start(*x) for x in first], [start(*x) for x in first + others]


class _Figarch(Tuning):
    has_many_peaks = True

    @staticmethod
    def _named(values: Sequence[float]) -> Start:
        return dict(zip(("omega", "d", "phi", "beta_1"), values, strict=True))

    def like_garch(self, omega: float, alphas: Sequence[float], betas: Sequence[float]) -> Start:
        """With d = 0 the model is GARCH(1,1), with α + β = φ up to a half."""
        phi = min(alphas[0] + betas[0], 0.5)
        return self._named((1 - phi, 0.0, 2 * phi, max(1 - alphas[0] / (phi or 1), 0)))

    def starts(self) -> tuple[list[Start], list[Start]]:
        first = [(0.05, 0.35, 0.6, 0.8), (0.02, 0.55, 0.6, 0.85), (0.2, 0.2, 0.3, 0.4)]
        others = [first[0], (0.005, 0.9, 0.7, 0.95), (0.3, 0.05, 0.95, 0.9)]
        others += [(0.1, 0.35, 0.05, 0.5), (0.002, 0.3, 0.95, 0.4)]
        return list(map(self._named, first)), list(map(self._named, others))


class _Own(Tuning):
    restarts_from_nested = False

    def like_garch(self, omega: float, alphas: Sequence[float], betas: Sequence[float]) -> Start:
        """The user's starting values, moved off their bounds. Nothing relates them to GARCH."""
        each = ((x.name, x.start, *x.bounds) for x in self.equation.own_parameters())
        return {
            name: x + 1e-3 * min(upper - lower, 1.0) * ((x == lower) - (x == upper))
            for name, x, lower, upper in each
        }

    def chain_starts(self) -> list[Start]:
        """The user's start, and that start with any one parameter in other units."""
        start, declared = self.like_garch(1.0, [], []), self.equation.own_parameters()
        others = [(x, start[x.name] * c) for x in declared for c in (1e-4, 1e-2, 1e2, 1e4)]
        return [start] + [start | {x.name: y} for x, y in others if x.bounds[0] < y < x.bounds[1]]


_TUNINGS = {"garch": _Garch, "gjr": _Gjr, "egarch": _Egarch, "gqarch": _Gqarch, "aparch": _Aparch}
_TUNINGS |= {"figarch": _Figarch, "component": _Component, "realized": _Realized, "your own": _Own}


@functools.lru_cache(maxsize=256)
def tuning_of(equation: Filter) -> Tuning:
    assert isinstance(equation, VarianceEquation)
    return _TUNINGS.get(equation.name, Tuning)(equation)
