"""`run.json`: what was run, on what, for how long, and whether it finished."""

import datetime
import json
import os
import platform
from importlib import metadata
from pathlib import Path
from typing import Any

from volsim.errors import InputError
from volsim.store.backends.folder import Folder
from volsim.store.checksums import as_json, check_json, naming

FILE = "run.json"
FORMAT_VERSION = 3

_PACKAGES = ("volsim", "numba", "llvmlite", "numpy", "pyarrow", "ray")


def now() -> str:
    return datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds")


def hardware() -> dict[str, Any]:
    """The processor, cores and system of the machine that this process runs on."""
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    fields = {
        key.strip(): value.strip() for key, _, value in (line.partition(":") for line in lines)
    }
    flags = fields.get("flags", "").split()
    return {
        "processor": fields.get("model name") or platform.processor() or platform.machine(),
        "vector_unit": next((flag for flag in ("avx512f", "avx2") if flag in flags), None),
        "cores": os.cpu_count(),
        "system": f"{platform.system()} {platform.machine()}",
    }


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
    return as_json(manifest, indent=2)


def write(folder: Folder, manifest: dict[str, Any]) -> None:
    folder.write(FILE, encoded(manifest))


def read(folder: Folder) -> dict[str, Any] | None:
    """The folder's manifest, or None. Refuses one that is damaged, or is of a later format."""
    if not folder.exists(FILE):
        return None
    with naming(folder, FILE):
        manifest = dict(json.loads(folder.read(FILE)))
        if (version := int(manifest["format_version"])) > FORMAT_VERSION:
            raise InputError(
                f"{folder}/{FILE} is in format {version}, from a later release. Upgrade volsim"
            )
        check_json(manifest, version == FORMAT_VERSION)
        _ = manifest["packages"]["volsim"], manifest["job"]["estimators"], manifest["complete"]
    return manifest
