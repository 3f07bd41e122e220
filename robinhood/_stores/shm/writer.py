"""Changes to a pool: prepared without the lock, and made under it a few at a time."""

from collections.abc import Iterable
from time import perf_counter
from zlib import crc32

from robinhood._stores.base import Outcome
from robinhood._stores.shm import pieces, resize
from robinhood._stores.shm.anchor import FENCE_MASK
from robinhood._stores.shm.format import DUE, ITEM, PINNED
from robinhood._stores.shm.index import ABSENT, Head, Index, checksum
from robinhood._stores.shm.pool import Pool
from robinhood._stores.shm.segments import BOOKKEEPING, kind_and_expiry

# No step of a merge starts after a batch has spent this long on them, or twice as long if it has much to write.
UPKEEP_S = 0.00025

# In the place of what a write expects: it is made whatever is there.
ANYTHING = object()

# The name and its CRC-32, the data or None, its length word and checksum, owner, kind, expiry, and what is expected.
Change = tuple[bytes, int, bytes | None, int, int, int, int, int, object]

_STORED, _CONFLICT, _FAILED = Outcome.STORED, Outcome.CONFLICT, Outcome.FAILED
_pack_item = ITEM.pack


def prepare(name: bytes, data: bytes | None, ttl_s: float, owner: int, expected: object, flags: int = 0) -> Change:
    """Checksums are worked out here, because that lets go of the GIL."""
    name_crc = crc32(name)
    if data is None:
        return name, name_crc, None, 0, 0, owner, 0, 0, expected
    length = len(data) | flags
    kind, expiry = kind_and_expiry(ttl_s)
    return name, name_crc, data, length, checksum(name_crc, length, data), owner, kind, expiry, expected


class Batch:
    """The changes of one call, which share its time for upkeep."""

    __slots__ = ("changes", "left_bytes", "outcomes", "pool", "upkeep_s")

    def __init__(self) -> None:
        # What the call is about to write. Room is made for it at once, or a large value could evict its own pieces.
        self.left_bytes, self.upkeep_s = 0, UPKEEP_S
        self.outcomes: list[Outcome] = []
        self.changes: Iterable[Change]
        self.pool: Pool

    def apply(self) -> bool:
        """Make `changes` in `pool`, under its lock. False if it is no longer the current one."""
        pool = self.pool
        if not pool.is_current():
            return False
        successor = pool.successor()
        for change in self.changes:
            self.outcomes.append(self._make(pool, successor, *change))
            self.left_bytes -= len(change[2] or b"")
        if pool.segments.state[DUE] and self.upkeep_s > 0:
            deadline_s = perf_counter() + self.upkeep_s
            pool.merger.keep_up(deadline_s)
            self.upkeep_s = deadline_s - perf_counter()
        return True

    def _make(
        self,
        pool: Pool,
        successor: Pool | None,
        name: bytes,
        name_crc: int,
        data: bytes | None,
        length: int,
        crc: int,
        owner: int,
        kind: int,
        expiry: int,
        expected: object,
    ) -> Outcome:
        index, segments = pool.index, pool.segments
        # Read once, and first: if a delete moves it from here on, the new item is void like the old one.
        fence = pool.anchor.fences[name_crc & FENCE_MASK]
        digest = index.digest(name)
        slot, is_expected = index.claim(digest), True
        if expected is not ANYTHING:
            present = None if slot == ABSENT else index.read(index.slots[slot], digest, name_crc, fence)
            is_expected = _is_expected(index, name, present, expected)
        if successor is not None:
            # Also for a conflict, after which the caller takes an evicted entry to be gone.
            resize.forget(pool, slot, digest, successor)
        if not is_expected:
            return _CONFLICT
        if data is None:
            if slot != ABSENT:
                index.slots[slot] = 0
            return _STORED
        if len(data) > pool.shape.piece_bytes:
            return _FAILED
        item = _pack_item(crc ^ fence, length, expiry, digest) + data
        if not (place := segments.append(owner, kind, item, expiry)):
            start_s = perf_counter()
            pool.merger.make_room(owner, max(self.left_bytes, 0) // (segments.size_bytes * 7 // 8) + 1)
            self.upkeep_s -= perf_counter() - start_s
            if not (place := segments.append(owner, kind, item, expiry)):
                return _FAILED
        count = PINNED if owner == BOOKKEEPING else 0 if slot == ABSENT else index.counts[slot] % PINNED
        slot = index.link(slot, digest, place, count)
        if successor is not None:
            resize.settle(pool, successor, slot)
        return _STORED


def _is_expected(index: Index, name: bytes, present: bytes | None, expected: object) -> bool:
    if type(expected) is not bytes:
        return present is None or (type(present) is Head and pieces.join(index, name, present) is None)
    if type(present) is Head:
        # The rest may be megabytes, and would be read under the lock.
        present = pieces.first(index, name, present)
        return present is not None and present.startswith(expected[: len(present)])
    return present is not None and present.startswith(expected)
