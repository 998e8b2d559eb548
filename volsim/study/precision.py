"""The [precision] table: each cell of a study runs until one measure is known well enough.

A cell stops when that measure's Monte Carlo error reaches its target. The replicates needed are
estimated as the present number times (error/target)². The decision is taken after each round, from
all the replicates so far and nothing else. Rounds end on a fixed ladder of sizes about 10% apart,
and skip sizes that are well short of the estimated need.
"""

import bisect
import functools
import math
from collections.abc import Iterable
from typing import Annotated, ClassVar, NamedTuple

import numpy as np
from pydantic import Field, field_validator

from volsim.cells.cell import Cell
from volsim.core.settings import Real, Settings
from volsim.errors import InputError, brief, suggest
from volsim.inference.measures import (
    MEASURES,
    NEED_TRUTH,
    RATES,
    TAILS,
    measure_like,
    of_ingredients,
    probability_of,
)
from volsim.numerics import Floats

FIRST_ROUND = 128

_FEWEST = 100  # successful replicates needed before a Monte Carlo error is trusted
_FEWEST_IN_A_TAIL = 10
_AIM, _MOST_GROWTH = 0.9, 2  # a round aims at 90% of the need, and at most doubles the size


@functools.cache
def _ladder() -> list[int]:
    sizes = [FIRST_ROUND]
    while sizes[-1] < 10**8:
        sizes.append(sizes[-1] + max(sizes[-1] // 160, 1) * 16)
    return sizes


class Decision(NamedTuple):
    size: int  # replicates at the end of the next round, or the present number to stop
    need: int  # a guess at the final size


class Watching(Settings):
    """A table of a job that follows one measure of one parameter."""

    name: ClassVar[str]

    parameter: str
    measure: str

    @field_validator("measure")
    @classmethod
    def _known(cls, measure: str) -> str:
        if measure not in MEASURES and not probability_of(measure):
            raise ValueError(f"cannot be {brief(measure)}. {measure_like(measure, MEASURES)}")
        return measure

    def watched(self, cell: Cell) -> tuple[int, float] | None:
        """The target parameter's index and true value, or None if the cell lacks the measure."""
        if self.parameter not in (parameters := cell.parameters):
            return None
        truth = cell.truth[place := parameters.index(self.parameter)]
        if truth is None:
            lacks_it = self.measure in NEED_TRUTH and not cell.may_have_own_truths
            return None if lacks_it else (place, math.nan)
        return place, truth

    def check(self, cells: Iterable[Cell]) -> None:
        names, table = dict[str, None](), self.name.strip("[]")
        for cell in cells:
            if self.watched(cell):
                return
            names |= dict.fromkeys(cell.parameters)
        if self.parameter in names:
            raise InputError(
                f"{table}: {self.parameter} has no true value here, so it has no {self.measure}. "
                'Try measure = "mean"'
            )
        hint = suggest(self.parameter, names)
        problem = f"{table}.parameter: no estimator reports {brief(self.parameter)}. {hint}"
        raise InputError(problem)


class Precision(Watching):
    name: ClassVar[str] = "[precision]"

    mcse: Annotated[Real, Field(gt=0)]

    @property
    def _fewest(self) -> float:
        p = probability_of(self.measure) or TAILS.get(self.measure, 0.5)
        return max(_FEWEST, round(_FEWEST_IN_A_TAIL / min(p, 1 - p)))

    def _cautious(self, value: float, error: float, count: int) -> float:
        """The Monte Carlo error, which for a rate is at least Agresti and Coull's.

        Theirs adds two successes and two failures, so that a rate of 0 or 1 still has an error.
        """
        if self.measure not in RATES:
            return error
        rate = (value * count + 2) / (count + 4)
        return max(error, math.sqrt(rate * (1 - rate) / (count + 4)))

    def is_met(self, value: float, error: float, count: int) -> bool:
        return count >= self._fewest and self._cautious(value, error, count) <= self.mcse

    def _shortfall(self, ingredients: Floats) -> float:
        """The ratio of the replicates needed to the replicates run so far."""
        known = ingredients[~np.isnan(ingredients)]
        if (count := len(known)) < self._fewest:
            return self._fewest / count if count else math.inf
        value, error = of_ingredients(self.measure, known)
        if error == 0 and self.measure in RATES:  # a rate of 0 or 1: allow for the worst case, ½
            ratio = 0.5 / math.sqrt(count) / self.mcse
        else:
            ratio = self._cautious(value, error, count) / self.mcse if error > 0 else math.inf
        return ratio * ratio

    def decide(self, ingredients: Floats, cap: int) -> Decision:
        size, shortfall = len(ingredients), self._shortfall(ingredients)
        if shortfall <= 1:
            return Decision(size, size)
        ladder, aim = _ladder(), size * min(_AIM * shortfall, _MOST_GROWTH)
        rung = max(bisect.bisect_right(ladder, aim) - 1, bisect.bisect_right(ladder, size))
        return Decision(min(ladder[rung], cap), int(min(size * shortfall, cap)))
