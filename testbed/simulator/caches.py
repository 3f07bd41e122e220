"""The app servers' caches as their controllers see them, and what the stores do in their own time."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from loadgen.scenario import Scenario
from robinhood._control.standalone.servers import slabs
from robinhood._stores.memory import ENTRY_OVERHEAD_BYTES
from testbed.simulator import central, lookups, shadows
from testbed.simulator.lookups import Rules
from testbed.simulator.stores import any_store, items, lru, memcached, merging, s3_fifo
from testbed.simulator.stores.any_store import Store

# What the client adds to a value: the stored key, its own header, and the serialiser's.
CLIENT_OVERHEAD_BYTES = 75
# A pool's header takes about as much as the key, which it does not store.
_STORE_OVERHEAD_BYTES = {"memcached": 60, "memory": ENTRY_OVERHEAD_BYTES, "shm": 0}
# Under steady writes, every store frees expired items within about this share of the shortest TTL.
_SWEEP_SHARE = 1 / 8


def overhead_bytes(store: str) -> int:
    return CLIENT_OVERHEAD_BYTES + _STORE_OVERHEAD_BYTES[store]


def usable_share(store: str, memory_bytes: int, partitions: int) -> float:
    return merging.usable_share(memory_bytes, partitions) if store == "shm" else 1.0


class Caches:
    """Arrays of sizes have a row for each app server and a column for each partition."""

    def __init__(self, scenario: Scenario, partitions: int, shadow_bytes: int = 0, lends: bool = True) -> None:
        self.paged = scenario.store == "memcached"
        self._shape = scenario.app_servers, partitions
        self.store = _new_store(scenario, partitions, lends)
        self.central = central.new_central(scenario)
        self.rules: Rules = lookups.new_rules(scenario, partitions, overhead_bytes(scenario.store))
        self._shadows = lru.new(scenario.app_servers * partitions, shadow_bytes) if shadow_bytes else None
        shortest_s = min(backend.ttl_s or math.inf for backend in scenario.backends.values())
        self._sweep_every_s = _SWEEP_SHARE * shortest_s
        self._swept_s, self._moved_s = 0.0, 0

    def prepare(self, records: NDArray[Any], arrived: NDArray[Any], queries: NDArray[Any]) -> None:
        """Before the lookups of `records`. Those of them that have only just `arrived` get their shadow hits."""
        most = int(records["queries"].sum())
        self.store = self.store._replace(table=items.with_room(self.store.table, most))
        self.rules = lookups.with_room(self.rules, most)
        if self.central is not None:
            self.central = self.central._replace(table=items.with_room(self.central.table, most))
        if self._shadows is not None:
            self._shadows = self._shadows._replace(table=items.with_room(self._shadows.table, most))
            shadows.count_hits(self._shadows, self.rules, arrived, queries)

    def maintain(self, now_s: float) -> None:
        if now_s - self._swept_s >= self._sweep_every_s:
            items.drop_expired(self.store.table, now_s)
            self._swept_s = now_s
        if isinstance(self.store, memcached.Servers) and int(now_s) > self._moved_s:
            memcached.move_pages(self.store, int(now_s) - self._moved_s, now_s)
            self._moved_s = int(now_s)

    def resize(self, limits_bytes: NDArray[np.int64], now_s: float) -> None:
        for store in (self.store, self._shadows):
            if store is not None:
                store.limits_bytes[:] = limits_bytes.ravel()
                any_store.fit(store, now_s)

    def share_server(self, app_server: int, backends: Sequence[int]) -> None:
        """The others give up their memcached servers, and their entries, for a place in that of the first."""
        assert isinstance(self.store, memcached.Servers)
        homes = self.rules.homes[app_server]
        for backend in backends[1:]:
            memcached.stop(self.store, homes[backend])
            homes[backend] = homes[backends[0]]

    def used_bytes(self) -> NDArray[np.int64]:
        used: NDArray[np.int64] = any_store.used_bytes(self.store).reshape(self._shape)
        return used

    def classes_in_use(self) -> NDArray[np.int64]:
        if isinstance(self.store, memcached.Servers):
            return memcached.classes_in_use(self.store).reshape(self._shape)
        return np.zeros(self._shape, np.int64)


def _new_store(scenario: Scenario, partitions: int, lends: bool) -> Store:
    count = scenario.app_servers * partitions
    if scenario.store == "memcached":
        return memcached.new(count, slabs.highest_floor(scenario.memory_bytes / partitions, partitions))
    if scenario.store == "shm":
        return merging.new(scenario.app_servers, partitions, scenario.memory_bytes, lends)
    return lru.new(count) if scenario.eviction == "lru" else s3_fifo.new(count)
