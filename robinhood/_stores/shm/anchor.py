"""The anchor: the small file that outlasts pools, and whose lock writers take. Version 1, little-endian.

words      mark and version; the current pool's id; the number of limits; the id of the pool that entries are being
           moved to; how many slots have been; a digest of the last controller's settings; one more than the slot
           whose item a writer has yet to copy to that pool. Zero stands for none.
limits     for each partition: its id, and its limit and its ceiling in millionths of the pool
fences     a random word for each value of a key's CRC-32, less its upper bits
"""

import os
import struct
from collections.abc import Callable, Mapping
from threading import get_ident
from typing import TypeVar

from robinhood._config.names import MAX_BACKENDS
from robinhood._errors import ServiceError
from robinhood._interruptions import raise_if_interruption
from robinhood._stores.shm import files
from robinhood._stores.shm.files import TRY_LOCK, UNLOCK, flock

A = TypeVar("A")

VERSION = 1
FILE = "anchor"
POOL_ID, NEXT_ID, MOVED, SETTINGS, OWED = 1, 3, 4, 5, 6
FENCE_MASK = 2**14 - 1
WHOLE = 10**6

_NAME = b"RHANCH"
_MARK = _NAME + VERSION.to_bytes(2, "little")
_LIMITS, _LIMITS_AT = 2, 64
_FENCES_AT = _LIMITS_AT + 3 * 4 * MAX_BACKENDS
SIZE_BYTES = _FENCES_AT + 4 * (FENCE_MASK + 1)

# By a partition's id, its limit and its ceiling.
Limits = Mapping[int, tuple[int, int]]


class Anchor:
    def __init__(self, folder: str) -> None:
        files.make_folder(folder)
        self.folder, self._path = folder, os.path.join(folder, FILE)
        self._map, self._info = files.map_file(self._path, SIZE_BYTES)
        if self._map[: len(_NAME)] == _NAME and (version := int.from_bytes(self._map[6:8], "little")) != VERSION:
            raise ServiceError(
                f"{folder} has version {version} of the shared-memory layout, and this release has {VERSION}. "
                "Stop the processes that use it, and run `robinhood remove`"
            )
        view = memoryview(self._map)
        self.words = view[:_LIMITS_AT].cast("Q")
        self._limits = view[_LIMITS_AT:_FENCES_AT].cast("I")
        self.fences = view[_FENCES_AT:SIZE_BYTES].cast("I")
        self._last_limits: tuple[bytes, Limits] = b"", {}
        self._idle: list[files.Descriptor] = []
        self._for_accelerator: files.Descriptor | None = None

    @property
    def is_marked(self) -> bool:
        return self._map[: len(_MARK)] == _MARK

    def reset(self) -> None:
        """Leave no pool current, and no entry valid."""
        self.words[POOL_ID] = self.words[NEXT_ID] = 0
        self.move_all_fences()
        self._map[: len(_MARK)] = _MARK

    def is_in_place(self) -> bool:
        """False once the file has been deleted, after which new processes would not share it."""
        try:
            return os.path.samestat(os.stat(self._path), self._info)
        except OSError as error:
            raise_if_interruption(error)
            return False

    def move_fence(self, name_crc: int) -> None:
        self.fences[name_crc & FENCE_MASK] = int.from_bytes(os.urandom(4))

    def move_all_fences(self) -> None:
        self._map[_FENCES_AT:SIZE_BYTES] = os.urandom(SIZE_BYTES - _FENCES_AT)

    def limits(self) -> Limits:
        """The same object for as long as they are the same.

        The controller writes them without the lock. A mix of old and new ones does no harm.
        """
        data, last = self._limits[: 3 * min(self.words[_LIMITS], MAX_BACKENDS)].tobytes(), self._last_limits
        if data != last[0]:
            rows = struct.iter_unpack("<III", data)
            last = self._last_limits = data, {owner: (limit, ceiling) for owner, limit, ceiling in rows}
        return last[1]

    def set_limits(self, limits: Limits) -> None:
        rows = [(owner, *limit) for owner, limit in limits.items()][:MAX_BACKENDS]
        for at, number in enumerate(number for row in rows for number in row):
            self._limits[at] = number
        self.words[_LIMITS] = len(rows)

    def try_locked(self, work: Callable[[A], bool], argument: A) -> bool:
        """What `work` returns under the writers' lock, or False at once if somebody else has that."""
        descriptor = self._take_descriptor()
        if descriptor is None:
            return False
        try:
            descriptor.thread = get_ident()
            return flock(descriptor.fd, TRY_LOCK) == 0 and work(argument)
        finally:
            # This call comes first, so that no signal handler can run before it.
            flock(descriptor.fd, UNLOCK)
            descriptor.thread = 0
            self._idle.append(descriptor)

    def accelerators_fd(self) -> int:
        """One is enough, since the accelerator keeps the GIL. It is -1 until `try_locked` has had to open one."""
        if (descriptor := self._for_accelerator) is None or descriptor.fd < 0:
            try:
                descriptor = self._for_accelerator = self._idle.pop()
            except IndexError:
                return -1
        return descriptor.fd

    def _take_descriptor(self) -> files.Descriptor | None:
        try:
            # A fork closes them.
            while (descriptor := self._idle.pop()).fd < 0:
                pass
        except IndexError:
            descriptor = files.Descriptor(self._path)
            return descriptor if os.path.samestat(os.fstat(descriptor.fd), self._info) else None
        return descriptor
