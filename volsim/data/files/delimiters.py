"""What sets the cells of a text file apart. CleverCSV chooses, where there is a choice.

It scores each delimiter by how alike the rows become, and by how many cells then make sense (van
den Burg, Nazábal and Sutton 2019). What is left here is that a number can hold a comma or a space.
"""

import re

from volsim.data.files.rows import kind_of
from volsim.data.notation.numbers import is_numeral, to_number
from volsim.errors import InputError, brief

QUOTED = re.compile(r'"[^"]*"')

_SAMPLE = 50  # lines
_HALVES = re.compile(  # 1,5 or 1.234,5 or 1,234.5
    r"([-+]?(?:\d+|[1-9]\d{0,2}(?:\.\d{3})+)),(\d+|\d{3}\.\d+)([eE][-+]?\d+)?", re.ASCII
)


def _sniffed(sample: list[str], candidates: list[str]) -> str:
    """CleverCSV is shown each number as 0 and any other text as a, since it knows few spellings."""
    from clevercsv import Detector

    def masked(line: str) -> str:
        line = re.sub(r"[^\t;|]+", lambda x: "a" if kind_of(x[0]) == "date" else x[0], line[:2000])
        return re.sub(r"[^\t;|,]+", lambda x: "0" if is_numeral(x[0].strip()) else "a", line)

    found = Detector().detect("\n".join(map(masked, sample)), candidates)
    return str(found.delimiter) if found and found.delimiter else candidates[0]


def _has_spaces_between_numbers(line: str) -> bool:
    """Whether a line is like `2020-01-31 1,5 2,5`, which makes no sense split at its commas."""
    words = [word for word in line.split() if "," in word]
    if not any(all(to_number(word, mark) is not None for word in words) for mark in ".,"):
        return False
    odd = (x.split() for x in line.split(",") if kind_of(x) != "date" and not to_number(x, "."))
    return any(x[1:] and "text" not in map(kind_of, x[-2:]) for x in odd)


def delimiter_of(text: str, origin: str, decimal: str | None) -> str:
    """The delimiter, or ";" if there is only one column."""
    if stated := re.match(r' *"?sep=([\t -~])"? *\n', text):
        return stated[1]
    lines = [QUOTED.sub("_", line).strip(" ") for line in text.split("\n")]
    lines = [line for line in lines if line and not line.startswith(("# ", "% "))]
    rows = [line for line in lines if re.search(r"[\d_]", line)] or lines
    sample = rows[len(rows) // 5 :: len(rows) // _SAMPLE + 1]
    usual = [x for x in "\t;|, " if 2 * sum(x in line for line in sample) > len(sample)]
    marks = [each for each in usual if each != " "]
    if (found := _sniffed(sample, marks) if marks[1:] else (*usual, ";")[0]) not in ", ":
        return found
    is_one = 2 * sum(is_numeral(line) and line[-1] != "," for line in sample) > len(sample)
    first = next((i for i, x in enumerate(lines) if is_numeral(x) or x == sample[0]), 0)
    first = next((i for i, x in enumerate(lines[:first]) if re.search(r"\d,\d", x)), first)
    headings = lines[first - 1] if first else ""
    if found == "," and "," not in headings and all(map(_has_spaces_between_numbers, sample)):
        found = " "
    if not is_one or found in headings:
        return found
    if headings:
        return ";" if all(line.count(found) <= 1 for line in sample) else found
    halves = [_HALVES.fullmatch(line) for line in sample if found == "," and "," in line]
    if not halves or not all(halves) or decimal == ".":
        return found
    if decimal == "," or any(m and (m[1] == "-0" or re.match(r"0\d", m[2])) for m in halves):
        return ";"
    raise InputError(
        f"{origin}: {sample[0]} could be one number or two. Put a heading above each column, or "
        "set data.decimal"
    )


def refuse_blank_cells(text: str, origin: str) -> None:
    """Refuse aligned columns with a blank cell inside a row, whose later cells would shift left."""
    lines = [x for x in map(str.rstrip, text.split("\n")) if x[-1:].isdigit() and "   " in x]
    rows = [(x, len(x.split())) for x in lines if x.lstrip()[0].isdigit()]
    counts = dict(sorted((len(line), count) for line, count in rows))  # the most for each length
    for line in (line for line, count in rows if count < counts[len(line)]):
        raise InputError(f"{origin}: the row {brief(line)} has a blank cell. Write NA in it")
