"""Exact LRU for every partition of every app server, laid out so that the processor seldom waits for memory.

A partition is a log. Storing or reading an item appends an entry, and a read leaves a hole where the item was before,
so the log is in order of recency. To evict is to move the log's `oldest` mark forward. The entries from `shadow` up to
that mark are the keys evicted last, which only `cliffhanger` needs.

One hash table leads from a key to its latest entry, even if that has been evicted. When a log or the table is full,
`compacted` builds both again from what is still alive.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from robinhood._errors import ConfigError
from testbed.simulator.compiled import allocating_kernel, kernel, prefetch, step

MAX_ITEMS = 2**26
# The entry of a key that has none. It is a hole, and lies before every log.
NOWHERE = 0

# A hole has no size.
_ENTRY = np.dtype([("key", np.uint64), ("size_bytes", np.int32), ("expires_s", np.float32)])
_SLOT = np.dtype([("tag", np.uint32), ("entry", np.uint32)])
_MARKS = ("start", "shadow", "oldest", "next", "end")
_SIZES = ("capacity_bytes", "used_bytes", "shadow_capacity_bytes", "shadow_bytes", "size_classes")
# Only for `merging`: its hand, how many unread items that has met in a row, and how many items there are.
_MERGING = ("hand", "unread", "items")
_LOG = np.dtype([(name, np.int64) for name in _MARKS + _SIZES + _MERGING])

# New logs have room for this many entries for each one that is alive, and for this many more in all.
_ROOM_PER_ITEM = 5
_LEAST_ROOM = 2**18
# A blind eviction clears this many neighbouring entries at a time.
_BLIND_RUN = 16


class Lru(NamedTuple):
    entries: NDArray[Any]
    logs: NDArray[Any]
    slots: NDArray[Any]
    # One number: how many more keys the table can take.
    spare_slots: NDArray[np.int64]


def new_lru(partitions: int) -> Lru:
    return Lru(np.zeros(1, _ENTRY), np.zeros(partitions, _LOG), np.zeros(1, _SLOT), np.zeros(1, np.int64))


def compacted(lru: Lru, least_room: NDArray[np.int64], scrap: NDArray[Any]) -> Lru:
    """The same items, with at least `least_room` free entries in each log. `lru` is no good afterwards.

    Fresh memory is slow to touch, so `scrap`, the entries of the Lru before, is used again if it is large enough.
    """
    logs = lru.logs
    alive = _count_alive(lru)
    if alive.sum() > MAX_ITEMS:
        raise ConfigError(f"the caches hold over {MAX_ITEMS:,} items, the limit; use less memory or larger objects")
    room = _ROOM_PER_ITEM * int(alive.sum()) + _LEAST_ROOM
    # Most of the room goes to the logs that have been growing fastest.
    growth = logs["next"] - logs["start"] + 1
    lengths = alive + least_room + 1 + (room * (0.9 * growth / growth.sum() + 0.1 / len(logs))).astype(np.int64)
    slots = 1 << (4 * int(alive.sum()) + 2 * int(least_room.max()) + _LEAST_ROOM // 4).bit_length()
    table = lru.slots if len(lru.slots) >= slots else np.empty(slots, _SLOT)
    table.view(np.uint64).fill(NOWHERE)
    entries = scrap if len(scrap) > lengths.sum() else np.empty(int(1.2 * lengths.sum()), _ENTRY)
    fresh = Lru(entries, logs.copy(), table, np.array([len(table) // 2]))
    fresh.entries[NOWHERE] = (0, 0, 0)
    fresh.logs["end"] = 1 + np.cumsum(lengths)
    fresh.logs["next"] = fresh.logs["end"] - lengths
    _copy_alive(lru, fresh)
    return fresh


@step
def has_room(lru: Lru, log: Any, entries: int) -> bool:
    room: bool = log.next + entries <= log.end and entries <= lru.spare_slots[0]
    return room


@step
def expect(lru: Lru, soon: np.uint64, later: np.uint64) -> None:
    """Fetch the entry of a key that comes soon, and the slot of one that comes later."""
    prefetch(lru.slots, _home(lru, later))
    slot = lru.slots[_home(lru, soon)]
    prefetch(lru.entries, slot.entry * (slot.tag == np.uint32(soon)))


@step
def find(lru: Lru, key: np.uint64) -> Any:
    """The key's slot, or the empty one that it would take."""
    at = _home(lru, key)
    while True:
        slot = lru.slots[at]
        if slot.entry == NOWHERE or (slot.tag == np.uint32(key) and lru.entries[slot.entry].key == key):
            return slot
        at = (at + np.uint64(1)) & np.uint64(len(lru.slots) - 1)


@step
def touch(lru: Lru, log: Any, slot: Any) -> None:
    entry = lru.entries[slot.entry]
    _append(lru, log, slot, entry.key, entry.size_bytes, entry.expires_s)
    entry.size_bytes = 0


@step
def insert(lru: Lru, log: Any, key: np.uint64, size_bytes: int, expires_s: float, may_borrow: bool) -> None:
    """Add an item that is absent. The caller then evicts for it."""
    if may_borrow or size_bytes <= log.capacity_bytes:
        _append(lru, log, find(lru, key), key, size_bytes, expires_s)
        lru.spare_slots[0] -= 1
        log.used_bytes += size_bytes
        log.items += 1


@step
def remove(lru: Lru, log: Any, at: int) -> None:
    if at >= log.oldest:
        log.used_bytes -= lru.entries[at].size_bytes
        log.items -= lru.entries[at].size_bytes != 0
    elif at >= log.shadow:
        log.shadow_bytes -= lru.entries[at].size_bytes
    lru.entries[at].size_bytes = 0


@step
def evict(lru: Lru, log: Any) -> None:
    while log.used_bytes > log.capacity_bytes:
        size_bytes = lru.entries[log.oldest].size_bytes
        log.used_bytes -= size_bytes
        log.shadow_bytes += size_bytes
        log.oldest += 1
    # Many logs are read and written in turn, more than the processor follows by itself.
    prefetch(lru.entries, log.oldest + 8)
    prefetch(lru.entries, log.next + 8)
    if not log.shadow_capacity_bytes:
        log.shadow, log.shadow_bytes = log.oldest, 0
    while log.shadow_bytes > log.shadow_capacity_bytes:
        log.shadow_bytes -= lru.entries[log.shadow].size_bytes
        log.shadow += 1


@kernel
def evict_oldest(lru: Lru) -> None:
    """Bring every partition within its capacity, as the embedded store does."""
    for log in lru.logs:
        evict(lru, log)


@kernel
def evict_blindly(lru: Lru, seed: int) -> None:
    """Bring every partition within its capacity as memcached does, which gives up a page with all that is on it."""
    state = np.uint64(seed)
    for log in lru.logs:
        while log.used_bytes > log.capacity_bytes:
            # Knuth's MMIX generator.
            state = state * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
            start = log.next - 1 - np.int64(state >> np.uint64(32)) % (log.next - log.oldest + _BLIND_RUN - 1)
            for at in range(max(start, log.oldest), min(start + _BLIND_RUN, log.next)):
                if log.used_bytes > log.capacity_bytes:
                    remove(lru, log, at)


@step
def _home(lru: Lru, key: np.uint64) -> np.uint64:
    return key >> np.uint64(32) & np.uint64(len(lru.slots) - 1)


@step
def _append(lru: Lru, log: Any, slot: Any, key: np.uint64, size_bytes: int, expires_s: float) -> None:
    entry = lru.entries[np.uint64(log.next)]
    entry.key, entry.size_bytes, entry.expires_s = key, size_bytes, expires_s
    slot.tag, slot.entry = key, log.next
    log.next += 1


@allocating_kernel
def _count_alive(lru: Lru) -> NDArray[np.int64]:
    alive = np.zeros(len(lru.logs), np.int64)
    for number, log in enumerate(lru.logs):
        for at in range(log.shadow, log.next):
            alive[number] += lru.entries[at].size_bytes != 0
    return alive


@kernel
def _copy_alive(old: Lru, new: Lru) -> None:
    for number, was in enumerate(old.logs):
        log = new.logs[number]
        log.shadow = log.next
        _copy_entries(old, new, log, was.shadow, was.oldest)
        log.oldest = log.next
        hand = min(max(was.hand, was.oldest), was.next)
        _copy_entries(old, new, log, was.oldest, hand)
        log.hand = log.next
        _copy_entries(old, new, log, hand, was.next)
        log.start = log.next
        _index(new, log)


@step
def _copy_entries(old: Lru, new: Lru, log: Any, first: int, stop: int) -> None:
    for at in range(first, stop):
        # A hole is copied too and then overwritten, which is faster than guessing wrong about a branch.
        new.entries[log.next] = old.entries[at]
        log.next += old.entries[at].size_bytes != 0


@step
def _index(lru: Lru, log: Any) -> None:
    for at in range(log.shadow, log.next):
        prefetch(lru.slots, _home(lru, lru.entries[min(at + 16, log.next - 1)].key))
        slot = find(lru, lru.entries[at].key)
        slot.tag, slot.entry = lru.entries[at].key, at
    lru.spare_slots[0] -= log.next - log.shadow
