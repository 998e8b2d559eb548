"""The method dcc.mle: fit each series' GARCH model, and then their correlations."""

from collections.abc import Callable, Mapping, Sequence
from typing import ClassVar

import numpy as np

from volsim.core.batch import Batch, Layout
from volsim.core.estimates import Estimates
from volsim.core.fit_result import Earlier, FitResult, Paths
from volsim.core.joint.pairs import reported_pairs
from volsim.core.parameters import CORRELATION, SHARE
from volsim.models.dcc.fitted import FittedDcc, State
from volsim.models.dcc.recursion import Recursion
from volsim.models.dcc.second_step import NAMES
from volsim.models.dcc.settings import DccSettings
from volsim.models.dcc.two_steps import estimates_of, targets_of
from volsim.models.garch.estimators import GarchMle
from volsim.numerics.streams import Streams

_VALUES_AT_ONCE = 400_000


class DccMle(DccSettings):
    """Constant, dynamic or asymmetric conditional correlations, over any model of garch.mle, in two
    steps. The standard errors are robust, and those of the second step allow for the first."""

    name: ClassVar[str] = "dcc.mle"
    revision: ClassVar[int] = 3
    advice: ClassVar[Mapping[str, str]] = {
        **GarchMle.advice,
        "singular": "the series or the regressors are collinear, or the fixed correlations are not "
        "those of a positive definite matrix",
    }

    def fitted_model(self, layout: Layout) -> FittedDcc:
        return FittedDcc(self.margins(layout), self.correlation == "asymmetric")

    def ranges(self, layout: Layout) -> Mapping[str, tuple[float, float]]:
        own = self.margin.ranges(self.margins(layout).layout)
        found = {f"{name}_{i + 1}": x for name, x in own.items() for i in range(layout.series)}
        found |= dict.fromkeys(reported_pairs(layout.series).names, CORRELATION)
        return found | {name: own.get(name, SHARE) for name in self.shared}

    def estimate(self, batch: Batch, streams: Streams) -> Estimates:
        return self.fit(batch, streams).estimates

    def fit(self, batch: Batch, streams: Streams) -> FitResult:
        count, size = len(batch.y), max(_VALUES_AT_ONCE // batch.y[0].size, 1)
        parts, paths = [], []
        for first in range(0, count, size):
            some = batch.take(np.arange(first, min(first + size, count)))
            margins = self.margins(batch.layout).fit(some)
            parts.append(estimates_of(self, some.layout, margins))
            paths.append([each.paths for each in margins])
        found, names = (
            self.with_fixed(Estimates.join(parts), batch.layout),
            self.parameters(batch.layout),
        )

        def later(row: int) -> Paths:
            point = dict(zip(names, found.table[row, :, 0].tolist(), strict=True))
            return self._paths(batch.only(row), point, [x(row % size) for x in paths[row // size]])

        return FitResult(found, later=later)

    def update(
        self, batch: Batch, earlier: Sequence[Earlier], streams: Streams
    ) -> Callable[[int], Paths]:
        paths = self.margins(batch.layout).update(batch, earlier, streams)
        return lambda row: self._paths(
            batch.only(row), earlier[row].point, [each(row) for each in paths], earlier[row]
        )

    def _paths(
        self,
        one: Batch,
        point: Mapping[str, float],
        margins: list[Paths],
        earlier: Earlier | None = None,
    ) -> Paths:
        """One dataset's paths and last state. An update keeps the `earlier` S and N."""
        model, z = (
            self.fitted_model(one.layout),
            self.margins(one.layout).errors(one, point, margins)[None],
        )
        values = np.array([self.absent.get(name, point.get(name)) for name in NAMES])
        if earlier:
            _, s, _, n = (each[None] for each in model.state(earlier.starts))
        else:
            s, n = targets_of(self, z, only_adjacent=False)
        recursion = Recursion(values[:1], values[1:2], values[2:3], s, n)
        state = State(values, s[0], recursion.following(z)[0], n[0])
        moves, pairs = self.correlation != "constant", reported_pairs(one.layout.series)
        starts = [x.starts[0] for x in margins if x.starts is not None]
        sds = [x.volatility[0] for x in margins if x.volatility is not None]
        return Paths(
            starts=model.records(starts, state)[None],
            volatility=np.transpose(sds).reshape(1, -1),
            residuals=z[0].T.reshape(1, -1),
            own={"correlations": recursion.correlations(z, pairs)} if moves else {},
        )
