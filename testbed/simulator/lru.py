"""Every partition of every app server, as LRU lists threaded through one array of entries, with one hash table.

An entry belongs to a list. List `2p` holds the items of partition `p`, and list `2p + 1` its shadow: the keys that it
evicted last, which only `cliffhanger` needs. The first entries of the array are the lists' heads. Lists are circular,
so a head's `older` is its list's newest entry, and its `newer` the oldest.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from robinhood._errors import ConfigError
from testbed.simulator.compiled import kernel, step

MAX_ENTRIES = 2**27
NONE = 0

_ENTRY = np.dtype(
    [
        ("key", np.uint64),
        ("newer", np.uint32),
        ("older", np.uint32),
        # The next entry in the same slot of the hash table, or the next free one.
        ("chain", np.uint32),
        ("owner", np.uint32),
        ("size_bytes", np.int32),
        ("expires_s", np.float32),
    ]
)
_LIST = np.dtype([("capacity_bytes", np.int64), ("used_bytes", np.int64), ("size_classes", np.int64)])
_POOL = np.dtype([("first_free", np.uint32), ("touched", np.uint32)])
_FIRST_SIZE = 2**12


class Lru(NamedTuple):
    entries: NDArray[Any]
    slots: NDArray[np.uint32]
    lists: NDArray[Any]
    # One record. Entries from `touched` on have never been used, so they take no real memory.
    pool: NDArray[Any]


def new_lru(partitions: int) -> Lru:
    heads = np.zeros(2 * partitions, _ENTRY)
    heads["newer"] = heads["older"] = np.arange(len(heads))
    pool = np.array([(NONE, len(heads))], _POOL)
    return Lru(heads, np.zeros(_FIRST_SIZE, np.uint32), np.zeros(len(heads), _LIST), pool)


def with_room(lru: Lru, more: int) -> Lru:
    """The same contents, with room for `more` entries."""
    touched = int(lru.pool["touched"][0])
    if touched > MAX_ENTRIES:
        raise ConfigError(f"the caches hold over {MAX_ENTRIES:,} items, the limit; use less memory or larger objects")
    if touched + more > len(lru.entries):
        entries = np.zeros(2 * (touched + more), _ENTRY)
        entries[:touched] = lru.entries[:touched]
        lru = lru._replace(entries=entries)
    if (wanted := 2 * touched + more) > len(lru.slots):
        old_slots, lru = lru.slots, lru._replace(slots=np.zeros(1 << wanted.bit_length(), np.uint32))
        _rehash(lru, old_slots)
    return lru


@step
def find(lru: Lru, key: np.uint64) -> int:
    at: int = lru.slots[_slot(lru, key)]
    while at != NONE and lru.entries[at].key != key:
        at = lru.entries[at].chain
    return at


@step
def touch(lru: Lru, at: int) -> None:
    _unlink(lru, at)
    _link(lru, at, lru.entries[at].owner)


@step
def insert(lru: Lru, key: np.uint64, owner: int, size_bytes: int, expires_s: float) -> None:
    """Add a key that is absent, and evict for it."""
    if size_bytes > lru.lists[owner].capacity_bytes:
        return
    lru.lists[owner].used_bytes += size_bytes
    _evict(lru, owner)
    pool = lru.pool[0]
    at = pool.first_free
    if at == NONE:
        at = pool.touched
        pool.touched += 1
    else:
        pool.first_free = lru.entries[at].chain
    entry = lru.entries[at]
    entry.key, entry.size_bytes, entry.expires_s = key, size_bytes, expires_s
    _chain(lru, at)
    _link(lru, at, owner)


@step
def remove(lru: Lru, at: int) -> None:
    entry = lru.entries[at]
    _unlink(lru, at)
    lru.lists[entry.owner].used_bytes -= entry.size_bytes
    slot = _slot(lru, entry.key)
    before = lru.slots[slot]
    if before == at:
        lru.slots[slot] = entry.chain
    else:
        while lru.entries[before].chain != at:
            before = lru.entries[before].chain
        lru.entries[before].chain = entry.chain
    entry.size_bytes = 0
    entry.chain = lru.pool[0].first_free
    lru.pool[0].first_free = at


@kernel
def evict_oldest(lru: Lru) -> None:
    """Bring every partition within its capacity, as the embedded store does."""
    for owner in range(0, len(lru.lists), 2):
        _evict(lru, owner)


@kernel
def evict_blindly(lru: Lru, start_share: float) -> None:
    """Bring every partition within its capacity as memcached does, which gives up a page with all that is on it.

    An entry's place in the array, like an item's page, says nothing of how hot it is.
    """
    over = np.count_nonzero(lru.lists.used_bytes > lru.lists.capacity_bytes)
    first, last = len(lru.lists), np.int64(lru.pool[0].touched)
    at = first + int(start_share * (last - first))
    while over:
        entry = lru.entries[at]
        owner = lru.lists[entry.owner]
        if entry.size_bytes and owner.used_bytes > owner.capacity_bytes:
            remove(lru, at)
            over -= owner.used_bytes <= owner.capacity_bytes
        at = at + 1 if at + 1 < last else first


@step
def _evict(lru: Lru, owner: int) -> None:
    items, shadow = lru.lists[owner], lru.lists[owner + 1]
    while items.used_bytes > items.capacity_bytes:
        oldest = lru.entries[owner].newer
        if shadow.capacity_bytes:
            _unlink(lru, oldest)
            _link(lru, oldest, owner + 1)
            items.used_bytes -= lru.entries[oldest].size_bytes
            shadow.used_bytes += lru.entries[oldest].size_bytes
        else:
            remove(lru, oldest)
    while shadow.used_bytes > shadow.capacity_bytes:
        remove(lru, lru.entries[owner + 1].newer)


@step
def _slot(lru: Lru, key: np.uint64) -> np.uint64:
    return key >> np.uint64(20) & np.uint64(len(lru.slots) - 1)


@step
def _chain(lru: Lru, at: int) -> None:
    slot = _slot(lru, lru.entries[at].key)
    lru.entries[at].chain = lru.slots[slot]
    lru.slots[slot] = at


@step
def _link(lru: Lru, at: int, owner: int) -> None:
    entry, head = lru.entries[at], lru.entries[np.uint32(owner)]
    entry.owner, entry.newer, entry.older = owner, owner, head.older
    lru.entries[head.older].newer = at
    head.older = at


@step
def _unlink(lru: Lru, at: int) -> None:
    entry = lru.entries[at]
    lru.entries[entry.newer].older = entry.older
    lru.entries[entry.older].newer = entry.newer


@kernel
def _rehash(lru: Lru, old_slots: NDArray[np.uint32]) -> None:
    for at in old_slots:
        while at != NONE:
            following = lru.entries[at].chain
            _chain(lru, at)
            at = following
