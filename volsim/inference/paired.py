"""Differences in performance between two estimators that saw the same datasets.

Each error comes from the difference of their influence functions, replicate by replicate, so that
whatever the two have in common cancels.
"""

import math

import numpy as np

from volsim.inference.measures import ingredients
from volsim.numerics import Floats

COMPARED = ("bias", "rmse", "coverage", "rejection")


def _difference(measure: str, a: Floats, b: Floats) -> tuple[float, float]:
    known = ~np.isnan(a) & ~np.isnan(b)
    a, b = a[known], b[known]
    if not len(a):
        return math.nan, math.nan
    if measure == "rmse":
        a, b = a * a, b * b
        roots = np.sqrt(a.mean()), np.sqrt(b.mean())
        value, influence = roots[0] - roots[1], (a / (roots[0] or 1) - b / (roots[1] or 1)) / 2
    else:
        value, influence = (a - b).mean(), a - b
    return value, influence.std(ddof=1) / math.sqrt(len(a)) if len(a) > 1 else math.nan


def differences(values: Floats, truths: tuple[float, float], significance: float) -> list[float]:
    """From (both, COLUMNS, replicates), each of `COMPARED` and its error: first less second."""
    found: list[float] = []
    with np.errstate(all="ignore"):
        for measure in COMPARED:
            a, b = (
                ingredients(measure, own, truth, significance)
                - (truth if measure in COMPARED[:2] else 0)
                for own, truth in zip(values, truths, strict=True)
            )
            found += _difference(measure, a, b)
    return found
