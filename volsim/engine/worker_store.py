"""A worker's own way to the results folder, if it has one."""

import contextlib
import time

from volsim.errors import InputError
from volsim.store.backends.folder import Folder, Invitation
from volsim.store.backends.location import open_folder
from volsim.store.parts import Encoded, StagedPart, stage_part

_FIRST_PAUSE = 60.0  # seconds before a store that could not be reached is tried again


class WorkerStore:
    def __init__(self, invitation: Invitation | None) -> None:
        self._invitation, self._next_try, self._pause = invitation, 0.0, _FIRST_PAUSE
        self.folder: Folder | None = None

    @property
    def waited(self) -> float:
        return self.folder.retrier.waited if self.folder else 0.0

    def _try_later(self) -> None:
        self._next_try, self._pause = time.monotonic() + self._pause, 2 * self._pause

    def reach(self) -> None:
        if self._invitation and not self.folder and time.monotonic() >= self._next_try:
            self._try_later()
            with contextlib.suppress(OSError, InputError):
                if (folder := open_folder(self._invitation.location)).accept(
                    self._invitation.token
                ):
                    self.folder = folder

    def staged(self, part: Encoded) -> StagedPart | Encoded:
        """The part as it is, for the driver to write, if it cannot be staged from here."""
        try:
            return stage_part(self.folder, part) if self.folder else part
        except OSError:
            self.folder = None
            self._try_later()
            return part
