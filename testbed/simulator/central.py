"""The central cache: one exact LRU for all app servers, which charges for an item as Redis does."""

import math
from typing import Any

import numpy as np

from loadgen.scenario import Scenario
from testbed.simulator.batches import SERVER_SALT
from testbed.simulator.compiled import step
from testbed.simulator.stores import items, lru
from testbed.simulator.stores.items import NOWHERE
from testbed.simulator.stores.lru import Lru

# The client's header and the serialiser's, which are allocated with the value; the key and Redis's own records.
_HEADER_BYTES, _KEY_BYTES = 60, 130
# The most that an item can hold.
_LARGEST_BYTES = 2**31 - 1


def new_central(scenario: Scenario) -> Lru | None:
    if scenario.central is None:
        return None
    central = lru.new(1)
    central.limits_bytes[0] = scenario.central.memory_bytes
    return central


def round_trip_s(scenario: Scenario) -> float:
    return float(scenario.central.latency_s) if scenario.central else 0.0


@step
def is_asked(batch: Any) -> bool:
    """Whether the batch missed in its app server's own cache."""
    asked: bool = batch.central_hits + batch.misses > 0
    return asked


@step
def fetch(central: Lru, key: np.uint64, batch: Any, now_s: float) -> Any:
    """The item of a key that has missed locally. Its load may still be under way."""
    at = items.find(central.table, _unsalted(key, batch))
    if at == NOWHERE:
        return at
    if central.table.items[at].expires_s <= now_s:
        items.remove(central.table, at)
        return np.uint32(NOWHERE)
    lru.hit(central, at, now_s)
    return at


@step
def store(central: Lru, query: Any, batch: Any, ready_s: float, expires_s: float) -> None:
    at = lru.insert(central, 0, _unsalted(query.key, batch), _charge(query.size_bytes), ready_s)
    if at != NOWHERE:
        central.table.items[at].ready_s, central.table.items[at].expires_s = ready_s, expires_s


@step
def delete(central: Lru, key: np.uint64, batch: Any) -> None:
    at = items.find(central.table, _unsalted(key, batch))
    if at != NOWHERE:
        items.remove(central.table, at)


@step
def _unsalted(key: np.uint64, batch: Any) -> np.uint64:
    return key - SERVER_SALT * np.uint64(batch.app_server)


@step
def _charge(size_bytes: int) -> int:
    """Redis's allocator, jemalloc, has four sizes for each doubling."""
    needed_bytes = size_bytes + _HEADER_BYTES
    spacing_bytes = 1 << (int(math.log2(needed_bytes)) - 2)
    return min(-(-needed_bytes // spacing_bytes) * spacing_bytes + _KEY_BYTES, _LARGEST_BYTES)
