"""memcached 1.6: pages that belong to size classes, a segmented LRU in each class, and the mover of pages.

A new item is *hot*, and then *cold*, where it is evicted. One that has been read twice is *warm* for as long as it goes
on being read. A class that evicts young items is given a page a second by the class with the oldest ones.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from robinhood._control.standalone.servers import slabs
from robinhood._control.standalone.servers.slabs import PAGE_BYTES
from testbed.simulator.compiled import kernel, step
from testbed.simulator.stores import items
from testbed.simulator.stores.items import NOWHERE, Table

_HOT, _WARM, _COLD, _QUEUES = range(4)
# An item's `reads`.
_FETCHED, _ACTIVE = 1, 2
# memcached's defaults for the hot and the warm queue: its share of the class, and its age over the cold queue's.
_MOST_SHARE, _MOST_AGE = (0.2, 0.4), (0.2, 2.0)
# And for the mover: the ratio of ages, the pages that a donor keeps, and the free pages that go back to the pool.
_AGE_RATIO, _KEPT_PAGES, _IDLE_PAGES = 0.8, 2, 2.5
# A class can gain if it evicts in this share of all seconds, or on average has this share of a second's evictions.
_EVICTING_SECONDS, _EVICTING_SHARE = 0.5, 0.25
# The client's own small items, generations and leases, take a page in each of so many classes.
_CLIENT_CLASSES = 2
_CHUNK_ALIGNMENT = 8

_CLASS = np.dtype([("pages", np.int64), ("evictions", np.int64)])


class Servers(NamedTuple):
    table: Table
    limits_bytes: NDArray[np.int64]
    # By partition, and by partition and class.
    pages: NDArray[np.int64]
    classes: NDArray[Any]
    # Each class's chunk, and the class of each size in steps of `_CHUNK_ALIGNMENT`.
    chunks_bytes: NDArray[np.int64]
    class_of: NDArray[np.uint8]


def new(partitions: int, floor_bytes: float) -> Servers:
    chunks = np.array(slabs.chunk_sizes(floor_bytes), np.int64)
    return Servers(
        items.new_table(partitions * len(chunks) * _QUEUES),
        np.zeros(partitions, np.int64),
        np.full(partitions, _CLIENT_CLASSES),
        np.zeros(partitions * len(chunks), _CLASS),
        chunks,
        np.searchsorted(chunks, np.arange(0, chunks.max() + 1, _CHUNK_ALIGNMENT)).astype(np.uint8),
    )


def used_bytes(store: Servers) -> NDArray[np.int64]:
    """As `slabs.used_bytes` counts them."""
    held = store.table.queues["size_bytes"].reshape(len(store.pages), -1, _QUEUES).sum(axis=2)
    pages = -(-held // (PAGE_BYTES // store.chunks_bytes * store.chunks_bytes))
    pages = np.maximum(pages, store.classes["pages"].reshape(pages.shape) > 0)
    used: NDArray[np.int64] = (pages.sum(axis=1) + _CLIENT_CLASSES) * PAGE_BYTES
    return used


def classes_in_use(store: Servers) -> NDArray[np.int64]:
    counts: NDArray[np.int64] = np.count_nonzero(store.classes["pages"].reshape(len(store.pages), -1), axis=1)
    return counts + _CLIENT_CLASSES


@step
def hit(store: Servers, at: Any, now_s: float) -> None:
    item = store.table.items[at]
    if item.reads == _FETCHED:
        item.used_s = now_s
        if item.queue % _QUEUES == _COLD:
            items.move(store.table, at, item.queue - _COLD + _WARM)
            return
    item.reads = min(item.reads + 1, _ACTIVE)


@step
def insert(store: Servers, partition: int, key: np.uint64, size_bytes: int, now_s: float) -> Any:
    if size_bytes > PAGE_BYTES:
        return np.uint32(NOWHERE)
    table = store.table
    kind = store.class_of[min((size_bytes + _CHUNK_ALIGNMENT - 1) // _CHUNK_ALIGNMENT, len(store.class_of) - 1)]
    number = partition * len(store.chunks_bytes) + kind
    size_class, first = store.classes[number], number * _QUEUES
    # An item beyond the largest class is chained from several chunks.
    charged_bytes = max(store.chunks_bytes[kind], size_bytes)
    _age(table, first, now_s)
    while _free_bytes(store, number) < charged_bytes:
        if not size_class.pages or (store.pages[partition] + 1) * PAGE_BYTES <= store.limits_bytes[partition]:
            size_class.pages += 1
            store.pages[partition] += 1
        else:
            lane = _COLD if table.queues[first + _COLD].items else _HOT if table.queues[first + _HOT].items else _WARM
            items.remove(table, items.oldest(table, first + lane))
            size_class.evictions += 1
    at = items.add(table, key, charged_bytes, first + _HOT)
    table.items[at].used_s = now_s
    return at


@kernel
def fit(store: Servers, now_s: float) -> None:
    """Give up pages as `slabs.pages_to_free` chooses them."""
    count = len(store.chunks_bytes)
    for partition, limit_bytes in enumerate(store.limits_bytes):
        while store.pages[partition] * PAGE_BYTES > limit_bytes:
            donor, most = -1, 0.0
            for number in range(partition * count, (partition + 1) * count):
                pages = store.classes[number].pages
                if pages > 1:
                    is_idle = _free_bytes(store, number) >= _page_bytes(store, number)
                    spareness = np.inf if is_idle else pages * (int(_age_s(store.table, number * _QUEUES, now_s)) + 1.0)
                    if spareness > most:
                        donor, most = number, spareness
            if donor < 0:
                break
            _take_page(store, donor)
            store.pages[partition] -= 1


@kernel
def stop(store: Servers, partition: int) -> None:
    count = len(store.chunks_bytes)
    for queue in store.table.queues[partition * count * _QUEUES : (partition + 1) * count * _QUEUES]:
        while queue.items:
            items.remove(store.table, queue.oldest)
    for size_class in store.classes[partition * count : (partition + 1) * count]:
        size_class.pages = 0
    store.pages[partition] = 0


@kernel
def move_pages(store: Servers, seconds: int, now_s: float) -> None:
    """What the mover does in so many seconds."""
    for partition in range(len(store.pages)):
        for _ in range(seconds):
            if not _move_page(store, partition, seconds, now_s):
                break
    for size_class in store.classes:
        size_class.evictions = 0


@step
def _move_page(store: Servers, partition: int, seconds: int, now_s: float) -> bool:
    donor = gainer = -1
    oldest_s, youngest_s, count = 0.0, np.inf, len(store.chunks_bytes)
    evictions = 0
    for size_class in store.classes[partition * count : (partition + 1) * count]:
        evictions += size_class.evictions
    for number in range(partition * count, (partition + 1) * count):
        size_class = store.classes[number]
        if not size_class.pages:
            continue
        free_pages = _free_bytes(store, number) / _page_bytes(store, number)
        age_s = _age_s(store.table, number * _QUEUES, now_s)
        if free_pages > _IDLE_PAGES and not size_class.evictions:
            size_class.pages -= 1
            store.pages[partition] -= 1
            return True
        if age_s > oldest_s and size_class.pages > _KEPT_PAGES:
            donor, oldest_s = number, age_s
        if age_s < youngest_s and free_pages < 1 and _is_evicting(size_class.evictions / seconds, evictions / seconds):
            gainer, youngest_s = number, age_s
    if donor < 0 or youngest_s >= _AGE_RATIO * oldest_s:
        return False
    _take_page(store, donor)
    store.classes[gainer].pages += 1
    return True


@step
def _is_evicting(own_per_s: float, all_per_s: float) -> bool:
    own_seconds, all_seconds = 1 - math.exp(-own_per_s), 1 - math.exp(-all_per_s)
    return own_seconds > _EVICTING_SECONDS or own_per_s * all_seconds > _EVICTING_SHARE * all_per_s


@step
def _take_page(store: Servers, number: int) -> None:
    """A page goes with all that is on it, so each queue loses its share, and from both ends."""
    table, first = store.table, number * _QUEUES
    held_bytes = _held_bytes(table, first)
    store.classes[number].pages -= 1
    kept_share = min(store.classes[number].pages * _page_bytes(store, number) / max(held_bytes, 1), 1.0)
    held_bytes = kept_bytes = 0
    for queue in table.queues[first : first + _QUEUES]:
        held_bytes += queue.size_bytes
        while kept_bytes + queue.size_bytes > kept_share * held_bytes + 0.5:
            items.remove(table, queue.oldest if queue.items % 2 else queue.newest)
        kept_bytes += queue.size_bytes


@step
def _age(table: Table, first: int, now_s: float) -> None:
    """Move items on from the ends of the hot and the warm queue."""
    held_bytes, cold_s = _held_bytes(table, first), _age_s(table, first, now_s)
    for lane in range(_COLD):
        queue = table.queues[first + lane]
        while queue.items:
            at = items.oldest(table, first + lane)
            item = table.items[at]
            is_active, is_old = item.reads == _ACTIVE, now_s - item.used_s > _MOST_AGE[lane] * cold_s
            if not (is_active or is_old or queue.size_bytes > _MOST_SHARE[lane] * held_bytes):
                break
            item.reads = min(item.reads, _FETCHED)
            items.move(table, at, first + (_WARM if is_active else _COLD))


@step
def _age_s(table: Table, first: int, now_s: float) -> float:
    """That of the item which the class would evict next."""
    at = table.queues[first + _COLD].oldest
    return 0.0 if at == NOWHERE else max(now_s - float(table.items[at].used_s), 0.0)


@step
def _held_bytes(table: Table, first: int) -> int:
    queues = table.queues
    held: int = queues[first + _HOT].size_bytes + queues[first + _WARM].size_bytes + queues[first + _COLD].size_bytes
    return held


@step
def _page_bytes(store: Servers, number: int) -> int:
    chunk_bytes: int = store.chunks_bytes[number % len(store.chunks_bytes)]
    return PAGE_BYTES // chunk_bytes * chunk_bytes


@step
def _free_bytes(store: Servers, number: int) -> int:
    pages: int = store.classes[number].pages
    return pages * _page_bytes(store, number) - _held_bytes(store.table, number * _QUEUES)
