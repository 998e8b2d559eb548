"""The method `path_statistics`. For returns rₜ that add up, such as log returns, and Sₜ = Σ rₛ:

    total return = Sₙ,    maximum drawdown = maxₜ (maxₛ≤ₜ Sₛ − Sₜ),    realised variance = Σ rₜ²

Simple returns are compounded instead, and their drawdown is a share of the peak.
"""

import functools
from dataclasses import replace

from volsim.core.base import Estimator, Process
from volsim.core.batch import Batch, Layout, Shaped
from volsim.core.estimates import Estimates, plain_table
from volsim.numerics.recursions.program import Program
from volsim.numerics.recursions.terms import State, carry, columns, greatest, larger, total
from volsim.numerics.streams import Streams

_MOST_WEALTH = 1e100  # so that an explosive path still has statistics


@functools.cache
def _program(unit: float) -> Program:
    (r,), before, peak = columns(1), State(unit), State(unit)
    now = -larger(-before * larger(1 + r / unit, 0.0), -_MOST_WEALTH) if unit else before + r
    highest = larger(now, peak)
    carry([before, peak], [now, highest])
    fall = unit * (highest - now) / highest if unit else highest - now
    return Program([], [r], [before - unit, greatest(fall), total(r * r)])


class PathStatistics(Estimator):
    """The total return, the worst drawdown and the realised variance of a path of returns, in the
    units of the returns. Simple returns are compounded, and any others are added."""

    name = "path_statistics"
    expects_returns = True
    ignores_regressors = True

    def view(self, data: Shaped) -> Shaped:
        """Of the paths of a fit that has weights or positions, it reads the portfolio."""
        layout = data if isinstance(data, Layout) else data.layout
        if not layout.portfolio:
            return data.first_alone()
        own = Layout(layout.n, compounding=layout.portfolio.compounding)
        if isinstance(data, Layout):
            return own
        return replace(data, layout=own, y=layout.portfolio.returns(data.y), x=data.x[..., :1])

    def parameters(self, layout: Layout) -> list[str]:
        return ["total_return", "max_drawdown", "realised_variance"]

    def seconds(self, layout: Layout) -> float:
        return 1e-7 + 2e-9 * layout.n

    def truth(self, process: Process) -> dict[str, float]:
        return {}

    def estimate(self, batch: Batch, streams: Streams) -> Estimates:
        found, _ = _program(batch.layout.compounding)(batch.y[:, :0], batch.y[..., None])
        return Estimates(plain_table(found))
