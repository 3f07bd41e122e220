"""`robinhood remove`."""

import os
import time
from contextlib import suppress

from robinhood._config import Config, layout
from robinhood._errors import ServiceError
from robinhood._stores.shm import files
from robinhood._stores.shm.anchor import Anchor
from robinhood._stores.shm.pool import FILE_PREFIX

_WAIT_S, _RETRY_S = 10.0, 0.01


def size_bytes(config: Config) -> int:
    """That of the app's pool, or zero if it has none."""
    try:
        return sum(e.stat().st_size for e in os.scandir(layout.runtime_dir(config)) if e.name.startswith(FILE_PREFIX))
    except OSError:
        return 0


def remove(config: Config) -> int | None:
    """Delete the pool, and return its size; None if there was none. A worker that is still running makes a new one."""
    folder, deadline_s = layout.runtime_dir(config), time.monotonic() + _WAIT_S
    if not os.path.lexists(folder):
        _clear(layout.socket_dir(config))
        return None
    files.make_folder(folder)
    while True:
        with files.try_lock(folder) as locked:
            if locked:
                freed_bytes = size_bytes(config)
                with suppress(ServiceError):
                    Anchor(folder).reset()
                for each in {folder, layout.socket_dir(config)}:
                    _clear(each)
                return freed_bytes
        if time.monotonic() > deadline_s:
            raise ServiceError(f"a process is building the pool in {folder}; try again when it has done")
        time.sleep(_RETRY_S)


def _clear(folder: str) -> None:
    if not os.path.lexists(folder):
        return
    files.make_folder(folder)
    for entry in list(os.scandir(folder)):
        with suppress(FileNotFoundError, IsADirectoryError):
            if not entry.name.endswith(".pid") or _is_abandoned(entry.path):
                os.unlink(entry.path)
    with suppress(OSError):
        os.rmdir(folder)


def _is_abandoned(path: str) -> bool:
    """A running `robinhood controller` keeps its file, which is what stops a second one."""
    with files.try_lock(path) as locked:
        return locked
