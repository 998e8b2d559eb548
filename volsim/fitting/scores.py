"""The summary of a rolling fit: the scores of one estimator's forecasts of one series.

Variance forecasts are compared with a constant-variance benchmark by the test of Diebold and
Mariano (1995). Value at risk is backtested by the tests of Kupiec (1995) and Christoffersen (1998),
and expected shortfall by that of Acerbi and Székely (2014). `inference.backtests` computes them.
"""

import itertools
import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from volsim.cells.rows import OK, Rows
from volsim.core.estimates import Estimates
from volsim.core.fit_result import FitResult
from volsim.errors import counted
from volsim.fitting.backtest import CONSTANT, RollingCell
from volsim.fitting.summary import Report, explained
from volsim.inference import backtests
from volsim.inference.forecasts import ESTIMATE, RISKS, SE, Quantity
from volsim.numerics import Floats
from volsim.numerics.elementwise import exp_of

NUMBERS = ("step", "probability", "estimate", "se", "p_value", "windows", "failed")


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


def _measures(
    cell: RollingCell, scored: Floats, step: int
) -> Iterator[tuple[float, backtests.Measure, int]]:
    """The scores at one step ahead, each with its tail probability or NaN, and its windows.

    `scored` is (windows, quantities, fields) at that step.
    """
    overlap, each = (step - 1) // cell.rolling.every, scored[..., [ESTIMATE, SE, -1]]
    fields = dict(zip(cell.quantities, each.transpose(1, 2, 0), strict=True))
    squares, variances, risks = Outcomes.of(fields, step, cell.measure)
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


def _note(cell: RollingCell, rows: Rows, found: Estimates) -> str | None:
    def why(reason: str) -> str:
        return explained(reason, found.concerned(reason, cell.parameters), cell.estimator.advice)

    lines = [
        f"{count:,} of {counted(rows.replicates, 'window')} {fate} ({reason}: {why(reason)})"
        for labels, fate in (
            (rows.status, "failed, and got the benchmark's scores"),
            (rows.warning, "with a warning, kept"),
        )
        for reason, count in labels.counts().items()
    ]
    return ". ".join(lines) or None


def report(cell: RollingCell, found: FitResult) -> Report:
    rows, scored = Rows.of(cell.id, 0, cell.parameters, found.estimates), found.paths.scored
    assert scored is not None
    failed, names, numbers = int(np.count_nonzero(rows.status.codes)), list[str | None](), []
    with np.errstate(all="ignore"):
        scored = cell.with_stand_ins(scored) if 0 < failed < len(scored) else scored
        for step in range(1, cell.rolling.horizon + 1):
            for probability, (name, *values), count in _measures(cell, scored[..., step - 1], step):
                names.append(name)
                numbers.append([step, probability, *values, count, failed])
    note = _note(cell, rows, found.estimates)
    if not names:
        return Report.without_estimates(next(iter(rows.status.counts())), note)
    return Report(names, np.array(numbers), OK, rows.warning.reason, note)
