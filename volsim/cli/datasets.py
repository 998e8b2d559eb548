"""The datasets that `replay` and `simulate` save, and what they print about them."""

import contextlib
import faulthandler
import io
import math
import os
import pickle
import re
import sys
import traceback
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, get_args

import numpy as np
import pyarrow as pa
from pyarrow import csv, parquet

from volsim.core.resampling import Shocks
from volsim.data.files.sources import read_matrix
from volsim.errors import InputError, RunError, counted
from volsim.fitting.fits import title
from volsim.fitting.scenarios import SimulatedPaths, simulate
from volsim.plugins.calls import CRASHED, TIMED_OUT
from volsim.report.tables.of_fits import scenario_sheet
from volsim.report.tables.sheet import Column, Sheet, for_a_spreadsheet, text
from volsim.results.replay import Replay, Replicate, words_of
from volsim.results.selection import Selection
from volsim.spec.job import folder_name
from volsim.store.backends.local import LocalFolder, creating
from volsim.store.snapshot import Snapshot

_PACKAGE = str(Path(__file__).parents[1])
_FILE = "scenarios.parquet"
_HEADINGS = re.compile("path,step(,series)?(,date)?,return,volatility,level(,portfolio)?")
_ROWS_AT_ONCE = 10**6


def _say(line: str) -> None:
    print(line, file=sys.stderr, flush=True)


@contextlib.contextmanager
def _traced(status: str) -> Iterator[None]:
    """Have Python say where it was, if this replicate ends the process or never returns."""
    fate, _, detail = status.removeprefix("process_").partition(": ")
    if fate == CRASHED:
        _say(f"It crashed in the run ({detail}). If it does so again, so does this command.")
        faulthandler.enable(2)
    if fate == TIMED_OUT:
        _say(f"It timed out in the run. If it does so again, {detail}, this command ends there.")
        faulthandler.dump_traceback_later(float(detail.split()[1]), exit=True, file=2)
    try:
        yield
    finally:
        if fate == TIMED_OUT:
            faulthandler.cancel_dump_traceback_later()


def _print(found: Replay) -> None:
    if error := found.error:
        frame = error.__traceback__
        while frame and frame.tb_next and frame.tb_frame.f_code.co_filename.startswith(_PACKAGE):
            frame = frame.tb_next
        traceback.print_exception(type(error), error, frame)
    table = found.estimates.dropna(axis=1, how="all")
    columns = [
        Column(name, ["" if math.isnan(x) else repr(x) for x in table[name].tolist()], True)
        for name in list(table)[1:]
    ]
    if columns:
        print(text(Sheet([Column("parameter", list(table["parameter"])), *columns])), end="\n\n")
    print(f"status: {found.status}" + (f"\nwarning: {found.warning}" if found.warning else ""))


def _as_file(data: Any) -> tuple[bytes, str]:
    """A dataset's bytes and their format: the plainest that holds it whole."""
    import pandas as pd

    def is_plain(array: Any) -> bool:
        return isinstance(array, np.ndarray) and not array.dtype.hasobject

    if isinstance(data, pd.DataFrame):
        has_index = not data.index.equals(pd.RangeIndex(len(data)))
        has_text = any(each.kind == "O" for each in data.dtypes)
        rows = data.map(for_a_spreadsheet) if has_text else data
        rows = rows.rename(index=for_a_spreadsheet, columns=for_a_spreadsheet)
        for axis in rows.axes:
            axis.names = list(map(for_a_spreadsheet, axis.names))
        return rows.to_csv(index=has_index, lineterminator="\n").encode(), "csv"
    content = io.BytesIO()
    if is_plain(data):
        np.save(content, data)
        return content.getvalue(), "npy"
    has_names = type(data) is dict and all(str(key).isidentifier() for key in data)
    if has_names and all(map(is_plain, data.values())) and not {"file", "allow_pickle"} & {*data}:
        np.savez(content, **data)
        return content.getvalue(), "npz"
    return pickle.dumps(data), "pickle"


def replay(
    chosen: Selection, index: int | None, out: str | None, overwrite: bool, trust: bool
) -> None:
    one, folder = Replicate(chosen, index, None, trust), chosen.snapshot.folder
    _say(f"Replicate {one.index} of {one.label}{f' at {one.where}' if one.where else ''}.")

    def save(data: Any) -> None:
        content, form = _as_file(data)
        name = f"replays/{folder_name(one.label)[:40]}-{one.cell.id % 16**6:06x}-{one.index}.{form}"
        if out and os.path.exists(out) and not (os.path.isfile(out) or os.path.isdir(out)):
            Path(out).write_bytes(content)  # a pipe or a device, which holds nothing
        else:  # the usual name is one that only volsim would choose
            home, own = os.path.split(out or "")
            place = (LocalFolder(home or "."), own) if out else (folder, name)
            may_replace = overwrite or not out
            with creating(*place, lambda old: may_replace or old.read() == content) as file:
                file.write(content)
        manner = "" if form == "csv" else f", as {form}"
        _say(f"Its data are in {out or f'{folder}/{name}'}{manner}.")

    before = words_of(one.stored)[0] if one.stored else ""
    with _traced(before):
        found = one.run(save)
    _print(found)
    sys.stdout.flush()
    if found.identical is None:
        _say("This replicate is not stored.")
    elif found.identical:
        _say("Identical to the stored row, bit for bit.")
    elif one.has_changed:
        _say(f"Not as stored (status: {before}): its code or its data have changed since the run.")
    else:
        raise RunError(
            f"not as stored (status: {before}). A function of your own must depend only on its "
            "arguments, and its libraries must be those of the run"
        )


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
    shocks: str | None,
    regressors: str | None,
    stress: Any,
    out: str | None,
    overwrite: bool,
) -> None:
    folder = snapshot.folder if out is None else LocalFolder(str(Path(out).parent))
    name = _FILE if out is None else Path(out).name
    if not name.lower().endswith((".parquet", ".csv")):
        raise InputError(f"--out must end in .parquet or .csv, not {out!r}")
    given_shocks: Any = shocks
    if shocks and shocks not in get_args(Shocks):
        if not Path(shocks).exists():
            raise InputError(f"--shocks must be model, residuals, pareto or a file, not {shocks!r}")
        given_shocks = read_matrix(Path(shocks))
    found = simulate(SimulatedPaths, snapshot.fits, sizes, given_shocks, regressors, stress)
    with creating(folder, name, lambda old: overwrite or _has_paths(old)) as file:
        _write(found, file, name.lower().endswith(".csv"))
    ends = {name: each[:, -1] for name, each in _arrays(found).items()}
    if found.returns.ndim == 3:
        each = ((name, zip(found.series, own.T, strict=True)) for name, own in ends.items())
        ends = {f"{name}[{series}]": x for name, own in each for series, x in own}
    if found.portfolio is not None:
        ends = {"portfolio": found.portfolio[:, -1], **ends}
    paths, steps = map(counted, found.returns.shape, ("path", "step"))
    sheet = scenario_sheet(f"{title(snapshot.fits.labels[0])}: {paths} of {steps}", ends)
    print(text(sheet), flush=True)
    print(*found.notes, f"The paths are in {out or f'{folder}/{name}'}.", sep="\n", file=sys.stderr)
