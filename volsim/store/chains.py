"""The files of a cell whose chains or windows ran in several shards, until they are pooled."""

import io
from typing import Any

import numpy as np
from xxhash import xxh3_64_digest

from volsim.core.estimates import Estimates
from volsim.core.fit_result import FitResult, Paths
from volsim.fitting.cell import FitCell
from volsim.store import earlier
from volsim.store.backends.folder import Folder
from volsim.store.bundles import Files
from volsim.store.checksums import naming
from volsim.store.inventory import CHAINS


def chains_name(cell: int, first: int) -> str:
    return f"{CHAINS}/{cell:016x}-{first}.v2.npz"


def of_some_chains(cell: FitCell, first: int, found: FitResult) -> Files:
    estimates, content = found.estimates, io.BytesIO()
    arrays: dict[str, Any] = {
        "table": estimates.table,
        "unbounded": np.array(estimates.unbounded, np.int64),
        **{f"failure.{reason}": flags for reason, flags in estimates.failures.items()},
        **{f"warning.{reason}": flags for reason, flags in estimates.warnings.items()},
        **{f"concern.{reason}": flags for reason, flags in estimates.concerns.items()},
        "draws": found.draws,
        **found.paths.arrays(),
    }
    np.savez(content, **{name: array for name, array in arrays.items() if array is not None})
    content.write(xxh3_64_digest(content.getvalue()))  # an archive may have bytes after its end
    return {chains_name(cell.id, first): content.getvalue()}


def read_chains(folder: Folder, cell: int, first: int) -> FitResult:
    name = chains_name(cell, first)
    with naming(folder, name):
        content = folder.read(name)
        if xxh3_64_digest(content[:-8]) != content[-8:] and not earlier.is_bare_archive(content):
            raise ValueError
        arrays = dict(np.load(io.BytesIO(content), allow_pickle=False))
        failures, warnings, concerns = (
            {key.removeprefix(kind): flags for key, flags in arrays.items() if key.startswith(kind)}
            for kind in ("failure.", "warning.", "concern.")
        )
        unbounded = tuple(arrays.pop("unbounded"))
        estimates = Estimates(arrays.pop("table"), failures, warnings, unbounded, concerns)
    draws, rest = arrays.pop("draws", None), {key: x for key, x in arrays.items() if "." not in key}
    return FitResult(estimates, draws, Paths.of(rest))
