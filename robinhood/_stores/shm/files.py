"""The files behind a pool: whether they can be trusted, their space, and locks on them."""

import ctypes
import errno
import fcntl
import mmap
import os
import stat
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from threading import get_ident
from weakref import ref

from robinhood._errors import ServiceError
from robinhood._units import MB, format_size

TRY_LOCK, UNLOCK = fcntl.LOCK_EX | fcntl.LOCK_NB, fcntl.LOCK_UN

# A signal makes the system undo a reservation, so a large one might never end.
_STEP_BYTES = 8 * MB

# `fcntl.flock` lets go of the GIL. A busy thread would then keep it for 5 ms, with every other worker locked out.
flock: Callable[[int, int], int] = ctypes.PyDLL(None).flock


class Descriptor:
    """An open file to take a lock on. Two of them exclude each other, also within one thread."""

    fd = -1
    # The thread that is using it to take the writers' lock.
    thread = 0

    def __init__(self, path: str) -> None:
        self.pid = os.getpid()
        _descriptors.add(ref(self, _descriptors.discard))
        self.fd = os.open(path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK)

    def close(self, _close: Callable[[int], None] = os.close) -> None:
        fd, self.fd = self.fd, -1
        if fd >= 0:
            _close(fd)

    __del__ = close


_descriptors: set["ref[Descriptor]"] = set()


def interrupts_a_write() -> bool:
    """Whether the caller is a signal handler or a finaliser, whose own thread may have the lock that it waits for."""
    thread = get_ident()
    return any(descriptor.thread == thread for descriptor in _all_descriptors())


def _all_descriptors() -> list[Descriptor]:
    return [descriptor for reference in _descriptors.copy() if (descriptor := reference())]


def close_inherited() -> None:
    """In a forked child. A lock would otherwise outlive a parent that is killed while it has it."""
    for descriptor in _all_descriptors():
        if descriptor.pid != os.getpid():
            descriptor.close()
            descriptor.thread = 0


os.register_at_fork(after_in_child=close_inherited)


@contextmanager
def try_lock(path: str) -> Iterator[bool]:
    descriptor = Descriptor(path)
    try:
        yield flock(descriptor.fd, TRY_LOCK) == 0
    finally:
        flock(descriptor.fd, UNLOCK)
        descriptor.close()


def make_folder(folder: str) -> None:
    try:
        os.makedirs(folder, mode=0o700, exist_ok=True)
        check_private(folder, os.lstat(folder), stat.S_ISDIR)
    except OSError as error:
        if error.errno is None:
            raise
        raise ServiceError(f"cannot create {folder}: {error.strerror}. Name another folder as `runtime_dir`") from None


def check_private(path: str, info: os.stat_result, is_right_kind: Callable[[int], bool] = stat.S_ISREG) -> None:
    if not is_right_kind(info.st_mode):
        problem = "it is a link, or the wrong kind of file"
    elif info.st_uid != os.geteuid():
        problem = f"it belongs to user {info.st_uid}"
    elif info.st_mode & (stat.S_IWGRP | stat.S_IWOTH):
        problem = "other users can write to it"
    else:
        return
    raise ServiceError(
        f"{path} is refused, because {problem} and cache entries can run code when they are read. "
        "Remove it, or name another folder as `runtime_dir`"
    )


def map_file(path: str, least_bytes: int = 0) -> tuple[mmap.mmap, os.stat_result]:
    """All of a file. With `least_bytes`, it is created or extended to that size."""
    with suppress(FileNotFoundError):
        check_private(path, os.lstat(path))
    fd = os.open(path, os.O_RDWR | os.O_NOFOLLOW | (os.O_CREAT if least_bytes else 0), 0o600)
    try:
        check_private(path, info := os.fstat(fd))
        # Touching a page that the file system has no room for would kill the process with SIGBUS.
        if info.st_size < least_bytes or info.st_blocks * 512 < info.st_size:
            _reserve(path, fd, max(least_bytes, info.st_size))
        return mmap.mmap(fd, 0), info
    finally:
        os.close(fd)


def free_bytes(folder: str) -> float:
    info = os.statvfs(folder)
    # A tmpfs with no limit has no blocks.
    return info.f_bavail * info.f_frsize if info.f_blocks else float("inf")


def check_room(folder: str, size_bytes: int) -> None:
    if free_bytes(folder) < size_bytes:
        raise _no_room(folder, size_bytes)


def _reserve(path: str, fd: int, size_bytes: int) -> None:
    try:
        if not hasattr(os, "posix_fallocate"):
            os.ftruncate(fd, size_bytes)
            return
        for start in range(0, size_bytes, _STEP_BYTES):
            os.posix_fallocate(fd, start, min(_STEP_BYTES, size_bytes - start))
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.ENOMEM):
            raise
        raise _no_room(os.path.dirname(path), size_bytes, error.strerror) from None


def _no_room(folder: str, size_bytes: int, reason: str | None = None) -> ServiceError:
    reason = reason or f"it has {format_size(free_bytes(folder))} free"
    return ServiceError(
        f"memory: cannot reserve {format_size(size_bytes)} in {os.path.dirname(folder)}: {reason}. Lower `memory`, "
        "give that folder more room (in Docker, with --shm-size), or name another as `runtime_dir`"
    )
