"""The items of every partition of every app server: a hash table, and queues that run from oldest to newest."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from robinhood._errors import ConfigError
from testbed.simulator.compiled import kernel, prefetch, step

MAX_ITEMS = 2**26
# The item that stands for none. It is never held.
NOWHERE = 0

_ITEM = np.dtype(
    [
        ("key", np.uint64),
        # The next item in its bucket, or the next free one.
        ("chain", np.uint32),
        ("queue", np.uint32),
        ("older", np.uint32),
        ("newer", np.uint32),
        ("size_bytes", np.int32),
        # When its load ends, when the store may drop it, and when the store last noted a use of it.
        ("ready_s", np.float32),
        ("expires_s", np.float32),
        ("used_s", np.float32),
        # The expiry of the value that stands in its place until it is ready, or zero.
        ("old_expires_s", np.float32),
        ("reads", np.uint8),
        # False for a ghost, which is a key that has been evicted lately.
        ("is_held", np.bool_),
    ],
    align=True,
)
_QUEUE = np.dtype([("oldest", np.uint32), ("newest", np.uint32), ("items", np.int64), ("size_bytes", np.int64)])
# The first item that was freed, the first that has never been used, and how many are in use.
_FREED, _UNUSED, _IN_USE = range(3)


class Table(NamedTuple):
    items: NDArray[Any]
    queues: NDArray[Any]
    buckets: NDArray[np.uint32]
    marks: NDArray[np.int64]


def new_table(queues: int) -> Table:
    return Table(np.zeros(1, _ITEM), np.zeros(queues, _QUEUE), np.zeros(1, np.uint32), np.array([NOWHERE, 1, 0]))


def with_room(table: Table, more: int) -> Table:
    """The same items, in a table that can take so many more."""
    in_use = int(table.marks[_IN_USE])
    if in_use + more < len(table.items):
        return table
    if in_use > MAX_ITEMS:
        raise ConfigError(f"the caches hold over {MAX_ITEMS:,} items, the limit; use less memory or larger objects")
    items = np.zeros(int(1.5 * (in_use + more)) + 2, _ITEM)
    items[: len(table.items)].view(np.uint8)[:] = table.items.view(np.uint8)
    larger = Table(items, table.queues, np.zeros(2 << len(items).bit_length(), np.uint32), table.marks)
    _rehash(table.buckets, larger)
    return larger


@step
def expect(table: Table, soon: np.uint64, later: np.uint64) -> None:
    """Fetch the item of a key that comes soon, and the bucket of one that comes later."""
    prefetch(table.buckets, _bucket(table, later))
    _fetch(table, table.buckets[_bucket(table, soon)])


@step
def find(table: Table, key: np.uint64) -> Any:
    at = table.buckets[_bucket(table, key)]
    while at != NOWHERE and table.items[at].key != key:
        at = table.items[at].chain
    return at


@step
def add(table: Table, key: np.uint64, size_bytes: int, queue: int) -> Any:
    """For a key that has no item, not even a ghost."""
    marks, at = table.marks, np.uint32(table.marks[_FREED])
    if at == NOWHERE:
        at = np.uint32(marks[_UNUSED])
        marks[_UNUSED] += 1
    marks[_FREED], marks[_IN_USE] = table.items[at].chain, marks[_IN_USE] + 1
    item, bucket = table.items[at], _bucket(table, key)
    item.key, item.size_bytes, item.reads, item.is_held = key, size_bytes, 0, True
    item.chain, table.buckets[bucket] = table.buckets[bucket], at
    _link(table, at, queue)
    return at


@step
def remove(table: Table, at: Any) -> None:
    item = table.items[at]
    _unlink(table, item)
    bucket = _bucket(table, item.key)
    before = table.buckets[bucket]
    if before == at:
        table.buckets[bucket] = item.chain
    else:
        while table.items[before].chain != at:
            before = table.items[before].chain
        table.items[before].chain = item.chain
    item.chain, item.is_held = table.marks[_FREED], False
    table.marks[_FREED], table.marks[_IN_USE] = at, table.marks[_IN_USE] - 1


@step
def move(table: Table, at: Any, queue: int) -> None:
    """Make it the newest of a queue."""
    _unlink(table, table.items[at])
    _link(table, at, queue)


@step
def oldest(table: Table, queue: int) -> Any:
    """For a caller that is about to take it from the queue, and will be back for the next."""
    at = table.queues[queue].oldest
    following = table.items[table.items[at].newer]
    prefetch(table.buckets, _bucket(table, following.key))
    _fetch(table, following.newer)
    return at


@kernel
def drop_expired(table: Table, now_s: float) -> None:
    for at in range(1, table.marks[_UNUSED]):
        if table.items[at].is_held and table.items[at].expires_s <= now_s:
            remove(table, np.uint32(at))


@step
def _fetch(table: Table, at: Any) -> None:
    """An item may lie across two of the processor's cache lines."""
    prefetch(table.items, at)
    prefetch(table.items, at + 1)


@step
def _bucket(table: Table, key: np.uint64) -> np.uint64:
    return key >> np.uint64(32) & np.uint64(len(table.buckets) - 1)


@step
def _link(table: Table, at: Any, number: int) -> None:
    item, queue = table.items[at], table.queues[number]
    item.queue, item.older, item.newer = number, queue.newest, NOWHERE
    if queue.newest == NOWHERE:
        queue.oldest = at
    else:
        table.items[queue.newest].newer = at
    queue.newest = at
    queue.items += 1
    queue.size_bytes += item.size_bytes


@step
def _unlink(table: Table, item: Any) -> None:
    queue = table.queues[item.queue]
    if item.older == NOWHERE:
        queue.oldest = item.newer
    else:
        table.items[item.older].newer = item.newer
    if item.newer == NOWHERE:
        queue.newest = item.older
    else:
        table.items[item.newer].older = item.older
    queue.items -= 1
    queue.size_bytes -= item.size_bytes


@kernel
def _rehash(old_buckets: NDArray[np.uint32], table: Table) -> None:
    for at in old_buckets:
        while at != NOWHERE:
            item, bucket = table.items[at], _bucket(table, table.items[at].key)
            following = item.chain
            item.chain, table.buckets[bucket] = table.buckets[bucket], at
            at = following
