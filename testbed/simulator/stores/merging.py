"""A pool: what it charges for an item, and its eviction by merging.

Items stay in the order in which they were written, and a read only marks one. A pass goes from the oldest towards the
newest, and keeps the items that are marked and a few others. Nothing is evicted until a write needs room.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from robinhood._config.schema import MIN_SHM_BYTES
from robinhood._stores.shm.format import BYTES_PER_SLOT, geometry
from robinhood._stores.shm.merge import LEAST_KEPT
from robinhood._stores.shm.victims import YOUNG_SHARE, reserve
from testbed.simulator.compiled import step
from testbed.simulator.stores import items
from testbed.simulator.stores.items import NOWHERE, Table

# A partition's items are ahead of the pass or behind it, and its two queues change roles after each pass.
_QUEUES = 2
_PASS = np.dtype([("ahead", np.int64), ("unread", np.int64)])
_KEPT_ONE_IN = round(1 / LEAST_KEPT)


class Pools(NamedTuple):
    table: Table
    limits_bytes: NDArray[np.int64]
    passes: NDArray[Any]
    # In one pool.
    partitions: int
    segment_bytes: int
    piece_bytes: int
    largest_bytes: int
    # The budget that a byte of a segment stands for.
    cost: float
    # Whether a partition may pass its limit while memory is idle.
    lends: bool


def new(pools: int, partitions: int, memory_bytes: int, lends: bool) -> Pools:
    count, shape = pools * partitions, geometry(max(memory_bytes, MIN_SHM_BYTES))
    sizes = shape.segment_bytes, shape.piece_bytes, memory_bytes // 4, 1 / usable_share(memory_bytes, partitions)
    table, limits_bytes = items.new_table(count * _QUEUES), np.zeros(count, np.int64)
    return Pools(table, limits_bytes, np.zeros(count, _PASS), partitions, *sizes, lends)


def usable_share(memory_bytes: int, partitions: int) -> float:
    """How much of a pool is left for items by its index, its reserve and its partly filled segments."""
    shape = geometry(max(memory_bytes, MIN_SHM_BYTES))
    # Leases take a segment or two, and each partition leaves about one partly filled.
    usable = max(shape.segments - reserve(shape.segments) - 1 - partitions, shape.segments // 2)
    return usable * shape.segment_bytes / shape.size_bytes


def used_bytes(store: Pools) -> NDArray[np.int64]:
    used: NDArray[np.int64] = store.table.queues["size_bytes"].reshape(-1, _QUEUES).sum(axis=1)
    return used


def fit(store: Pools, now_s: float) -> None:
    """A lower limit costs nothing until the next write."""


@step
def hit(store: Pools, at: Any, now_s: float) -> None:
    store.table.items[at].reads = 1


@step
def insert(store: Pools, partition: int, key: np.uint64, size_bytes: int, now_s: float) -> Any:
    if size_bytes > store.largest_bytes or (not store.lends and size_bytes > store.limits_bytes[partition] / 2):
        return np.uint32(NOWHERE)
    # On average, half an item is left over at the end of a segment.
    unused_share = min(size_bytes, store.piece_bytes) / store.segment_bytes / 2
    charged_bytes = int(max(size_bytes * (1 + unused_share) * store.cost, BYTES_PER_SLOT))
    first = partition - partition % store.partitions if store.lends else partition
    _make_room(store, first, first + (store.partitions if store.lends else 1), charged_bytes)
    return items.add(store.table, key, charged_bytes, partition * _QUEUES + store.passes[partition].ahead)


@step
def _make_room(store: Pools, first: int, stop: int, size_bytes: int) -> None:
    """Within the sum of these partitions' limits. The one that is furthest over its own pays."""
    excess_bytes = size_bytes
    for partition in range(first, stop):
        excess_bytes += _used_bytes(store, partition) - store.limits_bytes[partition]
    while excess_bytes > 0:
        payer, most = first, 0.0
        for partition in range(first, stop):
            ratio = _used_bytes(store, partition) / (store.limits_bytes[partition] + 1)
            if ratio > most:
                payer, most = partition, ratio
        if not most:
            return
        before_bytes = _used_bytes(store, payer)
        _shrink(store, payer, max(before_bytes - (store.segment_bytes if store.lends else excess_bytes), 0))
        excess_bytes -= before_bytes - _used_bytes(store, payer)


@step
def _shrink(store: Pools, partition: int, size_bytes: int) -> None:
    table, state, first = store.table, store.passes[partition], partition * _QUEUES
    while _used_bytes(store, partition) > size_bytes:
        ahead, behind = first + state.ahead, first + 1 - state.ahead
        if table.queues[ahead].items <= int(YOUNG_SHARE * (table.queues[ahead].items + table.queues[behind].items)):
            while table.queues[ahead].items:
                items.move(table, items.oldest(table, ahead), behind)
            state.ahead = 1 - state.ahead
            continue
        at = items.oldest(table, ahead)
        item = table.items[at]
        state.unread = 0 if item.reads else state.unread + 1
        if state.unread % _KEPT_ONE_IN == 0:
            item.reads = 0
            items.move(table, at, behind)
        else:
            items.remove(table, at)


@step
def _used_bytes(store: Pools, partition: int) -> int:
    queues = store.table.queues
    used: int = queues[partition * _QUEUES].size_bytes + queues[partition * _QUEUES + 1].size_bytes
    return used
