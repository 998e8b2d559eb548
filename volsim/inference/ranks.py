"""Neyman's (1937) smooth test that the ranks of a simulation-based calibration are uniform.

For n ranks u in (0, 1) and the Legendre polynomials Pⱼ, the statistic is

    n Σⱼ (2j + 1) (mean of Pⱼ(2u − 1))²,    j = 1, …, 4.

Under uniformity it is χ² with four degrees of freedom. Its terms respond to a posterior that is
shifted, too narrow or wide, skewed, and wrong in its tails.
"""

import numpy as np
from numpy.polynomial import legendre

from volsim.numerics import Floats

RANK_COLUMNS = ("mean_rank", "mean_rank_mcse", "coverage", "coverage_mcse", "p_value", "passed")

_FEWEST = 10


def uniformity(values: Floats, truth: Floats, significance: float) -> Floats:
    """Test each parameter's ranks for uniformity, giving (parameters, RANK_COLUMNS).

    `values` is (COLUMNS, parameters, replicates), with ranks as the estimates. Dropping a replicate
    because of its data biases no rank, but a pass needs over half of them to have succeeded.
    """
    ranks = values[0][:, ~np.isnan(values[0, 0])]
    table, count = np.full((len(ranks), len(RANK_COLUMNS)), np.nan), ranks.shape[1]
    table[:, -1] = False
    if count < _FEWEST:
        return table
    terms = legendre.legvander(2 * ranks - 1, 4).mean(axis=1)[:, 1:]
    half = count * (terms * terms * [3, 5, 7, 9]).sum(axis=1) / 2
    p_value, coverage = np.exp(-half) * (1 + half), (abs(ranks - 0.5) < 0.475).mean(axis=1)
    passed = (p_value > significance) & (2 * count > values.shape[2])
    errors = ranks.std(axis=1) / np.sqrt(count), np.sqrt(coverage * (1 - coverage) / count)
    return np.column_stack([ranks.mean(axis=1), errors[0], coverage, errors[1], p_value, passed])
