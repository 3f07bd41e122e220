"""The election. The controller is whoever's socket is at the controller's path, and it touches that file to show life.

A candidate renames its own socket over the path. Of several that do so at once the last wins, and the others see that
and step down. Two controllers for a moment do no harm, since limits only steer eviction.
"""

import contextlib
import os
import secrets
import socket
import time

from robinhood._control.link import socket_identity

# A round may wait two seconds for the RBC server.
_SILENCE_S = 5.0


class Seat:
    def __init__(self, path: str) -> None:
        self._path = path
        self._identity: tuple[int, int] | None = None

    def is_vacant(self, is_connected: bool) -> bool:
        """`is_connected` says that this process has a connection to the controller, so there is no need to try one."""
        try:
            if abs(time.time() - os.stat(self._path).st_mtime) > _SILENCE_S:
                return True
            if not is_connected:
                with socket.socket(socket.AF_UNIX) as probe, contextlib.suppress(BlockingIOError):
                    probe.setblocking(False)
                    probe.connect(self._path)
        except (FileNotFoundError, ConnectionRefusedError):
            return True
        return False

    def draft_path(self) -> str:
        """Where to bind a socket for `take`. It is no longer than the real path."""
        return os.path.join(os.path.dirname(self._path), f"{secrets.token_hex(5)}.sock")

    def take(self, draft_path: str) -> None:
        self._identity = socket_identity(draft_path)
        os.replace(draft_path, self._path)

    def keep(self) -> bool:
        """Whether it is still ours."""
        if socket_identity(self._path) != self._identity:
            return False
        with contextlib.suppress(FileNotFoundError):
            os.utime(self._path)
        return True

    def leave(self) -> None:
        if socket_identity(self._path) == self._identity:
            with contextlib.suppress(FileNotFoundError):
                os.unlink(self._path)
