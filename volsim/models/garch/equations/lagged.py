"""The recursion that GARCH and its nearest relatives share:

    levelₜ = ω + Σⱼ impact(the parameters of lag j, uₜ₋ⱼ, hₜ₋ⱼ) + the exogenous term

The filter's state is the part of each future level that is known so far.

To add such an equation, derive a class from `LaggedEquation`, give it its parameters, `impact` and
`persistence_terms`, and list it in `registry`. The other methods suit an equation in hₜ itself
whose coefficients are not negative. Override those that do not.
"""

from abc import abstractmethod
from collections.abc import Collection, Mapping, Sequence
from math import nan

import numpy as np

from volsim.core.burn_in import SLOWEST, largest_root_of
from volsim.core.observation_driven.dynamics import Generated, Innovations, Observed, Row
from volsim.core.parameters import Parameter, Space, Values
from volsim.core.settings import SettingError
from volsim.models.garch.equations.base import Variance, VarianceEquation
from volsim.numerics.recursions.interpreter import number
from volsim.numerics.recursions.terms import Number, State, add_up, carry, larger, where

_ROUNDING = 1e-9


def pass_on(known: Sequence[State], impacts: Sequence[Number]) -> None:
    later: list[Number] = [*known[1:], 0.0]
    carry(known, [x + impact for x, impact in zip(later, impacts, strict=True)])


def state_after(impacts: Sequence[Number]) -> list[Number]:
    """The state, if every earlier date had these impacts at each lag."""
    return [add_up(impacts[i:]) for i in range(len(impacts))]


class LaggedEquation(VarianceEquation):
    """An argument `p` holds one lag's values by bare name, as p["alpha"]."""

    # ---- The equation

    @abstractmethod
    def impact(self, p: Values, u: Number, now: Variance) -> Number:
        """What a date with the error u and the variance `now` adds to a later level."""

    @abstractmethod
    def persistence_terms(self, p: Values) -> list[Number]:
        """The terms of one lag's persistence, the slope of its expected impact in the level."""

    def expected_impact(self, p: Values, level: Number) -> Number:
        """The mean of the impact, given the level."""
        return add_up(self.persistence_terms(p)) * level

    def presample_impact(self, p: Values, h: Number) -> Number:
        """The impact of a pre-sample date, whose variance and squared error are taken to be h."""
        return self.expected_impact(p, h)

    def at(self, level: Number, values: Values) -> Variance:
        return Variance.of(level)

    def lags(self, values: Values) -> list[Values]:
        """Each lag's values, as a `p`. A parameter is zero at the lags beyond its own order."""
        names = {kind.name: self.names(kind) for kind in (*self.news, self.memory)}
        return [
            {**values, **{kind: values[x[i]] if x[i:] else 0.0 for kind, x in names.items()}}
            for i in range(max(self.arch_lags, self.garch_lags, 1))
        ]

    # ---- The recursion

    def initial(self, values: Values, level: Number | None) -> list[Number]:
        lags = self.lags(values)
        if level is None:  # without a stationary mean, the level starts from the intercept alone
            least = values[self.constant.name] + add_up(self.expected_impact(p, 0.0) for p in lags)
            rest = 0.0 if self.is_integrated else 1 - self.persistence(values)
            steady = least / where(rest > 0, rest, 1.0)
            impacts = [self.expected_impact(p, steady) for p in lags]
        else:
            impacts = [self.presample_impact(p, level) for p in lags]
        return state_after(impacts)

    def observe(self, values: Values, initial: Sequence[Number], row: Row) -> Observed:
        known = list(map(State, initial))
        now = self.at(values[self.constant.name] + known[0] + row.exogenous, values)
        u = row.residual - row.price_of_risk * now.h
        pass_on(known, [self.impact(p, u, now) for p in self.lags(values)])
        return Observed(self.log_density(values, u, now), now.h, known)

    def generate(
        self, values: Values, initial: Sequence[Number], innovations: Innovations
    ) -> Generated:
        """Simulate one date. A second recursion, on expected impacts, gives E hₜ without noise.

        If the level is not hₜ itself, its mean does not give E hₜ, and hₜ is the estimate.
        """
        omega, lags = values[self.constant.name], self.lags(values)
        known, on_average = list(map(State, initial)), list(map(State, initial))
        now = self.at(omega + known[0] + innovations.exogenous, values)
        u = innovations.shock / now.inverse_sd
        expected = omega + on_average[0] + innovations.exogenous
        pass_on(known, [self.impact(p, u, now) for p in lags])
        pass_on(on_average, [self.expected_impact(p, expected) for p in lags])
        return Generated(u, now.h, expected if now.level is now.h else now.h)

    # ---- What is known in closed form

    def persistence(self, values: Values) -> Number:
        return add_up(term for p in self.lags(values) for term in self.persistence_terms(p))

    def largest_root(self, values: Mapping[str, float]) -> float:
        """The spectral radius of the autoregression that the expected level obeys."""
        slopes = [number(add_up(self.persistence_terms(p))) for p in self.lags(values)]
        return largest_root_of(slopes)

    def decay(self, values: Mapping[str, float]) -> float:
        if self.may_be_negative:  # as in an equation of log h, which is an autoregression
            return self.largest_root(values)
        if not self.is_integrated and number(self.persistence(values)) < 1:  # however narrowly
            return min(self.largest_root(values), SLOWEST)
        # The variance has no mean, but it forgets its start at the rate exp E log(αv² + β) if that
        # is below 1 (Nelson 1990). The mean is taken over normal errors, with the lags summed.
        (v, weights), unit = np.polynomial.hermite_e.hermegauss(40), Variance(1.0, 1.0, 1.0, 0.0)
        lags = self.lags(values)
        impacts = [number(add_up(self.impact(p, x, unit) for p in lags)) for x in v.tolist()]
        return float(np.exp(np.average(np.log(np.maximum(impacts, 1e-300)), weights=weights)))

    def idle(self, p: Values) -> Sequence[Parameter]:
        """The news parameters that have no effect at one lag's values, and so are unidentified.

        By default an asymmetry has no effect where the ARCH coefficient is zero.
        """
        return () if p[self.news[0].name] else self.news[1:]

    def _orders(self, values: Values) -> tuple[int, int]:
        """The effective ARCH and GARCH orders: the last lag of each kind that has an effect."""
        lags = self.lags(values)
        news = [any(p[x.name] for x in self.news if x not in self.idle(p)) for p in lags]
        memory = [bool(p[self.memory.name]) for p in lags]
        return len(np.trim_zeros(news, "b")), len(np.trim_zeros(memory, "b"))

    def _is_driven(self, values: Values) -> bool:
        return any(values[each.name] for each in self.exogenous.values())

    def is_constant(self, values: Mapping[str, float]) -> bool:
        return not (self._orders(values)[0] or self._is_driven(values))

    def unidentified(self, values: Mapping[str, float]) -> set[str]:
        lags, (q, p) = self.lags(values)[: self.arch_lags], self._orders(values)
        lost = {x.numbered(i).name for i, lag in enumerate(lags, 1) for x in self.idle(lag)}
        memory = {self.constant.name, "persistence", *self.names(self.memory)}
        if self._is_driven(values):
            return lost
        if not q:
            return lost | {x.name for x in self.shape} | (memory if self.garch_lags else set())
        # With a spare lag of each kind, both lag polynomials can take a common factor 1 + cL.
        # For ARCH data that makes a coefficient negative.
        if self.arch_lags > q and self.garch_lags > p and (p or self.may_be_negative):
            lost |= memory | {name for kind in self.news for name in self.names(kind)[1:]}
        return lost

    # ---- The integrated model (Engle and Bollerslev 1986)

    def _balancing(self, held: Collection[str]) -> list[str]:
        """The coefficients that make up the persistence: the free β's, or else the last free α."""
        kinds = (self.memory, self.news[0])
        betas, alphas = ([x for x in self.names(kind) if x not in held] for kind in kinds)
        return betas or alphas[-1:]

    def _balance(self, values: Values, names: Sequence[str]) -> Number:
        """The sum of those coefficients that gives a persistence of 1, which is linear in them."""
        without = {**values, **dict.fromkeys(names, 0.0)}
        rest = self.persistence(without)
        if names[-1] in self.names(self.memory):
            return 1 - rest
        return (1 - rest) / (self.persistence(without | {names[-1]: 1.0}) - rest)

    def tied(self, values: Values, space: Space) -> dict[str, Number]:
        """The coordinate of each β but the last is its share of what the earlier ones leave."""
        if not (self.is_integrated and (names := self._balancing(space.held))):
            return {}
        space.pin(names[-1])
        left, found = self._balance(values, names), {}
        if not self.may_be_negative:
            left = where(left < -_ROUNDING, nan, larger(left, 0.0))
        for name in names[:-1]:
            found[name] = values[name] * (1.0 if self.may_be_negative else left)
            left = left - found[name]
        return found | {names[-1]: left}

    def integrating(self, values: Mapping[str, float]) -> tuple[Parameter, int, float]:
        kind = self.memory if self.garch_lags else self.news[0]
        return kind, len(names := self.names(kind)), number(self._balance(values, names[-1:]))

    def check_fixed(self, fixed: Mapping[str, float]) -> None:
        super().check_fixed(fixed)
        if not self.is_integrated:
            return
        declared = (*self.own_parameters(), *self.dist.parameters)
        trials = ({x.name: x.start + shift for x in declared} for shift in (0.0, 0.1))
        one, other = (number(self.persistence(each | dict(fixed))) for each in trials)
        if not self._balancing(fixed) and (one != other or abs(one - 1) > _ROUNDING):
            problem = "must leave an alpha or a beta free to make the persistence 1"
            raise SettingError("fixed", problem)
        if not self.may_be_negative and min(one, other) > 1 + _ROUNDING:
            raise SettingError("fixed", "gives a persistence above 1, and integrated holds it at 1")
