"""Tail probabilities and quantiles as terms, from the incomplete gamma and beta functions.

The series and continued fractions are those of the DLMF (8.7.1, 8.9.2 and 8.17.22), and the
fractions are evaluated by Lentz's method. The logs of gamma and of beta odds have log-concave
densities, so Newton's method on the log of a tail converges from any start.
"""

from collections.abc import Callable
from typing import NamedTuple

from volsim.numerics.recursions.functions import log_gamma
from volsim.numerics.recursions.terms import (
    Condition,
    Number,
    State,
    carry,
    either,
    exp,
    larger,
    log,
    looping,
    sqrt,
    where,
)

TINY = 1e-300


class Tails(NamedTuple):
    """P(Y ≤ y) and P(Y > y). They add up to 1, and the smaller keeps its digits."""

    below: Number
    above: Number


class _LogTails(NamedTuple):
    below: Number
    above: Number
    density: Number  # of the variable's log

    @classmethod
    def of(cls, is_lower: Condition, known: Number, density: Number) -> "_LogTails":
        other = log(larger(1 - exp(known), TINY))
        return cls(either(is_lower, known, other), either(is_lower, other, known), density)

    def plain(self) -> Tails:
        return Tails(exp(self.below), exp(self.above))


def _log(x: Number) -> Number:
    return log(where(x < TINY, TINY, x))


@looping
def _gamma_series(a: Number, x: Number) -> tuple[Number, Condition]:
    term, total, k = states = State(1.0), State(1.0), State(a)
    carry(states, [following := term * x / (k + 1), total + following, k + 1])
    return total, term > 1e-17 * total


@looping
def _gamma_fraction(a: Number, x: Number) -> tuple[Number, Condition]:
    first = 1 / (x + 1 - a)
    i, c, d, value = states = State(1.0), State(1 / TINY), State(first), State(first)
    above, below = i * (a - i), x + 1 - a + 2 * i
    new_c, new_d = below + above / c, 1 / (below + above * d)
    carry(states, [i + 1, new_c, new_d, value * (new_c * new_d)])
    return value, abs(new_c * new_d - 1) > 1e-15


@looping
def _beta_fraction(a: Number, b: Number, x: Number) -> tuple[Number, Condition]:
    first = 1 / (1 - (a + b) * x / (a + 1))
    m, *_ = states = State(1.0), State(1.0), State(first), State(first)
    even = m * (b - m) * x / ((a + 2 * m - 1) * (a + 2 * m))
    odd = -(a + m) * (a + b + m) * x / ((a + 2 * m) * (a + 2 * m + 1))
    c, d, value = list[Number](states[1:])
    for term in (even, odd):
        c, d = 1 + term / c, 1 / (1 + term * d)
        value = value * (c * d)
    carry(states, [m + 1, c, d, value])
    return value, abs(c * d - 1) > 1e-15


def _of_gamma(a: Number, log_x: Number) -> _LogTails:
    x = exp(where(log_x > 600, 600.0, log_x))
    density, is_lower = a * log_x - x - log_gamma(a), x < a + 1
    series = _gamma_series(a, where(is_lower, x, 0.0)) / a
    fraction = _gamma_fraction(a, where(is_lower, 1e100, x))
    return _LogTails.of(is_lower, density + log(either(is_lower, series, fraction)), density)


def _of_beta(a: Number, b: Number, log_odds: Number) -> _LogTails:
    shared = log(1 + exp(-abs(log_odds)))
    log_x, log_rest = -larger(-log_odds, 0.0) - shared, -larger(log_odds, 0.0) - shared
    density = a * log_x + b * log_rest - (log_gamma(a) + log_gamma(b) - log_gamma(a + b))
    is_lower = exp(log_x) < (a + 1) / (a + b + 2)
    first, second = where(is_lower, a, b), where(is_lower, b, a)
    fraction = _beta_fraction(first, second, exp(where(is_lower, log_x, log_rest)))
    return _LogTails.of(is_lower, density + log(fraction / first), density)


def _newton(
    tails: Callable[[Number], _LogTails], start: Number, p: Tails
) -> tuple[Number, Condition]:
    at, turns = states = State(start), State(0.0)
    found, is_lower = tails(at), p.below < p.above
    own = either(is_lower, found.below, found.above)
    gap = where(is_lower, _log(p.below) - own, own - _log(p.above))
    step = gap * exp(own - found.density)
    step = where(step > 1 + abs(at), 1 + abs(at), step)
    carry(states, [at + step, turns + 1])
    return at + step, where(turns < 200, abs(step), 0.0) > 1e-8 * (1 + abs(at))


@looping
def _log_gamma_quantile(a: Number, below: Number, above: Number) -> tuple[Number, Condition]:
    return _newton(lambda at: _of_gamma(a, at), log(a), Tails(below, above))


@looping
def _log_odds_quantile(b: Number, below: Number, above: Number) -> tuple[Number, Condition]:
    return _newton(lambda at: _of_beta(0.5, b, at), -log(2 * b), Tails(below, above))


def gamma_tails(shape: Number, x: Number) -> Tails:
    return _of_gamma(shape, _log(x)).plain()


def gamma_quantile(shape: Number, p: Tails) -> Number:
    return exp(_log_gamma_quantile(shape, *p))


def beta_tails(a: Number, b: Number, odds: Number) -> Tails:
    """Those of a beta variable at the x whose odds are x/(1 − x)."""
    return _of_beta(a, b, _log(odds)).plain()


def mirrored(z: Number, of_size: Tails, lower: Number = 0.5) -> Tails:
    """The tails at z, from those of its size. A share `lower` of the mass is below zero."""
    below, above = lower * of_size.above, (1 - lower) * of_size.above
    return Tails(where(z < 0, below, 1 - above), where(z < 0, 1 - below, above))


def signed(size: Callable[[Tails], Number], p: Tails, lower: Number = 0.5) -> Number:
    """The inverse of `mirrored`, from the quantile function of the size."""
    is_lower = p.below < lower
    beyond = where(is_lower, p.below / lower, p.above / (1 - lower))
    return where(is_lower, -1.0, 1.0) * size(Tails(1 - beyond, beyond))


def normal_tails(z: Number) -> Tails:
    return mirrored(z, gamma_tails(0.5, 0.5 * z * z))


def normal_quantile(p: Tails) -> Number:
    return signed(lambda own: sqrt(2 * gamma_quantile(0.5, own)), p)


def t_size_tails(nu: Number, z: Number) -> Tails:
    """Those of |T| at |z|, for Student's t."""
    return beta_tails(0.5, nu / 2, z * z / nu)


def t_size_quantile(nu: Number, p: Tails) -> Number:
    return sqrt(nu) * exp(0.5 * _log_odds_quantile(nu / 2, *p))


@looping
def count_quantile(
    p: Number, start: Number, below: Number, mass: Number, a: Number, b: Number
) -> tuple[Number, Condition]:
    """The least count k with P(Y ≤ k) ≥ p, if P(k + 1) = P(k) (a + bk)/(k + 1).

    It walks from the count `start`, whose probability is `mass` and whose lower tail is `below`.
    """
    k, total, own = states = State(start), State(below), State(mass)
    rises = p > below
    new = own * either(rises, (a + b * k) / (k + 1), k / (a + b * (k - 1)))
    carry(states, [k + where(rises, 1.0, -1.0), either(rises, total + new, total - own), new])
    gap = where(rises, p - total, k * (total - own - p))
    return k, where(own > 1e-19, gap, 0.0) > 0
