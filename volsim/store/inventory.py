"""Which files of results in a folder are volsim's. No other is ever read, replaced or deleted."""

import re
from collections.abc import Collection, Iterable, Mapping
from typing import Any

from volsim.fitting.columns import SCHEMAS, schema_of
from volsim.store import earlier, parts
from volsim.store.backends.folder import STEM, Folder

REPORTS, CHAINS, MODELS = "reports", "chains", "models"
_OF_MODELS = dict.fromkeys(("description", "starts", "keys", "values"), bytes)
STORED = SCHEMAS | {MODELS: schema_of(_OF_MODELS)}
"""Users' tables, and the private one from which a fit goes on: see `fits`."""

_OURS = re.compile(rf"\w+/{STEM}\.(parquet|json)|{CHAINS}/[0-9a-f]{{16}}-\d+\.v2\.npz")


def is_of_this_format(name: str) -> bool:
    return bool(_OURS.fullmatch(name))


def found_in(
    folder: Folder, manifest: Mapping[str, Any] | None, cells: Collection[int], of_fits: bool
) -> list[str]:
    """The names of the parts, and then of a fit's other files.

    That is the reverse of the order of writing, so each comes with the files that it needs even
    while a run is going. It is also the order in which to delete them.
    """
    subfolders = [parts.SUBFOLDER, *([REPORTS, *STORED, CHAINS] if of_fits else [])]
    names = [name for each in subfolders for name in folder.names(each)]
    others = [name for name in names if not is_of_this_format(name)]
    foreign = {*others} - {*earlier.written_by_volsim(folder, others, manifest, cells)}
    return [name for name in names if name not in foreign]


def within(subfolder: str, names: Iterable[str]) -> list[str]:
    return [name for name in names if name.startswith(f"{subfolder}/")]
