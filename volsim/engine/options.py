"""How and where to run a job. None of this changes its numbers."""

import os
from dataclasses import dataclass
from pathlib import Path

import psutil

from volsim.engine.embedded import available_cores, ray_is_connected
from volsim.errors import InputError, argument, brief
from volsim.store.backends.folder import Folder
from volsim.store.backends.local import LocalFolder, open_folder

MAX_CLUSTER_WORKERS = 10_000


def _durable() -> str:
    lasting = "an s3:// URI, or an absolute path on storage that outlives the job"
    return f"Give {argument('out')} {lasting}"


def _check_range(name: str, value: int | None, least: int, most: int) -> None:
    if value is not None and (type(value) is not int or not least <= value <= most):
        problem = f"{name} must be a whole number from {least} to {most:,}, not {brief(value)}"
        raise InputError(problem)


def refuse_relative(folder: Folder) -> None:
    """Refuse a relative results path, since a submitted job runs in a temporary folder."""
    if isinstance(folder, LocalFolder) and not os.path.isabs(str(folder)):
        raise InputError(f"{folder} would vanish with the job's temporary folder. {_durable()}")


def _refuse_temporary(folder: LocalFolder) -> None:
    """Refuse a results folder that would vanish with the submitted job's Ray session or pod."""
    refuse_relative(folder)
    path = folder.path.resolve()
    sessions = (each for each in (path, *path.parents) if each.name.startswith("session_"))
    if any((each / "sockets").is_dir() for each in sessions):
        problem = f"{folder} is in Ray's session folder, and would vanish with it. {_durable()}"
        raise InputError(problem)
    # From the mount table: os.path.ismount misses a volume that is bound from the same disk.
    mounts = {Path(mount.mountpoint) for mount in psutil.disk_partitions(all=True)} - {Path("/")}
    is_mounted = any(map(path.is_relative_to, mounts))
    lasting = is_mounted and not any(map(path.is_relative_to, ("/tmp", "/dev")))
    if "KUBERNETES_SERVICE_HOST" in os.environ and not lasting:
        problem = f"{folder} is not on a lasting volume, and would vanish with the pod."
        raise InputError(f"{problem} {_durable()}")


@dataclass(frozen=True)
class Options:
    out: str | os.PathLike[str] | Folder | None = None
    workers: int | None = None
    overwrite: bool = False
    progress: bool = True
    address: str | None = None
    metrics_port: int | None = None
    refresh: bool = False

    def __post_init__(self) -> None:
        if self.address == "":
            raise InputError("the address is empty")
        if self.cluster is None:
            _check_range("workers", self.workers, 0, max(16, 4 * available_cores()))
        else:
            _check_range("workers on a cluster", self.workers, 1, MAX_CLUSTER_WORKERS)
        _check_range("the metrics port", self.metrics_port, 1, 65_535)

    @property
    def cluster(self) -> str | None:
        """The address to join. A Ray that the calling program has started counts as a cluster."""
        return self.address or ("auto" if self.workers != 0 and ray_is_connected() else None)

    def folder(self, name: str) -> Folder:
        if isinstance(self.out, Folder):
            return self.out
        folder = open_folder(f"results/{name}" if self.out is None else self.out)
        if isinstance(folder, LocalFolder) and "RAY_JOB_CONFIG_JSON_ENV_VAR" in os.environ:
            _refuse_temporary(folder)
        return folder
