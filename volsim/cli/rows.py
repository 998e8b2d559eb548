"""The result of a query, in each output format. CSV and JSON stream, whatever its size."""

import csv
import decimal
import itertools
import json
import math
import sys
from collections.abc import Iterable
from typing import Any

from volsim.cells.catalog import cell_text
from volsim.report.tables.sheet import Column, Sheet, for_a_spreadsheet, text

_TABLE_ROWS = 10_000


def _print_table(names: list[str], every: Iterable[Any]) -> None:
    rows = list(itertools.islice(every, _TABLE_ROWS + 1))
    columns = []
    for i, name in enumerate(names):
        values = [row[i] for row in rows[:_TABLE_ROWS]]
        numeric = any(isinstance(value, int | float | decimal.Decimal) for value in values)
        columns.append(Column(name, [cell_text(value) for value in values], numeric))
    print(text(Sheet(columns)))
    if len(rows) > _TABLE_ROWS:
        print(f"These are the first {_TABLE_ROWS:,} rows. --format csv gives all.", file=sys.stderr)


def print_csv(names: list[str], rows: Iterable[Any]) -> None:
    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow(map(for_a_spreadsheet, names))
    writer.writerows(map(for_a_spreadsheet, row) for row in rows)


def _for_json(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_for_json(item) for item in value]
    if isinstance(value, dict):
        return {str(name): _for_json(item) for name, item in value.items()}
    if isinstance(value, float | decimal.Decimal):
        return float(value) if math.isfinite(value) else None
    return value


def _print_json(names: list[str], rows: Iterable[Any]) -> None:
    print("[", end="")
    for i, row in enumerate(rows):
        record = json.dumps(dict(zip(names, _for_json(row), strict=True)), default=str)
        print(f"{',' if i > 0 else ''}\n{record}", end="")
    print("\n]")


def print_result(result: Any, form: str) -> None:
    names = [column[0] for column in result.description]
    rows = itertools.chain.from_iterable(iter(lambda: result.fetchmany(_TABLE_ROWS + 1), []))
    {"table": _print_table, "csv": print_csv, "json": _print_json}[form](names, rows)
