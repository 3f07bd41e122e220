"""The app servers' caches, charged as the real stores charge.

The embedded store adds a fixed overhead to an item, and gives up its oldest items when it shrinks. memcached rounds an
item up to a size class, leaves part of a page empty in every class, and loses hot items along with cold ones when it
gives up a page. In both, space that a partition gains stays empty until misses fill it.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from loadgen.scenario import Scenario
from loadgen.stream import Op
from robinhood.control.partitions import slabs
from robinhood.stores.memory import ENTRY_OVERHEAD_BYTES
from testbed.simulator.compiled import kernel, step
from testbed.simulator.lru import (
    NONE,
    Lru,
    evict_blindly,
    evict_oldest,
    find,
    insert,
    new_lru,
    remove,
    touch,
    with_room,
)

# What the client adds to a value: the stored key, its own header, and the serialiser's.
CLIENT_OVERHEAD_BYTES = 90
_MEMCACHED_OVERHEAD_BYTES = 60

_READ, _WRITE = Op.READ.value, Op.WRITE.value
_SERVER_SALT = np.uint64(0xD1B54A32D192ED03)
_CHUNK_ALIGNMENT = 8


class _Rules(NamedTuple):
    app_servers: int
    partitions: int
    ttls_s: NDArray[np.float64]
    overhead_bytes: int
    # memcached's size classes, and the class of each size in steps of `_CHUNK_ALIGNMENT`. Empty for the embedded store.
    chunks_bytes: NDArray[np.int64]
    class_of: NDArray[np.uint8]


class Caches:
    """Arrays of sizes have a row for each app server and a column for each partition."""

    def __init__(self, scenario: Scenario, partitions: int, shadow_bytes: int, seed: int) -> None:
        self.paged = scenario.store == "memcached"
        self._shape = scenario.app_servers, partitions
        self._rng = np.random.default_rng([seed, 4])
        self._lru = new_lru(scenario.app_servers * partitions)
        self._items = self._lru.lists[::2]
        self._lru.lists[1::2]["capacity_bytes"] = shadow_bytes
        chunks = np.array(slabs.chunk_sizes(scenario.memory_bytes / partitions) if self.paged else [], np.int64)
        self._rules = _Rules(
            scenario.app_servers,
            partitions,
            np.array([backend.ttl_s or np.inf for backend in scenario.backends.values()]),
            CLIENT_OVERHEAD_BYTES + (_MEMCACHED_OVERHEAD_BYTES if self.paged else ENTRY_OVERHEAD_BYTES),
            chunks,
            np.searchsorted(chunks, np.arange(0, chunks.max(initial=0) + 1, _CHUNK_ALIGNMENT)).astype(np.uint8),
        )

    def look_up(self, records: NDArray[Any], queries: NDArray[Any]) -> None:
        """Fill in the batches' hits and misses. What a batch missed is cached at once."""
        last = records[-1]
        self._lru = with_room(self._lru, int(last["first_query"] + last["queries"] - records[0]["first_query"]))
        _look_up(self._lru, self._rules, records, queries)

    def resize(self, limits_bytes: NDArray[np.int64]) -> None:
        self._items["capacity_bytes"] = np.maximum(limits_bytes - self._slack_bytes(), 0).ravel()
        if self.paged:
            evict_blindly(self._lru, self._rng.random())
        else:
            evict_oldest(self._lru)

    def used_bytes(self) -> NDArray[np.int64]:
        used = self._items["used_bytes"].reshape(self._shape) + self._slack_bytes()
        whole: NDArray[np.int64] = -(-used // slabs.PAGE_BYTES) * slabs.PAGE_BYTES if self.paged else used
        return whole

    def classes_in_use(self) -> NDArray[np.int64]:
        counts: NDArray[np.int64] = self._bits().sum(axis=1, dtype=np.int64).reshape(self._shape)
        return counts

    def _bits(self) -> NDArray[np.uint8]:
        return np.unpackbits(self._items["size_classes"].copy().view(np.uint8)).reshape(-1, 64)

    def _slack_bytes(self) -> NDArray[np.int64]:
        """Classes cannot share pages. That wastes about half a page for each class after the first."""
        return np.maximum(self.classes_in_use() - 1, 0) * (slabs.PAGE_BYTES // 2)


@kernel
def _look_up(lru: Lru, rules: _Rules, records: NDArray[Any], queries: NDArray[Any]) -> None:
    missed = np.empty(records.queries.max(), np.uint32)
    for batch in records:
        owner = 2 * (batch.app_server * rules.partitions + (batch.backend if rules.partitions > 1 else 0))
        salt = _SERVER_SALT * batch.app_server
        hits = misses = 0
        # As in `get_many`, every key is looked up before any is stored.
        for query in range(batch.first_query, batch.first_query + batch.queries):
            if queries[query].op == _READ:
                if _read(lru, queries[query].key + salt, owner, batch):
                    hits += 1
                else:
                    missed[misses] = query
                    misses += 1
            elif queries[query].op == _WRITE:
                _delete_everywhere(lru, queries[query].key, rules.app_servers)
        batch.hits, batch.misses = hits, misses
        expires_s = batch.arrival_s + rules.ttls_s[batch.backend]
        for miss in range(misses):
            item = queries[missed[miss]]
            size_bytes = _charge(lru, rules, owner, item.size_bytes + rules.overhead_bytes)
            if size_bytes:
                insert(lru, item.key + salt, owner, size_bytes, expires_s)


@step
def _read(lru: Lru, key: np.uint64, owner: int, batch: Any) -> bool:
    at = find(lru, key)
    if at == NONE:
        return False
    if lru.entries[at].expires_s > batch.arrival_s:
        if lru.entries[at].owner == owner:
            touch(lru, at)
            return True
        batch.shadow_hits += 1
    remove(lru, at)
    return False


@step
def _delete_everywhere(lru: Lru, key: np.uint64, app_servers: int) -> None:
    for server in range(app_servers):
        at = find(lru, key + _SERVER_SALT * np.uint64(server))
        if at != NONE:
            remove(lru, at)


@step
def _charge(lru: Lru, rules: _Rules, owner: int, size_bytes: int) -> int:
    """What an item takes of its partition; 0 if the store refuses it."""
    if not len(rules.chunks_bytes):
        return size_bytes
    if size_bytes > slabs.PAGE_BYTES:
        return 0
    size_class = rules.class_of[min((size_bytes + _CHUNK_ALIGNMENT - 1) // _CHUNK_ALIGNMENT, len(rules.class_of) - 1)]
    lru.lists[owner].size_classes |= 1 << size_class
    # An item beyond the largest class is chained from several chunks.
    charged: int = max(rules.chunks_bytes[size_class], size_bytes)
    return charged
