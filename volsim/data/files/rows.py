"""The rows of a text file or a sheet, before it is known which of them are data."""

import re
from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from volsim.data.notation.columns import Cells, is_missing, looks_like_number
from volsim.data.notation.dates import is_date

Numbers = NDArray[np.integer]  # of rows, as a spreadsheet shows them
_FOOTNOTE = re.compile(r"(?i)([*†‡]+|[(\[]?\d[)\]/]) *[^\W\d]|(note|source)s?:")


class TextRow(NamedTuple):
    number: int
    cells: list[str]  # without the empty ones at the end
    width: int  # counting those

    @classmethod
    def of(cls, number: int, cells: list[str]) -> "TextRow":
        width = len(cells)
        while cells and not cells[-1]:
            cells.pop()
        return cls(number, cells, width)

    @property
    def is_comment(self) -> bool:
        return self.cells[0].startswith(("# ", "% ")) or self.cells[0] in ("#", "%")

    @property
    def is_footnote(self) -> bool:
        return bool(_FOOTNOTE.match(self.cells[0]))

    @property
    def counts_from_zero(self) -> bool:
        """Whether the row is "", 0, 1, …, the headings that pandas writes for unnamed columns."""
        return self.cells == ["", *map(str, range(len(self.cells) - 1))]

    @property
    def wording(self) -> tuple[str, ...]:
        """A key that is the same for a title on each page, whatever its page number."""
        is_title = len(self.cells) == 1 and re.search(r"[^\W\d]{3}", self.cells[0])
        return (re.sub(r"\d+", "#", self.cells[0]),) if is_title else tuple(self.cells)


class CellGrid(NamedTuple):
    numbers: Numbers  # of all the rows that hold anything
    rows: list[TextRow]  # those that show the layout: all but the middle of a long run of data
    columns: Callable[[Numbers], list[Cells]]  # the columns of any rows

    def places(self, numbers: list[int]) -> Numbers:
        return self.numbers.searchsorted(np.array(numbers, self.numbers.dtype))


def kind_of(cell: str, codes: Collection[str] = ()) -> str:
    if cell in codes or is_missing(cell):
        return "missing"
    return "date" if is_date(cell) else "number" if looks_like_number(cell) else "text"
