"""Swaps of the regimes' labels, which let a chain cross the constraint that orders them.

The prior numbers the regimes by unconditional variance, so a swap alone always leaves its support.
Instead the chain moves without that constraint, on the density

    p*(z, s) = p(sort(z, s) | y),

where sort renumbers the regimes of both the coordinates z and the path s. A step that changes the
order of two variances thus also swaps their labels. Renumbering permutes z, and changes the logits
of the `exits` with a Jacobian of 1, so the sorted draws have the posterior p (compare Stephens
2000, and Geweke 2007). The priors need not be alike, since they apply to the sorted point.
"""

import functools
from collections.abc import Mapping, Sequence

from volsim.core.observation_driven.bayesian_model import LogPosterior
from volsim.models.switching.markov import exits, pick
from volsim.models.switching.ms_garch import KINDS, MsGarchDynamics, by_regime
from volsim.numerics.recursions.functions import logistic
from volsim.numerics.recursions.program import Program
from volsim.numerics.recursions.terms import Number, add_up, log, where

Fixed = frozenset[tuple[str, float]]


def _by_kind(count: int) -> list[list[str]]:
    """The names of ω, α, β and the probability of staying, each for every regime."""
    numbers = range(1, count + 1)
    return [[f"{kind}_{j}" for j in numbers] for kind in KINDS] + [[f"p_{j}_{j}" for j in numbers]]


def can_swap(fixed: Mapping[str, float], count: int) -> bool:
    """Whether the fixed values are the same under every numbering of the regimes."""
    alike = all(len({fixed.get(name) for name in names}) == 1 for names in _by_kind(count))
    return alike and not fixed.keys() & exits(count)


def _exit_shares(z: Mapping[str, Number], i: int, count: int) -> list[Number]:
    """The probability of each destination on leaving regime i. Regimes count from 0 here."""
    shares: list[Number] = [0.0] * count
    *others, last = (j for j in range(count) if j != i)
    shares[last] = 1.0
    for j in others:
        logit = z[f"leave_{i + 1}_{j + 1}"]
        shares[j], shares[last] = shares[last] * logistic(logit), shares[last] * logistic(-logit)
    return shares


def renumbered(z: Mapping[str, Number], order: Sequence[Number]) -> dict[str, Number]:
    """The coordinates, by name, once regime order[j] has become regime j. Both count from 0."""
    found, count = dict(z), len(order)
    for names in (names for names in _by_kind(count) if names[0] in z):
        own = [z[name] for name in names]
        found |= {name: pick(old, own) for name, old in zip(names, order, strict=True)}
    shares = [_exit_shares(z, i, count) for i in range(count)]
    for i in range(count):
        row = [pick(order[i], column) for column in zip(*shares, strict=True)]
        others = [j for j in range(count) if j != i]
        moved = [pick(order[j], row) for j in others]
        for place, j in enumerate(others[:-1]):
            found[f"leave_{i + 1}_{j + 1}"] = log(moved[place] / add_up(moved[place + 1 :]))
    return found


def _ranks(levels: Sequence[Number]) -> list[Number]:
    """The rank of each level, from 0. Of two that are equal, the earlier has the lower rank."""
    ranks: list[Number] = [0.0] * len(levels)
    for j, level in enumerate(levels):
        for i in range(j):
            swapped = where(level < levels[i], 1.0, 0.0)
            ranks[i], ranks[j] = ranks[i] + swapped, ranks[j] + (1 - swapped)
    return ranks


def coordinates_of(dynamics: MsGarchDynamics, fixed: Fixed, size: int) -> dict[str, int]:
    """The place of each parameter among `size` coordinates, but for the mean's, which are first."""
    declared = (*dynamics.sampled_parameters(), *dynamics.dist.parameters)
    names = [each.name for each in declared if each.name not in dict(fixed)]
    return {name: place for place, name in enumerate(names, size - len(names))}


@functools.lru_cache(maxsize=32)
def sorter_of(
    log_posterior: LogPosterior, dynamics: MsGarchDynamics, fixed: Fixed, size: int
) -> Program:
    """A program for the sorted point, of `size` coordinates, and then each regime's new number.

    If a fixed value ties a regime to its number, it changes nothing, and the constraint binds.
    """
    point, count, held = log_posterior.inputs[:size], dynamics.regimes, dict(fixed)
    results: list[Number] = [*point, *map(float, range(count))]
    if can_swap(held, count):
        ranks = _ranks([w / (1 - a - b) for w, a, b in by_regime(log_posterior.values)])
        order = [
            add_up(where(abs(rank - j) < 0.5, float(old), 0.0) for old, rank in enumerate(ranks))
            for j in range(count)
        ]
        z = {name: point[i] for name, i in coordinates_of(dynamics, fixed, size).items()}
        results[size - len(z) :] = *renumbered(z, order).values(), *ranks
    return Program(log_posterior.inputs, log_posterior.row, results)
