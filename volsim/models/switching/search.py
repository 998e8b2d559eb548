"""Multi-start maximisation of a switching model's likelihood, which has many local maxima.

The starts are quasi-random. Half have persistent regimes, and half short-lived ones.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from volsim.core.observation_driven.likelihood import Likelihood
from volsim.core.observation_driven.peaks import best
from volsim.core.observation_driven.sample import Sample
from volsim.core.parameters import Space, Values
from volsim.models.switching.markov import exits, with_transitions
from volsim.models.switching.ms_garch import KINDS, MsGarchDynamics
from volsim.models.switching.swarch import SwarchDynamics
from volsim.numerics import portable
from volsim.numerics.recursions.objective import Maximum
from volsim.numerics.recursions.terms import Number, add_up, exp, larger, log

AnyDynamics = SwarchDynamics | MsGarchDynamics

_EDGE = 1e-6
_LEAST_LOG_VARIANCE, _LEAST_OMEGA = -16.0, 1e-10
_PRIMES = [p for p in range(2, 200) if all(p % d for d in range(2, p))]


def _chain(count: int, space: Space) -> dict[str, Number]:
    values = {
        name: space(name, _EDGE, 1 - _EDGE, 1 / (1 + rest), name.replace("leave", "p"))
        for name, rest in exits(count).items()
    }
    regimes = range(1, count + 1)
    values |= {f"p_{i}_{i}": space(f"stay_{i}", _EDGE, 1 - _EDGE, of=f"p_{i}_{i}") for i in regimes}
    found = {name: x for name, x in with_transitions(values, count).items() if name[0] == "p"}
    for i in regimes:
        others = [j for j in regimes if j != i]
        shares = {f"p_{i}_{i}": f"stay_{i}"} | {f"p_{i}_{j}": f"leave_{i}_{j}" for j in others}
        if held := {name: space.held[name] for name in shares if name in space.held}:
            found |= held | _shared_out(1 - add_up(held.values()), shares, space)
    return found


def _shared_out(rest: Number, shares: dict[str, str], space: Space) -> dict[str, Number]:
    """The free probabilities in a row of transitions. Each takes a share of what is left."""
    found, free = {}, [name for name in shares if name not in space.held]
    for name in free[:-1]:
        share = space.point[space.names.index(shares[name])]
        found[name], rest = rest * share, rest * (1 - share)
    if free and shares[free[-1]] in space.names:
        space.pin(shares[free[-1]])
    return found | dict.fromkeys(free[-1:], rest)


def _of_swarch(dynamics: SwarchDynamics, space: Space) -> dict[str, Number]:
    held, log_a_0 = space.held, space("log_a_0", _LEAST_LOG_VARIANCE, 10, of="a_0")
    values = {"a_0": held.get("a_0", exp(log_a_0))}
    for name in (f"a_{j + 1}" for j in range(dynamics.arch_lags)):
        values[name] = held.get(name, space(name, 0, 100))
    if dynamics.leverage:
        values["xi"] = held.get("xi", space("a_1 + xi", 0, 100, of="xi") - values["a_1"])
        if "xi" in held and "a_1" not in held:
            values["a_1"] += larger(-held["xi"], 0.0)
    log_g: Number = 0.0
    for j in range(2, dynamics.regimes + 1):
        log_g += space(f"rise_{j}", 0, 25, of=(name := f"g_{j}"))
        values[name], log_g = (held[name], log(held[name])) if name in held else (exp(log_g), log_g)
    return values


def _of_ms_garch(dynamics: MsGarchDynamics, space: Space) -> dict[str, Number]:
    """Each regime is stationary, since it starts at its unconditional variance."""
    values, held = dict[str, Number](), space.held
    for j in dynamics.numbers:
        omega, alpha, beta = (f"{kind}_{j}" for kind in KINDS)
        values[omega] = held.get(omega, space(omega, _LEAST_OMEGA))
        values[alpha] = held.get(alpha, space(alpha, 0, 0.999) * (1 - held.get(beta, 0.0)))
        memory = space(f"memory_{j}", 0, 1 - _EDGE, of=beta)
        values[beta] = held.get(beta, (1 - values[alpha]) * memory)
    return values


def coordinates(dynamics: AnyDynamics, space: Space) -> dict[str, Number]:
    if isinstance(dynamics, SwarchDynamics):
        return _of_swarch(dynamics, space) | _chain(dynamics.regimes, space)
    return _of_ms_garch(dynamics, space) | _chain(dynamics.regimes, space)


def _with_last_regime_split(values: Values, count: int) -> dict[str, Number]:
    """An equivalent model with `count` regimes, made by splitting the last regime in two."""
    found, last = dict(values), count - 1
    for kind in (*KINDS, "g"):
        if f"{kind}_{last}" in values:
            found[f"{kind}_{count}"] = values[f"{kind}_{last}"]
    for i, j in itertools.product(range(1, count + 1), repeat=2):
        found[f"p_{i}_{j}"] = values[f"p_{min(i, last)}_{min(j, last)}"] / (1 + (j >= last))
    return found


def point_of(dynamics: AnyDynamics, nested: AnyDynamics, values: Values) -> dict[str, Number]:
    if nested.regimes < dynamics.regimes:
        values = _with_last_regime_split(values, dynamics.regimes)
    numbers = dynamics.numbers
    point = {**values, **{f"stay_{i}": values[f"p_{i}_{i}"] for i in numbers}}
    for i, j in itertools.permutations(numbers, 2):
        onwards = add_up(values[f"p_{i}_{k}"] for k in numbers if k >= j and k != i)
        point[f"leave_{i}_{j}"] = values[f"p_{i}_{j}"] / onwards
    if isinstance(dynamics, MsGarchDynamics):
        shares = {j: values[f"beta_{j}"] / (1 - values[f"alpha_{j}"]) for j in numbers}
        return point | {f"memory_{j}": share for j, share in shares.items()}
    rises = {
        f"rise_{j}": log(values[f"g_{j}"] / values.get(f"g_{j - 1}", 1.0)) for j in numbers[1:]
    }
    falls = values.get("a_1", 0.0) + values.get("xi", 0.0)
    return point | rises | {"log_a_0": log(values["a_0"]), "a_1 + xi": falls}


def _spread_evenly(number: int) -> Iterator[float]:
    """Point `number` of a Kronecker low-discrepancy sequence. Point 0 is the unit cube's centre."""
    return ((0.5 + number * math.sqrt(prime)) % 1 for prime in _PRIMES)


def _start(dynamics: AnyDynamics, number: int) -> dict[str, float]:
    uniforms, regimes = _spread_evenly(number), dynamics.numbers

    def near_one(most: float) -> float:
        x = next(uniforms)
        return 0.997 - most * x * x * x

    fleeting = number % 2  # regimes that last a date or two, as in a mixture
    stays = {j: 0.02 + 0.9 * next(uniforms) if fleeting else near_one(0.2) for j in regimes}
    start = {f"stay_{j}": stay for j, stay in stays.items()}
    levels = np.cumprod([1.0] + [1.3 + 10 * next(uniforms) / dynamics.regimes for _ in regimes[1:]])
    levels /= levels.mean()
    if isinstance(dynamics, SwarchDynamics):
        orders = range(dynamics.arch_lags)
        lags = {f"a_{j + 1}": 0.5 * next(uniforms) / dynamics.arch_lags for j in orders}
        logs = portable.log(levels.astype(np.float64)).tolist()
        rises = {f"rise_{j}": logs[j - 1] - logs[j - 2] for j in regimes[1:]}
        return start | lags | rises | {"log_a_0": logs[0] - 0.3, "a_1 + xi": 0.3 * next(uniforms)}
    for j, level in zip(regimes, levels.tolist(), strict=True):
        alpha, memory = 0.01 + 0.15 * next(uniforms) * min(level, 1), near_one(0.4)
        omega = level * (1 - alpha) * (1 - memory)
        start |= {f"omega_{j}": omega, f"alpha_{j}": alpha, f"memory_{j}": memory}
    return start


def search(likelihood: Likelihood, sample: Sample, starts: int) -> Maximum:
    """Maximise from each start, ranking last any maximum where a regime's variance collapses."""
    dynamics, space = likelihood.spec.dynamics, likelihood.space
    assert isinstance(dynamics, AnyDynamics)
    points = space.points([_start(dynamics, number) for number in range(starts)])
    return best(likelihood, sample, likelihood.maximise_from_each(points, sample))
