"""From the values in a file to the series that is modelled, and back again for forecasts."""

from typing import NamedTuple

import numpy as np

from volsim.inference.forecasts import compounded
from volsim.numerics import Floats, portable
from volsim.numerics.elementwise import exp_of

NEEDS_POSITIVE = ("log_returns", "simple_returns", "log")
_SPLITS = np.array([1.5, *range(2, 11), 12, 15, 20, 25, 30, 40, 50])
_UNITS = np.array([100, 1000, 10**4, 10**6])
_LEAST = 1.4  # so a fall of less than 29%, such as that of October 1987, is never suspected
_SDS, _NEAR, _NEIGHBOURS = 10, 4, 250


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
    def log_unit(self) -> float:
        """What the log returns of the prices are multiplied by, or 0 if the series is not those."""
        return (100.0 if self.percent else 1.0) * (self.transform == "log_returns")

    @property
    def compounding(self) -> float:
        """As in `Layout`."""
        return (100.0 if self.percent else 1.0) * (self.transform == "simple_returns")


def _cause(factor: float, falls: bool, sd: float, may_split: bool) -> str | None:
    def nearest(among: Floats, slack: float) -> float | None:
        gaps = abs(np.log(among / factor))
        return float(among[gaps.argmin()]) if gaps.min() < slack else None

    if unit := nearest(_UNITS, max(_NEAR * sd, 0.3)):
        return "a change of units" + (", such as pence for pounds" if unit == 100 else "")
    if not may_split:
        return None
    if split := nearest(_SPLITS, np.clip(_NEAR * sd, 0.03, 0.04 if factor < 1.7 else 0.12)):
        new, old = (3, 2) if split == 1.5 else (int(split), 1)
        kind = f"{new}-for-{old} split" if falls else f"{old}-for-{new} reverse split"
        return f"a {kind} for which the prices are not adjusted"
    return "a mistyped price, or a split" if factor > 3 else None


def suspect_jumps(prices: Floats, may_split: bool) -> list[tuple[int, str]]:
    """The index of each price after such a jump, and a phrase on its size and its likely cause.

    A jump must be ten robust standard deviations of the changes around it, and near a round factor.
    """
    if len(prices) < 5 or prices.min() <= 0:
        return []
    ratios, found = prices[1:] / prices[:-1], []
    if not len(large := np.flatnonzero((ratios > _LEAST) | (ratios < 1 / _LEAST))):
        return []
    sizes = abs(np.log(ratios))
    if not len(large := large[sizes[large] > _SDS * np.median(sizes)]):
        return []
    for i in large[np.argsort(-sizes[large], kind="stable")[:100]].tolist():
        near = sizes[max(i - _NEIGHBOURS, 0) : i + _NEIGHBOURS]
        sd, factor = 1.4826 * float(np.median(near[near > 0])), max(ratios[i], 1 / ratios[i])
        if sizes[i] > _SDS * sd and (cause := _cause(factor, ratios[i] < 1, sd, may_split)):
            size = f"{ratios[i] - 1:+.0%}" if factor < 10 else f"a factor of {factor:,.0f}"
            found.append((i + 1, f"{prices[i]:.6g} to {prices[i + 1]:.6g} ({size})", cause))
    return [(i, f"{size}, which looks like {cause}") for i, size, cause in sorted(found)]
