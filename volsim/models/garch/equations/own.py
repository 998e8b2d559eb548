"""A user's own equation, hₜ = f(hₜ₋₁, uₜ₋₁), from a function marked @volsim.variance.

Nothing is known of how its parameters scale, so they and the filter's state are in the user's
units. Where the pre-sample h and u² are at some level, the first variance is the mean of f over
u = ±√h. The unconditional variance is the level which that mean leaves unchanged.
"""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from math import inf

import numpy as np

from volsim.core.base import equation
from volsim.core.burn_in import SLOWEST
from volsim.core.distributions.base import NORMAL, SMOOTHING
from volsim.core.observation_driven import dynamics
from volsim.core.observation_driven.dynamics import Dynamics, Generated, Innovations, Observed, Row
from volsim.core.parameters import Parameter, Values
from volsim.core.priors import RANGES, Support
from volsim.core.restrictions import check_within
from volsim.core.settings import SettingError
from volsim.models.garch.equations.base import Variance, VarianceEquation
from volsim.numerics.recursions.interpreter import on_arrays
from volsim.numerics.recursions.terms import Number, State, either, sqrt
from volsim.plugins.formula import ERROR, VARIANCE, Declared, Formula, as_text

_NEWTON_STEPS, _NUDGE = 12, 1e-6


def _support(each: Declared) -> Support | None:
    """The narrowest support that holds its bounds."""
    within = (x for x, (low, high, _) in RANGES.items() if low <= each.lower and each.upper <= high)
    return min(within, key=lambda x: (RANGES[x][1], -RANGES[x][0]), default=None)


@dataclass(frozen=True)
class OwnEquation(VarianceEquation):
    formula: Formula = field(kw_only=True)

    name = "your own"
    title = "your own variance equation"
    news = ()
    has_orders = False
    has_persistence = False
    may_go_negative = True
    is_always_invertible = False
    cost = 1

    def equations(self) -> list[str]:
        own = as_text(self.formula.root, {VARIANCE: "hₜ₋₁", ERROR: "uₜ₋₁"}, "f(hₜ₋₁, uₜ₋₁)")
        return [equation("hₜ", own, *self.exogenous_terms())]

    @functools.cached_property
    def _declared(self) -> list[Declared]:
        """Its parameters, without those that it shares with the distribution."""
        return [each for each in self.formula.parameters if each.name not in self.dist.names]

    def own_parameters(self) -> list[Parameter]:
        return [Parameter(x.name, x[2:], x.start, support=_support(x)) for x in self._declared]

    def _following(self, values: Values, h: Number, u: Number) -> Number:
        return self.formula(values, h, u, values.get(SMOOTHING, 0.0), values[dynamics.DATA_SCALE])

    def _on_average(self, values: Values, h: Number) -> Number:
        return 0.5 * (self.formula(values, h, sqrt(h)) + self.formula(values, h, -sqrt(h)))

    def _slope(self, values: Values, h: Number) -> Number:
        rise = self._on_average(values, h * (1 + _NUDGE)) - self._on_average(values, h)
        return rise / (h * _NUDGE)

    def _unconditional(self, values: Values) -> Number:
        """By Newton's method. Without such a level, the variance starts from almost nothing."""
        h = usual = values[dynamics.DATA_SCALE] * values[dynamics.DATA_SCALE]
        for _ in range(_NEWTON_STEPS):
            gap, slope = self._on_average(values, h) - h, self._slope(values, h)
            newton = either(slope < 1 - _NUDGE, h + gap / (1 - slope + 1e-300), 0.0)
            h = either(newton > 0, newton, h * either(gap > 0, 10.0, 0.1))
        gap = self._on_average(values, h) - h
        has_settled = abs(gap) < _NUDGE * h * (1 - self._slope(values, h))
        return either(has_settled, h, 1e-8 * usual)

    def initial(self, values: Values, level: Number | None) -> list[Number]:
        scale = values[dynamics.DATA_SCALE]
        h = self._unconditional(values) if level is None else scale * scale * level
        return [self._on_average(values, h)]

    def observe(self, values: Values, initial: Sequence[Number], row: Row) -> Observed:
        known, scale = State(initial[0]), values[dynamics.DATA_SCALE]
        h = known + scale * scale * row.exogenous
        now = Variance.of(h / (scale * scale))
        u = row.residual - row.price_of_risk * now.h
        known.following = self._following(values, h, scale * u)
        return Observed(self.log_density(values, u, now), now.h, [known])

    def generate(
        self, values: Values, initial: Sequence[Number], innovations: Innovations
    ) -> Generated:
        known, scale = State(initial[0]), values[dynamics.DATA_SCALE]
        h = known + scale * scale * innovations.exogenous
        u = sqrt(h) * innovations.shock
        known.following = self._following(values, h, u)
        return Generated(u / scale, h / (scale * scale), h / (scale * scale))

    @property
    def has_kinks(self) -> bool:
        return self.dist.has_kink or self.formula.has_kinks

    def check(self, values: Mapping[str, float]) -> None:
        for name, _, lower, upper in self._declared:
            if not lower <= values[name] <= upper:
                problem = f"is {values[name]:g}, outside its bounds ({lower:g}, {upper:g})"
                raise SettingError(name, problem)

    def check_fixed(self, fixed: Mapping[str, float]) -> None:
        for name, _, lower, upper in self._declared:
            check_within(fixed, name, lower, upper)

    def prior_constraints(self, values: Values) -> list[Number]:
        above = [values[x.name] - x.lower for x in self._declared if x.lower > -inf]
        return above + [x.upper - values[x.name] for x in self._declared if x.upper < inf]

    def contains(self, other: Dynamics) -> bool:
        is_same = isinstance(other, OwnEquation) and other.formula.steps == self.formula.steps
        return is_same and (self.dist == NORMAL or self.dist.contains(other.dist))

    def decay(self, values: Mapping[str, float]) -> float:
        def slope(own: Values) -> list[Number]:
            return [abs(self._slope(own, self._unconditional(own)))]

        (rate,) = on_arrays(slope, {**values, dynamics.DATA_SCALE: 1.0})
        return min(float(rate), SLOWEST) if rate < 1 else 1.0

    def moment_order(self, values: Mapping[str, float]) -> float:
        """From the power of a large error that the next variance grows like."""
        if (index := self.dist.tail_index(values)) == inf:
            return inf
        sd = values.get("scale", 1.0)
        near, far = (self.formula.at(values, sd * sd, sd * np.array([-x, x])) for x in (1e3, 1e4))
        ratio = float(np.nan_to_num(far / near, nan=1e300, posinf=1e300).max())
        return index / round(math.log10(ratio), 2) if ratio > 1.1 else inf

    def _matters(self, values: Mapping[str, float], name: str) -> bool:
        """Whether a change in that parameter changes the next variance anywhere."""
        h, u = np.meshgrid([0.2, 1.0, 7.0], [-5.0, -1.3, -0.2, 0.3, 1.1, 6.0])
        moved = {**values, name: values[name] + 0.1}
        return not np.array_equal(self.formula.at(values, h, u), self.formula.at(moved, h, u))

    def is_constant(self, values: Mapping[str, float]) -> bool:
        following = self.formula.at(values, 1.0, np.linspace(-6, 6, 25))
        return not (np.ptp(following) or self.columns)

    def unidentified(self, values: Mapping[str, float]) -> set[str]:
        """All of them if the variance ignores the errors, or else those that have no effect."""
        names = {each.name for each in self._declared}
        if self.is_constant(values):
            return names
        return {name for name in names if not self._matters(values, name)}
