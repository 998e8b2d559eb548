"""A portfolio of several series: its returns, and the settings that describe it.

Rᵢ is the simple return of series i, which is exp(rᵢ) − 1 for a log return rᵢ. With *weights* w a
portfolio is rebalanced to those shares of wealth at every date, and returns Σ wᵢ Rᵢ. *Positions*
are amounts of money that are held from the last date, and so grow with their prices. Their return
is money too. Series that are no returns by their transform are weighted as they are, and add up
over time.
"""

import functools
import json
import math
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, NamedTuple

import numpy as np
from pydantic import PlainValidator

from volsim.core.settings import SettingError
from volsim.errors import brief
from volsim.inference import forecasts
from volsim.numerics import Floats
from volsim.numerics.elementwise import exp_of

PORTFOLIO = "portfolio"
"""What the tables call one without a name, in place of the name of a series."""
HOLDINGS = ("weights", "positions")
"""The two settings that can describe a portfolio."""

_MOST_PORTFOLIOS = 100
_MOST_LEVERAGE = 30  # the sum of absolute weights. Percentages and amounts of money are above it


class Portfolio(NamedTuple):
    """Values of the series are (…, steps, series)."""

    weights: tuple[float, ...]  # or positions
    unit: float = 0.0  # the return that means doubling, or 0 if the series are no returns
    of_logs: bool = False
    is_money: bool = False
    name: str = PORTFOLIO

    @property
    def compounding(self) -> float:
        """As in `Layout`, for its own returns."""
        return 0.0 if self.is_money else self.unit

    def _weighted(self, values: Floats) -> Floats:
        found = np.zeros(values.shape[:-1])
        for i, weight in enumerate(self.weights):
            found += weight * values[..., i] if weight else 0.0
        return found

    def linear(self, values: Floats) -> Floats:
        """The first-order approximation of its return, from the values along the last axis."""
        return self._weighted(values) / (self.unit if self.is_money else 1.0)

    def _growth(self, values: Floats) -> Floats:
        return exp_of(values / self.unit) if self.of_logs else 1 + values / self.unit

    def returns(self, values: Floats) -> Floats:
        """Its return at each step."""
        if self.is_money:
            worth = np.maximum(self._growth(values), 0).cumprod(axis=-2)
            return self._weighted(np.diff(worth, axis=-2, prepend=1.0))
        if not self.of_logs:
            return self._weighted(values)
        return self.unit * (self._weighted(self._growth(values)) - math.fsum(self.weights))

    def cumulative(self, returns: Floats) -> Floats:
        """Its return up to each step, from its `returns`."""
        return forecasts.compounded(returns, self.compounding)

    def parts(self, values: Floats) -> Floats:
        """What each series adds to the return over all the steps, as (…, series)."""
        weights = np.array(self.weights)
        if self.is_money:
            return np.asarray(weights * (np.maximum(self._growth(values), 0).prod(axis=-2) - 1))
        each = weights * (self.unit * (self._growth(values) - 1) if self.of_logs else values)
        if self.unit and values.shape[-2] > 1:  # no step loses more than the wealth that it had
            returns = self.returns(values) / self.unit
            wealth = np.maximum(1 + returns, 0).cumprod(axis=-1)
            each[..., 1:, :] *= wealth[..., :-1, None]
            each /= np.maximum(-returns, 1)[..., None]
        return np.asarray(each.sum(axis=-2))


def _one(words: tuple[str, ...], written: Any) -> Any:
    if written in words:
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


def are_several(written: Any) -> bool:
    """Whether it is a table of portfolios by their names."""
    kinds = map(type, written.values()) if isinstance(written, dict) else ()
    return not {dict, list}.isdisjoint(kinds)


def _checked(words: tuple[str, ...], written: Any) -> Any:
    if not are_several(written):
        return None if written is None else _one(words, written)
    if len(written) > _MOST_PORTFOLIOS:
        raise ValueError(f"has {len(written):,} portfolios. The limit is {_MOST_PORTFOLIOS}")
    found = {}
    for name, each in written.items():
        try:
            found[str(name)] = _one(words, each)
        except ValueError as error:
            raise ValueError(f"of {brief(name)} {error}") from None
    return found


Weights = Annotated[Any, PlainValidator(functools.partial(_checked, ("equal",)))]
Positions = Annotated[Any, PlainValidator(functools.partial(_checked, ()))]


def by_name(written: Any) -> dict[str, Any]:
    return written if are_several(written) else {} if written is None else {PORTFOLIO: written}


def in_order(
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
        raise SettingError(
            key, f"names {brief(unknown)}, and the series are {series}. Correct or remove that"
        )
    if key.startswith("weights") and (missing := [x for x in names if x not in given]):
        raise SettingError(key, f"lacks {brief(missing)}. Give 0 to a series that is not held")
    return tuple(given.get(name, 0.0) for name in names)


def check_leverage(key: str, weights: Sequence[float]) -> None:
    if (gross := math.fsum(map(abs, weights))) > _MOST_LEVERAGE:
        raise SettingError(
            key,
            f"are shares of wealth, such as 0.6 and 0.4, and these come to {gross:,.6g} times "
            f"the wealth. The limit is {_MOST_LEVERAGE}. Divide percentages by 100, "
            "and give amounts of money as positions",
        )
