"""Summaries of draws that are infinite, or too large or too small to square."""

import numpy as np

from volsim.inference.posterior import summarise_draws
from volsim.numerics import Floats

HUGE = 1e100
"""The finite value that replaces an infinite draw while quantiles are computed."""
_SAFE_EXPONENT = 400  # sums of squares of numbers within 2^±400 stay in range


def without_infinity(draws: Floats) -> Floats:
    return np.minimum(draws, HUGE)


def with_infinity(quantiles: Floats) -> Floats:
    return np.where(quantiles > HUGE * 1e-10, np.inf, quantiles)


def units_of(means: Floats) -> Floats:
    """A scale for each lane: 1, or a power of two near its mean if its square is out of range."""
    exponents = np.frexp(means)[1]
    return np.where(abs(exponents) > _SAFE_EXPONENT, np.ldexp(0.5, exponents), 1.0)


def summary_at_any_scale(draws: Floats) -> tuple[Floats, Floats]:
    summary, effective = summarise_draws(draws)
    if abs(np.frexp(summary[:, 0])[1]).max() <= _SAFE_EXPONENT:
        return summary, effective
    summary, effective = summarise_draws(draws / (units := units_of(summary[:, 0])))
    return summary * units[:, None], effective
