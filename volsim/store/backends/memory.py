"""A results folder that lasts only as long as the object does."""

import contextlib
import io
import math
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from typing import IO, Any

from volsim.data.files.text import arrow_reader
from volsim.store.backends.folder import Folder, Staged


class MemoryFolder(Folder):
    def __init__(self) -> None:
        super().__init__("memory")
        self._files: dict[str, bytes] = {}
        self._staged: dict[Staged, bytes] = {}

    def exists(self, name: str) -> bool:
        return name in self._files

    def names(self, subfolder: str) -> list[str]:
        return sorted(name for name in list(self._files) if name.startswith(f"{subfolder}/"))

    def open(self, name: str) -> Any:
        return arrow_reader(self._files[name])

    @contextlib.contextmanager
    def create(self, name: str) -> Iterator[IO[bytes]]:
        content = io.BytesIO()
        yield content
        self._files[name] = content.getvalue()

    def stage(self, name: str, content: bytes | memoryview) -> Staged:
        self._staged[staged := Staged(name, ())] = bytes(content)
        return staged

    def commit(self, files: Sequence[Staged]) -> None:
        for each in files:
            self._files[each.name] = self._staged.pop(each)

    def delete(self, *names: str) -> None:
        for name in names:
            self._files.pop(name, None)

    def free_bytes(self) -> float:
        return math.inf

    def locked(self) -> AbstractContextManager[None]:
        return contextlib.nullcontext()
