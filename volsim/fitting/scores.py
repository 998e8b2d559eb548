"""The summary of a rolling fit: the scores of one estimator's forecasts of one series.

Variance forecasts are compared with a constant-variance benchmark by the test of Diebold and
Mariano (1995). Value at risk is backtested by the tests of Kupiec (1995) and Christoffersen (1998),
and expected shortfall by that of Acerbi and Székely (2014). `inference.backtests` computes them.
"""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from volsim.inference import backtests
from volsim.inference.forecasts import ESTIMATE, RISKS, SE, Quantity
from volsim.numerics import Floats
from volsim.numerics.elementwise import exp_of

SCORE_COLUMNS = ("step", "probability", "estimate", "se", "p_value", "windows", "failed")


CONSTANT = Quantity("constant_variance")


class Risks(NamedTuple):
    """The forecasts of one kind of loss at one tail probability, by window."""

    prefix: str  # "cumulative_" for the loss over all the steps, and otherwise it is of the last
    probability: float
    losses: Floats
    limits: Floats  # the values at risk
    shortfalls: Floats


class Outcomes(NamedTuple):
    """One step's forecasts and what came to pass, by window. Either may be NaN."""

    squares: Floats  # the squared errors, or the realised variances
    variances: Floats
    risks: list[Risks]

    @classmethod
    def of(cls, fields: Mapping[Quantity, Floats], step: int, measure: str) -> "Outcomes":
        """From each quantity's estimate, se and realised value, as (3, windows).

        If the series is the "level" or the "log" of a `measure` of variance, the forecasts of that
        level are the ones to score.
        """
        median, _, squares = fields[Quantity("variance")]
        mean, sd, returns = fields[Quantity("return")]
        if measure == "log":
            return cls(exp_of(returns), exp_of(mean + sd * sd / 2), [])
        if measure:
            return cls(returns, mean, [])
        risks = []
        for prefix in ("", "cumulative_")[: 1 + (step > 1)]:
            for p in sorted({p for _, p in fields if p}):
                (limits, _, losses), (shortfalls, *_) = (
                    fields[Quantity(prefix + x, p)] for x in RISKS
                )
                risks.append(Risks(prefix, p, losses, limits, shortfalls))
        # The variance's own estimate stands in if the return has no sd.
        return cls(squares, np.where(np.isnan(sd), median, sd * sd), risks)


def scores_at(
    step: int, scored: Floats, quantities: Sequence[Quantity], every: int, measure: str
) -> Iterator[tuple[float, backtests.Measure, int]]:
    """The scores at one step ahead, each with its tail probability or NaN, and its windows.

    `scored` is (windows, quantities, fields) at that step, and a window starts `every` dates.
    """
    overlap, each = (step - 1) // every, scored[..., [ESTIMATE, SE, -1]]
    fields = dict(zip(quantities, each.transpose(1, 2, 0), strict=True))
    squares, variances, risks = Outcomes.of(fields, step, measure)
    if count := np.count_nonzero(measured := ~np.isnan(squares + variances)):
        plain, _, theirs = fields[CONSTANT][:, measured]
        own = squares[measured], variances[measured]
        yield from (
            (math.nan, x, int(count)) for x in backtests.of_variance(own, (theirs, plain), overlap)
        )
    for prefix, p, *arrays in risks:
        losses, limits, shortfalls = np.array(arrays)[:, ~np.isnan(arrays[0] + arrays[1])]
        if len(losses):
            found = itertools.chain(
                backtests.of_value_at_risk(losses > limits, p, overlap),
                backtests.of_shortfall(losses, limits, shortfalls, p, overlap),
            )
            yield from ((p, x._replace(name=prefix + x.name), len(losses)) for x in found)
