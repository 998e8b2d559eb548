"""A wide table as text, with each error in parentheses under its value."""

import csv
import io
import itertools
import math
from collections.abc import Callable, Iterator
from statistics import median
from typing import Any

from volsim.cells.catalog import cell_text
from volsim.errors import InputError, brief, suggest
from volsim.report.tables import sheet
from volsim.report.tables.sheet import FORMATS, Column, Sheet
from volsim.results.wide import LEVEL, MEASURE, Figure, Key, Wide

_SELF_EXPLANATORY = ("estimator", "series", "parameter", MEASURE, LEVEL)
_ERRORS = {"mcse": "Monte Carlo standard errors", "se": "Standard errors"}
_MOST_DIGITS = 15
_SCALES = 10  # a value is rounded by its own error if that is so much below its neighbours'


def _value(name: str, value: Any) -> str:
    return f"{100 * value:g}%" if name == LEVEL and value else cell_text(value)


def _label(name: str, value: Any) -> str:
    text = _value(name, value)
    return text if name in _SELF_EXPLANATORY or not text else f"{name} = {text}"


def _writer(table: Wide, digits: int | None) -> Callable[[Figure, float], str]:
    """Writes an entry's value or error, with the same digits for one measure of one parameter.

    They go as far as the smaller Monte Carlo errors support, or a thirtieth of a standard error.
    """

    def kind(entry: Figure) -> Key:
        is_rate = entry.labels.get(LEVEL) or entry.labels[MEASURE] == "coverage"
        return entry.labels[MEASURE], None if is_rate else entry.labels["parameter"]

    errors: dict[Key, list[float]] = {}
    for entry in table.entries.values():
        if entry.error and 1e-14 * abs(entry.value) < entry.error < math.inf:
            errors.setdefault(kind(entry), []).append(entry.error)
    typical = {key: max(min(own), median(own) / 10) for key, own in errors.items()}

    def write(entry: Figure, x: float) -> str:
        if isinstance(x, int):
            return str(x)
        if digits is not None:
            return f"{x:z.{digits}f}"
        if (error := typical.get(kind(entry))) is None or abs(x) > 1e15 * error:
            return sheet.rounded(x, 0.01 if 100 < abs(x) < 1e9 else None)
        if entry.error and 1e-14 * abs(entry.value) < entry.error < error / _SCALES:
            error = entry.error
        return sheet.rounded(x, error / 30 if table.error == "se" else error)

    return write


def _texts(table: Wide, at: Key, write: Callable[[Figure, float], str]) -> list[tuple[str, str]]:
    """The value and the error in each row of one column."""
    texts = []
    for entry in (table.entries.get((row, at)) for row in table.rows):
        value = write(entry, entry.value) if entry else ""
        if entry and entry.error is not None and not math.isnan(entry.error):
            texts.append((value, write(entry, entry.error or 0.0)))
        else:
            texts.append((value, ""))
    return texts


def _spans(table: Wide, before: int) -> Iterator[list[tuple[str, int]]]:
    """The rows of headings for all but the last label across."""
    for depth, name in enumerate(table.across[:-1], 1):
        groups = itertools.groupby(key[:depth] for key in table.columns)
        yield [("", before), *((_label(name, k[-1]), len(list(own))) for k, own in groups)]


def _sheet(table: Wide, title: str, with_errors: bool, digits: int | None) -> Sheet:
    write = _writer(table, digits)
    texts = [_texts(table, at, write) for at in table.columns]
    is_doubled = [with_errors and any(x for _, x in row) for row in zip(*texts, strict=True)]

    def lines(pairs: Any) -> list[str]:
        return [x for pair, both in zip(pairs, is_doubled, strict=True) for x in pair[: 1 + both]]

    columns = []
    for depth, name in enumerate(table.down, 1):
        keys = itertools.pairwise([None, *(row[:depth] for row in table.rows)])
        stubs = (_value(name, key[-1]) if key and key != before else "" for before, key in keys)
        columns.append(Column(name, lines((stub, "") for stub in stubs)))
    for at, own in zip(table.columns, texts, strict=True):
        cells = sheet.on_the_point(lines((value, error and f"({error})") for value, error in own))
        columns.append(Column(_label(table.across[-1], at[-1]), cells, True))
    about = ", ".join(f"{name} = {_value(name, x)}" for name, x in table.shared.items())
    remarks = [f"{_ERRORS[table.error]} are in parentheses."] * any(is_doubled) + table.remarks
    spans = list(_spans(table, len(table.down)))
    return Sheet(columns, title, remarks, [about] * bool(about), spans)


def _as_csv(table: Wide, with_errors: bool, digits: int | None) -> str:
    """One line for each row, with all its labels, and with errors in columns of their own."""
    write, file = _writer(table, digits), io.StringIO()
    headings = [x.heading for x in sheet.flattened(_sheet(table, "", False, digits))]
    labels = zip(table.down, *table.rows, strict=True)
    columns = [[cell_text(sheet.for_a_spreadsheet(x)) for x in own] for own in labels]
    for heading, at in zip(headings[len(table.down) :], table.columns, strict=True):
        values, errors = zip(*_texts(table, at, write), strict=True)
        columns.append([sheet.for_a_spreadsheet(heading), *values])
        if with_errors and any(errors):
            columns.append([sheet.for_a_spreadsheet(f"{heading}, {table.error}"), *errors])
    csv.writer(file, lineterminator="\n").writerows(zip(*columns, strict=True))
    return file.getvalue().removesuffix("\n")


def as_text(table: Wide, form: str, title: str, with_errors: bool, digits: int | None) -> str:
    forms = FORMATS | {"html": sheet.as_html}
    if not (digits is None or (type(digits) is int and 0 <= digits <= _MOST_DIGITS)):
        raise InputError(f"digits must be a whole number up to {_MOST_DIGITS}, not {brief(digits)}")
    if form == "csv":
        return _as_csv(table, with_errors, digits)
    if form not in forms:
        raise InputError(f"there is no format {brief(form)}. {suggest(str(form), [*forms, 'csv'])}")
    return forms[form](_sheet(table, title, with_errors, digits))
