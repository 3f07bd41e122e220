"""The embedded store's default eviction, step for step as in `robinhood._eviction.s3_fifo`."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from robinhood._eviction.s3_fifo import MAX_READS, SMALL_SHARE, S3Fifo
from testbed.simulator.compiled import kernel, step
from testbed.simulator.stores import items
from testbed.simulator.stores.items import NOWHERE, Table

_SMALL, _MAIN, _GHOSTS, _QUEUES = range(4)
_READS_TO_PROMOTE = S3Fifo.reads_to_promote


class Embedded(NamedTuple):
    table: Table
    limits_bytes: NDArray[np.int64]


def new(partitions: int) -> Embedded:
    return Embedded(items.new_table(partitions * _QUEUES), np.zeros(partitions, np.int64))


def used_bytes(store: Embedded) -> NDArray[np.int64]:
    sizes_bytes: NDArray[np.int64] = store.table.queues["size_bytes"]
    return sizes_bytes[_SMALL::_QUEUES] + sizes_bytes[_MAIN::_QUEUES]


@step
def hit(store: Embedded, at: Any, now_s: float) -> None:
    item = store.table.items[at]
    item.reads += item.reads < MAX_READS


@step
def insert(store: Embedded, partition: int, key: np.uint64, size_bytes: int, now_s: float) -> Any:
    if size_bytes > store.limits_bytes[partition]:
        return np.uint32(NOWHERE)
    ghost = items.find(store.table, key)
    if ghost != NOWHERE:
        items.remove(store.table, ghost)
    _shrink(store, partition, store.limits_bytes[partition] - size_bytes)
    return items.add(store.table, key, size_bytes, partition * _QUEUES + (_SMALL if ghost == NOWHERE else _MAIN))


@kernel
def fit(store: Embedded, now_s: float) -> None:
    for partition, limit_bytes in enumerate(store.limits_bytes):
        _shrink(store, partition, limit_bytes)


@step
def _shrink(store: Embedded, partition: int, size_bytes: int) -> None:
    table, first, limit_bytes = store.table, partition * _QUEUES, store.limits_bytes[partition]
    small, main = table.queues[first + _SMALL], table.queues[first + _MAIN]
    while small.size_bytes + main.size_bytes > size_bytes:
        is_smalls_turn = small.size_bytes >= SMALL_SHARE * limit_bytes or not main.items
        if is_smalls_turn and _evict_small(table, first, (1 - SMALL_SHARE) * limit_bytes):
            continue
        while table.items[main.oldest].reads:
            table.items[main.oldest].reads -= 1
            items.move(table, items.oldest(table, first + _MAIN), first + _MAIN)
        items.remove(table, items.oldest(table, first + _MAIN))


@step
def _evict_small(table: Table, first: int, main_bytes: float) -> bool:
    while table.queues[first + _SMALL].items:
        at = items.oldest(table, first + _SMALL)
        item = table.items[at]
        item.is_held, item.reads = item.reads >= _READS_TO_PROMOTE, 0
        items.move(table, at, first + (_MAIN if item.is_held else _GHOSTS))
        if not item.is_held:
            while table.queues[first + _GHOSTS].size_bytes > main_bytes:
                items.remove(table, items.oldest(table, first + _GHOSTS))
            return True
        if table.queues[first + _MAIN].size_bytes > main_bytes:
            break
    return False
