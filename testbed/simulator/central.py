"""The central cache: one exact LRU for all app servers, which charges for an item as Redis does."""

import math
from typing import Any

import numpy as np

from loadgen.scenario import Scenario
from testbed.simulator import lru
from testbed.simulator.batches import SERVER_SALT
from testbed.simulator.compiled import step
from testbed.simulator.lru import Lru

# The client's header and the serialiser's, which are allocated with the value; the key and Redis's own records.
_HEADER_BYTES, _KEY_BYTES = 60, 130
# The most that an entry of the LRU can hold.
_LARGEST_BYTES = 2**31 - 1


def new_central(scenario: Scenario) -> Lru | None:
    if scenario.central is None:
        return None
    central = lru.new_lru(1)
    central.logs["capacity_bytes"] = scenario.central.memory_bytes
    return central


def round_trip_s(scenario: Scenario) -> float:
    return float(scenario.central.latency_s) if scenario.central else 0.0


@step
def is_asked(batch: Any) -> bool:
    """Whether the batch missed in its app server's own cache."""
    asked: bool = batch.central_hits + batch.misses > 0
    return asked


@step
def fetch(central: Lru, query: Any, batch: Any, expires_s: float) -> float:
    """Look up a local miss, and count a hit. Returns when the value expires, which is `expires_s` if it is loaded."""
    log, slot = central.logs[0], lru.find(central, _unsalted(query.key, batch))
    entry = central.entries[slot.entry]
    if slot.entry >= log.oldest and entry.size_bytes and entry.expires_s > batch.arrival_s:
        lru.touch(central, log, slot)
        batch.hits, batch.misses, batch.central_hits = batch.hits + 1, batch.misses - 1, batch.central_hits + 1
        return float(entry.expires_s)
    lru.remove(central, log, slot.entry)
    return expires_s


@step
def store(central: Lru, query: Any, batch: Any, expires_s: float) -> None:
    """Store a local miss, unless `fetch` found it. The caller then evicts for it."""
    key = _unsalted(query.key, batch)
    if not central.entries[lru.find(central, key).entry].size_bytes:
        lru.insert(central, central.logs[0], key, _charge(query.size_bytes), expires_s, False)


@step
def delete(central: Lru, key: np.uint64, batch: Any) -> None:
    lru.remove(central, central.logs[0], lru.find(central, _unsalted(key, batch)).entry)


@step
def _unsalted(key: np.uint64, batch: Any) -> np.uint64:
    return key - SERVER_SALT * np.uint64(batch.app_server)


@step
def _charge(size_bytes: int) -> int:
    """Redis's allocator, jemalloc, has four sizes for each doubling."""
    needed_bytes = size_bytes + _HEADER_BYTES
    spacing_bytes = 1 << (int(math.log2(needed_bytes)) - 2)
    return min(-(-needed_bytes // spacing_bytes) * spacing_bytes + _KEY_BYTES, _LARGEST_BYTES)
