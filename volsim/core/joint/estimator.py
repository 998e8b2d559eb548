"""The base of the methods that forecast several series, and a portfolio of them."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from volsim.core import autoregressive
from volsim.core.batch import Batch, Layout
from volsim.core.fit_result import OwnTable
from volsim.core.forecasting import Forecaster, check_paths
from volsim.core.joint.forecasting import JointModel
from volsim.core.joint.pairs import CORRELATIONS
from volsim.core.joint.portfolio import (
    HOLDINGS,
    Portfolio,
    Positions,
    Weights,
    are_several,
    by_name,
    check_leverage,
    in_order,
)
from volsim.core.settings import SettingError
from volsim.errors import brief

_COLLINEAR = 1e-7  # the share of a series' variance that others may leave unexplained, by rounding
_MOST_NAMED = 8


def collinearity(batch: Batch) -> str | None:
    """A sentence that names the first series that those before it determine, if there is one."""
    y, name = batch.y[0] - batch.y[0].mean(axis=0), batch.layout.name
    r = np.linalg.qr(y / np.sqrt(np.square(y).sum(axis=0))).R
    if not (is_determined := np.square(r.diagonal()) < _COLLINEAR).any():
        return None
    last = int(is_determined.argmax())
    slopes = abs(np.linalg.solve(r[:last, :last], r[:last, last]))
    *others, one = map(name, np.flatnonzero(slopes > 1e-3 * slopes.max())[:_MOST_NAMED])
    if not others:
        return f"{name(last)} is a copy or a multiple of {one}. Leave one of them out"
    return f"{name(last)} is a linear combination of {', '.join(others)} and {one}. Leave one out"


class JointForecaster(Forecaster):
    fit_only = Forecaster.fit_only | set(HOLDINGS)
    tables: ClassVar[tuple[OwnTable, ...]] = (CORRELATIONS,)
    joint: ClassVar[bool] = True

    weights: Weights = None
    """In a fit, the shares of wealth in a portfolio whose risk is forecast: "equal", a list in the
    order of the series, or a table by their names. Several portfolios are a table of those."""
    positions: Positions = None
    """In place of weights, the amounts of money held from the last date, by the names of the
    series. The portfolio's returns and losses are then money."""

    @property
    def holdings(self) -> Any:
        return self.weights if self.positions is None else self.positions

    @property
    def needs_only(self) -> frozenset[str] | None:
        """The names of the only series that matter to its forecasts, if the others do not."""
        return None

    @property
    def is_known_by_columns(self) -> bool:
        """Whether the names of the series are part of a fit's identity."""
        return True

    @abstractmethod
    def fitted_model(self, layout: Layout) -> JointModel: ...

    def series_in(self, kind: str) -> int:
        """How many of the numbers that end the name of such a parameter are those of series."""
        return 2 if kind == "correlation" else 1

    def with_series_named(self, parameter: str, series: Sequence[str]) -> str:
        count = self.series_in(parameter.partition("_")[0])
        stem, *numbers = parameter.rsplit("_", count)
        known = dict(zip(map(str, range(1, len(series) + 1)), series, strict=True))
        if not count or len(numbers) < count or not known.keys() >= set(numbers):
            return parameter
        return f"{stem}[{', '.join(known[each] for each in numbers)}]"

    def check_series(self, layout: Layout, most: int, spare_dates: int) -> None:
        autoregressive.check_series(layout, 2, most)
        if layout.n < (needed := layout.series + spare_dates):
            names = f" {brief(list(layout.names[: layout.series]))}" if layout.names else ""
            raise SettingError(
                "",
                f"needs more dates than series: at least {needed} for the {layout.series} "
                f"series{names}, which have {layout.n}",
            )

    def portfolios(self, layout: Layout, transform: str, percent: bool) -> list[Portfolio]:
        """Those of its weights or positions. Raises `SettingError` if it cannot forecast these."""
        check_paths(self.paths, self.steps(layout), layout.series)
        if self.holdings is None:
            return []
        key, unit = HOLDINGS[self.positions is not None], 100.0 if percent else 1.0
        unit *= transform.endswith("_returns")
        if self.weights and self.positions:
            raise SettingError(key, "and weights each describe the portfolio. Give only one")
        if transform == "log":
            raise SettingError(key, 'cannot combine logs. Set transform to "log_returns"')
        if self.positions and not unit:
            raise SettingError(
                key,
                "needs returns whose kind and units are known. Give the prices, with transform = "
                '"log_returns" or "simple_returns"',
            )
        names, found = layout.names[: layout.series], []
        for name, given in by_name(self.holdings).items():
            if name in names:
                raise SettingError(key, f'needs the name "{name}", which a series has. Rename it')
            where = f"{key}.{name}" if are_several(self.holdings) else key
            amounts = in_order(where, given, names)
            if self.weights and (unit or self.expects_returns):
                check_leverage(where, amounts)
            found.append(
                Portfolio(amounts, unit, transform == "log_returns", bool(self.positions), name)
            )
        return found

    def check_data(self, batch: Batch) -> str | None:
        return collinearity(batch)

    def notes(self, batch: Batch) -> list[str]:
        found = super().notes(batch)
        names, has_names = batch.layout.names[: batch.layout.series], are_several(self.weights)
        for name, given in by_name(self.weights).items() if self.expects_returns else ():
            total = math.fsum(in_order("weights", given, names))
            rest = "borrowed at no cost" if total > 1 else "cash that earns nothing"
            whose = f' of "{name}"' if has_names else ""
            remark = f"the weights{whose} sum to {total:.4g}, so the rest is {rest}"
            found += [remark] * (abs(total - 1) > 1e-3)
        return found
