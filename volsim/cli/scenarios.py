"""What `simulate` saves and prints."""

import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
import pyarrow as pa
from pyarrow import csv, parquet

from volsim.data.files.matrix import read_matrix
from volsim.errors import InputError, counted
from volsim.fitting.fits import title
from volsim.fitting.scenarios import SimulatedPaths, simulate
from volsim.report.tables.formats import text
from volsim.report.tables.of_fits import scenario_sheet
from volsim.store.backends.local import LocalFolder
from volsim.store.outputs import creating
from volsim.store.snapshot import Snapshot

_FILE = "scenarios.parquet"
_HEADINGS = re.compile("path,step(,series)?(,date)?,return,volatility,level(,portfolio)?")
_ROWS_AT_ONCE = 10**6


def _arrays(found: SimulatedPaths) -> dict[str, Any]:
    return {"return": found.returns, "volatility": found.volatility, "level": found.levels}


def _tables(found: SimulatedPaths) -> Iterator[Any]:
    """A row for each path and step, and in a system for each series by its number."""
    size = max(_ROWS_AT_ONCE // found.returns[0].size, 1)
    for first in range(0, len(found.returns), size):
        own = {name: each[first : first + size] for name, each in _arrays(found).items()}
        path, step, *series = (each.ravel() for each in np.indices(own["return"].shape))
        columns = {"path": first + path, "step": step + 1}
        columns |= {"series": series[0] + 1} if series else {}
        if found.dates is not None:
            columns["date"] = pa.array(found.dates).take(step)
        if found.portfolio is not None:
            own["portfolio"] = found.portfolio[first + path, step]
        yield pa.table(columns | {name: each.ravel() for name, each in own.items()})


def _write(found: SimulatedPaths, file: IO[bytes], as_csv: bool) -> None:
    first = next(tables := _tables(found))
    with (csv.CSVWriter if as_csv else parquet.ParquetWriter)(file, first.schema) as writer:
        writer.write_table(first)
        for table in tables:
            writer.write_table(table)


def _has_paths(file: Any) -> bool:
    """Whether a file has just the columns that this command writes."""
    try:
        headings = ",".join(parquet.read_schema(file).names)
    except (OSError, ValueError):
        headings = file.read_at(200, 0).decode(errors="replace").partition("\n")[0]
    return bool(_HEADINGS.fullmatch(headings.replace('"', "")))


def simulate_and_save(
    snapshot: Snapshot,
    sizes: tuple[Any, Any, int],
    shocks: str,
    regressors: str | None,
    out: str | None,
    overwrite: bool,
) -> None:
    folder, name = (
        (snapshot.folder, _FILE)
        if out is None
        else (LocalFolder(str(Path(out).parent)), Path(out).name)
    )
    if not name.lower().endswith((".parquet", ".csv")):
        raise InputError(f"--out must end in .parquet or .csv, not {out!r}")
    if not (is_named := shocks in ("model", "residuals")) and not Path(shocks).exists():
        raise InputError(f"--shocks must be model, residuals or a file, not {shocks!r}")
    found = simulate(
        SimulatedPaths,
        snapshot.fits,
        sizes,
        shocks if is_named else read_matrix(Path(shocks)),
        regressors,
    )
    with creating(folder, name, lambda old: overwrite or _has_paths(old)) as file:
        _write(found, file, name.lower().endswith(".csv"))
    ends = {name: each[:, -1] for name, each in _arrays(found).items()}
    if found.returns.ndim == 3:
        ends = {f"{name}_{i}": x for name, each in ends.items() for i, x in enumerate(each.T, 1)}
    if found.portfolio is not None:
        ends = {"portfolio": found.portfolio[:, -1], **ends}
    paths, steps = map(counted, found.returns.shape, ("path", "step"))
    print(
        text(scenario_sheet(f"{title(snapshot.fits.labels[0])}: {paths} of {steps}", ends)),
        flush=True,
    )
    print(*found.notes, f"The paths are in {out or f'{folder}/{name}'}.", sep="\n", file=sys.stderr)
