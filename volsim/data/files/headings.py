"""The names of a table's columns, from the rows above its data."""

import re
from typing import NamedTuple

from volsim.data.files.rows import Row
from volsim.data.notation.dates import is_date
from volsim.data.table import DATE_HEADING, name_key, without_brackets

_NO_HEADING = re.compile(r"\d[.,]\d|^[(\[].*[)\]]$|^\W+$")  # damaged data, or units
_ABOUT = re.compile(r"(pre)?units?|.*(source|release|notes?|frequency|updated|multiplier).*")
_CODE = re.compile(r"[A-Z][^a-z ]{2,}")
_CODE_KEY = re.compile(r"|.*(code|id|key|mnemonic|ticker|series)")
_TITLE = re.compile(r"(series)?(title|name)")


class Headings(NamedTuple):
    row: int  # its place among the rows above the data
    names: list[str]
    levels: list[list[str]]  # each column's cells in all the rows of headings, if there are several


def _cells(row: Row) -> list[str]:
    names = [" ".join(cell.split()) for cell in row.cells]
    names[0] = names[0].removeprefix("# ")
    bare = list(map(without_brackets, names))
    return bare if all(a != b for a, b in zip(names, bare, strict=True) if a) else names


def _choose(above: list[Row], numbered: list[bool], width: int, wanted: list[str]) -> int:
    """The row that names the wanted columns, or else the one that looks most like headings."""

    keys = [name_key(row.cells[0]).rstrip(":") for row in above]

    def merit(i: int) -> tuple[int, ...]:
        names = list(map(name_key, texts := above[i].cells))
        named = sum(name_key(name) in names for name in wanted)
        is_about = _ABOUT.fullmatch(keys[i]) or (len(texts) == 2 and is_date(texts[1]))
        is_title = width == 2 and _TITLE.fullmatch(keys[i]) and not DATE_HEADING.fullmatch(keys[-1])
        # Codes name the series if lines of keys and values follow them, and no headings do.
        is_code = len(texts) > 1 and all(map(_CODE.fullmatch, filter(None, texts[1:])))
        is_code &= bool(_CODE_KEY.fullmatch(keys[i])) and any(map(_ABOUT.fullmatch, keys[i + 1 :]))
        is_code &= not DATE_HEADING.fullmatch(keys[-1])
        words = not (numbered[i] or any(_NO_HEADING.search(x.replace(" ", "")) for x in texts))
        dated = any(map(DATE_HEADING.fullmatch, names))
        fits = len(names) == width, words, not is_about
        return named, min(len({*names}), width), bool(is_title), is_code, *fits, dated, i

    return max(range(len(above)), key=merit)


def _spread(row: Row, width: int, first: int) -> list[str]:
    """A row of headings, with each merged cell copied into the empty cells to its right."""
    cells = (_cells(row) + [""] * width)[:width]
    for j in range(2, width) if any(cells[1 : max(first, 1) + 1]) else ():
        cells[j] = cells[j] or cells[j - 1]
    return cells


def _stack(above: list[Row], numbered: list[bool], chosen: int) -> list[int]:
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
    above: list[Row], numbered: list[bool], width: int, numeric: list[int], wanted: list[str]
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
        columns = zip(*(rows[i] for i in sorted(used)), strict=True)
        return [" ".join(filter(None, own)) for own in columns]

    def distinct(used: list[int]) -> int:
        return len({name for j, name in enumerate(joined(used)) if j in numeric} - {""})

    used = [chosen]
    for i in others:
        used += [i] * (distinct([*used, i]) > distinct(used))
    levels = [list(filter(None, own)) for own in zip(*(rows[i] for i in sorted(rows)), strict=True)]
    if used[1:]:
        pairs = enumerate(zip(joined(used), levels, strict=True))
        names = [whole if j in numeric else "".join(own[-1:]) for j, (whole, own) in pairs]
    return Headings(chosen, names, levels)
