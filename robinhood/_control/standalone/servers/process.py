"""A cache server's process, which outlives a crash of its controller and is adopted by the next one.

The process inherits a locked file that holds its id. So the lock is held exactly while the process lives, frozen or
not, and an id that the system has since given to something else is never signalled.
"""

import contextlib
import os
import shutil
import signal
import stat
import subprocess
import time
from collections.abc import Mapping, Sequence
from pathlib import Path

from robinhood._control.runtime_dir import holder_pid, try_lock
from robinhood._errors import ServiceError

# Matches the name that `layout` gives to a partition's files.
SOCKET_STEM = "*-????????"

# The child writes its own id, so that there is no moment at which a crash of the controller loses it.
_LAUNCHER = 'echo $$ && exec "$@" 3>&1 1>&2'
_EXIT_TIMEOUT_S = 5.0


class ServerProcess:
    def __init__(self, socket_path: str, program: str) -> None:
        self.address, self._socket, self._program = socket_path, Path(socket_path), program
        self.pid_file = self._socket.with_suffix(f".{program}.pid")
        self._log_file = self._socket.with_suffix(".log")
        self._child: subprocess.Popen[bytes] | None = None

    @classmethod
    def found_in(cls, folder: str) -> list["ServerProcess"]:
        """Those that earlier controllers started, whether or not they still run."""
        names = (path.name.split(".") for path in Path(folder).glob(f"{SOCKET_STEM}.*.pid"))
        return [cls(os.path.join(folder, f"{name[0]}.sock"), name[1]) for name in names if len(name) == 3]

    @property
    def pid(self) -> int | None:
        return holder_pid(self.pid_file) if self._child is None else self._child.pid

    def is_running(self) -> bool:
        if self._child is not None:
            return self._child.poll() is None
        if lock := try_lock(self.pid_file):
            lock.close()
        return lock is None

    def is_open_to_all(self) -> bool:
        try:
            return bool(self._socket.stat().st_mode & stat.S_IWOTH)
        except OSError:
            return False

    def start(self, arguments: Sequence[str], environment: Mapping[str, str]) -> None:
        path = shutil.which(self._program)
        if path is None:
            raise ServiceError(
                f"{self._program} is not installed, or not on PATH. Install it (`apt install {self._program}`), "
                'give each backend the `address` of a running one, or set store = "memory"'
            )
        lock = try_lock(self.pid_file)
        if lock is None:
            raise ServiceError(f"another {self._program} still holds {self.pid_file}")
        try:
            with lock, open(self._log_file, "wb") as log:
                lock.truncate()
                self._child = subprocess.Popen(
                    ["/bin/sh", "-c", _LAUNCHER, "sh", os.path.abspath(path), *arguments],
                    stdin=subprocess.DEVNULL,
                    stdout=lock,
                    stderr=log,
                    cwd=self._socket.parent,
                    env={**environment, **os.environ},
                )
        except OSError as error:
            raise ServiceError(f"cannot start {self._program}: {error}") from None

    def stop(self) -> None:
        """A cache has nothing to save, and SIGKILL also ends one that is frozen."""
        deadline = time.monotonic() + _EXIT_TIMEOUT_S
        while self.is_running():
            if time.monotonic() > deadline:
                raise ServiceError(f"{self._program} (process {self.pid}) cannot be stopped; it holds {self.pid_file}")
            if pid := self.pid:
                with contextlib.suppress(ProcessLookupError, PermissionError):
                    os.kill(pid, signal.SIGKILL)
            time.sleep(0.002)
        for path in (self._socket, self.pid_file, self._log_file):
            path.unlink(missing_ok=True)

    def last_words(self) -> str:
        status = "" if self._child is None else f" with status {self._child.returncode}"
        lines: list[str] = []
        with contextlib.suppress(OSError):
            lines = self._log_file.read_text(errors="replace").strip().splitlines()[-1:]
        return ": ".join([f"{self._program} exited{status}", *lines])
