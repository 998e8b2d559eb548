"""Inference from estimates and draws: intervals, tests, MCMC and Monte Carlo performance."""

from collections.abc import Sequence

import numpy as np

from volsim.numerics import Floats

COLUMNS = ("estimate", "se", "lower", "upper", "p_value")
"""The columns that an estimator can report for a parameter. NaN marks one that it does not."""

LOG_CHI2_MEAN = -1.2704
LOG_CHI2_VARIANCE = 4.9348
"""The moments of log ε² for a standard normal ε, rounded as Harvey (1976) gives them."""


def with_truths(values: Floats) -> Floats:
    """Values whose first axis is the `COLUMNS` and then each replicate's own truth, or NaN."""
    if len(values) > len(COLUMNS):
        return values
    return np.concatenate([values, np.full((1, *values.shape[1:]), np.nan)])


def alike(each: Sequence[Floats]) -> Sequence[Floats]:
    """The values, all `with_truths` if any has them."""
    return list(map(with_truths, each)) if max(map(len, each)) > len(COLUMNS) else each
