"""Draws that are infinite, or too large or small to square."""

import numpy as np

from volsim.numerics import Floats

HUGE = 1e100
"""Stands for an infinite draw while its quantiles are found."""
_SAFE_EXPONENT = 400  # of two: squares of such numbers, and their sums, stay in range


def without_infinity(draws: Floats) -> Floats:
    return np.minimum(draws, HUGE)


def with_infinity(quantiles: Floats) -> Floats:
    return np.where(quantiles > HUGE * 1e-10, np.inf, quantiles)


def units_of(means: Floats) -> Floats:
    """1 for each lane, or a power of two near its mean if squares of that size could be lost."""
    exponents = np.frexp(means)[1]
    return np.where(abs(exponents) > _SAFE_EXPONENT, np.ldexp(0.5, exponents), 1.0)


def summary_at_any_scale(draws: Floats) -> tuple[Floats, Floats]:
    from volsim.inference.posterior import summarise_draws

    summary, effective = summarise_draws(draws)
    if abs(np.frexp(summary[:, 0])[1]).max() <= _SAFE_EXPONENT:
        return summary, effective
    summary, effective = summarise_draws(draws / (units := units_of(summary[:, 0])))
    return summary * units[:, None], effective
