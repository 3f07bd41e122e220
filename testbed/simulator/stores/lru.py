"""Exact LRU, with the keys that were evicted last as ghosts."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from testbed.simulator.compiled import kernel, step
from testbed.simulator.stores import items
from testbed.simulator.stores.items import NOWHERE, Table

_HELD, _GHOSTS, _QUEUES = range(3)


class Lru(NamedTuple):
    table: Table
    limits_bytes: NDArray[np.int64]
    ghost_bytes: int


def new(partitions: int, ghost_bytes: int = 0) -> Lru:
    return Lru(items.new_table(partitions * _QUEUES), np.zeros(partitions, np.int64), ghost_bytes)


def used_bytes(store: Lru) -> NDArray[np.int64]:
    used: NDArray[np.int64] = store.table.queues["size_bytes"][_HELD::_QUEUES].copy()
    return used


@step
def hit(store: Lru, at: Any, now_s: float) -> None:
    items.move(store.table, at, store.table.items[at].queue)


@step
def insert(store: Lru, partition: int, key: np.uint64, size_bytes: int, now_s: float) -> Any:
    ghost = items.find(store.table, key)
    if ghost != NOWHERE:
        items.remove(store.table, ghost)
    if size_bytes > store.limits_bytes[partition]:
        return np.uint32(NOWHERE)
    _shrink(store, partition, store.limits_bytes[partition] - size_bytes)
    return items.add(store.table, key, size_bytes, partition * _QUEUES + _HELD)


@kernel
def fit(store: Lru, now_s: float) -> None:
    for partition, limit_bytes in enumerate(store.limits_bytes):
        _shrink(store, partition, limit_bytes)


@step
def _shrink(store: Lru, partition: int, size_bytes: int) -> None:
    table, first = store.table, partition * _QUEUES
    while table.queues[first + _HELD].size_bytes > size_bytes:
        at = items.oldest(table, first + _HELD)
        items.move(table, at, first + _GHOSTS)
        table.items[at].is_held = False
    while table.queues[first + _GHOSTS].size_bytes > store.ghost_bytes:
        items.remove(table, items.oldest(table, first + _GHOSTS))
