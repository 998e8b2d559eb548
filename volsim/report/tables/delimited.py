"""A table as CSV, with every column, and each measure rounded as its error allows."""

import csv
from collections.abc import Iterable, Sequence
from typing import IO, Any

from volsim.cells.catalog import cell_text, keys_of
from volsim.report.tables.formats import for_a_spreadsheet
from volsim.report.tables.sheet import errors_of, rounded
from volsim.report.tables.summaries import POSITIONS, fit_position


def _cells(table: Any, name: str, is_key: bool) -> Iterable[str]:
    values, names = table[name].to_pylist(), table.column_names
    if not is_key and f"{(measure := name.removesuffix('_mcse'))}_mcse" in names:
        errors = errors_of(table, measure)
        return map(rounded, values if name == measure else errors, errors)
    if not is_key and name in POSITIONS and "se" in names:
        return fit_position(table, name)
    exact = is_key or name == "truth"
    return (
        for_a_spreadsheet(x)
        if isinstance(x, str)
        else f"{x:.5g}"
        if isinstance(x, float) and not exact
        else cell_text(x)
        for x in values
    )


def write_csv(table: Any, left_out: Sequence[str], file: IO[str]) -> None:
    keys, writer = keys_of(table), csv.writer(file, lineterminator="\n")
    unwanted = {name + end for name in left_out for end in ("", "_mcse", "_count")}
    names = [name for name in table.column_names if name in keys or name not in unwanted]
    writer.writerow(map(for_a_spreadsheet, names))
    writer.writerows(zip(*(_cells(table, name, name in keys) for name in names), strict=True))
