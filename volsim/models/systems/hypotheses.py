"""The tests on several series: Granger's (1969) of causality, and Johansen's of the rank."""

from abc import abstractmethod
from typing import Annotated, ClassVar

import numpy as np
from pydantic import BeforeValidator, Field

from volsim.core import autoregressive
from volsim.core.autoregressive import Lagged, LaggedTest, aligned, lagged, regress, terms
from volsim.core.batch import Batch, Layout
from volsim.core.estimates import Estimates, plain_table
from volsim.core.settings import SettingError, Whole, listed
from volsim.models.systems.levels import indexed
from volsim.models.systems.regression import canonical, limits, p_values
from volsim.numerics import Floats
from volsim.numerics.dense import total
from volsim.numerics.elementwise import f_tail_of, log_of
from volsim.numerics.streams import Streams

_MOST_TABULATED = 12  # series, in the limits of Johansen's statistics

Number = Annotated[Whole, Field(ge=1, le=autoregressive.MAX_SERIES)]


class _JointTest(LaggedTest):
    fewest_lags: ClassVar[int]
    joint: ClassVar[bool] = True

    def _most(self, layout: Layout) -> int:
        return max(self.most_lags(layout.n, self.terms, max(layout.series, 2)), self.fewest_lags)

    def _columns(self, layout: Layout) -> int:
        return self.terms + (self._most(layout) + 2 - self.fewest_lags) * layout.series

    def seconds(self, layout: Layout) -> float:
        once = autoregressive.regression_seconds(layout.n, self._columns(layout))
        return once * (2 if self.chooser else 1)

    def footprint(self, layout: Layout) -> int:
        return layout.n * self._columns(layout)

    @abstractmethod
    def _test(self, y: Floats, lags: int) -> Estimates: ...

    def estimate(self, batch: Batch, streams: Streams) -> Estimates:
        """A criterion compares VARs in levels, written with the first lag and lagged changes."""
        y, most, least = batch.y, self._most(batch.layout), self.fewest_lags
        if not self.chooser:
            return self._test(y, most)
        earlier = lagged(change := np.diff(y, axis=1), most - least)
        whole = regress(aligned([terms(self.terms, y), y[:, :-1], *earlier, change]), y.shape[2])
        return autoregressive.at_own_lags(y, whole, most, self.chooser, self._test, least)


class Granger(_JointTest):
    """The F test of Granger causality. Its null is that the lags of some series do not help to
    predict another, in a VAR of all the series."""

    name = "granger"
    fewest_lags = 1

    effect: Number = 1
    """The series that is predicted, by its number."""
    cause: Annotated[list[Number], BeforeValidator(listed), Field(min_length=1)] | None = None
    """The series whose lags are tested. By default all the others."""

    def parameters(self, layout: Layout) -> list[str]:
        return ["f"] + ["lags"] * bool(self.chooser)

    def check(self, layout: Layout) -> None:
        autoregressive.check_series(layout, 2)
        for key, numbers in {"effect": [self.effect], "cause": self.cause or [1]}.items():
            if max(numbers) > layout.series:
                raise SettingError(key, f"is {max(numbers)}, of only {layout.series} series")
        if self.effect in (self.cause or ()):
            raise SettingError("cause", f"must not include the effect, which is {self.effect}")
        if self.lags == 0:
            raise SettingError("lags", "must be at least 1")
        columns = self._columns(layout) - (layout.series - 1) * (not self.chooser)
        autoregressive.check_room(layout.n, self._most(layout), columns)

    def _test(self, y: Floats, lags: int) -> Estimates:
        numbers = {*(self.cause or range(1, y.shape[2] + 1))} - {self.effect}
        causes, effect = [x - 1 for x in sorted(numbers)], self.effect - 1
        others, tested = lagged(np.delete(y, causes, axis=2), lags), lagged(y[..., causes], lags)
        found = regress(aligned([terms(self.terms, y), *others, *tested, y[..., [effect]]]))
        above, below = lags * len(causes), found.rows - found.k
        gains = np.square(found.r[:, -1 - above : -1, -1] / found.r[:, -1:, -1])
        f = total(gains) * (below / above)
        return Estimates(plain_table(f, f_tail_of(f, above, below)), {"singular": found.singular})


class ReducedRank(Lagged):
    restricted: bool = False
    """Whether the last deterministic term enters only through the cointegrating relations."""

    def check(self, layout: Layout) -> None:
        if self.restricted and not self.terms:
            raise SettingError("restricted", 'has no effect with trend = "n"')
        super().check(layout)


class Johansen(ReducedRank, _JointTest):
    """Johansen's trace and maximum-eigenvalue tests of the cointegrating rank, numbered by the rank
    under the null. The lags are of the differences, and the p-values are asymptotic."""

    name = "johansen"
    fewest_lags = 0

    drift: bool = False
    """Whether the last unrestricted term makes the series trend. It changes only the p-values. The
    tables of statsmodels and Stata assume that it does."""

    def parameters(self, layout: Layout) -> list[str]:
        ranks = range(layout.series)
        return indexed("trace", ranks) + indexed("max_eigen", ranks) + ["lags"] * bool(self.chooser)

    def check(self, layout: Layout) -> None:
        if self.drift and (self.restricted or not self.terms):
            raise SettingError("drift", "has no effect unless the last term is unrestricted")
        autoregressive.check_series(layout, 1, _MOST_TABULATED)
        autoregressive.check_room(layout.n, self._most(layout) + 1, self._columns(layout))
        super().check(layout)

    def _test(self, y: Floats, lags: int) -> Estimates:
        trend = self.trend + (" drift" if self.drift else "")
        case = trend + (" restricted" if self.restricted else "")
        whole, _, odds, _ = canonical(y, self.terms, lags, self.restricted)
        each, g, parts = whole.rows * log_of(1 + odds), y.shape[2], []
        for name, x in {"trace": each[:, ::-1].cumsum(axis=1)[:, ::-1], "max_eigen": each}.items():
            p = [p_values(x[:, rank], limits()[1][case, name, g - rank]) for rank in range(g)]
            parts.append(plain_table(x, np.transpose(p)))
        return Estimates(np.concatenate(parts, axis=1), {"singular": whole.singular})
