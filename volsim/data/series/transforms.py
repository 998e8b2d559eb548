"""From the values in a file to the series that is modelled, and back again for forecasts."""

from typing import NamedTuple

import numpy as np

from volsim.inference.forecasts import compounded
from volsim.numerics import Floats, portable
from volsim.numerics.elementwise import exp_of

NEEDS_POSITIVE = ("log_returns", "simple_returns", "log")


def transformed(levels: Floats, transform: str, percent: bool) -> Floats:
    scale = 100 if percent else 1
    match transform:
        case "log_returns":
            return scale * portable.log(np.clip(levels[1:] / levels[:-1], 1e-300, 1e300))
        case "simple_returns":
            return scale * np.diff(levels) / levels[:-1]
        case "diff":
            return np.diff(levels)
        case "log":
            return portable.log(levels)
    return levels


class Inverse(NamedTuple):
    transform: str
    percent: bool
    subtracted_mean: float
    last_level: float

    def level_at(self, total: Floats) -> Floats:
        """The level after returns or differences with that total, or at a log of that value."""
        scale = 100 if self.percent else 1
        match self.transform:
            case "log_returns":
                return self.last_level * exp_of(total / scale)
            case "diff":
                return self.last_level + total
            case "log":
                return exp_of(total)
        return self.last_level * np.maximum(1 + total / scale, 0)  # after a simple return

    def along(self, future: Floats) -> Floats:
        """The levels along (paths, steps) of the series, with any subtracted mean put back."""
        if self.transform == "none":
            return future
        is_log = self.transform == "log"
        return self.level_at(future if is_log else compounded(future, self.compounding))

    def up_to_the_last(self, past: Floats) -> Floats:
        """The levels at the dates of the series' last values, with any subtracted mean put back."""
        levels = self.along(past[None])[0]
        if self.transform.endswith("_returns"):
            return np.asarray(levels * (self.last_level / levels[-1]))
        return np.asarray(levels + (self.last_level - levels[-1]) * (self.transform == "diff"))

    @property
    def compounding(self) -> float:
        """As in `Layout`."""
        return (100.0 if self.percent else 1.0) * (self.transform == "simple_returns")
