"""The embedded store: partitions in this process's own memory, each bounded in bytes.

An entry is charged `len(key) + len(data) + ENTRY_OVERHEAD_BYTES`. The key and data are the stored ones: the client adds
a prefix to the caller's key, and a header to the serialised value. Pinned writes (a backend's generation, the lease of
a load under way) are free and outside the eviction order, so the policy sees exactly one insertion for each miss.
"""

import threading
from collections.abc import Hashable, Sequence
from time import monotonic

from robinhood._eviction import DEFAULT_EVICTION, EVICTIONS
from robinhood._stores.base import Found, NoRoomLog, Outcome, Skim, Write
from robinhood._stores.heap import HeapTrimmer

# What CPython spends on an entry besides its bytes: object headers, slots in tables, and the policy's ghosts.
ENTRY_OVERHEAD_BYTES = 500
# Each new entry pays for a look at this many old ones, so that about an eighth of the entries have expired.
_SWEPT_PER_WRITE = 4


class MemoryPartition:
    def __init__(self, name: str, eviction: str, trimmer: HeapTrimmer) -> None:
        self._policy, self._trimmer = EVICTIONS[eviction], trimmer
        self._no_room = NoRoomLog(f"the partition {name!r}")
        self.reset()

    def reset(self) -> None:
        """Start again with no entries and no memory. It takes no lock, so it is safe in a forked child."""
        self._lock = threading.Lock()
        self._order = self._policy(0)
        self._entries: dict[Hashable, tuple[bytes, float]] = {}
        self._pinned: dict[bytes, bytes] = {}
        self._unswept: list[Hashable] = []
        self.sized = False

    def size(self) -> tuple[int, int]:
        return self._order.capacity_bytes, self._order.used_bytes

    def resize(self, limit_bytes: int) -> None:
        with self._lock:
            self.sized = True
            for victim in self._order.resize(limit_bytes):
                del self._entries[victim]
            if len(self._unswept) > len(self._entries):
                self._unswept = []

    def ask(self, keys: Sequence[bytes]) -> Found:
        found = {}
        now_s = monotonic()
        with self._lock:
            for key in keys:
                if (entry := self._entries.get(key)) is None:
                    if key in self._pinned:
                        found[key] = self._pinned[key]
                elif now_s < entry[1]:
                    found[key] = entry[0]
                    self._order.hit(key)
                else:
                    self._remove(key)
        return found

    def answer(self, ticket: Found, skim: Skim | None = None) -> Found:
        return ticket

    async def answer_async(self, ticket: Found) -> Found:
        return ticket

    async def set(self, writes: Sequence[Write]) -> list[Outcome]:
        with self._lock:
            outcomes = [self._write(write) for write in writes]
        return self._no_room.note(writes, outcomes)

    async def swap(self, writes: Sequence[Write]) -> list[Outcome]:
        with self._lock:
            outcomes = [self._write(write) if self._holds(write) else Outcome.CONFLICT for write in writes]
        return self._no_room.note(writes, outcomes)

    async def delete(self, keys: Sequence[bytes]) -> bool:
        self.discard(keys)
        return True

    def discard(self, keys: Sequence[bytes]) -> None:
        with self._lock:
            for key in keys:
                self._remove(key)

    def _holds(self, write: Write) -> bool:
        entry = self._entries.get(write.key)
        present = self._pinned.get(write.key) if entry is None else entry[0]
        if present is None or write.expected is None:
            return present is write.expected
        return present.startswith(write.expected)

    def _write(self, write: Write) -> Outcome:
        self._trimmer.note_write(len(write.data or b""))
        try:
            return self._put(write)
        except BaseException:
            self._empty()
            raise

    def _put(self, write: Write) -> Outcome:
        key, data = write.key, write.data
        self._remove(key)
        if data is None:
            return Outcome.STORED
        if write.pinned:
            self._pinned[key] = data
            return Outcome.STORED
        now_s = monotonic()
        self._sweep(now_s)
        self._entries[key] = (data, now_s + write.ttl_s)
        for victim in self._order.insert(key, len(key) + len(data) + ENTRY_OVERHEAD_BYTES):
            del self._entries[victim]
        return Outcome.STORED if key in self._entries else Outcome.FAILED

    def _sweep(self, now_s: float) -> None:
        """Drop expired entries that nobody reads. They would push out live ones, and look like need to the policy."""
        unswept = self._unswept = self._unswept or list(reversed(self._entries))
        for key in unswept[-_SWEPT_PER_WRITE:]:
            if (entry := self._entries.get(key)) is not None and entry[1] <= now_s:
                self._order.remove(key)
                del self._entries[key]
        del unswept[-_SWEPT_PER_WRITE:]

    def _remove(self, key: bytes) -> None:
        try:
            self._order.remove(key)
            self._entries.pop(key, None)
        except BaseException:
            self._empty()
            raise
        self._pinned.pop(key, None)

    def _empty(self) -> None:
        """An exception from a signal handler has left the entries and their order out of step."""
        self._order, self._entries, self._unswept = self._policy(self._order.capacity_bytes), {}, []


class MemoryStore:
    """The client reads and writes the partitions; the controller's thread calls `sizes` and `resize`."""

    def __init__(self, eviction: str = DEFAULT_EVICTION) -> None:
        self._eviction = eviction
        self._partitions: dict[str, MemoryPartition] = {}
        self._trimmer = HeapTrimmer(lambda: sum(limit_bytes for limit_bytes, _ in self.sizes().values()))

    def partition(self, name: str) -> MemoryPartition:
        """A new partition holds nothing until it is given a size."""
        return self._partitions.get(name) or self._partitions.setdefault(
            name, MemoryPartition(name, self._eviction, self._trimmer)
        )

    def sizes(self) -> dict[str, tuple[int, int]]:
        """(limit_bytes, used_bytes) of every partition that has been given a size."""
        return {name: partition.size() for name, partition in self._partitions.copy().items() if partition.sized}

    def resize(self, partition: str, limit_bytes: int) -> None:
        self.partition(partition).resize(int(limit_bytes))

    def after_fork(self) -> None:
        """A child starts empty: its copy may be halfway through a change, and would not hear its parent's deletes."""
        for partition in self._partitions.values():
            partition.reset()
