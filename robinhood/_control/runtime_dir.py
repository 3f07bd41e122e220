"""The folder that holds an app server's sockets, locks and remembered sizes."""

import fcntl
import os
from pathlib import Path
from typing import BinaryIO

from robinhood._config import Config, layout
from robinhood._errors import ServiceError


def prepare(config: Config) -> None:
    folder = Path(layout.runtime_dir(config))
    try:
        if not folder.exists():
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            # Whatever the umask, and keeping a set-group-id bit from the parent: workers may be of the same group only.
            folder.chmod(folder.stat().st_mode | (0o775 if layout.trusts_all_users(config) else 0o770))
    except OSError as error:
        raise ServiceError(f"runtime_dir: cannot create {folder}: {error.strerror}") from None
    if not folder.is_dir() or layout.runtime_dir_problem(config):
        raise ServiceError(
            f"runtime_dir: {folder} must be a folder of this user or group that others cannot write to, "
            "because workers trust the sockets in it. Name a folder that does not exist yet, and it is made so."
        )


def try_lock(path: Path) -> BinaryIO | None:
    """An open file that stays locked until every process that has it is gone; None if some other process has it."""
    try:
        file = open(os.open(path, os.O_RDWR | os.O_CREAT, 0o660), "r+b", buffering=0)  # noqa: SIM115
    except OSError as error:
        raise ServiceError(f"runtime_dir: cannot write {path}: {error.strerror}") from None
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        file.close()
        return None
    return file


def holder_pid(path: Path) -> int | None:
    """The process id that the holder of a lock wrote into it."""
    try:
        text = path.read_bytes().strip()
    except OSError:
        return None
    return int(text) if text.isdigit() and int(text) > 0 else None
