"""The setting `hold_back`, which puts likelihoods with different lags on a common sample.

A model with p lags leaves the first p dates out of its likelihood. Multiplying the data by c then
lowers its log likelihood by (n − p) log c. Without a common sample, the p that an information
criterion or a marginal likelihood selects would depend on the units.
"""

from typing import Annotated, Self

from pydantic import Field, model_validator

from volsim.core.base import Estimator
from volsim.core.regression.process import MAX_N
from volsim.core.settings import SettingError, Whole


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

    @model_validator(mode="after")
    def _check_hold_back(self) -> Self:
        if self.dates_skipped < 0:
            least = f"at least {self.dates_lost}, the dates that this model's lags use up"
            raise SettingError("hold_back", f"is {self.hold_back}, and must be {least}")
        return self
