"""Numbers as people and spreadsheets write them."""

import re
from collections.abc import Iterable, Sequence

_SPELLING = str.maketrans("\u2212\u2013\u00a0\u202f\u2009\u2019", "--   '", "\u200b\u200e\ufeff")
_SPELLING |= {ord(c) + 0xFEE0: ord(c) for c in "+-.0123456789"}  # their full-width forms
_UNITS = re.compile(
    r" *(%|[A-Z]{0,2}\$|[€£¥₹₩₽]|\b(USD|EUR|GBP|JPY|CHF|INR|Rs\.?|kr\.?|zł)(?!\w)) *"
)
_SUFFIX = re.compile(r"(?<=\d) ?([kKMBT])(?=\)?$)")
_FLAGS = re.compile(r"(?<=\d)( [bdepru]{1,3}| \([A-Za-z]\)|[*#†]{1,2})$")  # provisional, revised, …
_TENOR = re.compile(r"\d\d? ?M")
_NUMERAL = re.compile(r"[-+]?[.,]?\d[\d.,' ]*([eE][-+]?\d+)?", re.ASCII)
GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234: a thousand, or one and a bit?
HUNDREDS = re.compile(r"[-+]?[1-9]\d\d")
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
        if "," in cell and GROUPED.fullmatch(cell.partition("e")[0]):
            doubtful = doubtful or cell
    if doubtful:
        raise ValueError(f"the comma in {doubtful} could mark decimals or thousands")
    return "."


def doubtful_point(cells: Sequence[str]) -> str | None:
    """A cell like 1.001, if one column has only such points and also whole numbers like 987."""
    pointed = [cell for cell in cells if "." in cell and is_numeral(cell)]
    if all(map(GROUPED.fullmatch, pointed)) and any(map(HUNDREDS.fullmatch, cells)):
        return next(iter(pointed), None)
    return None


def to_number(cell: str, mark: str) -> float | None:
    if not _PATTERNS[mark].fullmatch(cell):
        return None
    return float(re.sub(r"[,' ]" if mark == "." else r"[.' ]", "", cell).replace(",", "."))
