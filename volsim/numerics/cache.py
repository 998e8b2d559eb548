"""Where compiled kernels are kept.

numba checks only the file of the function it caches, so it returns stale code when a callee in
another file changes. The folder is therefore named after every kernel source and the processor.

A new folder starts as a copy of the kernels under $VOLSIM_PRECOMPILED, if some there suit it.
"""

import atexit
import contextlib
import functools
import hashlib
import os
import re
import secrets
import shutil
import sys
import tempfile
import time
from pathlib import Path

_PACKAGE = Path(__file__).parents[1]
_DAY = 86_400
_KEPT_DAYS, _KEPT_FOLDERS = 30, 8
_AVX2 = "+avx2,+bmi,+bmi2,+f16c,+fma,+lzcnt,+movbe"
_LEVELS = {
    "x86-64-v4": f"{_AVX2},+avx512bw,+avx512cd,+avx512dq,+avx512f,+avx512vl",
    "x86-64-v3": _AVX2,
}


def is_private(status: os.stat_result) -> bool:
    """Whether only this user and root can write a file or folder. Loading a kernel runs it."""
    if not hasattr(os, "geteuid"):
        return True
    return status.st_uid in (0, os.geteuid()) and not status.st_mode & 0o022


def _first_usable(*folders: Path) -> Path:
    """The first of the folders that is private and can be written, or else a temporary one."""
    for folder in folders:
        with contextlib.suppress(OSError):
            folder.mkdir(0o755, parents=True, exist_ok=True)
            if is_private(folder.stat()):
                tempfile.TemporaryFile(dir=folder).close()
                return folder
    try:
        spare = Path(tempfile.mkdtemp(prefix="volsim-cache-"))
    except OSError:
        return Path(os.devnull)  # nothing can be saved in it, so each process compiles
    atexit.register(shutil.rmtree, spare, ignore_errors=True)
    return spare


@functools.cache
def cache_root() -> Path:
    """The cache folder. If others can write it, this user gets a private one inside it."""
    base = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    root = Path(os.environ.get("VOLSIM_CACHE_DIR") or Path(base, "volsim")).absolute()
    return _first_usable(root, root / f"user-{os.geteuid() if hasattr(os, 'geteuid') else 0}")


@functools.cache
def source_checksum() -> str:
    """A checksum of all the source code that determines a replicate's numbers."""
    digest = hashlib.sha256()
    for layer in ("numerics", "inference", "core", "plugins", "models"):
        for source in sorted((_PACKAGE / layer).rglob("*.py")):
            digest.update(source.read_bytes())
    return digest.hexdigest()[:16]


def _target() -> tuple[str, str, str]:
    """The system, the processor and its features, for which numba compiles."""
    from numba.core.registry import cpu_target

    triple, processor, features = cpu_target.target_context.codegen().magic_tuple()
    return triple, processor, features


def register_lanes() -> int:
    """The number of doubles in one of the processor's vector registers."""
    return 8 if "+avx512f" in _target()[2] else 4


def portable_targets() -> list[tuple[str, str]]:
    """The standard processors whose code this one runs, with their features. The best is first."""
    own = set(_target()[2].split(","))
    levels = [(name, x) for name, x in _LEVELS.items() if own.issuperset(x.split(","))]
    return levels or [("generic", "")]


def _name_for(processor: str, features: str) -> str:
    import numba

    target = _target()[0], processor, features
    key = repr((source_checksum(), sys.version, numba.__version__, target))
    return hashlib.sha256(key.encode()).hexdigest()[:20]


def _copy_precompiled(folder: Path) -> None:
    """Code for an older processor is not taken, since it would be slower for good."""
    if precompiled := os.environ.get("VOLSIM_PRECOMPILED"):
        source = Path(precompiled, _name_for(*portable_targets()[0]))
        with contextlib.suppress(OSError), tempfile.TemporaryDirectory(dir=folder.parent) as spare:
            if all(is_private(x.stat()) for x in (source.parent, source, *source.iterdir())):
                shutil.copytree(source, copy := Path(spare, "copy")).chmod(0o755)
                copy.rename(folder)


def _holds_kernels(folder: Path) -> bool:
    is_so_named = re.fullmatch("[0-9a-f]{20}", folder.name) and folder.is_dir()
    return bool(is_so_named) and (any(folder.glob("volsim.*")) or not any(folder.iterdir()))


def _prune(root: Path) -> None:
    """Remove the folders unused for a month, and all but the latest few of those unused today."""
    folders = filter(_holds_kernels, root.iterdir())
    ages = sorted(((time.time() - each.stat().st_mtime) / _DAY, each) for each in folders)
    for rank, (days, folder) in enumerate(ages):
        if days > (_KEPT_DAYS if rank < _KEPT_FOLDERS else 1):
            shutil.rmtree(folder, ignore_errors=True)


@functools.cache
def kernel_folder() -> Path:
    """The folder for these sources, this compiler and this processor. Its time is its last use."""
    folder = cache_root() / _name_for(*_target()[1:])
    if not folder.exists():
        _copy_precompiled(folder)
    with contextlib.suppress(OSError):  # another process may be pruning too
        if folder.exists() and not is_private(folder.stat()) and _holds_kernels(folder):
            shutil.rmtree(folder)
    usable = _first_usable(folder)
    with contextlib.suppress(OSError):
        os.utime(folder)
        _prune(folder.parent)
    return usable


def load(name: str) -> bytes | None:
    """What was saved under that name, or None if it is absent, damaged or not private."""
    with contextlib.suppress(OSError), open(kernel_folder() / name, "rb") as file:
        if is_private(os.fstat(file.fileno())):
            checksum, content = file.read(32), file.read()
            if hashlib.sha256(name.encode() + content).digest() == checksum:
                return content
    return None


def save(name: str, content: bytes) -> None:
    """Save the content whole or not at all. The cache is disposable, so a full disk is no error."""
    unfinished = kernel_folder() / f"{name}.{secrets.token_hex(8)}"
    with contextlib.suppress(OSError):
        try:
            with open(unfinished, "xb", opener=functools.partial(os.open, mode=0o644)) as file:
                file.write(hashlib.sha256(name.encode() + content).digest() + content)
            unfinished.replace(kernel_folder() / name)
        finally:
            unfinished.unlink(missing_ok=True)
