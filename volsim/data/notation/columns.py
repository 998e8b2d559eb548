"""The cells of one column: what they look like, and the numbers in them.

A column is a NumPy array of floats or of dates, or an Arrow array of text with no nulls or padding.
A long one may be dictionary-encoded, so that each distinct text is read once.
"""

import contextlib
import datetime
import re
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from volsim.errors import InputError
from volsim.numerics import Bools, Floats

Cells = Any
Codes = NDArray[np.int32]

_SAMPLE = 200
_SPELLING = str.maketrans("\u2212\u2013\u00a0\u202f\u2009\u2019", "--   '", "\u200b\u200e\ufeff")
_SPELLING |= {ord(c) + 0xFEE0: ord(c) for c in "+-.0123456789"}  # their full-width forms
_UNITS = re.compile(
    r" *(%|[A-Z]{0,2}\$|[€£¥₹₩₽]|\b(USD|EUR|GBP|JPY|CHF|INR|Rs\.?|kr\.?|zł)(?!\w)) *"
)
_SUFFIX = re.compile(r"(?<=\d) ?([kKMBT])(?=\)?$)")
_FLAGS = re.compile(r"(?<=\d)( [bdepru]{1,3}| \([A-Za-z]\)|[*#†]{1,2})$")  # provisional, revised, …
_TENOR = re.compile(r"\d\d? ?M")
_NUMERAL = re.compile(r"[-+]?[.,]?\d[\d.,' ]*([eE][-+]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234: a thousand, or one and a bit?
_HUNDREDS = re.compile(r"[-+]?[1-9]\d\d")
_PLAIN = r"^-?(\d+\.?\d*|\.\d+)([eE][-+]?\d\d?)?$"
_PATTERNS = {
    mark: re.compile(
        rf"[-+]?(\d+|[1-9]\d{{0,2}}{lakhs}([{group}' ]\d{{3}})+|(?=[{mark}]\d))"
        rf"([{mark}]\d*)?([eE][-+]?\d+)?",
        re.ASCII,
    )
    for mark, group, lakhs in ((".", ",", r"(,\d\d)*"), (",", ".", ""))
}
_MISSING = re.compile(
    r"|(?i:na|n/a|n\.a\.|<na>|nan|nd|null|none|\\n|-?inf)|\.{1,3}|-+|[—?…]|\*{3,}"
    r"|#(N/A( [A-Za-z/. ]+)?|[A-Z/0]+[!?]|#+)|:( [a-z]+)?"  # Excel's, Bloomberg's and Eurostat's
)


def tidy(text: str) -> str:
    return text if text.isascii() else text.translate(_SPELLING)


def bare(cell: str) -> str:
    """A number without its currency, percent sign or flags, with K, M, B or T as an exponent.

    Any minus sign comes first.
    """
    if cell[-1:].isdigit() and cell.lstrip("-")[:1].isdigit():
        return cell
    text = _FLAGS.sub("", _UNITS.sub("", re.sub(r"^'|(?<=^[-+]) +", "", cell)))
    text = _SUFFIX.sub(lambda match: f"e{3 * 'KMBT'.index(match[1].upper()) + 3}", text)
    if text[:1] + text[-1:] == "()":
        return f"-{text[1:-1]}"
    return f"-{text[:-1]}" if text[1:].endswith("-") else text


def is_numeral(cell: str) -> bool:
    return _NUMERAL.fullmatch(cell) is not None


def looks_like_number(cell: str) -> bool:
    """Whether a cell is a number, perhaps with units. 3M is taken as three months, so is not."""
    return is_numeral(bare(cell)) and not (cell[-1:] == "M" and _TENOR.fullmatch(cell))


def is_missing(cell: str) -> bool:
    return _MISSING.fullmatch(cell) is not None


def decimal_mark(cells: Iterable[str]) -> str:
    """The decimal mark, by the first cell that settles it. ValueError if commas stay ambiguous."""
    doubtful = None
    for cell in cells:
        readings = [mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(cell)]
        if len(readings) == 1:
            return readings[0]
        if "," in cell and _GROUPED.fullmatch(cell.partition("e")[0]):
            doubtful = doubtful or cell
    if doubtful:
        raise ValueError(f"the comma in {doubtful} could mark decimals or thousands")
    return "."


def to_number(cell: str, mark: str) -> float | None:
    if not _PATTERNS[mark].fullmatch(cell):
        return None
    return float(re.sub(r"[,' ]" if mark == "." else r"[.' ]", "", cell).replace(",", "."))


def is_typed(cells: Cells, kind: str) -> bool:
    return isinstance(cells, np.ndarray) and cells.dtype.kind == kind


def text_of(value: Any) -> str:
    """A Python value as the text of a cell."""
    if type(value) in (int, float):
        return "" if value != value else f"{value:.15g}"
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat().removesuffix("T00:00:00")
    if isinstance(value, datetime.timedelta) and 0 <= value.total_seconds() <= 86_400:
        minutes, seconds = divmod(int(value.total_seconds()), 60)  # a time of day
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    return "" if value is None else tidy(str(value)).strip()


def _exact_text(value: Any) -> str:
    """A fraction is written like 225e-2, which means the same under either decimal mark."""
    if type(value) is not float or not np.isfinite(value) or value.is_integer():
        return text_of(value)
    digits, exponent = f"{value:.16e}".split("e")
    return f"{digits.replace('.', '')}e{int(exponent) - 16}"


def column_of(values: Sequence[Any]) -> Cells:
    """A column from Python's values: of floats, if there are some and all the rest are missing."""
    others = [x for x in values if type(x) not in (int, float)]
    if len(others) < len(values) and all(map(is_missing, {*map(text_of, others)})):
        return np.array([x if type(x) in (int, float) else np.nan for x in values], np.float64)
    return pa.array(map(_exact_text, values), pa.large_string())


def row_by_row(columns: Sequence[Cells]) -> Cells:
    """The cells of several columns as one column, with each row after the one before."""
    if all(is_typed(cells, "f") for cells in columns):
        return np.column_stack(columns).ravel()
    texts = [
        pa.array(map(_exact_text, x.tolist()), pa.string()) if isinstance(x, np.ndarray) else x
        for x in columns
    ]
    whole = pa.concat_arrays([each.cast(pa.large_string()) for each in texts])
    return whole.take(np.arange(len(whole)).reshape(len(columns), -1).T.ravel())


def as_texts(cells: Cells) -> list[str]:
    if isinstance(cells, np.ndarray):
        return list(map(text_of, cells.tolist()))
    return cells if isinstance(cells, list) else cells.to_pylist()


def matches(texts: Any, pattern: str) -> Bools:
    """Which of an Arrow array's texts contain the regular expression."""
    if pa.types.is_dictionary(texts.type):
        return matches(texts.dictionary, pattern)[texts.indices.to_numpy()]
    return np.asarray(pc.match_substring_regex(texts, pattern))


def distinct(cells: Cells) -> tuple[Codes, Cells]:
    """A code for each cell, and what the codes stand for, in order of first appearance."""
    if isinstance(cells, np.ndarray):
        coded = pa.array(cells.view(np.int64) if is_typed(cells, "M") else cells)
        coded = coded.dictionary_encode()
        return coded.indices.to_numpy(), coded.dictionary.to_numpy().view(cells.dtype)
    if pa.types.is_dictionary(cells.type):
        codes, used = distinct(cells.indices.to_numpy())
        return codes, cells.dictionary.take(used)
    coded = cells.dictionary_encode()
    return coded.indices.to_numpy(), coded.dictionary


def distinct_together(columns: list[Cells]) -> tuple[Codes, list[list[str]]]:
    """A code for each distinct row of several columns, and each column's texts for those codes."""
    codes, values = distinct(columns[0])
    texts = [as_texts(values)]
    for cells in columns[1:]:
        own, values = distinct(cells)
        codes, pairs = distinct(codes.astype(np.int64) * len(values) + own)
        earlier, latest = (each.tolist() for each in np.divmod(pairs, len(values)))
        values = as_texts(values)
        texts = [*([each[i] for i in earlier] for each in texts), [values[i] for i in latest]]
    return codes, texts


def plain_numbers(cells: Cells) -> Floats | None:
    """The cells as floats, or None unless each is a finite number as a program would write it."""
    try:
        own = cells.cast(pa.float64()) if isinstance(cells, pa.Array) else cells
        values = None if is_typed(cells, "M") else np.asarray(own, np.float64)
    except ValueError:
        return None
    return values if values is not None and np.isfinite(values).all() else None


def mostly(cells: Cells, test: Callable[[str], Any]) -> bool:
    """Whether most of a sample of the cells that are not missing pass the test."""
    sample = [x for x in as_texts(cells[:: max(1, len(cells) // _SAMPLE)]) if not is_missing(x)]
    return 2 * sum(map(bool, map(test, sample))) > len(sample)


def ends_in_numbers(cells: Cells) -> bool:
    """A quick sign that a column of text holds numbers, for tables of thousands of columns."""
    return len(cells) > _SAMPLE and plain_numbers(cells[-_SAMPLE:]) is not None


def holds_numbers(cells: Cells, codes: Collection[str] = ()) -> bool:
    """Whether a column mostly holds numbers. `codes` stand for missing values."""
    if isinstance(cells, np.ndarray):
        return is_typed(cells, "f")
    if ends_in_numbers(cells):
        return True
    sample = as_texts(cells[:: max(1, len(cells) // _SAMPLE)])
    if not (filled := [x for x in sample if not (is_missing(x) or x in codes)]):
        filled = [x for x in as_texts(distinct(cells)[1]) if x not in codes]  # a sparse column
    return mostly(filled, looks_like_number)


def is_counter(cells: Cells) -> bool:
    """Whether a column counts the rows, as 0, 1, 2, … or 1, 2, 3, …, either way up."""
    n, ends = len(cells), as_texts(cells[:3]) + as_texts(cells[-3:])
    runs = [range(start, start + n) for start in (0, 1) if n >= 3 and ends[1].isdigit()]
    return any(ends == [*map(str, [*x[:3], *x[-3:]])] for up in runs for x in (up, up[::-1]))


def _doubtful_point(cells: Sequence[str]) -> str | None:
    """A cell like 1.001, if one column has only such points and also whole numbers like 987."""
    pointed = [cell for cell in cells if "." in cell and is_numeral(cell)]
    if all(map(_GROUPED.fullmatch, pointed)) and any(map(_HUNDREDS.fullmatch, cells)):
        return next(iter(pointed), None)
    return None


def _examples(cells: Cells) -> list[str]:
    """A few of a column's texts, which say as much about its decimal mark as all of them do."""
    if isinstance(cells, np.ndarray):
        return []
    few = as_texts(cells[-10:])
    if all(_GROUPED.fullmatch(x) for x in few if "." in x and is_numeral(x)):
        grouped = matches(cells, f"^{_GROUPED.pattern}$")
        clear = matches(cells, r"[.,]\d") & ~grouped
        for kind in (clear, grouped, matches(cells, f"^{_HUNDREDS.pattern}$")):
            few += as_texts(cells.take(np.flatnonzero(kind)[:1000]))
    return as_texts(cells[:10]) + few


def mark_of(origin: str, used: Sequence[Cells], others: Sequence[Cells] = ()) -> str:
    """The decimal mark, from the columns in use if they settle it."""
    hint, own = 'Set data.decimal to "," or "."', list(map(_examples, used))
    try:
        every = (x for texts in (own, map(_examples, others)) for each in texts for x in each)
        mark = decimal_mark(map(bare, every))
    except ValueError as error:
        if any("," in text for texts in own for text in texts):
            raise InputError(f"{origin}: {error}. {hint}") from None
        mark = "."
    for cell in filter(None, map(_doubtful_point, own if mark == "." else ())):
        raise InputError(f"{origin}: the point in {cell} could mark decimals or thousands. {hint}")
    return mark


def _number(cell: str, mark: str, codes: frozenset[str]) -> float | None:
    """One cell as a number: NaN if it is missing, and None if it cannot be read."""
    if cell not in codes and cell.lstrip("+-").lower() in ("inf", "infinity", "∞"):
        return np.inf
    value = np.nan if cell in codes else to_number(bare(cell), mark)
    return np.nan if value is None and is_missing(cell) else value


def as_numbers(cells: Cells, mark: str, codes: frozenset[str]) -> tuple[Floats, Any]:
    """A column as floats, and a mask of its unreadable cells, or None if there are none.

    Arrow converts the plain numbers, and Python reads each distinct other text once.
    """
    if is_typed(cells, "f"):
        return cells, None
    if pa.types.is_dictionary(cells.type):
        (values, bad), at = as_numbers(cells.dictionary, mark, codes), cells.indices.to_numpy()
        return values[at], None if bad is None else bad[at]
    own = cells
    if mark == ",":
        own = pc.replace_substring(pc.replace_substring(cells, ".", "_"), ",", ".")
    if not codes:
        with contextlib.suppress(pa.ArrowInvalid):
            return own.cast(pa.float64()).to_numpy(), None
    plain, values, bad = matches(own, _PLAIN), np.empty(len(own)), np.zeros(len(own), bool)
    at, others = distinct(cells.filter(~plain))
    found = np.array([_number(text, mark, codes) for text in as_texts(others)], object)
    values[plain], values[~plain] = own.filter(plain).cast(pa.float64()), found.astype(float)[at]
    bad[~plain] = np.array([each is None for each in found], bool)[at]
    return values, bad if bad.any() else None
