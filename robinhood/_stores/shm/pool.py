"""One pool, as a process has it mapped."""

import os
from collections.abc import Callable, Sequence
from functools import cache, partial
from hashlib import blake2b
from pathlib import Path
from typing import Any

from robinhood import _native
from robinhood._config.schema import MAX_SHM_BYTES, MIN_SHM_BYTES
from robinhood._errors import ServiceError
from robinhood._interruptions import raise_if_interruption
from robinhood._stores.base import Found
from robinhood._stores.shm import files, format, pieces
from robinhood._stores.shm.anchor import NEXT_ID, POOL_ID, Anchor
from robinhood._stores.shm.index import Head, Index
from robinhood._stores.shm.merge import Merger
from robinhood._stores.shm.segments import Segments

FILE_PREFIX = "pool."


class DamagedError(Exception):
    """The file is no pool of this version and this boot."""


class Pool:
    def __init__(self, anchor: Anchor, pool_id: int, new: tuple[int, bytes] | None = None) -> None:
        """Open a pool, or create one with the size and salt in `new`. Nobody else uses it until it is current."""
        self.anchor, self.id, self.path = anchor, pool_id, os.path.join(anchor.folder, file_name(pool_id))
        self._current = anchor.words
        self._successor: Pool | None = None
        try:
            self.data, self._info = files.map_file(self.path, new[0] if new else 0)
        except ValueError:
            raise DamagedError("its file is empty") from None
        size_bytes = len(self.data)
        if not MIN_SHM_BYTES <= size_bytes <= MAX_SHM_BYTES:
            raise DamagedError("its file has the wrong size")
        self.salt: bytes = new[1] if new else format.HEADER.unpack_from(self.data)[3]
        self._header = format.pack_header(pool_id, size_bytes, self.salt, _boot_id())
        self.shape = format.geometry(size_bytes)
        self.segments = Segments(self.data, self.shape, anchor)
        if new:
            self.data[: len(self._header)] = self._header
            self.segments.format()
        elif self.data[: len(self._header)] != self._header:
            raise DamagedError("its header is damaged, or is from before the host last started")
        self.index = Index(self.data, self.shape, self.segments, anchor, self.salt)
        self.table = self._accelerated_table()
        self.merger = Merger(self.data, self.segments, self.index, (self.table or self.index).scan)
        # Nothing here refers back to the pool, so its memory is unmapped as soon as it is let go.
        self.read: Callable[[Sequence[bytes]], Found] = self.table.read if self.table else partial(_read, self.index)

    def is_current(self) -> bool:
        return self._current[POOL_ID] == self.id

    def successor(self) -> "Pool | None":
        """Under the lock: the pool that this one's entries are being moved to. A move that cannot go on is ended."""
        next_id, successor = self._current[NEXT_ID], self._successor
        if not next_id or (successor is not None and successor.id == next_id):
            return successor if next_id else None
        try:
            if next_id != self.id and (successor := Pool(self.anchor, next_id)).salt == self.salt:
                self._successor = successor
                return successor
        except (OSError, ServiceError, DamagedError) as error:
            raise_if_interruption(error)
        self._current[NEXT_ID] = 0
        return None

    def forget_successor(self) -> None:
        """Unmap it, if the move has been given up."""
        if not self._current[NEXT_ID]:
            self._successor = None

    def is_sound(self) -> bool:
        """Damage anywhere else only costs the entries that it touches."""
        try:
            info = os.stat(self.path)
        except FileNotFoundError:
            return False
        if not os.path.samestat(info, self._info) or info.st_size != len(self.data):
            return False
        return self.data[: len(self._header)] == self._header and self.segments.is_sound()

    def _accelerated_table(self) -> Any:
        if _native.speedups is None:
            return None
        shape = self.shape
        return _native.speedups.Table(
            self.data,
            self.anchor.words,
            self.anchor.fences,
            self.id,
            self.salt,
            (shape.segments, shape.segment_bytes, shape.buckets),
            tuple(shape.columns_at[name] for name in ("ids", "opened", "fills", "expiries")),
            (shape.slots_at, shape.counts_at, shape.heap_at),
            partial(pieces.join, self.index),
        )


def _read(index: Index, names: Sequence[bytes]) -> Found:
    found, get = {}, index.get
    for name in names:
        if type(data := get(name)) is Head:
            data = pieces.join(index, name, data)
        if data is not None:
            found[name] = data
    return found


def file_name(pool_id: int) -> str:
    return f"{FILE_PREFIX}{pool_id:016x}"


def new_id() -> int:
    return int.from_bytes(os.urandom(8)) or 1


@cache
def _boot_id() -> bytes:
    """A pool on a disk may have lost any of its last writes when the host went down, deletes among them."""
    try:
        return blake2b(Path("/proc/sys/kernel/random/boot_id").read_bytes(), digest_size=16).digest()
    except FileNotFoundError:
        return bytes(16)
