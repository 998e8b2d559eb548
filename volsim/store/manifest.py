"""A folder's records: its catalog, and `run.json`, which says what was run and if it finished."""

import datetime
import json
import logging
import os
import platform
import re
from collections.abc import Mapping
from importlib import metadata
from pathlib import Path
from typing import Any

from volsim.cells.catalog import SCHEMA
from volsim.errors import InputError, printable
from volsim.store import checksums
from volsim.store.backends.folder import Folder
from volsim.store.checksums import Checked, Damaged

FILE, JOB, CATALOG, UNUSED = "run.json", "job.toml", "cells.parquet", "other_cells.parquet"
"""Stored cells that the folder's job does not use are in a second catalog, until a job asks for
them again or they are pruned."""
FORMAT_VERSION = 3

_PACKAGES = ("volsim", "numba", "llvmlite", "numpy", "pyarrow", "ray")
_COPY = re.compile(r"(code|data)(-\d+)?(/(?!\.\.?(/|$))[^/\\]+)+")


def now() -> str:
    return datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds")


def hardware() -> dict[str, Any]:
    """The processor, cores and system of the machine that this process runs on."""
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    pairs = (line.partition(":") for line in lines)
    fields = {key.strip(): value.strip() for key, _, value in pairs}
    flags = fields.get("flags", "").split()
    processor = fields.get("model name") or platform.processor() or platform.machine()
    vector_unit = next((flag for flag in ("avx512f", "avx2") if flag in flags), None)
    cores = os.cpu_count()
    system = f"{platform.system()} {platform.machine()}"
    return {"processor": processor, "vector_unit": vector_unit, "cores": cores, "system": system}


def begin(job: dict[str, Any]) -> dict[str, Any]:
    packages = {name: metadata.version(name) for name in _PACKAGES}
    return {
        "format_version": FORMAT_VERSION,
        "complete": False,
        "job": job,
        "packages": {"python": platform.python_version(), **packages},
        "hardware": hardware(),
        "timings": {"started": now()},
    }


def most_replicates(job: dict[str, Any]) -> int | None:
    """The replicates that a job reads in each cell. The folder may hold more. A fit reads all."""
    return job.get("replicates")


def encoded(manifest: dict[str, Any]) -> bytes:
    return checksums.as_json(manifest, indent=2)


def write(folder: Folder, manifest: dict[str, Any]) -> None:
    folder.write(FILE, encoded(manifest))


def read(folder: Folder) -> dict[str, Any] | None:
    """The folder's manifest, or None. Refuses one that is damaged, or is of a later format."""
    if not folder.exists(FILE):
        return None
    with checksums.naming(folder, FILE):
        manifest = dict(json.loads(folder.read(FILE)))
        if (version := int(manifest["format_version"])) > FORMAT_VERSION:
            problem = f"{folder}/{FILE} is in format {version}, from a later release"
            raise InputError(f"{problem}. Upgrade volsim")
        checksums.check_json(manifest, version == FORMAT_VERSION)
        _ = manifest["packages"]["volsim"], manifest["job"]["estimators"], manifest["complete"]
    return manifest


def copies(manifest: Mapping[str, Any]) -> dict[str, str]:
    """The checksum of the job, and of each copy of code or data, that volsim wrote in a folder."""
    each = manifest.get("package", {}).items()
    return {place: checksum for place, checksum in each if place == JOB or _COPY.fullmatch(place)}


def warn_of_changed_copies(folder: Folder, manifest: Mapping[str, Any]) -> None:
    """A user may edit these files, so a change in one is not always damage."""
    for place, checksum in copies(manifest).items():
        if checksums.stored_checksum(folder, place) not in (None, checksum):
            warning = "Warning: %s has been edited or damaged since volsim wrote it."
            logging.getLogger("volsim").warning(warning, printable(f"{folder}/{place}"))


def read_catalog(folder: Folder, name: str = CATALOG) -> tuple[Any, str | None]:
    """A stored catalog and its checksum, which one of an earlier format lacks."""
    with Checked(folder, name) as file:
        if not {*SCHEMA.names} <= {*(table := file.table()).column_names}:
            raise Damaged(folder, name)
        return table, file.checksum
