"""A fitted msv model. A start has each series' own, as in sv, and then the correlations."""

from collections.abc import Mapping

import numpy as np

from volsim.core.batch import Batch, Layout
from volsim.core.fitted import Future, Moved
from volsim.core.fitted_state import FittedState, evenly
from volsim.core.joint.model import CorrelatedMargins, joined_starts
from volsim.core.joint.pairs import all_pairs, correlation_matrix
from volsim.core.regression.process import normals
from volsim.models.sv.fitted import MOST_FILTERED
from volsim.models.sv.predictor import predicted_sd
from volsim.numerics import Floats
from volsim.numerics.dense import cholesky, inverse, product
from volsim.numerics.streams import Streams


def _own(point: Mapping[str, float], i: int) -> dict[str, float]:
    return {name: point[f"{name}_{i + 1}"] for name in ("mu", "phi", "sigma")}


def _alone(several: Batch, i: int) -> Batch:
    return Batch.of_series(Layout(several.layout.n), several.y[..., i])


class FittedMsv(CorrelatedMargins):
    def _mixed(self, correlations: Mapping[str, float] | FittedState, future: Future) -> Floats:
        shocks = future.shocks
        if shocks is None:
            shocks = normals(future.streams, future.steps * self.series).reshape(
                future.paths, -1, self.series
            )
        return product(shocks, cholesky(correlation_matrix(correlations, self.series))[0])

    def correlated(self, starts: FittedState, future: Future) -> tuple[Floats, Floats | None]:
        return self._mixed(starts, future), self.split(starts)[1][
            :, None
        ] if future.with_moments else None

    def resample(
        self, point: Mapping[str, float], starts: FittedState, original: Batch, future: Future
    ) -> Floats:
        z = self._mixed(point, future)
        each = (
            self.margin.resample(
                _own(point, i), own, _alone(original, i), self.future_of(future, z, i)
            )
            for i, own in enumerate(self.split(starts[:1])[0])
        )
        return np.stack(list(each), axis=2)

    def residuals(self, point: Mapping[str, float], original: Batch) -> Floats:
        """Each return over its sd given its own series' past, as (dates, series)."""
        return np.transpose(
            [y / predicted_sd(y, _own(point, i)) for i, y in enumerate(original.y[0].T)]
        )

    def innovations(
        self, point: Mapping[str, float], starts: FittedState, original: Batch
    ) -> Floats:
        """The residuals with their own correlations taken out."""
        z = self.residuals(point, original)
        return product(z, inverse(cholesky(product(z.T, z) / len(z))[0]))

    def moved_on(self, starts: FittedState, series: Batch, new: int, streams: Streams) -> Moved:
        """Each series is filtered on its own returns, as its own model is that of sv."""
        margins, shared = self.split(evenly(starts, min(len(starts), MOST_FILTERED)))
        each = [
            self.margin.moved_on(x, _alone(series, i), new, streams) for i, x in enumerate(margins)
        ]
        moments = np.stack([x.moments for x in each if x.moments is not None], axis=2)
        names = tuple(all_pairs(self.series).names)
        return Moved(
            joined_starts([x.starts for x in each], names, shared),
            moments.reshape(len(moments), -1),
        )
