"""The names of a table's columns, from the rows above its data."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from volsim.data.cells.dates import is_date
from volsim.data.files.delimited import Row
from volsim.data.table import DATE_HEADING, name_key, without_brackets

_NO_HEADING = re.compile(r"\d[.,]\d|^[(\[].*[)\]]$|^\W+$")  # damaged data, or units
_ABOUT = re.compile(r"(pre)?units?|.*(source|release|notes?|frequency|updated|multiplier).*")
_TITLE = re.compile(r"(series)?(title|name)")


class Headings(NamedTuple):
    row: int  # its place among the rows above the data
    names: list[str]
    levels: list[list[str]]  # each column's cells in all the rows of headings, if there are several


def heading(cell: Any) -> str:
    return " ".join(cell.split()) if isinstance(cell, str) else f"{cell:.15g}"


def _cells(row: Row) -> list[str]:
    names = list(map(heading, row.cells))
    names[0] = names[0].removeprefix("# ")
    bare = list(map(without_brackets, names))
    return bare if all(a != b for a, b in zip(names, bare, strict=True) if a) else names


def _choose(
    above: Sequence[Row], numbered: Sequence[bool], width: int, wanted: Sequence[str]
) -> int:
    """The row that names the wanted columns, or else the one that looks most like headings."""

    def merit(i: int) -> tuple[int, ...]:
        texts = list(map(heading, above[i].cells))
        names = list(map(name_key, texts))
        named = sum(name_key(name) in names for name in wanted)
        distinct = min(len(set(names)), width)
        words = not (
            numbered[i] or any(_NO_HEADING.search(text.replace(" ", "")) for text in texts)
        )
        is_about = _ABOUT.fullmatch(names[0].rstrip(":")) or (len(texts) == 2 and is_date(texts[1]))
        dated = any(map(DATE_HEADING.fullmatch, names))
        is_title = width == 2 and bool(_TITLE.fullmatch(names[0].rstrip(":")))
        return named, distinct, len(names) == width, words, not is_about, dated, is_title, i

    return max(range(len(above)), key=merit)


def _spread(row: Row, width: int, first: int) -> list[str]:
    """A row of headings, with each merged cell copied into the empty cells to its right."""
    cells = (_cells(row) + [""] * width)[:width]
    for j in range(2, width) if any(cells[1 : max(first, 1) + 1]) else ():
        cells[j] = cells[j] or cells[j - 1]
    return cells


def _stack(above: Sequence[Row], numbered: Sequence[bool], chosen: int) -> list[int]:
    """The chosen row, and those that adjoin it, nearest first."""
    found = [chosen]
    for step in (1, -1):
        i = chosen + step
        while 0 <= i < len(above) and abs(above[i].number - above[i - step].number) == 1:
            if len(above[i].cells) < 2 or numbered[i] or above[i].is_comment:
                break
            found.append(i)
            i += step
    return sorted(found, key=lambda i: abs(i - chosen))


def find_headings(
    above: Sequence[Row],
    numbered: Sequence[bool],
    width: int,
    numeric: Sequence[int],
    wanted: Sequence[str],
) -> Headings | None:
    """The headings in the rows above the data, or None if there are none.

    `numbered` says which of the rows have numbers in the `numeric` columns. Where one row does not
    tell those columns apart, a name joins as many rows as it takes.
    """
    if not above or len(above[chosen := _choose(above, numbered, width, wanted)].cells) < width - 1:
        return None
    marked = [i for i, row in enumerate(above) if row.cells[0] in ("#", "%")]
    if chosen in marked and (marked[1:] or len(above[chosen].cells) != width):
        # These are the words of comments, split at their spaces. Only the last could be headings.
        if len(above[-1].cells) != width + 1 or marked[-1] != len(above) - 1:
            return None
        return Headings(len(above) - 1, [x.rstrip(",") for x in _cells(above[-1])[1:]], [])
    names, (_, *others) = _cells(above[chosen]), _stack(above, numbered, chosen)
    if not others:
        return Headings(chosen, names, [])
    size = max(len(above[i].cells) for i in (chosen, *others))
    rows = {i: _spread(above[i], size, numeric[0]) for i in (chosen, *others)}
    rows[max(rows)] = (_cells(above[max(rows)]) + [""] * size)[:size]  # the lowest merges nothing

    def joined(used: list[int]) -> list[str]:
        return [
            " ".join(filter(None, own))
            for own in zip(*(rows[i] for i in sorted(used)), strict=True)
        ]

    def distinct(used: list[int]) -> int:
        return len({name for j, name in enumerate(joined(used)) if j in numeric} - {""})

    used = [chosen]
    for i in others:
        used += [i] * (distinct([*used, i]) > distinct(used))
    levels = [list(filter(None, own)) for own in zip(*(rows[i] for i in sorted(rows)), strict=True)]
    if used[1:]:
        lowest = (own[-1] if own else "" for own in levels)
        names = [
            x if j in numeric else y
            for j, (x, y) in enumerate(zip(joined(used), lowest, strict=True))
        ]
    return Headings(chosen, names, levels)
