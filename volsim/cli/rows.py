"""The result of a query, in each output format. CSV and JSON stream, whatever its size."""

import csv
import decimal
import json
import math
import sys
from collections.abc import Iterable, Iterator
from typing import Any

from volsim.cells.catalog import cell_text
from volsim.report.tables.sheet import Column, Sheet, for_a_spreadsheet, text

_TABLE_ROWS = 10_000


def _names(result: Any) -> list[str]:
    return [column[0] for column in result.description]


def _rows(result: Any) -> Iterator[tuple[Any, ...]]:
    while chunk := result.fetchmany(10_000):
        yield from chunk


def _table(result: Any) -> None:
    rows = result.fetchmany(_TABLE_ROWS + 1)
    columns = []
    for i, name in enumerate(_names(result)):
        values = [row[i] for row in rows[:_TABLE_ROWS]]
        numeric = any(isinstance(value, int | float | decimal.Decimal) for value in values)
        columns.append(Column(name, [cell_text(value) for value in values], numeric))
    print(text(Sheet(columns)))
    if len(rows) > _TABLE_ROWS:
        print(f"These are the first {_TABLE_ROWS:,} rows. --format csv gives all.", file=sys.stderr)


def as_text(value: Any) -> Any:
    return for_a_spreadsheet(value) if isinstance(value, str) else value


def print_csv(names: Iterable[str], rows: Iterable[Iterable[Any]]) -> None:
    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow(map(as_text, names))
    writer.writerows(map(as_text, row) for row in rows)


def _csv(result: Any) -> None:
    print_csv(_names(result), _rows(result))


def _for_json(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_for_json(item) for item in value]
    if isinstance(value, dict):
        return {str(name): _for_json(item) for name, item in value.items()}
    if isinstance(value, float | decimal.Decimal):
        return float(value) if math.isfinite(value) else None
    return value


def _json(result: Any) -> None:
    names = _names(result)
    print("[", end="")
    for i, row in enumerate(_rows(result)):
        record = json.dumps(dict(zip(names, _for_json(row), strict=True)), default=str)
        print(f"{',' if i > 0 else ''}\n{record}", end="")
    print("\n]")


PRINTERS = {"table": _table, "csv": _csv, "json": _json}
