"""FIGARCH(1, d, 1) (Baillie, Bollerslev and Mikkelsen 1996), cut at L = 1,000 lags as arch cuts it:

    hₜ = ω/(1 − β) + Σ λⱼ u²ₜ₋ⱼ,    λ₁ = φ − β + d,    λⱼ = βλⱼ₋₁ + cⱼ,    cⱼ = δⱼ − φδⱼ₋₁

The δⱼ are the coefficients of 1 − (1 − B)^d, for the lag operator B. Taking βhₜ₋₁ from hₜ leaves

    hₜ = ω + βhₜ₋₁ + λ₁u²ₜ₋₁ + Σ cⱼ u²ₜ₋ⱼ − βλ_L u²ₜ₋L₋₁

That sum over 1,000 lags is never formed. By Euler's beta integral,

    δⱼ = sin(πd)/π × ∫ (eˣ − 1)^d e^(−jx) dx

so a quadrature rule turns it into 30 exponentially weighted sums, each updated in one step. The
first four lags are exact, and the other weights are right to about ten digits.
"""

import functools
import math
from collections.abc import Mapping, Sequence
from decimal import Context, Decimal, localcontext
from typing import NamedTuple

import numpy as np

from volsim.core.base import equation
from volsim.core.burn_in import SLOWEST
from volsim.core.parameters import Parameter, Values
from volsim.models.garch.equations.long_run import LongRunEquation
from volsim.numerics.recursions.functions import decay_rates, log_gamma
from volsim.numerics.recursions.terms import (
    Delayed,
    Number,
    State,
    add_up,
    carry,
    dot,
    exp,
    larger,
    where,
)

_LAGS, _EXACT = 1000, 4
_SPAN = _LAGS - _EXACT  # the lags in each weighted sum
_LARGEST_D = 1 - 1e-8  # which keeps β below 1

_PHI = Parameter(
    "phi", bounds=(0, 0.5), start=0.1, description="In FIGARCH, the ARCH root φ (0.1)."
)
_D = Parameter(
    "d",
    bounds=(0, _LARGEST_D),
    start=0.75,
    description="FIGARCH's order of fractional integration, by default 0.75.",
)


class _Node(NamedTuple):
    """One of the weighted sums, whose weights are 1, r, r², … with r = e^(−x)."""

    rate: float  # r
    last: float  # r^span
    total: float  # of its weights
    log_base: float  # log(eˣ − 1)
    weight: float  # that of the quadrature, times r at the last exact lag


@functools.cache
def _nodes() -> list[_Node]:
    nodes = []
    with localcontext(Context(prec=40)):
        for node, weight in decay_rates():
            x = Decimal(node) / _LAGS
            r = Decimal(float((-x).exp()))
            last = r**_SPAN if x * _SPAN < 45 else Decimal(0)
            parts = (1 - last) / (1 - r), (x.exp() - 1).ln(), Decimal(weight) / _LAGS * r**_EXACT
            nodes.append(_Node(*map(float, (r, last, *parts))))
    return nodes


def _cross_sum(beta: Number, r: float, count: int) -> tuple[Number, Number]:
    """Σ β^(count−1−i) rⁱ over i < count, and β^count, by repeated doubling."""
    total: Number = 1.0
    beta_power, r_power = beta, r
    for digit in f"{count:b}"[1:]:
        total = total * (beta_power + r_power)
        beta_power, r_power = beta_power * beta_power, r_power * r_power
        if digit == "1":
            total, beta_power, r_power = beta * total + r_power, beta * beta_power, r * r_power
    return total, beta_power


def _weights(values: Values) -> tuple[list[Number], list[Number], Number]:
    """The coefficients of the exact lags and of the weighted sums, and λ at the last lag."""
    phi, d, beta = values["phi"], values["d"], values["beta_1"]
    exact, delta = [phi - beta + d], d
    for j in range(2, _EXACT + 1):
        exact.append(delta * ((j - 1 - d) / j - phi))
        delta = delta * (j - 1 - d) / j
    sine = d * (1 - d) * exp(-log_gamma(1 + d) - log_gamma(2 - d))  # sin(πd)/π
    later = [sine * x.weight * exp(d * x.log_base) * (x.rate - phi) for x in _nodes()]
    sums, powers = zip(*(_cross_sum(beta, x.rate, _SPAN) for x in _nodes()), strict=True)
    last_exact = functools.reduce(lambda before, c: beta * before + c, exact)
    return exact, later, powers[0] * last_exact + dot(later, sums)


class Figarch(LongRunEquation):
    name = "figarch"
    title = "FIGARCH(1,d,1)"
    news = ()
    shape = (_PHI, _D)
    has_persistence = False
    cost = 10
    ordered = {
        "d": "at least 0 and below 1",
        "phi": "from 0 to (1 − d)/2",
        "beta_1": "from 0 to d + phi",
    }

    def equations(self) -> list[str]:
        news = "[1 − β₁ L − (1 − φL)(1 − L)^d] u²ₜ"
        return [equation("hₜ", "ω", "β₁ hₜ₋₁", news, *self.exogenous_terms())]

    def advance(
        self, values: Values, first: State, rest: Sequence[Number], square: Number, h: Number
    ) -> list[Number]:
        """The state is the weighted sums, the last four u², and the earlier u², oldest first."""
        (exact, later, last), beta, count = _weights(values), values["beta_1"], len(_nodes())
        sums, recent = (list(map(State, x)) for x in (rest[:count], rest[count : count + _EXACT]))
        oldest = Delayed(rest[count + _EXACT :])
        oldest.following = recent[-1]
        nodes = zip(_nodes(), sums, strict=True)
        moved = [x.rate * s + (recent[-1] - x.last * oldest) for x, s in nodes]
        squares: list[Number] = [square, *recent[:-1]]
        carry([*sums, *recent], moved + squares)
        first.following = dot(later, moved) - beta * last * oldest + dot(exact, squares) + beta * h
        return [first, *sums, *recent, *oldest.waiting()]

    def initial(self, values: Values, level: Number | None) -> list[Number]:
        (exact, later, last), beta = _weights(values), values["beta_1"]
        totals: list[Number] = [x.total for x in _nodes()]
        weight = (add_up(exact) + dot(later, totals) - beta * last) / (1 - beta)  # Σλ
        floor = values["omega"] / (1 - beta)
        if level is None:  # cut at L lags, the variance has a mean
            level = floor / where(weight < 1 - 1e-9, 1 - weight, 1.0)
        return [beta * floor + weight * level, *(x * level for x in totals), *[level] * _LAGS]

    def limits(self, name: str, known: Values) -> tuple[Number, Number]:
        beta = known.get("beta_1", 0.0)
        if name == "d":
            least = beta - known["phi"] if "phi" in known else 2 * beta - 1
            return larger(least, 0.0), _LARGEST_D * (1 - 2 * known.get("phi", 0.0))
        if name == "phi":
            least = larger(beta - known["d"], 0.0) if "beta_1" in known else 0.0
            return least, (1 - known["d"]) / 2
        return 0.0, known["d"] + known["phi"]

    def decay(self, values: Mapping[str, float]) -> float:
        """The largest root of the autoregression that the expected variance obeys."""
        from scipy import optimize, signal

        lags, (d, phi, beta) = np.arange(1, _LAGS + 1), (values[name] for name in self.ordered)
        differences = np.append(1, np.cumprod((lags - 1 - d) / lags))  # of (1 − B)^d
        weights = -signal.lfilter([1, -phi], [1, -beta], differences)[1:]

        def excess(rate: float) -> float:
            return float(weights @ np.exp(rate * lags)) - 1

        if excess(0) >= 0 or excess(0.02) < 0:
            return SLOWEST if excess(0) >= 0 else 0.98
        return min(math.exp(-optimize.brentq(excess, 0, 0.02)), SLOWEST)

    def is_constant(self, values: Mapping[str, float]) -> bool:
        return not values["d"] and values["phi"] == values["beta_1"] and not self.columns

    def unidentified(self, values: Mapping[str, float]) -> set[str]:
        """If φ = β, the two cancel."""
        return {"omega", "phi", "beta_1"} if values["phi"] == values["beta_1"] else set()
