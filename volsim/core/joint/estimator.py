"""The base of the methods that forecast several series, and a portfolio of them."""

import math
from abc import abstractmethod
from typing import Any

import numpy as np

from volsim.core.batch import Batch, Layout
from volsim.core.forecasting import Forecaster, check_paths
from volsim.core.joint import forecasting
from volsim.core.joint.forecasting import JointModel, Portfolio, Positions, Weights
from volsim.core.joint.pairs import CORRELATIONS
from volsim.core.settings import SettingError
from volsim.errors import brief

_COLLINEAR = 1e-7  # the share of a series' variance that others may leave unexplained, by rounding
_MOST_NAMED = 8

HOLDINGS = ("weights", "positions")
"""The two settings that can describe a portfolio."""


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
    tables = (CORRELATIONS,)

    weights: Weights = None
    """In a fit, the shares of wealth in a portfolio whose risk is forecast: "equal", a list in the
    order of the series, or a table by their names."""
    positions: Positions = None
    """In place of weights, the amounts of money held from the last date, by the names of the
    series. The portfolio's returns and losses are then money."""

    @property
    def holdings(self) -> Any:
        return self.weights if self.positions is None else self.positions

    @property
    def joint(self) -> bool:
        return True

    @property
    def is_known_by_columns(self) -> bool:
        """Whether the names of the series are part of a fit's identity."""
        return True

    @abstractmethod
    def fitted_model(self, layout: Layout) -> JointModel: ...

    def check_series(self, layout: Layout, most: int, spare_dates: int) -> None:
        if not 2 <= layout.series <= most:
            problem = f"needs from 2 to {most} series, and the data have {layout.series}"
            raise SettingError("", problem)
        if layout.n < (needed := layout.series + spare_dates):
            names = f" {brief(list(layout.names[: layout.series]))}" if layout.names else ""
            raise SettingError(
                "",
                f"needs more dates than series: at least {needed} for the {layout.series} "
                f"series{names}, which have {layout.n}",
            )

    def portfolio(self, layout: Layout, transform: str, percent: bool) -> Portfolio | None:
        """Its portfolio, if it has weights. Raises `SettingError` if it cannot forecast these."""
        check_paths(self.paths, self.steps(layout), layout.series)
        if self.holdings is None:
            return None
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
        if forecasting.PORTFOLIO in (names := layout.names[: layout.series]):
            problem = f'needs the name "{forecasting.PORTFOLIO}", which a series has. Rename it'
            raise SettingError(key, problem)
        amounts = forecasting.in_order(key, self.holdings, names)
        gross = math.fsum(map(abs, amounts))
        if self.weights and (unit or self.expects_returns) and gross > forecasting.MOST_LEVERAGE:
            raise SettingError(
                key,
                f"are shares of wealth, such as 0.6 and 0.4, and these come to {gross:,.6g} times "
                f"the wealth. The limit is {forecasting.MOST_LEVERAGE}. Divide percentages by 100, "
                "and give amounts of money as positions",
            )
        return Portfolio(amounts, unit, transform == "log_returns", bool(self.positions))

    def check_data(self, batch: Batch) -> str | None:
        return collinearity(batch)

    def notes(self, batch: Batch) -> list[str]:
        found = super().notes(batch)
        if self.weights is not None and self.expects_returns:
            names = batch.layout.names[: batch.layout.series]
            total = math.fsum(forecasting.in_order("weights", self.weights, names))
            rest = "borrowed at no cost" if total > 1 else "cash that earns nothing"
            remark = f"the weights sum to {total:.4g}, so the rest is {rest}"
            found += [remark] * (abs(total - 1) > 1e-3)
        return found
