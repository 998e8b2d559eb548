"""The [precision] table: each cell of a study runs until one measure is known well enough."""

from collections.abc import Iterable
from typing import Annotated, ClassVar

from pydantic import Field, field_validator

from volsim.cells.cell import Cell
from volsim.core.settings import Real, Settings
from volsim.errors import InputError, brief, suggest
from volsim.inference.measures import MEASURES, NEED_TRUTH
from volsim.inference.stopping import StoppingRule


class Precision(Settings):
    name: ClassVar[str] = "[precision]"

    parameter: str
    measure: str
    mcse: Annotated[Real, Field(gt=0)]

    @field_validator("measure")
    @classmethod
    def _known(cls, measure: str) -> str:
        if measure not in MEASURES:
            hint = (
                "Power is called rejection." if measure == "power" else suggest(measure, MEASURES)
            )
            raise ValueError(f"cannot be {brief(measure)}. {hint}")
        return measure

    @property
    def target(self) -> StoppingRule:
        return StoppingRule(self.measure, self.mcse)

    def watched(self, cell: Cell) -> tuple[int, float] | None:
        """The target parameter's index and true value, or None if the cell lacks the measure."""
        if self.parameter not in (parameters := cell.parameters):
            return None
        truth = cell.truth[place := parameters.index(self.parameter)]
        if truth is None:
            return None if self.measure in NEED_TRUTH else (place, float("nan"))
        return place, truth

    def check(self, cells: Iterable[Cell]) -> None:
        names: dict[str, None] = {}
        for cell in cells:
            if self.watched(cell):
                return
            names |= dict.fromkeys(cell.parameters)
        if self.parameter in names:
            raise InputError(
                f"precision: {self.parameter} has no true value here, so it has no {self.measure}. "
                'Try measure = "mean"'
            )
        hint = suggest(self.parameter, names)
        raise InputError(
            f"precision.parameter: no estimator reports {brief(self.parameter)}. {hint}"
        )
