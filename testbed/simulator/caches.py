"""The app servers' caches, charged as the real stores charge.

The embedded store adds a fixed overhead to an item, and gives up its oldest items when it shrinks. memcached rounds an
item up to a size class, leaves part of a page empty in every class, and loses hot items along with cold ones when it
gives up a page. A pool spends part of its memory on its index and the ends of its segments, and evicts only when a
write needs room. In all three, space that a partition gains stays empty until misses fill it.
"""

from typing import Any, NamedTuple

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from loadgen.scenario import Scenario
from loadgen.stream import Op
from robinhood._config.schema import MIN_SHM_BYTES
from robinhood._control.standalone.servers import slabs
from robinhood._stores.memory import ENTRY_OVERHEAD_BYTES
from robinhood._stores.shm.format import BYTES_PER_SLOT, geometry
from robinhood._stores.shm.victims import reserve
from testbed.simulator import central, lru, merging
from testbed.simulator.batches import SERVER_SALT
from testbed.simulator.compiled import kernel, step
from testbed.simulator.lru import Lru

# What the client adds to a value: the stored key, its own header, and the serialiser's.
CLIENT_OVERHEAD_BYTES = 75
# A pool's header takes about as much as the key, which it does not store.
_STORE_OVERHEAD_BYTES = {"memcached": 60, "memory": ENTRY_OVERHEAD_BYTES, "shm": 0}
# The size classes of the client's own small items: generations and leases.
_CLIENT_CLASSES = 2

_READ, _WRITE = Op.READ.value, Op.WRITE.value
_LOOK_AHEAD = 12
_CHUNK_ALIGNMENT = 8


def overhead_bytes(store: str) -> int:
    return CLIENT_OVERHEAD_BYTES + _STORE_OVERHEAD_BYTES[store]


class _Rules(NamedTuple):
    app_servers: int
    partitions: int
    ttls_s: NDArray[np.float64]
    overhead_bytes: int
    # memcached's size classes, and the class of each size in steps of `_CHUNK_ALIGNMENT`. Empty for the embedded store.
    chunks_bytes: NDArray[np.int64]
    class_of: NDArray[np.uint8]
    # A pool's: the size of a segment, or zero for another store; of its largest item and value; the budget that a byte
    # of a segment stands for; and whether a partition may pass its limit while memory is idle.
    segment_bytes: int
    piece_bytes: int
    largest_bytes: int
    cost: float
    lends: bool


class Caches:
    """Arrays of sizes have a row for each app server and a column for each partition."""

    def __init__(self, scenario: Scenario, partitions: int, shadow_bytes: int, seed: int, lends: bool = True) -> None:
        self.paged = scenario.store == "memcached"
        self._shape = scenario.app_servers, partitions
        self._rng = np.random.default_rng([seed, 4])
        self._lru = lru.new_lru(scenario.app_servers * partitions)
        self._central = central.new_central(scenario)
        self._scrap = self._lru.entries[:0]
        # The controller's shadow queues model an LRU cache, whatever the store does.
        self._shadows = None
        if scenario.store == "shm" and shadow_bytes:
            plain = replace(scenario, store="memory", central=None)
            self._shadows, shadow_bytes = Caches(plain, partitions, shadow_bytes, seed), 0
        self._lru.logs["shadow_capacity_bytes"] = shadow_bytes
        chunks = np.array(slabs.chunk_sizes(scenario.memory_bytes / partitions) if self.paged else [], np.int64)
        self._rules = _Rules(
            scenario.app_servers,
            partitions,
            np.array([backend.ttl_s or np.inf for backend in scenario.backends.values()]),
            overhead_bytes(scenario.store),
            chunks,
            np.searchsorted(chunks, np.arange(0, chunks.max(initial=0) + 1, _CHUNK_ALIGNMENT)).astype(np.uint8),
            *(_pool_rules(scenario.memory_bytes, partitions) if scenario.store == "shm" else (0, 0, 0, 1.0)),
            lends,
        )

    def look_up(self, records: NDArray[Any], queries: NDArray[Any]) -> None:
        """Fill in the batches' hits and misses. What a batch missed is cached at once."""
        if self._shadows is not None:
            self._shadows.look_up(records, queries)
        missed = np.empty(records["queries"].max(), np.uint32)
        while (done := _look_up(self._lru, self._central, self._rules, records, queries, missed)) < len(records):
            records = records[done:]
            self._compact(records)

    def resize(self, limits_bytes: NDArray[np.int64]) -> None:
        self._lru.logs["capacity_bytes"] = np.maximum(limits_bytes - self._slack_bytes(), 0).ravel()
        if self._shadows is not None:
            self._shadows.resize(limits_bytes)
        if self.paged:
            lru.evict_blindly(self._lru, int(self._rng.integers(2**63)))
        elif not self._rules.segment_bytes:
            lru.evict_oldest(self._lru)

    def used_bytes(self) -> NDArray[np.int64]:
        used = self._lru.logs["used_bytes"].reshape(self._shape) + self._slack_bytes()
        whole: NDArray[np.int64] = -(-used // slabs.PAGE_BYTES) * slabs.PAGE_BYTES if self.paged else used
        return whole

    def classes_in_use(self) -> NDArray[np.int64]:
        bits = np.unpackbits(self._lru.logs["size_classes"].copy().view(np.uint8)).reshape(*self._shape, 64)
        counts: NDArray[np.int64] = bits.sum(axis=2, dtype=np.int64) + _CLIENT_CLASSES
        return counts

    def _compact(self, coming: NDArray[Any]) -> None:
        """Make room for at least the largest coming batch of each partition, or of the central cache."""
        if self._central is not None and not _has_room(self._central, coming["queries"][0]):
            least_room = np.array([coming["queries"].max()], np.int64)
            self._central = lru.compacted(self._central, least_room, self._central.entries[:0])
            return
        columns = coming["backend"] % self._rules.partitions
        least_room = np.zeros(self._shape, np.int64)
        np.maximum.at(least_room, (coming["app_server"], columns), coming["queries"])
        self._lru, self._scrap = lru.compacted(self._lru, least_room.ravel(), self._scrap), self._lru.entries

    def _slack_bytes(self) -> NDArray[np.int64] | int:
        """Classes cannot share pages. The client's own waste theirs, and each of the others after the first half."""
        if not self.paged:
            return 0
        others: NDArray[np.int64] = np.maximum(self.classes_in_use() - _CLIENT_CLASSES - 1, 0)
        return (2 * _CLIENT_CLASSES + others) * (slabs.PAGE_BYTES // 2)


def usable_share(store: str, memory_bytes: int, partitions: int) -> float:
    """How much of a pool is left for items by its index, its reserve and its partly filled segments."""
    return 1 / _pool_rules(memory_bytes, partitions)[-1] if store == "shm" else 1.0


def _pool_rules(memory_bytes: int, partitions: int) -> tuple[int, int, int, float]:
    shape = geometry(max(memory_bytes, MIN_SHM_BYTES))
    # Leases take a segment or two, and each partition leaves about one partly filled.
    usable = max(shape.segments - reserve(shape.segments) - 1 - partitions, shape.segments // 2)
    return shape.segment_bytes, shape.piece_bytes, memory_bytes // 4, shape.size_bytes / (usable * shape.segment_bytes)


@kernel
def _has_room(shared: Lru, entries: int) -> bool:
    return lru.has_room(shared, shared.logs[0], entries)


@kernel
def _look_up(
    store: Lru,
    shared: Lru | None,
    rules: _Rules,
    records: NDArray[Any],
    queries: NDArray[Any],
    missed: NDArray[np.uint32],
) -> int:
    """Returns how many batches there was room for. With no central cache, `shared`, Numba leaves its branches out."""
    for done, batch in enumerate(records):
        log = store.logs[_partition(rules, batch.app_server, batch.backend)]
        if not lru.has_room(store, log, batch.queries):
            return done
        if shared is not None and not lru.has_room(shared, shared.logs[0], batch.queries):
            return done
        hits = misses = 0
        # As in `get_many`, every key is looked up before any is stored.
        for at in range(batch.first_query, batch.first_query + batch.queries):
            if at + 2 * _LOOK_AHEAD < len(queries):
                lru.expect(store, queries[at + _LOOK_AHEAD].key, queries[at + 2 * _LOOK_AHEAD].key)
            if queries[at].op == _READ:
                hit = _read(store, rules, log, queries[at].key, batch)
                missed[misses] = at
                hits, misses = hits + hit, misses + 1 - hit
            elif queries[at].op == _WRITE:
                _delete_everywhere(store, rules, queries[at].key, batch)
                if shared is not None:
                    central.delete(shared, queries[at].key, batch)
        batch.hits, batch.misses = hits, misses
        _fill(store, shared, rules, log, batch, queries, missed[:misses])
        if not rules.segment_bytes:
            lru.evict(store, log)
        elif misses:
            first = batch.app_server * rules.partitions
            merging.make_room(store, first, first + rules.partitions, rules.lends, rules.segment_bytes, batch.arrival_s)
    return len(records)


@step
def _fill(
    store: Lru,
    shared: Lru | None,
    rules: _Rules,
    log: Any,
    batch: Any,
    queries: NDArray[Any],
    missed: NDArray[np.uint32],
) -> None:
    """Store the local misses, which come from the central cache or else from a load."""
    loaded_until_s = batch.arrival_s + rules.ttls_s[batch.backend]
    for at in missed:
        query = queries[at]
        expires_s = loaded_until_s if shared is None else central.fetch(shared, query, batch, loaded_until_s)
        size_bytes = _charge(rules, log, query.size_bytes + rules.overhead_bytes)
        if size_bytes:
            lru.insert(store, log, query.key, size_bytes, expires_s, rules.segment_bytes > 0)
    if shared is not None:
        for at in missed:
            central.store(shared, queries[at], batch, loaded_until_s)
        lru.evict(shared, shared.logs[0])


@step
def _partition(rules: _Rules, app_server: int, backend: int) -> int:
    return app_server * rules.partitions + (backend if rules.partitions > 1 else 0)


@step
def _read(store: Lru, rules: _Rules, log: Any, key: np.uint64, batch: Any) -> bool:
    slot = lru.find(store, key)
    if slot.entry < log.shadow:
        return False
    entry = store.entries[slot.entry]
    if entry.size_bytes and abs(entry.expires_s) > batch.arrival_s:
        if rules.segment_bytes:
            entry.expires_s = -abs(entry.expires_s)
            return True
        if slot.entry >= log.oldest:
            lru.touch(store, log, slot)
            return True
        batch.shadow_hits += 1
    lru.remove(store, log, slot.entry)
    return False


@step
def _delete_everywhere(store: Lru, rules: _Rules, key: np.uint64, batch: Any) -> None:
    for server in range(rules.app_servers):
        slot = lru.find(store, key + SERVER_SALT * np.uint64(server - batch.app_server))
        lru.remove(store, store.logs[_partition(rules, server, batch.backend)], slot.entry)


@step
def _charge(rules: _Rules, log: Any, size_bytes: int) -> int:
    """What an item takes of its partition; 0 if the store refuses it."""
    if rules.segment_bytes:
        if size_bytes > rules.largest_bytes or (not rules.lends and size_bytes > log.capacity_bytes / 2):
            return 0
        # On average, half an item is left over at the end of a segment.
        unused_share = min(size_bytes, rules.piece_bytes) / rules.segment_bytes / 2
        return int(max(size_bytes * (1 + unused_share) * rules.cost, BYTES_PER_SLOT))
    if not len(rules.chunks_bytes):
        return size_bytes
    if size_bytes > slabs.PAGE_BYTES:
        return 0
    size_class = rules.class_of[min((size_bytes + _CHUNK_ALIGNMENT - 1) // _CHUNK_ALIGNMENT, len(rules.class_of) - 1)]
    log.size_classes |= 1 << size_class
    # An item beyond the largest class is chained from several chunks.
    charged: int = max(rules.chunks_bytes[size_class], size_bytes)
    return charged
