"""The [solve] table: the value of a setting at which a measure meets a target, such as a power.

The search goes in stages, and each adds cells to the study. The first spans the range. The next
close in until the measure is within a few Monte Carlo errors of the target at both ends of a
window, and the last fills that window. A stage depends only on the complete cells before it.

A quadratic is then fitted over the window. The solution is where it meets the target, and the
interval is where its 95% band holds the target, as in Fieller's (1954) inverse regression.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Annotated, ClassVar, NamedTuple

import numpy as np
from pydantic import Field

from volsim.core.settings import Real, SettingError, checks_settings
from volsim.inference.measures import RATES
from volsim.numerics import Floats, portable
from volsim.numerics.elementwise import exp_of
from volsim.numerics.tails import NORMAL_975
from volsim.study.precision import Watching

_FIRST_POINTS, MOST_POINTS = 5, 60
_CLEAR, _FAR = 3.0, 12.0  # Monte Carlo errors from the target
_IN_A_WINDOW = 9  # points
_SPAN_FOR_LOGS = 4  # the ratio of the ends from which the points are spaced geometrically


class Point(NamedTuple):
    at: float
    value: float
    error: float
    replicates: int  # behind the value


class Solution(NamedTuple):
    setting: float = math.nan
    lower: float = math.nan
    upper: float = math.nan


class Solve(Watching):
    name: ClassVar[str] = "[solve]"

    unknown: str = Field(alias="setting")
    between: Annotated[list[int | Real], Field(min_length=2, max_length=2)]
    value: Real

    @checks_settings
    def _check_together(self) -> None:
        if not -1e100 < self.between[0] < self.between[1] < 1e100:
            raise SettingError("between", "must be a lower end and then a higher one")
        if self.measure in RATES and not 0 < self.value < 1:
            raise SettingError(
                "value", f"is a rate, and must be between 0 and 1, not {self.value:g}"
            )

    @property
    def _in_logs(self) -> bool:
        return 0 < _SPAN_FOR_LOGS * self.between[0] <= self.between[1]

    def _spread(self, at: Sequence[float]) -> Floats:
        return portable.log(np.array(at, float)) if self._in_logs else np.array(at, float)

    def _inside(self, low: float, high: float, count: int, is_whole: bool) -> set[float]:
        """Up to so many evenly spaced values strictly between two, rounded to be easily read."""
        first, last = self._spread([low, high])
        even = np.linspace(first, last, count + 2)
        edges = (exp_of(even) if self._in_logs else even).tolist()
        steps = (
            (x, f"{x - before:e}".partition("e")[2]) for before, x in itertools.pairwise(edges)
        )
        values = (round(x) if is_whole else round(x, 1 - int(power)) for x, power in steps)
        return {x for x in itertools.islice(values, count) if low < x < high}

    def first_values(self, is_whole: bool) -> list[float]:
        low, high = self.between if is_whole else map(float, self.between)
        return [low, *sorted(self._inside(low, high, _FIRST_POINTS - 2, is_whole)), high]

    def _gap(self, point: Point) -> tuple[float, float]:
        """The measure less its target, and the error of that.

        For a rate it is the sine of the gap in arcsin √p, whose variance hardly depends on p.
        """
        if self.measure not in RATES:
            return point.value - self.value, point.error if point.error > 0 else 0.0
        (a, b), (c, d) = ((math.sqrt(p), math.sqrt(1 - p)) for p in (point.value, self.value))
        return a * d - b * c, 0.5 / math.sqrt(point.replicates)

    def _distance(self, point: Point) -> float:
        gap, error = self._gap(point)
        return abs(gap) / (error or 1e-300)

    def _window(self, points: Sequence[Point]) -> list[Point]:
        """The points around the first crossing, out to one on each side that is clear of it."""
        known = sorted(each for each in points if math.isfinite(each.value))
        sides = [np.sign(each.value - self.value) for each in known]
        if (at := next((i for i in range(1, len(sides)) if sides[i] != sides[0]), None)) is None:
            return []
        before = sides[0] or -sides[at]
        is_clear = [self._distance(each) > _CLEAR for each in known]
        low = max((i for i in range(at) if is_clear[i]), default=0)
        later = (i for i in range(at, len(known)) if is_clear[i] and sides[i] != before)
        return known[low : next(later, len(known)) + 1]

    def next_values(self, points: Sequence[Point], is_whole: bool) -> list[float]:
        """The values of the next stage, which are none if the search has ended."""
        window, tried, found = self._window(points), {each.at for each in points}, set[float]()
        if not window or len(points) >= MOST_POINTS:
            return []
        for end, (a, b) in ((window[0], window[:2]), (window[-1], window[-2:])):
            found |= self._inside(a.at, b.at, 2, is_whole) if self._distance(end) > _FAR else set()
        if found := found - tried:
            return sorted(found)
        values = [each.at for each in window]
        while len(values) < _IN_A_WINDOW:
            widest = np.argsort(-np.diff(self._spread(values)), kind="stable").tolist()
            middles = (self._inside(values[i], values[i + 1], 1, is_whole) - tried for i in widest)
            if not (middle := next(filter(None, middles), None)):
                break
            values = sorted([*values, *middle])
        return sorted({*values} - tried)

    def solution(self, points: Sequence[Point], share_shocks: bool) -> Solution:
        """An end of the interval is NaN if it may be outside the range.

        Points that `share_shocks` are taken to err together, which can only widen the interval.
        """
        if not (window := self._window(points)):
            return Solution()
        ends = window[0], window[-1]
        if len(points) >= MOST_POINTS and max(map(self._distance, ends)) > _FAR:  # it jumps
            return Solution((ends[0].at + ends[1].at) / 2, ends[0].at, ends[1].at)
        at = self._spread([each.at for each in window])
        grid, terms = np.linspace(0, 1, 4001), min(len(window), 3)
        design = np.vander((at - at[0]) / (at[-1] - at[0]), terms)
        weights = np.vander(grid, terms) @ np.linalg.pinv(design)
        values, errors = np.transpose(list(map(self._gap, window)))
        gaps = abs(weights @ values)
        se = np.sqrt(np.square(weights * errors).sum(axis=1))
        se = np.maximum(se, abs(weights @ errors)) if share_shocks else se
        inside = np.flatnonzero(gaps <= np.maximum(NORMAL_975 * se, gaps.min()))
        places = [gaps.argmin(), max(inside[0] - 1, 0), min(inside[-1] + 1, len(grid) - 1)]
        found = at[0] + (at[-1] - at[0]) * grid[places]
        setting, *interval = (exp_of(found) if self._in_logs else found).tolist()
        is_open = (
            place == edge and self._distance(end) <= _CLEAR
            for place, edge, end in zip(places[1:], (0, len(grid) - 1), ends, strict=True)
        )
        interval = [math.nan if own else x for x, own in zip(interval, is_open, strict=True)]
        return Solution(setting, *interval)
