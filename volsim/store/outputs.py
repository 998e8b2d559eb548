"""Reports, figures and datasets that a user asks for. They replace no file of anyone else's."""

import contextlib
from collections.abc import Callable, Iterator
from typing import IO, Any

from volsim.errors import InputError, argument
from volsim.store.backends.folder import Folder


@contextlib.contextmanager
def creating(folder: Folder, name: str, is_ours: Callable[[Any], bool]) -> Iterator[IO[bytes]]:
    """A new file. `is_ours` gets any that is there already, and says whether it may be replaced."""
    try:
        if folder.is_file(name):
            with folder.open(name) as old:
                if not is_ours(old):
                    raise InputError(
                        f"{folder}/{name} exists, and may not be volsim's own. Give another "
                        f"{argument('out')}, or {argument('overwrite', True)} to replace it"
                    )
        with folder.create(name) as file:
            yield file
    except OSError as error:
        raise InputError(
            f"{folder}/{name} cannot be written: {error.strerror or error}. "
            f"Give another {argument('out')}"
        ) from None
