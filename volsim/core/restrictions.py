"""The settings `fixed`, which holds some parameters, and `hold_back`, which skips first dates.

A model with p lags leaves the first p dates out of its likelihood. Multiplying the data by c then
lowers its log likelihood by (n − p) log c. Without a common sample, the p that an information
criterion or a marginal likelihood selects would depend on the units.
"""

from collections.abc import Mapping
from dataclasses import replace
from math import inf
from typing import Annotated

import numpy as np
from pydantic import Field

from volsim.core.base import Estimator
from volsim.core.batch import Layout
from volsim.core.estimates import Estimates
from volsim.core.regression.process import MAX_N
from volsim.core.settings import Real, SettingError, Whole, checks_settings
from volsim.errors import suggest


def check_within(
    fixed: Mapping[str, float], name: str, low: float, high: float = inf, strictly: bool = False
) -> None:
    """Raise `SettingError` if that parameter is fixed outside the range."""
    x = fixed.get(name)
    if x is not None and not (low < x < high if strictly else low <= x <= high):
        above, below = ("above", "below") if strictly else ("at least", "at most")
        limits = [f"{above} {low:g}"] * (low > -inf) + [f"{below} {high:g}"] * (high < inf)
        raise SettingError(f"fixed.{name}", f"must be {' and '.join(limits)}, not {x:g}")


class WithFixed(Estimator):
    fixed: dict[str, Real] = Field(default={})
    """Parameters to hold at given values, by name. With all of them held, it only filters."""

    def fixable(self, layout: Layout) -> list[str]:
        return self.model_parameters(layout)

    def check_fixed(self, layout: Layout) -> None:
        """Raise `SettingError` if the model is not defined at the fixed values."""

    def check(self, layout: Layout) -> None:
        if self.fixed:
            for name in sorted(self.fixed.keys() - (names := self.fixable(layout))):
                hint = suggest(name, names)
                raise SettingError(f"fixed.{name}", f"is not a parameter of the model. {hint}")
            self.check_fixed(layout)
        super().check(layout)

    def with_fixed(self, found: Estimates, layout: Layout) -> Estimates:
        """The estimates with each fixed value exactly as given, and with no standard error."""
        if not self.fixed:
            return found
        table, names = found.table.copy(), self.parameters(layout)
        for name, value in self.fixed.items():
            table[:, names.index(name)] = np.nan
            table[:, names.index(name), 0] = value
        return replace(found, table=table)


class WithHoldBack(Estimator):
    hold_back: Annotated[Whole, Field(ge=0, le=MAX_N)] | None = None
    """Start the likelihood after this many dates, so that models with different lags can be
    compared. By default it starts as early as the lags allow."""

    @property
    def dates_lost(self) -> int:
        """The number of initial dates that the estimator sees but leaves out of its likelihood."""
        return 0

    @property
    def explains_a_regressor(self) -> bool:
        """Whether its likelihood is the joint one of y and a realised measure."""
        return False

    @property
    def dates_skipped(self) -> int:
        return 0 if self.hold_back is None else self.hold_back - self.dates_lost

    @checks_settings
    def _check_hold_back(self) -> None:
        if self.dates_skipped < 0:
            least = f"at least {self.dates_lost}, the dates that this model's lags use up"
            raise SettingError("hold_back", f"is {self.hold_back}, and must be {least}")
