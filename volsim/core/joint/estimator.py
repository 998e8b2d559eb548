"""The base of the methods that forecast several series, and a portfolio of them."""

import functools
import json
import math
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import PlainValidator

from volsim.core import autoregressive
from volsim.core.batch import Batch, Layout
from volsim.core.forecasting import Forecaster, check_paths
from volsim.core.joint.forecasting import PORTFOLIO, JointModel, Portfolio
from volsim.core.joint.pairs import CORRELATIONS
from volsim.core.settings import SettingError
from volsim.errors import brief

_COLLINEAR = 1e-7  # the share of a series' variance that others may leave unexplained, by rounding
_MOST_NAMED = 8
_MOST_LEVERAGE = 30  # the sum of absolute weights. Percentages and amounts of money are above it

HOLDINGS = ("weights", "positions")
"""The two settings that can describe a portfolio."""


def _checked(words: tuple[str, ...], written: Any) -> Any:
    if written in (None, *words):
        return written
    values = list(written.values()) if isinstance(written, dict) else written
    is_list = isinstance(values, list)
    if not is_list or not all(type(x) in (int, float) and abs(x) < 1e100 for x in values):
        kinds = [*map(json.dumps, words), "a list of numbers or a number for each name"]
        raise ValueError(f"must be {', '.join(kinds)}, not {brief(written)}")
    if not any(values):
        raise ValueError("must have one that is not zero")
    numbers = [x + 0.0 for x in values]
    is_by_name = isinstance(written, dict)
    return dict(zip(map(str, written), numbers, strict=True)) if is_by_name else numbers


Weights = Annotated[Any, PlainValidator(functools.partial(_checked, ("equal",)))]
Positions = Annotated[Any, PlainValidator(functools.partial(_checked, ()))]


def _in_order(
    key: str, given: Sequence[float] | Mapping[str, float] | str, names: Sequence[str]
) -> tuple[float, ...]:
    """The weight or position of each series. Raises `SettingError` if they do not match."""
    series = brief(list(names))
    if isinstance(given, str):
        return (1 / len(names),) * len(names)
    if not isinstance(given, Mapping):
        if len(given) != len(names):
            raise SettingError(key, f"has {len(given)} values for the {len(names)} series {series}")
        return tuple(given)
    if unknown := [x for x in given if x not in names]:
        raise SettingError(key, f"names {brief(unknown)}, and the series are {series}")
    if key == "weights" and (missing := [x for x in names if x not in given]):
        raise SettingError(key, f"lacks {brief(missing)}. Give 0 to a series that is not held")
    return tuple(given.get(name, 0.0) for name in names)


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
    joint: ClassVar[bool] = True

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
    def is_known_by_columns(self) -> bool:
        """Whether the names of the series are part of a fit's identity."""
        return True

    @abstractmethod
    def fitted_model(self, layout: Layout) -> JointModel: ...

    def check_series(self, layout: Layout, most: int, spare_dates: int) -> None:
        autoregressive.check_series(layout, 2, most)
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
        if PORTFOLIO in (names := layout.names[: layout.series]):
            raise SettingError(key, f'needs the name "{PORTFOLIO}", which a series has. Rename it')
        amounts = _in_order(key, self.holdings, names)
        gross = math.fsum(map(abs, amounts))
        if self.weights and (unit or self.expects_returns) and gross > _MOST_LEVERAGE:
            raise SettingError(
                key,
                f"are shares of wealth, such as 0.6 and 0.4, and these come to {gross:,.6g} times "
                f"the wealth. The limit is {_MOST_LEVERAGE}. Divide percentages by 100, "
                "and give amounts of money as positions",
            )
        return Portfolio(amounts, unit, transform == "log_returns", bool(self.positions))

    def check_data(self, batch: Batch) -> str | None:
        return collinearity(batch)

    def notes(self, batch: Batch) -> list[str]:
        found = super().notes(batch)
        if self.weights is not None and self.expects_returns:
            names = batch.layout.names[: batch.layout.series]
            total = math.fsum(_in_order("weights", self.weights, names))
            rest = "borrowed at no cost" if total > 1 else "cash that earns nothing"
            remark = f"the weights sum to {total:.4g}, so the rest is {rest}"
            found += [remark] * (abs(total - 1) > 1e-3)
        return found
